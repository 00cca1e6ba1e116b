"""A table of estimates seen as areas within regions: what `benchmark` and `aggregate` both read."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from sae_polars.core import rules
from sae_polars.core.arguments import choice, domain_and_over, key_names, schema_of
from sae_polars.core.deferral import collect
from sae_polars.core.errors import ArgumentError, DataError, counted, listing, warn
from sae_polars.core.groups import Groups
from sae_polars.core.keys import match_keys, require_keys
from sae_polars.core.results import result_schema
from sae_polars.core.terms import Term, floats, is_text, term
from sae_polars.core.types import Column, Floats, Frame, Ints, Mask, Names
from sae_polars.unit.poverty.territory import GEOGRAPHY

Statistic: TypeAlias = Literal["mean", "total"]
LONG = ("variable", "indicator", "level", "quantile")
"""The columns that tell apart the quantities of a long result."""

NO_LEVEL = "(no level)"


def long_keys(schema: Mapping[str, pl.DataType], taken: Collection[str] = ()) -> tuple[str, ...]:
    """The columns of `LONG` that a table has, but for those `taken` as other keys."""
    # `level` and `quantile` are common words, and count only in a table that came from `direct`.
    names = [name for name in (LONG if "n_missing" in schema else LONG[:2]) if name in schema]
    return tuple(
        name for name in names if name not in taken and (name == "quantile" or is_text(schema[name]))
    )


def numeric_columns(table: pl.DataFrame) -> list[str]:
    """The columns that can be result columns. Text under such a name is something else of the user's."""
    return [name for name, dtype in table.schema.items() if dtype.is_numeric() or dtype == pl.Null]


def with_levels(table: pl.DataFrame) -> pl.DataFrame:
    """Keys cannot be null, so name the `level` that `direct` leaves null for a numeric outcome."""
    if "variable" not in table.columns or table.schema.get("level") != pl.String:
        return table
    numeric = pl.col("level").is_null().all().over("variable")
    return table.with_columns(level=pl.when(numeric).then(pl.lit(NO_LEVEL)).otherwise("level"))


def without_levels(table: pl.DataFrame) -> pl.DataFrame:
    """Undo `with_levels`."""
    if table.schema.get("level") != pl.String:
        return table
    return table.with_columns(pl.col("level").replace(NO_LEVEL, None))


@dataclass(frozen=True, eq=False)
class Regions:
    """The distinct keys of a table, sorted, and for each row the number of its key."""

    keys: pl.DataFrame
    code: Ints
    first: Ints

    @classmethod
    def of(cls, table: pl.DataFrame, keys: Sequence[str]) -> "Regions":
        groups = Groups.of(table, keys)
        code = np.empty(table.height, np.int64)
        code[groups.order] = np.repeat(np.arange(len(groups)), [len(rows) for rows in groups.rows])
        return cls(groups.keys, code, np.array([rows[0] for rows in groups.rows], np.int64))

    def __len__(self) -> int:
        return len(self.first)

    def sum(self, values: Floats | Mask) -> Floats:
        return np.asarray(np.bincount(self.code, values, len(self)), np.float64)

    def named(self, chosen: Mask) -> str:
        """Some of the regions, for a message."""
        if not self.keys.width:
            return "the whole table"
        keys = self.keys.filter(chosen)
        return f"{counted(keys.height, 'region')} ({', '.join(keys.columns)} {rules.key_listing(keys)})"

    def beside(self, columns: pl.DataFrame) -> pl.DataFrame:
        """A frame of one row a region, behind the keys."""
        return without_levels(self.keys).hstack(columns) if self.keys.width else columns


