"""From an area table to a Fay-Herriot fit and back, under any of the verb's options."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeAlias, cast

import numpy as np
import polars as pl
import scipy

from sae_polars.area import eblup_mse, eblup_resampling, survey_values
from sae_polars.area.eblup import AreaData, Eblup, Estimator, Method, Shrinkage, fit_eblup
from sae_polars.area.eblup_mse import ErrorEstimate
from sae_polars.area.eblup_resampling import Resampling
from sae_polars.area.measurement_error import Pairs, fit_ybarra_lohr, with_covariate_error
from sae_polars.area.robust import fit_robust
from sae_polars.area.sampling_covariance import decorrelate
from sae_polars.area.selection import Criterion, select_covariates
from sae_polars.area.transforms import Transform
from sae_polars.core.area_table import AreaEstimates, AreaModel, Areas, Degenerate
from sae_polars.core.errors import BoundaryWarning, DataError, warn
from sae_polars.core.groups import beside
from sae_polars.core.model import Likelihood, Part, Residuals, shared_cross_error
from sae_polars.core.model_matrix import Basis, Coefficients
from sae_polars.core.results import NO_MSE, Notes, normal_quantile
from sae_polars.core.types import Floats, Ints, Mask

AnyMethod: TypeAlias = Literal[Method, "robust", "ybarra_lohr"]
Bootstrap: TypeAlias = Literal["bootstrap", "laird_louis", "butar_lahiri"]
Mse: TypeAlias = Literal[
    "analytic",
    "area_specific",
    "naive",
    "naive_g1",
    "kass_steffey",
    "conditional",
    "jackknife",
    "jackknife_one_step",
    Bootstrap,
    "none",
]


AT_ZERO = (
    "The variance of the area effects is estimated at zero, so the estimates rest on the regression alone, "
    "and their MSE may be too small. method='adjusted' keeps it positive."
)


@dataclass(frozen=True, eq=False)
class Options:
    """The checked options that shape the model."""

    method: AnyMethod
    mse: Mse
    degenerate: Degenerate
    transform: Transform | None
    select: Criterion | None
    tuning: float
    x_variance: Pairs

    def estimator(self, likelihood: bool) -> Estimator:
        if self.method == "robust":
            return partial(fit_robust, tuning=self.tuning)
        if self.method == "ybarra_lohr":
            return fit_ybarra_lohr
        return partial(fit_eblup, method=self.method, likelihood=likelihood)

    def usable(self, areas: Areas) -> tuple[Mask, Notes]:
        """Which areas have a direct estimate that the model can use."""
        return survey_values.usable(areas, self.degenerate, self.transform)

    def observed(self, areas: Areas, sampled: Mask) -> tuple[Floats, Floats]:
        """The direct estimates and their variances on the model's scale."""
        y, psi = survey_values.observed(areas, sampled, self.degenerate, self.transform)
        return y, psi + 0.25 / areas.values["size"] if "size" in areas.values else psi

    def arrays(
        self, areas: Areas, sampled: Mask, basis: Basis, z: Floats | None = None, *, strangers: bool = False
    ) -> AreaData:
        """The areas on the model's scale."""
        y, psi = self.observed(areas, sampled)
        z = basis.apply(areas.matrix(basis.coding)) if z is None else z
        data = AreaData.of(z, y, psi, sampled, areas.values.get("scale"))
        if self.x_variance:
            return with_covariate_error(data, areas, basis, self.x_variance)
        return decorrelate(data, areas, areas.sides["covariance"], strangers) if areas.sides else data


