"""A column argument, given as a name or as an expression, bound to a schema."""

import io
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from sae_polars.core.arguments import SCRATCH, require
from sae_polars.core.errors import ArgumentError, DataError, SaeError
from sae_polars.core.types import Column, Columns, Floats


def is_text(dtype: pl.DataType) -> bool:
    """String, Enum or Categorical."""
    return isinstance(dtype, pl.String | pl.Enum | pl.Categorical)


def floats(series: pl.Series) -> Floats:
    """A writable Float64 array with NaN for null: the one array type that kernels are compiled for."""
    if series.dtype != pl.Float64:
        series = series.cast(pl.Float64)
    return np.ascontiguousarray(series.to_numpy(writable=True))


@dataclass(frozen=True, eq=False)
class Term:
    """One outcome, weight or covariate.

    `name` is the column's name, an expression's alias, or else the expression's text: `log(rent)`
    must never be mistaken for `rent` in a population table.
    """

    name: str
    source: str | pl.Expr | bytes
    roots: tuple[str, ...]
    categorical: bool = False

    @property
    def expr(self) -> pl.Expr:
        """The values as Float64, or as String for a categorical term."""
        return self.raw.cast(pl.String if self.categorical else pl.Float64)

    @property
    def raw(self) -> pl.Expr:
        """The values in their own dtype."""
        if isinstance(self.source, pl.Expr):
            return self.source
        if isinstance(self.source, str):
            # pl.col would read "*" and "^…$" as patterns.
            pattern = self.source == "*" or (self.source.startswith("^") and self.source.endswith("$"))
            return pl.col(f"^{pl.escape_regex(self.source)}$" if pattern else self.source)
        opened = _opened(self.source)
        if opened is None:
            ready = f"Give the new table a column named {self.name!r} that holds its values"
            raise SaeError(
                f"The expression {self.name!r} was stored by a Polars version that this one cannot read. "
                f"{'Refit the model' if self.name in self.roots else ready}."
            )
        return opened

    def read(self, table: pl.DataFrame) -> pl.Series:
        """The values in a collected table."""
        if isinstance(self.source, str):
            return table.get_column(self.source)
        if self.stands_ready(table.columns):
            return table.get_column(self.name)
        try:
            return table.with_columns(self.raw.alias(self.name)).get_column(self.name)
        except pl.exceptions.PolarsError as error:
            raise DataError(f"The expression {self.name!r} cannot be computed: {error}") from error

    def stands_ready(self, columns: Collection[str]) -> bool:
        """Whether a column of its name stands for a stored expression that cannot be computed in a table."""
        if not isinstance(self.source, bytes) or self.name not in columns or self.name in self.roots:
            return False
        return not all(name in columns for name in self.roots) or _opened(self.source) is None

    def is_in(self, columns: Collection[str]) -> bool:
        """Whether a table has the columns that the values come from."""
        return all(name in columns for name in self.roots) or self.stands_ready(columns)

    def require_by_row(self, fitted: pl.DataFrame, new: pl.DataFrame, *, whole: bool = True) -> None:
        """Refuse an expression such as x - x.mean(), which would mean something else in a new table.

        It passes on the very rows that were fitted, if those were the `whole` table.
        """
        if isinstance(self.source, str) or not self.roots or self.stands_ready(new.columns):
            return
        one, other = (table[list(self.roots)] for table in (fitted, new))
        if whole and one.equals(other):
            return
        if not (self._is_by_row(one) and self._is_by_row(other)):
            raise DataError(
                f"The expression {self.name!r} depends on other rows, so it would mean something else in "
                "the new table. Add it to both tables as a column, computed alike, and refit."
            )

    def _is_by_row(self, table: pl.DataFrame) -> bool:
        row, together = SCRATCH + "row", self.read(table)
        try:
            alone = table.with_row_index(row).select(self.raw.over(row)).to_series()
        except pl.exceptions.PolarsError:
            return False
        if self.categorical:
            return together.equals(alone)
        return np.allclose(floats(together), floats(alone), rtol=1e-6, atol=0, equal_nan=True)

    def require_in(self, schema: Mapping[str, pl.DataType], option: str, table: str) -> None:
        """Refuse another table (a census, new areas) in which this term cannot be computed alike."""
        if self.stands_ready(schema):
            return
        require(schema, self.roots, option, table)
        other = term(self.source if isinstance(self.source, str) else self.raw, schema, option, text=True)
        if other.categorical != self.categorical:
            kinds = ("text", "numeric") if self.categorical else ("numeric", "text")
            raise ArgumentError(
                f"{self.name!r} ({option}=) is {kinds[0]} in the sample but {kinds[1]} in {table}. "
                "Cast both to the same kind."
            )

    def __getstate__(self) -> dict[str, Any]:
        # Polars does not promise to read its old expressions, so a stored fit opens them only to predict.
        source = self.source.meta.serialize() if isinstance(self.source, pl.Expr) else self.source
        return {**self.__dict__, "source": source}


