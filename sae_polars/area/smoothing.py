"""The verb `smooth_variance`: generalised variance functions for a table of direct estimates."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
import polars as pl
import scipy

from sae_polars.area.variance_functions import fit_function, fit_rates, sandwich
from sae_polars.core.area_table import AreaEstimates, AreaModel, Areas, AreaTable
from sae_polars.core.arguments import choice, schema_of, whole_number
from sae_polars.core.errors import DataError, counted
from sae_polars.core.fit import Fit
from sae_polars.core.model import Part, Residuals
from sae_polars.core.model_matrix import INTERCEPT, Basis, Coefficients, by_column
from sae_polars.core.results import normal_quantile
from sae_polars.core.segments import Segments
from sae_polars.core.stacked import estimate_stacked, stacked_basis
from sae_polars.core.terms import Term
from sae_polars.core.types import Column, Columns, Floats, Frame, Ints, Mask, Names
from sae_polars.core.verb import Plan, verb

Method: TypeAlias = Literal["log_linear", "design_effect"]

NO_ESTIMATE = "unsampled: no estimate and no variance"
SUPPLIED = "no usable variance of its own: given by the variance function"
_SIZE_TERMS = ("log(n)", "log(n / n_clusters)")


@verb
def smooth_variance(
    frame: Frame,
    /,
    y: Column = "estimate",
    *,
    variance: Column = "mse",
    domain: Names | None = None,
    n: Column = "n",
    n_clusters: Column | None = None,
    x: Columns | None = None,
    method: Method = "log_linear",
    keep_from: int | None = None,
    over: Names | None = None,
    level: float = 0.95,
) -> Plan[Fit]:
    """Replace noisy, zero or missing sampling variances by those of a function fitted to all areas.

    Every area with an estimate gets a positive variance, also one that lies in a single cluster or has a
    rate of 0 or 1. The estimates do not change.

    Parameters
    ----------
    y, variance
        The direct estimate and its estimated sampling variance. A null `y` marks an unsampled area.
    domain
        The key columns of an area.
    n, n_clusters
        The area's sampled units and clusters. `n_clusters` defaults to the column of that name if there is
        one; absent or null, it is `n`. A variance weighs in the fit by its freedom, `n_clusters` - 1.
    x
        Further covariates: of the log variance, or under "design_effect" of the logit of the expected rate.
    method
        "log_linear": log E(variance) is linear in log n, the log of the mean cluster size, and `x`. The
        fit is corrected for the bias of a regression on logs: variances average their fitted values.
        "design_effect", for proportions: deff · p(1 - p)/n, with a pooled design effect, and p(1 - p) as
        expected from `x` and log n.
    keep_from
        Areas with at least this many clusters keep their own variance if it is positive.
    over, level
        As in every verb.

    Returns
    -------
    The input's rows with the result columns, in which `mse` is the smoothed variance, and `direct_mse`, the
    variance as given. "design_effect" also writes the smoothed `deff` and `n_effective`.
    """
    choice("method", method, Method)
    if keep_from is not None:
        keep_from = whole_number("keep_from", keep_from, least=2)
    if n_clusters is None:
        n_clusters = "n_clusters" if "n_clusters" in schema_of(frame) else n
    table = AreaTable.bind(
        frame,
        domain=domain,
        over=over,
        observed={"y": y, "variance": variance, "n": n, "n_clusters": n_clusters},
        x=x,
        extras=("direct_mse", "deff", "n_effective") if method == "design_effect" else ("direct_mse",),
        level=level,
    )
    table = replace(table, x=tuple(_where_sampled(item, table.observed["y"]) for item in table.x))
    solve = partial(_solve, method=method, keep_from=keep_from)
    at_once = partial(estimate_stacked, partial(_fit, method=method, keep_from=keep_from))
    run = partial(table.fit, frame, solve, Fit, "smooth_variance", method, at_once=at_once)
    return Plan(table.schema(frame.collect_schema()), run)


def _where_sampled(item: Term, y: Term) -> Term:
    """The covariate with a filler in unsampled areas, where one such as log(estimate) has no value."""
    source = pl.when(y.expr.is_not_nan()).then(item.expr).otherwise(pl.lit("" if item.categorical else 0.0))
    return Term(item.name, source, tuple(dict.fromkeys((*item.roots, *y.roots))), item.categorical)


@dataclass(frozen=True, eq=False)
class _Sampled:
    """The areas that have an estimate. `rows` marks them among all; `sizes` holds `_SIZE_TERMS`."""

    rows: Mask
    areas: Areas
    segments: Segments
    y: Floats
    variance: Floats
    usable: Mask
    n: Floats
    clusters: Floats
    sizes: Floats

    @classmethod
    def of(cls, areas: Areas, method: Method, segments: Segments | None = None) -> "_Sampled":
        segments = segments or Segments.whole(len(areas))
        rows = ~np.isnan(areas.values["y"])
        usable = areas.direct("unsampled", segments=segments)[0][rows]
        if not rows.all():
            areas, segments = areas.take(np.flatnonzero(rows)), segments.keep(rows)
        y, variance, n, clusters = (areas.values[name] for name in ("y", "variance", "n", "n_clusters"))
        clusters = np.where(np.isnan(clusters), n, clusters)
        for option, unsound in (("n", ~(n > 0)), ("n_clusters", ~(clusters > 0))):
            if unsound.any():
                raise DataError(
                    f"Column {areas.layout.observed[option].name!r} ({option}=) is null, zero or negative in "
                    f"{areas.named(unsound)} with an estimate. Give the size of each area's sample."
                )
        outside = (y < -1e-12) | (y > 1 + 1e-12)
        if method == "design_effect" and outside.any():
            raise DataError(
                f"method='design_effect' is for proportions, but {areas.layout.observed['y'].name!r} is "
                f"outside [0, 1] in {areas.named(outside)}. Divide percentages by 100, or use 'log_linear'."
            )
        return cls(rows, areas, segments, y, variance, usable, n, clusters, np.log([n, n / clusters]))

    @property
    def unanimous(self) -> Mask:
        """The areas whose estimate is 0 or 1."""
        return np.asarray(np.minimum(np.abs(self.y), np.abs(self.y - 1)) < 1e-12)

    @property
    def at_an_end(self) -> Mask:
        """The areas with the least or the greatest estimate: unanimous ones, in whatever units."""
        segments = self.segments
        low, high = segments.spread(segments.least(self.y)), segments.spread(segments.most(self.y))
        return np.asarray(np.minimum(self.y - low, high - self.y) <= 1e-12 * (high - low))

    def observations(self, method: Method) -> tuple[Floats, Floats]:
        """What the function is fitted to, and the weights, which are zero where an area tells nothing."""
        weight = np.maximum(self.clusters - 1, 0.0)
        if method == "design_effect":
            used = self.usable & ~self.unanimous
            simple = np.where(used, self.y * (1 - self.y) / self.n, 1.0)
            return np.where(used, self.variance / simple, 0.0), weight * used
        # The zero of a unanimous sample is a fair draw of the variance estimator. Leaving those out would
        # keep only the draws that came out high.
        used = self.usable | (self.at_an_end & ~np.isnan(self.variance))
        return np.where(self.usable, self.variance, 0.0), weight * used

    def widen(self, values: Floats) -> Floats:
        """Values of the sampled areas among all the group's rows."""
        if len(values) == len(self.rows):
            return values
        wide = np.full(len(self.rows), np.nan)
        wide[self.rows] = values
        return wide


