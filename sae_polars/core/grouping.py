"""The group-by of a long batch on integer keys, for which a kernel is quicker than Polars."""

from collections.abc import Collection, Iterator, Sequence
from functools import partial

import numpy as np
import polars as pl

from sae_polars import kernels
from sae_polars.core.replicates import run_tasks
from sae_polars.core.types import Floats, Ints

FEWEST_ROWS = 200_000
"""Shorter batches are not worth compiling for."""

_EXACT = 2**53


def group_by_integers(
    batch: pl.DataFrame,
    keys: Sequence[str],
    sums: Collection[str],
    least: Collection[str],
    greatest: Collection[str],
) -> tuple[pl.DataFrame, Ints] | None:
    """The statistics as Polars would give them, and each group's count of rows. None if Polars must do it."""
    if (
        batch.height < FEWEST_ROWS
        or not all(_summable(batch[name]) for name in sums)
        or not all(batch[name].dtype in (pl.Float64, pl.Boolean) for name in (*least, *greatest))
        or (codes := _codes(batch, keys)) is None
    ):
        return None
    group, first = kernels.grouping.numbered(codes)
    tasks = [partial(_sum, batch[name], group, len(first)) for name in sums]
    for names, sign in ((least, -1.0), (greatest, 1.0)):
        tasks += [partial(_extreme, batch[name], group, len(first), sign) for name in names]
    columns = [*(batch[name].gather(first) for name in keys), *run_tasks(tasks, label="summing")]
    return pl.DataFrame(columns), np.bincount(group)


def _sum(column: pl.Series, group: Ints, size: int) -> pl.Series:
    totals = np.zeros(size)
    for rows, values in _chunks(column.fill_null(0) if column.null_count() else column, group):
        kernels.grouping.add(rows, values, totals)
    return pl.Series(column.name, totals).cast(column.dtype)


def _extreme(column: pl.Series, group: Ints, size: int, sign: float) -> pl.Series:
    found = np.full(size, np.nan)
    for rows, values in _chunks(column, group):
        kernels.grouping.keep_extreme(rows, values, sign, found)
    return pl.Series(column.name, found, nan_to_null=True).cast(column.dtype)


def _summable(column: pl.Series) -> bool:
    """Integers are summed as floats, so their total must stay exact there."""
    if column.dtype != pl.Int64:
        return column.dtype == pl.Float64
    return max(abs(end) for end in _range(column)) * len(column) < _EXACT


def _range(column: pl.Series) -> tuple[int, int]:
    low, high = column.min(), column.max()
    return (low, high) if isinstance(low, int) and isinstance(high, int) else (0, 0)


def _chunks(column: pl.Series, group: Ints) -> Iterator[tuple[Ints, Floats]]:
    """The column piece by piece, which needs no long copy. Always read-only, so one compiled form serves."""
    start = 0
    for chunk in column.get_chunks():
        values = (
            chunk.to_numpy().astype(np.float64, copy=False).view()
            if chunk.dtype != pl.Boolean
            else chunk.cast(pl.Float64).to_numpy().view()
        )
        values.flags.writeable = False
        yield group[start : start + len(values)], values
        start += len(values)


def _codes(batch: pl.DataFrame, keys: Sequence[str]) -> Ints | None:
    """The keys packed into one integer, if they fit."""
    codes, size = np.zeros(batch.height, np.int64), 1
    for key in (batch[name] for name in keys):
        if not key.dtype.is_integer() or key.null_count():
            return None
        low, high = _range(key)
        size *= high - low + 1
        if max(size, abs(low), abs(high)) >= 2**62:
            return None
        start = 0
        for chunk in key.get_chunks():
            part = codes[start : start + len(chunk)]
            part *= high - low + 1
            part += chunk.to_numpy().astype(np.int64, copy=False) - low
            start += len(chunk)
    return codes if keys else None
