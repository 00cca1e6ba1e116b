"""From multipliers to weights: a small table of factors, joined to the rows."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from sae_polars.core.arguments import SCRATCH
from sae_polars.core.types import Floats, Frame
from sae_polars.survey.calibration.cells import Layout, Recipe, scratch

# Stands in as the join key when a single numeric margin leaves the sample one cell.
_EVERY_ROW = SCRATCH + "every_row"


def factor_schema(recipe: Recipe, over: Sequence[str], schema: pl.Schema) -> pl.Schema:
    keys = {key: schema[key] for key in _keys(recipe, over)} or {_EVERY_ROW: pl.Boolean()}
    names = [scratch("factor", column) for column in range(len(recipe.outputs))]
    for index in range(len(recipe.numeric) if recipe.by_row else 0):
        names += [scratch("centre", index), *(scratch("slope", index, j) for j in range(len(recipe.outputs)))]
    return pl.Schema({**keys, **dict.fromkeys(names, pl.Float64())})


def factors(layout: Layout, multipliers: Sequence[Floats], centres: Floats) -> pl.DataFrame:
    """The weight ratio of each cell or household, for each column of weights.

    Where the ratio varies within a cell, the table holds instead the cell's part of x'λ, and the slopes.
    """
    recipe, group = layout.recipe, layout.group
    joined = np.hstack(multipliers)
    starts = np.cumsum([0, *(item.shape[1] for item in multipliers)])[group]
    u = np.zeros((len(joined), len(group)))
    for codes in layout.codes.T:
        u += joined[:, starts + codes]
    names = _keys(recipe, layout.groups.over)
    keys = pl.DataFrame([layout.cells.get_column(key) for key in names] or {_EVERY_ROW: [True]})
    more: dict[str, Floats] = {}
    for index in range(len(recipe.numeric)):
        centre, slopes = centres[group, index], joined[:, starts + layout.edges[group, -1] + index]
        if recipe.cluster:
            u += slopes * (layout.values[index] - centre)
        else:
            more[scratch("centre", index)] = centre
            more |= {scratch("slope", index, column): slope for column, slope in enumerate(slopes)}
    if recipe.cluster:
        first = np.flatnonzero(np.diff(layout.household, prepend=-1))
        u = np.add.reduceat(u * layout.rows, first, axis=1) / np.add.reduceat(layout.rows, first)
        keys = keys[first]
    columns = {scratch("factor", column): values for column, values in enumerate(u)}
    table = keys.hstack(pl.DataFrame({**columns, **more}))
    return (
        table
        if recipe.by_row
        else table.with_columns(recipe.distance.ratio(pl.col(name)).alias(name) for name in columns)
    )


def weighted(frame: Frame, recipe: Recipe, over: Sequence[str], table: Frame) -> pl.LazyFrame:
    """The frame with its new weights: a streaming join that keeps the order of the rows.

    The table has a row for every key of the frame.
    """
    keys = _keys(recipe, over)
    rows = _looked_up(frame, table, keys)
    if rows is None:
        rows = frame.lazy() if keys else frame.lazy().with_columns(pl.lit(True).alias(_EVERY_ROW))
        rows = rows.join(table.lazy(), on=keys or _EVERY_ROW, how="left", maintain_order="left")
    weights = {}
    for column, (name, base) in enumerate(zip(recipe.outputs, recipe.weights, strict=True)):
        factor = pl.col(scratch("factor", column))
        if recipe.by_row:
            for index, item in enumerate(recipe.numeric):
                factor += pl.col(scratch("slope", index, column)) * (
                    item.expr - pl.col(scratch("centre", index))
                )
            factor = recipe.distance.ratio(factor)
        # A row of weight zero has no say in the multipliers, so its ratio may have overflowed.
        weights[name] = (
            pl.when(base == 0).then(0.0).otherwise(base * factor) if recipe.numeric else base * factor
        )
    return rows.with_columns(**weights).drop(pl.selectors.starts_with(SCRATCH))


def _looked_up(frame: Frame, table: Frame, keys: Sequence[str]) -> pl.LazyFrame | None:
    """The join as an array look-up, if both sides are in memory and the keys are codes of a small range."""
    if isinstance(frame, pl.LazyFrame) or isinstance(table, pl.LazyFrame) or not keys:
        return None
    code, size = pl.lit(0, pl.Int64), 1
    for key in keys:
        values = table.get_column(key).to_physical()
        coded = values.dtype.is_integer() or values.dtype == pl.Boolean
        low, high = (values.min(), values.max()) if coded else (None, None)
        if not (isinstance(low, int) and isinstance(high, int) and abs(low) < 2**62):
            return None
        code = code + (pl.col(key).to_physical().cast(pl.Int64) - int(low)) * size
        size *= high - low + 1
        if size > frame.height:
            return None
    position = np.zeros(size, np.int64)
    position[table.select(code).to_series().to_numpy()] = np.arange(table.height)
    found = frame.lazy().select(code).collect(engine="streaming").to_series()
    return frame.hstack(table.drop(keys)[position][found]).lazy()


def _keys(recipe: Recipe, over: Sequence[str]) -> list[str]:
    return recipe.households(over) if recipe.cluster else recipe.keys(over)