@dataclass(frozen=True, eq=False)
class _Functions:
    """The numbers of a `VarianceFunction` for each segment. `values` are `beta`, then `powers`."""

    values: Floats
    rate: Floats | None
    between: Floats

    def fitted(self, sampled: _Sampled, z: Floats) -> Floats:
        segments, beta = sampled.segments, self.values[:, :-2]
        linear = segments.combine(z, beta) if self.rate is None else segments.spread(beta[:, 0])
        return np.asarray(np.exp(linear + segments.combine(sampled.sizes, self.values[:, -2:])))

    def smooth(self, areas: Areas, sampled: _Sampled, z: Floats, keep_from: int | None) -> AreaEstimates:
        segments, fitted = sampled.segments, self.fitted(sampled, z)
        kept = sampled.usable & (sampled.clusters >= (keep_from or np.inf))
        y = areas.values["y"]
        columns = {"estimate": y, "direct_mse": areas.values["variance"]}
        if self.rate is None:
            columns["mse"] = sampled.widen(np.where(kept, sampled.variance, fitted))
        else:
            deff = fitted
            if kept.any():
                own = sampled.observations("design_effect")[0]
                kept &= own > 0
                deff = np.where(kept, own, fitted)
            slope = segments.spread(self.rate[:, -1])
            rate = scipy.special.expit(segments.combine(z, self.rate[:, :-1]) + slope * sampled.sizes[0])
            within = rate * (1 - rate) * (1 - segments.spread(self.between))
            mse = sampled.widen(np.where(kept, sampled.variance, deff * within / sampled.n))
            margin = normal_quantile(areas.layout.level) * np.sqrt(mse)
            columns |= {"mse": mse, "lower": np.clip(y - margin, 0, 1), "upper": np.clip(y + margin, 0, 1)}
            columns |= {"deff": sampled.widen(deff), "n_effective": sampled.widen(sampled.n / deff)}
        supplied = sampled.rows.copy()
        supplied[sampled.rows] = ~sampled.usable
        return AreaEstimates(columns, {NO_ESTIMATE: ~sampled.rows, SUPPLIED: supplied})


