"""Scales on which an area-level model can be fitted, and the way back from them."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Literal, TypeAlias

import numpy as np
import scipy

from sae_polars.core.area_table import Areas
from sae_polars.core.errors import DataError
from sae_polars.core.types import Floats, Mask

TransformName: TypeAlias = Literal["log", "logit", "arcsine"]

_REACH = 8.5  # Standard deviations beyond which a normal has no mass in double precision.


@dataclass(frozen=True)
class Transform:
    """A monotone map g from an estimate's own scale to the model's."""

    name: TransformName

    def check(self, areas: Areas, sampled: Mask, *, ends: bool = False) -> None:
        """Refuse estimates `y` outside the map's domain. `ends` admits 0 and 1 under arcsine."""
        y = areas.values["y"]
        if self.name == "log":
            outside, rule = y <= 0, "above 0. Add a constant, or use hb_unmatched"
        elif ends:
            outside, rule = (y < 0) | (y > 1), "from 0 to 1. Divide percentages by 100"
        else:
            outside = (y <= 0) | (y >= 1)
            rule = (
                "strictly between 0 and 1. Divide percentages by 100; for rates of 0 or 1 use "
                "transform='arcsine' with n="
            )
        if (outside & sampled).any():
            raise DataError(
                f"{areas.layout.observed['y'].name!r} is out of range in {areas.named(outside & sampled)}. "
                f"transform={self.name!r} needs estimates {rule}."
            )

    def forward(self, y: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """g(y) and its variance g'(y)²·variance by the delta method. Not finite outside the domain."""
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.name == "log":
                return np.log(y), variance / y**2
            if self.name == "logit":
                return np.log(y / (1 - y)), variance / (y * (1 - y)) ** 2
            return np.arcsin(np.sqrt(y)), variance / (4 * y * (1 - y))

    def log_jacobian(self, areas: Areas, sampled: Mask) -> float:
        """Σ log g'(y), which turns a log-likelihood of g(y) into one of y.

        A rate of 0 or 1, where the slope is infinite, is moved inward by 1/(4n + 2).
        """
        y = areas.values["y"][sampled]
        if "n" in areas.values:
            y = np.where((y > 0) & (y < 1), y, 1 / (4 * areas.values["n"][sampled] + 2))
        return float(np.log(self.forward(y, np.ones(len(y)))[1]).sum() / 2)

    def inverse(self, value: Floats) -> Floats:
        """g⁻¹. Under arcsine, values beyond the quarter circle count as its ends."""
        if self.name == "log":
            return _exp(value)
        if self.name == "logit":
            return np.asarray(1 / (1 + np.exp(-np.maximum(value, -700.0))))
        return np.asarray(np.sin(np.clip(value, 0.0, math.pi / 2)) ** 2)

    def slope(self, value: Floats) -> Floats:
        """The derivative of g⁻¹."""
        back = self.inverse(value)
        if self.name == "log":
            return back
        return back * (1 - back) if self.name == "logit" else 2 * np.sqrt(back * (1 - back))

    def moments(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of g⁻¹(θ) for a normal θ: exact under log, else by quadrature."""
        if self.name == "log":
            return _exp(mean + variance / 2), -_exp(2 * (mean + variance)) * np.expm1(-variance)
        sd, centre = np.sqrt(variance), self.inverse(mean)
        low, high = np.full(np.shape(mean), -_REACH), np.full(np.shape(mean), _REACH)
        first, second = np.zeros(np.shape(mean)), np.zeros(np.shape(mean))
        if self.name == "arcsine":
            safe = np.maximum(sd, 1e-150)
            low, high = np.clip(-mean / safe, low, high), np.clip((math.pi / 2 - mean) / safe, low, high)
            for mass, end in ((scipy.special.ndtr(low), 0.0), (scipy.special.ndtr(-high), 1.0)):
                first += mass * (end - centre)
                second += mass * (end - centre) ** 2
        half = (high - low) / 2
        for node, weight in zip(*_legendre(), strict=True):
            u = low + half * (node + 1)
            mass = half * np.exp(-(u**2) / 2) * (weight / math.sqrt(2 * math.pi))
            gap = self.inverse(mean + sd * u) - centre
            first += mass * gap
            second += mass * gap**2
        return centre + first, np.maximum(second - first**2, 0.0)


def _exp(value: Floats) -> Floats:
    if (value > 700).any():
        raise DataError(
            "Some estimates are too uncertain on the log scale to be transformed back. Look for estimates "
            "far below their standard errors and for extreme covariates, or fit without transform='log'."
        )
    return np.asarray(np.exp(value))


@cache
def _legendre() -> tuple[Floats, Floats]:
    return np.polynomial.legendre.leggauss(64)
