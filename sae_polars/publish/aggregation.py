"""The verb `aggregate`."""

import functools

import numpy as np
import polars as pl

from sae_polars.core.arguments import confidence, schema_of
from sae_polars.core.deferral import collect
from sae_polars.core.errors import ArgumentError, DataError, warn
from sae_polars.core.fit import Fit
from sae_polars.core.results import normal_quantile, result_frame, result_schema
from sae_polars.core.terms import Term, floats, term
from sae_polars.core.types import Column, Floats, Frame, Mask, Names
from sae_polars.core.verb import Plan, verb
from sae_polars.publish.fit_verbs import also_for_fits, bind_areas
from sae_polars.publish.regions import Geography, Regions, Statistic, read_estimates
from sae_polars.publish.views import parts_of

INDEPENDENT = "errors of the areas taken as independent"
INCOMPLETE = "some areas have no estimate"
NO_AREA_MSE = "some areas have no MSE"
NO_COVARIANCE = "the covariance between areas is not known, so there is no MSE"
NOT_ADDITIVE = "this indicator cannot be added up over areas"
EMPTY = "the region's size is zero"
ADDITIVE = r"^(mean|(headcount|poverty_gap|poverty_severity)(_[0-9.e+-]+%?)?)$"
"""The indicators that are means over people. A Gini coefficient or a quantile is neither."""


@also_for_fits
@verb
def aggregate(
    frame: Frame | Fit,
    /,
    y: Column = "estimate",
    *,
    variance: Column = "mse",
    within: Names | None = None,
    size: Column | None = None,
    statistic: Statistic = "mean",
    population: Frame | None = None,
    domain: Names | None = None,
    over: Names | None = None,
    level: float = 0.95,
) -> Plan[pl.DataFrame]:
    """Add the estimates of areas up to larger regions.

    Pass the `Fit`, as in `sae.aggregate(fit, ...)`, for an MSE that includes the covariance between the
    errors of areas. Given a frame, the errors are taken as independent, which is right for direct estimates
    of areas that were sampled apart and too optimistic for estimates that share a model.

    Parameters
    ----------
    y, variance
        Each area's estimate and its MSE. With a fit they are its own.
    within
        The key columns of a region. Without them there is one region of all areas.
    size
        Each area's population.
    statistic
        "mean" gives Σ size·y / Σ size. "total" gives Σ size·y, or Σ y without `size`.
    population
        A table of one row an area that supplies the columns of `within` and `size`, matched on `domain`.
    domain, over
        The key columns of an area, and of groups that are added up apart; a fit knows its own. The
        `variable` and `indicator` of a long result are always kept apart.
    level
        The confidence level of the normal interval, which is cut at 0 and 1 if the areas' intervals are.

    Returns
    -------
    One row a region, with the result columns and `areas`, the count of its areas.
    """
    fit = frame if isinstance(frame, Fit) else None
    frame, geography = bind_areas(
        frame,
        (y, variance),
        statistic,
        domain=domain,
        over=over,
        within=within,
        size=size,
        population=population,
    )
    schema = schema_of(frame)
    if "areas" in geography.key_schema:
        raise ArgumentError("Key column 'areas' has the name of a result column. Rename it.")
    terms = term(y, schema, "y"), term(variance, schema, "variance")
    written = list(result_schema().items())
    written.insert(-1, ("areas", pl.Int64()))
    return Plan(
        pl.Schema({**geography.key_schema, **dict(written)}),
        functools.partial(_add_up, frame, fit, geography, *terms, statistic, confidence(level)),
    )


