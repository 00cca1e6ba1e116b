"""One streaming pass from unit rows to the means and cross-products of their cells.

A cell is a distinct value of the key columns. Cross-products about the cell means are added up in pools:
the distinct values of the leading keys. Parts of the data are reduced apart and merged exactly.
"""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from sae_polars import kernels
from sae_polars.core.arguments import SCRATCH
from sae_polars.core.batches import batches
from sae_polars.core.errors import DataError
from sae_polars.core.model_matrix import MOST_COEFFICIENTS
from sae_polars.core.partitions import map_partitions
from sae_polars.core.types import Floats, Ints, Mask

S = TypeVar("S", bound=np.generic)

KEPT_ROWS = 5_000
"""The most unit rows that are kept, evenly spaced, for residual plots."""

_CODE = SCRATCH + "code"
_BATCH_VALUES = 2_000_000
_DIRECT_RANGE = 4_000_000


@dataclass(frozen=True)
class Request:
    """Columns of a prepared frame. Rows in which the last of `numeric` is null or NaN are only counted.

    Each of `weights` (None for equal weights) gives one set of moments. `totals` are summed as they are.
    The first `slopes` numeric columns keep their cross-products by cell, under the first weights.
    """

    keys: tuple[str, ...]
    pools: int
    numeric: tuple[str, ...]
    factors: Mapping[str, str]
    """The name that messages use for each categorical column."""
    weights: tuple[str | None, ...]
    totals: tuple[str, ...] = ()
    slopes: int = 0


@dataclass(frozen=True, eq=False)
class CellMoments:
    """Under one set of weights: each cell's total weight and means (a row a cell), and by pool the
    cross-products about those means. `slopes[cell, j]` is that cell's own row for numeric column j."""

    total: Floats
    means: Floats
    within: Floats
    slopes: Floats


