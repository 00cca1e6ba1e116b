"""One group's known totals: the checks that precede any iteration, and the problems handed to the solver."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from sae_polars.core.errors import DataError, counted, listing, warn
from sae_polars.core.rules import key_listing
from sae_polars.core.types import Floats, Ints
from sae_polars.survey.calibration.cells import Layout, Recipe, stacked
from sae_polars.survey.calibration.margins import TOTAL
from sae_polars.survey.calibration.newton import CONSISTENT, Problem
from sae_polars.survey.codes import summed

# A multiplier that brings F to exactly zero, even when diluted over a large household.
_SILENCED = -1e9


@dataclass(frozen=True, eq=False)
class NumericSums:
    """Each cell's weighted total, least and greatest value of each numeric column, one row a column."""

    total: Floats
    least: Floats
    most: Floats

    @classmethod
    def of(cls, layout: Layout) -> "NumericSums":
        cells, count = layout.cells, len(layout.recipe.numeric)
        ends = (stacked(cells, "value", count, end) for end in ("_least", "_most"))
        return cls(stacked(cells, "total", count), *ends)


@dataclass(frozen=True, eq=False)
class Targets:
    """`given` holds each target and `before` the sample's total. The first problem is the base weight's.

    The problems take numeric columns about `centre`, which changes no weight once the population's size is
    among the targets, and saves the digits of a column with a large mean.
    """

    levels: Sequence[pl.DataFrame]
    edges: Ints
    given: Floats
    before: Floats
    centre: Floats
    problems: Sequence[Problem]

    @classmethod
    def of(cls, layout: Layout, sums: NumericSums, tables: Sequence[pl.DataFrame], group: int) -> "Targets":
        recipe, own, edges = layout.recipe, layout.groups.rows[group], layout.edges[group]
        levels, first = tables[: len(recipe.categorical)], int(edges[-1])
        given = np.concatenate([table.get_column(TOTAL).to_numpy() for table in tables])
        weights, codes = layout.weights[:, own], layout.codes[own]
        counts = [summed(codes.ravel(), np.repeat(row, len(levels)), first) for row in weights]
        for column, count in enumerate(counts):
            _require_sample(recipe, levels, edges, given[:first], count, weights[column].sum(), column)

        targets = given.copy()
        size = _common_size(recipe, edges, targets) if levels else math.nan
        if (math.isclose(size, 1) or math.isclose(size, 100)) and layout.rows[own].sum() > size:
            warn(
                f"The margins add up to {size:g}, so the weights will too. If these are shares, multiply "
                "them by the size of the population before estimating totals."
            )
        totals = sums.total[:, own].sum(axis=1)
        centre = np.zeros(len(totals))
        scale = np.full(len(given), np.nan)
        if recipe.numeric:
            least, most = sums.least[:, own].min(axis=1), sums.most[:, own].max(axis=1)
            constant = least == most
            # A centre with few binary digits is multiplied by the population's size without rounding.
            grain = np.ldexp(1.0, np.frexp(most - least)[1] - 8)
            centre = np.where(constant, least, np.rint(totals / weights[0].sum() / grain) * grain)
            if not levels and (constant & (least != 0)).any():
                unit = int(np.argmax(constant & (least != 0)))
                size, centre[unit] = given[unit] / least[unit], 0.0
            if math.isnan(size):
                centre[:] = 0.0
            else:
                targets[first:] -= centre * size
            scale[first:][constant] = np.abs(given[first:][constant])

        problems = []
        for column, count in enumerate(counts):
            scale[:first] = np.maximum(targets[:first], 1e-3 * count)
            start = _start(recipe, edges, targets, count)
            before = float(weights[column].sum())
            problems.append(Problem(group, column, targets, scale.copy(), start, before, size))
        return cls(levels, edges, given, np.concatenate([counts[0], totals]), centre, problems)

    def label(self, recipe: Recipe, index: int) -> str:
        """A target's name in a message."""
        place = int(np.searchsorted(self.edges, index, side="right")) - 1
        if place == len(self.levels):
            return recipe.numeric[index - int(self.edges[-1])].name
        margin = recipe.categorical[place]
        level = self.levels[place].row(int(index - self.edges[place]), named=True)
        return f"{margin.name} = {' × '.join(str(level[key]) for key in margin.keys)}".removesuffix(" = ")


