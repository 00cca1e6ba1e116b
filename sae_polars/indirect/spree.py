"""The verb `spree`: structure preserving estimation."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import polars as pl

from sae_polars.core import rules
from sae_polars.core.arguments import (
    confidence,
    domain_and_over,
    key_names,
    number,
    require,
    schema_of,
    unused,
    whole_number,
)
from sae_polars.core.deferral import collect
from sae_polars.core.errors import ArgumentError, ConvergenceError, DataError, listing
from sae_polars.core.fit import Fit
from sae_polars.core.groups import Groups
from sae_polars.core.keys import require_keys
from sae_polars.core.model import Model, Part
from sae_polars.core.replicates import MOST_REPLICATES, check_executor, check_seed, run_tasks, stream
from sae_polars.core.results import RESULT, result_frame, result_schema
from sae_polars.core.terms import Term, floats, term, terms
from sae_polars.core.types import Column, Floats, Frame, Ints, Names
from sae_polars.core.verb import Plan, verb
from sae_polars.indirect.proportional_fitting import Agreement, MarginCells, Table

NO_ERROR = "no MSE: the margins have neither variances nor replicates"
STRUCTURAL_ZERO = "structural zero"
ZERO_TOTAL = "held at zero by a margin"
MOST_REPLICATE_TOTALS = 50_000_000
_MOST_CV = 2
_CELLS_A_TASK = 2_000_000


@verb
def spree(
    frame: Frame,
    /,
    count: Column = "count",
    *,
    margins: Frame | Sequence[Frame],
    variance: str | None = None,
    replicates: int | Sequence[str] | None = None,
    replicate_scale: float | Sequence[float] | None = None,
    tolerance: float = 1e-6,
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
    variance
        A column of the margins with each total's sampling variance. A margin without it is exact.
    replicates
        With `variance`, how many sets of totals to draw (200 by default). Or the names of columns of the
        margins that hold the totals under each of the survey's replicate weights.
    replicate_scale
        With replicate columns, the c of variance = Σ c (replicate - estimate)²: one number, or one each.
    tolerance
        The relative difference between margins that counts as rounding. The later margin gives way.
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
    error = _Error.bind(variance, replicates, replicate_scale, seed, executor)
    counts = term(count, schema, "count")
    bound = tuple(
        _Margin.bind(item, f"margins[{index}]", schema, counts.name, groups, error.columns)
        for index, item in enumerate(given)
    )
    if error.columns and not any(margin.errors for margin in bound):
        raise ArgumentError(
            f"No margin has the column {listing(error.columns)}. Add it to the estimated ones."
        )
    call = _Call(frame, counts, bound, groups, error, number("tolerance", tolerance, 0, 1), confidence(level))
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
class _Error:
    """Where replicate totals come from: drawn with `seed` from the one of `columns`, or read from them."""

    columns: tuple[str, ...]
    scales: Floats
    seed: int | None
    executor: Executor | None

    @classmethod
    def bind(
        cls,
        variance: str | None,
        replicates: int | Sequence[str] | None,
        scale: float | Sequence[float] | None,
        seed: int | None,
        executor: Executor | None,
    ) -> "_Error":
        if isinstance(replicates, list | tuple):
            unused("with replicate columns", variance=variance, seed=seed)
            scales = [scale] * len(replicates) if isinstance(scale, Real) else scale
            if len(set(replicates)) < max(len(replicates), 2) or np.shape(np.asarray(scales)) != (
                len(replicates),
            ):
                raise ArgumentError(
                    "replicates= needs two distinct columns or more, and replicate_scale= one number or one "
                    "a column: 1/R for R bootstrap or BRR replicates, (R - 1)/R for a jackknife, 4/R for "
                    "successive differences."
                )
            checked = [number("replicate_scale", item, 0) for item in np.asarray(scales).tolist()]
            return cls(tuple(replicates), np.array(checked), None, executor)
        unused("without replicate columns", replicate_scale=scale)
        if variance is None:
            unused("without variance=", replicates=replicates, seed=seed, executor=executor)
            return cls((), np.empty(0), None, None)
        if not isinstance(variance, str):
            raise ArgumentError("variance= takes the name of a column of the margins.")
        count = whole_number("replicates", 200 if replicates is None else replicates, 2, MOST_REPLICATES)
        return cls((variance,), np.full(count, 1 / count), check_seed(seed), executor)

    def totals(self, margin: "_Margin", table: pl.DataFrame, index: int) -> Floats:
        """One margin's totals, one row a replicate."""
        total = floats(margin.total.read(table))
        shape = len(self.scales), len(total)
        if not margin.errors:
            return np.broadcast_to(total, shape)
        if self.seed is None:
            return np.array([floats(item.read(table)) for item in margin.errors])
        variance = floats(margin.errors[0].read(table))
        random = (total > 0) & (variance > (1e-12 * total) ** 2)
        relative = np.divide(variance, total**2, out=np.ones(len(total)), where=random)
        if (relative > _MOST_CV**2).any():
            keys = table.select(margin.keys or margin.total.name).filter(relative > _MOST_CV**2)
            raise DataError(
                f"In {margin.name}, {self.columns[0]!r} gives a standard error above {_MOST_CV} times the "
                f"total ({listing(keys.columns)} {rules.key_listing(keys)}). No positive totals can be drawn "
                "like that: merge categories."
            )
        # Gamma draws stay positive. Stretching them to the exact variance removes most simulation error.
        drawn = stream(self.seed, index).gamma(1 / relative, relative, shape)
        stretched = 1 + (drawn - 1) * np.sqrt(relative / ((drawn - 1) ** 2).mean(axis=0))
        return np.asarray(total * np.where(random, np.maximum(stretched, drawn / 2 + 1e-9), 1.0))