def solve(areas: Areas, options: Options, resampling: Resampling) -> tuple[AreaEstimates, Part]:
    """Fit one group."""
    sampled, notes = options.usable(areas)
    basis, z = areas.basis(sampled)
    steps, jacobian = None, options.transform.log_jacobian(areas, sampled) if options.transform else 0.0
    if options.select:
        arrays = partial(options.arrays, areas, sampled)
        basis, steps = select_covariates(areas, basis.coding, sampled, arrays, options.select, jacobian)
    data = options.arrays(areas, sampled, basis, None if options.select else z)
    fit = options.estimator(likelihood=True)(data)
    if fit.at_zero:
        warn(AT_ZERO, BoundaryWarning)
    model, found = FayHerriot(areas, options, basis, fit, steps), fit.shrink(data)
    likelihood = Likelihood(fit.log_likelihood + jacobian, len(fit.beta) + 1, int(np.count_nonzero(sampled)))
    parameters = {"sigma2_v": 0.0 if fit.at_zero else fit.sigma2}
    part = Part(model, parameters, None if math.isnan(likelihood.value) else likelihood, fit.iterations)
    return publish(areas, options, found, _error(areas, found, options, resampling), notes), part


def publish(
    areas: Areas, options: Options, found: Shrinkage, error: ErrorEstimate, notes: Notes
) -> AreaEstimates:
    """The result columns, on the estimates' own scale."""
    data, transform, b = found.data, options.transform, found.data.scale
    units, synthetic = _Units.of(areas, data), data.back(found.synthetic) * b
    estimate, mse = units.estimate(found), units.mse(error.mse * b**2)
    gamma = units.share + (1 - units.share) * data.diagonal(found.gamma)
    columns = {"estimate": estimate, "mse": mse, "synthetic": synthetic, "gamma": gamma}
    if error.reach:
        columns["lower"], columns["upper"] = (estimate + reach * b for reach in error.reach)
    elif transform:
        margin = normal_quantile(areas.layout.level) * np.sqrt(mse)
        columns["lower"], columns["upper"] = estimate - margin, estimate + margin
    if transform:
        # The bias correction always uses the analytic MSE, so that mse= never changes an estimate.
        analytic = units.mse(eblup_mse.second_order(found).mse * b**2)
        columns["estimate"], spread = transform.moments(estimate, analytic)
        columns["mse"] = spread if np.array_equal(mse, analytic) else transform.moments(estimate, mse)[1]
        columns["synthetic"] = transform.moments(
            synthetic, (found.between + found.synthetic_variance) * b**2 + units.variance
        )[0]
        columns |= {end: transform.inverse(columns[end]) for end in ("lower", "upper")}
    if options.mse == "none":
        columns |= dict.fromkeys(("mse", "lower", "upper"), np.full(len(areas), np.nan))
    more = {NO_MSE: np.ones(len(areas), bool)} if options.mse == "none" else error.notes
    columns["direct"], columns["direct_mse"] = areas.values["y"], survey_values.direct_variance(areas)
    return AreaEstimates(columns, {**notes, **more})


@dataclass(frozen=True, eq=False)
class _Units:
    """With `size=`, the rate of an area's N units departs from the model's rate with `variance` 1/(4N).

    The fit counts that as sampling error. The departure is then predicted as its `share` of y - θ̂.
    """

    variance: float | Floats = 0.0
    share: float | Floats = 0.0

    @classmethod
    def of(cls, areas: Areas, data: AreaData) -> "_Units":
        if "size" not in areas.values:
            return cls()
        variance = 0.25 / areas.values["size"]
        return cls(variance, np.minimum(variance / (data.psi * data.scale**2), 1.0))

    def estimate(self, found: Shrinkage) -> Floats:
        model = found.estimate
        return (model + self.share * (found.data.y - model)) * found.data.scale

    def mse(self, model: Floats) -> Floats:
        return (1 - self.share) ** 2 * model + (1 - self.share) * self.variance


