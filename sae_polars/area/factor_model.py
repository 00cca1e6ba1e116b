"""Outcomes that depend on a few common factors: Ŷᵣ = Y*ᵣ + εᵣ + eᵣ, with Y*ᵣ in an affine subspace.

Symbols follow Attal-Toubert and Sautory: Var ε = σ²Γ and Var e = Vᵣ. Every outcome has been divided by its
standard deviation between areas, so Γ = I. Arrays are areas × outcomes (× outcomes).
"""

from dataclasses import dataclass

import numpy as np
import scipy

from sae_polars.area.correlated.outcomes import Direct
from sae_polars.core.errors import ConvergenceError
from sae_polars.core.types import Floats

FLOOR = 1e-9
"""σ² stays above this, so that outcomes which add up to a constant leave no singular matrix."""

_MOST_STEPS = 50_000
_VANISHED = 1e-4  # A factor this small beside the noise is at zero.
_WIDEST = 10.0  # No loading comes near this, since every outcome has a standard deviation of one.


@dataclass(frozen=True, eq=False)
class Prediction:
    """`own` is the error covariance within an area; `shared` loads the errors common to all areas."""

    estimate: Floats
    smoothed: Floats
    own: Floats
    shared: Floats

    @property
    def mse(self) -> Floats:
        return np.asarray(np.einsum("rjj->rj", self.own) + (self.shared**2).sum(axis=2))


@dataclass(frozen=True, eq=False)
class RandomFactors:
    """Y*ᵣ = μ + Λfᵣ with fᵣ ~ N(0, I), so that Var Yᵣ = G = ΛΛ' + σ²I.

    Cov μ̂ = `root` `root`'. `wobble` is the covariance of the entries of Ĝ, arranged to take W to E[δG W δG].
    """

    centre: Floats
    loadings: Floats
    sigma2: float
    iterations: int
    root: Floats
    wobble: Floats

    def predict(self, direct: Direct) -> Prediction:
        """The best predictor, with the second-order MSE g1 + g2 + 2·g3."""
        common = self.loadings @ self.loadings.T
        between = common + self.sigma2 * np.eye(len(common))
        w, _ = precision(between, direct)
        pull = np.einsum("rjk,rk->rj", w, direct.y - self.centre)
        rest = np.eye(len(common)) - between @ w
        g3 = rest @ (w.reshape(len(w), -1) @ self.wobble).reshape(w.shape) @ rest.mT
        return Prediction(
            self.centre + pull @ between,
            self.centre + pull @ common,
            rest @ between + 2 * g3,
            rest @ self.root,
        )


@dataclass(frozen=True, eq=False)
class FixedFactors:
    """Deville's estimator. `loadings` span the principal axes, scaled by the factors' standard deviations.

    The algorithm stops wherever it is when σ² reaches zero. `path` then holds the centre, the axes and σ² of
    each earlier step.
    """

    centre: Floats
    loadings: Floats
    sigma2: float
    iterations: int
    areas: int
    path: tuple[tuple[Floats, Floats, float], ...] = ()

    def predict(self, direct: Direct) -> Prediction:
        """Formula 1 at the algorithm's fixed point, where Y* is the projection of the estimate itself."""
        size, sampled = len(self.centre), np.asarray(direct.sampled.all(axis=1))
        axes = np.linalg.svd(self.loadings, full_matrices=False)[0]
        w = np.linalg.inv(direct.covariance + self.sigma2 * np.eye(size))
        if self.sigma2 > FLOOR:
            pull = axes.T @ w @ (direct.y - self.centre)[:, :, None]
            scores = np.linalg.solve(axes.T @ w @ axes, pull)[:, :, 0]
        else:
            current, (values, vectors) = direct.y, np.linalg.eigh(direct.covariance)
            for centre, earlier, sigma2 in self.path:
                projected = centre + (current - centre) @ earlier.T @ earlier
                current = projected + _kept(direct.y - projected, sigma2, values, vectors)
            scores = (current - self.centre) @ axes
        smoothed = self.centre + np.where(sampled[:, None], scores @ axes.T, 0.0)
        estimate = smoothed + self.sigma2 * np.einsum("rjk,rk->rj", w, direct.y - smoothed)
        unsampled = (self.loadings @ self.loadings.T + self.sigma2 * np.eye(size)) * (1 + 1 / self.areas)
        own = np.where(sampled[:, None, None], self.sigma2 * direct.covariance @ w, unsampled)
        return Prediction(
            np.where(sampled[:, None], estimate, smoothed), smoothed, own, np.zeros((len(w), size, 0))
        )


