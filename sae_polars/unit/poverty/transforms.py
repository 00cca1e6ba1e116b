"""The scales on which an income is taken to be normal, and the expected indicators on each."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from sae_polars import kernels
from sae_polars.core.types import Floats

_NODES = 40


@dataclass(frozen=True)
class Transform:
    """t = (v^power - 1)/power, or log v at the power 0, where v = (y + shift)/unit. No power means t = y.

    Above the power 0, a t below the range of the formula stands for v = 0. Below it, the formula would put
    some incomes at infinity, so from the income `ceiling` on it goes along its tangent.
    """

    power: float | None
    shift: float = 0.0
    unit: float = 1.0
    ceiling: float = math.inf

    def forward(self, y: Floats) -> Floats:
        """t for incomes above -shift and, under a negative power, up to the ceiling."""
        if self.power is None:
            return y
        log = np.log((y + self.shift) / self.unit)
        return np.asarray(np.expm1(self.power * log) / self.power if self.power else log, np.float64)

    def backward(self, t: Floats) -> Floats:
        """The incomes. It may overwrite `t`."""
        if self.power is None:
            return t
        beyond = None
        if self.power < 0:
            knee, _, slope = self._tangent()
            beyond = np.maximum(t - knee, 0.0) * slope
            np.minimum(t, knee, out=t)
        if self.power:
            t *= self.power
            with np.errstate(divide="ignore"):
                np.log1p(np.maximum(t, -1.0, out=t), out=t)
            t /= self.power
        with np.errstate(over="ignore"):
            np.exp(t, out=t)
        if beyond is not None:
            t += beyond
        if self.unit != 1 or self.shift:
            t *= self.unit
            t -= self.shift
        return t

    def log_jacobian(self, y: Floats) -> float:
        """Σ log dt/dy."""
        if self.power is None:
            return 0.0
        total = float(np.log((y + self.shift) / self.unit).sum())
        return (self.power - 1) * total - len(y) * math.log(self.unit)

    def usual_scale(self) -> tuple[float, float]:
        """The a and b for which a + b·t is the same transform with the unit 1."""
        if self.power is None:
            return 0.0, 1.0
        log = math.log(self.unit)
        return math.expm1(self.power * log) / self.power if self.power else log, self.unit**self.power

    def mean(self, centre: Floats, spread: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of the income, where t is normal with this centre and spread."""
        if self.power is None:
            return centre, spread**2
        if not self.power:
            square = spread**2
            mean = self.unit * np.exp(centre + square / 2)
            return mean - self.shift, mean**2 * np.expm1(square)
        moments = np.zeros((2, len(centre)))
        if self.power > 0:
            self._integrate(centre, spread, math.inf, 0.0, 1.0, moments)
        else:
            knee, top, slope = self._tangent()
            self._integrate(centre, spread, knee, 0.0, 1.0, moments)
            excess = np.empty((3, len(centre)))
            kernels.census.normal_shortfall(-centre, spread, -knee, slope, excess)
            moments[0] += top * excess[0] + excess[1]
            moments[1] += top**2 * excess[0] + 2 * top * excess[1] + excess[2]
        return self.unit * moments[0] - self.shift, self.unit**2 * (moments[1] - moments[0] ** 2)

    def shortfall(self, centre: Floats, spread: Floats, line: float, order: int) -> Floats:
        """E[(1 - y/line)ᵏ; y < line] for k from 0 to `order`: the terms of Foster, Greer and Thorbecke."""
        moments = np.zeros((order + 1, len(centre)))
        if self.power is not None and line + self.shift <= 0:
            return moments
        cut = float(self.forward(np.array([line]))[0])
        if self.power is None or not order:
            kernels.census.normal_shortfall(centre, spread, cut, 1 / line if order else 1.0, moments)
            return moments
        deepest = (line + self.shift) / line
        if not self.power:
            kernels.census.lognormal_shortfall(centre, spread, cut, deepest, moments)
            return moments
        if self.power > 0:
            kernels.census.normal_shortfall(centre, spread, -1 / self.power, 1.0, moments[:1])
            moments[1:] = np.outer(deepest ** np.arange(1, order + 1), moments[0])
        kernels.census.normal_shortfall(centre, spread, cut, 1.0, moments[:1])
        self._integrate(centre, spread, cut, deepest, -self.unit / line, moments[1:])
        return moments

    def _tangent(self) -> tuple[float, float, float]:
        """t, v and dv/dt at the ceiling."""
        assert self.power is not None
        top = (self.ceiling + self.shift) / self.unit
        return float(self.forward(np.array([self.ceiling]))[0]), top, top ** (1 - self.power)

    def _integrate(
        self, centre: Floats, spread: Floats, high: float, offset: float, factor: float, moments: Floats
    ) -> None:
        assert self.power
        low = -1 / self.power if self.power > 0 else -math.inf
        kernels.census.add_power_moments(
            centre, spread, self.power, low, high, offset, factor, _legendre(), moments
        )


@cache
def _legendre() -> Floats:
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return np.array([(nodes + 1) / 2, weights / 2])
