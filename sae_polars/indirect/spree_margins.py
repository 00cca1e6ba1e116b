"""The margins of `spree`: their columns, and the replicates of their totals."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
import polars as pl

from sae_polars.core import rules
from sae_polars.core.arguments import key_names, number, schema_of, unused, whole_number
from sae_polars.core.errors import ArgumentError, DataError, listing
from sae_polars.core.keys import require_keys
from sae_polars.core.replicates import MOST_REPLICATES, check_seed, stream
from sae_polars.core.terms import Term, floats, term, terms
from sae_polars.core.types import Floats, Frame

_MOST_CV = 2


@dataclass(frozen=True, eq=False)
class Replication:
    """Where replicate totals come from: drawn with `seed` from the one of `columns`, or read from them."""

    columns: tuple[str, ...]
    scales: Floats
    seed: int | None
    executor: Executor | None

    @classmethod
    def drawn(
        cls, variance: str | None, replicates: int | None, seed: int | None, executor: Executor | None
    ) -> "Replication":
        if variance is None:
            unused("without variance=", replicates=replicates, seed=seed, executor=executor)
            return cls((), np.empty(0), None, None)
        if not isinstance(variance, str):
            raise ArgumentError("variance= takes the name of a column of the margins.")
        count = whole_number("replicates", 200 if replicates is None else replicates, 2, MOST_REPLICATES)
        return cls((variance,), np.full(count, 1 / count), check_seed(seed), executor)

    @classmethod
    def given(
        cls, columns: Sequence[str], scale: float | Sequence[float] | None, executor: Executor | None
    ) -> "Replication":
        names = tuple(columns) if isinstance(columns, list | tuple) else ()
        if not all(isinstance(name, str) for name in names) or len(set(names)) < max(len(names), 2):
            raise ArgumentError("replicate_totals= takes a list of two distinct column names or more.")
        scales = np.atleast_1d(np.asarray(scale, object)).tolist()
        if scale is None or len(scales) not in (1, len(names)):
            raise ArgumentError(
                "replicate_totals= needs replicate_scale=, one number or one a column: 1/R for R bootstrap "
                "or BRR replicates, (R - 1)/R for a jackknife, 4/R for successive differences."
            )
        factors = np.array([number("replicate_scale", item) for item in scales])
        if factors.min() < 0 or not factors.any():
            raise ArgumentError("replicate_scale= must hold no negative factor, and some positive one.")
        return cls(names, np.resize(factors, len(names)), None, executor)

    def totals(self, margin: "Margin", table: pl.DataFrame, index: int) -> Floats:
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
class Margin:
    """A margin's columns. `errors` are its variance or its replicates; an exact margin has none."""

    frame: Frame
    name: str
    keys: tuple[str, ...]
    total: Term
    errors: tuple[Term, ...]

    @classmethod
    def bind(
        cls,
        frame: Frame,
        name: str,
        table: pl.Schema,
        counts: Term,
        over: Sequence[str],
        errors: Sequence[str],
    ) -> "Margin":
        schema = schema_of(frame, name)
        # The totals for an expression of one column may go by that column's name.
        count = counts.roots[0] if counts.name not in schema and len(counts.roots) == 1 else counts.name
        total = term(count, schema, "count", table=name)
        found: tuple[Term, ...] = ()
        if any(column in schema for column in errors):
            found = terms(
                list(errors), schema, "replicate_totals" if len(errors) > 1 else "variance", table=name
            )
        keys = [column for column in schema if column not in (count, *over, *errors)]
        unknown = [key for key in keys if key not in table]
        if unknown:
            raise ArgumentError(
                f"Column {listing(unknown)} of {name} is not in the frame, so it cannot be a key. Rename or "
                "drop it, or name it in variance= or replicate_totals=."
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
