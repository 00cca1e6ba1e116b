"""The verb `benchmark`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from sae_polars.core import rules
from sae_polars.core.arguments import choice, confidence, schema_of
from sae_polars.core.deferral import collect
from sae_polars.core.errors import ArgumentError, DataError, listing, warn
from sae_polars.core.fit import Fit
from sae_polars.core.results import merged_schema, normal_quantile, result_frame
from sae_polars.core.terms import Term, floats, term
from sae_polars.core.types import Column, Floats, Frame, Mask, Names
from sae_polars.core.verb import Plan, verb
from sae_polars.publish.aggregation import not_additive
from sae_polars.publish.fit_verbs import also_for_fits, bind_areas, own_columns
from sae_polars.publish.regions import Geography, Regions, Statistic, joined_notes, read_estimates
from sae_polars.publish.targets import Level, Target, bind_levels

Method: TypeAlias = Literal["ratio", "difference", "mse"]
Bounds: TypeAlias = Literal["auto"] | tuple[float | None, float | None] | None

EXTRAS = ("unadjusted", "unadjusted_mse", "adjustment")
AT_BOUND = "held at a bound by the benchmark"
NO_MSE = "no MSE before the benchmark"
_TOLERANCE = 1e-12
_SUSPECT_GAP = 0.5


@also_for_fits
@verb
def benchmark(
    frame: Frame | Fit,
    /,
    y: Column = "estimate",
    *,
    target: Target | Sequence[Target],
    variance: Column = "mse",
    within: Names | None = None,
    size: Column | None = None,
    statistic: Statistic = "mean",
    method: Method = "ratio",
    bounds: Bounds = "auto",
    population: Frame | None = None,
    domain: Names | None = None,
    over: Names | None = None,
    level: float = 0.95,
) -> Plan[pl.DataFrame]:
    """Adjust the estimates of areas so that they add up to the figures published for larger regions.

    The new MSE is the old one plus the square of the adjustment. That is right for a model's best predictors
    and targets from the same survey; for outside targets, and for direct or synthetic estimates, it is as a
    rule too large. `sae.benchmark(fit, ...)` takes the estimates and their keys from a `Fit`.

    Parameters
    ----------
    y, variance
        Each area's estimate and its MSE.
    target
        A number for the whole table; a mapping from region to number; a column that repeats each region's
        target; or a frame of the keys and a column `target` or `estimate`, such as `direct` returns.
        A list gives nested levels, the coarsest first: `[national, regional]` adjusts the regional targets
        to the national one, then the areas to those. The last level has all the keys of `within`, and each
        level before it one fewer.
    within
        The key columns of a region. Without them there is one region of all areas.
    size
        Each area's population.
    statistic
        What a target is. "mean": Σ size·y / Σ size. "total": Σ size·y, or Σ y without `size`.
    method
        "ratio" multiplies a region's estimates by one factor, and "difference" adds one amount to them.
        "mse" moves each in proportion to size·MSE, so that precise estimates move least.
    bounds
        The least and greatest value that an estimate may take; either may be None. An area that would pass
        a bound is held there, and the others make up the difference. "auto" is (0, 1) where `size` is given
        and every estimate lies in that range, and otherwise no bound.
    population
        A table of one row an area that supplies the columns of `within` and `size`, matched on `domain`.
    domain, over
        The key columns of an area, and of groups that are adjusted apart; a fit knows its own. The
        `variable` and `indicator` of a long result are always kept apart.
    level
        The confidence level of the normal interval, which is cut at the bounds.

    Returns
    -------
    The input's rows with the result columns, `unadjusted`, `unadjusted_mse` and `adjustment`. After a
    second benchmark these three still refer to the estimates before the first.
    """
    choice("method", method, Method)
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
    call = _Call(
        geography,
        term(y, schema, "y"),
        term(variance, schema, "variance"),
        bind_levels(target, frame, geography),
        statistic,
        method,
        _checked_bounds(bounds),
        confidence(level),
    )
    needed = {*geography.within, *(geography.size.roots if geography.size else ())}
    if not all(name in schema for name in EXTRAS):  # Then they are the user's, not an earlier benchmark's.
        needed |= {*EXTRAS}
    written = merged_schema(
        schema, EXTRAS, spent={*call.y.roots, *call.variance.roots, "note"}, needed=needed
    )
    return Plan(written, partial(call.run, frame))


def _checked_bounds(bounds: Bounds) -> tuple[float, float] | None:
    """The bounds as two numbers, or None for "auto"."""
    if isinstance(bounds, str) and bounds == "auto":
        return None
    pair = (None, None) if bounds is None else bounds
    if isinstance(pair, list | tuple) and len(pair) == 2:
        low, high = -math.inf if pair[0] is None else pair[0], math.inf if pair[1] is None else pair[1]
        if isinstance(low, Real) and isinstance(high, Real) and low < high:
            return float(low), float(high)
    raise ArgumentError(f"bounds={bounds!r} must be 'auto', None or a pair (least, greatest).")


@dataclass(frozen=True, eq=False)
class _Units:
    """What one step adjusts: areas, or the regions of a finer level. `value` is per unit of `size`."""

    value: Floats
    mse: Floats
    size: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False)
class _Call:
    geography: Geography
    y: Term
    variance: Term
    levels: Sequence[Level]
    statistic: Statistic
    method: Method
    bounds: tuple[float, float] | None
    level: float

    def run(self, frame: Frame) -> pl.DataFrame:
        given = collect(frame)
        table, sizes = self.geography.read(given)
        areas = self._areas(table, sizes)
        above: tuple[Regions, Floats] | None = None
        for level in self.levels:
            regions = Regions.of(table, level.keys)
            units = self._targets(level, table, regions, areas)
            value = units.value
            if above is not None:
                parents = Regions(above[0].keys, above[0].code[regions.first], above[0].first)
                value = self._adjusted(units, parents, above[1])
            above = regions, value * units.size
        assert above is not None
        return self._written(given, areas, self._adjusted(areas, *above))

    def _areas(self, table: pl.DataFrame, sizes: Floats) -> _Units:
        keys = self.geography.domain
        values, errors = read_estimates(table, self.y, self.variance, keys)
        remedy = "Every area needs an estimate to add up: predict those areas first."
        checks = [rules.Rule(rules.complete(self.y).broken, self.y.name, "null", remedy)]
        if self.method == "mse":
            remedy = "method='mse' needs every MSE: use 'ratio' or 'difference'."
            checks.append(
                rules.Rule(rules.complete(self.variance).broken, self.variance.name, "null", remedy)
            )
        if self.method == "ratio":
            remedy = "A ratio would move those the wrong way: use method='difference' or 'mse'."
            checks.append(rules.Rule((self.y.expr < 0).fill_null(False), self.y.name, "negative", remedy))
        rules.enforce(table, checks, keys)
        groups = Regions.of(table, self.geography.quantities)
        if not_additive(groups).any():
            kinds = groups.keys.filter(not_additive(groups))
            raise DataError(
                f"The rows of {listing(kinds.columns)} {rules.key_listing(kinds)} are not known to be means "
                "or totals, so areas cannot be added up. Filter them out, or rename the column and pass it "
                "in over=."
            )
        low, high = (np.full(len(values), bound) for bound in self.bounds or (-math.inf, math.inf))
        if self.bounds is None and self.geography.size is not None:
            proportion = (groups.sum((values < 0) | (values > 1)) == 0)[groups.code]
            low[proportion], high[proportion] = 0.0, 1.0
        return _Units(values, errors, sizes, low, high)

    def _targets(self, level: Level, table: pl.DataFrame, regions: Regions, areas: _Units) -> _Units:
        target, mse = level.read(table, regions, nested=len(self.levels) > 1)
        size = regions.sum(areas.size)
        if (size == 0).any():
            raise DataError(f"The size is zero in all of {regions.named(size == 0)}. Remove those areas.")
        unit = size if self.statistic == "total" else 1.0
        mse = regions.sum(areas.size**2 * areas.mse) / size**2 if mse is None else mse / unit**2
        if self.method == "mse" and level is not self.levels[0] and not (mse >= 0).all():
            raise DataError(
                f"The target's mse is null or negative for {regions.named(~(mse >= 0))}. Fill it, or drop "
                "that column to use the MSEs of the areas."
            )
        if self.method == "ratio" and (target < 0).any():
            raise DataError(
                f"The target is negative for {regions.named(target < 0)}. Use method='difference' or 'mse'."
            )
        return _Units(target / unit, mse, size, areas.low[regions.first], areas.high[regions.first])

    def _adjusted(self, units: _Units, regions: Regions, totals: Floats) -> Floats:
        steps = {"ratio": units.value, "difference": np.ones(len(units.value)), "mse": units.size * units.mse}
        value = _shifted(units, steps[self.method], regions, totals)
        magnitude = regions.sum(units.size * np.abs(units.value))
        missed = ~(np.abs(regions.sum(units.size * value) - totals) <= _TOLERANCE * (magnitude + abs(totals)))
        if missed.any():
            bounded = np.isfinite(units.low) | np.isfinite(units.high)
            causes = {
                "ratio": "An estimate of zero cannot move",
                "mse": "An estimate with no error cannot move",
            }
            hints = [causes[self.method] + f" under method={self.method!r}."] if self.method in causes else []
            if (bounded := bounded & missed[regions.code]).any():
                low, high = units.low[bounded][0], units.high[bounded][0]
                hints.append(f"Estimates are kept in [{low:g}, {high:g}]; bounds=None lifts that.")
            raise DataError(
                f"The target cannot be met in {regions.named(missed)}. {' '.join(hints)} "
                "Check statistic= and the unit of the target."
            )
        spread = 4 * np.sqrt(regions.sum(units.size**2 * np.nan_to_num(units.mse)))
        gap = np.abs(totals - regions.sum(units.size * units.value))
        if (far := gap > np.maximum(_SUSPECT_GAP * magnitude, spread)).any():
            warn(
                f"The target differs from the estimates by more than {_SUSPECT_GAP:.0%} in "
                f"{regions.named(far)}. Check statistic=, size= and the unit of the target."
            )
        return value

    def _written(self, table: pl.DataFrame, areas: _Units, value: Floats) -> pl.DataFrame:
        if (areas.value >= 0).all() and (value < 0).any():
            warn("The benchmark made some estimates negative. Pass bounds=(0, None) if they cannot be.")
        start, start_mse = self._unadjusted(table, areas)
        adjustment = value - start
        mse = start_mse + adjustment**2
        margin = normal_quantile(self.level) * np.sqrt(mse)
        columns = {
            "estimate": value,
            "mse": mse,
            "lower": np.maximum(value - margin, areas.low),
            "upper": np.minimum(value + margin, areas.high),
            "unadjusted": start,
            "unadjusted_mse": start_mse,
            "adjustment": adjustment,
        }
        held = ((value == areas.low) | (value == areas.high)) & (adjustment != 0)
        result = result_frame(columns, {AT_BOUND: held, NO_MSE: np.isnan(mse)}, self.level, EXTRAS)
        return table.with_columns(result.with_columns(joined_notes(table, result["note"])).get_columns())

    def _unadjusted(self, table: pl.DataFrame, areas: _Units) -> tuple[Floats, Floats]:
        """The estimates and MSEs before any benchmark: adjustments add up, and their squares do not."""
        earlier = all(table.schema.get(name) == pl.Float64 for name in EXTRAS)
        if not (earlier and own_columns(self.y.source, self.variance.source)):
            return areas.value, areas.mse
        value, mse, adjustment = (floats(table[name]) for name in EXTRAS)
        intact = np.isclose(areas.value - value, adjustment, rtol=1e-9, atol=0)
        intact &= np.isclose(mse + adjustment**2, areas.mse, rtol=1e-9, atol=0, equal_nan=True)
        return np.where(intact, value, areas.value), np.where(intact, mse, areas.mse)


def _shifted(units: _Units, step: Floats, regions: Regions, totals: Floats) -> Floats:
    """clip(value + λ·step) with the λ of each region that meets its total, where there is one.

    Each round solves without bounds, then fixes the units past the bound on the side with the larger
    excess: those stay at that bound in the solution (the variable-fixing method for knapsack problems).
    """
    free: Mask = step > 0
    value = np.where(free, units.value, np.clip(units.value, units.low, units.high))
    while True:
        reach = regions.sum(np.where(free, units.size * step, 0.0))
        for _ in range(2):  # The second pass removes the rounding error of the first.
            gap = totals - regions.sum(units.size * value)
            shift = np.divide(gap, reach, out=np.zeros(len(gap)), where=reach > 0)
            value = np.where(free, value + shift[regions.code] * step, value)
        clipped = np.clip(value, units.low, units.high)
        excess = value - clipped
        fixed = free & (excess != 0) & (excess * regions.sum(units.size * excess)[regions.code] >= 0)
        if not fixed.any():
            return np.asarray(clipped, np.float64)
        value, free = np.where(fixed, clipped, value), free & ~fixed
