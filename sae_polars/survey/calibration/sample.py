"""The units of a sample, held in memory or read again for each round of sums."""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
import polars as pl

from sae_polars.core.arguments import SCRATCH
from sae_polars.core.batches import batches
from sae_polars.core.deferral import settled
from sae_polars.core.errors import DataError
from sae_polars.core.partitions import map_partitions
from sae_polars.core.replicates import run_tasks
from sae_polars.core.terms import floats
from sae_polars.core.types import Floats, Frame, Ints
from sae_polars.survey.calibration.cells import SQUARES, WEIGHTED_ROWS, Layout, scratch, stacked
from sae_polars.survey.calibration.units import Units, averaged, variables

T = TypeVar("T")
Task: TypeAlias = tuple[int, Callable[[Units], T]]
"""A group, and a function of a block of its units whose results can be added."""

MOST_HELD_VALUES = 20_000_000
"""Beyond this many numbers, the rows of a LazyFrame are read again rather than held."""

_BATCH_VALUES = 2_000_000
_CELL = SCRATCH + "cell"


class Sample(Protocol):
    def visit(self, tasks: Sequence[Task[T]]) -> list[T]:
        """Each task's sum over the units of its group."""


def sample_of(frame: Frame, layout: Layout, centres: Floats, executor: Executor | None) -> Sample:
    """The units to solve on. Numeric columns are taken about `centres`, which has one row a group."""
    recipe = layout.recipe
    widths = layout.edges[:, -1] + len(recipe.numeric)
    if not recipe.by_row:
        return Held([list(units.blocks()) for units in _cell_units(layout, centres, widths)])
    keys = recipe.keys(layout.groups.over)
    columns = {scratch("weight", index): weight for index, weight in enumerate(recipe.weights)}
    columns |= {scratch("value", index): item.expr for index, item in enumerate(recipe.numeric)}
    rows = frame.lazy().with_columns(**columns)
    cells = layout.cells.select(keys).with_row_index(_CELL)
    reader = Reader(cells, layout.group, layout.codes, widths, centres, len(recipe.weights))
    values = layout.rows.sum() * (len(recipe.weights) + 2 * len(recipe.margins))
    if executor is not None or (isinstance(frame, pl.LazyFrame) and values > MOST_HELD_VALUES):
        return Streamed(settled(rows), reader, executor)
    held: list[list[Units]] = [[] for _ in widths]
    for group, units in reader.units(reader.located(rows).collect(engine="streaming")):
        held[group].append(units)
    return Held(held)


def _cell_units(layout: Layout, centres: Floats, widths: Ints) -> Iterator[Units]:
    """Each group's cells, or its households."""
    cells = layout.cells
    rows = floats(cells.get_column(WEIGHTED_ROWS)) if WEIGHTED_ROWS in cells.columns else layout.rows
    squares = floats(cells.get_column(SQUARES)) if SQUARES in cells.columns else np.zeros(cells.height)
    for group, own in enumerate(layout.groups.rows):
        numbers = layout.values[:, own].T - centres[group]
        matrix = variables(layout.codes[own], numbers, widths[group])
        if not layout.recipe.cluster:
            yield Units(matrix, layout.weights[:, own], rows[own], squares[own])
            continue
        # Members take their household's mean of each variable, and so its one ratio (Lemaître and Dufour).
        household = layout.household[own] - layout.household[own[0]]
        summed = partial(np.add.reduceat, indices=np.flatnonzero(np.diff(household, prepend=-1)), axis=-1)
        means = averaged(matrix, household, layout.rows[own])
        yield Units(means, summed(layout.weights[:, own]), summed(rows[own]), summed(squares[own]))


@dataclass(frozen=True, eq=False)
class Held:
    """Each group's blocks of units."""

    blocks: Sequence[Sequence[Units]]

    def visit(self, tasks: Sequence[Task[T]]) -> list[T]:
        calls = [partial(task, units) for group, task in tasks for units in self.blocks[group]]
        size = sum(len(units.rows) for group, _ in tasks for units in self.blocks[group])
        threaded = size > 10_000 * len(calls)
        results = iter(run_tasks(calls, label="calibrating") if threaded else (call() for call in calls))
        return [_added(next(results) for _ in self.blocks[group]) for group, _ in tasks]


@dataclass(frozen=True, eq=False)
class Reader:
    """Turns rows into units. It is all that a worker needs to know of the calibration."""

    cells: pl.DataFrame
    group: Ints
    codes: Ints
    widths: Ints
    centres: Floats
    weights: int

    def located(self, rows: pl.LazyFrame) -> pl.LazyFrame:
        """The rows with the number of their cell in place of its keys, and only the working columns."""
        keys = self.cells.columns[1:]
        rows = rows.select(*keys, pl.selectors.starts_with(SCRATCH))
        if not keys:
            return rows.with_columns(pl.lit(0).alias(_CELL))
        return rows.join(self.cells.lazy(), on=keys, how="left", maintain_order="left").drop(keys)

    def units(self, rows: pl.DataFrame) -> Iterator[tuple[int, Units]]:
        if rows.get_column(_CELL).null_count():
            raise DataError("The frame gave other rows when it was read again. Collect it, or save it first.")
        cell = rows.get_column(_CELL).to_numpy()
        weights, values = stacked(rows, "weight", self.weights), stacked(rows, "value", self.centres.shape[1])
        if len(self.widths) > 1:
            order = np.argsort(self.group[cell], kind="stable")
            cell, weights, values = cell[order], weights[:, order], values[:, order]
        ends = np.cumsum(np.bincount(self.group[cell]))
        for group, (start, end) in enumerate(zip([0, *ends], ends, strict=False)):
            if start < end:
                own = weights[:, start:end]
                numbers = values[:, start:end].T - self.centres[group]
                matrix = variables(self.codes[cell[start:end]], numbers, self.widths[group])
                for units in Units(matrix, own, (own[0] > 0).astype(np.float64), own[0] ** 2).blocks():
                    yield group, units

    def visit(self, tasks: Sequence[Task[T]], rows: pl.LazyFrame) -> dict[int, T]:
        """The sums over some of the rows, by task number. A task whose group has no row here is left out."""
        by_group = defaultdict(list)
        for index, (group, task) in enumerate(tasks):
            by_group[group].append((index, task))
        sums: dict[int, T] = {}
        size = max(_BATCH_VALUES // (self.weights + self.codes.shape[1] + self.centres.shape[1]), 20_000)
        for batch in batches(self.located(rows), size):
            for group, units in self.units(batch):
                _add_to(sums, ((index, task(units)) for index, task in by_group[group]))
        return sums


@dataclass(frozen=True, eq=False)
class Streamed:
    """Rows that stay in their files: each visit is one pass."""

    rows: pl.LazyFrame
    reader: Reader
    executor: Executor | None

    def visit(self, tasks: Sequence[Task[T]]) -> list[T]:
        sums: dict[int, T] = {}
        for part in map_partitions(partial(self.reader.visit, tasks), self.rows, self.executor):
            _add_to(sums, part.items())
        return [sums[index] for index in range(len(tasks))]


def _added(items: Iterable[T]) -> T:
    return reduce(operator.add, items)


def _add_to(sums: dict[int, Any], items: Iterable[tuple[int, Any]]) -> None:
    for index, value in items:
        sums[index] = sums[index] + value if index in sums else value
