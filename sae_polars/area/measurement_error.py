"""Covariates that are themselves survey estimates (Ybarra and Lohr 2008).

With Cᵢ the covariance of an area's covariate errors, its effect has the variance τᵢ = σ² + β'Cᵢβ.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from sae_polars.area.eblup import AreaData, CovariateError, Eblup, Shrinkage, fit_eblup
from sae_polars.core.area_table import Areas
from sae_polars.core.errors import ArgumentError, ConvergenceError, DataError, listing
from sae_polars.core.model_matrix import Basis
from sae_polars.core.types import Column, Floats

XVariance: TypeAlias = Mapping[str | tuple[str, str], Column]
Pairs: TypeAlias = Mapping[str, tuple[str, str]]

_MOST_STEPS = 1_000


def error_pairs(x_variance: XVariance, numeric: Sequence[str]) -> Pairs:
    """For each entry of `x_variance=`, the name it is read under and its two covariates."""
    pairs = {f"x_variance[{key!r}]": (key, key) if isinstance(key, str) else key for key in x_variance}
    for pair in pairs.values():
        if not (isinstance(pair, tuple) and len(pair) == 2 and all(name in numeric for name in pair)):
            raise ArgumentError(f"x_variance= names {pair!r}; the numeric covariates are {listing(numeric)}.")
        if not all((name, name) in pairs.values() for name in pair):
            raise ArgumentError(f"x_variance= gives the covariance of {pair!r} without both variances.")
    if len({frozenset(pair) for pair in pairs.values()}) < len(pairs):
        raise ArgumentError("x_variance= gives the same pair of covariates twice.")
    return pairs


def with_covariate_error(data: AreaData, areas: Areas, basis: Basis, pairs: Pairs) -> AreaData:
    """Attach the error covariances of the area table to its arrays."""
    names = [one for one, other in pairs.values() if one == other]
    covariance = np.zeros((len(areas), len(names), len(names)))
    for option, (one, other) in pairs.items():
        row, column = names.index(one), names.index(other)
        covariance[:, row, column] = covariance[:, column, row] = areas.values[option]
    size = np.sqrt(np.abs(np.einsum("ijj->ij", covariance))) + 1e-150
    unsound = np.linalg.eigvalsh(covariance / size[:, :, None] / size[:, None, :])[:, 0] < -1e-9
    if unsound.any():
        raise DataError(
            f"x_variance= has a negative variance or a correlation beyond ±1 in {areas.named(unsound)}. "
            "Correct it."
        )
    if data.b is not None:
        covariance /= data.b[:, None, None] ** 2
    loading = basis.transform[[basis.coding.names.index(name) for name in names]]
    return replace(data, covariate_error=CovariateError(covariance, loading))


@dataclass(frozen=True, eq=False)
class YbarraLohr(Eblup):
    """`covariance` is that between the estimators of β and of σ²."""

    covariance: Floats

    def shrink(self, data: AreaData) -> Shrinkage:
        pull = _pull(data, self.beta)
        variance = self.variance + 4 * ((pull @ self.root) ** 2).sum(axis=1) + 4 * pull @ self.covariance
        return Shrinkage(self, data, self.sigma2 + pull @ self.beta, np.maximum(variance, 0.0))


def fit_ybarra_lohr(data: AreaData) -> YbarraLohr:
    """Alternate β = [Σ w(zz' - C)]⁻¹ Σ wzy with the moment estimate of σ²."""
    assert data.covariate_error is not None
    errors, loading = data.covariate_error.covariance, data.covariate_error.loading
    sampled, m = data.sampled, int(data.sampled.sum())
    start = fit_eblup(data, "pr", likelihood=False)
    floor = 0.0 if data.psi.min() > 0 else 1e-9 * (start.sigma2 + math.sqrt(start.variance))
    beta, w = start.beta, 1.0 / (start.sigma2 + data.psi)
    # Steps are taken from the start's residuals, so that a large mean of y does not blur the last digits.
    remainder = data.y - start.beta @ data.z
    for steps in range(1, _MOST_STEPS):
        weighted = data.z * w
        attenuation = loading.T @ np.tensordot(w, errors, 1) @ loading
        information = weighted @ data.z.T - attenuation
        if np.linalg.eigvalsh(information)[0] <= 0:
            raise DataError(
                "The errors in x_variance= are as large as the covariates' own variation between areas, so "
                "their coefficients cannot be estimated. Drop the noisiest covariate."
            )
        move = np.linalg.solve(information, weighted @ remainder + attenuation @ start.beta)
        beta = start.beta + move
        pull, residual = _pull(data, beta), (remainder - move @ data.z)[sampled]
        noise = data.psi + pull @ beta
        sigma2 = max(float(residual @ residual / (m - len(beta)) - noise[sampled].mean()), floor)
        previous, w = w, 1.0 / (sigma2 + noise)
        if np.abs(w[sampled] / previous[sampled] - 1).max() < 1e-10:
            inverse, weighted_pull = np.linalg.inv(information), pull.T * w
            spread = inverse @ ((data.z * w) @ data.z.T + weighted_pull @ weighted_pull.T) @ inverse
            variance = 2 * float((w[sampled] ** -2).sum()) / m**2
            covariance = -2 * inverse @ pull[sampled].mean(axis=0)
            root = np.linalg.cholesky(spread)
            return YbarraLohr(sigma2, beta, root, variance, 0.0, sigma2 <= floor, math.nan, steps, covariance)
        w = previous + (w - previous) * (1.0 if steps <= 20 else 0.5 if steps <= 150 else 0.1)
    raise ConvergenceError("The fit with x_variance= did not converge. Drop the noisiest covariate.")


def _pull(data: AreaData, beta: Floats) -> Floats:
    """Cᵢβ for each area."""
    assert data.covariate_error is not None
    loading = data.covariate_error.loading
    return data.covariate_error.covariance @ (loading @ beta) @ loading
