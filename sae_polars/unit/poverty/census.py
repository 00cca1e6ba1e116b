"""A census that is never held in memory: its columns, its cells, and its rows a batch at a time.

A cell is one combination of the key columns: the `over` columns that the census has, the domain, and the
columns of the further geographies.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from sae_polars import kernels
from sae_polars.core import rules
from sae_polars.core.arguments import SCRATCH, key_names, schema_of
from sae_polars.core.batches import batches
from sae_polars.core.errors import ArgumentError, DataError, listing, warn
from sae_polars.core.model_matrix import Basis
from sae_polars.core.reduction import ROWS, Reduction, reduce_rows
from sae_polars.core.terms import Term, floats, term
from sae_polars.core.types import Column, Floats, Frame, Ints, Names

Group: TypeAlias = tuple[Any, ...]
"""The values of the `over` columns that a census has."""

_CELL, _COUNT, _SIZE = SCRATCH + "cell", SCRATCH + "count", SCRATCH + "size"
_BATCH_VALUES, _DENSE_KEYS = 2**20, 2**20


@dataclass(frozen=True, eq=False)
class Units:
    """Census rows sorted by cell: cell `cells[i]` holds those from `starts[i]` to `starts[i + 1]`.

    `numeric` and `codes` hold the covariates by column. A missing `count` or `size` is 1 in every row.
    """

    cells: Ints
    starts: Ints
    numeric: Floats
    codes: Ints
    count: Floats | None
    size: Floats | None

    def __len__(self) -> int:
        return int(self.starts[-1])

    def spread(self, values: Ints) -> Ints:
        """One value a cell, repeated for each of its rows."""
        return np.repeat(values, np.diff(self.starts))

    def between(self, first: int, last: int) -> "Units":
        """A copy of a stretch of rows."""
        low, high = np.searchsorted(self.starts, first, "right") - 1, np.searchsorted(self.starts, last)
        starts = np.clip(self.starts[low : high + 1], first, last) - first
        return self._take(self.cells[low:high], starts, slice(first, last))

    def of_cells(self, cells: Ints) -> "Units":
        """A copy of the rows of some of the cells, given in rising order."""
        index = np.searchsorted(self.cells, cells)
        lengths = self.starts[index + 1] - self.starts[index]
        starts = np.concatenate([[0], np.cumsum(lengths)])
        rows = np.repeat(self.starts[index] - starts[:-1], lengths) + np.arange(starts[-1])
        return self._take(cells, starts, rows)

    def _take(self, cells: Ints, starts: Ints, rows: slice | Ints) -> "Units":
        count, size = (None if item is None else item[rows] for item in (self.count, self.size))
        numeric, codes = (
            np.ascontiguousarray(self.numeric[:, rows]),
            np.ascontiguousarray(self.codes[:, rows]),
        )
        return Units(cells, starts, numeric, codes, count, size)


@dataclass(frozen=True, eq=False)
class Linear:
    """x'β for census rows, without a column for each level. `effects` follows the codes of `Layout`."""

    constant: float
    centre: Floats
    slopes: Floats
    effects: Floats

    def apply(self, units: Units) -> Floats:
        eta = np.full(len(units), self.constant)
        kernels.census.add_linear(units.numeric, self.centre, self.slopes, units.codes, self.effects, eta)
        return eta


@dataclass(frozen=True, eq=False)
class Translation:
    """Takes coefficients of a sample's basis to a `Linear` on the census.

    `numeric` and `coded` are columns of the model matrix; a level without a column has -1.
    """

    transform: Floats
    centre: Floats
    numeric: Ints
    coded: Ints
    intercept: bool

    def linear(self, beta: Floats) -> Linear:
        raw = self.transform @ beta
        effects = np.append(raw, 0.0)[self.coded]
        constant = self.intercept * raw[0] - np.delete(raw * self.centre, self.numeric).sum()
        return Linear(float(constant), self.centre[self.numeric], raw[self.numeric], effects)


