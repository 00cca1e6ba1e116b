"""What calibration takes off a variance.

A total of u varies as the total of its residuals u − x'B, where B regresses u on the margins x over the
whole sample with the base weights. With C the design covariance of the totals of x and u, and V that of x,

    cov(a, b) = plain cov(a, b) − Bₐ'H_b − Hₐ'B_b,    H = C − ½ V B.

So no residual is ever formed, although each domain has its own B.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from sae_polars import kernels
from sae_polars.core.arguments import SCRATCH
from sae_polars.core.batches import batches
from sae_polars.core.errors import DataError, listing, warn
from sae_polars.core.partitions import map_partitions
from sae_polars.core.reduction import ROWS, Reduction
from sae_polars.core.terms import Term, floats
from sae_polars.core.types import Floats, Ints, Mask
from sae_polars.survey.codes import summed
from sae_polars.survey.sampling import Sampling, dtype_of
from sae_polars.survey.stages import Tree

MOST_COLUMNS = 4_000
MOST_NUMBERS = 500_000_000
# Margins overlap, so x'x is singular. Smaller eigenvalues of its scaled form are rounding error.
_RANK_TOLERANCE = 1e-12
# Squared residuals below this share of the weight ratios' own squares are rounding error.
_EXACT_FIT = 1e-11
_SUMMARY = ("sum", "least", "greatest", "fraction")
_CELL, _LEAF, _FINAL, _BASE = (SCRATCH + name for name in ("cell", "leaf", "final", "base"))


@dataclass(frozen=True, eq=False)
class Calibration:
    """B and H for each variable's total in each cell: arrays of shape (variables, cells, columns of x)."""

    slopes: Floats
    halves: Floats


def margin_columns(sampling: Sampling) -> dict[str, pl.Expr]:
    """The working columns that the rows must carry."""
    columns = {_level(i, j): item.raw for i, m in enumerate(sampling.margins) for j, item in enumerate(m)}
    columns |= {_number(i): item.expr for i, item in enumerate(sampling.auxiliaries)}
    base = sampling.w if sampling.base_weight is None else sampling.base_weight.expr
    return {**columns, _FINAL: sampling.w, _BASE: base} if sampling.calibrated else {}


def margin_reductions(sampling: Sampling) -> list[Reduction]:
    """What the first pass finds: each margin's levels, then the range and mean of the numeric margins."""
    found = [Reduction([_level(i, j) for j in range(len(m))]) for i, m in enumerate(sampling.margins)]
    names = [_number(i) for i in range(len(sampling.auxiliaries))]
    sums, least, greatest = ({name + kind: pl.col(name) for name in names} for kind in _SUMMARY[:3])
    greatest |= {name + "fraction": (pl.col(name) - pl.col(name).floor()) for name in names}
    return [*found, Reduction([], sums, least, greatest)] if names else found


