"""The forms in which known totals are given, brought to one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import polars as pl

from sae_polars.core.arguments import SCRATCH, key_names, require, schema_of
from sae_polars.core.deferral import collect
from sae_polars.core.errors import ArgumentError, DataError, listing
from sae_polars.core.keys import require_keys
from sae_polars.core.rules import Rule, enforce
from sae_polars.core.terms import Term, is_text, term
from sae_polars.core.types import Frame

OneForm: TypeAlias = Mapping[Any, Any] | Frame
Margins: TypeAlias = OneForm | Sequence[OneForm]

TOTAL = SCRATCH + "total"


@dataclass(frozen=True, eq=False)
class Margin:
    """The counts of the categories that `keys` cross, or the total of a `numeric` column.

    With neither, it is the size of the population.
    """

    keys: tuple[str, ...] = ()
    numeric: Term | None = None

    @property
    def name(self) -> str:
        return self.numeric.name if self.numeric else " × ".join(self.keys) or "population size"


@dataclass(frozen=True, eq=False)
class Target:
    """A margin with its totals: a table of its keys, any `over` columns, and `TOTAL`."""

    margin: Margin
    table: Frame

    @property
    def title(self) -> str:
        return f"the margin {self.margin.name!r}"

    def read(self) -> pl.DataFrame:
        """The table, checked."""
        table = collect(self.table)
        keys = [name for name in table.columns if name != TOTAL]
        if table.is_empty() or (not keys and table.height > 1):
            raise DataError(
                f"There are {table.height} totals for {self.title}. Give one for each category, and name "
                "in over= the column that tells groups apart."
            )
        require_keys(table, keys, self.title)
        values = table.get_column(TOTAL)
        signed = self.margin.numeric is not None
        if values.null_count() or not values.is_finite().all() or (not signed and (values < 0).any()):
            sound = pl.col(TOTAL).is_finite() & ((pl.col(TOTAL) >= 0) | signed)
            problem = "null, NaN or infinite" if signed else "null, NaN, infinite or negative"
            enforce(table, [Rule(~sound.fill_null(False), "total", problem, "Correct it.")], keys, self.title)
        return table


def _forms(margins: Margins) -> list[Any]:
    return list(margins) if isinstance(margins, list | tuple) else [margins]


def _is_long(form: Frame) -> bool:
    return {"variable", "level"} <= set(form.collect_schema())


def hides_columns(margins: Margins) -> bool:
    """Whether the columns to calibrate on are known only once a LazyFrame has been read."""
    return any(isinstance(form, pl.LazyFrame) and _is_long(form) for form in _forms(margins))


def bind_margins(margins: Margins, schema: pl.Schema, over: Sequence[str], *, read: bool) -> list[Target]:
    """Every margin, the numeric ones last. Those in a long LazyFrame are left out unless it may be `read`."""
    targets: list[Target] = []
    for form in _forms(margins):
        if isinstance(form, Mapping):
            targets += [_from_entry(name, value, schema, over) for name, value in form.items()]
        elif isinstance(form, pl.DataFrame | pl.LazyFrame):
            columns = schema_of(form, "the margins")
            total = term("total", columns, "margins", table="the margins").expr.alias(TOTAL)
            if not _is_long(form):
                keys = key_names("margins", [name for name in columns if name != "total"], schema)
                margin = Margin(tuple(key for key in keys if key not in over))
                targets.append(Target(margin, form.select(*keys, total)))
            elif read or isinstance(form, pl.DataFrame):
                targets += _from_long(collect(form.with_columns(total)), schema, over)
        else:
            raise ArgumentError(
                "margins must be a mapping such as {'sex': {'F': 510, 'M': 490}}, a Polars frame, or a list "
                f"of those, not {type(form).__name__}."
            )
    if not targets and (read or not hides_columns(margins)):
        raise ArgumentError("margins is empty. Give at least one known total.")
    return sorted(targets, key=lambda target: target.margin.numeric is not None)


def _from_entry(name: Any, value: object, schema: pl.Schema, over: Sequence[str]) -> Target:
    keys = key_names("margins", name, schema)
    if not isinstance(value, Mapping):
        return Target(_numeric(keys, schema), pl.DataFrame({TOTAL: [_amount(name, value)]}))
    levels = [level if isinstance(name, tuple) else (level,) for level in value]
    if not levels or any(not isinstance(level, tuple) or len(level) != len(keys) for level in levels):
        raise ArgumentError(f"The margin {name!r} needs categories, each with a value for {listing(keys)}.")
    columns = []
    for key, given in zip(keys, zip(*levels, strict=True), strict=True):
        if len({isinstance(level, str) for level in given if level is not None}) > 1:
            raise ArgumentError(f"The categories of {key!r} in margins mix text and numbers. Use one kind.")
        columns.append(pl.Series(key, list(given), strict=False))
    totals = pl.Series(TOTAL, [_amount(name, total) for total in value.values()])
    return Target(Margin(tuple(key for key in keys if key not in over)), pl.DataFrame([*columns, totals]))


def _amount(name: object, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        raise ArgumentError(f"A total of the margin {name!r} is {value!r}. It must be a number.")
    return float(value)


def _numeric(keys: Sequence[str], schema: pl.Schema) -> Margin:
    if len(keys) != 1 or is_text(schema[keys[0]]):
        raise ArgumentError(
            f"The margin {listing(keys)} has a single total, which suits one numeric column. "
            "Give a total for each of its categories."
        )
    return Margin(numeric=term(keys[0], schema, "margins"))


def _from_long(table: pl.DataFrame, schema: pl.Schema, over: Sequence[str]) -> list[Target]:
    if table.get_column("variable").null_count():
        raise DataError("Column 'variable' of the margins is null in some rows. Name a column in each.")
    shared = [key for key in over if key in table.columns]
    targets = []
    for (variable,), rows in table.partition_by("variable", as_dict=True).items():
        name = str(variable)
        require(schema, [name], "margins")
        if (rows.get_column("level").cast(pl.String).fill_null("") == "").all():
            targets.append(Target(_numeric([name], schema), rows.select(*shared, TOTAL)))
        else:
            keys = tuple(key for key in key_names("margins", name, schema) if key not in over)
            others = [key for key in shared if key != name]
            targets.append(Target(Margin(keys), rows.select(*others, pl.col("level").alias(name), TOTAL)))
    return targets
