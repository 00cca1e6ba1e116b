"""How numbers are rounded for reading, and tables as HTML."""

import html
import math

import numpy as np
import polars as pl

from sae_polars.core.terms import floats
from sae_polars.publish.wording import HEADINGS

_ON_THE_ESTIMATES_SCALE = (
    "estimate",
    "se",
    "lower",
    "upper",
    "direct",
    "synthetic",
    "unadjusted",
    "adjustment",
)
_ROWS_A_PAGE = 500


def decimals_of(table: pl.DataFrame, name: str) -> int | None:
    """Decimals that give three digits of a column's smaller values, or of the standard error for columns on
    the estimates' scale. None if the values are too far apart for one number of decimals."""
    if name in _ON_THE_ESTIMATES_SCALE and {"se", "cv"} <= set(table.columns):
        name = "se" if table.schema["se"].is_float() and (table["se"] > 0).any() else name
    values = np.abs(floats(table[name]))
    values = values[np.isfinite(values) & (values > 0)]
    if not len(values):
        return 0
    decimals = max(2 - math.floor(math.log10(np.quantile(values, 0.25))), 0)
    return decimals if decimals <= 8 and values.max() < 1e15 else None


def as_text(column: pl.Series) -> list[str | None]:
    """Any column's values as text."""
    if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary, pl.Duration):
        return [None if value is None else str(value) for value in column.to_list()]
    return column.cast(pl.String).to_list()


def html_table(table: pl.DataFrame, *, aligned: bool = False, keys: tuple[str, ...] = ()) -> str:
    """The table with its text escaped. `aligned` gives each column one number of decimals.

    A long table is cut into pages that open on a click, since a browser lays out only the open ones.
    """
    columns = [_cells(table, column, aligned, column.name in keys) for column in table.get_columns()]
    kinds = [
        ' class="n"' if dtype.is_numeric() and name not in keys else ""
        for name, dtype in table.schema.items()
    ]
    if "note" in table.columns:
        kinds[table.columns.index("note")] = ' class="note"'
    head = "".join(
        f"<th{kind}>{html.escape(name if name in keys else HEADINGS.get(name, name))}</th>"
        for name, kind in zip(table.columns, kinds, strict=True)
    )
    template = "<tr>" + "".join(f"<td{kind}>{{}}</td>" for kind in kinds) + "</tr>"
    rows = [template.format(*cells) for cells in zip(*columns, strict=True)]
    pages = []
    for start in range(0, max(len(rows), 1), _ROWS_A_PAGE):
        end = min(start + _ROWS_A_PAGE, len(rows))
        body = "\n".join(rows[start:end])
        page = f'<div class="wide"><table><thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table></div>'
        if len(rows) > _ROWS_A_PAGE:
            span = " to ".join(
                ", ".join(cells[row] for cells in columns[: len(keys)]) for row in (start, end - 1)
            )
            label = f"Rows {start + 1:,} to {end:,}" + (f": {span}" if keys else "")
            page = f"<details><summary>{label}</summary>{page}</details>"
        pages.append(page)
    return "\n".join(pages)


def _cells(table: pl.DataFrame, column: pl.Series, aligned: bool, key: bool) -> list[str]:
    values = column.to_list() if column.dtype.is_float() or column.name == "passed" else []
    if column.name == "passed" and column.dtype == pl.Boolean and not key:
        return [{True: "yes", False: '<b class="bad">no</b>', None: ""}[value] for value in values]
    if column.dtype.is_integer() and not key:
        return ["" if value is None else f"{value:,}" for value in column.to_list()]
    if key or not column.dtype.is_float():
        return [html.escape(text or "") for text in as_text(column)]
    if column.name == "p_value":
        return ["" if value is None else "&lt;0.001" if value < 0.001 else f"{value:.3f}" for value in values]
    if column.name == "cv" or column.name.endswith("_cv"):
        return ["" if value is None else f"{value:.1%}" for value in values]
    decimals = decimals_of(table, column.name) if aligned else None
    return ["" if value is None else _number(value, decimals) for value in values]


def _number(value: float, decimals: int | None) -> str:
    if decimals is None and 1e4 <= abs(value) < 1e15:
        decimals = 0
    return f"{value:z.4g}" if decimals is None else f"{value:z,.{decimals}f}"
