"""The `population=` table: one row a domain, with its size and its covariates' means."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from sae_polars.core import rules
from sae_polars.core.arguments import key_names, schema_of
from sae_polars.core.errors import ArgumentError, DataError, counted, listing
from sae_polars.core.keys import locate_sampled, require_keys
from sae_polars.core.model_matrix import Coding, dummy_name
from sae_polars.core.terms import Term, floats, is_text, term
from sae_polars.core.types import Column, Floats, Frame, Ints

SHARES = pl.List(pl.Struct({"level": pl.String, "share": pl.Float64}))
"""The mean of a categorical covariate. A LazyFrame's schema cannot depend on the levels in its rows."""

_NAME = "population"
_SHARE_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Population:
    """Which columns of a population table a verb reads.

    A categorical covariate may come as a `SHARES` column, as one `name=level` column a level (the first
    may be left out), or as text if it is constant within each domain.
    """

    domain: tuple[str, ...]
    size: Term | None
    key_schema: pl.Schema

    @classmethod
    def bind(
        cls, population: Frame, domain: Sequence[str], size: Column | None, x: Sequence[Term] = ()
    ) -> "Population":
        schema = schema_of(population, _NAME)
        keys = key_names("domain", tuple(domain), schema, _NAME)
        for item in x:
            dtype = schema.get(item.name)
            if not item.categorical and dtype is not None:
                term(item.name, schema, "x", table=_NAME)
            elif not item.categorical or not (
                dtype == SHARES
                or (dtype is not None and is_text(dtype))
                or any(name.startswith(dummy_name(item.name, "")) for name in schema)
            ):
                raise ArgumentError(
                    f"population has no column with the domain {'shares' if item.categorical else 'means'} "
                    f"of covariate {item.name!r}; it has {listing(schema)}. population_means makes one from "
                    "a census. An expression is looked up under its alias."
                )
        bound = None if size is None else term(size, schema, "size", table=_NAME)
        return cls(keys, bound, pl.Schema({name: schema[name] for name in keys}))

    def read(self, table: pl.DataFrame) -> pl.DataFrame:
        """One group's rows, checked and sorted by key."""
        if table.is_empty():
            raise DataError("population has no rows, so there is no domain to estimate.")
        require_keys(table, self.domain, _NAME)
        if self.size is not None:
            rules.enforce(table, [rules.positive(self.size)], self.domain, _NAME)
        return table.sort(self.domain) if self.domain else table

    def sizes(self, table: pl.DataFrame) -> Floats | None:
        return None if self.size is None else floats(self.size.read(table))

    def locate(self, table: pl.DataFrame, sampled: pl.DataFrame, *, quiet: bool = False) -> Ints:
        """`locate_sampled` for the rows of a population table."""
        return locate_sampled(table.select(self.domain), sampled, _NAME, quiet=quiet)

    def means(self, table: pl.DataFrame, coding: Coding) -> Floats:
        """The domain means of the raw model matrix."""
        numeric = [Term(item.name, item.name, (item.name,)) for item in coding.terms if not item.categorical]
        rules.enforce(table, [rules.complete(item) for item in numeric], self.domain, _NAME)
        shares = {name: self._shares(table, coding, name) for name in coding.levels}
        matrix = np.ones((table.height, len(coding.columns)), order="F")
        for index, (item, level) in enumerate(coding.columns):
            if item is not None:
                matrix[:, index] = floats(table[item.name]) if level is None else shares[item.name][level]
        return matrix

    def _shares(self, table: pl.DataFrame, coding: Coding, name: str) -> dict[str, Floats]:
        levels = coding.levels[name]
        found = _given_shares(table, name)
        coding.require_known(name, (level for level, share in found.items() if share.any()), _NAME)
        absent = [level for level in levels if level not in found]
        total = sum(found.values(), np.zeros(table.height))
        if name not in table.columns and len(absent) == 1:
            found[absent[0]] = np.maximum(1 - total, 0.0)
            total = total + found[absent[0]]
        unsound = ~(np.abs(total - 1) <= _SHARE_TOLERANCE)
        for share in found.values():
            unsound |= share < 0
        if unsound.any():
            keys = table.select(self.domain).filter(unsound)
            raise DataError(
                f"The shares of {name!r} in population are null, negative or do not add up to 1 in "
                f"{counted(keys.height, 'domain')}: {rules.key_listing(keys)}. Give a fraction for each of "
                f"{listing(dummy_name(name, level) for level in levels)}."
            )
        return {level: found.get(level, np.zeros(table.height)) for level in levels}


def _given_shares(table: pl.DataFrame, name: str) -> dict[str, Floats]:
    if name in table.columns and table.schema[name] == SHARES:
        long = (
            table.select(shares=name)
            .with_row_index()
            .explode("shares", empty_as_null=False)
            .unnest("shares")
            .drop_nulls("level")
        )
        return {
            str(level): np.bincount(part["index"].to_numpy(), floats(part["share"]), table.height).astype(
                float
            )
            for (level,), part in long.group_by("level")
        }
    if name in table.columns and is_text(table.schema[name]):
        text = table[name].cast(pl.String)
        return {level: floats(text == level) for level in text.drop_nulls().unique()}
    prefix = dummy_name(name, "")
    return {
        item.removeprefix(prefix): floats(table[item]) for item in table.columns if item.startswith(prefix)
    }
