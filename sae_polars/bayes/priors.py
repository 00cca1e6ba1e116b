"""Prior distributions that the user can state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from sae_polars.core.arguments import number
from sae_polars.core.errors import ArgumentError
from sae_polars.core.types import Floats

SHARE_TOLERANCE = 1e-6


@dataclass(frozen=True, kw_only=True)
class InverseGammaPrior:
    """A prior for the variance σ² of the area effects, with density ∝ (σ²)^-(shape + 1) exp(-scale/σ²)."""

    shape: float
    scale: float

    def __post_init__(self) -> None:
        number("shape", self.shape, 0)
        number("scale", self.scale, 0)


@dataclass(frozen=True, kw_only=True)
class HalfCauchyPrior:
    """A prior for the standard deviation σ of the area effects, whose median is `scale`."""

    scale: float

    def __post_init__(self) -> None:
        number("scale", self.scale, 0)


@dataclass(frozen=True)
class BetaPrior:
    """A prior for an overall rate: it is about `mean`, as sure as a sample of `size` would make it.

    This is Beta(mean·size, (1 - mean)·size), so `mean=0.5, size=2` is the uniform prior.
    """

    mean: float
    size: float

    def __post_init__(self) -> None:
        number("mean", self.mean, 0, 1)
        number("size", self.size, 0)


@dataclass(frozen=True)
class DirichletPrior:
    """A prior for overall shares: they are about `mean`, as sure as a sample of `size` would make them."""

    mean: Sequence[float]
    size: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "mean", shares("mean", self.mean))
        number("size", self.size, 0)


Prior: TypeAlias = Literal["flat", "inverse_gamma", "half_cauchy"] | InverseGammaPrior | HalfCauchyPrior


def shares(option: str, values: object) -> tuple[float, ...]:
    """Fractions that add up to at most one."""
    if not isinstance(values, list | tuple | np.ndarray | pl.Series):
        raise ArgumentError(f"{option}= takes a list with one share for each category, not {values!r}.")
    found = tuple(number(option, value, 0, 1) for value in values)
    if sum(found) > 1 + SHARE_TOLERANCE:
        raise ArgumentError(f"The shares in {option}= add up to {sum(found):g}, which is more than 1.")
    return found


def prior_name(prior: Prior) -> str:
    """Check `prior=` and give the name of its family."""
    if isinstance(prior, InverseGammaPrior):
        return "inverse_gamma"
    if isinstance(prior, HalfCauchyPrior):
        return "half_cauchy"
    if not isinstance(prior, str) or prior not in ("flat", "inverse_gamma", "half_cauchy"):
        raise ArgumentError(
            f"prior={prior!r} is not known. Use 'flat', 'inverse_gamma', 'half_cauchy', "
            "sae.InverseGammaPrior(shape=, scale=) or sae.HalfCauchyPrior(scale=)."
        )
    return prior


@dataclass(frozen=True)
class VariancePrior:
    """The density of t = log σ² that every `Prior` comes to: σ^(2·power) exp(-wall/σ²) / (1 + σ²/knee)."""

    power: float
    wall: float = 0.0
    knee: float = math.inf

    @classmethod
    def of(cls, prior: Prior, unit: float) -> "VariancePrior":
        """A prior given by name takes its scale from the variance `unit`, and so from the data's units."""
        if isinstance(prior, InverseGammaPrior):
            return cls(-float(prior.shape), wall=float(prior.scale))
        if isinstance(prior, HalfCauchyPrior):
            return cls(0.5, knee=float(prior.scale) ** 2)
        named = {
            "flat": cls(1.0),
            "inverse_gamma": cls(-1e-3, 1e-3 * unit),
            "half_cauchy": cls(0.5, knee=unit),
        }
        return named[prior]

    @property
    def growth(self) -> float:
        """The power of σ² that the density follows as σ² grows."""
        return self.power - (self.knee < math.inf)

    def log_density(self, t: Floats) -> Floats:
        variance = np.exp(t)
        return self.power * t - self.wall / variance - np.log1p(variance / self.knee)
