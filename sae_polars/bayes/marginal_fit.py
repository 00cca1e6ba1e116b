"""Estimating the prior of an empirical Bayes model: θ = (β, d), by maximum likelihood or by moments."""

import math
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from sae_polars import kernels
from sae_polars.bayes.families import Family
from sae_polars.core.types import Floats, Ints, Mask

Method: TypeAlias = Literal["ml", "moments"]

MOST_ETA = 40.0
_MOST_STEPS = 100
_AT_ONCE = 20_000


@dataclass(frozen=True, eq=False)
class Solution:
    theta: Floats
    log_likelihood: float
    iterations: int
    converged: bool


def predictor(theta: Floats, z: Floats) -> Floats:
    """η for one θ or a stack of them, kept where no exponential overflows."""
    return np.asarray((theta[..., :-1] @ z).clip(-MOST_ETA, MOST_ETA))


def batches(count: int, areas: int) -> list[slice]:
    """Runs of fits that are few enough for their arrays to stay in the processor's cache."""
    size = max(1, _AT_ONCE // max(areas, 1))
    return [slice(start, start + size) for start in range(0, count, size)]


@dataclass(frozen=True, eq=False)
class CountData:
    """The sampled areas. `z` is by column."""

    family: Family
    z: Floats
    s: Floats
    n: Floats

    def without(self, area: int) -> "CountData":
        kept = np.arange(len(self.s)) != area
        return replace(self, z=self.z[:, kept], s=self.s[kept], n=self.n[kept])

    def solve(self, method: Method) -> Solution:
        """The estimate, from no earlier one."""
        pooled = self.family.link(float(self.s.sum() / self.n.sum()))
        (plain,) = self._climb_from(np.append(self.z.sum(axis=1) * pooled, 0.0)[None], dispersed=False)
        theta = self._by_moments(plain.theta)
        if method == "moments":
            return replace(plain, theta=theta)
        # With very unequal sizes the likelihood can peak both at zero and away from it.
        starts = np.array([[*theta[:-1], d] for d in sorted({0.0, min(float(theta[-1]), 2.0), 0.3})])
        peaks = [
            peak
            for part in batches(len(starts), len(self.s))
            for peak in self._climb_from(starts[part], dispersed=True)
        ]
        best = max(item.log_likelihood for item in peaks)
        return next(item for item in peaks if item.log_likelihood >= best - 1e-7)

    def refits(self, method: Method, theta: Floats) -> Floats:
        """The estimate without each area in turn, one a row, from the estimate with all of them."""
        areas, start = len(self.s), theta if method == "ml" else np.append(theta[:-1], 0.0)
        thetas, kept = np.tile(start, (areas, 1)), ~np.eye(areas, dtype=bool)
        # At the common start, each likelihood is the whole one less an area's share.
        value, terms = self.likelihood(start)
        own, _ = self.family.likelihoods(
            predictor(start, self.z)[:, None], np.full(areas, start[-1]), self.s[:, None], self.n[:, None]
        )
        for part in batches(areas, areas):
            others = kept[part]
            self._climb(thetas[part], others, value - own[part], terms * others[:, None], method == "ml")
        if method == "ml":
            return thetas
        return np.array([self.without(area)._by_moments(plain) for area, plain in enumerate(thetas)])

    def _by_moments(self, plain: Floats) -> Floats:
        """θ by moments, from the fit without overdispersion."""
        eta, free = predictor(plain, self.z), 1 - self.leverage(plain)
        # Pearson's statistic has the mean Σ (1 - h)(1 + c·strength) (Williams 1982).
        excess = float(self._pearson(eta).sum() - free.sum())
        strength = max(excess, 0.0) / max(float(free @ self.family.inflation(eta, self.n)), 1e-300)
        return np.append(plain[:-1], min(self.family.dispersion(strength), self.family.most_dispersion))

    def _climb_from(self, starts: Floats, *, dispersed: bool) -> list[Solution]:
        thetas, kept = starts.copy(), np.ones((len(starts), len(self.s)), bool)
        values, terms = self._likelihoods(thetas, kept)
        counts, converged = self._climb(thetas, kept, values, terms, dispersed)
        return list(map(Solution, thetas, values.tolist(), counts.tolist(), converged.tolist()))

    def _climb(
        self, thetas: Floats, kept: Mask, values: Floats, terms: Floats, dispersed: bool
    ) -> tuple[Ints, Mask]:
        """Newton's method for several fits in step, each on its `kept` areas; d is fixed unless `dispersed`.

        Moves `thetas` and their likelihoods `values` to the peaks. Returns the steps, and which converged.
        """
        rows, counts = np.arange(len(thetas)), np.full(len(thetas), _MOST_STEPS)
        converged, top = np.zeros(len(thetas), bool), np.full(thetas.shape[1], np.inf)
        top[-1] = self.family.most_dispersion
        for count in range(1, _MOST_STEPS + 1):
            here = thetas[rows]
            steps, gains = self._steps(here, kept, terms, dispersed)
            thetas[rows] = np.minimum(here + steps, top)
            if (done := gains < 1e-13).any():
                counts[rows[done]], converged[rows[done]] = count, True
                if done.all():
                    break
                rows, kept = rows[~done], kept[~done]
                here, steps, gains = here[~done], steps[~done], gains[~done]
            least = values[rows] - 1e-13 * np.abs(values[rows])
            reached, terms = self._likelihoods(thetas[rows], kept)
            for _ in range(29):
                # Near the top, rounding outweighs the gain, and the gradient is the better guide.
                worse = ~((reached >= least) | (gains < 1e-4))
                if not worse.any():
                    break
                steps[worse] /= 2
                thetas[rows[worse]] = tried = np.minimum(here[worse] + steps[worse], top)
                reached[worse], terms[worse] = self._likelihoods(tried, kept[worse])
            values[rows] = reached
        return counts, converged

    def _steps(self, thetas: Floats, kept: Mask, terms: Floats, dispersed: bool) -> tuple[Floats, Floats]:
        (count, size), z, most = thetas.shape, self.z, self.family.most_dispersion
        gradient, hessian = np.empty((count, size)), np.empty((count, size, size))
        gradient[:, :-1], hessian[:, :-1, :-1] = terms[:, 0] @ z.T, z * terms[:, 2:3] @ z.T
        gradient[:, -1], hessian[:, -1, -1] = terms[:, 1::3].sum(axis=2).T
        hessian[:, -1, :-1] = hessian[:, :-1, -1] = terms[:, 3] @ z.T
        found = np.empty((count, size)), np.empty(count)
        kernels.newton.count_steps(-hessian, gradient, thetas, z, kept, dispersed, most, *found)
        return found

    def _likelihoods(self, thetas: Floats, kept: Mask) -> tuple[Floats, Floats]:
        eta, d = predictor(thetas, self.z), thetas[:, -1].copy()
        return self.family.likelihoods(eta, d, self.s * kept, self.n * kept)

    def likelihood(self, theta: Floats) -> tuple[float, Floats]:
        values, terms = self._likelihoods(theta[None], np.ones((1, len(self.s)), bool))
        return float(values[0]), terms[0]

    def equations(self, method: Method, theta: Floats, leverage: Floats) -> tuple[Floats, Floats]:
        """Each area's terms of the equations for β and d, and minus their derivatives ηη, ηd, dη and dd."""
        if method == "ml":
            terms = self.likelihood(theta)[1]
            return terms[:2], -terms[[2, 3, 3, 4]]
        family, eta, d = self.family, predictor(theta, self.z), float(theta[-1])

        def excess(eta: Floats, d: float) -> Floats:
            return self._pearson(eta) - (1 - leverage) * (
                1 + family.inflation(eta, self.n) * family.strength(d)
            )

        (rate, variance), h = family.rate(eta), 1e-4
        by_eta, by_d = excess(eta - h, d) - excess(eta + h, d), excess(eta, d - h) - excess(eta, d + h)
        slopes = [self.n * variance, np.zeros(len(eta)), by_eta / (2 * h), by_d / (2 * h)]
        return np.array([self.s - self.n * rate, excess(eta, d)]), np.array(slopes)

    def total(self, terms: Floats) -> Floats:
        """The equations for θ, from the areas' terms."""
        return np.append(self.z @ terms[0], terms[1].sum())

    def slope(self, terms: Floats) -> Floats:
        """Their matrix of derivatives."""
        found = np.empty((len(self.z) + 1,) * 2)
        found[:-1, :-1], found[-1, -1] = self.z * terms[0] @ self.z.T, terms[3].sum()
        found[:-1, -1], found[-1, :-1] = self.z @ terms[1], self.z @ terms[2]
        return found

    def variances(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each count's variance without overdispersion, and the factor by which that multiplies it."""
        eta, strength = predictor(theta, self.z), self.family.strength(float(theta[-1]))
        return self.n * self.family.rate(eta)[1], 1 + self.family.inflation(eta, self.n) * strength

    def beta_covariance(self, theta: Floats) -> Floats:
        """The quasi-likelihood covariance of β."""
        plain, factor = self.variances(theta)
        return np.asarray(np.linalg.pinv(self.z * (plain / factor) @ self.z.T, hermitian=True), np.float64)

    def leverage(self, theta: Floats) -> Floats:
        plain, factor = self.variances(theta)
        return np.asarray(
            plain / factor * np.einsum("ji,ji->i", self.beta_covariance(theta) @ self.z, self.z), np.float64
        )

    def detectable(self, theta: Floats) -> float:
        """The standard error that the estimate of d has when there is no overdispersion."""
        c = self.family.inflation(predictor(theta, self.z), self.n)
        pairs = self.n / np.maximum(self.n - 1, 1e-300) if self.family.bounded else 1.0
        strength = math.sqrt(2 / max(float((c * pairs) @ c), 1e-300))
        return min(self.family.dispersion(strength), strength, self.family.most_dispersion)

    def _pearson(self, eta: Floats) -> Floats:
        rate, variance = self.family.rate(eta)
        return (self.s - self.n * rate) ** 2 / (self.n * variance)


def inverse(information: Floats) -> Floats:
    """The inverse of a symmetric matrix, with any negative curvature turned round."""
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-150))
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    return np.asarray(vectors / np.maximum(np.abs(values), 1e-13) @ vectors.T * np.outer(scale, scale), float)
