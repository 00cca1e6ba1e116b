"""Checks of options and column names. They need only the schema, so they run at the call."""

import difflib
import math
from collections.abc import Collection, Iterable, Mapping
from numbers import Integral, Real
from typing import Any, get_args

import polars as pl

from sae_polars.core.errors import ArgumentError, listing
from sae_polars.core.types import Frame, Names

SCRATCH = "__sae_"
"""Prefix of every working column. Input columns that carry it are refused."""


def choice(option: str, value: object, allowed: Any) -> None:
    """Refuse a value outside `allowed`, a `Literal` type or a tuple."""
    values = get_args(allowed) or allowed
    if not any(type(value) is type(item) and value == item for item in values):
        raise ArgumentError(f"{option}={value!r} is not known. Use one of: {', '.join(map(repr, values))}.")


def number(option: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """A number strictly between two limits."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise ArgumentError(f"{option}={value!r} must be a number above {low:g} and below {high:g}.")
    return float(value)


def whole_number(option: str, value: object, least: int = 1, most: int | None = None) -> int:
    """An integer between two limits, both included."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ArgumentError(f"{option}={value!r} must be a whole number of at least {least}.")
    if most is not None and int(value) > most:
        raise ArgumentError(f"{option}={value!r} is past the limit of {most:,}.")
    return int(value)


def confidence(level: object) -> float:
    """The `level=` of an interval."""
    return number("level", level, 0, 1)


def unused(reason: str, **options: object) -> None:
    """Refuse options that were given (are not None) but would have no effect."""
    for option, value in options.items():
        if value is not None:
            raise ArgumentError(f"{option}= has no effect {reason}. Remove it.")


def as_frame(option: str, value: object) -> Frame:
    """Refuse anything but a Polars frame."""
    if not isinstance(value, pl.DataFrame | pl.LazyFrame):
        kind = f"{type(value).__module__.partition('.')[0]}.{type(value).__name__}"
        raise ArgumentError(f"{option} must be a Polars DataFrame or LazyFrame, not {kind}.")
    return value


def schema_of(frame: object, table: str = "the frame") -> pl.Schema:
    """The schema of a main or side table, found without reading its rows."""
    schema = as_frame(table, frame).collect_schema()
    reserved = [name for name in schema if name.startswith(SCRATCH)]
    if reserved:
        raise ArgumentError(
            f"Column names that start with {SCRATCH!r} are reserved; rename {listing(reserved)} in {table}."
        )
    return schema


def require(schema: Collection[str], columns: Iterable[str], option: str, table: str = "the frame") -> None:
    """Refuse columns that a table lacks."""
    for name in columns:
        if name not in schema:
            near = difflib.get_close_matches(name, list(schema), n=1)
            hint = f"Did you mean {near[0]!r}?" if near else f"It has {listing(schema)}."
            raise ArgumentError(f"Column {name!r} ({option}=) is not in {table}. {hint}")


def key_names(
    option: str, value: Names | None, schema: Mapping[str, pl.DataType], table: str = "the frame"
) -> tuple[str, ...]:
    """One or several key columns as a tuple; None gives the empty tuple."""
    if value is None:
        return ()
    given = tuple(value) if isinstance(value, list | tuple) else (value,)
    found = tuple(name for name in given if isinstance(name, str))
    if len(found) < len(given):
        raise ArgumentError(f"{option}= takes column names. Add a computed key with with_columns first.")
    if len(set(found)) < len(found):
        raise ArgumentError(f"{option}= names a column twice: {listing(found)}.")
    require(schema, found, option, table)
    for name in found:
        if schema[name].is_nested() or schema[name] == pl.Object:
            raise ArgumentError(f"Column {name!r} ({option}=) is {schema[name]}, which cannot be a key.")
    return found


def domain_and_over(
    domain: Names | None, over: Names | None, schema: Mapping[str, pl.DataType], outputs: Collection[str]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The key columns of a result. They may share a name neither with each other nor with its `outputs`."""
    domains, groups = key_names("domain", domain, schema), key_names("over", over, schema)
    both = [name for name in domains if name in groups]
    if both:
        raise ArgumentError(f"{listing(both)} is in both domain= and over=. Keep it in one.")
    clashes = [name for name in (*groups, *domains) if name in outputs]
    if clashes:
        raise ArgumentError(f"Key column {listing(clashes)} has the name of a result column. Rename it.")
    return domains, groups
