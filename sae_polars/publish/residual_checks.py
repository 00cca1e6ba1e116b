"""Tests of standardised residuals: normality, outliers and spatial correlation."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from sae_polars.core.types import Floats

LEAST_AREAS = 8
_MOST_FOR_SHAPIRO = 5_000


@dataclass(frozen=True)
class Check:
    """One test's outcome. NaN stands for a figure that does not apply."""

    statistic: float = math.nan
    expected: float = math.nan
    p_value: float = math.nan
    note: str | None = None


TOO_FEW = Check(note=f"not tested: fewer than {LEAST_AREAS} areas")


def upper_tail(z: float) -> float:
    """P(Z > z) for a standard normal Z."""
    return 0.5 * math.erfc(z / math.sqrt(2))


def normality(values: Floats) -> Check:
    """Shapiro-Wilk, or Jarque-Bera for samples beyond the range of its approximation."""
    count = len(values)
    if count < LEAST_AREAS:
        return TOO_FEW
    centred = values - values.mean()
    variance = float(centred @ centred) / count
    if variance <= 1e-24:
        return Check(note="not tested: all values are equal")
    skewness, kurtosis = (centred**3).mean() / variance**1.5, (centred**4).mean() / variance**2
    shape = f"skewness {skewness:.2f}, kurtosis {kurtosis:.2f}"
    if count > _MOST_FOR_SHAPIRO:
        statistic = count * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24)
        return Check(statistic, 2.0, math.exp(-statistic / 2), f"Jarque-Bera; {shape}")
    statistic, p_value = _shapiro_wilk(np.sort(centred))
    return Check(statistic, math.nan, p_value, f"Shapiro-Wilk; {shape}")


def _shapiro_wilk(ordered: Floats) -> tuple[float, float]:
    """W and its p-value by the polynomial approximations of Royston (1992), for centred, sorted values."""
    n = len(ordered)
    scores = scipy.special.ndtri((np.arange(1, n + 1) - 0.375) / (n + 0.25))
    total = float(scores @ scores)
    ends = scores[-2:] / math.sqrt(total) + [
        np.polyval([-3.582633, 5.682633, -1.752461, -0.293762, 0.042981, 0.0], n**-0.5),
        np.polyval([-2.706056, 4.434685, -2.071190, -0.147981, 0.221157, 0.0], n**-0.5),
    ]
    weights = scores * math.sqrt((1 - 2 * ends @ ends) / (total - 2 * scores[-2:] @ scores[-2:]))
    weights[-2:], weights[:2] = ends, -ends[::-1]
    statistic = min(float((weights @ ordered) ** 2 / (ordered @ ordered)), 1 - 1e-15)
    value = math.log1p(-statistic)
    if n <= 11:
        value = -math.log(max(0.459 * n - 2.273 - value, 1e-300))
        mean = np.polyval([-0.0006714, 0.025054, -0.39978, 0.5440], n)
        log_sd = np.polyval([-0.0020322, 0.062767, -0.77857, 1.3822], n)
    else:
        mean = np.polyval([0.0038915, -0.083751, -0.31082, -1.5861], math.log(n))
        log_sd = np.polyval([0.0030302, -0.082676, -0.4803], math.log(n))
    return statistic, upper_tail(float((value - mean) / math.exp(log_sd)))


def largest_residual(values: Floats) -> Check:
    """The largest absolute value, against the largest of that many standard normal ones."""
    count = len(values)
    if count < LEAST_AREAS:
        return TOO_FEW
    largest = float(np.abs(values).max())
    median = -float(scipy.special.ndtri((1 - 0.5 ** (1 / count)) / 2))
    return Check(largest, median, 1 - (1 - 2 * upper_tail(largest)) ** count)


def morans_i(values: Floats, weights: Any) -> Check:
    """Moran's I for a sparse weight matrix, with its moments under permutation. The test is one-sided."""
    n = len(values)
    if n < LEAST_AREAS:
        return TOO_FEW
    z = values - values.mean()
    s0, squares = float(weights.sum()), float(z @ z)
    if s0 <= 0 or squares <= 0:
        return Check(note="not tested: no two neighbours have a residual")
    both = weights + weights.T
    s1, s2 = float(both.multiply(both).sum()) / 2, float((np.asarray(both.sum(axis=1)) ** 2).sum())
    kurtosis = n * float((z**4).sum()) / squares**2
    statistic, expected = n * float(z @ (weights @ z)) / (s0 * squares), -1 / (n - 1)
    second = n * ((n**2 - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
    second -= kurtosis * ((n**2 - n) * s1 - 2 * n * s2 + 6 * s0**2)
    variance = second / ((n - 1) * (n - 2) * (n - 3) * s0**2) - expected**2
    if variance <= 1e-10 * expected**2:
        return Check(statistic, expected, note="not tested: every area is a neighbour of every other")
    return Check(statistic, expected, upper_tail((statistic - expected) / math.sqrt(variance)))