def in_replicate(recipe: Recipe, column: int) -> str:
    """The opening of a message about one column of weights."""
    return f"In the replicate {recipe.replicates[column - 1].name!r}: " if column else ""


def _require_sample(
    recipe: Recipe,
    levels: Sequence[pl.DataFrame],
    edges: Ints,
    targets: Floats,
    counts: Floats,
    total: float,
    column: int,
) -> None:
    if total <= 0:
        raise DataError(f"{in_replicate(recipe, column)}The weights are all zero, so none can be adjusted.")
    empty = (targets > 0) & (counts <= 0)
    if not empty.any():
        return
    place = int(np.searchsorted(edges, np.argmax(empty), side="right")) - 1
    margin = recipe.categorical[place]
    lost = levels[place].filter(empty[edges[place] : edges[place + 1]]).select(margin.keys)
    raise DataError(
        f"{in_replicate(recipe, column)}The margin {margin.name!r} has a positive total for "
        f"{counted(lost.height, 'category', 'categories')} with no sample (no row of positive weight): "
        f"{key_listing(lost.sort(margin.keys))}. Merge each with a category that has some."
    )


def _common_size(recipe: Recipe, edges: Ints, targets: Floats) -> float:
    """The population's size. Margins that differ from it only by rounding are scaled to it, in place."""
    sizes = np.add.reduceat(targets[: edges[-1]], edges[:-1])
    if np.ptp(sizes) > CONSISTENT * sizes.max():
        shown = ", ".join(
            f"{item.name!r} {size:,.12g}" for item, size in zip(recipe.categorical, sizes, strict=True)
        )
        raise DataError(
            f"The margins have different grand totals: {shown}. Each must count the same population: "
            "correct them, or scale them to one total."
        )
    if sizes.max() == 0:
        raise DataError("The totals of the margins are all zero. Give the counts of the population.")
    targets[: edges[-1]] *= np.repeat(sizes.mean() / sizes, np.diff(edges))
    return float(sizes.mean())


def _start(recipe: Recipe, edges: Ints, targets: Floats, counts: Floats) -> Floats:
    """Multipliers that post-stratify on the finest margin, where the method has no bounds to cross."""
    start, distance = np.zeros(len(targets)), recipe.distance
    if len(counts) and distance.method in ("linear", "raking") and not distance.bounded:
        finest = int(np.argmax(np.diff(edges)))
        used = np.arange(edges[finest], edges[finest + 1])
        used = used[targets[used] > 0]
        ratio = targets[used] / counts[used]
        start[used] = np.log(ratio) if distance.method == "raking" else ratio - 1
    if distance.lower == 0:
        start[: len(counts)][targets[: len(counts)] == 0] = _SILENCED
    return start


def require_agreement(layout: Layout, targets: Targets, group: int) -> None:
    """Name two crossed margins that give different totals for the categories which they share."""
    own = layout.groups.rows[group]
    cells = layout.cells[own]
    for (i, one), (j, other) in itertools.combinations(enumerate(layout.recipe.categorical), 2):
        shared = [key for key in one.keys if key in other.keys]
        if not shared:
            continue
        # The sample's keys are used, as the two margins may hold theirs in different types.
        part = cells.select(pl.struct(shared).rank("dense") - 1).to_series().to_numpy()
        sums = []
        for margin in (i, j):
            codes, cell = np.unique(layout.codes[own, margin], return_index=True)
            sums.append(np.bincount(part[cell], targets.given[codes]))
        differ = np.flatnonzero(np.abs(sums[0] - sums[1]) > CONSISTENT * np.maximum(*sums))
        if len(differ):
            keys = cells.select(shared)[np.unique(part, return_index=True)[1][differ]]
            raise DataError(
                f"The margins {one.name!r} and {other.name!r} conflict over {listing(shared)} "
                f"{key_listing(keys)}: for {key_listing(keys.head(1))} the first adds up to "
                f"{sums[0][differ[0]]:,.12g} and the second to {sums[1][differ[0]]:,.12g}. Make them agree."
            )