def read_calibration(
    rows: pl.LazyFrame,
    sampling: Sampling,
    first_pass: Sequence[pl.DataFrame],
    variables: Sequence[str],
    keys: pl.DataFrame,
    cell: Ints,
    sums: Floats,
    tree: Tree,
    executor: Executor | None,
) -> Calibration:
    """The second pass. `keys`, `cell` and `sums` describe the rows of the first pass's table."""
    levels, width = [], len(sampling.auxiliaries)
    for index, table in enumerate(first_pass[: len(sampling.margins)]):
        labels = table.drop(ROWS)
        levels.append(labels.sort(labels.columns).with_row_index(_column(index), width))
        width += table.height
    cells, leaves = int(cell.max()) + 1, len(tree.leaf_group)
    numbers = width * 2 * (leaves + len(variables) * cells + tree.groups * width)
    if width > MOST_COLUMNS or numbers > MOST_NUMBERS:
        raise DataError(
            f"The variance after calibration on {width:,} totals, for {cells:,} domains and {leaves:,} "
            f"strata or clusters, is past the limit ({MOST_COLUMNS:,} totals, {MOST_NUMBERS * 8e-9:g} GB). "
            "Take fewer outcomes a call, or calibrate replicate weights instead."
        )
    last = tree.stages[-1]
    lookup = pl.DataFrame([*keys, pl.Series(_CELL, cell), pl.Series(_LEAF, tree.leaf)])
    centres, doubtful = _numeric_margins(sampling, first_pass[-1]) if sampling.auxiliaries else ([], {})
    row_factor = last.factor if last.parent is None else None
    tested = bool(doubtful) and sampling.base_weight is not None
    task = _Task(lookup, levels, centres, tuple(variables), tree.leaf_group, row_factor, cells, width, tested)
    parts = map_partitions(partial(_accumulate, task), rows, executor)
    found = next(parts)
    for part in parts:
        for total, more in zip(found, part, strict=True):
            total += more
    gram, slopes, leaf_totals, spread, halves, ratio_cross, ratio_squares = found
    fits = []

    pulls = _pulls(tree, leaf_totals)
    for index in range(len(variables)):
        kernels.survey.add_rows(cell, np.ascontiguousarray(sums[:, index]), tree.leaf, pulls, halves[index])
    cell_group = np.empty(cells, np.int64)
    cell_group[cell] = tree.leaf_group[tree.leaf]
    for group, (own, nodes) in enumerate(zip(_runs(cell_group), _runs(tree.leaf_group), strict=True)):
        root = _inverse_root(gram[group])
        slopes[:, own] = slopes[:, own] @ root @ root.T
        halves[:, own] -= 0.5 * slopes[:, own] @ (spread[group] + leaf_totals[nodes].T @ pulls[nodes])
        if tested:
            fits.append(_ratio_fit(gram[group], root, ratio_cross[:, group], ratio_squares[:, group]))
    if tested:
        exact, sloped = (np.array(item) for item in zip(*fits, strict=True))
        amounts = np.flatnonzero(sloped[:, exact.all(axis=0)].any(axis=(0, 1)))
        doubtful = {index: item for index, item in doubtful.items() if index not in amounts}
    if names := [item.name for item in doubtful.values()]:
        warn(
            f"calibrated_on= reads the whole numbers of {listing(names)} as amounts with one total each. If "
            f"they are codes of categories, the variance is wrong: write ({names[0]!r},) in the list. For an "
            f"amount, write pl.col({names[0]!r}).cast(pl.Float64)."
        )
    return Calibration(slopes, halves)


@dataclass(frozen=True, eq=False)
class _Task:
    lookup: pl.DataFrame
    levels: Sequence[pl.DataFrame]
    centres: Sequence[float]
    variables: Sequence[str]
    leaf_group: Ints
    row_factor: Floats | None
    cells: int
    width: int
    tests_ratios: bool


def _accumulate(task: _Task, rows: pl.LazyFrame) -> list[Floats]:
    """Σ b x x' by group, Σ b u x by cell, Σ w x by leaf, and the row stage's Σ a w² x x' and Σ a w² u x.

    Last come Σ b v x and Σ b v² by group, for v the weight ratio less one and its logarithm.
    """
    keys = task.lookup.columns[:-2]
    # Keeping the left order makes Polars hash the small side at once, instead of buffering rows to choose.
    if keys:
        rows = rows.join(task.lookup.lazy(), on=keys, how="left", nulls_equal=True, maintain_order="left")
    else:
        rows = rows.with_columns(pl.lit(0, pl.Int64).alias(name) for name in (_CELL, _LEAF))
    for table in task.levels:
        rows = rows.join(table.lazy(), on=table.columns[1:], how="left", maintain_order="left")
    numeric = [_number(index) for index in range(len(task.centres))]
    coded = [table.columns[0] for table in task.levels]
    gram, spread = (np.zeros((int(task.leaf_group[-1]) + 1, task.width, task.width)) for _ in range(2))
    loadings, cross = (np.zeros((len(task.variables), task.cells, task.width)) for _ in range(2))
    leaf_totals = np.zeros((len(task.leaf_group), task.width))
    ratio_cross, ratio_squares = np.zeros((2, len(gram), task.width)), np.zeros((2, len(gram)))
    for batch in batches(rows.select(_CELL, _LEAF, _FINAL, _BASE, *task.variables, *numeric, *coded)):
        if batch[_CELL].null_count() or any(batch[name].null_count() for name in coded):
            raise DataError("The frame gave other rows when it was read again. Collect it first.")
        columns = np.empty((len(numeric) + len(coded), batch.height), np.int64)
        values = np.ones(columns.shape)
        for index, name in enumerate(numeric):
            columns[index], values[index] = index, batch[name].to_numpy() - task.centres[index]
        for index, name in enumerate(coded, len(numeric)):
            columns[index] = batch[name].to_numpy()
        cell, leaf = (np.array(batch[name].to_numpy()) for name in (_CELL, _LEAF))
        final, base, group = floats(batch[_FINAL]), floats(batch[_BASE]), task.leaf_group[leaf]
        kernels.survey.add_vectors(leaf, final, columns, values, leaf_totals)
        if task.tests_ratios:
            ratio = np.divide(final, base, out=np.ones(len(base)), where=(base > 0) & (final > 0))
            for index, change in enumerate((ratio - 1, np.log(ratio))):
                kernels.survey.add_vectors(group, base * change, columns, values, ratio_cross[index])
                ratio_squares[index] += np.bincount(group, base * change**2, len(gram))
        jobs = [(base, gram, loadings)]
        if task.row_factor is not None:
            jobs.append((task.row_factor[leaf] * final**2, spread, cross))
        for weights, square, vectors in jobs:
            kernels.survey.add_cross(group, weights, columns, values, square)
            for name, totals in zip(task.variables, vectors, strict=True):
                kernels.survey.add_vectors(cell, weights * batch[name].to_numpy(), columns, values, totals)
    return [gram, loadings, leaf_totals, spread, cross, ratio_cross, ratio_squares]


