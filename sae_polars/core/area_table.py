"""Tables with one row an area: how every area-level verb reads them and writes its result back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Literal, TypeAlias, TypeVar

import numpy as np
import polars as pl

from sae_polars.core import rules
from sae_polars.core.arguments import confidence, domain_and_over, key_names, schema_of
from sae_polars.core.deferral import collect
from sae_polars.core.errors import DataError, counted, warn
from sae_polars.core.fit import Fit
from sae_polars.core.groups import Groups
from sae_polars.core.keys import match_keys, require_keys
from sae_polars.core.model import Model, Part, PartsOnDemand
from sae_polars.core.model_matrix import Basis, Coding, covariates
from sae_polars.core.results import (
    UNSAMPLED,
    Notes,
    holds_model_result,
    merged_schema,
    result_frame,
    result_schema,
)
from sae_polars.core.segments import Segments
from sae_polars.core.terms import Term, floats, term
from sae_polars.core.types import Column, Columns, Floats, Frame, Ints, Mask, Names

F = TypeVar("F", bound=Fit)

Degenerate: TypeAlias = Literal["error", "unsampled", "exact"]
NO_VARIANCE = "no usable variance: treated as unsampled"
EXACT = "zero variance: taken as exact"
_ROUNDING = 1e-14
_ALREADY_MODELLED = (
    "Column 'estimate' already comes from a model, and is taken for a direct estimate. To start from the "
    "survey's numbers, pass y='direct' and variance='direct_mse'."
)


@dataclass(frozen=True, eq=False)
class AreaEstimates:
    """One group's result columns (see `result_frame`) and notes, in the order of its rows."""

    columns: Mapping[str, Floats]
    notes: Notes