def fit_random_factors(direct: Direct, factors: int) -> RandomFactors:
    """Maximise the restricted likelihood, adjusted for the q(p - q) parameters that place the subspace.

    With equal variances the adjustment turns the divisor of σ² + V from R - 1 into R - 1 - q, the residual
    degrees of freedom of a rank-q fit.
    """
    size, cells = direct.y.shape[1], int(direct.sampled.sum())
    variances = np.einsum("rjj->rj", direct.covariance)[direct.sampled]
    subspace = factors * (size - factors)

    def state(values: Floats) -> tuple[Floats, Floats, float, Floats, Floats]:
        loadings = values[:-1].reshape(size, factors)
        w, log_determinant = precision(loadings @ loadings.T + values[-1] * np.eye(size), direct)
        root = np.linalg.inv(np.linalg.cholesky(w.sum(axis=0))).T
        return loadings, w, log_determinant, root, root @ root.T @ np.einsum("rjk,rk->j", w, direct.y)

    def deviance(values: Floats) -> tuple[float, Floats, Floats]:
        """The value, its gradient, and its slope in G."""
        loadings, w, log_determinant, root, centre = state(values)
        pull, spread = np.einsum("rjk,rk->rj", w, direct.y - centre), w @ root
        weights = 1 / (values[-1] + variances)
        value = log_determinant - 2 * np.log(np.diag(root)).sum() + (pull * (direct.y - centre)).sum()
        slope = w.sum(axis=0) - np.tensordot(spread, spread, ((0, 2), (0, 2))) - pull.T @ pull
        gradient = np.append(
            2 * slope @ loadings, np.trace(slope) - subspace * (weights @ weights) / weights.sum()
        )
        return (value + subspace * np.log(weights.mean())) / cells, gradient / cells, slope

    # The search runs on log(σ² + a typical variance), in which the deviance is close to quadratic.
    typical = float(np.median(variances))

    def natural(point: Floats) -> Floats:
        return np.append(point[:-1], FLOOR + typical * np.expm1(point[-1]))

    def objective(point: Floats) -> tuple[float, Floats]:
        value, gradient, _ = deviance(natural(point))
        gradient[-1] *= typical * np.exp(point[-1])
        return value, gradient

    centred = np.where(direct.sampled, direct.y - direct.y.sum(axis=0) / direct.sampled.sum(axis=0), 0.0)
    _, singular, axes = np.linalg.svd(
        centred / np.sqrt(direct.sampled.any(axis=1).sum()), full_matrices=False
    )
    start = np.append(
        axes[:factors].T * singular[:factors], np.log1p(np.mean(singular[factors:] ** 2) / 2 / typical)
    )
    found = scipy.optimize.minimize(
        objective,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=[(-_WIDEST, _WIDEST)] * (len(start) - 1) + [(0.0, np.log1p(_WIDEST**2 / typical))],
        options={"ftol": 0.0, "gtol": 1e-10, "maxiter": 5_000, "maxcor": 40},
    )
    loadings, w, _, root, centre = state(natural(found.x))
    sigma2 = float(natural(found.x)[-1])
    pressed = found.x[-1] == 0 and found.jac[-1] > 0
    steepest = max(
        np.abs(found.jac[:-1]).max() * np.sqrt(sigma2 + typical), 0 if pressed else abs(found.jac[-1])
    )
    if steepest > 1e-5:
        raise ConvergenceError("The factor model did not converge. Try fewer factors.")
    axes, spread, _ = np.linalg.svd(loadings, full_matrices=False)
    live = int((spread > _VANISHED * np.sqrt(sigma2 + typical)).sum())
    if live < factors:
        # What the search leaves of a vanished factor points anywhere. Take the way it would grow first.
        others = np.linalg.svd(loadings)[0][:, live:]
        ways = np.linalg.eigh(others.T @ deviance(natural(found.x))[2] @ others)[1]
        axes[:, live:], spread[live:] = others @ ways[:, : factors - live], 0.0
    return RandomFactors(centre, _signed(axes * spread), sigma2, found.nit, root, _wobble(axes, w))