def _add_up(
    frame: Frame,
    fit: Fit | None,
    geography: Geography,
    y: Term,
    variance: Term,
    statistic: Statistic,
    level: float,
) -> pl.DataFrame:
    table, weights = geography.read(collect(frame))
    values, errors = read_estimates(table, y, variance, geography.domain)
    regions = Regions.of(table, list(geography.key_schema))
    counted_in = weights > 0
    members, sizes = regions.sum(counted_in), regions.sum(weights)
    estimate = regions.sum(np.where(counted_in, weights * values, 0.0))
    mse = regions.sum(np.where(counted_in, weights**2 * errors, 0.0))
    notes = {INCOMPLETE: np.isnan(estimate), NO_AREA_MSE: np.isnan(mse) & ~np.isnan(estimate)}
    notes[NOT_ADDITIVE] = not_additive(regions) & (members > 1)
    estimate[notes[NOT_ADDITIVE]] = np.nan
    if statistic == "mean":
        notes[EMPTY] = sizes == 0
        estimate[notes[EMPTY]] = np.nan
    mse[np.isnan(estimate)] = np.nan
    shared = (members > 1) & ~np.isnan(mse)
    if fit is None:
        notes[INDEPENDENT] = shared
        if shared.any() and y.name == "estimate" and _from_a_model(table):
            warn(
                "These estimates share a model or a benchmark, so their errors are not independent and the "
                "MSE of a region is wrong, usually too small. Pass the fit: sae.aggregate(fit, ...)."
            )
    else:
        mse = np.where(shared, mse + _cross_error(fit, weights, regions, shared), mse)
        notes[NO_COVARIANCE] = shared & ~(mse >= 0)
        mse[notes[NO_COVARIANCE]] = np.nan
        if notes[NO_COVARIANCE].any():
            warn(
                f"This {fit.verb} fit gives no covariance between areas, so the MSE is null for "
                f"{regions.named(notes[NO_COVARIANCE])}. Estimate the regions as domains of their own, or "
                "pass fit.estimates to take the errors as independent."
            )
    if statistic == "mean":
        sizes[notes[EMPTY]] = np.nan
        estimate, mse = estimate / sizes, mse / sizes**2
    if np.isinf(estimate).any() or np.isinf(mse).any():
        raise DataError(f"The sums of {y.name!r} overflow. Rescale it, or the sizes.")
    margin = normal_quantile(level) * np.sqrt(mse)
    low, high = _range(table, regions, statistic) if y.name == "estimate" else (-np.inf, np.inf)
    ends = {"lower": np.maximum(estimate - margin, low), "upper": np.minimum(estimate + margin, high)}
    result = result_frame({"estimate": estimate, "mse": mse, **ends}, notes, level)
    areas = pl.Series("areas", np.bincount(regions.code), pl.Int64)
    return regions.beside(result.insert_column(result.width - 1, areas))


def _from_a_model(table: pl.DataFrame) -> bool:
    """Whether the table has the columns of an indirect, census-based or benchmarked result."""
    names = set(table.columns)
    return bool(names & {"synthetic", "direct", "adjustment"}) or (
        {"n", "size"} <= names and "n_missing" not in names
    )


def _range(
    table: pl.DataFrame, regions: Regions, statistic: Statistic
) -> tuple[Floats | float, Floats | float]:
    """A region's interval keeps to 0, and a mean's to 1, where those of all its areas do."""
    if not all(name in table.columns and table.schema[name].is_float() for name in ("lower", "upper")):
        return -np.inf, np.inf
    lower, estimate, upper = (floats(table[name]) for name in ("lower", "estimate", "upper"))
    in_order = (lower <= estimate) & (estimate <= upper)
    positive = regions.sum(~(in_order & (lower >= 0))) == 0
    shares = positive & (regions.sum(upper > 1) == 0) & (statistic == "mean")
    return np.where(positive, 0.0, -np.inf), np.where(shares, 1.0, np.inf)


def not_additive(regions: Regions) -> Mask:
    """The regions of an indicator whose value is no weighted sum of their areas' values."""
    if "quantile" in regions.keys.columns or "indicator" not in regions.keys.columns:
        return np.full(len(regions), "quantile" in regions.keys.columns)
    return np.asarray(~regions.keys["indicator"].cast(pl.String).str.contains(ADDITIVE).to_numpy(), bool)


def _cross_error(fit: Fit, weights: Floats, regions: Regions, wanted: Mask) -> Floats:
    """What the covariances add to each region's MSE; NaN where the model cannot tell."""
    total = np.zeros(len(regions))
    for part, rows in parts_of(fit):
        code = regions.code[rows]
        inside = (rows >= 0) & wanted[code] & (weights[rows] > 0)
        if inside.any():
            own, local = np.unique(code[inside], return_inverse=True)
            region = np.full(len(rows), -1, np.int64)
            region[inside] = local
            found = part.model.cross_error(weights[rows], region, len(own))
            total[own] = np.nan if found is None else found
    return total
