"""From unit rows to small tables of statistics that can be merged across parts of the data."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain

import polars as pl

from sae_polars.core.arguments import SCRATCH
from sae_polars.core.batches import batches
from sae_polars.core.deferral import calls_python
from sae_polars.core.errors import DataError
from sae_polars.core.grouping import group_by_integers, suits_kernel
from sae_polars.core.partitions import in_memory, map_partitions
from sae_polars.core.rules import Rule, any_broken, enforce
from sae_polars.core.types import Frame

ROWS = SCRATCH + "rows"
"""The Int64 count of rows, which every reduced table has."""

_BROKEN = SCRATCH + "broken"
_BATCH_VALUES = 6_000_000
_NARROW = 32


@dataclass(frozen=True, eq=False)
class Reduction:
    """One group-by. Each expression gives one value a row; it is summed, or its least or greatest is kept.

    Sums should be Float64 or Int64: narrower integers overflow silently. A sum of nulls is 0.
    """

    keys: Sequence[str]
    sums: Mapping[str, pl.Expr] = field(default_factory=dict)
    least: Mapping[str, pl.Expr] = field(default_factory=dict)
    greatest: Mapping[str, pl.Expr] = field(default_factory=dict)

    @property
    def values(self) -> dict[str, pl.Expr]:
        return {**self.sums, **self.least, **self.greatest}

    def query(self, rows: pl.LazyFrame) -> pl.LazyFrame:
        return self._grouped(rows.with_columns(**self.values), merging=False)

    def merge(self, parts: Sequence[pl.DataFrame]) -> pl.DataFrame:
        return parts[0] if len(parts) == 1 else self.of_batch(pl.concat(parts), merging=True)

    def of_batch(self, batch: pl.DataFrame, merging: bool = False) -> pl.DataFrame:
        """The statistics of rows that hold the `values`, or of earlier statistics."""
        sums = [ROWS, *self.sums] if merging else self.sums
        found = group_by_integers(batch, self.keys, sums, self.least, self.greatest)
        if found is None:
            return self._grouped(batch.lazy(), merging).collect(engine="streaming")
        table, counts = found
        return table if merging else table.insert_column(len(self.keys), counts.alias(ROWS))

    def _grouped(self, values: pl.LazyFrame, merging: bool) -> pl.LazyFrame:
        count = pl.col(ROWS).sum() if merging else pl.len().cast(pl.Int64).alias(ROWS)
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
    rows = frame.lazy()
    if executor is None and not _needs_batches(rows, first):
        tables = pl.collect_all([item.query(rows) for item in checked], engine="streaming")
    else:
        # The values join the query before it is cut: an expression may use a whole column, as a mean does.
        values = {
            _held(index, name): value
            for index, item in enumerate(checked)
            for name, value in item.values.items()
        }
        tables = _merged(
            checked, map_partitions(partial(_reduce, checked), rows.with_columns(**values), executor)
        )
    if not tables[0][ROWS].sum():
        raise DataError(f"There are no rows in {table or 'the frame'}, so there is nothing to estimate.")
    if rules and tables[0].drop_in_place(_BROKEN).any():
        enforce(frame, rules, named_by, table)
    return tables


def _needs_batches(rows: pl.LazyFrame, reduction: Reduction) -> bool:
    """Whether rows are in files, or in memory with few values and keys that the kernel groups faster."""
    return not in_memory(rows) or (
        len(reduction.values) <= _NARROW and not calls_python(rows) and suits_kernel(rows, reduction.keys)
    )


def _held(index: int, name: str) -> str:
    return f"{SCRATCH}{index}_{name}"


def _reduce(reductions: Sequence[Reduction], rows: pl.LazyFrame) -> list[pl.DataFrame]:
    """Reduce rows that hold their values already.

    Polars' streaming group-by keeps every row whose key misses its small hot table, so with many shuffled
    keys its memory grows with the rows. Grouping batch by batch bounds it.
    """
    values = [_held(index, name) for index, item in enumerate(reductions) for name in item.values]
    keys = dict.fromkeys(key for item in reductions for key in item.keys)
    needed = rows.select(*keys, *values) if keys or values else rows
    # Rows in memory take no buffers on their way, and fewer batches mean fewer merges.
    budget = _BATCH_VALUES * (3 if in_memory(rows) else 1)
    size = min(max(budget // (len(keys) + len(values) + 1), 100_000), 4_000_000)

    def grouped(batch: pl.DataFrame) -> list[pl.DataFrame]:
        return [
            item.of_batch(batch.with_columns([batch[_held(index, name)].alias(name) for name in item.values]))
            for index, item in enumerate(reductions)
        ]

    stream = batches(needed, size)
    first = next(stream, pl.DataFrame(schema=needed.collect_schema()))
    return _merged(reductions, map(grouped, chain([first], stream)))


def _merged(reductions: Sequence[Reduction], parts: Iterable[Sequence[pl.DataFrame]]) -> list[pl.DataFrame]:
    """Each reduction over all parts. Parts are merged as they pile up, so memory does not grow with them."""
    held: list[list[pl.DataFrame]] = [[] for _ in reductions]
    for part in parts:
        for item, tables, table in zip(reductions, held, part, strict=True):
            tables.append(table)
            waiting = sum(later.height for later in tables[1:])
            if waiting > max(tables[0].height, _BATCH_VALUES // table.width):
                tables[:] = [item.merge(tables)]
    return [item.merge(tables) for item, tables in zip(reductions, held, strict=True)]
