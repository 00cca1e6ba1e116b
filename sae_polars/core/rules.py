"""Rules that every row must meet, and the error that names the rows which do not."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from sae_polars.core.arguments import SCRATCH
from sae_polars.core.errors import SHOWN, DataError, counted, listing
from sae_polars.core.terms import Term
from sae_polars.core.types import Frame


@dataclass(frozen=True, eq=False)
class Rule:
    """`broken` is true, never null, in the rows at fault."""

    broken: pl.Expr
    column: str
    problem: str
    remedy: str


def present(name: str, dtype: pl.DataType) -> Rule:
    """A key column has no null and no NaN."""
    key = pl.col(name)
    broken = key.is_nan().fill_null(True) if dtype.is_float() else key.is_null()
    return Rule(broken, name, "null", "Every row needs a key: fill it or remove those rows.")


def complete(term: Term) -> Rule:
    """A covariate is never null, NaN or infinite."""
    remedy = "Fill those values or remove the rows."
    if term.categorical:
        return Rule(term.raw.is_null(), term.name, "null", remedy)
    return Rule(~term.expr.is_finite().fill_null(False), term.name, "null, NaN or infinite", remedy)


def not_infinite(term: Term) -> Rule:
    """An outcome may be missing (null or NaN) but not infinite."""
    broken = term.expr.is_infinite().fill_null(False)
    return Rule(broken, term.name, "infinite", "Correct those values, or make them null.")


def positive(term: Term, *, or_zero: bool = False) -> Rule:
    """A weight, size or scale is finite and above zero (or zero)."""
    value = term.expr
    sound = value.is_finite() & ((value >= 0) if or_zero else (value > 0))
    problem = f"null, NaN, infinite{' or negative' if or_zero else ', zero or negative'}"
    return Rule(~sound.fill_null(False), term.name, problem, "Correct those values or remove the rows.")


def any_broken(rules: Sequence[Rule]) -> pl.Expr:
    """True in each row that breaks some rule."""
    return pl.any_horizontal(rule.broken for rule in rules) if rules else pl.lit(False)


def enforce(frame: Frame, rules: Sequence[Rule], keys: Sequence[str] = (), table: str = "") -> None:
    """Raise for the first broken rule, naming a few `keys` (or row numbers) at fault.

    This reads the frame, so on large data call it only once a cheaper test has found a fault.
    """
    if not rules:
        return
    rows = frame.lazy()
    counts = rows.select(rule.broken.cast(pl.Int64).sum().alias(str(i)) for i, rule in enumerate(rules))
    for rule, count in zip(rules, counts.collect(engine="streaming").row(0), strict=True):
        if not count:
            continue
        shown = [key for key in keys if key != rule.column]
        if shown:
            found = rows.filter(rule.broken).select(shown).unique().sort(shown).collect(engine="streaming")
            where = f"{', '.join(shown)} {key_listing(found)}"
        else:
            index = SCRATCH + "index"
            found = rows.with_row_index(index).filter(rule.broken).select(index).head(SHOWN).collect()
            where = f"row {listing(found[index], count)}, counting from 0"
        place = f" of {table}" if table else ""
        raise DataError(
            f"Column {rule.column!r}{place} is {rule.problem} in {counted(count, 'row')} ({where}). "
            f"{rule.remedy}"
        )


def key_listing(keys: pl.DataFrame) -> str:
    """A few rows of a table of keys, for a message."""
    first = keys.head(SHOWN)
    return listing(first.to_series() if keys.width == 1 else first.rows(), keys.height)