@dataclass(frozen=True, eq=False)
class Geography:
    """Where each area's region and size come from: the table of estimates, or else `population`.

    `over` includes the keys of a long result.
    """

    domain: tuple[str, ...]
    over: tuple[str, ...]
    within: tuple[str, ...]
    size: Term | None
    population: Frame | None
    borrowed: tuple[str, ...]
    key_schema: pl.Schema

    @classmethod
    def bind(
        cls,
        frame: Frame,
        *,
        domain: Names | None,
        over: Names | None,
        within: Names | None,
        size: Column | None,
        population: Frame | None,
    ) -> "Geography":
        schema = schema_of(frame)
        domains, groups = domain_and_over(domain, over, schema, result_schema())
        offered: dict[str, pl.DataType] = {}
        if population is not None:
            if not domains:
                raise ArgumentError("population= is matched by key. Name the key columns in domain=.")
            other = schema_of(population, "population")
            key_names("domain", domains, other, "population")
            offered = {name: dtype for name, dtype in other.items() if name not in (*domains, *groups)}
        both = {**schema, **offered}
        place = "the estimates (population= can supply it)" if population is None else "either table"
        regions = key_names("within", within, both, place)
        clashes = [name for name in regions if name in groups or name in result_schema()]
        if clashes:
            raise ArgumentError(f"{listing(clashes)} (within=) is also in over= or in the result. Rename it.")
        sizes = None if size is None else term(size, both, "size", table=place)
        read = dict.fromkeys([*regions, *(sizes.roots if sizes else ())])
        borrowed = tuple(name for name in read if name in offered)
        if population is not None and not borrowed:
            raise ArgumentError("population= has no effect: it holds no column of within= or size=.")
        groups += long_keys(schema, (*groups, *regions))
        domains = tuple(name for name in domains if name not in groups)
        keys = pl.Schema({name: both[name] for name in (*groups, *regions)})
        return cls(domains, groups, regions, sizes, population, borrowed, keys)

    @property
    def quantities(self) -> tuple[str, ...]:
        """`over`, and the keys of a long result that were named in `within` instead."""
        return (*self.over, *(name for name in self.within if name in LONG and name not in self.borrowed))

    def require_size(self, statistic: Statistic) -> None:
        choice("statistic", statistic, Statistic)
        if statistic == "mean" and self.size is None:
            raise ArgumentError(
                "The mean of a region weights each area by its population: pass size=. "
                "If the estimates are totals, pass statistic='total'."
            )

    def read(self, table: pl.DataFrame) -> tuple[pl.DataFrame, Floats]:
        """The checked table with the columns that it borrows, and each area's size (1 without `size`)."""
        if table.is_empty():
            raise DataError("The frame has no rows, so there is nothing to add up.")
        if {GEOGRAPHY, "n", "size"} <= set(table.columns) - {*self.domain, *self.over, *self.within}:
            levels = table[GEOGRAPHY].unique().sort()
            if len(levels) > 1:
                raise DataError(
                    f"The frame stacks the geographies {listing(levels)}, so people would be counted more "
                    f"than once. Filter on {GEOGRAPHY!r} first."
                )
        table = with_levels(table)
        if self.domain:
            remedy = "Keep one row an area, or name the column that differs in over=."
            require_keys(table, list(dict.fromkeys([*self.quantities, *self.domain])), remedy=remedy)
        else:
            self._query_pooling(table)
        if self.population is not None:
            table = table.with_columns(self._looked_up(table, collect(self.population)).get_columns())
        if self.size is None:
            return table, np.ones(table.height)
        rules.enforce(table, [rules.positive(self.size, or_zero=True)], self.domain)
        return table, floats(self.size.read(table))

    def _query_pooling(self, table: pl.DataFrame) -> None:
        """Without keys, only its name suggests that a column tells quantities apart."""
        for name in LONG:
            if name in table.columns and name not in self.key_schema and table[name].n_unique() > 1:
                warn(
                    f"Rows that differ in {name!r} ({listing(table[name].unique().sort())}) are added up "
                    "together. Name it in over= to keep them apart, or name the areas' keys in domain=."
                )

    def _looked_up(self, table: pl.DataFrame, population: pl.DataFrame) -> pl.DataFrame:
        keys = [*(name for name in self.over if name in population.columns), *self.domain]
        require_keys(population, keys, "population")
        position = match_keys(table.select(keys), population.select(keys), "the estimates", "population")
        if (position < 0).any():
            lost = table.select(keys).filter(position < 0).unique(maintain_order=True)
            raise DataError(
                f"population lacks {counted(lost.height, 'area')}: {rules.key_listing(lost)}. Add them."
            )
        absent = np.bincount(position, minlength=population.height) == 0
        if absent.any():
            lost = population.select(keys).filter(absent)
            raise DataError(
                f"There is no estimate for {counted(lost.height, 'area')} of population: "
                f"{rules.key_listing(lost)}. Their regions would be incomplete: predict those areas, "
                "or remove them from population."
            )
        return population.select(self.borrowed)[position]


def read_estimates(
    table: pl.DataFrame, y: Term, variance: Term, keys: Sequence[str]
) -> tuple[Floats, Floats]:
    """Estimates and their MSEs, NaN for null. Infinite values and negative MSEs are refused."""
    negative = rules.Rule((variance.expr < 0).fill_null(False), variance.name, "negative", "Correct it.")
    rules.enforce(table, [rules.not_infinite(y), rules.not_infinite(variance), negative], keys)
    return floats(y.read(table)), floats(variance.read(table))


def joined_notes(table: pl.DataFrame, added: pl.Series) -> pl.Series:
    """The table's own notes, if it has any, followed by the `added` ones."""
    if "note" not in table.columns:
        return added.alias("note")
    pair = pl.DataFrame({"old": table["note"].cast(pl.String), "new": added})
    return pair.select(note=pl.coalesce(pl.col("old") + "; " + pl.col("new"), "old", "new")).to_series()