@dataclass(frozen=True, eq=False)
class VarianceFunction(AreaModel):
    """exp(z'`beta` + `powers`'sizes), where z is `basis` for a variance and 1 for a design effect.

    `covariance` is that of `beta` and `powers` together. With a design effect, `rate` gives the logit of the
    expected rate from `basis` and log n, and `between` is the share of p(1 - p) that lies between areas.
    """

    method: Method
    keep_from: int | None
    basis: Basis
    beta: Floats
    powers: Floats
    covariance: Floats
    dispersion: float
    rate: Floats | None
    between: float

    def estimate(self, areas: Areas) -> AreaEstimates:
        sampled = _Sampled.of(areas, self.method)
        return self._functions().smooth(areas, sampled, self._covariates(sampled), self.keep_from)

    def coefficients(self) -> Coefficients:
        back = np.eye(len(self.covariance))
        names: tuple[str, ...] = (INTERCEPT,)
        if self.rate is None:
            names = self.basis.coding.names
            back[:-2, :-2] = self.basis.back
        values = back @ np.concatenate([self.beta, self.powers])
        # A power that was fixed rather than fitted has no standard error.
        covariance = back @ self.covariance @ back.T
        fixed = np.flatnonzero(np.diag(self.covariance)[-2:] == 0) + len(self.beta)
        covariance[fixed, fixed] = np.nan
        return Coefficients((*names, *_SIZE_TERMS), values, covariance)

    def tables(self) -> dict[str, pl.DataFrame]:
        if self.rate is None:
            return {}
        terms = [*self.basis.coding.names, _SIZE_TERMS[0]]
        return {
            "rate": pl.DataFrame(
                {"term": terms, "estimate": [*self.basis.back @ self.rate[:-1], self.rate[-1]]}
            )
        }

    def residuals(self) -> Residuals:
        sampled = _Sampled.of(self.areas, self.method)
        observed, weight = sampled.observations(self.method)
        ratio = observed / self._functions().fitted(sampled, self._covariates(sampled))
        # Wilson and Hilferty: the cube root of a gamma variable is nearly normal.
        spread = max(self.dispersion, 1e-300) / (9 * np.where(weight > 0, weight, np.nan))
        return Residuals(sampled.widen((np.cbrt(ratio) - 1 + spread) / np.sqrt(spread)))

    def _covariates(self, sampled: _Sampled) -> Floats:
        return by_column(self.basis.apply(sampled.areas.matrix(self.basis.coding)))

    def _functions(self) -> _Functions:
        rate = None if self.rate is None else self.rate[None]
        return _Functions(np.concatenate([self.beta, self.powers])[None], rate, np.array([self.between]))

    def _carries_survey(self, schema: pl.Schema) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class _Found:
    """The functions, and what a model keeps besides. `data` are the columns, observations and weights."""

    functions: _Functions
    basis: Basis | None
    data: tuple[Floats, Floats, Floats]
    free: Mask
    steps: Ints


def _fit(
    areas: Areas, segments: Segments, method: Method, keep_from: int | None
) -> tuple[AreaEstimates, _Found]:
    sampled = _Sampled.of(areas, method, segments)
    segments, (observed, weight) = sampled.segments, sampled.observations(method)
    used = weight > 0
    informative = used & (observed > 0)
    count = segments.count(informative)
    if count.min() < 3:
        raise DataError(
            f"Variance {areas.layout.observed['variance'].name!r} is positive, with two clusters or more, in "
            f"only {counted(int(count.min()), 'area')}. A variance function needs at least 3: add "
            "areas, or pool several periods."
        )
    variances = method == "log_linear"
    basis, z = stacked_basis(sampled.areas, informative if variances else np.ones(len(used), bool), segments)
    columns = np.vstack([z if variances else np.ones(len(used)), sampled.sizes]).compress(used, axis=1)
    fitted, data = segments.keep(used), (columns, observed[used], weight[used])
    values, free, steps = fit_function(fitted, *data, variances)
    rate, between = None, np.zeros(len(segments))
    if variances:
        segments.warn(
            (values[:, -2] > 0) & (count < fitted.sizes),
            "The fitted variance grows with the sample size, because many small areas have a variance of "
            "zero. Theirs are likely too low. For a proportion use method='design_effect'.",
        )
    else:
        deff = np.exp(segments.spread(values[:, 0]) + segments.combine(sampled.sizes, values[:, -2:]))
        rate, between = fit_rates(segments, np.vstack([z, sampled.sizes[0]]), sampled.y, sampled.n / deff)
    functions = _Functions(values, rate, between)
    return functions.smooth(areas, sampled, z, keep_from), _Found(functions, basis, data, free, steps)


def _solve(areas: Areas, method: Method, keep_from: int | None) -> tuple[AreaEstimates, Part]:
    estimates, found = _fit(areas, Segments.whole(len(areas)), method, keep_from)
    assert found.basis is not None
    values, between = found.functions.values[0], float(found.functions.between[0])
    covariance, dispersion = sandwich(*found.data, values, found.free[0])
    rate, parameters = None, {"dispersion": dispersion}
    if found.functions.rate is not None:
        rate, parameters["rho"] = found.functions.rate[0], between
    model = VarianceFunction(
        areas, method, keep_from, found.basis, values[:-2], values[-2:], covariance, dispersion, rate, between
    )
    return estimates, Part(model, parameters, iterations=int(found.steps[0]))
