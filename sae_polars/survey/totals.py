"""Weighted totals of row-level variables by cell, with all that their design covariance needs.

A *cell* is one combination of the `over` and `keys` columns. An *entry* is a cell's share of one stratum
and cluster: one row of the group-by. Clusters that a cell misses count as zeros by algebra.

    totals = reduce_totals(frame, Sampling.bind(design, schema), [y, pl.lit(1.0)], keys=["county"])
    total, size = totals.values.T
    means = Linear.of(totals, np.stack([1 / size, -total / size**2], axis=1))
    variance = means.variance()[:, 0]
"""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
import polars as pl

from sae_polars.core.arguments import SCRATCH
from sae_polars.core.deferral import settled
from sae_polars.core.errors import DataError, warn
from sae_polars.core.reduction import ROWS, Reduction, reduce_rows
from sae_polars.core.rules import Rule, complete, enforce, present
from sae_polars.core.terms import floats
from sae_polars.core.types import Floats, Frame, Ints, Mask
from sae_polars.survey.calibrated import Calibration, margin_columns, margin_reductions, read_calibration
from sae_polars.survey.codes import numbered, representatives, summed
from sae_polars.survey.layout import Layout
from sae_polars.survey.sampling import Sampling
from sae_polars.survey.stages import Tree, design_reduction, read_tree

_WEIGHT = SCRATCH + "weight"
_FEWEST_TO_JUDGE = 8


@dataclass(frozen=True, eq=False)
class Support:
    """How much sample each statistic rests on. `clusters` is NaN where replicate weights hide them.

    `freedom` is the clusters that it reaches less their strata; under a cluster that was certain to be
    drawn, the next stage's units count instead. `single` marks statistics that rest on one cluster, for
    which the variance of a mean is void; `enumerated`, those whose every unit was certain to be drawn.
    """

    rows: Floats
    clusters: Floats
    freedom: Floats
    single: Mask
    enumerated: Mask


@dataclass(frozen=True, eq=False)
class Totals:
    """The result of `reduce_totals`.

    `cells` holds the keys, sorted; `group` numbers each cell's `over` group, from 0 and in order; `values`
    is Σ w·variable, (cells, variables); `extras` holds the other statistics asked for, one value a cell;
    `replicates` is `values` under each replicate weight, (cells, variables, replicates). The other fields
    have one row an entry.
    """

    sampling: Sampling
    cells: pl.DataFrame
    group: Ints
    values: Floats
    extras: Mapping[str, Floats]
    replicates: Floats | None
    calibration: Calibration | None
    tree: Tree
    cell: Ints
    rows: Floats
    sums: Floats
    marks: Sequence[Floats]
    products: Mapping[tuple[int, int], Floats]

    @cached_property
    def by_cell(self) -> Layout:
        return Layout.of(self.tree, self.cell, self.group, None)

    def layout(self, target: Ints | None) -> Layout:
        return self.by_cell if target is None else Layout.of(self.tree, self.cell, self.group, target)

    def support(self, mark: int = 0, target: Ints | None = None) -> Support:
        """The rows with a positive weight that bear one of the `marks`, by cell or by `target` statistic."""
        layout = self.layout(target)
        marked = layout.by_level(self.marks[mark])
        rows = summed(layout.levels[0].statistic, marked[0], layout.size)
        clusters, units, freedom, whole, presumed = (np.zeros(layout.size) for _ in range(5))
        for index, stage in enumerate(self.tree.stages):
            level, reached = layout.levels[index], marked[index]
            if stage.parent is not None:
                reached = summed(layout.levels[index + 1].up, np.sign(marked[index + 1]), len(reached))
            if index == 0:
                clusters = summed(level.statistic, reached, layout.size)
            random = (stage.certain & (stage.fraction < 1))[level.node]
            units += summed(level.statistic, reached * random, layout.size)
            freedom += summed(level.statistic, np.maximum(reached - 1, 0) * random, layout.size)
            if stage is self.tree.stages[-1]:
                sure = reached * (stage.certain[level.node] & ~random)
                presumed = summed(level.statistic, sure * stage.presumed[level.node], layout.size)
                whole = summed(level.statistic, sure, layout.size) - presumed
        if self.sampling.replicates:
            freedom = np.minimum(freedom, len(self.sampling.replicates) - 1)
            clusters = clusters if self.sampling.clusters else np.full(layout.size, np.nan)
        units += presumed
        return Support(rows, clusters, freedom, (units == 1) & (whole == 0), (units == 0) & (whole > 0))


