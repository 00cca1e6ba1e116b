"""The outlier-robust fit of Sinha and Rao (2009), with Huber's function ψ_K(u) = clip(u, -K, K)."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from sae_polars.area.eblup import AreaData, Eblup, Shrinkage, fit_eblup, fit_given
from sae_polars.core.errors import ConvergenceError
from sae_polars.core.types import Floats

_MOST_STEPS = 500


@dataclass(frozen=True, eq=False)
class RobustEblup(Eblup):
    tuning: float

    def shrink(self, data: AreaData) -> Shrinkage:
        return _RobustShrinkage(self, data)


class _RobustShrinkage(Shrinkage):
    """Solves Fellner's equation ψ_K((r - v)/√ψ)/√ψ = ψ_K(v/σ)/σ for each effect v, in closed form.

    A large residual is put down to whichever of v and e has the larger variance; the other is capped.
    """

    def __init__(self, fit: RobustEblup, data: AreaData) -> None:
        super().__init__(fit, data, fit.sigma2, fit.variance)
        sigma2, size = fit.sigma2, np.abs(self.residual)
        psi = np.where(data.sampled, data.psi, 1.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            cap = fit.tuning * np.minimum(psi, sigma2) / np.sqrt(np.maximum(psi, sigma2))
            share = np.where(size > 0, cap / size, np.inf)
        limited = np.where(psi < sigma2, np.maximum(self.gamma, 1 - share), np.minimum(self.gamma, share))
        self.linear_gamma, self.gamma = self.gamma, np.where(data.sampled & (psi > 0), limited, self.gamma)

    @property
    def departure(self) -> Floats:
        return ((self.gamma - self.linear_gamma) * self.residual) ** 2


def fit_robust(data: AreaData, tuning: float) -> RobustEblup:
    """Solve Σ z√w·ψ_K(u) = 0 and Σ w·(ψ_K(u)² - E ψ_K²) = 0, where u = r√w."""
    inside = math.erf(tuning / math.sqrt(2))
    edge = 2 * tuning * math.exp(-(tuning**2) / 2) / math.sqrt(2 * math.pi)
    inner_square = inside - edge
    square = inner_square + tuning**2 * (1 - inside)
    fourth = 3 * inner_square - tuning**2 * edge + tuning**4 * (1 - inside)

    start = fit_eblup(data, "reml", likelihood=False)
    beta, steps = start.beta.copy(), 0

    def equation(sigma2: float) -> float:
        nonlocal steps
        steps += 1
        w = 1.0 / (sigma2 + data.psi)
        return float(w @ (_huber_regression(data, np.sqrt(w), beta, tuning) ** 2 - square) / w.sum())

    unit = start.sigma2 + math.sqrt(start.variance)
    floor = 0.0 if data.psi.min() > 0 else 1e-9 * unit
    low, high = unit, unit
    while equation(high) > 0:
        low, high = high, 4 * high
    while low > floor and (low == high or equation(low) <= 0):
        high, low = low, low / 4 if low > 1e-3 * unit else floor
    at_zero = low == floor and equation(low) <= 0
    sigma2 = floor if at_zero else float(scipy.optimize.brentq(equation, low, high, xtol=1e-12 * unit))
    equation(sigma2)

    # The normal-theory errors of maximum likelihood, divided by the efficiency of each equation.
    normal = fit_given(data, sigma2)
    root, variance, bias = normal.root, normal.variance, normal.bias
    variance *= (fourth - square**2) / (2 * inner_square**2)
    return RobustEblup(
        sigma2, beta, root * math.sqrt(square) / inside, variance, bias, at_zero, math.nan, steps, tuning
    )


def _huber_regression(data: AreaData, scale: Floats, beta: Floats, tuning: float) -> Floats:
    """Move `beta` to the solution and return ψ_K(u). Newton steps, or reweighting where they do not help."""
    z = data.z * scale
    u = (data.y - beta @ data.z) * scale

    def loss(values: Floats) -> float:
        clipped = np.clip(values, -tuning, tuning)
        return float(clipped @ (values - clipped / 2))

    for _ in range(_MOST_STEPS):
        clipped = np.clip(u, -tuning, tuning)
        reweighting, step = tuning / np.maximum(np.abs(u), tuning), None
        for weights in (np.where(reweighting < 1, 1e-6 * reweighting, 1.0), reweighting):
            try:
                step = np.linalg.solve((z * weights) @ z.T, z @ clipped)
            except np.linalg.LinAlgError:
                continue
            change = step @ z
            if loss(u - change) <= loss(u) * (1 + 1e-12):
                break
        if step is None:
            break
        beta += step
        u -= change
        if np.abs(change).max() < 1e-9:
            return np.clip(u, -tuning, tuning)
    raise ConvergenceError("The robust regression did not converge. Raise tuning=, or use fewer covariates.")
