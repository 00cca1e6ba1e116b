"""Sums over the rows of a census, in one pass, on threads and on an executor's workers."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
import polars as pl

from sae_polars.core.partitions import map_partitions
from sae_polars.core.replicates import stream_tasks
from sae_polars.core.types import Floats, Frame, Ints
from sae_polars.unit.poverty.census import Layout
from sae_polars.unit.poverty.units import Linear, Units

# Few enough rows for a task's arrays to stay in the processor's cache.
_TASK_ROWS = 32_768


class Summand(Protocol):
    """A table of sums over the rows of the cells from `first` to `last`."""

    @property
    def first(self) -> int: ...
    @property
    def last(self) -> int: ...
    @property
    def shape(self) -> tuple[int, ...]: ...

    def __call__(self, units: Units) -> tuple[Ints, Floats]:
        """The distinct rows of the table that these units add to, and what they add."""


class Law(Protocol):
    """The distribution of every unit's outcome, given its x'β and its domain."""

    @property
    def linear(self) -> Linear: ...

    def expected(self, eta: Floats, domain: Ints) -> Floats:
        """The mean of each indicator's term (first axis) in each unit."""

    def moments(self, eta: Floats, domain: Ints) -> tuple[Floats, Floats]:
        """Those means, and the variances."""


@dataclass(frozen=True, eq=False)
class Expectations:
    """By cell and indicator, the size-weighted sum of the expected terms under each law of `estimates`.

    With `truths`, which share one x'β, each sum is less its truth's, and one more layer holds the variance
    of the true sums, added over the truths.
    """

    first: int
    domain: Ints
    indicators: int
    estimates: Sequence[Law]
    truths: Sequence[Law]

    @property
    def last(self) -> int:
        return self.first + len(self.domain)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.domain), len(self.estimates) + bool(self.truths), self.indicators

    def __call__(self, units: Units) -> tuple[Ints, Floats]:
        cells = units.cells - self.first
        domain, weight = units.spread(self.domain[cells]), product(units.count, units.size)
        sums = np.zeros((len(cells), *self.shape[1:]))

        def by_cell(terms: Floats, factor: Floats | None) -> Floats:
            return np.add.reduceat(terms if factor is None else terms * factor, units.starts[:-1], axis=1).T

        for index, law in enumerate(self.estimates):
            sums[:, index] = by_cell(law.expected(law.linear.apply(units), domain), weight)
        if self.truths:
            eta, square = self.truths[0].linear.apply(units), product(weight, units.size)
            for index, law in enumerate(self.truths):
                mean, variance = law.moments(eta, domain)
                sums[:, index] -= by_cell(mean, weight)
                sums[:, -1] += by_cell(variance, square)
        return cells, sums


def product(one: Floats | None, other: Floats | None) -> Floats | None:
    """The product of two columns, where None stands for ones."""
    return other if one is None else one if other is None else one * other


def sum_census(
    frame: Frame, layout: Layout, summands: Sequence[Summand], executor: Executor | None
) -> list[Floats]:
    """Every summand's table. With an executor, each worker sums its own files."""
    tables, rows = [np.zeros(item.shape) for item in summands], 0
    work = partial(_sum_part, layout, summands)
    for count, parts in map_partitions(work, layout.computed(frame), executor):
        rows += count
        for table, (index, values) in zip(tables, parts, strict=True):
            table[index] += values
    layout.require_unchanged(rows == layout.rows.sum())
    return tables


def _sum_part(
    layout: Layout, summands: Sequence[Summand], frame: pl.LazyFrame
) -> tuple[int, list[tuple[Ints, Floats]]]:
    tables, rows = [np.zeros(item.shape) for item in summands], 0
    spans = np.array([(item.first, item.last) for item in summands])

    def tasks() -> Iterator[tuple[int, Callable[[], tuple[int, Ints, Floats]]]]:
        nonlocal rows
        for units in layout.read(frame):
            rows += len(units)
            limits = units.starts[np.searchsorted(units.cells, spans)]
            for number, (low, high) in enumerate(limits.tolist()):
                for first in range(low, high, _TASK_ROWS):
                    last = min(first + _TASK_ROWS, high)
                    yield last - first, partial(_add, summands[number], number, units, first, last)

    total = int(np.diff(np.concatenate([[0], np.cumsum(layout.rows)])[spans]).sum())
    for number, index, values in stream_tasks(tasks(), label="census", total=total):
        tables[number][index] += values
    touched = [np.flatnonzero(table.reshape(len(table), -1).any(axis=1)) for table in tables]
    return rows, [(index, tables.pop(0)[index]) for index in touched]


def _add(summand: Summand, number: int, units: Units, first: int, last: int) -> tuple[int, Ints, Floats]:
    # A sum that is not finite becomes a null with a note.
    with np.errstate(over="ignore", invalid="ignore"):
        return number, *summand(units.between(first, last))
