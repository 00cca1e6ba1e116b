"""The group-by of a long batch on integer keys, for which a kernel is quicker than Polars."""

import math
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from sae_polars import kernels
from sae_polars.core.deferral import collect
from sae_polars.core.replicates import run_tasks
from sae_polars.core.types import Frame, Ints

# Shorter batches are not worth compiling for, and fewer keys all fit in Polars' own small, quick table.
_FEWEST_ROWS, _FEWEST_KEYS = 200_000, 10_000
_EXACT = 2**53


def suits_kernel(rows: Frame, keys: Sequence[str]) -> bool:
    """Whether the rows are many, and their keys are integers that can take many values."""
    schema = rows.collect_schema()
    if not keys or not all(key in schema and schema[key].is_integer() for key in keys):
        return False
    first = collect(rows.select(keys).head(_FEWEST_ROWS))
    ranges = (_range(key) for key in first.head(_FEWEST_ROWS // 10))
    return first.height == _FEWEST_ROWS and math.prod(high - low + 1 for low, high in ranges) >= _FEWEST_KEYS


def group_by_integers(
    batch: pl.DataFrame,
    keys: Sequence[str],
    sums: Collection[str],
    least: Collection[str],
    greatest: Collection[str],
) -> tuple[pl.DataFrame, pl.Series] | None:
    """The statistics as Polars would give them, and each group's count of rows. None if Polars must do it."""
    if (
        not suits_kernel(batch, keys)
        or not all(_summable(batch[name]) for name in sums)
        or not all(batch[name].dtype in (pl.Float64, pl.Boolean) for name in (*least, *greatest))
        or (codes := _codes(batch, keys)) is None
    ):
        return None
    group, first = kernels.grouping.numbered(codes)
    tasks = [partial(_sum, batch[name], group, len(first)) for name in sums]
    for names, sign in ((least, -1.0), (greatest, 1.0)):
        tasks += [partial(_extreme, batch[name], group, len(first), sign) for name in names]
    *columns, counts = run_tasks([*tasks, partial(_count, group, len(first))], label="summing")
    return pl.DataFrame([*(batch[name].gather(first) for name in keys), *columns]), counts


def _count(group: NDArray[np.int32], size: int) -> pl.Series:
    counts = np.zeros(size, np.int64)
    kernels.grouping.count(group, counts)
    return pl.Series(counts)


def _sum(column: pl.Series, group: NDArray[np.int32], size: int) -> pl.Series:
    totals = np.zeros(size)
    for rows, values in _chunks(column.fill_null(0) if column.null_count() else column, group, pl.Float64()):
        kernels.grouping.add(rows, values, totals)
    return pl.Series(column.name, totals).cast(column.dtype)


def _extreme(column: pl.Series, group: NDArray[np.int32], size: int, sign: float) -> pl.Series:
    found = np.full(size, np.nan)
    for rows, values in _chunks(column, group, pl.Float64()):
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


def _chunks(column: pl.Series, beside: NDArray[Any], dtype: pl.DataType) -> Iterator[tuple[Any, Any]]:
    """An array and a column piece by piece, with no long copy. Values are read-only, so one kernel serves."""
    start = 0
    for chunk in column.get_chunks():
        values = (chunk if chunk.dtype == dtype else chunk.cast(dtype)).to_numpy().view()
        values.flags.writeable = False
        yield beside[start : start + len(values)], values
        start += len(values)


def _codes(batch: pl.DataFrame, keys: Sequence[str]) -> Ints | None:
    """The keys packed into one integer, if they fit."""
    codes, size = np.zeros(batch.height, np.int64), 1
    for key in (batch[name] for name in keys):
        if key.null_count():
            return None
        low, high = _range(key)
        size *= high - low + 1
        if max(size, abs(low), abs(high)) >= 2**62:
            return None
        for part, values in _chunks(key, codes, pl.Int64()):
            kernels.grouping.append_key(part, values, low, high - low + 1)
    return codes
