"""The verb `evaluate`, and the scores that it shares with `simulate`."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from sae_polars.core import rules
from sae_polars.core.arguments import choice, domain_and_over, key_names, schema_of
from sae_polars.core.deferral import collect
from sae_polars.core.errors import ArgumentError, DataError, counted, listing, warn
from sae_polars.core.keys import match_keys, require_keys
from sae_polars.core.terms import Term, floats, term
from sae_polars.core.types import Column, Floats, Frame, Ints, Mask, Names
from sae_polars.core.verb import Plan, verb
from sae_polars.publish.regions import Regions, long_keys, numeric_columns, with_levels

_MEASURES = ("bias", "rmse", "relative_bias", "relative_rmse", "coverage", "width", "mse_ratio", "missing")
BY_DOMAIN = pl.Schema({"truth": pl.Float64(), **dict.fromkeys(_MEASURES, pl.Float64())})
OVERALL = pl.Schema({"domains": pl.Int64(), **dict.fromkeys(_MEASURES, pl.Float64())})


@verb
def evaluate(
    frame: Frame,
    /,
    y: Column = "estimate",
    *,
    truth: Column | Frame,
    domain: Names | None = None,
    replicate: Names | None = None,
    by_domain: bool = False,
    over: Names | None = None,
) -> Plan[pl.DataFrame]:
    """Score estimates against known true values.

    Parameters
    ----------
    y
        The estimates. If they are the column `estimate`, its `mse`, `lower` and `upper` are scored too.
    truth
        A column of true values, or a frame of the `domain` keys and a column `truth`.
    domain
        The key columns of an area.
    replicate
        The columns that number repeated samples, if each area has several estimates.
    by_domain
        Give one row an area instead of the means over areas.
    over
        Groups that are scored apart, such as estimators. The `variable` and `indicator` of a long result
        are always kept apart.

    Returns
    -------
    One row a group, with the mean over areas of the absolute `bias`, the root mean squared error `rmse`, both
    as fractions of the true value (`relative_bias`, `relative_rmse`), and the intervals' `coverage` and
    `width`. `mse_ratio` is the stated MSE over the actual one, each summed over areas, and `missing` the
    share of estimates that are null or absent. With one sample, `bias` and `rmse` are the absolute error.
    """
    schema = schema_of(frame)
    choice("by_domain", by_domain, (False, True))
    domains, groups = domain_and_over(domain, over, schema, {**BY_DOMAIN, **OVERALL})
    samples = key_names("replicate", replicate, schema)
    if set(samples) & {*domains, *groups}:
        raise ArgumentError(f"{listing(samples)} (replicate=) is also in domain= or over=. Keep it in one.")
    groups += long_keys(schema, (*groups, *domains, *samples))
    side = truth if isinstance(truth, pl.DataFrame | pl.LazyFrame) else None
    if not domains and (side is not None or samples or by_domain):
        raise ArgumentError(
            "Name the key columns in domain=: a truth frame, replicate= and by_domain= use them."
        )
    if isinstance(truth, pl.DataFrame | pl.LazyFrame):
        value = bind_truth(truth, domains)
    else:
        value = term(truth, schema, "truth")
    keys = (*groups, *domains) if by_domain else groups
    call = _Call(term(y, schema, "y"), value, side, domains, groups, samples, by_domain)
    written = {**{name: schema[name] for name in keys}, **(BY_DOMAIN if by_domain else OVERALL)}
    return Plan(pl.Schema(written), partial(call.run, frame))


def bind_truth(truth: Frame, domain: tuple[str, ...]) -> Term:
    """Check the columns of a frame of true values."""
    schema = schema_of(truth, "truth")
    key_names("domain", domain, schema, "truth")
    return term("truth", schema, "truth", table="truth")


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums over repeated samples, one column an area. Tallies of different samples add up."""

    sums: Floats

    @classmethod
    def of(cls, table: pl.DataFrame, y: Term, truth: Floats, area: Ints, areas: int) -> "Tally":
        """`truth` and `area` follow the rows of the table."""
        error = floats(y.read(table)) - truth
        numeric = numeric_columns(table)
        mse, lower, upper = (
            floats(table[name]) if y.name == "estimate" and name in numeric else error * np.nan
            for name in ("mse", "lower", "upper")
        )
        found = np.isfinite(error)
        stated, bounded = found & np.isfinite(mse), found & np.isfinite(lower) & np.isfinite(upper)
        slack = 1e-12 * np.abs(truth)
        columns: list[tuple[Mask, Floats | Mask | float]] = [
            (found, 1.0),
            (found, error),
            (found, error**2),
            (stated, mse),
            (stated, error**2),
            (bounded, 1.0),
            (bounded, (lower - slack <= truth) & (truth <= upper + slack)),
            (bounded, upper - lower),
        ]
        return cls(
            np.array([np.bincount(area, np.where(rows, value, 0.0), areas) for rows, value in columns])
        )

    @classmethod
    def empty(cls, areas: int) -> "Tally":
        return cls(np.zeros((8, areas)))

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.sums + other.sums)

    def by_domain(self, truth: Floats, tries: Floats | int) -> pl.DataFrame:
        """The columns of `BY_DOMAIN`, after `tries` samples."""
        count, error, squared, stated, actual, intervals, covered, width = self.sums
        bias, rmse = _ratio(error, count), np.sqrt(_ratio(squared, count))
        columns = [
            *(truth, bias, rmse, _ratio(bias, np.abs(truth)), _ratio(rmse, np.abs(truth))),
            *(
                _ratio(covered, intervals),
                _ratio(width, intervals),
                _ratio(stated, actual),
                1 - count / tries,
            ),
        ]
        return pl.DataFrame(dict(zip(BY_DOMAIN, columns, strict=True)), nan_to_null=True)

    def overall(self, truth: Floats, tries: Floats | int, groups: Regions) -> pl.DataFrame:
        """The columns of `OVERALL`: each measure's mean over the areas of a group that have it."""
        if (truth == 0).any():
            warn(
                f"The true value is zero in {counted(int((truth == 0).sum()), 'domain')}, "
                "which the relative scores leave out."
            )
        scores = self.by_domain(truth, tries)
        columns = {"domains": np.bincount(groups.code).astype(np.float64)}
        for name in _MEASURES:
            values = np.abs(floats(scores[name]))
            columns[name] = _ratio(groups.sum(np.nan_to_num(values)), groups.sum(~np.isnan(values)))
        columns["mse_ratio"] = _ratio(groups.sum(self.sums[3]), groups.sum(self.sums[4]))
        return pl.DataFrame(columns, nan_to_null=True).cast(OVERALL)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return top / np.where(bottom > 0, bottom, np.nan)