def _pulls(tree: Tree, leaf_totals: Floats) -> Floats:
    """For each leaf, the covariance with the totals of x that one unit of another total there brings.

    That is the variance's quadratic form applied to x, but for the squares of single rows.
    """
    totals = [leaf_totals]
    for stage in reversed(tree.stages):
        if stage.parent is not None:
            totals.insert(0, summed(stage.parent, totals[0], len(stage.drawn)))
    pulls = np.zeros(totals[0].shape)
    for level, stage in enumerate(tree.stages):
        pulls -= (stage.factor * stage.centring)[:, None] * totals[level]
        if stage.adjusts:
            units = summed(stage.group, stage.drawn, tree.groups)[:, None]
            grand = (summed(stage.group, totals[level], tree.groups) / units)[stage.group]
            factor = (stage.factor * stage.lonely)[:, None]
            apart = summed(stage.group, factor * (totals[level] - grand), tree.groups)
            pulls -= factor * grand + (apart / units)[stage.group]
        if stage.parent is not None:
            pulls, units_here = np.ascontiguousarray(pulls[stage.parent]), np.arange(len(stage.parent))
            below = np.ascontiguousarray(totals[level + 1])
            kernels.survey.add_rows(units_here, stage.factor[stage.parent], units_here, below, pulls)
    return pulls


def _numeric_margins(sampling: Sampling, summary: pl.DataFrame) -> tuple[list[float], dict[int, Term]]:
    """What to take off each numeric margin, and those (by position) whose values may be codes.

    A margin is centred on its mean if the margins span a constant. A code with two values is then as good as
    its categories. An expression that gives floats is the way to declare an amount.
    """
    sums, least, greatest, fraction = (
        np.array([summary[_number(i) + kind].item() for i in range(len(sampling.auxiliaries))])
        for kind in _SUMMARY
    )
    spans_constant = bool(sampling.margins or ((least == greatest) & (least != 0)).any())
    doubtful = {
        index: item
        for index, item in enumerate(sampling.auxiliaries)
        if not fraction[index]
        and greatest[index] - least[index] > spans_constant
        and (isinstance(item.source, str) or not dtype_of(item, sampling.schema).is_float())
    }
    centres = np.where(least == greatest, 0.0, sums / summary[ROWS].item()) * spans_constant
    return list(centres), doubtful


def _ratio_fit(gram: Floats, root: Floats, cross: Floats, squares: Floats) -> tuple[Mask, Mask]:
    """For the weight ratio and its logarithm: whether x fits it exactly, and which columns have a slope.

    Linear calibration makes the ratio exactly linear in x, and raking its logarithm. A factor for each code
    does not, so a slope in an exact fit proves an amount.
    """
    projected = cross @ root
    exact = squares - (projected**2).sum(axis=1) <= _EXACT_FIT * squares
    effects = (projected @ root.T) ** 2 * np.diag(gram)
    return exact, (effects > 1e3 * _EXACT_FIT * squares[:, None])


def _inverse_root(gram: Floats) -> Floats:
    """R such that RR' is a generalised inverse."""
    size = np.sqrt(np.diag(gram))
    scale = np.divide(1.0, size, out=np.zeros(len(size)), where=size > 0)
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    kept = values > _RANK_TOLERANCE * len(values)
    return np.asarray(scale[:, None] * vectors[:, kept] / np.sqrt(values[kept]))


def _runs(codes: Ints) -> list[slice]:
    ends = np.cumsum(np.bincount(codes)).tolist()
    return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]


def _level(margin: int, position: int) -> str:
    return f"{SCRATCH}margin_{margin}_{position}"


def _number(index: int) -> str:
    return f"{SCRATCH}auxiliary_{index}_"


def _column(margin: int) -> str:
    return f"{SCRATCH}column_{margin}"
