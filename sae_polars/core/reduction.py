"""From unit rows to small tables of statistics that can be merged across parts of the data."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial

import polars as pl

from sae_polars.core.arguments import SCRATCH
from sae_polars.core.errors import DataError
from sae_polars.core.partitions import map_partitions
from sae_polars.core.rules import Rule, any_broken, enforce
from sae_polars.core.types import Frame

ROWS = SCRATCH + "rows"
"""The Int64 count of rows, which every reduced table has."""

_BROKEN = SCRATCH + "broken"


@dataclass(frozen=True, eq=False)
class Reduction:
    """One group-by. Each expression gives one value a row; it is summed, or its least or greatest is kept.

    Sums should be Float64 or Int64: narrower integers overflow silently. A sum of nulls is 0.
    """

    keys: Sequence[str]
    sums: Mapping[str, pl.Expr] = field(default_factory=dict)
    least: Mapping[str, pl.Expr] = field(default_factory=dict)
    greatest: Mapping[str, pl.Expr] = field(default_factory=dict)

    def query(self, rows: pl.LazyFrame) -> pl.LazyFrame:
        values = rows.with_columns(**self.sums, **self.least, **self.greatest)
        return self._grouped(values, pl.len().cast(pl.Int64).alias(ROWS))

    def merge(self, parts: Sequence[pl.DataFrame]) -> pl.DataFrame:
        if len(parts) == 1:
            return parts[0]
        return self._grouped(pl.concat(parts).lazy(), pl.col(ROWS).sum()).collect()

    def _grouped(self, values: pl.LazyFrame, count: pl.Expr) -> pl.LazyFrame:
        statistics = [
            count,
            *(pl.col(name).sum() for name in self.sums),
            *(pl.col(name).min() for name in self.least),
            *(pl.col(name).max() for name in self.greatest),
        ]
        return values.group_by(self.keys).agg(statistics) if self.keys else values.select(statistics)


def reduce_rows(
    frame: Frame,
    reductions: Sequence[Reduction],
    *,
    rules: Sequence[Rule] = (),
    named_by: Sequence[str] = (),
    table: str = "",
    executor: Executor | None = None,
) -> list[pl.DataFrame]:
    """Compute every reduction in one streaming pass, which also tests the `rules`. Rows come in no order.

    A broken rule is reported with a few of the keys `named_by`; an empty frame is refused. With an
    `executor`, each worker reduces its own part of the frame and only the small tables travel.
    """
    first = reductions[0]
    if rules:
        first = replace(first, greatest={**first.greatest, _BROKEN: any_broken(rules)})
    checked = [first, *reductions[1:]]
    parts = list(map_partitions(partial(_reduce, checked), frame.lazy(), executor))
    tables = [item.merge([part[index] for part in parts]) for index, item in enumerate(checked)]
    if not tables[0][ROWS].sum():
        raise DataError(f"There are no rows in {table or 'the frame'}, so there is nothing to estimate.")
    if rules and tables[0].drop_in_place(_BROKEN).any():
        enforce(frame, rules, named_by, table)
    return tables


def _reduce(reductions: Sequence[Reduction], rows: pl.LazyFrame) -> list[pl.DataFrame]:
    return pl.collect_all([item.query(rows) for item in reductions], engine="streaming")
