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
from sae_polars.unit.poverty.units import Translation, Units

Group: TypeAlias = tuple[Any, ...]
"""The values of the `over` columns that a census has."""

_CELL, _COUNT, _SIZE = SCRATCH + "cell", SCRATCH + "count", SCRATCH + "size"
_SUM, _LEAST, _GREATEST = SCRATCH + "sum", SCRATCH + "least", SCRATCH + "greatest"
_BATCH_VALUES, _DENSE_KEYS = 2**20, 2**20
# A census value this many times the sample's range beyond it is suspect.
_FAR = 3.0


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

    @property
    def weights(self) -> dict[str, pl.Expr]:
        """The count and size. They may depend on other rows, so they are added before a census is split."""
        return {name: item.expr for name, item in {_COUNT: self.count, _SIZE: self.size}.items() if item}

    def key_schema(self, schema: pl.Schema) -> dict[str, pl.DataType]:
        """The dtypes of `places` in a table, which must have every column that is read."""
        key_names("domain", self.domain, schema, self.name)
        key_names("geographies", self.places, schema, self.name)
        for option, items in {"x": self.x, "count": [self.count], "size": [self.size]}.items():
            for item in filter(None, items):
                item.require_in(schema, option, self.name)
        return {key: schema[key] for key in self.places}

    def for_table(self, schema: pl.Schema, over: Sequence[str] = ()) -> "Census":
        """For a new census, which has these `over` columns."""

        def usable(item: Term) -> Term:
            return replace(item, source=item.name, roots=(item.name,)) if item.stands_ready(schema) else item

        count, size = (item and usable(item) for item in (self.count, self.size))
        x = tuple(map(usable, self.x))
        return replace(self, name="the new table", over=tuple(over), x=x, count=count, size=size)

    def layout(self, frame: Frame, executor: Executor | None, whole: bool = False) -> "Layout":
        """Check every row and list the cells, in one pass. `whole` refuses fractional counts."""
        schema = frame.collect_schema()
        checks = [*(rules.present(key, schema[key]) for key in self.keys), *map(rules.complete, self.x)]
        sums = {}
        if self.count is not None:
            checks.append(rules.positive(self.count, or_zero=True))
            sums[_COUNT] = pl.col(_COUNT)
            if whole:
                remedy = "Simulated indicators draw each unit: round the counts."
                broken = (self.count.expr != self.count.expr.floor()).fill_null(False)
                checks.append(rules.Rule(broken, self.count.name, "no whole number", remedy))
        if self.size is not None:
            checks.append(rules.positive(self.size))
            sums[_SIZE] = pl.col(_SIZE) * sums.get(_COUNT, 1.0)
        factors = {SCRATCH + "level" + item.name: item for item in self.x if item.categorical}
        counts = {name: sums[name] for name in sums if name == _COUNT}
        by_level = [Reduction([*self.over, name], counts) for name in factors]
        cells, spreads, *seen = reduce_rows(
            frame.lazy().with_columns(**self.weights, **{name: item.raw for name, item in factors.items()}),
            [Reduction(self.keys, sums), self._spreads(), *by_level],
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
        total = spreads[_COUNT if self.count else ROWS]
        by_group: dict[Group, dict[str, Spread]] = {}
        groups = spreads.select(self.over).rows() if self.over else [()]
        for item in (item for item in self.x if not item.categorical):
            added, least, greatest = (spreads[prefix + item.name] for prefix in (_SUM, _LEAST, _GREATEST))
            for group, *values in zip(groups, added / total, least, greatest, strict=True):
                if None not in values:
                    by_group.setdefault(group, {})[item.name] = Spread(*values)
        return Layout(
            self, cells.select(self.keys), cells[ROWS].to_numpy(), units, mass, levels, used, by_group
        )

    def _spreads(self) -> Reduction:
        """By group, the sum and the extremes of each numeric covariate over the units."""
        values = {item.name: item.expr for item in self.x if not item.categorical}
        sums = {_SUM + name: value for name, value in values.items()}
        if self.count is not None:
            count = pl.col(_COUNT)
            sums = {_COUNT: count, **{name: value * count for name, value in sums.items()}}
            values = {name: pl.when(count > 0).then(value) for name, value in values.items()}
        least, greatest = ({key + name: values[name] for name in values} for key in (_LEAST, _GREATEST))
        return Reduction(self.over, sums, least, greatest)


@dataclass(frozen=True)
class Spread:
    """A numeric covariate in the census."""

    mean: float
    least: float
    greatest: float

    def doubt(self, low: float, high: float) -> str | None:
        """What looks wrong beside the sample's range, if anything does."""
        if self.least >= low and self.greatest <= high:
            return None
        width = high - low
        if abs(self.mean - (low + high) / 2) > 0.5001 * width:
            return f"averages {self.mean:g}"
        if self.greatest > high + _FAR * width:
            return f"reaches {self.greatest:g}"
        return f"reaches {self.least:g}" if self.least < low - _FAR * width else None


@dataclass(frozen=True, eq=False)
class Layout:
    """The census's cells, sorted by key, with their `rows`, their `units` and the sum of their sizes.

    `levels` has each categorical covariate's levels; their codes run on from one covariate to the next,
    after the code 0 of levels whose every count is zero. `used` says which group has which level,
    and `spreads` describes each group's numeric covariates.
    """

    census: Census
    cells: pl.DataFrame
    rows: Ints
    units: Floats
    mass: Floats
    levels: Mapping[str, tuple[str, ...]]
    used: Mapping[str, Mapping[Group, Sequence[str]]]
    spreads: Mapping[Group, Mapping[str, Spread]]

    def translation(self, basis: Basis, ranges: Mapping[str, tuple[float, float]], cell: int) -> Translation:
        """For the group that a cell belongs to, once its covariates are compared with the sample's."""
        coding, census = basis.coding, self.census
        group = self.cells.row(cell)[: len(census.over)]
        for name, levels in self.used.items():
            coding.require_known(name, levels.get(group, ()), census.name)
        for name, spread in self.spreads.get(group, {}).items():
            low, high = ranges[name]
            if doubt := spread.doubt(low, high):
                warn(
                    f"Covariate {name!r} {doubt} in {census.name}, but runs from {low:g} to {high:g} in the "
                    "sample. Check that both tables measure it alike, and that no code for a missing value "
                    "is left in it."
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

    def computed(self, frame: Frame) -> pl.LazyFrame:
        """The census with the columns that `read` takes."""
        numeric, coded = self._covariates()
        return frame.lazy().with_columns(**numeric, **coded, **self.census.weights)

    def _covariates(self) -> tuple[dict[str, pl.Expr], dict[str, pl.Expr]]:
        """The numeric covariates, and the codes of the others."""
        census = self.census
        numeric = {f"{SCRATCH}{i}": item.expr for i, item in enumerate(census.x) if not item.categorical}
        coded, first = {}, 1
        for item in (item for item in census.x if item.categorical):
            levels = self.levels[item.name]
            code = item.expr.cast(pl.Enum(levels), strict=False).to_physical().cast(pl.Int64)
            coded[f"{SCRATCH}code{item.name}"] = (code + first).fill_null(0)
            first += len(levels)
        return numeric, coded

    def read(self, rows: pl.LazyFrame, cells: Ints | None = None) -> Iterator[Units]:
        """The `computed` rows, or those of some `cells`, a batch at a time."""
        census, index = self.census, self.cells.with_row_index(_CELL)
        numeric, coded, weights = map(list, (*self._covariates(), census.weights))
        rows = rows.select(*census.keys, *numeric, *coded, *weights)
        if cells is not None and len(cells) < index.height:
            index = index[cells]
            rows = rows.filter(pl.col(key).is_in(index[key].unique().implode()) for key in census.keys)
        find = _finder(index, census.keys)
        for batch in batches(rows, _BATCH_VALUES // max(self.width, 8)):
            order, present, starts = kernels.census.sort_by_cell(find(batch), self.cells.height)
            if len(order):
                count, size = (
                    batch[name].to_numpy()[order] if name in weights else None for name in (_COUNT, _SIZE)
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
        for part in self.read(self.computed(frame), cells):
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
