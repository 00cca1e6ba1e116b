"""The four calibration functions F of Deville and Särndal: a weight d becomes d·F(u), with u = x'λ."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from sae_polars.core.arguments import choice
from sae_polars.core.errors import ArgumentError
from sae_polars.core.types import Floats

Method: TypeAlias = Literal["linear", "raking", "logit", "truncated"]

# exp stops growing here, so that a wild trial step is rejected rather than overflows.
_LARGEST_EXPONENT = 200.0


@dataclass(frozen=True)
class Distance:
    """A method, and the range of its weight ratios."""

    method: Method
    lower: float
    upper: float

    @classmethod
    def of(cls, method: Method, bounds: tuple[float, float] | None) -> "Distance":
        choice("method", method, Method)
        if bounds is None:
            if method in ("logit", "truncated"):
                raise ArgumentError(f"method={method!r} needs bounds=(lower, upper), such as (0.5, 2).")
            return cls(method, -math.inf if method == "linear" else 0.0, math.inf)
        if method == "linear":
            raise ArgumentError(
                "bounds= has no effect with method='linear'. Use method='truncated', its bounded form."
            )
        pair = isinstance(bounds, list | tuple) and len(bounds) == 2
        if not pair or not all(isinstance(bound, Real) for bound in bounds):
            raise ArgumentError(f"bounds={bounds!r} must be two numbers, such as (0.5, 2).")
        lower, upper = map(float, bounds)
        if method == "logit" and not 0 <= lower < 1 < upper < math.inf:
            need = "0 ≤ lower < 1 < upper, both finite"
        elif not (0 <= lower <= 1 <= upper and lower < upper):
            need = "0 ≤ lower ≤ 1 ≤ upper"
        else:
            return cls(method, lower, upper)
        raise ArgumentError(
            f"bounds={bounds!r} limit the ratio of the new weight to the old one, and need {need}. "
            "To allow for an overall rise or fall, scale weight= first."
        )

    @property
    def bounded(self) -> bool:
        """Whether the ratios have limits beyond their sign."""
        return self.lower > 0 or self.upper < math.inf

    def at(self, u: Floats) -> tuple[Floats, Floats, Floats]:
        """F(u), its derivative, and an antiderivative."""
        if self.method == "logit":
            rate, shift = self._logistic
            z = rate * u + shift
            softplus = np.logaddexp(0.0, z)
            rise = (self.upper - self.lower) * np.exp(z - softplus)
            integral = self.lower * u + (self.upper - self.lower) / rate * softplus
            return self.lower + rise, rate * rise * np.exp(-softplus), integral
        held = np.clip(u, *self._limits)
        if self.method == "raking":
            ratio = np.exp(held)
            return ratio, ratio * (held == u), ratio * (1 + u - held)
        ratio = 1 + held
        return ratio, (held == u).astype(np.float64), ratio * u - held * held / 2

    def ratio(self, u: pl.Expr) -> pl.Expr:
        """F(u) as an expression."""
        if self.method == "logit":
            rate, shift = self._logistic
            ratio = self.lower + (self.upper - self.lower) / (1 + (-rate * u - shift).exp())
        else:
            ratio = u.exp() if self.method == "raking" else 1 + u
        return ratio if self.method == "linear" else ratio.clip(self.lower, self.upper)

    @property
    def _logistic(self) -> tuple[float, float]:
        """The slope and intercept on the logit scale for which F(0) = F'(0) = 1."""
        below, above = 1 - self.lower, self.upper - 1
        return (below + above) / (below * above), math.log(below / above)

    @property
    def _limits(self) -> tuple[float, float]:
        """The range of u in which F is not flat."""
        if self.method != "raking":
            return self.lower - 1, self.upper - 1
        least = math.log(self.lower) if self.lower else -math.inf
        return least, min(math.log(self.upper), _LARGEST_EXPONENT)
