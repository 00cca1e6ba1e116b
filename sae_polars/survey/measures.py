"""What `direct` estimates: each outcome as one or more ratios of two weighted totals."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from sae_polars.core import rules
from sae_polars.core.arguments import SCRATCH
from sae_polars.core.deferral import settled
from sae_polars.core.errors import ArgumentError, DataError
from sae_polars.core.reduction import Reduction, reduce_rows
from sae_polars.core.terms import Term, is_text, term
from sae_polars.core.types import Column, Floats, Frame
from sae_polars.survey.codes import numbered, representatives
from sae_polars.survey.sampling import Sampling, dtype_of

POVERTY = {"headcount": 0, "poverty_gap": 1, "poverty_severity": 2}
"""The power of the relative shortfall in each Foster-Greer-Thorbecke measure."""

MOST_LEVELS = 500
INSIDE = SCRATCH + "inside"
DENOMINATOR = SCRATCH + "denominator"


@dataclass(frozen=True, eq=False)
class Measure:
    """One result row a domain. `value` is null in the rows left out, which depend on `outcome` alone.

    `label` is the level of a categorical outcome, or the probability of a quantile.
    """

    outcome: int
    value: pl.Expr
    label: str | float | None = None


@dataclass(frozen=True, eq=False)
class Survey:
    """The rows, with a working column for each outcome, and how to reduce them."""

    rows: pl.LazyFrame
    sampling: Sampling
    domain: tuple[str, ...]
    over: tuple[str, ...]
    outcomes: tuple[Term, ...]
    rules: tuple[rules.Rule, ...]
    has_denominator: bool
    executor: Executor | None

    @classmethod
    def bind(
        cls,
        frame: Frame,
        sampling: Sampling,
        outcomes: Sequence[Term],
        *,
        domain: tuple[str, ...],
        over: tuple[str, ...],
        where: Column | None,
        denominator: Term | None,
        poverty: tuple[Term | float, int] | None,
        executor: Executor | None,
    ) -> "Survey":
        """`poverty` is the threshold, and the power of the shortfall below it."""
        inside, checks = _condition(where, sampling.schema)
        numeric = [item for item in (*outcomes, denominator) if item is not None and not item.categorical]
        checks += [_within(rules.not_infinite(item), inside) for item in numeric]
        columns = {INSIDE: inside}
        kept = None if where is None else inside
        if denominator is not None:
            columns[DENOMINATOR] = denominator.expr
            kept = inside & denominator.expr.is_not_nan()
        for index, item in enumerate(outcomes):
            value = item.expr if item.categorical else item.expr.fill_nan(None)
            if poverty is not None:
                threshold, power = poverty
                line = threshold.expr if isinstance(threshold, Term) else pl.lit(threshold)
                if isinstance(threshold, Term):
                    sound = rules.positive(threshold) if power else rules.complete(threshold)
                    checks.append(_within(sound, inside & value.is_not_null()))
                shortfall = (1 - value / line).clip(lower_bound=0.0)
                value = shortfall**power if power else (value < line).cast(pl.Float64)
            columns[outcome_column(index)] = value if kept is None else pl.when(kept).then(value)
        rows = frame.lazy().with_columns(**columns)
        return cls(
            rows, sampling, domain, over, tuple(outcomes), tuple(checks), denominator is not None, executor
        )

    @property
    def keys(self) -> list[str]:
        return [*self.over, *self.domain]

    def reduce(self, reductions: Sequence[Reduction]) -> list[pl.DataFrame]:
        """A pass that needs nothing of the design but its weights."""
        checks = [*self.sampling.rules(), *self.rules]
        return reduce_rows(self.rows, reductions, rules=checks, named_by=self.keys, executor=self.executor)

    def settled(self) -> "Survey":
        """The same survey with earlier verbs' fits computed, so that no second pass repeats them."""
        return replace(self, rows=settled(self.rows))

    def with_cell_values(self, cells: pl.DataFrame, values: Mapping[str, Floats]) -> "Survey":
        """The same survey, with more columns that hold one value for each of the `cells`, which are sorted.

        They are looked up, not joined, since a join would keep an executor from cutting the rows into parts.
        """
        if not self.keys:
            return replace(self, rows=self.rows.with_columns(**{k: pl.lit(v[0]) for k, v in values.items()}))
        position, codes = pl.lit(0, pl.Int64), np.zeros(cells.height, np.int64)
        for index, key in enumerate(cells):
            column, own = pl.col(key.name), numbered(cells, [key.name])
            if is_text(key.dtype):
                column, key = column.cast(pl.String), key.cast(pl.String)
            labels = key.gather(representatives(own))
            size = len(labels)
            position = position * size + column.replace_strict(labels, pl.Series(np.arange(size)))
            distinct, codes = np.unique(codes * size + own, return_inverse=True)
            if index:
                position = position.replace_strict(pl.Series(distinct), pl.Series(np.arange(len(distinct))))
        every, place = pl.Series(np.arange(cells.height)), SCRATCH + "position"
        found = {name: pl.col(place).replace_strict(every, pl.Series(item)) for name, item in values.items()}
        return replace(self, rows=self.rows.with_columns(position.alias(place)).with_columns(**found))

    def measures(self) -> list[Measure]:
        """One for a numeric outcome, and one for each level of a categorical one."""
        levels = self._levels()
        found: list[Measure] = []
        for index in range(len(self.outcomes)):
            value = pl.col(outcome_column(index))
            if index in levels:
                found += [Measure(index, (value == item).cast(pl.Float64), item) for item in levels[index]]
            else:
                found.append(Measure(index, value))
        return found

    def _levels(self) -> dict[int, list[str]]:
        """An Enum lists its levels; those of other text take a pass over the rows."""
        levels: dict[int, list[str]] = {}
        unknown = []
        for index, item in enumerate(self.outcomes):
            if item.categorical:
                dtype = dtype_of(item, self.sampling.schema)
                if isinstance(dtype, pl.Enum):
                    levels[index] = dtype.categories.to_list()
                else:
                    unknown.append(index)
        if unknown:
            tables = self.reduce([Reduction([outcome_column(index)]) for index in unknown])
            for index, table in zip(unknown, tables, strict=True):
                levels[index] = table[outcome_column(index)].drop_nulls().sort().to_list()
        for index, found in levels.items():
            if not 0 < len(found) <= MOST_LEVELS:
                raise DataError(
                    f"The outcome {self.outcomes[index].name!r} is text with {len(found):,} levels; it may "
                    f"have 1 to {MOST_LEVELS}. Group the levels, or cast a number that was read as text."
                )
        return levels


def outcome_column(index: int) -> str:
    return f"{SCRATCH}outcome_{index}"


def _condition(where: Column | None, schema: Mapping[str, pl.DataType]) -> tuple[pl.Expr, list[rules.Rule]]:
    if where is None:
        return pl.lit(True), []
    bound = term(where, schema, "where")
    dtype = dtype_of(bound, schema)
    if dtype != pl.Boolean:
        raise ArgumentError(f"where= must be Boolean, but {bound.name!r} is {dtype}. Write a comparison.")
    remedy = "Say whether those rows belong to the sub-population, as with .fill_null(False)."
    return bound.raw.fill_null(False), [rules.Rule(bound.raw.is_null(), bound.name, "null", remedy)]


def _within(rule: rules.Rule, rows: pl.Expr) -> rules.Rule:
    return replace(rule, broken=rule.broken & rows)