def reduce_totals(
    frame: Frame,
    sampling: Sampling,
    variables: Sequence[pl.Expr],
    *,
    keys: Sequence[str] = (),
    over: Sequence[str] = (),
    marks: Sequence[pl.Expr] | None = None,
    blocks: Sequence[Sequence[int]] | None = None,
    extras: Reduction | None = None,
    rules: Sequence[Rule] = (),
    keyed: pl.Expr | None = None,
    executor: Executor | None = None,
) -> Totals:
    """Reduce the rows in one pass; a calibrated design takes a second. The design and keys are checked.

    Parameters
    ----------
    variables
        Unweighted Float64 expressions, never null: 0 in the rows that they leave out.
    keys, over
        The columns of a cell. Each `over` group is a sample of its own.
    marks
        Boolean expressions, never null, for `Totals.support`. By default one that marks every row.
    blocks
        The sets of variables that will meet in a covariance; by default all do. Where rows are the
        sampled units, each pair in a block costs one more sum.
    extras
        More sums, minima and maxima by cell, under scratch names. Its own keys are ignored.
    rules
        The caller's checks of the rows.
    keyed
        True in the rows that must have `keys`; by default all. Others may make cells with a null key.
    """
    extras = extras or Reduction(())
    names = [f"{SCRATCH}variable_{index}" for index in range(len(variables))]
    source = settled(frame.lazy()) if sampling.calibrated else frame.lazy()
    rows = source.with_columns(
        *(item.alias(name) for name, item in zip(names, variables, strict=True)),
        sampling.w.alias(_WEIGHT),
        **margin_columns(sampling),
    )
    weighted = [pl.col(_WEIGHT) * pl.col(name) for name in names]
    counts = [(item & (pl.col(_WEIGHT) > 0)).cast(pl.Int64) for item in marks or [pl.lit(True)]]
    pairs: list[tuple[int, int]] = []
    if sampling.samples_rows and not sampling.replicates:
        sets = [range(len(names))] if blocks is None else blocks
        pairs = sorted({pair for block in sets for pair in combinations_with_replacement(sorted(block), 2)})
    squares = [weighted[one] * weighted[other] for one, other in pairs]
    # A null replicate weight becomes NaN, which shows in the sums: that is its only check.
    repeated = [item.expr.fill_null(np.nan) * pl.col(name) for name in names for item in sampling.replicates]

    cell_keys = list(dict.fromkeys([*over, *keys]))
    base = design_reduction(sampling, cell_keys)
    apart = bool(repeated) and len(base.keys) > len(cell_keys)
    sums = {**_named("sum", weighted), **_named("mark", counts), **_named("square", squares), **extras.sums}
    reductions = [
        Reduction(
            base.keys,
            sums if apart else {**sums, **_named("replicate", repeated)},
            {**base.least, **extras.least},
            {**base.greatest, **extras.greatest},
        ),
        *([Reduction(cell_keys, _named("replicate", repeated))] if apart else margin_reductions(sampling)),
    ]
    checks = [*_key_rules(sampling, keys, over, keyed), *sampling.rules(), *rules]
    table, *others = reduce_rows(rows, reductions, rules=checks, named_by=cell_keys, executor=executor)

    group = numbered(table, over)
    tree = read_tree(table, sampling, over, group)
    cell = numbered(table, keys, group)
    first = representatives(cell)
    size = len(first)
    entry_sums = np.array([floats(table[name]) for name in _named("sum", weighted)]).T
    more = _extras(table, extras, cell, size)
    if not all(np.isfinite(item).all() for item in (entry_sums, *(more[name] for name in extras.sums))):
        raise DataError("A weighted total overflows. Rescale the outcome or the weights.")
    values = summed(cell, entry_sums, size)
    replicates = calibration = None
    if repeated:
        by_cell = others[0] if apart else table
        wide = by_cell.select(list(_named("replicate", repeated))).to_numpy(order="c")
        replicates = wide[np.argsort(numbered(by_cell, cell_keys))].reshape(size, len(names), -1)
        if not np.isfinite(replicates).all():
            enforce(frame, [complete(item) for item in sampling.replicates], cell_keys)
        _warn_of_strange_replicates(sampling, values.sum(axis=0), replicates.sum(axis=0))
    elif sampling.calibrated:
        entries = table.select(base.keys)
        calibration = read_calibration(
            rows, sampling, others, names, entries, cell, entry_sums, tree, executor
        )
    factor = tree.stages[-1].factor[tree.leaf] if pairs else np.zeros(0)
    return Totals(
        sampling,
        table.select(cell_keys)[first] if cell_keys else pl.DataFrame(),
        group[first],
        values,
        more,
        replicates,
        calibration,
        tree,
        cell,
        floats(table[ROWS]),
        entry_sums,
        [floats(table[name]) for name in _named("mark", counts)],
        {
            pair: summed(cell, factor * floats(table[name]), size)
            for pair, name in zip(pairs, _named("square", squares), strict=True)
        },
    )


def _warn_of_strange_replicates(sampling: Sampling, totals: Floats, replicated: Floats) -> None:
    """Replicates of a total scatter about it. If they lie together elsewhere, they are of another weight."""
    mean, spread = replicated.mean(axis=1), replicated.std(axis=1)
    apart = np.abs(mean - totals) > np.maximum(4 * spread, 0.01 * np.abs(totals))
    # A total that is zero but for rounding, such as that of a centred variable, proves nothing.
    apart &= np.abs(totals) > 1e-9 * np.abs(totals).max()
    if apart.any() and len(sampling.replicates) >= _FEWEST_TO_JUDGE and sampling.weight is not None:
        warn(
            f"The replicate weights give totals about {(mean[apart] / totals[apart])[-1]:.3g} times those of "
            f"{sampling.weight.name!r}, so the variance is not to be trusted. If they are factors, multiply "
            "them by the weight. If the weight was calibrated, calibrate them too, with replicates=."
        )


def _named(kind: str, items: Sequence[pl.Expr]) -> dict[str, pl.Expr]:
    return {f"{SCRATCH}totals_{kind}_{index}": item for index, item in enumerate(items)}


def _key_rules(
    sampling: Sampling, keys: Sequence[str], over: Sequence[str], keyed: pl.Expr | None
) -> list[Rule]:
    found = [present(name, sampling.schema[name]) for name in keys]
    if keyed is not None:
        found = [Rule(rule.broken & keyed, rule.column, rule.problem, rule.remedy) for rule in found]
    return [*(present(name, sampling.schema[name]) for name in over), *found]


def _extras(table: pl.DataFrame, extras: Reduction, cell: Ints, size: int) -> dict[str, Floats]:
    found = {name: summed(cell, floats(table[name]), size) for name in extras.sums}
    for names, better, start in ((extras.least, np.minimum, np.inf), (extras.greatest, np.maximum, -np.inf)):
        for name in names:
            values, found[name] = floats(table[name]), np.full(size, start)
            better.at(found[name], cell, np.where(np.isnan(values), start, values))
    return found