@dataclass(frozen=True, eq=False)
class _Call:
    y: Term
    truth: Term
    side: Frame | None
    domain: tuple[str, ...]
    over: tuple[str, ...]
    replicate: tuple[str, ...]
    by_domain: bool

    def run(self, frame: Frame) -> pl.DataFrame:
        table = with_levels(collect(frame))
        if table.is_empty():
            raise DataError("The frame has no rows, so there is nothing to score.")
        rules.enforce(table, [rules.not_infinite(self.y)], self.domain)
        keys = (*self.over, *self.domain)
        groups = Regions.of(table, self.over)
        areas = Regions(pl.DataFrame(), np.arange(table.height), np.arange(table.height))
        if self.domain:
            remedy = "Name the column that differs in over= or replicate=."
            require_keys(table, (*keys, *self.replicate), remedy=remedy)
            areas = Regions.of(table, keys)
        truth = self._truth(table)
        varies = areas.sum(truth != truth[areas.first][areas.code]) > 0
        if varies.any():
            raise DataError(
                f"The true value {self.truth.name!r} varies between the replicates of {areas.named(varies)}. "
                "If the population changes too, name the replicate in domain=."
            )
        owners = Regions(groups.keys, groups.code[areas.first], groups.first)
        samples = Regions.of(table, (*self.over, *self.replicate))
        tries = np.bincount(groups.code[samples.first])[owners.code].astype(np.float64)
        tally = Tally.of(table, self.y, truth, areas.code, len(areas))
        if self.by_domain:
            return areas.beside(tally.by_domain(truth[areas.first], tries))
        return groups.beside(tally.overall(truth[areas.first], tries, owners))

    def _truth(self, table: pl.DataFrame) -> Floats:
        if self.side is None:
            rules.enforce(table, [rules.complete(self.truth)], self.domain)
            return floats(self.truth.read(table))
        side = with_levels(collect(self.side))
        keys = [*(name for name in self.over if name in side.columns), *self.domain]
        position = locate_truth(table, side, keys)
        spare = side.select(keys).filter(np.bincount(position, minlength=side.height) == 0)
        if spare.height:
            warn(
                f"The frame has no row for {counted(spare.height, 'domain')} of truth "
                f"({rules.key_listing(spare)}): left out of the scores."
            )
        rules.enforce(side[position], [rules.complete(self.truth)], keys, "truth")
        return floats(self.truth.read(side))[position]


def locate_truth(table: pl.DataFrame, truth: pl.DataFrame, keys: list[str]) -> Ints:
    """Each estimate's row in the frame of true values."""
    for name in long_keys(table.schema, keys):
        if table[name].n_unique() > 1:
            raise DataError(f"The estimates have several values of {name!r}. Give truth that column too.")
    require_keys(truth, keys, "truth")
    position = match_keys(table.select(keys), truth.select(keys), "the estimates", "truth")
    if (position < 0).any():
        lost = table.select(keys).filter(position < 0).unique(maintain_order=True)
        raise DataError(
            f"truth lacks {counted(lost.height, 'domain')}: {rules.key_listing(lost)}. Add them, or filter "
            "the estimates."
        )
    return position
