"""The two variances and the coefficients of the nested error model, from its sufficient statistics.

Formulas are those of Rao and Molina (2015), sections 7.1 and 7.2. Areas with a total of zero take no part.
"""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from sae_polars import kernels
from sae_polars.core.errors import ConvergenceError, DataError, counted
from sae_polars.core.types import Floats
from sae_polars.unit.sample import Moments

Method: TypeAlias = Literal["reml", "ml", "henderson"]

# A direction of Z varies within areas if they hold more than this share of its sum of squares.
VARIES = 1e-10
_EXACT = 1e-13


@dataclass(frozen=True, eq=False)
class Profile:
    """Generalised least squares at one `ratio` σ²ᵥ/σ²ₑ, with V = σ²ₑH.

    `squares` is r'H⁻¹r, (Z'H⁻¹Z)⁻¹ = `root` `root`', and `residual` is each area's ȳ - z̄'β.
    """

    ratio: float
    beta: Floats
    root: Floats
    squares: float
    residual: Floats
    total: Floats

    @property
    def gamma(self) -> Floats:
        return self.ratio * self.total / (1 + self.ratio * self.total)

    @property
    def effect(self) -> Floats:
        """The predicted area effects."""
        return self.gamma * self.residual

    @property
    def log_determinant(self) -> float:
        """log|H|, without the 2 Σ log k of the scale."""
        return float(np.log1p(self.ratio * self.total).sum())

    @property
    def log_information(self) -> float:
        """log|Z'H⁻¹Z|."""
        return -2 * float(np.log(np.diag(self.root)).sum())


def profile(moments: Moments, ratio: float) -> Profile:
    """The terms of the likelihood at one ratio."""
    rows, small = kernels.nested_error.workspace(moments.means)
    squares = kernels.nested_error.regress(moments.means, moments.total, moments.within, ratio, rows, small)
    return Profile(ratio, small[2, 0].copy(), small[0].copy(), squares, rows[1].copy(), moments.total)


@dataclass(frozen=True, eq=False)
class Within:
    """What the covariates leave for each variance. It does not depend on the outcome.

    The cross-product of Z within areas is `root` `root`', and `inverse` is the pseudo-inverse of `root`.
    `freedom` and `between` are the degrees of freedom within and between areas.
    """

    rows: int
    root: Floats
    inverse: Floats
    freedom: int
    between: int

    @classmethod
    def of(cls, moments: Moments, rows: int, noun: str = "domain") -> "Within":
        """Refuses a sample that cannot tell the two variances apart. Z must be near orthonormal."""
        p, areas = len(moments.means) - 1, int(np.count_nonzero(moments.total))
        values, vectors = np.linalg.eigh(moments.within[:p, :p])
        size = values.sum() + float((moments.means[:p] ** 2 @ moments.total).sum())
        varies = values > VARIES * size / p
        spread, vectors = np.sqrt(values[varies]), vectors[:, varies]
        found = cls(
            rows, vectors * spread, (vectors / spread).T, rows - areas - len(spread), areas - p + len(spread)
        )
        if found.freedom < 1:
            raise DataError(
                f"With {counted(rows, 'row')} in {counted(areas, noun)}, nothing is left to estimate the "
                f"variance within a {noun}. Some need several rows; for one row an area, use fay_herriot."
            )
        if found.between < 1:
            raise DataError(
                f"With {counted(areas, f'sampled {noun}')} and {counted(p - len(spread), 'coefficient')} "
                f"for what is constant within them, nothing is left to estimate the variance between "
                f"{noun}s. Sample more of them, or drop the covariates that describe a whole {noun}."
            )
        return found

    def squares(self, within: Floats) -> float:
        """The residual sum of squares with a fixed effect for every area."""
        explained = self.inverse @ within[:-1, -1]
        return float(within[-1, -1] - explained @ explained)


@dataclass(frozen=True, eq=False)
class Components:
    """A fit. `at` holds β and the area effects; Cov β = σ²ₑ `at.root` `at.root`'."""

    method: Method
    sigma2_e: float
    at: Profile
    within: Within
    iterations: int

    @property
    def sigma2_v(self) -> float:
        return self.at.ratio * self.sigma2_e

    def log_likelihood(self, log_scale: float = 0.0) -> float:
        """The full log-likelihood. `log_scale` is Σ log k."""
        size = self.within.rows * math.log(2 * math.pi * self.sigma2_e) + self.at.log_determinant
        return -0.5 * (size + self.at.squares / self.sigma2_e) - log_scale


