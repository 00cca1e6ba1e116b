"""Seeded unit-level data, and the textbook formulas on dense matrices that the tests compare with."""

import numpy as np
import polars as pl

import sae_polars as sae


def census(areas=14, seed=3, size=40):
    """Units in clusters within areas, crossed with trades. `sampled` marks a sample that misses area 2."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(areas), size)
    rows = len(area)
    cluster, trade = rng.integers(0, 4, rows), rng.integers(0, 7, rows)
    x1, x2 = rng.normal(size=rows) + 0.5 * rng.normal(size=areas)[area], rng.uniform(0, 4, rows)
    kind, k = rng.integers(0, 3, rows), rng.uniform(0.6, 1.8, rows)
    effect, error = rng.normal(size=areas)[area], rng.normal(size=rows)
    y = 10 + 2 * x1 - x2 + 0.7 * kind + effect + k * error
    y += 0.8 * rng.normal(size=(areas, 4))[area, cluster] + 0.7 * rng.normal(size=7)[trade]
    y += 0.7 * rng.normal(size=areas)[area] * x1
    other = (
        50
        + 3 * x2
        + 4 * effect
        + 4 * rng.normal(size=areas)[area]
        + k * (2 * error + 4 * rng.normal(size=rows))
    )
    return pl.DataFrame(
        {
            "area": area,
            "cluster": cluster,
            "trade": [f"t{code}" for code in trade],
            "x1": x1,
            "x2": x2,
            "kind": [("city", "rural", "town")[code] for code in kind],
            "k": k,
            "w": rng.uniform(1, 6, rows),
            "y": y,
            "y2": other,
            "sampled": (rng.uniform(size=rows) < rng.uniform(0.1, 0.45, areas)[area]) & (area != 2),
        }
    )


X = ["x1", "x2", "kind"]
CENSUS = census()
SAMPLE = CENSUS.filter("sampled")
POPULATION = sae.population_means(CENSUS, X, domain="area", scale="k")
MODEL = {"x": X, "domain": "area", "population": POPULATION}


def matrix(frame):
    dummies = [(frame["kind"] == level).to_numpy() for level in ("rural", "town")]
    return np.column_stack([np.ones(frame.height), frame["x1"], frame["x2"], *dummies])


def same(frame, *keys):
    """1 where two rows have the same keys."""
    return (
        np.prod([np.equal.outer(frame[key].to_numpy(), frame[key].to_numpy()) for key in keys], axis=0) * 1.0
    )


def averages(frame, *keys):
    """A row for each domain, sorted, that averages its units."""
    domains = frame.select(keys).unique().sort(keys)
    inside = np.prod([np.equal.outer(domains[key].to_numpy(), frame[key].to_numpy()) for key in keys], axis=0)
    return inside / inside.sum(axis=1, keepdims=True)


class Dense:
    """y ~ N(xβ, Σ θₖ partsₖ) over a whole population, of which the `seen` entries are observed.

    The last `errors` parts are unit errors, which a large population's means leave out.
    """

    def __init__(self, x, y, seen, parts, theta, errors=1):
        self.x, self.y, self.seen, self.parts = x, y[seen], seen, parts
        self.theta, self.errors = np.array(theta, float), errors
        self.observed = [part[np.ix_(seen, seen)] for part in parts]
        self.inverse, self.covariance, self.projection = self._at(self.theta)
        self.beta = self.covariance @ x[seen].T @ self.inverse @ self.y

    def _at(self, theta):
        x, inverse = self.x[self.seen], np.linalg.inv(np.tensordot(theta, self.observed, 1))
        covariance = np.linalg.inv(x.T @ inverse @ x)
        return inverse, covariance, inverse - inverse @ x @ covariance @ x.T @ inverse

    def score(self, restricted):
        """The likelihood's gradient in standard errors."""
        trace, residual = self.projection if restricted else self.inverse, self.projection @ self.y
        score = [(residual @ part @ residual - (trace * part).sum()) / 2 for part in self.observed]
        return score / np.sqrt(np.diag(self.information(restricted)))

    def information(self, restricted):
        products = [(self.projection if restricted else self.inverse) @ part for part in self.observed]
        return np.array([[(one * other.T).sum() / 2 for one in products] for other in products])

    def log_likelihood(self):
        size = len(self.y) * np.log(2 * np.pi) - np.linalg.slogdet(self.inverse)[1]
        return -(size + self.y @ self.projection @ self.y) / 2

    def weights(self, means, finite, theta=None, fixed_beta=False):
        """The BLUP's weights on the observations, and the variance of its error."""
        theta = self.theta if theta is None else theta
        inverse, covariance, projection = self._at(theta)
        kept = len(theta) if finite else -self.errors
        joint = np.tensordot(theta[:kept], self.parts[:kept], 1)
        link = means @ joint[:, self.seen]
        weights = link @ inverse
        if not fixed_beta:
            weights = means @ self.x @ covariance @ self.x[self.seen].T @ inverse + link @ projection
        error = weights @ np.tensordot(theta, self.observed, 1) @ weights.T + means @ joint @ means.T
        return weights, error - weights @ link.T - link @ weights.T

    def mse(self, means, finite, restricted, prasad_rao=False, covariance=None):
        """g1 + g2 + 2·g3 less the effect of ML's bias, with g3 from the derivatives of the weights.

        Prasad and Rao hold β fixed in g3 and in the bias, and use the unrestricted information.
        """
        if covariance is None:
            covariance = np.linalg.inv(self.information(not prasad_rao))
        slopes, gradient = [], []
        for step in np.diag(1e-5 * np.sqrt(np.diag(covariance))):
            up, down = (self.weights(means, finite, self.theta + sign * step, prasad_rao) for sign in (1, -1))
            slopes.append((up[0] - down[0]) / (2 * step.sum()))
            gradient.append(np.diag(up[1] - down[1]) / (2 * step.sum()))
        spread = np.array(slopes) @ np.tensordot(self.theta, self.observed, 1)
        g3 = np.einsum("kl,kdi,ldi->d", covariance, spread, slopes)
        score = [((self.projection - self.inverse) * part).sum() / 2 for part in self.observed]
        bias = 0 if restricted else covariance @ score @ gradient
        return np.diag(self.weights(means, finite)[1]) + 2 * g3 - bias


def dense(parts, theta, frame=CENSUS):
    return Dense(matrix(frame), frame["y"].to_numpy(), frame["sampled"].to_numpy(), parts, theta)