@dataclass(frozen=True, eq=False)
class Census:
    """Which columns of the census a verb reads. `name` is the option that the census was given as."""

    name: str
    over: tuple[str, ...]
    domain: tuple[str, ...]
    geographies: tuple[tuple[str, ...], ...]
    x: tuple[Term, ...]
    count: Term | None
    size: Term | None

    @classmethod
    def bind(
        cls,
        table: Frame,
        name: str,
        over: Sequence[str],
        domain: tuple[str, ...],
        geographies: Sequence[Names] | None,
        x: tuple[Term, ...],
        count: Column | None,
        size: Column | None,
    ) -> "Census":
        schema = schema_of(table, name)
        if not domain:
            raise ArgumentError("domain= must name the column, or columns, that tell the areas apart.")
        given: Sequence[Any] = geographies if isinstance(geographies, list | tuple) else [geographies]
        found = [key_names("geographies", item, schema, name) for item in given if item is not None]
        if len({frozenset(item) for item in (domain, *found)}) <= len(found):
            raise ArgumentError("geographies= repeats an entry, or the domain, which is always estimated.")
        grouped = [key for item in found for key in item if key in over]
        if grouped:
            raise ArgumentError(f"{listing(grouped)} is in both geographies= and over=. Keep it in one.")
        counted_by = None if count is None else term(count, schema, "count", table=name)
        sized_by = None if size is None else term(size, schema, "size", table=name)
        shared = key_names("over", [key for key in over if key in schema], schema, name)
        census = cls(name, shared, domain, tuple(found), x, counted_by, sized_by)
        census.key_schema(schema)
        return census

    @property
    def places(self) -> tuple[str, ...]:
        """The key columns of the result."""
        return tuple(dict.fromkeys([*self.domain, *(key for item in self.geographies for key in item)]))

    @property
    def keys(self) -> tuple[str, ...]:
        return (*self.over, *self.places)

    def key_schema(self, schema: pl.Schema) -> dict[str, pl.DataType]:
        """The dtypes of `places` in a table, which must have every column that is read."""
        key_names("domain", self.domain, schema, self.name)
        key_names("geographies", self.places, schema, self.name)
        for option, items in {"x": self.x, "count": [self.count], "size": [self.size]}.items():
            for item in filter(None, items):
                item.require_in(schema, option, self.name)
        return {key: schema[key] for key in self.places}

    def for_table(self, schema: pl.Schema) -> "Census":
        """For a new census of one group. A stored expression gives way to a column of its name."""

        def usable(item: Term) -> Term:
            ready = isinstance(item.source, bytes) and item.name in schema and item.name not in item.roots
            return replace(item, source=item.name, roots=(item.name,)) if ready else item

        count, size = (item and usable(item) for item in (self.count, self.size))
        return replace(
            self, name="the new table", over=(), x=tuple(map(usable, self.x)), count=count, size=size
        )

    def layout(self, frame: Frame, executor: Executor | None, whole: bool = False) -> "Layout":
        """Check every row and list the cells, in one pass. `whole` refuses fractional counts."""
        schema = frame.collect_schema()
        checks = [*(rules.present(key, schema[key]) for key in self.keys), *map(rules.complete, self.x)]
        sums = {}
        if self.count is not None:
            checks.append(rules.positive(self.count, or_zero=True))
            sums[_COUNT] = self.count.expr
            if whole:
                remedy = "Simulated indicators draw each unit: round the counts."
                broken = (self.count.expr != self.count.expr.floor()).fill_null(False)
                checks.append(rules.Rule(broken, self.count.name, "no whole number", remedy))
        if self.size is not None:
            checks.append(rules.positive(self.size))
            sums[_SIZE] = self.size.expr * sums.get(_COUNT, 1.0)
        factors = {SCRATCH + "level" + item.name: item for item in self.x if item.categorical}
        counts = {name: sums[name] for name in sums if name == _COUNT}
        totals = {SCRATCH + "sum" + item.name: item.expr for item in self.x if not item.categorical}
        by_level = [Reduction([*self.over, name], counts) for name in factors]
        cells, means, *seen = reduce_rows(
            frame.lazy().with_columns(**{name: item.raw for name, item in factors.items()}),
            [Reduction(self.keys, sums), Reduction(self.over, totals), *by_level],
            rules=checks,
            named_by=self.keys,
            table=self.name,
            executor=executor,
        )
        cells = cells.sort(self.keys)
        units = floats(cells[_COUNT if self.count else ROWS])
        mass = floats(cells[_SIZE]) if self.size else units
        used: dict[str, dict[Group, list[str]]] = {item.name: {} for item in factors.values()}
        for (name, item), table in zip(factors.items(), seen, strict=True):
            table = table.filter(pl.col(_COUNT) > 0) if counts else table
            for row in table.select(*self.over, pl.col(name).cast(pl.String)).rows():
                used[item.name].setdefault(row[:-1], []).append(row[-1])
        levels = {name: tuple(sorted(set().union(*found.values()))) for name, found in used.items()}
        means = means.select(*self.over, *(means[name] / means[ROWS] for name in totals))
        by_group = {row[: len(self.over)]: row[len(self.over) :] for row in means.rows()}
        return Layout(
            self, cells.select(self.keys), cells[ROWS].to_numpy(), units, mass, levels, used, by_group
        )


