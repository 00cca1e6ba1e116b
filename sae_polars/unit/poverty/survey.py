"""The sampled units, held in memory in an order that does not depend on the input's."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from sae_polars.core import rules
from sae_polars.core.arguments import SCRATCH
from sae_polars.core.deferral import collect
from sae_polars.core.errors import DataError, counted, warn
from sae_polars.core.groups import Groups
from sae_polars.core.model_matrix import Basis, Coding, by_column
from sae_polars.core.terms import Term, floats
from sae_polars.core.types import Floats, Frame, Ints, Mask

_OUTCOME = SCRATCH + "y"
# About how many rows show whether an expression in x= depends on other rows.
_TRIED = 500


@dataclass(frozen=True, eq=False)
class SampledUnits:
    """One group's rows. Domain d of `domains` holds those from `starts[d]` to `starts[d + 1]`.

    `columns` is the orthonormal model matrix by column. `values` has the further columns by option, and
    `ranges` each numeric covariate's least and greatest value.
    """

    domains: pl.DataFrame
    starts: Ints
    basis: Basis
    columns: Floats
    y: Floats
    values: dict[str, Floats]
    ranges: dict[str, tuple[float, float]]

    @cached_property
    def domain(self) -> Ints:
        """Each row's position in `domains`."""
        return np.repeat(np.arange(self.domains.height), np.diff(self.starts))

    def where(self, rows: Mask) -> str:
        """How many rows are marked and in which domains, for a message."""
        keys = self.domains[np.unique(self.domain[rows])]
        return f"{counted(int(rows.sum()), 'row')} ({', '.join(keys.columns)} {rules.key_listing(keys)})"


@dataclass(frozen=True, eq=False)
class Survey:
    """Which columns of the sample a verb reads. `positive` holds weights, sizes and trials, by option."""

    over: tuple[str, ...]
    domain: tuple[str, ...]
    y: Term
    x: tuple[Term, ...]
    intercept: bool
    positive: dict[str, Term]

    def read(self, frame: Frame) -> tuple[Groups, list[pl.DataFrame]]:
        """Each group's checked rows with an outcome, sorted, for `units`."""
        keys, terms = (*self.over, *self.domain), (*self.x, *self.positive.values())
        needed = dict.fromkeys([*keys, *(name for item in (self.y, *terms) for name in item.roots)])
        table = collect(frame.select(Term(name, name, (name,)).raw for name in needed))
        if table.is_empty():
            raise DataError("There are no rows in the frame, so there is nothing to estimate.")
        if computed := [item for item in self.x if not isinstance(item.source, str)]:
            some = pl.concat([table.head(_TRIED), table.gather_every(table.height // _TRIED + 1)])
            for item in computed:
                item.require_by_row(some, some, whole=False)
        observed = self.y.expr.is_not_nan().fill_null(False)
        checks = [*map(rules.complete, self.x), *map(rules.positive, self.positive.values())]
        checks = [replace(rule, broken=rule.broken & observed) for rule in checks]
        checks = [
            *(rules.present(key, table.schema[key]) for key in keys),
            rules.not_infinite(self.y),
            *checks,
        ]
        if table.select(rules.any_broken(checks).any()).item():
            rules.enforce(table, checks, keys)

        # A bootstrap hands out its draws by position, so the position must follow from the values alone.
        values = {f"{SCRATCH}{index}": item.expr for index, item in enumerate(terms)}
        values[_OUTCOME] = self.y.expr.fill_nan(None)
        table = table.select(*keys, **values).sort(*keys, *values)
        groups = Groups.of(table, self.over)
        if table[_OUTCOME].has_nulls():
            lost = table.filter(pl.col(_OUTCOME).is_null()).select(keys)
            warn(
                f"Outcome {self.y.name!r} is null or NaN in {counted(lost.height, 'row')} ({', '.join(keys)} "
                f"{rules.key_listing(lost.unique(maintain_order=True))}). They are left out of its fit."
            )
        return groups, [table.slice(rows[0], len(rows)) for rows in groups.rows]

    def units(self, table: pl.DataFrame) -> SampledUnits:
        """The arrays of one of the tables that `read` gave."""
        if table[_OUTCOME].has_nulls():
            table = table.drop_nulls(_OUTCOME)
        if table.is_empty():
            raise DataError(f"Outcome {self.y.name!r} is null in every row, so there is nothing to estimate.")
        read = [table[f"{SCRATCH}{index}"] for index in range(len(self.x) + len(self.positive))]
        covariates = {item.name: column for item, column in zip(self.x, read, strict=False)}
        seen = {item.name: covariates[item.name].unique() for item in self.x if item.categorical}
        coding = Coding.learn(self.x, self.intercept, seen)
        matrix = np.ones((table.height, len(coding.columns)), order="F")
        ranges = {}
        for index, (item, level) in enumerate(coding.columns):
            if item is not None:
                column = covariates[item.name]
                matrix[:, index] = floats(column if level is None else column == level)
                if level is None:
                    ranges[item.name] = float(matrix[:, index].min()), float(matrix[:, index].max())
        basis = Basis.from_rows(coding, matrix, np.ones(table.height, bool), "sampled row")
        starts = run_starts(table, self.domain)
        values = dict(zip(self.positive, map(floats, read[len(self.x) :]), strict=True))
        domains = keys_at(table, self.domain, starts[:-1])
        return SampledUnits(
            domains, starts, basis, by_column(basis.apply(matrix)), floats(table[_OUTCOME]), values, ranges
        )


def run_starts(table: pl.DataFrame, keys: tuple[str, ...]) -> Ints:
    """Where each key begins in a table that is sorted by it, and then the table's height."""
    edge = np.zeros(table.height + 1, bool)
    edge[0] = edge[-1] = True
    for key in keys:
        column = table.get_column(key)
        values = column.to_numpy() if column.dtype in (pl.Int32, pl.Int64) else column
        edge[1:-1] |= np.asarray(values[1:] != values[:-1])
    return np.flatnonzero(edge)


def keys_at(table: pl.DataFrame, keys: tuple[str, ...], rows: Ints) -> pl.DataFrame:
    """Some rows of the key columns, in rising order, without the cost of a query."""
    columns = [table.get_column(key) for key in keys]
    found = columns[0].to_frame().hstack(columns[1:])
    return found if len(rows) == table.height else found[rows]
