"""Model estimates against direct ones: the checks of Brown, Chambers, Heady and Heasman (2001).

Their tests take the two estimates as independent. A shrinkage estimate contains the direct one, so its slope
exceeds 1 and its differences are small whether or not the model holds. Where the model gives standardised
residuals z, each check is therefore written as a linear or quadratic form in z, cleared of what estimating
the regression and the variance has fixed (Neyman's C(α) device), and referred to that form's distribution.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from sae_polars.core.results import normal_quantile
from sae_polars.core.types import Floats, Ints
from sae_polars.publish.residual_checks import Check, upper_tail

_INDEPENDENT = "conservative where the estimate draws on the area's own sample"
_FIXED = "not tested: the fit leaves it no freedom"
_NEGLIGIBLE = 1e-8


@dataclass(frozen=True, eq=False)
class Pairs:
    """The two estimates of each sampled area, taken as independent. `synthetic` is NaN if not known."""

    direct: Floats
    direct_mse: Floats
    estimate: Floats
    mse: Floats
    synthetic: Floats

    @cached_property
    def spread(self) -> Floats:
        """The standard deviation of each difference, up to a common factor."""
        return np.sqrt(self.direct_mse + self.mse)

    @cached_property
    def z(self) -> Floats:
        return (self.direct - self.estimate) / self.spread

    @cached_property
    def fixed(self) -> Floats:
        """Orthonormal directions along which `z` is not free to vary."""
        return np.empty((len(self.direct), 0))

    @cached_property
    def wald(self) -> float:
        return float(np.nansum((self.direct - self.estimate) ** 2 / (self.direct_mse + self.mse)))

    def line(self) -> tuple[float, float]:
        """The least-squares intercept and slope of the direct estimates on the model's."""
        centred = self.estimate - self.estimate.mean()
        if np.ptp(self.estimate) <= 1e-12 * np.abs(self.estimate).max():
            return math.nan, math.nan
        slope = float(centred @ self.direct) / float(centred @ centred)
        return float(self.direct.mean() - slope * self.estimate.mean()), slope

    def bias_regression(self) -> Check:
        """Tested on the synthetic part, which holds none of the area's own sampling error, if it is known."""
        intercept, slope = self.line()
        directions = _powers(self._regressor, 1) / self.spread[:, None]
        level = _orthonormal(directions[:, :1], self.fixed)
        tilt = _orthonormal(directions[:, 1:], level)
        score = np.abs(np.hstack([level, tilt]).T @ self.z)
        if np.isnan(self.synthetic).any() and tilt.shape[1]:
            # The estimate's own error covaries with the difference by up to its MSE, which is no bias.
            length = abs(float(tilt[:, 0] @ (self.estimate / self.spread)))
            score[1] = max(score[1] - float((self.mse / self.spread**2).sum()) / length, 0.0)
        expected = 1.0 if np.array_equal(self.estimate, self.synthetic) else math.nan
        p_value = float(scipy.special.chdtrc(len(score), score @ score))
        return Check(slope, expected, p_value, _intercept(intercept) + _INDEPENDENT)

    @cached_property
    def _regressor(self) -> Floats:
        return self.estimate if np.isnan(self.synthetic).any() else self.synthetic

    def linearity(self) -> Check:
        powers = _powers(self._regressor, 2) / self.spread[:, None]
        return _curvature(self.z, powers[:, 2], _orthonormal(powers[:, :2], self.fixed))

    def goodness_of_fit(self) -> Check:
        count = len(self.direct)
        return Check(self.wald, count, float(scipy.special.chdtrc(count, self.wald)), _INDEPENDENT)

    def interval_overlap(self, level: float) -> Check:
        count, apart = len(self.z), int((np.abs(self.z) > normal_quantile(level)).sum())
        p_value = float(scipy.special.bdtrc(apart - 1, count, 1 - level)) if apart else 1.0
        return Check(1 - apart / count, level, p_value, _INDEPENDENT)

    def aggregates(self, size: Floats, region: Ints, regions: int) -> tuple[Check, Floats]:
        """The joint test of the regions' size-weighted differences, and each region's own z."""
        fixed, weight = self.fixed, size * self.spread
        norm = np.sqrt(np.bincount(region, weight**2, regions))
        weight = weight / np.where(norm > 0, norm, 1.0)[region]
        score = np.bincount(region, weight * (self.z - fixed @ (fixed.T @ self.z)), regions)
        # The scores have covariance I - BB', with B the regions' loadings on the fixed directions.
        loadings = np.zeros((regions, fixed.shape[1]))
        np.add.at(loadings, region, weight[:, None] * fixed)
        axes, overlap, _ = np.linalg.svd(loadings, full_matrices=False)
        left = 1 - overlap**2
        free = left > _NEGLIGIBLE
        statistic = float(score @ score + (axes.T @ score)[free] ** 2 @ (1 / left[free] - 1))
        degrees = int((norm > 0).sum() - (~free).sum())
        variance = np.where(norm > 0, 1 - (loadings**2).sum(axis=1), 0.0)
        z = score / np.sqrt(np.where(variance > _NEGLIGIBLE, variance, np.nan))
        if not degrees:
            return Check(note=_FIXED), z
        note = None if fixed.shape[1] else _INDEPENDENT
        return Check(statistic, degrees, float(scipy.special.chdtrc(degrees, statistic)), note), z