@dataclass(frozen=True, eq=False)
class AreaTable:
    """Which columns of an area table a verb reads, and which it writes.

    `observed` are the survey's numbers by option name (`y`, `variance`), null where unsampled. `known` are
    numbers that every area has (`scale`); they are positive unless `signed` names them.
    """

    domain: tuple[str, ...]
    over: tuple[str, ...]
    observed: Mapping[str, Term]
    known: Mapping[str, Term]
    x: tuple[Term, ...]
    intercept: bool
    extras: tuple[str, ...]
    level: float
    signed: tuple[str, ...] = ()

    @classmethod
    def bind(
        cls,
        frame: Frame,
        *,
        domain: Names | None,
        over: Names | None,
        observed: Mapping[str, Column],
        known: Mapping[str, Column | None] | None = None,
        finite: Mapping[str, Column] | None = None,
        x: Columns | None = None,
        intercept: bool = True,
        extras: Sequence[str] = (),
        level: float,
    ) -> "AreaTable":
        schema = schema_of(frame)
        domains, groups = domain_and_over(domain, over, schema, result_schema(extras))
        return cls(
            domains,
            groups,
            {option: term(value, schema, option) for option, value in observed.items()},
            {
                option: term(value, schema, option)
                for option, value in {**(known or {}), **(finite or {})}.items()
                if value is not None
            },
            covariates(x, schema, intercept),
            intercept,
            tuple(extras),
            confidence(level),
            tuple(finite or ()),
        )

    def schema(self, given: pl.Schema) -> pl.Schema:
        """The input's columns and the result's. Only an earlier result, or what was read, is replaced."""
        needed = {name for item in (*self.x, *self.known.values()) for name in item.roots}
        spent = {name for item in self.observed.values() for name in item.roots}
        return merged_schema(given, self.extras, spent=spent, needed={*needed, *self.domain, *self.over})

    def read(self, table: pl.DataFrame) -> "Areas":
        """Check a collected table and take its numbers."""
        if table.is_empty():
            raise DataError("The frame has no rows, so there is nothing to estimate.")
        keys = (*self.over, *self.domain)
        if self.domain:
            require_keys(
                table, keys, remedy="Keep one row an area, or name the column that differs in over=."
            )
        values = {
            option: floats(item.read(table)) for option, item in {**self.observed, **self.known}.items()
        }
        numeric = Coding(tuple(item for item in self.x if not item.categorical), {}, self.intercept)
        matrix = numeric.matrix(table)
        if (
            any(np.isinf(values[option]).any() for option in self.observed)
            or not all(np.isfinite(values[option]).all() for option in self.known)
            or any(values[option].min() <= 0 for option in self.known if option not in self.signed)
            or not np.isfinite(matrix).all()
            or any(item.read(table).null_count() for item in self.x if item.categorical)
        ):
            checks = [
                *map(rules.not_infinite, self.observed.values()),
                *(
                    (rules.complete if option in self.signed else rules.positive)(item)
                    for option, item in self.known.items()
                ),
            ]
            rules.enforce(table, [*checks, *map(rules.complete, self.x)], keys if self.domain else ())
        text = {item.name: item.read(table).cast(pl.String) for item in self.x if item.categorical}
        return Areas(self, _Source(table, numeric, text), None, values, matrix)

    def write(self, table: pl.DataFrame, found: AreaEstimates) -> pl.DataFrame:
        """The table with the result's columns."""
        result = result_frame(found.columns, found.notes, self.level, self.extras)
        if set(result.columns).isdisjoint(table.columns):
            return table.hstack(result)
        kept = self.schema(table.schema)
        return pl.DataFrame([(result if name in result else table).get_column(name) for name in kept])

    def fit(
        self,
        frame: Frame,
        solve: Callable[["Areas"], tuple[AreaEstimates, Part]],
        kind: type[F],
        verb: str,
        method: str,
        sides: Mapping[str, Frame] | None = None,
        at_once: Callable[["Areas", Groups], AreaEstimates | None] | None = None,
    ) -> F:
        """Read the frame, `solve` each group, and put the results back in the frame's own row order.

        Each group finds its share of the side tables in `Areas.sides`. `at_once` may offer a quicker way to
        the estimates of all groups; a group is then solved only when its own fit is asked for.
        """
        table = collect(frame)
        areas, groups = self.read(table), Groups.of(table, self.over)
        if (
            "y" in self.observed
            and "estimate" in self.observed["y"].roots
            and holds_model_result(table.columns)
        ):
            warn(_ALREADY_MODELLED)
        shares = {name: groups.share(collect(side), name) for name, side in (sides or {}).items()}

        def solve_group(index: int) -> tuple[AreaEstimates, Part]:
            own = areas.take(groups.rows[index]) if self.over else areas
            return solve(
                replace(own, sides={name: shares[name][index] for name in shares}) if shares else own
            )

        if at_once and (found := at_once(areas, groups)):
            return kind(
                verb,
                method,
                self.domain,
                self.write(table, found),
                groups,
                PartsOnDemand(lambda index: solve_group(index)[1], len(groups)),
            )
        solved = groups.each(solve_group)
        found = in_table_order([item for item, _ in solved], groups) if self.over else solved[0][0]
        return kind(verb, method, self.domain, self.write(table, found), groups, [part for _, part in solved])


@dataclass(frozen=True, eq=False)
class _Source:
    """What all groups of one table share."""

    table: pl.DataFrame
    numeric: Coding
    text: Mapping[str, pl.Series]


