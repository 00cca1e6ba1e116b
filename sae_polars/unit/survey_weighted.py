"""The survey-weighted coefficients and area effects of You and Rao (2002)."""

from dataclasses import dataclass

import numpy as np

from sae_polars.core.types import Floats
from sae_polars.unit.sample import Moments


@dataclass(frozen=True, eq=False)
class Weighted:
    """`residual` is each area's weighted ȳ - z̄'β. `bread` is the inverse matrix of β's equations."""

    beta: Floats
    gamma: Floats
    residual: Floats
    bread: Floats

    @property
    def effect(self) -> Floats:
        return self.gamma * self.residual


def effective_size(weighted: Moments, squared_total: Floats) -> Floats:
    """Each area's 1/δ² = (Σw)²/Σw²k²: σ²ₑ over the variance of its weighted mean error."""
    return weighted.total**2 / np.where(squared_total > 0, squared_total, 1.0)


def fit_weighted(weighted: Moments, size: Floats, ratio: float) -> Weighted:
    """Solve Σ w (z - γz̄)(y - z'β) = 0, for the `effective_size` and the ratio σ²ᵥ/σ²ₑ."""
    rest = 1 / (1 + ratio * size)
    cross = weighted.within + (weighted.means * (weighted.total * rest)) @ weighted.means.T
    bread = np.asarray(np.linalg.inv(cross[:-1, :-1]), np.float64)
    beta = bread @ cross[:-1, -1]
    return Weighted(beta, ratio * size * rest, weighted.means[-1] - beta @ weighted.means[:-1], bread)


def coefficient_covariance(fit: Weighted, weighted: Moments, squared: Moments, ratio: float) -> Floats:
    """Cov β under the model, in units of σ²ₑ."""
    z = weighted.means[:-1]
    units = squared.means[:-1] - fit.gamma * z
    areas = z * (weighted.total * (1 - fit.gamma))
    meat = squared.within[:-1, :-1] + (units * squared.total) @ units.T + ratio * areas @ areas.T
    return fit.bread @ meat @ fit.bread
