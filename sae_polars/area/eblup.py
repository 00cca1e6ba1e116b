"""The Fay-Herriot fit on arrays: σ², β, and the terms of the MSE (Rao and Molina 2015, chapter 6)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from sae_polars import kernels
from sae_polars.core.errors import ConvergenceError, DataError
from sae_polars.core.model_matrix import by_column
from sae_polars.core.types import Floats, Mask

Method: TypeAlias = Literal["reml", "ml", "fh", "pr", "adjusted"]
KERNEL_CODE = {name: code for code, name in enumerate(get_args(Method))}


@dataclass(frozen=True, eq=False)
class CovariateError:
    """Measurement error in k covariates: an areas × k × k `covariance`, and the k × p `loading` that takes
    their errors into the model matrix."""

    covariance: Floats
    loading: Floats


@dataclass(frozen=True, eq=False)
class AreaData:
    """y = Zβ + bv + e with Var e = ψ, divided through by b. Unsampled areas have y = 0 and ψ = ∞.

    `z` is by column. Estimates on this scale are multiplied by `b`, and MSEs by its square. Correlated
    sampling errors are made independent by an orthogonal sparse `rotation`, which leaves v as it was;
    `back` and `diagonal` then lead from the rotated rows to the areas.
    """

    z: Floats
    y: Floats
    psi: Floats
    b: Floats | None
    sampled: Mask
    rotation: Any = None
    covariate_error: CovariateError | None = None

    @classmethod
    def of(cls, z: Floats, y: Floats, psi: Floats, sampled: Mask, b: Floats | None = None) -> "AreaData":
        z, y, psi = by_column(z), np.where(sampled, y, 0.0), np.where(sampled, psi, np.inf)
        return cls(z, y, psi, b, sampled) if b is None else cls(z / b, y / b, psi / b**2, b, sampled)

    @property
    def scale(self) -> float | Floats:
        return 1.0 if self.b is None else self.b

    def back(self, values: Floats) -> Floats:
        """Values by area, from values by rotated row (the last axis)."""
        return values if self.rotation is None else (self.rotation @ values.T).T

    def diagonal(self, variances: Floats) -> Floats:
        """Variances by area, from the variances of independent rotated rows."""
        return variances if self.rotation is None else self.rotation.power(2) @ variances


@dataclass(frozen=True, eq=False)
class Eblup:
    """A fit. Cov β = `root` `root`'; `variance` and `bias` are those of the estimator of σ²."""

    sigma2: float
    beta: Floats
    root: Floats
    variance: float
    bias: float
    at_zero: bool
    log_likelihood: float
    iterations: int

    def shrink(self, data: AreaData) -> "Shrinkage":
        return Shrinkage(self, data, self.sigma2, self.variance)


Estimator: TypeAlias = Callable[[AreaData], Eblup]


class Shrinkage:
    """A fit applied to areas whose effects have the variance `between`, estimated with variance `variance`.

    `w` is 1/(σ² + ψ) and `rest` is 1 - γ. Attributes are by rotated row; properties are by area.
    """

    def __init__(self, fit: Eblup, data: AreaData, between: float | Floats, variance: float | Floats) -> None:
        self.fit = fit
        self._blend(data, between, variance, fit.bias, fit.beta @ data.z)

    def _blend(
        self,
        data: AreaData,
        between: float | Floats,
        variance: float | Floats,
        bias: float | Floats,
        synthetic: Floats,
    ) -> None:
        self.data, self.synthetic = data, synthetic
        self.between, self.variance, self.bias = between, variance, bias
        total = between + data.psi
        if total.all():
            self.w = 1.0 / total
            self.gamma = between * self.w
        else:  # An exact area that the fit did not see, with σ² at zero.
            self.w = 1.0 / np.where(total > 0, total, np.inf)
            self.gamma = np.where(total > 0, between * self.w, 1.0)
        self.rest = 1.0 - self.gamma
        self.residual = data.y - self.synthetic

    @property
    def estimate(self) -> Floats:
        return self.data.back(self.synthetic + self.gamma * self.residual)

    @property
    def shared_error(self) -> Floats:
        """p × areas: the part of each area's error that comes from β, in independent standard terms."""
        spread = self.fit.root.T @ self.data.z
        spread *= self.rest
        return self.data.back(spread)

    @property
    def synthetic_variance(self) -> Floats:
        """z' Cov(β) z."""
        return np.asarray((self.data.back(self.fit.root.T @ self.data.z) ** 2).sum(axis=0))

    @property
    def g1(self) -> Floats:
        """The error with β and σ² known: γψ."""
        return self.data.diagonal(self.between * self.rest)

    @property
    def g2(self) -> Floats:
        """The error from estimating β."""
        shared = self.shared_error
        squares: Floats = np.einsum("ji,ji->i", shared, shared)
        return squares

    @property
    def g3(self) -> Floats:
        """The error from estimating σ²: ψ²/(σ² + ψ)³ times the variance of that estimate."""
        return self.data.diagonal(self.rest * self.rest * self.w * self.variance)

    @property
    def departure(self) -> float | Floats:
        """The squared distance from the best linear predictor, for predictors that are not linear."""
        return 0.0


def fit_eblup(data: AreaData, method: Method, *, likelihood: bool = True) -> Eblup:
    """Estimate σ² and β. Replicates save time by leaving the `likelihood` out."""
    kernel = kernels.fay_herriot
    p, m = len(data.z), int(np.count_nonzero(data.sampled))
    if method == "adjusted" and m <= p + 2:
        raise DataError(f"method='adjusted' needs at least {p + 3} sampled areas here; there are {m}.")
    rows, small = kernel.workspace(data.z)
    sigma2, iterations, at_zero = kernel.fit(data.z, data.y, data.psi, KERNEL_CODE[method], rows, small)
    if math.isnan(sigma2):
        raise ConvergenceError(
            f"The variance of the area effects could not be estimated by {method!r}. Look for variances or "
            "scales that differ by many orders of magnitude, and for covariates that are nearly collinear."
        )
    value = math.nan
    if likelihood:
        value = kernel.log_likelihood(sigma2, kernel.ML, rows, small) - 0.5 * m * math.log(2 * math.pi)
        if data.b is not None:
            value -= float(np.log(data.b[data.sampled]).sum())
    variance, bias = kernel.sampling_error(data.z, sigma2, KERNEL_CODE[method], rows, small)
    return Eblup(sigma2, small[2, 0], small[0], variance, bias, at_zero, value, iterations)


def fit_given(data: AreaData, sigma2: float) -> Eblup:
    """The fit at a given σ², with the errors that it would have as a maximum-likelihood estimate."""
    kernel = kernels.fay_herriot
    rows, small = kernel.workspace(data.z)
    kernel.scoring_step(data.z, data.y, data.psi, sigma2, KERNEL_CODE["ml"], 0, rows, small)
    variance, bias = kernel.sampling_error(data.z, sigma2, KERNEL_CODE["ml"], rows, small)
    return Eblup(sigma2, small[2, 0], small[0], variance, bias, sigma2 == 0, math.nan, 0)