@dataclass(frozen=True, eq=False)
class Areas:
    """One group's rows of a checked area table. `values` holds its numbers by option name, NaN for null."""

    layout: AreaTable
    _source: _Source
    _rows: Ints | None
    values: Mapping[str, Floats]
    _numeric: Floats
    sides: Mapping[str, pl.DataFrame] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self._numeric)

    def take(self, rows: Ints) -> "Areas":
        values = {option: column[rows] for option, column in self.values.items()}
        inner = rows if self._rows is None else self._rows[rows]
        return Areas(self.layout, self._source, inner, values, self._numeric.T.take(rows, axis=1).T)

    @cached_property
    def table(self) -> pl.DataFrame:
        """The rows as they were given."""
        return self._source.table if self._rows is None else self._source.table[self._rows]

    @property
    def keys(self) -> pl.DataFrame:
        """The domain columns, or the row numbers if the verb was given no domain."""
        if self.layout.domain:
            keys = [self._source.table.get_column(name) for name in self.layout.domain]
            return pl.DataFrame(keys if self._rows is None else [key.gather(self._rows) for key in keys])
        return pl.DataFrame({"row": np.arange(len(self)) if self._rows is None else self._rows})

    def key_order(self) -> Ints:
        """The rows sorted by key (or by their numbers), so that random draws do not depend on row order."""
        if not self.layout.domain:
            return np.lexsort((*self._numeric.T, *self.values.values()))
        return self.keys.select(pl.arg_sort_by(self.layout.domain)).to_series().to_numpy().astype(np.int64)

    def named(self, rows: Mask) -> str:
        """Some of the areas, for a message."""
        keys = self.keys.filter(rows)
        return f"{counted(keys.height, 'area')} ({', '.join(keys.columns)} {rules.key_listing(keys)})"

    def direct(
        self,
        degenerate: Degenerate,
        y: str = "y",
        variance: str = "variance",
        segments: Segments | None = None,
    ) -> tuple[Mask, Notes]:
        """Which areas have an estimate with a usable variance, and the notes of the others."""
        estimate, spread = self.values[y], self.values[variance]
        observed = estimate == estimate
        sampled = observed & (spread > _rounding_error(estimate, spread, segments))
        if sampled.all():
            return sampled, {}
        noun = "Sample size" if variance == "n" else "Variance"
        name = f"{noun} {self.layout.observed[variance].name!r}"
        if (observed & (spread < 0)).any():
            raise DataError(f"{name} is negative in {self.named(observed & (spread < 0))}. Correct it.")
        exact = observed & ~sampled & (spread == spread) & (degenerate == "exact")
        unusable = observed & ~sampled & ~exact
        if unusable.any() and degenerate != "unsampled":
            raise DataError(
                f"{name} is {'null' if degenerate == 'exact' else 'zero or null'} in "
                f"{self.named(unusable)} with an estimate. A model would take zero for certainty. Run "
                "smooth_variance first, or pass degenerate='unsampled' (or 'exact' for true zeros)."
            )
        return sampled | exact, {UNSAMPLED: ~observed, NO_VARIANCE: unusable, EXACT: exact}

    def coding(self, fitted: Mask) -> Coding:
        """The coding with the levels that the `fitted` rows have."""
        if not (self._source.text and fitted.any()):
            return self._source.numeric
        seen = {name: self._text(name).filter(fitted).unique() for name in self._source.text}
        return Coding.learn(self.layout.x, self.layout.intercept, seen)

    def basis(self, fitted: Mask) -> tuple[Basis, Floats]:
        """The basis learnt from the `fitted` rows, and the model matrix Z of all rows."""
        coding = self.coding(fitted)
        matrix = self.matrix(coding)
        basis = Basis.from_rows(coding, matrix, fitted)
        return basis, basis.apply(matrix)

    def matrix(self, coding: Coding) -> Floats:
        """The raw model matrix under a coding of this table's covariates."""
        if not coding.levels and len(coding.terms) == len(self._source.numeric.terms):
            return self._numeric
        # Expressions were evaluated on the whole table; evaluating them again on a group could differ.
        columns = dict(zip(self._source.numeric.names, self._numeric.T, strict=True))
        values = pl.DataFrame({**columns, **{name: self._text(name) for name in coding.levels}})
        plain = tuple(Term(item.name, item.name, (item.name,), item.categorical) for item in coding.terms)
        return Coding(plain, coding.levels, coding.intercept).matrix(values, "areas to be predicted")

    def _text(self, name: str) -> pl.Series:
        series = self._source.text[name]
        return series if self._rows is None else series.gather(self._rows)


