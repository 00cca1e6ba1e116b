"""The distinct cells of a sample, and the targets that each cell counts toward."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from sae_polars.core.arguments import SCRATCH
from sae_polars.core.errors import DataError, counted, listing
from sae_polars.core.groups import Groups
from sae_polars.core.keys import match_keys
from sae_polars.core.reduction import ROWS, Reduction, reduce_rows
from sae_polars.core.rules import complete, enforce, key_listing, positive, present
from sae_polars.core.terms import Term, floats
from sae_polars.core.types import Floats, Frame, Ints
from sae_polars.survey.calibration.distance import Distance
from sae_polars.survey.calibration.margins import Margin

SQUARES, WEIGHTED_ROWS = SCRATCH + "squares", SCRATCH + "weighted_rows"


def scratch(kind: str, *indexes: int) -> str:
    """The name of a working column of which there are several."""
    return SCRATCH + "_".join([kind, *map(str, indexes)])


@dataclass(frozen=True, eq=False)
class Recipe:
    """What a call asks for, apart from the totals themselves."""

    margins: tuple[Margin, ...]
    weight: Term | None
    replicates: tuple[Term, ...]
    cluster: tuple[str, ...]
    distance: Distance
    alias: str

    @cached_property
    def categorical(self) -> tuple[Margin, ...]:
        return tuple(margin for margin in self.margins if margin.numeric is None)

    @cached_property
    def numeric(self) -> tuple[Term, ...]:
        return tuple(margin.numeric for margin in self.margins if margin.numeric is not None)

    @property
    def by_row(self) -> bool:
        """Whether the weight ratio varies within a cell."""
        return bool(self.numeric) and not self.cluster

    @property
    def weights(self) -> list[pl.Expr]:
        """The base weight, then each replicate."""
        base = self.weight.expr if self.weight else pl.lit(1.0, pl.Float64)
        return [base, *(item.expr for item in self.replicates)]

    @property
    def outputs(self) -> list[str]:
        """The new column for each of `weights`."""
        return [self.alias, *(f"{self.alias}_{index + 1}" for index in range(len(self.replicates)))]

    def keys(self, over: Sequence[str]) -> list[str]:
        """The columns that tell cells apart."""
        return list(
            dict.fromkeys([*over, *self.cluster, *(key for item in self.margins for key in item.keys)])
        )

    def households(self, over: Sequence[str]) -> list[str]:
        return list(dict.fromkeys([*over, *self.cluster]))

    def schema(self, schema: pl.Schema) -> pl.Schema:
        """The schema of the result."""
        return pl.Schema({**schema, **dict.fromkeys(self.outputs, pl.Float64())})


def read_cells(
    frame: Frame, recipe: Recipe, over: Sequence[str], executor: Executor | None, *, spread: bool = False
) -> pl.DataFrame:
    """One pass that checks the rows and sums them by cell. `spread` adds what the design effect needs."""
    weights, keys = recipe.weights, recipe.keys(over)
    sums = {scratch("weight", index): weight for index, weight in enumerate(weights)}
    ranged = dict(sums) if recipe.cluster else {}
    for index, item in enumerate(recipe.numeric):
        ranged[scratch("value", index)] = item.expr
        sums[scratch("total", index)] = weights[0] * item.expr
        if recipe.cluster:
            sums[scratch("value", index)] = item.expr
    if spread:
        sums |= {SQUARES: weights[0] * weights[0], WEIGHTED_ROWS: (weights[0] > 0).cast(pl.Int64)}
    reduction = Reduction(
        keys,
        sums,
        least={name + "_least": value for name, value in ranged.items()},
        greatest={name + "_most": value for name, value in ranged.items()},
    )
    rules = [positive(recipe.weight, or_zero=True)] if recipe.weight else []
    rules += [complete(item) for item in (*recipe.replicates, *recipe.numeric)]
    named_by = recipe.households(over) if recipe.cluster else ()
    (cells,) = reduce_rows(frame, [reduction], rules=rules, named_by=named_by, executor=executor)
    columns = [cells.get_column(key) for key in keys]
    if any(column.null_count() or (column.dtype.is_float() and column.is_nan().any()) for column in columns):
        enforce(frame, [present(column.name, column.dtype) for column in columns])
    return cells.sort(recipe.households(over)) if recipe.cluster else cells


def stacked(cells: pl.DataFrame, kind: str, count: int, suffix: str = "") -> Floats:
    """Several working columns as an array, one row each."""
    found = np.empty((count, cells.height))
    for index in range(count):
        found[index] = cells.get_column(scratch(kind, index) + suffix).to_numpy()
    return found


@dataclass(frozen=True, eq=False)
class Layout:
    """Cells matched to targets. Each group numbers its targets: margin after margin, the numeric ones last.

    `codes[cell, margin]` is the number of the cell's target, and `edges[group, margin]` that of the margin's
    first one; the last edge is where the numeric targets begin.
    """

    recipe: Recipe
    cells: pl.DataFrame
    groups: Groups
    group: Ints
    codes: Ints
    edges: Ints

    @classmethod
    def of(
        cls, recipe: Recipe, cells: pl.DataFrame, groups: Groups, levels: Sequence[Sequence[pl.DataFrame]]
    ) -> "Layout":
        """`levels[margin][group]` holds the categories that have a target, one a row."""
        group = np.empty(cells.height, np.int64)
        group[groups.order] = np.repeat(np.arange(len(groups)), [len(rows) for rows in groups.rows])
        codes = np.empty((cells.height, len(levels)), np.int64)
        edges = np.zeros((len(groups), len(levels) + 1), np.int64)
        for index, (margin, tables) in enumerate(zip(recipe.categorical, levels, strict=True)):
            heights = np.array([table.height for table in tables])
            edges[:, index + 1] = edges[:, index] + heights
            codes[:, index] = edges[group, index]
            if margin.keys:
                position = _find(margin, cells, groups.stack(tables)[0], groups.over)
                codes[:, index] += position - (np.cumsum(heights) - heights)[group]
        return cls(recipe, cells, groups, group, codes, edges)

    @cached_property
    def weights(self) -> Floats:
        """Each cell's sum of base weights, then of each replicate."""
        return stacked(self.cells, "weight", 1 + len(self.recipe.replicates))

    @cached_property
    def rows(self) -> Floats:
        return floats(self.cells.get_column(ROWS))

    @cached_property
    def values(self) -> Floats:
        """With households, each cell's mean of each numeric column, one row a column."""
        return stacked(self.cells, "value", len(self.recipe.numeric)) / self.rows

    @cached_property
    def household(self) -> Ints:
        """Each cell's household, numbered in the order of the cells. Its weights must be equal."""
        keys = self.recipe.households(self.groups.over)
        found = self.cells.select(pl.struct(keys).rle_id()).to_series().to_numpy().astype(np.int64)
        starts = np.flatnonzero(np.diff(found, prepend=-1))
        for index, item in enumerate([self.recipe.weight, *self.recipe.replicates]):
            name = scratch("weight", index)
            least = np.minimum.reduceat(self.cells.get_column(name + "_least").to_numpy(), starts)
            most = np.maximum.reduceat(self.cells.get_column(name + "_most").to_numpy(), starts)
            unequal = most - least > 1e-9 * np.abs(most)
            if item is not None and unequal.any():
                at_fault = self.cells.select(keys)[starts[unequal]]
                raise DataError(
                    f"Column {item.name!r} varies within {counted(at_fault.height, 'cluster')} "
                    f"({listing(keys)} {key_listing(at_fault)}), so the new weights cannot be equal there. "
                    "Name in cluster= every column that identifies a household, or average the weight first: "
                    f"pl.col({item.name!r}).mean().over({list(keys)!r})."
                )
        return found


def _find(margin: Margin, cells: pl.DataFrame, levels: pl.DataFrame, over: Sequence[str]) -> Ints:
    """Each cell's row in `levels`."""
    keys = [*over, *margin.keys]
    wanted = pl.DataFrame([cells.get_column(key) for key in keys])
    known = pl.DataFrame([levels.get_column(key) for key in keys])
    position = match_keys(wanted, known, "the frame", "the margins")
    if (position < 0).any():
        lost = wanted.filter(position < 0).unique().sort(keys)
        rows = int(cells.get_column(ROWS).filter(position < 0).sum())
        raise DataError(
            f"The margins have no total for {counted(lost.height, 'category', 'categories')} of "
            f"{listing(keys)} that the frame has in {counted(rows, 'row')}: {key_listing(lost)}. "
            "Give each a total, or merge it with another category."
        )
    return position