def _error(areas: Areas, found: Shrinkage, options: Options, resampling: Resampling) -> ErrorEstimate:
    mse, method = options.mse, cast(Method, options.method)
    if mse in ("analytic", "area_specific", "none"):
        return eblup_mse.second_order(found, area_specific=mse == "area_specific")
    if mse in ("naive", "naive_g1"):
        return ErrorEstimate(found.g1 + found.g2 if mse == "naive" else found.g1)
    if mse == "kass_steffey":
        return eblup_mse.kass_steffey(found)
    if mse == "conditional":
        return eblup_mse.conditional(found, method)
    estimator = options.estimator(likelihood=False)
    if mse in ("jackknife", "jackknife_one_step"):
        _require_deletable(areas, found.data)
        if mse == "jackknife":
            return eblup_resampling.jackknife(found, estimator, resampling.executor)
        return eblup_mse.one_step_jackknife(found, method)
    if mse == "bootstrap":
        return eblup_resampling.bootstrap(found, estimator, areas.key_order(), resampling, areas.layout.level)
    run = eblup_resampling.laird_louis if mse == "laird_louis" else eblup_resampling.butar_lahiri
    return run(found, estimator, areas.key_order(), resampling)


def _require_deletable(areas: Areas, data: AreaData) -> None:
    z = data.z * data.sampled
    alone = (np.linalg.solve(z @ z.T, z) * z).sum(axis=0) > 1 - 1e-9
    if alone.any() or data.sampled.sum() <= len(z) + 1:
        raise DataError(
            f"The model cannot be refitted without {areas.named(alone if alone.any() else data.sampled)}, as "
            "the jackknife needs. Merge rare levels, use fewer covariates, or use mse='analytic'."
        )


@dataclass(frozen=True, eq=False)
class FayHerriot(AreaModel):
    """A fitted group. Predictions for another table carry the analytic MSE."""

    options: Options
    basis: Basis
    fit: Eblup
    selection: pl.DataFrame | None

    def estimate(self, areas: Areas) -> AreaEstimates:
        found, notes = self._shrink(areas)
        return publish(areas, self.options, found, eblup_mse.second_order(found), notes)

    def coefficients(self) -> Coefficients:
        return self.basis.coefficients(self.fit.beta, self.fit.root @ self.fit.root.T)

    def tables(self) -> dict[str, pl.DataFrame]:
        found, _ = self._shrink(self.areas)
        terms = {name: getattr(found, name) * found.data.scale**2 for name in ("g1", "g2", "g3")}
        units = _Units.of(self.areas, found.data)
        terms = {name: (1 - units.share) ** 2 * values for name, values in terms.items()}
        terms["g1"] += (1 - units.share) * units.variance
        tables = {"mse_terms": beside(self.areas.keys, pl.DataFrame(terms))}
        return tables if self.selection is None else {**tables, "selection": self.selection}

    def residuals(self) -> Residuals:
        found, _ = self._shrink(self.areas)
        data = found.data
        # Studentised by the diagonal of P = V⁻¹ - V⁻¹ZQZ'V⁻¹: w(1 - leverage) for independent errors.
        weight = np.where(data.sampled, data.diagonal(found.w), np.nan)
        leverage = (data.back(self.fit.root.T @ data.z * found.w) ** 2).sum(axis=0) / weight
        free = np.where(leverage < 1 - 1e-9, 1 - leverage, np.nan)
        residual = data.back(found.w * found.residual) / np.sqrt(weight * free)
        return Residuals(residual, residual, leverage, residual**2 * leverage / (free * len(self.fit.beta)))

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats:
        found, _ = self._shrink(self.areas)
        data = found.data
        units = _Units.of(self.areas, data)
        weights = weights * data.scale * (1 - units.share)
        if self.options.transform:
            weights = weights * self.options.transform.slope(units.estimate(found))
        total = shared_cross_error(found.shared_error.T, weights, region, regions)
        if data.rotation is not None:
            inside = np.flatnonzero(region >= 0)
            members = scipy.sparse.csr_array(
                (weights[inside], (region[inside], inside)), (regions, len(region))
            )
            total += (members @ data.rotation).power(2) @ (found.between * found.rest) - members.power(
                2
            ) @ found.g1
        return total

    def _shrink(self, areas: Areas) -> tuple[Shrinkage, Notes]:
        sampled, notes = self.options.usable(areas)
        linked = replace(areas, sides=self.areas.sides)
        return self.fit.shrink(self.options.arrays(linked, sampled, self.basis, strangers=True)), notes