@dataclass(frozen=True, eq=False)
class AreaModel(Model):
    """A model of an area table. `predict` takes the survey's numbers from the new table if it has those
    columns, and otherwise from the fitted area of the same key; other areas are unsampled."""

    keeps_rows: ClassVar[bool] = True
    areas: Areas

    def estimate(self, areas: Areas) -> AreaEstimates:
        """The result for any areas, with the parameters held fixed."""
        raise NotImplementedError

    def predicted_schema(self, schema: pl.Schema) -> pl.Schema:
        layout = self._layout_for(schema)
        key_names("domain", layout.domain, schema, "the new table")
        for option, item in [*(("x", item) for item in layout.x), *layout.known.items()]:
            item.require_in(schema, option, "the new table")
        if self._carries_survey(schema):
            for option, item in layout.observed.items():
                item.require_in(schema, option, "the new table")
        return layout.schema(schema)

    def predict(self, new: pl.DataFrame) -> pl.DataFrame:
        areas = self.read(new)
        return areas.layout.write(new, self.estimate(areas))

    def read(self, new: pl.DataFrame) -> Areas:
        """The areas of a new table, with the survey's numbers from wherever they are."""
        layout, carried = self._layout_for(new.schema), self._carries_survey(new.schema)
        reading = replace(layout, over=(), observed=layout.observed if carried else {})
        for item in (*reading.x, *reading.known.values(), *reading.observed.values()):
            item.require_by_row(self.areas.table, new, whole=not layout.over)
        areas = reading.read(new)
        if not carried:
            position = np.full(new.height, -1)
            if layout.domain:
                position = match_keys(areas.keys, self.areas.keys, "the new table", "the fit", overlap=False)
            fitted = {
                option: np.where(position >= 0, self.areas.values[option][position], np.nan)
                for option in layout.observed
            }
            areas = replace(areas, layout=layout, values={**areas.values, **fitted})
        return areas

    def _layout_for(self, schema: pl.Schema) -> AreaTable:
        """Where a result has overwritten the survey's numbers, they are read from its copies."""
        layout = self.areas.layout
        written = result_schema(layout.extras)
        modelled = holds_model_result(schema) if "direct" in written else "direct_mse" in schema
        moved = {
            option: Term(copy, copy, (copy,))
            for option, copy in (("y", "direct"), ("variance", "direct_mse"))
            if modelled
            and copy in written
            and option in layout.observed
            and any(name in written for name in layout.observed[option].roots)
        }
        return replace(layout, observed={**layout.observed, **moved}) if moved else layout

    def _carries_survey(self, schema: pl.Schema) -> bool:
        return next(iter(self._layout_for(schema).observed.values())).is_in(schema)


def _rounding_error(estimate: Floats, variance: Floats, segments: Segments | None) -> float | Floats:
    """The size below which a variance is a zero that other software failed to cancel exactly.

    It must be negligible beside both the estimate and the other variances, since a very small area has a very
    small total; or else stand for an error below the precision of the numbers themselves.
    """
    least, most = np.fmin.reduce(variance, initial=np.inf), np.fmax.reduce(variance, initial=0.0)
    if least <= 0:
        least = variance[variance > 0].min(initial=np.inf)
    if least > _ROUNDING * most and least > _ROUNDING**2 * np.fmax.reduce(np.abs(estimate)) ** 2:
        return 0.0
    segments = segments or Segments.whole(len(variance))
    positive, square = variance > 0, estimate**2
    typical = segments.spread(segments.keep(positive).median(variance[positive]))
    beside_both = _ROUNDING * np.where(square > 0, np.minimum(square, typical), typical)
    return np.maximum(beside_both, _ROUNDING**2 * np.maximum(square, typical))


def in_table_order(found: Sequence[AreaEstimates], groups: Groups) -> AreaEstimates:
    """The results of all groups as one, in the order of the table's rows."""
    order = groups.order
    columns = {}
    for name in found[0].columns:
        columns[name] = np.empty(len(order))
        columns[name][order] = np.concatenate([item.columns[name] for item in found])
    notes: dict[str, Mask] = {}
    for item, rows in zip(found, groups.rows, strict=True):
        for text, applies in item.notes.items():
            if text not in notes:
                notes[text] = np.zeros(len(order), bool)
            notes[text][rows] = applies
    return AreaEstimates(columns, notes)