@dataclass(frozen=True, eq=False)
class _Margin:
    """A margin's columns. `errors` are its variance or its replicates; an exact margin has none."""

    frame: Frame
    name: str
    keys: tuple[str, ...]
    total: Term
    errors: tuple[Term, ...]

    @classmethod
    def bind(
        cls, frame: Frame, name: str, table: pl.Schema, count: str, over: Sequence[str], errors: Sequence[str]
    ) -> "_Margin":
        schema = schema_of(frame, name)
        total = term(count, schema, "count", table=name)
        found: tuple[Term, ...] = ()
        if any(column in schema for column in errors):
            found = terms(list(errors), schema, "replicates" if len(errors) > 1 else "variance", table=name)
        keys = [column for column in schema if column not in (count, *over, *errors)]
        unknown = [key for key in keys if key not in table]
        if unknown:
            raise ArgumentError(
                f"Column {listing(unknown)} of {name} is not in the frame, so it cannot be a key. Rename or "
                "drop it, or name it in variance= or replicates=."
            )
        key_names("margins", keys, table)
        return cls(frame, name, key_names("margins", keys, schema, name), total, found)

    def read(self, table: pl.DataFrame) -> pl.DataFrame:
        """One group's rows, checked and sorted by key."""
        if table.is_empty() or (not self.keys and table.height > 1):
            raise DataError(f"{self.name} has {table.height:,} rows. Give it one for each of its totals.")
        require_keys(table, self.keys, self.name)
        checks = [rules.positive(item, or_zero=True) for item in (self.total, *self.errors)]
        rules.enforce(table, checks, self.keys, self.name)
        return table.sort(self.keys) if self.keys else table


@dataclass(frozen=True, eq=False)
class _Call:
    frame: Frame
    count: Term
    margins: tuple[_Margin, ...]
    over: tuple[str, ...]
    error: _Error
    tolerance: float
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
        exact_first = sorted(range(len(pairs)), key=lambda index: bool(self.margins[index].errors))
        agreement = Agreement(cells, table.blocks(targets), tuple(exact_first))
        agreement.require(targets, self.tolerance)
        factors, sweeps = table.fit(agreement.reconcile(targets), np.ones(len(targets)), self.tolerance)
        replicated = np.empty((0, len(targets)))
        if self.error.columns:
            replicated = np.hstack([self.error.totals(*pair, index) for index, pair in enumerate(pairs)])
            size = max(1, _CELLS_A_TASK // len(counts))
            batches = [replicated[start : start + size] for start in range(0, len(replicated), size)]
            tasks = [partial(_refit, table, agreement, factors, self.tolerance, batch) for batch in batches]
            sizes = [len(batch) for batch in batches]
            replicated = np.vstack(
                list(run_tasks(tasks, label="spree", sizes=sizes, executor=self.error.executor))
            )
        return Spree(self.count, table, factors, replicated, self.error.scales, self.level), sweeps


def _refit(table: Table, agreement: Agreement, start: Floats, tolerance: float, totals: Floats) -> Floats:
    """The factors for each row of replicate totals."""
    try:
        return np.array([table.fit(agreement.reconcile(row), start, tolerance)[0] for row in totals])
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
