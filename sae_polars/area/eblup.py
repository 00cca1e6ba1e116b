"""The Fay-Herriot fit on arrays: σ², β, and the terms of the MSE (Rao and Molina 2015, chapter 6)."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np

from sae_polars import kernels
from sae_polars.core.errors import ConvergenceError, DataError
from sae_polars.core.model_matrix import by_column
from sae_polars.core.types import Floats, Mask

Method: TypeAlias = Literal["reml", "ml", "fh", "pr", "adjusted"]
KERNEL_CODE = {name: code for code, name in enumerate(get_args(Method))}


@dataclass(frozen=True, eq=False)
class AreaData:
    """y = Zβ + bv + e with Var e = ψ, divided through by b. Unsampled areas have y = 0 and ψ = ∞.

    `z` is by column. Estimates on this scale are multiplied by `b`, and MSEs by its square.
    """

    z: Floats
    y: Floats
    psi: Floats
    b: Floats | None
    sampled: Mask

    @classmethod
    def of(cls, z: Floats, y: Floats, psi: Floats, sampled: Mask, b: Floats | None = None) -> "AreaData":
        z, y, psi = by_column(z), np.where(sampled, y, 0.0), np.where(sampled, psi, np.inf)
        return cls(z, y, psi, b, sampled) if b is None else cls(z / b, y / b, psi / b**2, b, sampled)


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
        w = 1.0 / (self.sigma2 + data.psi)
        gamma = self.sigma2 * w
        synthetic = self.beta @ data.z
        spread = self.root.T @ data.z
        return Shrinkage(self, data, w, gamma, 1.0 - gamma, synthetic, np.einsum("ji,ji->i", spread, spread))


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """A fit applied to areas. `w` is 1/(σ² + ψ), `rest` is 1 - γ and `synthetic_variance` is z' Cov(β) z."""

    fit: Eblup
    data: AreaData
    w: Floats
    gamma: Floats
    rest: Floats
    synthetic: Floats
    synthetic_variance: Floats

    @property
    def residual(self) -> Floats:
        return self.data.y - self.synthetic

    @property
    def estimate(self) -> Floats:
        return self.synthetic + self.gamma * self.residual

    @property
    def g1(self) -> Floats:
        """The error with β and σ² known: γψ."""
        return self.fit.sigma2 * self.rest

    @property
    def g2(self) -> Floats:
        """The error from estimating β."""
        return self.rest**2 * self.synthetic_variance

    @property
    def g3(self) -> Floats:
        """The error from estimating σ²: ψ²/(σ² + ψ)³ times the variance of that estimate."""
        return self.rest**2 * self.w * self.fit.variance


def fit_eblup(data: AreaData, method: Method) -> Eblup:
    """Estimate σ² and β."""
    kernel = kernels.fay_herriot
    p, m = len(data.z), int(np.count_nonzero(data.sampled))
    if method == "adjusted" and m <= p + 2:
        raise DataError(
            f"method='adjusted' needs at least {p + 3} sampled areas for this model; there are {m}."
        )
    rows, small = kernel.workspace(data.z)
    sigma2, iterations, at_zero = kernel.fit(data.z, data.y, data.psi, KERNEL_CODE[method], rows, small)
    if math.isnan(sigma2):
        raise ConvergenceError(
            f"The variance of the area effects could not be estimated by {method!r}. Look for variances or "
            "scales that differ by many orders of magnitude, and for covariates that are nearly collinear."
        )
    w, root = rows[0], small[0].copy()
    log_likelihood = kernel.log_likelihood(sigma2, kernel.ML, rows, small) - 0.5 * m * math.log(2 * math.pi)
    if data.b is not None:
        log_likelihood -= float(np.log(data.b[data.sampled]).sum())
    variance, bias = _sampling_error(method, sigma2, data, w, root, m)
    return Eblup(sigma2, small[2, 0].copy(), root, variance, bias, at_zero, log_likelihood, iterations)


def _sampling_error(
    method: Method, sigma2: float, data: AreaData, w: Floats, root: Floats, m: int
) -> tuple[float, float]:
    """The asymptotic variance and bias of the estimator of σ² (Datta and Lahiri 2000; Datta, Rao and
    Smith 2005; Li and Lahiri 2010)."""
    sum_w2 = float(np.einsum("i,i", w, w))
    if method == "pr":
        return 2 * float((w[data.sampled] ** -2).sum()) / m**2, 0.0
    if method == "fh":
        sum_w = float(w.sum())
        return 2 * m / sum_w**2, 2 * (m * sum_w2 - sum_w**2) / sum_w**3
    if method == "ml":
        return 2 / sum_w2, -float(((root.T @ (data.z * w)) ** 2).sum()) / sum_w2
    return 2 / sum_w2, 2 / (sigma2 * sum_w2) if method == "adjusted" else 0.0