@dataclass(frozen=True, eq=False)
class Kept:
    """Every `stride`-th row: its cell, first weight, numeric values, and the columns of its levels."""

    stride: int
    cell: Ints
    weight: Floats
    values: Floats
    indicators: Ints

    def every(self, stride: int) -> "Kept":
        step = slice(None, None, stride // self.stride)
        return Kept(stride, self.cell[step], self.weight[step], self.values[step], self.indicators[step])

    @staticmethod
    def join(parts: Sequence["Kept"]) -> "Kept":
        stride = max(part.stride for part in parts)
        thinned = [part.every(stride) for part in parts]
        joined = Kept(
            stride,
            np.concatenate([part.cell for part in thinned]),
            np.concatenate([part.weight for part in thinned]),
            np.concatenate([part.values for part in thinned]),
            np.concatenate([part.indicators for part in thinned]),
        )
        while len(joined.cell) > KEPT_ROWS:
            joined = joined.every(2 * joined.stride)
        return joined


@dataclass(frozen=True, eq=False)
class Cells:
    """The reduced rows. Moments have a column of ones, the numeric columns, then one for each of `levels`.

    `sound` is false if a weight was not positive and finite, or a level was null.
    """

    keys: pl.DataFrame
    pool: Ints
    count: Floats
    missing: Floats
    totals: Floats
    levels: Sequence[tuple[str, str]]
    moments: Sequence[CellMoments]
    kept: Kept
    sound: bool


def reduce_cells(rows: pl.LazyFrame | pl.DataFrame, request: Request, executor: Executor | None) -> Cells:
    """The cells of all rows, sorted by key, with their levels sorted too."""
    if executor is None:
        return _merge(request, [_reduce(request, rows)])
    merged: list[Cells] = []
    for part in map_partitions(partial(_reduce, request), rows.lazy(), executor):
        merged = [_merge(request, [*merged, part])]
    return merged[0]


class _Index:
    """Numbers the distinct rows of key columns as they appear."""

    def __init__(self, empty: pl.DataFrame) -> None:
        self.keys = empty
        self._direct = empty.width == 1 and empty.dtypes[0].is_integer()
        self._low, self._lookup = 0, np.empty(0, np.int64)

    def codes(self, keys: pl.DataFrame) -> Ints:
        if not keys.width:
            return np.zeros(keys.height, np.int64)
        if self._direct and self._covers(keys.to_series()):
            return self._looked_up(keys.to_series())
        self._direct = False
        if self.keys.is_empty():
            self.keys = keys.unique()
        found = self._joined(keys)
        codes = found.fill_null(0).cast(pl.Int64).to_numpy(writable=True)
        if found.null_count():
            unseen = found.is_null()
            new = _Index(keys.clear())
            new._direct = False
            codes[unseen.to_numpy()] = self.keys.height + new.codes(keys.filter(unseen))
            self.keys = pl.concat([self.keys, new.keys], rechunk=True)
        return np.ascontiguousarray(codes)

    def _joined(self, keys: pl.DataFrame) -> pl.Series:
        known = self.keys.with_row_index(_CODE)
        return keys.join(known, on=keys.columns, how="left", nulls_equal=True, maintain_order="left")[_CODE]

    def _covers(self, key: pl.Series) -> bool:
        """Widen the look-up table to these integers, unless they lie too far apart."""
        if key.null_count() or key.is_empty():
            return False
        low: Any = key.min()
        high: Any = key.max()
        if len(self._lookup):
            low, high = min(low, self._low), max(high, self._low + len(self._lookup) - 1)
        if high - low > _DIRECT_RANGE or max(-low, high) > 2**62:
            return False
        if high - low >= len(self._lookup):
            wider = np.full(high - low + 1, -1)
            start = self._low - low if len(self._lookup) else 0
            wider[start : start + len(self._lookup)] = self._lookup
            self._low, self._lookup = low, wider
        return True

    def _looked_up(self, key: pl.Series) -> Ints:
        place = key.cast(pl.Int64).to_numpy() - self._low
        codes: Ints = self._lookup.take(place)
        if codes.min() < 0:
            seen = np.zeros(len(self._lookup), bool)
            seen[place] = True
            new = np.flatnonzero(seen & (self._lookup < 0))
            self._lookup[new] = self.keys.height + np.arange(len(new))
            added = pl.Series(key.name, new + self._low).cast(key.dtype).to_frame()
            self.keys, codes = pl.concat([self.keys, added]), self._lookup.take(place)
        return codes


def _grown(array: NDArray[S], *shape: int) -> NDArray[S]:
    """The array padded with zeros to a shape."""
    if array.shape == shape:
        return array
    grown = np.zeros(shape, array.dtype)
    grown[tuple(slice(size) for size in array.shape)] = array
    return grown


class _Sums:
    """The running sums under one set of weights."""

    def __init__(self, slopes: int) -> None:
        self.origin, self.sums = np.zeros((0, 0)), np.zeros((0, 1))
        self.cross, self.by_cell = np.zeros((0, 1, 1)), np.zeros((0, slopes, 1))

    def add(
        self, values: Floats, indicators: Ints, weights: Floats, cell: Ints, pool: Ints, width: int
    ) -> None:
        self.origin = _grown(self.origin, len(pool), len(values))
        self.sums = _grown(self.sums, len(pool), width)
        self.cross = _grown(self.cross, int(pool.max(initial=-1)) + 1, width, width)
        self.by_cell = _grown(self.by_cell, len(pool), self.by_cell.shape[1], width)
        kernels.moments.accumulate(
            values, indicators, weights, cell, pool, self.origin, self.sums, self.cross, self.by_cell
        )

    def finish(self, pool: Ints) -> CellMoments:
        total = self.sums[:, 0].copy()
        means = self.sums / np.where(total > 0, total, 1.0)[:, None]
        means[:, 0] = 0.0
        within = self.cross + self.cross.transpose(0, 2, 1)
        np.einsum("gjj->gj", within)[:] /= 2
        kernels.moments.add_products(means, -total, pool, within)
        slopes = self.by_cell - self.sums[:, 1 : 1 + self.by_cell.shape[1], None] * means[:, None, :]
        means[:, 0] = 1.0
        means[:, 1 : 1 + self.origin.shape[1]] += self.origin
        return CellMoments(total, means, within, slopes)


class _Reducer:
    """The state of one pass."""

    def __init__(self, request: Request, empty: pl.DataFrame) -> None:
        self.request = request
        self.cells = _Index(empty.select(request.keys))
        self.pools = _Index(empty.select(request.keys[: request.pools]))
        self.factors = {name: _Index(empty.select(name)) for name in request.factors}
        self.columns: dict[tuple[str, str], int] = {}
        self.pool = np.zeros(0, np.int64)
        self.tallies = np.zeros((2 + len(request.totals), 0))
        self.sums = [_Sums(0 if index else request.slopes) for index in range(len(request.weights))]
        self.kept: list[Kept] = []
        self.rows = 0
        self.sound = True

    def add(self, batch: pl.DataFrame) -> None:
        request = self.request
        cell = self._cells(batch)
        values = np.empty((len(request.numeric), batch.height))
        for row, name in zip(values, request.numeric, strict=True):
            row[:] = batch[name].to_numpy()
        absent = np.isnan(values[-1])
        if absent.any():
            self.tallies[1] += np.bincount(cell[absent], minlength=len(self.pool))
            batch, cell, values = batch.filter(~absent), cell[~absent], values.compress(~absent, axis=1)
        self.tallies[0] += np.bincount(cell, minlength=len(self.pool))
        for tally, name in zip(self.tallies[2:], request.totals, strict=True):
            tally += np.bincount(cell, batch[name].to_numpy(), len(self.pool))
        indicators = self._indicators(batch)
        weights = [
            np.array(batch[name].to_numpy()) if name else np.ones(len(cell)) for name in request.weights
        ]
        for sums, given, weight in zip(self.sums, request.weights, weights, strict=True):
            self.sound &= not given or bool(((weight > 0) & (weight < np.inf)).all())
            sums.add(values, indicators, weight, cell, self.pool, 1 + len(values) + len(self.columns))
        stride = self.kept[0].stride if self.kept else 1
        while len(cell) > stride * KEPT_ROWS:
            stride *= 2
        step = slice(-self.rows % stride, None, stride)
        kept = Kept(stride, cell[step], weights[0][step], values.T[step], indicators.T[step])
        self.kept, self.rows = [Kept.join([*self.kept, kept])], self.rows + len(cell)

    def _cells(self, batch: pl.DataFrame) -> Ints:
        cell = self.cells.codes(batch.select(self.request.keys))
        new = self.cells.keys.slice(len(self.pool))
        pool = np.zeros(new.height, np.int64)
        if self.request.pools:
            pool = self.pools.codes(new.select(self.pools.keys.columns))
        self.pool = np.concatenate([self.pool, pool])
        self.tallies = _grown(self.tallies, len(self.tallies), len(self.pool))
        return cell

    def _indicators(self, batch: pl.DataFrame) -> Ints:
        found = np.empty((len(self.factors), batch.height), np.int64)
        first = 1 + len(self.request.numeric)
        for row, (name, index) in zip(found, self.factors.items(), strict=True):
            codes = index.codes(batch.select(name))
            if index.keys.height > MOST_COEFFICIENTS:
                raise DataError(
                    f"Covariate {self.request.factors[name]!r} has over {MOST_COEFFICIENTS:,} levels, which "
                    "is the limit of coefficients. Group its levels, or cast a number read as text."
                )
            levels = index.keys.to_series().cast(pl.String)
            self.sound &= not levels.null_count()
            columns = [self.columns.setdefault((name, level or ""), len(self.columns)) for level in levels]
            row[:] = first + np.array(columns, np.int64)[codes]
        return found

    def finish(self) -> Cells:
        count, missing, totals = self.tallies[0], self.tallies[1], self.tallies[2:]
        moments = [sums.finish(self.pool) for sums in self.sums]
        levels = list(self.columns)
        return Cells(
            self.cells.keys, self.pool, count, missing, totals, levels, moments, self.kept[0], self.sound
        )


def _reduce(request: Request, rows: pl.LazyFrame | pl.DataFrame) -> Cells:
    empty = pl.DataFrame(schema=rows.collect_schema())
    reducer = _Reducer(request, empty)
    with np.errstate(invalid="ignore", over="ignore"):
        for batch in batches(rows, max(_BATCH_VALUES // empty.width, 10_000)):
            reducer.add(batch)
        if not reducer.kept:
            reducer.add(empty)
        return reducer.finish()


def _merge(request: Request, parts: Sequence[Cells]) -> Cells:
    """Put parts into one order of cells and columns, and pool them (Chan, Golub and LeVeque 1983)."""
    stacked = pl.concat([part.keys for part in parts]).with_row_index(_CODE).sort(request.keys)
    starts = _run_starts(stacked, request.keys)
    keys = stacked.drop(_CODE).filter(starts)
    place = np.empty(stacked.height, np.int64)
    place[stacked[_CODE].to_numpy()] = np.cumsum(starts) - 1
    places = np.split(place, np.cumsum([part.keys.height for part in parts])[:-1])
    pool = np.cumsum(_run_starts(keys, request.keys[: request.pools])) - 1

    levels = sorted({level for part in parts for level in part.levels})
    first = 1 + len(request.numeric)
    position = {level: first + index for index, level in enumerate(levels)}
    columns = [np.array([*range(first), *(position[level] for level in part.levels)]) for part in parts]

    tallies = np.zeros((2 + len(request.totals), keys.height))
    kept = []
    for part, cells, moved in zip(parts, places, columns, strict=True):
        tallies[:, cells] += np.vstack([part.count, part.missing, part.totals])
        rows = part.kept
        kept.append(Kept(rows.stride, cells[rows.cell], rows.weight, rows.values, moved[rows.indicators]))
    moments = []
    with np.errstate(invalid="ignore", over="ignore"):
        for index in range(len(request.weights)):
            placed = [
                _placed(part.moments[index], part.pool, cells, moved, pool, first + len(levels))
                for part, cells, moved in zip(parts, places, columns, strict=True)
            ]
            for other in placed[1:]:
                placed[0] = _pooled(placed[0], other, pool)
            moments.append(placed[0])
    sound = all(part.sound for part in parts)
    return Cells(keys, pool, tallies[0], tallies[1], tallies[2:], levels, moments, Kept.join(kept), sound)


def _run_starts(table: pl.DataFrame, keys: Sequence[str]) -> Mask:
    """Where a sorted table's keys differ from the row above."""
    starts: Mask = np.arange(table.height) == 0
    for key in keys:
        starts |= table[key].ne_missing(table[key].shift()).to_numpy()
    return starts


def _placed(
    part: CellMoments, own_pool: Ints, cells: Ints, columns: Ints, pool: Ints, width: int
) -> CellMoments:
    """A part's moments in the merged order, with zeros where it has no rows."""
    total, means = np.zeros(len(pool)), np.zeros((len(pool), width))
    within = np.zeros((int(pool.max(initial=-1)) + 1, width, width))
    slopes = np.zeros((len(pool), part.slopes.shape[1], width))
    pools = np.zeros(len(part.within), np.int64)
    pools[own_pool] = pool[cells]
    total[cells] = part.total
    means[np.ix_(cells, columns)] = part.means
    within[np.ix_(pools, columns, columns)] = part.within
    slopes[np.ix_(cells, np.arange(slopes.shape[1]), columns)] = part.slopes
    return CellMoments(total, means, within, slopes)


def _pooled(one: CellMoments, other: CellMoments, pool: Ints) -> CellMoments:
    total = one.total + other.total
    share = other.total / np.where(total > 0, total, 1.0)
    gap, weight = other.means - one.means, one.total * share
    within = one.within + other.within
    kernels.moments.add_products(gap, weight, pool, within)
    leading = weight[:, None] * gap[:, 1 : 1 + one.slopes.shape[1]]
    slopes = one.slopes + other.slopes + leading[:, :, None] * gap[:, None, :]
    return CellMoments(total, one.means + share[:, None] * gap, within, slopes)
