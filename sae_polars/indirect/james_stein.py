"""The verb `james_stein`."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from sae_polars.area.transforms import Transform
from sae_polars.core.area_table import EXACT, AreaEstimates, AreaModel, Areas, AreaTable, Degenerate
from sae_polars.core.arguments import choice, number, schema_of, unused
from sae_polars.core.errors import ArgumentError, BoundaryWarning, DataError, counted
from sae_polars.core.fit import Fit
from sae_polars.core.model import Part, Residuals, shared_cross_error
from sae_polars.core.model_matrix import Basis, Coding, Coefficients, by_column
from sae_polars.core.results import SHRINKAGE, Notes, normal_quantile
from sae_polars.core.segments import Segments
from sae_polars.core.stacked import estimate_stacked, stacked_basis
from sae_polars.core.terms import term
from sae_polars.core.types import Column, Columns, Floats, Frame, Ints, Mask, Names
from sae_polars.core.verb import Plan, verb

LIMITED = "shrinkage limited"
WIDENED = "shrinkage nearly complete: interval widened"
_ARCSINE = Transform("arcsine")


@verb
def james_stein(
    frame: Frame,
    /,
    y: Column = "estimate",
    *,
    variance: Column = "mse",
    domain: Names | None = None,
    x: Columns | None = None,
    prior: Column | None = None,
    limit: float | None = None,
    transform: Literal["arcsine"] | None = None,
    n: Column | None = None,
    degenerate: Degenerate = "error",
    intercept: bool = True,
    over: Names | None = None,
    level: float = 0.95,
) -> Plan[Fit]:
    """Shrink all direct estimates by one common factor toward a prior guess or a regression.

    With S = Σ (y - prior)²/variance the factor is B = min(1, K/S): the positive-part rule. K is m - 2 for an
    outside prior, and m - p - 2 for a regression with p coefficients. The MSE is that of Morris (1983). It
    holds area by area where the variances are alike, and otherwise for the areas taken together.

    Parameters
    ----------
    y, variance
        The direct estimate and its sampling variance. A null `y` marks an unsampled area, given its prior.
    domain
        The key columns of an area.
    x
        Covariates of a regression, weighted by 1/variance. With neither `x` nor `prior`, the weighted mean.
    prior
        A guess for each area that does not come from this sample, such as the last census's value.
    limit
        Limited translation: no estimate moves more than this many standard errors from the direct one.
    transform
        "arcsine" shrinks proportions on the scale arcsin √p. Results are given as proportions.
    n
        Under "arcsine", the effective sample size in place of `variance`, which is then 1/(4n). Without
        it n is y(1 - y)/variance, which a rate of 0 or 1 does not have.
    degenerate
        An estimate whose variance is zero or null is an "error", is treated as "unsampled", or (zero only)
        is kept as "exact".
    intercept, over, level
        As in every verb.

    Returns
    -------
    The input's rows with the result columns, `direct`, `direct_mse`, `synthetic` (the prior) and `gamma`.
    """
    choice("transform", transform, (None, "arcsine"))
    choice("degenerate", degenerate, Degenerate)
    schema = schema_of(frame)
    observed = {"y": y, "variance": variance}
    if transform is None:
        unused("without transform='arcsine'", n=n)
    elif n is not None:
        if degenerate == "exact":
            raise ArgumentError("degenerate='exact' has no effect with n=. Remove it.")
        observed["n"] = n
        unused("with n=", variance=None if isinstance(variance, str) and variance == "mse" else variance)
        del observed["variance"]
    table = AreaTable.bind(
        frame,
        domain=domain,
        over=over,
        observed=observed,
        x=x,
        intercept=intercept or prior is not None,
        extras=SHRINKAGE,
        level=level,
    )
    if prior is not None:
        unused("with an outside prior=", x=x, intercept=None if intercept else False)
        table = replace(table, x=(term(prior, schema, "prior"),), intercept=False)
    rule = Rule(prior is not None, transform is not None, degenerate, _limit(limit))
    method = "outside prior" if rule.outside else "regression prior"
    at_once = partial(estimate_stacked, partial(_fit, rule=rule))
    run = partial(table.fit, frame, partial(_solve, rule=rule), Fit, "james_stein", method, at_once=at_once)
    return Plan(table.schema(schema), run)


def _limit(limit: float | None) -> float:
    return math.inf if limit is None else number("limit", limit, 0)


@dataclass(frozen=True, eq=False)
class _Data:
    """Areas on the working scale. `psi` is zero where the estimate is exact; unsampled areas have zeros."""

    y: Floats
    psi: Floats
    sampled: Mask
    notes: Notes

    @property
    def fitted(self) -> Mask:
        return self.psi > 0

    @property
    def precision(self) -> Floats:
        return np.asarray(np.divide(1.0, self.psi, out=np.zeros(len(self.psi)), where=self.fitted))


@dataclass(frozen=True)
class Rule:
    """The options that say how to shrink."""

    outside: bool
    arcsine: bool
    degenerate: Degenerate
    limit: float

    def data(self, areas: Areas, segments: Segments | None = None) -> _Data:
        y, source = areas.values["y"], "n" if "n" in areas.values else "variance"
        sampled, notes = areas.direct(self.degenerate, variance=source, segments=segments)
        noisy = sampled & ~notes[EXACT] if notes else sampled
        psi = np.where(noisy, areas.values[source], 0.0)
        if self.arcsine:
            angle = _angle(y, areas, areas.layout.observed["y"].name)
            extreme = noisy & ((y < 1e-12) | (y > 1 - 1e-12))
            if source == "variance" and extreme.any():
                raise DataError(
                    f"The rate is 0 or 1 in {areas.named(extreme)}, where a variance gives no effective "
                    "sample size. Pass n='n_effective', after smooth_variance(method='design_effect')."
                )
            top, bottom = (psi, 4 * y * (1 - y)) if source == "variance" else (np.ones(len(y)), 4 * psi)
            y, psi = angle, np.divide(top, bottom, out=np.zeros(len(y)), where=noisy)
        return _Data(np.where(sampled, y, 0.0), psi, sampled, notes)

    def guess(self, areas: Areas) -> Floats:
        """The outside prior on the working scale."""
        values = areas.matrix(Coding(areas.layout.x, {}, False))[:, 0]
        return _angle(values, areas, areas.layout.x[0].name) if self.arcsine else values

    def factors(self, data: _Data, residual: Floats, shrinkage: float | Floats) -> Floats:
        """The share of its distance to the prior that each area moves."""
        if self.limit < math.inf:
            with np.errstate(divide="ignore"):
                shrinkage = np.minimum(shrinkage, self.limit / (np.abs(residual) * np.sqrt(data.precision)))
        return np.where(data.fitted, shrinkage, 1.0 - data.sampled)


def _angle(rate: Floats, areas: Areas, name: str) -> Floats:
    outside = (rate < -1e-12) | (rate > 1 + 1e-12)
    if outside.any():
        raise DataError(
            f"transform='arcsine' is for proportions, but {name!r} is outside [0, 1] in "
            f"{areas.named(outside)}. Divide percentages by 100."
        )
    return np.asarray(np.arcsin(np.sqrt(np.clip(rate, 0, 1))))


@dataclass(frozen=True, eq=False)
class _Fits:
    """The numbers of a `JamesStein` for each segment."""

    rule: Rule
    segments: Segments
    basis: Basis | None
    beta: Floats
    root: Floats
    covariance: Floats
    shrinkage: Floats
    constant: Ints
    between: Floats

    def shrink(self, areas: Areas, data: _Data, z: Floats, guess: Floats) -> AreaEstimates:
        segments = self.segments
        residual, b = data.y - guess, segments.spread(self.shrinkage)
        factor = self.rule.factors(data, residual, b)
        estimate = guess + (1 - factor) * residual
        mse = data.psi * (1 - b) + b * (segments.product(z, self.root) ** 2).sum(axis=0)
        # The second term is what limiting costs under the model: the squared distance from the free estimate.
        mse += (segments.spread(2 * self.shrinkage**2 / self.constant) + (b - factor) ** 2) * residual**2
        mse[~data.fitted] = 0.0
        if not data.sampled.all():
            absent, others = z.compress(~data.sampled, axis=1), segments.keep(~data.sampled)
            from_beta = (others.product(absent, self.covariance) * absent).sum(axis=0)
            mse[~data.sampled] = others.spread(self.between) + from_beta
        # Intervals cover too seldom when 1 - B comes out below its own standard error, B √(2/K).
        shortfall = segments.spread(np.maximum(self.shrinkage - 1 / (1 + np.sqrt(2 / self.constant)), 0.0))
        margin = normal_quantile(areas.layout.level) * np.sqrt(mse + shortfall * data.psi)
        columns = {
            "estimate": estimate,
            "synthetic": guess,
            "lower": estimate - margin,
            "upper": estimate + margin,
        }
        if self.rule.arcsine:
            columns = {name: _ARCSINE.inverse(values) for name, values in columns.items()}
            # Unlike the delta method, this is not zero at a rate of 0 or 1.
            mean, spread = _ARCSINE.moments(estimate, mse)
            mse = np.where(mse > 0, spread + (mean - columns["estimate"]) ** 2, 0.0)
        y = areas.values["y"]
        given = areas.values.get("variance", y * (1 - y) * 4 * np.where(data.fitted, data.psi, np.nan))
        columns |= {"mse": mse, "direct": y, "direct_mse": given, "gamma": 1 - factor}
        notes = {**data.notes, LIMITED: data.fitted & (factor < b), WIDENED: data.fitted & (shortfall > 0)}
        return AreaEstimates(columns, notes)


def _fit(areas: Areas, segments: Segments, rule: Rule) -> tuple[AreaEstimates, _Fits]:
    data = rule.data(areas, segments)
    count, precision = segments.count(data.fitted), data.precision
    basis, z = None, np.empty((0, len(areas)))
    if not rule.outside:
        basis, z = stacked_basis(areas, data.fitted, segments)
    if (fewest := int(count.min())) < len(z) + 3:
        raise DataError(
            f"James-Stein shrinkage toward this prior needs at least {len(z) + 3} sampled areas; the frame "
            f"has {counted(fewest, 'sampled area')}. Add areas{', or use fewer covariates' * (len(z) > 1)}."
        )
    weighted = z * precision
    root = np.linalg.inv(np.linalg.cholesky(segments.inner(weighted, z))).swapaxes(1, 2)
    rotated = segments.product(weighted, root)
    beta = (root @ segments.inner(rotated, data.y[None]))[:, :, 0]
    guess = rule.guess(areas) if rule.outside else segments.combine(z, beta)
    distance, freedom = segments.sum(precision * (data.y - guess) ** 2), count - len(z)
    constant = freedom - 2
    segments.warn(
        distance <= constant,
        "The direct estimates are no further from the prior than sampling error explains, so they get no "
        "weight. The MSE then takes the prior for the truth, and may be too low.",
        BoundaryWarning,
    )
    # An unsampled area has no ψ to scale its error by. It gets the moment estimate of a common variance
    # about the prior, and at least that estimate's standard error: zero would pass for certainty.
    spill = segments.inner(rotated, rotated)
    excess = np.maximum(distance - freedom, np.sqrt(2 * freedom))
    between = excess / (segments.sum(precision) - spill.trace(axis1=1, axis2=2))
    shrinkage = constant / np.maximum(distance, constant)
    covariance = root @ (np.eye(len(z)) + between[:, None, None] * spill) @ root.swapaxes(1, 2)
    fits = _Fits(rule, segments, basis, beta, root, covariance, shrinkage, constant, between)
    return fits.shrink(areas, data, z, guess), fits


def _solve(areas: Areas, rule: Rule) -> tuple[AreaEstimates, Part]:
    estimates, fits = _fit(areas, Segments.whole(len(areas)), rule)
    shrinkage, constant, between = float(fits.shrinkage[0]), int(fits.constant[0]), float(fits.between[0])
    model = JamesStein(
        areas, rule, fits.basis, fits.beta[0], fits.root[0], fits.covariance[0], shrinkage, constant, between
    )
    return estimates, Part(model, {"shrinkage": shrinkage, "sigma2_v": between})


@dataclass(frozen=True, eq=False)
class JamesStein(AreaModel):
    """`shrinkage` is B and `constant` is K. (Z'Ψ⁻¹Z)⁻¹ = `root` `root`'; `covariance` is that of `beta`."""

    rule: Rule
    basis: Basis | None
    beta: Floats
    root: Floats
    covariance: Floats
    shrinkage: float
    constant: int
    between: float

    def estimate(self, areas: Areas) -> AreaEstimates:
        numbers = (self.beta, self.root, self.covariance, self.shrinkage, self.constant, self.between)
        fits = _Fits(self.rule, Segments.whole(len(areas)), self.basis, *(np.array([a]) for a in numbers))
        return fits.shrink(areas, self.rule.data(areas), *self._prior(areas))

    def coefficients(self) -> Coefficients | None:
        return None if self.basis is None else self.basis.coefficients(self.beta, self.covariance)

    def residuals(self) -> Residuals:
        data, (z, guess) = self.rule.data(self.areas), self._prior(self.areas)
        leverage = np.where(data.fitted, ((self.root.T @ z) ** 2).sum(axis=0) * data.precision, np.nan)
        free = np.where(leverage < 1 - 1e-9, 1 - leverage, np.nan)
        residual = (data.y - guess) * np.sqrt(self.shrinkage * data.precision / free)
        cooks = residual**2 * leverage / (free * len(z)) if len(z) else None
        return Residuals(residual, residual, leverage, cooks)

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats:
        data, (z, guess) = self.rule.data(self.areas), self._prior(self.areas)
        residual, b = data.y - guess, self.shrinkage
        noisy = data.fitted | ~data.sampled
        from_beta = self.root.T @ z * np.where(data.sampled, math.sqrt(b), 1 / math.sqrt(b))
        shared = np.vstack([from_beta, math.sqrt(2 / self.constant) * b * residual * data.fitted]) * noisy
        if self.rule.arcsine:
            estimate = guess + (1 - self.rule.factors(data, residual, b)) * residual
            shared *= _ARCSINE.slope(estimate)
        return shared_cross_error(shared.T, weights, region, regions)

    def _prior(self, areas: Areas) -> tuple[Floats, Floats]:
        if self.basis is None:
            return np.empty((0, len(areas))), self.rule.guess(areas)
        z = by_column(self.basis.apply(areas.matrix(self.basis.coding)))
        return z, self.beta @ z
