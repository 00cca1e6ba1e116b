"""Area tables with several outcomes: how they are read into arrays, and written back as a long table.

The long table has each input row once for each outcome, so an array of areas × outcomes ravels into it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, TypeAlias, TypeVar

import numpy as np
import polars as pl

from sae_polars import kernels
from sae_polars.core import rules
from sae_polars.core.area_table import AreaEstimates, AreaModel, Areas, AreaTable, Degenerate, in_table_order
from sae_polars.core.arguments import key_names, schema_of
from sae_polars.core.deferral import collect
from sae_polars.core.errors import ArgumentError, DataError, counted, listing
from sae_polars.core.fit import Fit
from sae_polars.core.groups import Groups
from sae_polars.core.keys import match_keys
from sae_polars.core.model import Model, Part
from sae_polars.core.results import Notes, result_frame, result_schema
from sae_polars.core.terms import Term, floats, term, terms
from sae_polars.core.types import Column, Columns, Floats, Frame, Ints, Mask, Names

F = TypeVar("F", bound=Fit)

Covariances: TypeAlias = Mapping[tuple[str, str], Column]
VARIABLE = "variable"
MOST_OUTCOMES = 200


@dataclass(frozen=True, eq=False)
class OutcomeTable:
    """One `AreaTable` for each outcome, and the sampling covariances by pair of outcome numbers."""

    names: tuple[str, ...]
    tables: tuple[AreaTable, ...]
    covariance: Mapping[tuple[int, int], Term]

    @classmethod
    def bind(
        cls,
        frame: Frame,
        y: Columns,
        *,
        variance: Columns,
        covariance: Covariances | None,
        domain: Names | None,
        over: Names | None,
        x: Columns | Mapping[str, Columns | None] | None = None,
        intercept: bool = True,
        extras: Sequence[str] = (),
        level: float,
    ) -> "OutcomeTable":
        schema = schema_of(frame)
        outcomes = terms(y, schema, "y")
        names = tuple(item.name for item in outcomes)
        if not 2 <= len(names) <= MOST_OUTCOMES:
            raise ArgumentError(
                f"y= takes from 2 to {MOST_OUTCOMES} outcomes, not {len(names)}. For one, use fay_herriot."
            )
        listed = variance if isinstance(variance, list | tuple) else [variance]
        variances = [found for item in listed for found in terms(item, schema, "variance")]
        if len(variances) != len(names):
            raise ArgumentError(
                f"variance= has {counted(len(variances), 'column')} for the {len(names)} outcomes "
                f"{listing(names)}. Give one for each, in the same order."
            )
        if isinstance(x, Mapping) and set(x) != set(names):
            raise ArgumentError(
                f"x= names {listing(x)}, but the outcomes are {listing(names)}. Name each outcome once, "
                "with None if it has no covariates."
            )
        tables = tuple(
            replace(
                AreaTable.bind(
                    frame,
                    domain=domain,
                    over=over,
                    observed={},
                    x=x[item.name] if isinstance(x, Mapping) else x,
                    intercept=intercept,
                    extras=extras,
                    level=level,
                ),
                observed={"y": item, "variance": spread},
            )
            for item, spread in zip(outcomes, variances, strict=True)
        )
        return cls(names, tables, _pairs(covariance, names, schema))

    @property
    def observed(self) -> list[Term]:
        """Every outcome, variance and covariance."""
        return [
            *(item for table in self.tables for item in table.observed.values()),
            *self.covariance.values(),
        ]

    def schema(self, given: pl.Schema) -> pl.Schema:
        """The input's columns without the outcomes and their errors, then `variable` and the result's."""
        first = self.tables[0]
        written = {VARIABLE: pl.String(), **result_schema(first.extras)}
        needed = {name for table in self.tables for item in table.x for name in item.roots}
        spent = {item.source for item in self.observed if isinstance(item.source, str)}
        spent -= {*needed, *first.domain, *first.over}
        kept = {name: dtype for name, dtype in given.items() if name not in spent}
        lost = [name for name in written if name in kept]
        if lost:
            raise ArgumentError(
                f"Column {listing(lost)} would be overwritten by the result. Rename it first."
            )
        return pl.Schema({**kept, **written})

    def read(self, table: pl.DataFrame) -> "Outcomes":
        """Check a collected table and take its numbers."""
        return Outcomes(self, tuple(layout.read(table) for layout in self.tables), self.between(table))

    def between(self, table: pl.DataFrame) -> dict[tuple[int, int], Floats]:
        """The sampling covariances in a table."""
        between = {pair: floats(item.read(table)) for pair, item in self.covariance.items()}
        if any(np.isinf(values).any() for values in between.values()):
            rules.enforce(table, [*map(rules.not_infinite, self.covariance.values())], self.tables[0].domain)
        return between

    def write(self, table: pl.DataFrame, found: AreaEstimates) -> pl.DataFrame:
        """The long table. The arrays of `found` are flat, area after area."""
        first, count = self.tables[0], len(self.names)
        result = result_frame(found.columns, found.notes, first.level, first.extras)
        kept = table.select(name for name in self.schema(table.schema).names()[: -result.width - 1])
        rows = np.arange(table.height * count)
        variable = pl.Series(VARIABLE, self.names).gather(rows % count)
        front = kept[rows // count].get_columns() if kept.width else []
        return pl.DataFrame([*front, variable, *result.get_columns()])

    def fit(
        self,
        frame: Frame,
        solve: Callable[["Outcomes"], tuple[AreaEstimates, Part]],
        kind: type[F],
        verb: str,
        method: str,
    ) -> F:
        """Read the frame, `solve` each group, and put the results back in the frame's own row order."""
        table, first, count = collect(frame), self.tables[0], len(self.names)
        outcomes, groups = self.read(table), Groups.of(table, first.over)
        solved = groups.each(
            lambda index: solve(outcomes.take(groups.rows[index]) if first.over else outcomes)
        )
        long = Groups(
            groups.keys, [(rows[:, None] * count + np.arange(count)).ravel() for rows in groups.rows]
        )
        found = in_table_order([item for item, _ in solved], long) if first.over else solved[0][0]
        parts = [part for _, part in solved]
        return kind(verb, method, (*first.domain, VARIABLE), self.write(table, found), long, parts)