def fit_fixed_factors(direct: Direct, factors: int, spread: Floats) -> FixedFactors:
    """The printed algorithm with Γ held fixed. Formula 2 is in the outcomes' own units, given by `spread`."""
    sampled = np.asarray(direct.sampled.all(axis=1))
    observed, (values, vectors) = direct.y[sampled], np.linalg.eigh(direct.covariance[sampled])
    noise = np.einsum("rjj->j", direct.covariance) @ spread**2
    current = observed
    path: list[tuple[Floats, Floats, float]] = []
    for step in range(1, _MOST_STEPS):
        centre = current.mean(axis=0)
        scores, singular, axes = np.linalg.svd(current - centre, full_matrices=False)
        smoothed = centre + scores[:, :factors] * singular[:factors] @ axes[:factors]
        gap = observed - smoothed
        sigma2 = max(float(((gap**2).sum(axis=0) @ spread**2 - noise) / (len(gap) * spread @ spread)), FLOOR)
        previous, current = current, smoothed + _kept(gap, sigma2, values, vectors)
        if np.abs(current - previous).max() < 1e-11 or sigma2 == FLOOR:
            loadings = axes[:factors].T * singular[:factors] / np.sqrt(len(gap) - 1)
            taken = tuple(path) if sigma2 == FLOOR else ()
            return FixedFactors(centre, _signed(loadings), sigma2, step, len(gap), taken)
        path.append((centre, axes[:factors].copy(), sigma2))
    raise ConvergenceError(
        f"Deville's algorithm did not converge in {_MOST_STEPS:,} steps. Use method='reml'."
    )


def precision(between: Floats, direct: Direct) -> tuple[Floats, float]:
    """Wᵣ = (G + Vᵣ)⁻¹ on each area's sampled outcomes and zero elsewhere, and Σ log|G + Vᵣ|."""
    both = direct.sampled[:, :, None] & direct.sampled[:, None, :]
    total = np.where(both, between + direct.covariance, np.eye(len(between)))
    return np.linalg.inv(total) * both, float(np.linalg.slogdet(total)[1].sum())


def _kept(gap: Floats, sigma2: float, values: Floats, vectors: Floats) -> Floats:
    """σ²(Vᵣ + σ²I)⁻¹ times each area's `gap`, from the eigenvalues and eigenvectors of Vᵣ."""
    kept = np.einsum("rjk,rj->rk", vectors, gap) * sigma2 / (sigma2 + np.maximum(values, 0.0))
    return np.asarray(np.einsum("rjk,rk->rj", vectors, kept))


def _wobble(axes: Floats, w: Floats) -> Floats:
    """The inverse information of G, in the directions that Λ and σ² can move it."""
    size = len(axes)
    halves = np.einsum("ia,bk->ikab", np.eye(size), axes).reshape(-1, size, size)
    moves = np.concatenate([halves + halves.mT, np.eye(size)[None]]).reshape(-1, size * size)

    def rearranged(matrix: Floats) -> Floats:
        return matrix.reshape((size,) * 4).transpose(0, 2, 1, 3).reshape(size * size, -1)

    flat = w.reshape(len(w), -1)
    information = moves @ rearranged(flat.T @ flat) @ moves.T / 2
    return rearranged(moves.T @ np.linalg.pinv(information, rtol=1e-11, hermitian=True) @ moves)


def _signed(loadings: Floats) -> Floats:
    """Each factor turned so that its largest loading is positive."""
    largest = loadings[np.abs(loadings).argmax(axis=0), np.arange(loadings.shape[1])]
    return np.where(largest < 0, -loadings, loadings)
