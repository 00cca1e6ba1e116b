"""MSE estimators of the Fay-Herriot predictor that need no refit. Each costs O(mp²).

Equation numbers are those of Rao (2001), "Measuring the quality of indirect small area estimates".
"""

from dataclasses import dataclass, field

import numpy as np

from sae_polars.area.eblup import AreaData, Method, Shrinkage
from sae_polars.core.results import Notes
from sae_polars.core.types import Floats

UNCORRECTED = "the bias correction would leave too little of the MSE and was left out"
NEGATIVE = "the conditional MSE estimate is not positive"
NO_CONDITIONAL = "no conditional MSE without a sample"


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """An MSE, with the distances from the estimate to the ends of its interval if that is not normal."""

    mse: Floats
    notes: Notes = field(default_factory=dict)
    reach: tuple[Floats, Floats] | None = None


def corrected(plain: Floats, correction: Floats, floor: float | Floats = 0.0) -> ErrorEstimate:
    """`plain` less a bias correction, wherever that leaves more than the unavoidable error `floor`."""
    mse = plain - correction
    overshot = (mse <= floor) & (correction > 0)
    return ErrorEstimate(np.where(overshot, plain, mse), {UNCORRECTED: overshot})


def second_order(found: Shrinkage, *, area_specific: bool = False) -> ErrorEstimate:
    """g1 + g2 + 2·g3 - bias·∂g1/∂σ² (4.15). The area-specific form (4.16) takes one g3 from the residual."""
    g2, g3 = found.g2, found.g3
    plain = found.g1 + g2 + g3 + (_realised_g3(found) if area_specific else g3) + found.departure
    if not np.any(found.bias):
        return ErrorEstimate(plain)
    return corrected(plain, found.bias * found.data.diagonal(found.rest**2), g2)


def kass_steffey(found: Shrinkage) -> ErrorEstimate:
    """The first-order approximation to the posterior variance."""
    return ErrorEstimate(found.g1 + found.g2 + _realised_g3(found))


def conditional(found: Shrinkage, method: Method) -> ErrorEstimate:
    """Rivest and Belmonte's design-unbiased ψ + 2ψ·∂g/∂y + g², for the predictor y + g(y) = y - ψPy."""
    data, fit = found.data, found.fit
    projection = _Projection(data, found.w)
    once = projection.apply(data.y)
    twice = projection.apply(once)
    if fit.at_zero:
        sensitivity = np.zeros(len(once))
    elif method == "pr":
        ordinary = _Projection(data, data.sampled.astype(float))
        sensitivity = 2 * ordinary.apply(data.y) / (data.sampled.sum() - len(data.z))
    elif method == "fh":
        sensitivity = 2 * once / (once @ once)
    else:
        expected = (found.w**2 if method == "ml" else projection.sandwich(1.0)).sum()
        curvature = 2 * once @ twice - expected + (2 / fit.sigma2**2 if method == "adjusted" else 0)
        sensitivity = 2 * twice / curvature
    psi = np.where(data.sampled, data.psi, np.nan)
    mse = psi + 2 * psi**2 * (twice * sensitivity - projection.diagonal) + (psi * once) ** 2
    negative = (mse <= 0) & (psi > 0)
    return ErrorEstimate(np.where(negative, np.nan, mse), {NEGATIVE: negative, NO_CONDITIONAL: ~data.sampled})


def one_step_jackknife(found: Shrinkage, method: Method) -> ErrorEstimate:
    """The jackknife (4.21) with one scoring step for each deletion, summed by Taylor expansion.

    Deleting area l turns P into P - PₗPₗ'/Pₗₗ, so all m steps come from a few vectors.
    """
    data, fit, w = found.data, found.fit, found.w
    projection = _Projection(data, w)
    once, m = projection.apply(data.y), int(data.sampled.sum())
    change = np.where(
        data.sampled, np.maximum(_deleted_sigma2(found, projection, method), 0.0) - fit.sigma2, 0.0
    )
    spread = fit.root.T @ data.z
    # β moves, in the standard terms of `root`, with the deletion and with the change in σ².
    moves = -spread * w * once / projection.pivot - np.outer(spread @ (w * once), change)
    moves = np.vstack([moves, change])
    gradient = np.vstack([spread, once]) * found.rest
    squares = np.einsum("ji,ji->i", moves @ moves.T @ gradient, gradient)
    g1_change = found.rest**2 * (change.sum() - w * (change**2).sum())
    return corrected(found.g1 + (m - 1) / m * squares, (m - 1) / m * g1_change, found.g2)


def _realised_g3(found: Shrinkage) -> Floats:
    return found.data.back(found.rest * found.w * found.residual) ** 2 * found.variance


def _deleted_sigma2(found: Shrinkage, projection: "_Projection", method: Method) -> Floats:
    data, sigma2, w = found.data, found.fit.sigma2, found.w
    spare = data.sampled.sum() - 1 - len(data.z)
    if method == "pr":
        ordinary, psi = _Projection(data, data.sampled.astype(float)), np.where(data.sampled, data.psi, 0.0)
        residual = ordinary.apply(data.y)
        excess = residual @ residual - psi @ ordinary.diagonal
        return np.asarray((excess - (residual**2 - ordinary.sandwich(psi)) / ordinary.pivot) / spare)
    once, pivot = projection.apply(data.y), projection.pivot
    if method == "fh":
        return np.asarray(sigma2 + (once @ found.residual - once**2 / pivot - spare) / _others(w))
    own = projection.sandwich(1.0) / pivot
    squares = once @ once - once / pivot * (2 * projection.apply(once) - once * own)
    score = squares - (_others(w) if method == "ml" else projection.diagonal.sum() - own)
    information = _others(w**2)
    if method == "adjusted":
        score, information = score + 2 / sigma2, information + 2 / sigma2**2
    return np.asarray(sigma2 + score / information)


def _others(values: Floats) -> Floats:
    """For each value, the sum of the others. One value may dwarf them all."""
    others, largest = values.sum() - values, values.argmax()
    others[largest] = np.delete(values, largest).sum()
    return np.asarray(others)


class _Projection:
    """P = W - WZ(Z'WZ)⁻¹Z'W = W - S'S, never formed."""

    def __init__(self, data: AreaData, w: Floats) -> None:
        weighted = data.z * w
        self.w = w
        self.s = np.linalg.solve(np.linalg.cholesky(weighted @ data.z.T), weighted)
        self.diagonal: Floats = w - (self.s**2).sum(axis=0)
        # An area that is unsampled, or alone in its level of a covariate, has no residual to delete.
        self.pivot = np.where(self.diagonal > 1e-9 * w, self.diagonal, np.inf)

    def apply(self, values: Floats) -> Floats:
        return np.asarray(self.w * values - (self.s @ values) @ self.s)

    def sandwich(self, middle: float | Floats) -> Floats:
        """The diagonal of P·diag(middle)·P."""
        inner = (self.s * middle) @ self.s.T @ self.s
        return np.asarray(middle * self.w * (2 * self.diagonal - self.w) + (inner * self.s).sum(axis=0))