@dataclass(frozen=True, eq=False)
class ShrunkPairs(Pairs):
    """Pairs in which estimate = γ·direct + (1 - γ)·synthetic, on the model's own scale.

    The tests weight by `gamma` and `precision` (proportional to the inverse variance of direct - synthetic),
    neither of which follows an area's own sampling error as its `direct_mse` may.
    """

    residual: Floats
    leverage: Floats
    gamma: Floats
    precision: Floats

    @cached_property
    def spread(self) -> Floats:
        return (1 - self.gamma) / np.sqrt(self.precision)

    @cached_property
    def z(self) -> Floats:
        """For linear forms, the residuals are not studentised: that would count `fixed` twice."""
        free = 1 - np.nan_to_num(self.leverage)
        lost = len(free) - free.sum() - self.fixed.shape[1]
        return self.residual * np.sqrt(free / (1 - max(lost, 0.0) / len(free)))

    @cached_property
    def fixed(self) -> Floats:
        directions = _powers(self.synthetic, 1) * np.sqrt(self.precision)[:, None]
        return _orthonormal(directions, directions[:, :0])

    def bias_regression(self) -> Check:
        intercept, slope = self.line()
        squares = len(self.estimate) * float(self.estimate.var())
        expected = math.nan if math.isnan(slope) else 1 + float(self.gamma @ self.direct_mse) / squares
        p_value = _linear_test(self.z, _powers(self.synthetic, 1) * self.spread[:, None], self.fixed)
        reading = _FIXED if math.isnan(p_value) else "shrinkage alone lifts the slope above 1"
        return Check(slope, expected, p_value, _intercept(intercept) + reading)

    def linearity(self) -> Check:
        return _curvature(self.z, _powers(self.synthetic, 2)[:, 2] * np.sqrt(self.precision), self.fixed)

    def goodness_of_fit(self) -> Check:
        share = (1 - self.gamma) / (1 + self.gamma)
        total = self.direct_mse + self.mse
        expected = float(np.nansum((1 - self.gamma) * self.direct_mse / total))
        wald, expected = (
            (self.wald, expected)
            if np.isfinite(total).any()
            else (float(share @ self.residual**2), float(share.sum()))
        )
        weight = self._cleared(share)
        variance, third = 2 * float(weight @ weight), 8 * float((weight**3).sum())
        if variance <= _NEGLIGIBLE * float(share @ share):
            return Check(wald, expected, note=_FIXED)
        score = float(weight @ (self.residual**2 - 1)) / math.sqrt(variance)
        return Check(wald, expected, _skewed_tail(score, third / variance**1.5))

    def interval_overlap(self, level: float) -> Check:
        count, limit = len(self.residual), normal_quantile(level)
        apart = np.abs(self.residual) > limit
        # Cov(1{|z| > c}, z²) = 2cφ(c) and Var z² = 2, which gives the regression on the variance's score.
        slope = limit * math.exp(-(limit**2) / 2) / math.sqrt(2 * math.pi)
        along = slope * (1 - self._cleared(np.ones(count)))
        score = apart.sum() - count * (1 - level) - along @ (self.residual**2 - 1)
        variance = count * level * (1 - level) - 2 * along @ along
        return Check(1 - float(apart.mean()), level, 2 * upper_tail(abs(score) / math.sqrt(variance)))

    def _cleared(self, weight: Floats) -> Floats:
        """Weights on z² - 1, less their part along the score of the variance of the area effects."""
        score = self.precision / np.linalg.norm(self.precision)
        return np.asarray(weight - score * (score @ weight), np.float64)


def _intercept(value: float) -> str:
    return "" if math.isnan(value) else f"intercept {value:.4g}; "


def _powers(values: Floats, degree: int) -> Floats:
    """1, x, x², … of the standardised values."""
    spread = float(values.std())
    flat = spread <= 1e-12 * float(np.abs(values).max())
    return np.vander((values - values.mean()) / (math.inf if flat else spread), degree + 1, increasing=True)


def _orthonormal(directions: Floats, fixed: Floats) -> Floats:
    """A basis of what the directions add to the orthonormal columns of `fixed`."""
    norm = np.linalg.norm(directions, axis=0)
    directions = directions / np.where(norm > 0, norm, 1.0)
    axes, sizes, _ = np.linalg.svd(directions - fixed @ (fixed.T @ directions), full_matrices=False)
    return np.asarray(axes[:, sizes**2 > _NEGLIGIBLE], np.float64)


def _linear_test(z: Floats, directions: Floats, fixed: Floats) -> float:
    score = _orthonormal(directions, fixed).T @ z
    return float(scipy.special.chdtrc(len(score), score @ score)) if len(score) else math.nan


def _curvature(z: Floats, square: Floats, fixed: Floats) -> Check:
    axis = _orthonormal(square[:, None], fixed)
    if not axis.shape[1]:
        return Check(note="not tested: the regression takes fewer than three values")
    score = float(axis[:, 0] @ z) * math.copysign(1.0, axis[:, 0] @ square)
    return Check(score, 0.0, 2 * upper_tail(abs(score)))


def _skewed_tail(score: float, skewness: float) -> float:
    """The upper tail of a standardised statistic, by the χ² that has its skewness (Pearson's method)."""
    if abs(skewness) < 1e-3:
        return upper_tail(score)
    degrees = 8 / skewness**2
    point = max(degrees + math.copysign(math.sqrt(2 * degrees), skewness) * score, 0.0)
    return float((scipy.special.chdtrc if skewness > 0 else scipy.special.chdtr)(degrees, point))
