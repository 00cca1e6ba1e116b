"""A worksheet as a table of text, which is then typed as a CSV file is."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import polars as pl

from sae_polars.core.errors import ArgumentError, DataError, import_extra, listing
from sae_polars.io.columns import STORED
from sae_polars.io.table import EXAMINED, Record, Table, column_names, find_header, find_notes


def read_sheet(file: Path, sheet: str | None, header: int | None, skip: Collection[int] | None) -> Table:
    fastexcel = import_extra("fastexcel", "excel", "Reading an Excel file")
    try:
        # The reader goes by the suffix of a path, but by the content of bytes.
        book = fastexcel.read_excel(file.read_bytes())
        cells = _cells(book, _choose(book, file.name, sheet))
    except fastexcel.FastExcelError as error:
        raise DataError(f"{file.name!r} cannot be read as a workbook: {error}") from error
    lines = [line for line in range(header or 1, cells.height + 1) if line not in (skip or ())]

    def records(chosen: list[int]) -> list[Record]:
        rows = cells[[line - 1 for line in chosen]].rows() if chosen else []
        return [
            Record(line, [(cell or "").strip().removeprefix(STORED) for cell in row])
            for line, row in zip(chosen, rows, strict=True)
        ]

    first = records(lines[:EXAMINED])
    found = find_header(file.name, first, header)
    names = column_names(file.name, found)
    notes = find_notes(file.name, found, first, records(lines[-EXAMINED:])) if skip is None else set()
    body = [line for line in lines if line > found.line and line not in notes]
    rows = cells[pl.Series(body, dtype=pl.Int64) - 1]
    rows.columns = names
    return Table(file.name, rows.lazy(), body.__getitem__)


def _choose(book: Any, name: str, sheet: str | None) -> str:
    """The sheet asked for, or else the only visible one that holds a table."""
    sheets: list[str] = book.sheet_names
    if sheet is not None and sheet not in sheets:
        raise ArgumentError(f"{name!r} has no sheet {sheet!r}. It has {listing(sheets)}.")
    if sheet is not None or len(sheets) == 1:
        return sheet or sheets[0]
    loaded = [book.load_sheet(item, header_row=None, dtypes="string") for item in sheets]
    tables = [item.name for item in loaded if item.visible == "visible" and min(item.height, item.width) > 1]
    if len(tables) != 1:
        raise DataError(f"{name!r} has several sheets: {listing(tables or sheets)}. Choose one with sheet=.")
    return str(tables[0])


def _cells(book: Any, sheet: str) -> pl.DataFrame:
    """Every cell as text, from the sheet's first row on. Numbers keep all their digits."""
    texts, numbers, flags = (
        pl.DataFrame(book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind)).get_columns()
        for kind in ("string", "float", "boolean")
    )
    # Text never converts to a Boolean, which tells a stored number from text that looks like one.
    text, number = pl.col("text"), pl.col("number")
    stored = pl.col("flag").is_not_null() & number.is_not_null() & ~text.is_in(["true", "false"])
    whole = (number == number.floor()) & (number.abs() < 2.0**53)
    exact = (
        pl.when(whole)
        .then(number.cast(pl.Int64, strict=False).cast(pl.String))
        .otherwise(STORED + number.cast(pl.String))
    )
    cell = pl.when(stored).then(exact).otherwise(text)
    found = [
        pl.DataFrame(dict(zip(("text", "number", "flag"), columns, strict=True)))
        .select(cell.alias(str(index)))
        .to_series()
        for index, columns in enumerate(zip(texts, numbers, flags, strict=True))
    ]
    return pl.DataFrame(found)