def terms(
    value: Columns | None,
    schema: Mapping[str, pl.DataType],
    option: str,
    *,
    text: bool = False,
    table: str = "the frame",
) -> tuple[Term, ...]:
    """Bind any number of names, expressions and selectors. `text` admits categorical columns."""
    if value is None:
        return ()
    found: list[Term] = []
    for item in value if isinstance(value, list | tuple) else [value]:
        for name, source, roots, dtype in _expand(item, schema, option, table):
            if not (dtype.is_numeric() or dtype in (pl.Boolean, pl.Null) or (text and is_text(dtype))):
                wanted = "numeric, Boolean or text" if text else "numeric or Boolean"
                raise ArgumentError(f"Column {name!r} ({option}=) is {dtype}; it must be {wanted}. Cast it.")
            if any(name == other.name for other in found):
                raise ArgumentError(f"{name!r} is duplicated in {option}=. Drop one, or give it an alias.")
            found.append(Term(name, source, roots, is_text(dtype)))
    return tuple(found)


def term(
    value: Column,
    schema: Mapping[str, pl.DataType],
    option: str,
    *,
    text: bool = False,
    table: str = "the frame",
) -> Term:
    """Bind exactly one name or expression."""
    found = terms(value, schema, option, text=text, table=table)
    if len(found) != 1:
        raise ArgumentError(f"{option}= takes one column or expression, not {len(found)}.")
    return found[0]


def _opened(stored: bytes) -> pl.Expr | None:
    try:
        return pl.Expr.deserialize(io.BytesIO(stored))
    except pl.exceptions.PolarsError:
        return None


def _expand(
    item: object, schema: Mapping[str, pl.DataType], option: str, table: str
) -> list[tuple[str, Column, tuple[str, ...], pl.DataType]]:
    if isinstance(item, str):
        require(schema, [item], option, table)
        return [(item, item, (item,), schema[item])]
    if not isinstance(item, pl.Expr):
        shown = "a Series" if isinstance(item, pl.Series) else repr(item)
        raise ArgumentError(f"{option}= takes column names or Polars expressions, not {shown}.")
    roots = tuple(dict.fromkeys(item.meta.root_names()))
    require(schema, roots, option, table)
    try:
        outputs = pl.LazyFrame(schema=schema).select(item).collect_schema()
    except pl.exceptions.PolarsError as error:
        raise ArgumentError(f"The expression in {option}= does not fit {table}: {error}") from error
    if not outputs:
        raise ArgumentError(f"{item} in {option}= matches no column of {table}.")
    if item.meta.is_column_selection():
        return [(name, name, (name,), dtype) for name, dtype in outputs.items()]
    if item.meta.has_multiple_outputs():
        raise ArgumentError(f"An expression in {option}= computes several columns. Write one for each.")
    ((name, dtype),) = outputs.items()
    aliased = not item.meta.undo_aliases().meta.eq(item) and str(item).endswith(f'.alias("{name}")')
    return [(name if aliased else str(item), item, roots, dtype)]