@dataclass(frozen=True, eq=False)
class Direct:
    """The survey's numbers: `y` and `sampled` are areas × outcomes, `covariance` areas × outcomes × outcomes.

    Both hold zeros where an outcome is not `sampled`. `notes` follow the rows of the long table.
    """

    y: Floats
    covariance: Floats
    sampled: Mask
    notes: Notes


@dataclass(frozen=True, eq=False)
class Outcomes:
    """One group's rows of a checked table, as one `Areas` for each outcome."""

    layout: OutcomeTable
    areas: tuple[Areas, ...]
    between: Mapping[tuple[int, int], Floats]

    def __len__(self) -> int:
        return len(self.areas[0])

    def take(self, rows: Ints) -> "Outcomes":
        between = {pair: values[rows] for pair, values in self.between.items()}
        return Outcomes(self.layout, tuple(item.take(rows) for item in self.areas), between)

    @property
    def keys(self) -> pl.DataFrame:
        """The domain columns and `variable`, for the rows of the long table."""
        rows, count = np.arange(len(self) * len(self.areas)), len(self.areas)
        variable = pl.Series(VARIABLE, self.layout.names).gather(rows % count)
        return self.areas[0].keys[rows // count].with_columns(variable)

    def given(self, option: str) -> Floats:
        """The values of "y" or "variance" as they were given, areas × outcomes, with NaN for null."""
        return np.column_stack([item.values[option] for item in self.areas])

    def direct(self, degenerate: Degenerate) -> Direct:
        """The usable estimates with their sampling covariance, which must be positive semi-definite."""
        found = [item.direct(degenerate) for item in self.areas]
        sampled = np.column_stack([rows for rows, _ in found])
        notes: dict[str, Mask] = {}
        for index, (_, own) in enumerate(found):
            for text, rows in own.items():
                notes.setdefault(text, np.zeros(sampled.shape, bool))[:, index] = rows
        diagonal = np.arange(len(self.areas))
        covariance = np.zeros((*sampled.shape, len(diagonal)))
        covariance[:, diagonal, diagonal] = np.where(sampled, self.given("variance"), 0.0)
        for (one, other), values in self.between.items():
            both = sampled[:, one] & sampled[:, other]
            if np.isnan(values[both]).any():
                raise DataError(
                    f"Covariance {self.layout.covariance[one, other].name!r} is null in "
                    f"{self.areas[0].named(both & np.isnan(values))} with both estimates. Fill it, with zero "
                    "if their errors are independent."
                )
            covariance[:, one, other] = covariance[:, other, one] = np.where(both, values, 0.0)
        if self.between and (broken := kernels.blocks.indefinite(covariance)).any():
            raise DataError(
                f"The sampling covariance matrix (variance=, covariance=) is not positive semi-definite in "
                f"{self.areas[0].named(broken)}: the covariances are too large for the variances. After "
                "smoothing variances, multiply each correlation by the smoothed standard errors."
            )
        flat = {text: rows.ravel() for text, rows in notes.items()}
        return Direct(np.where(sampled, self.given("y"), 0.0), covariance, sampled, flat)


@dataclass(frozen=True, eq=False)
class OutcomeModel(Model):
    """A model of several outcomes. `predict` takes the survey's numbers from the new table if it has those
    columns, and otherwise from the fitted area of the same key; other areas are unsampled."""

    keeps_rows: ClassVar[bool] = True
    outcomes: Outcomes

    def estimate(self, outcomes: Outcomes) -> AreaEstimates:
        """The result for any areas, with the parameters held fixed."""
        raise NotImplementedError

    def predicted_schema(self, schema: pl.Schema) -> pl.Schema:
        layout = self.outcomes.layout
        key_names("domain", layout.tables[0].domain, schema, "the new table")
        for item in (item for table in layout.tables for item in table.x):
            item.require_in(schema, "x", "the new table")
        if self._carries_survey(schema):
            for item in layout.observed:
                item.require_in(schema, "y, variance or covariance", "the new table")
        return layout.schema(schema)

    def predict(self, new: pl.DataFrame) -> pl.DataFrame:
        fitted, layout = self.outcomes, self.outcomes.layout
        areas = tuple(AreaModel(item).read(new) for item in fitted.areas)
        if self._carries_survey(new.schema):
            for item in layout.covariance.values():
                item.require_by_row(fitted.areas[0].table, new, whole=not layout.tables[0].over)
            between = layout.between(new)
        else:
            position = np.full(new.height, -1)
            if layout.tables[0].domain:
                known = fitted.areas[0].keys
                position = match_keys(areas[0].keys, known, "the new table", "the fit", overlap=False)
            between = {pair: np.append(values, np.nan)[position] for pair, values in fitted.between.items()}
        return layout.write(new, self.estimate(Outcomes(layout, areas, between)))

    def _carries_survey(self, schema: pl.Schema) -> bool:
        return any(table.observed["y"].is_in(schema) for table in self.outcomes.layout.tables)


def _pairs(
    covariance: Covariances | None, names: Sequence[str], schema: pl.Schema
) -> dict[tuple[int, int], Term]:
    if covariance is None:
        return {}
    if not isinstance(covariance, Mapping):
        raise ArgumentError(f"covariance= maps pairs of outcomes to columns: {{{tuple(names[:2])}: 'c12'}}.")
    found: dict[tuple[int, int], Term] = {}
    for pair, column in covariance.items():
        if not (isinstance(pair, tuple) and len(pair) == 2 == len(set(pair) & set(names))):
            raise ArgumentError(f"{pair!r} in covariance= is not a pair of the outcomes {listing(names)}.")
        one, other = sorted(map(names.index, pair))
        if (one, other) in found:
            raise ArgumentError(f"The pair {pair!r} is duplicated in covariance=. Give it in one order.")
        found[one, other] = term(column, schema, "covariance")
    return found