def fit_components(
    moments: Moments, within: Within, method: Method = "reml", constant: Floats | None = None
) -> Components:
    """Estimate σ²ᵥ, σ²ₑ and β. Given the c with Zc = 1, the outcome's mean costs no accuracy."""
    if constant is not None:
        origin = float(moments.means[-1] @ moments.total / moments.total.sum())
        means = moments.means.copy()
        means[-1] -= origin
        fit = fit_components(Moments(moments.total, means, moments.within), within, method)
        at = fit.at
        moved = Profile(at.ratio, at.beta + origin * constant, at.root, at.squares, at.residual, at.total)
        return Components(method, fit.sigma2_e, moved, within, fit.iterations)
    least, p = within.squares(moments.within), len(moments.means) - 1
    require_residual(least, moments)
    if method == "henderson":
        sigma2_e = least / within.freedom
        ordinary = profile(moments, 0.0)
        excess = ordinary.squares / sigma2_e - (within.rows - p)
        ratio = max(excess / _henderson_traces(moments, ordinary.root)[0], 0.0)
        return Components(method, sigma2_e, profile(moments, ratio), within, 0)
    lost = p if method == "reml" else 0
    rows, small = kernels.nested_error.workspace(moments.means)
    ratio, steps = kernels.nested_error.highest_peak(
        moments.means, moments.total, moments.within, lost, within.rows, least, rows, small
    )
    if math.isnan(ratio):
        raise ConvergenceError(
            f"The variance of the area effects could not be estimated by {method!r}. Look for an outcome "
            "that hardly varies within domains, and for covariates that are nearly collinear."
        )
    at = profile(moments, ratio)
    return Components(method, at.squares / (within.rows - lost), at, within, steps)


def require_residual(least: float, moments: Moments) -> None:
    """Refuse an outcome whose residual sum of squares within areas is rounding error."""
    rounding = _EXACT**2 * float(moments.means[-1] ** 2 @ moments.total)
    if not least > _EXACT * moments.within[-1, -1] + rounding:
        raise DataError(
            "Within each domain the outcome is constant, or an exact function of the covariates, so the "
            "unit variance is zero. Drop any covariate that was computed from the outcome."
        )


def sampling_error(fit: Components, moments: Moments) -> tuple[Floats, Floats]:
    """The asymptotic covariance and bias of the estimators of (σ²ᵥ, σ²ₑ), in units of σ²ₑ.

    Prasad and Rao (1990) for Henderson's method; Datta and Lahiri (2000) for REML and ML.
    """
    ratio, total, p, rows = fit.at.ratio, moments.total, len(fit.at.beta), fit.within.rows
    if fit.method == "henderson":
        first, second = _henderson_traces(moments, profile(moments, 0.0).root)
        freedom, between = fit.within.freedom, fit.within.between
        area = 2 * (between * (rows - p) / freedom + second * ratio**2 + 2 * first * ratio) / first**2
        both = -2 * between / (first * freedom)
        return np.array([[area, both], [both, 2 / freedom]]), np.zeros(2)
    rest = 1 / (1 + ratio * total)
    w = total * rest
    area, both = float(w @ w), float(w @ rest)
    unit = rows - np.count_nonzero(total) + float(rest @ (rest * (total > 0)))
    covariance = np.array([[unit, -both], [-both, area]]) * (2 / (area * unit - both**2))
    if fit.method == "reml":
        return covariance, np.zeros(2)
    trace = float(((fit.at.root.T @ (moments.means[:p] * w)) ** 2).sum())
    return covariance, -0.5 * covariance @ np.array([trace, p - ratio * trace])


def weighting_covariance(fit: Components, moments: Moments, ratio_variance: float) -> Floats:
    """By area, E[(λ̂ - λ)·u·ε] over γ(δ² - 1/a), to the order 1/m, for the ratio λ = σ²ᵥ/σ²ₑ.

    u is the area's survey-weighted mean of v + e, with the variance λ + δ², and ε = γu - v. To first order
    λ̂ is a quadratic form y'Ay, so the expectation is 2·Cov(u, y) A Cov(y, ε), where δ² = 1/a gives zero.
    """
    ratio, total = fit.at.ratio, moments.total
    if fit.method != "henderson":
        return -ratio_variance * total / (1 + ratio * total)
    first, freedom = _henderson_traces(moments, profile(moments, 0.0).root)[0], fit.within.freedom
    return -2 * ((ratio * total + (fit.within.rows - len(fit.at.beta)) / freedom) / first + ratio / freedom)


def _henderson_traces(moments: Moments, root: Floats) -> tuple[float, float]:
    """tr B and tr B² for B = D'(I - P)D, where D marks the areas and P projects on Z."""
    total = moments.total
    sums = root.T @ (moments.means[:-1] * total)
    leverage = (sums**2).sum(axis=0)
    second = total @ total - 2 * total @ leverage + ((sums @ sums.T) ** 2).sum()
    return float(total.sum() - leverage.sum()), float(second)


def draw_errors(moments: Moments, within: Within, effects: Floats, generator: np.random.Generator) -> Moments:
    """The statistics of a new outcome v + e on the same rows, with β = 0, σ²ₑ = 1 and these `effects`.

    They have the exact distribution that drawing every unit's error would give, at a cost of O(mp).
    """
    total = moments.total
    means = effects + generator.standard_normal(len(total)) / np.sqrt(np.where(total > 0, total, np.inf))
    # Projecting a draw makes it independent of the signs that rounding gives the eigenvectors.
    explained = (
        generator.standard_normal(len(within.root)) @ within.root / np.linalg.norm(within.root, axis=0)
    )
    squares = float(explained @ explained + generator.chisquare(within.freedom))
    return moments.with_outcome(means, within.root @ explained, squares)