@dataclass(frozen=True, eq=False)
class Layout:
    """The census's cells, sorted by key, with their `rows`, their `units` and the sum of their sizes.

    `levels` has each categorical covariate's levels; their codes run on from one covariate to the next,
    after the code 0 of levels whose every count is zero. `used` says which group has which level,
    and `means` has each group's means of the numeric covariates.
    """

    census: Census
    cells: pl.DataFrame
    rows: Ints
    units: Floats
    mass: Floats
    levels: Mapping[str, tuple[str, ...]]
    used: Mapping[str, Mapping[Group, Sequence[str]]]
    means: Mapping[Group, Sequence[float]]

    def translation(self, basis: Basis, ranges: Mapping[str, tuple[float, float]], cell: int) -> Translation:
        """For the group that a cell belongs to, once its covariates are compared with the sample's."""
        coding, census = basis.coding, self.census
        group = self.cells.row(cell)[: len(census.over)]
        for name, levels in self.used.items():
            coding.require_known(name, levels.get(group, ()), census.name)
        for (name, (low, high)), mean in zip(ranges.items(), self.means.get(group, ()), strict=True):
            if abs(mean - (low + high) / 2) > 0.5001 * (high - low):
                warn(
                    f"Covariate {name!r} averages {mean:g} in {census.name}, but runs from {low:g} to "
                    f"{high:g} in the sample. Check that both tables measure it alike."
                )
        place = {(item.name, level): index for index, (item, level) in enumerate(coding.columns) if item}
        numeric = [place[item.name, None] for item in coding.terms if not item.categorical]
        coded = [-1, *(place.get((name, level), -1) for name in self.levels for level in self.levels[name])]
        return Translation(
            basis.transform, basis.centre, np.array(numeric, np.int64), np.array(coded), coding.intercept
        )

    @property
    def width(self) -> int:
        """How many values `Units` holds for a row."""
        return max(1, len(self.census.x) + bool(self.census.count) + bool(self.census.size))

    def read(self, frame: Frame, cells: Ints | None = None) -> Iterator[Units]:
        """The rows, or those of some `cells`, a batch at a time."""
        census = self.census
        values = {f"{SCRATCH}{i}": item.expr for i, item in enumerate(census.x) if not item.categorical}
        numeric, first = list(values), 1
        for item in (item for item in census.x if item.categorical):
            levels = self.levels[item.name]
            code = item.expr.cast(pl.Enum(levels), strict=False).to_physical().cast(pl.Int64)
            values[f"{SCRATCH}code{item.name}"] = (code + first).fill_null(0)
            first += len(levels)
        coded = list(values)[len(numeric) :]
        values |= {
            name: item.expr for name, item in {_COUNT: census.count, _SIZE: census.size}.items() if item
        }
        rows, index = frame.lazy().with_columns(**values), self.cells.with_row_index(_CELL)
        rows = rows.select(*census.keys, *values)
        if cells is not None and len(cells) < index.height:
            index = index[cells]
            rows = rows.filter(pl.col(key).is_in(index[key].unique().implode()) for key in census.keys)
        find = _finder(index, census.keys)
        for batch in batches(rows, _BATCH_VALUES // max(self.width, 8)):
            order, present, starts = kernels.census.sort_by_cell(find(batch), self.cells.height)
            if len(order):
                count, size = (
                    batch[name].to_numpy()[order] if name in values else None for name in (_COUNT, _SIZE)
                )
                columns = _gather(batch, numeric, order, np.float64), _gather(batch, coded, order, np.int64)
                yield Units(present, starts, *columns, count, size)

    def load(self, frame: Frame, cells: Ints) -> Units:
        """All the rows of some cells, given in rising order."""
        starts = np.concatenate([[0], np.cumsum(self.rows[cells])])
        total, coded = starts[-1], len(self.levels)
        numeric, codes = np.empty((len(self.census.x) - coded, total)), np.empty((coded, total), np.int64)
        count, size = (np.empty(total) if item else None for item in (self.census.count, self.census.size))
        filled = starts[:-1].copy()
        for part in self.read(frame, cells):
            index, lengths = np.searchsorted(cells, part.cells), np.diff(part.starts)
            rows = part.spread(filled[index] - part.starts[:-1]) + np.arange(len(part))
            filled[index] += lengths
            self.require_unchanged(bool((filled <= starts[1:]).all()))
            numeric[:, rows], codes[:, rows] = part.numeric, part.codes
            for whole, piece in ((count, part.count), (size, part.size)):
                if whole is not None:
                    whole[rows] = piece
        self.require_unchanged(np.array_equal(filled, starts[1:]))
        return Units(cells, starts, numeric, codes, count, size)

    def require_unchanged(self, same: bool) -> None:
        if not same:
            raise DataError(
                f"The rows of {self.census.name} changed between two readings. Seed any random step in its "
                "query, or write it to a file first."
            )


def _finder(index: pl.DataFrame, keys: Sequence[str]) -> Callable[[pl.DataFrame], Ints]:
    """A function that gives each row's cell, or -1. One key of nearby integers needs no join."""

    def joined(batch: pl.DataFrame) -> Ints:
        found = batch.select(keys).join(index, on=keys, how="left", maintain_order="left")
        return found[_CELL].cast(pl.Int64).fill_null(-1).to_numpy(writable=True)

    key = index[keys[0]]
    if len(keys) > 1 or not key.dtype.is_integer() or max(-key[0], key[-1]) > 2**62:
        return joined
    origin = key[0] - 1
    if key[-1] - origin > _DENSE_KEYS:
        return joined
    table = np.full(key[-1] - origin + 2, -1)
    table[key.cast(pl.Int64).to_numpy() - origin] = index[_CELL].to_numpy()

    def looked_up(batch: pl.DataFrame) -> Ints:
        if batch[key.name].has_nulls():
            return joined(batch)
        offset: Ints = batch[key.name].cast(pl.Int64).to_numpy() - origin
        return table.take(offset, mode="clip")

    return looked_up


def _gather(batch: pl.DataFrame, names: Sequence[str], order: Ints, kind: type) -> NDArray[Any]:
    columns: NDArray[Any] = np.empty((len(names), len(order)), kind)
    for name, column in zip(names, columns, strict=True):
        batch[name].to_numpy().take(order, out=column, mode="clip")
    return columns
