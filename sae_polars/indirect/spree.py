"""The verb `spree`: structure preserving estimation."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import polars as pl

from sae_polars.core import rules
from sae_polars.core.arguments import confidence, domain_and_over, require, schema_of, unused
from sae_polars.core.deferral import collect
from sae_polars.core.errors import ArgumentError, ConvergenceError, DataError, listing
from sae_polars.core.fit import Fit
from sae_polars.core.groups import Groups
from sae_polars.core.model import Model, Part
from sae_polars.core.replicates import check_executor, run_tasks
from sae_polars.core.results import RESULT, result_frame, result_schema
from sae_polars.core.terms import Term, floats, term
from sae_polars.core.types import Column, Floats, Frame, Ints, Names
from sae_polars.core.verb import Plan, verb
from sae_polars.indirect.proportional_fitting import Agreement, MarginCells, Table
from sae_polars.indirect.spree_margins import Margin, Replication

NO_ERROR = "no MSE: the margins have neither variances nor replicates"
STRUCTURAL_ZERO = "structural zero"
ZERO_TOTAL = "held at zero by a margin"
MOST_REPLICATE_TOTALS = 50_000_000
_CELLS_A_TASK = 2_000_000


@verb
def spree(
    frame: Frame,
    /,
    count: Column = "count",
    *,
    margins: Frame | Sequence[Frame],
    variance: str | None = None,
    replicates: int | None = None,
    replicate_totals: Sequence[str] | None = None,
    replicate_scale: float | Sequence[float] | None = None,
    seed: int | None = None,
    executor: Executor | None = None,
    over: Names | None = None,
    level: float = 0.95,
) -> Plan[Fit]:
    """Update an old table of counts to new margins, keeping every association that they leave free.

    One margin gives proportional scaling; several, iterative proportional fitting. Cells that are zero or
    absent stay so. The MSE is the sampling error that the margins pass on. It leaves out any change in the
    structure since the table was made, which the data cannot show.

    Parameters
    ----------
    count
        The old count of each cell. The frame has one row a cell.
    margins
        Frames with some of the frame's key columns, and the new totals in a column named like `count`.
        Exact margins must agree; an estimated one is scaled to agree, with a warning.
    variance
        A column of the margins with each total's sampling variance. A margin without it is exact.
    replicates
        With `variance`, how many sets of totals to draw; 200 by default.
    replicate_totals
        In place of `variance`, columns of the margins with the totals under each replicate weight.
    replicate_scale
        As in `Design`, the c of variance = Σ c (replicate - estimate)²: one number, or one a column.
    seed, executor
        The seed of the draws, and where the replicates are fitted.
    over, level
        As in every verb.

    Returns
    -------
    The input's rows with the result columns. The fit's tables, "margins[0]" and so on, hold each margin's
    totals `before` and `after`, and its `factor`; `predict` applies the factors to another table of counts.
    """
    schema = schema_of(frame)
    check_executor(executor)
    groups = domain_and_over(None, over, schema, result_schema())[1]
    given: list[Any] = list(margins) if isinstance(margins, list | tuple) else [margins]
    if not given:
        raise ArgumentError("margins= is empty. Give at least one frame of new totals.")
    if replicate_totals is None:
        unused("without replicate_totals=", replicate_scale=replicate_scale)
        error = Replication.drawn(variance, replicates, seed, executor)
    else:
        unused("with replicate_totals=", variance=variance, replicates=replicates, seed=seed)
        error = Replication.given(replicate_totals, replicate_scale, executor)
    counts = term(count, schema, "count")
    bound = tuple(
        Margin.bind(item, f"margins[{index}]", schema, counts, groups, error.columns)
        for index, item in enumerate(given)
    )
    if error.columns and not any(margin.errors for margin in bound):
        raise ArgumentError(
            f"No margin has the column {listing(error.columns)}. Add it to the estimated ones."
        )
    call = _Call(frame, counts, bound, groups, error, confidence(level))
    return Plan(_schema(schema, counts, [key for margin in bound for key in margin.keys]), call.run)


def _schema(given: pl.Schema, count: Term, keys: Sequence[str]) -> pl.Schema:
    written = result_schema()
    lost = [
        name
        for name in written
        if name in keys or (name in given and name not in count.roots and "estimate" not in given)
    ]
    if lost:
        raise ArgumentError(f"Column {listing(lost)} would be overwritten by the result. Rename it first.")
    return pl.Schema({**given, **written})


@dataclass(frozen=True, eq=False)
class _Call:
    frame: Frame
    count: Term
    margins: tuple[Margin, ...]
    over: tuple[str, ...]
    error: Replication
    level: float

    def run(self) -> Fit:
        table = collect(self.frame)
        if table.is_empty():
            raise DataError("The frame has no rows, so there is nothing to estimate.")
        keys = list(dict.fromkeys(key for margin in self.margins for key in margin.keys))
        counts, groups = _counts(table, self.count, keys), Groups.of(table, self.over)
        parts = groups.split(table.select(keys or table.columns[:1]))
        shares = [groups.share(collect(margin.frame), margin.name) for margin in self.margins]
        estimate, mse = np.empty(table.height), np.empty(table.height)

        def solve(index: int) -> Part:
            rows = groups.rows[index] if self.over else slice(None)
            margins = [margin.read(share[index]) for margin, share in zip(self.margins, shares, strict=True)]
            model, sweeps = self._solve(parts[index], counts[rows], margins)
            estimate[rows], mse[rows] = model.apply(model.table)
            return Part(model, iterations=sweeps)

        solved = groups.each(solve)
        method = "proportional scaling" if len(self.margins) == 1 else "iterative proportional fitting"
        return Fit("spree", method, (), _write(table, counts, estimate, mse, self.level), groups, solved)

    def _solve(self, rows: pl.DataFrame, counts: Floats, margins: list[pl.DataFrame]) -> tuple["Spree", int]:
        pairs = list(zip(self.margins, margins, strict=True))
        cells = MarginCells.of(
            [item.name for item, _ in pairs], [part.select(item.keys) for item, part in pairs]
        )
        targets = np.concatenate([floats(item.total.read(part)) for item, part in pairs])
        if len(self.error.scales) * len(targets) > MOST_REPLICATE_TOTALS:
            raise DataError(
                f"{len(self.error.scales):,} replicates of {len(targets):,} totals are past the limit of "
                f"{MOST_REPLICATE_TOTALS:,} numbers. Use fewer replicates, or split the table with over=."
            )
        table = Table(counts, cells.codes(rows, counts, "the frame"), cells)
        agreement = Agreement(cells, table.blocks(targets), tuple(bool(item.errors) for item in self.margins))
        agreement.require(targets)
        factors, sweeps = table.fit(agreement.reconcile(targets), np.ones(len(targets)))
        replicated = np.empty((0, len(targets)))
        if self.error.columns:
            replicated = np.hstack([self.error.totals(*pair, index) for index, pair in enumerate(pairs)])
            size = max(1, _CELLS_A_TASK // len(counts))
            batches = [replicated[start : start + size] for start in range(0, len(replicated), size)]
            tasks = [partial(_refit, table, agreement, factors, batch) for batch in batches]
            sizes = [len(batch) for batch in batches]
            replicated = np.vstack(
                list(run_tasks(tasks, label="spree", sizes=sizes, executor=self.error.executor))
            )
        return Spree(self.count, table, factors, replicated, self.error.scales, self.level), sweeps


def _refit(table: Table, agreement: Agreement, start: Floats, totals: Floats) -> Floats:
    """The factors for each row of replicate totals."""
    try:
        return np.array([table.fit(agreement.reconcile(row), start)[0] for row in totals])
    except ConvergenceError as error:
        raise ConvergenceError(f"In a replicate of the totals: {error}") from None


def _counts(table: pl.DataFrame, count: Term, keys: Sequence[str]) -> Floats:
    checks = [*(rules.present(key, table.schema[key]) for key in keys), rules.positive(count, or_zero=True)]
    rules.enforce(table, checks, keys)
    return floats(count.read(table))


def _write(table: pl.DataFrame, counts: Floats, estimate: Floats, mse: Floats, level: float) -> pl.DataFrame:
    notes: list[str | None] = [None, ZERO_TOTAL, STRUCTURAL_ZERO]
    if np.isnan(mse[0]):
        # Scalar nulls take no memory, which counts at millions of cells.
        notes = [NO_ERROR if note is None else f"{note}; {NO_ERROR}" for note in notes]
        nulls = [pl.lit(None, pl.Float64).alias(name) for name in RESULT if name != "estimate"]
        table = table.with_columns(pl.Series("estimate", estimate), *nulls)
    else:
        result = result_frame({"estimate": estimate, "mse": mse}, {}, level).drop("note")
        table = table.with_columns(result.with_columns(pl.col("lower").clip(0.0)).get_columns())
    kind = (estimate == 0).astype(np.uint32) + (counts == 0)
    return table.with_columns(pl.Series("note", notes, pl.String).gather(kind))


@dataclass(frozen=True, eq=False)
class Spree(Model):
    """One factor for each cell of a margin, and the same for each replicate, whose weights are `scales`."""

    keeps_rows: ClassVar[bool] = True
    count: Term
    table: Table
    factors: Floats
    replicated: Floats
    scales: Floats
    level: float

    def apply(self, table: Table) -> tuple[Floats, Floats]:
        """The estimate and MSE of each cell."""
        estimate = table.scaled(self.factors)
        mse = np.full(len(estimate), 0.0 if len(self.scales) else np.nan)
        for scale, deviation in self._deviations(table, estimate):
            deviation *= deviation
            deviation *= scale
            mse += deviation
        return estimate, mse

    def predicted_schema(self, schema: pl.Schema) -> pl.Schema:
        require(schema, self._keys, "margins", "the new table")
        self.count.require_in(schema, "count", "the new table")
        return _schema(schema, self.count, self._keys)

    def predict(self, new: pl.DataFrame) -> pl.DataFrame:
        counts, cells = _counts(new, self.count, self._keys), self.table.cells
        table = Table(counts, cells.codes(new, counts, "the new table"), cells)
        return _write(new, counts, *self.apply(table), self.level)

    def tables(self) -> dict[str, pl.DataFrame]:
        cells, fitted, found = self.table.cells, self.table.scaled(self.factors), {}
        for index, (name, keys, codes) in enumerate(
            zip(cells.names, cells.keys, self.table.codes, strict=True)
        ):
            columns = {
                "before": np.bincount(codes, self.table.counts, len(self.factors)),
                "after": np.bincount(codes, fitted, len(self.factors)),
                "factor": self.factors,
            }
            values = [
                pl.Series(label + "_" * (label in keys.columns), column[cells.span(index)])
                for label, column in columns.items()
            ]
            found[name] = pl.DataFrame([*keys.get_columns(), *values])
        return found

    def cross_error(self, weights: Floats, region: Ints, regions: int) -> Floats | None:
        if not len(self.scales):
            return None
        inside, total = region >= 0, np.zeros(regions)
        weights, region = weights[inside], region[inside]
        for scale, deviation in self._deviations(self.table, self.table.scaled(self.factors)):
            part = deviation[inside] * weights
            total += scale * (np.bincount(region, part, regions) ** 2 - np.bincount(region, part**2, regions))
        return total

    @property
    def _keys(self) -> list[str]:
        return list(dict.fromkeys(key for keys in self.table.cells.keys for key in keys.columns))

    def _deviations(self, table: Table, estimate: Floats) -> Iterator[tuple[float, Floats]]:
        for scale, factors in zip(self.scales, self.replicated, strict=True):
            deviation = table.scaled(factors)
            deviation -= estimate
            yield scale, deviation
