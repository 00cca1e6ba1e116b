"""Numbering the distinct keys of a table, and summing by those numbers."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from sae_polars.core.types import Floats, Ints

# Below this many possible codes a row, marking them in a table is quicker than sorting.
_SPARSEST = 16


def compact(codes: Ints, size: int) -> tuple[Ints, Ints]:
    """The distinct codes (all below `size`) in order, and the position of each row's among them."""
    if size > _SPARSEST * len(codes) + 1024:
        return np.unique(codes, return_inverse=True)
    seen = np.zeros(size, bool)
    seen[codes] = True
    distinct = np.flatnonzero(seen)
    position = np.empty(size, np.int64)
    position[distinct] = np.arange(len(distinct))
    return distinct, position[codes]


def numbered(table: pl.DataFrame, keys: Sequence[str], within: Ints | None = None) -> Ints:
    """Each row's rank among the distinct keys, in Polars' sort order, after the codes `within`."""
    codes = np.zeros(table.height, np.int64) if within is None else within
    for key in keys:
        column = _ordered(table.get_column(key))
        size = int(column.max()) + 1
        codes = compact(codes * size + column, (int(codes.max()) + 1) * size)[1]
    return codes


def representatives(codes: Ints) -> Ints:
    """One row for each code."""
    rows = np.empty(int(codes.max()) + 1, np.int64)
    rows[codes] = np.arange(len(codes))
    return rows


def summed(codes: Ints, values: Floats, size: int) -> Floats:
    """Sums by code along the first axis."""
    if values.ndim == 1:
        return np.bincount(codes, values, size).astype(np.float64, copy=False)
    columns = values.reshape(len(values), int(np.prod(values.shape[1:]))).T
    sums = np.empty((len(columns), size))
    for index, column in enumerate(columns):
        sums[index] = np.bincount(codes, column, size)
    return sums.T.reshape(size, *values.shape[1:])


def _ordered(key: pl.Series) -> Ints:
    """Small codes from 0 that sort as the key does."""
    if key.dtype.is_integer() and not key.null_count():
        low, high = key.min(), key.max()
        if isinstance(low, int) and isinstance(high, int) and high - low < 2**31 and abs(low) < 2**62:
            return np.asarray(key.cast(pl.Int64).to_numpy() - low)
    keys = key.to_frame("key")
    ranks = keys.unique().sort("key").with_row_index("rank")
    found = keys.join(ranks, on="key", how="left", nulls_equal=True, maintain_order="left")
    return found.get_column("rank").to_numpy().astype(np.int64)
