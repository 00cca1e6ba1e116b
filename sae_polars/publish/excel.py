"""The Excel export. Every cell is written by its type, so text is never read as a formula or a number."""

import io
import math
import os
import re
from collections.abc import Sequence
from typing import Any

import polars as pl

from sae_polars.core.arguments import unused
from sae_polars.core.errors import DataError, import_extra
from sae_polars.core.fit import Fit
from sae_polars.core.terms import floats
from sae_polars.core.types import Frame
from sae_polars.publish import wording
from sae_polars.publish.diagnostics import Diagnostics
from sae_polars.publish.files import destination, replace_file
from sae_polars.publish.release import Release
from sae_polars.publish.tabulation import as_text, decimals_of

_MOST_ROWS, _MOST_COLUMNS, _MOST_CHARACTERS = 1_048_575, 16_384, 32_767
_EXACT_INTEGERS = 10**15


def write_excel(
    source: Frame | Fit,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    notes: str | Sequence[str] = (),
    estimates: Frame | None = None,
    diagnostics: Diagnostics | None = None,
) -> None:
    """Write estimates to a workbook, with their quality flags and a sheet of notes. Needs the extra "excel".

    Parameters
    ----------
    source
        A frame, all of whose columns are written; or a fit, which adds its coefficients and diagnostics.
        Estimates without a column `quality` are graded by the defaults of `flag_quality`.
    path
        The .xlsx file. An earlier one is replaced only once the new one is complete.
    title, notes
        The heading of the sheet of notes, and paragraphs to put under it.
    estimates, diagnostics
        With a fit, as for `Fit.report`.
    """
    xlsxwriter = import_extra("xlsxwriter", "excel", "write_excel")
    target = destination(path, ".xlsx")
    if isinstance(source, Fit):
        release = Release.of_fit(source, title, notes, estimates, diagnostics)
    else:
        unused("without a fit", estimates=estimates, diagnostics=diagnostics)
        release = Release.of_frame(source, title, notes)
    content = io.BytesIO()
    book = _Book(xlsxwriter.Workbook(content, {"in_memory": True}))
    if release.estimates is not None:
        book.table("Estimates", release.estimates, len(release.keys))
    book.notes(release)
    for name, table in {**release.tables, "Diagnostics": release.tests}.items():
        if table is not None:
            book.table(name, table)
    book.workbook.close()
    replace_file(target, content.getvalue())


def _graded(count: int, largest_cv: float | None, suppressed: int = 0) -> str:
    reach = "" if largest_cv is None else f", with CVs up to {largest_cv:.1%}"
    return f"{count:,} of the estimates{reach}" + (f"; {suppressed:,} suppressed" if suppressed else "")


class _Book:
    def __init__(self, workbook: Any) -> None:
        self.workbook = workbook
        self.bold = workbook.add_format({"bold": True, "valign": "top", "num_format": "@"})
        self.heading = workbook.add_format(
            {"bold": True, "bottom": 1, "bg_color": "#e8edf3", "num_format": "@"}
        )
        self.text = workbook.add_format({"num_format": "@"})
        self.wrapped = workbook.add_format({"text_wrap": True, "valign": "top"})

    def table(self, name: str, table: pl.DataFrame, frozen: int = 0) -> None:
        if table.height > _MOST_ROWS or table.width > _MOST_COLUMNS:
            raise DataError(
                f"{name} has {table.height:,} rows and {table.width:,} columns; a sheet holds {_MOST_ROWS:,} "
                f"and {_MOST_COLUMNS:,}. Split the table, or use write_csv."
            )
        sheet = self.workbook.add_worksheet(re.sub(r"[][:*?/\\]", " ", name).strip()[:31])
        for place, column in enumerate(table.get_columns()):
            self._string(sheet, 0, place, column.name, self.heading)
            width = max(self._column(sheet, place, table, column), len(column.name) + 2)
            sheet.set_column(place, place, min(width, 70) + 2)
        sheet.freeze_panes(1, frozen)
        sheet.autofilter(0, 0, table.height, max(table.width - 1, 0))

    def notes(self, release: Release) -> None:
        grades = [] if release.grades is None else release.grades.rows()
        sections: list[list[tuple[str, str]]] = [
            [("Title", release.title), *(("Note", text) for text in release.notes)],
            [*([("Method", release.method)] if release.method else []), *release.facts],
            [("Warning", text) for text in release.warnings],
            [("Quality", release.grading)] if release.grading else [],
            [(str(grade), _graded(*figures)) for grade, *figures in grades],
            list(release.meanings.items()),
            [("Diagnostics", wording.CHANCE)] if release.diagnostics else [],
        ]
        sheet = self.workbook.add_worksheet("Notes")
        sheet.set_column(0, 0, 44)
        sheet.set_column(1, 1, 100)
        row = 0
        for section in filter(None, sections):
            for name, text in section:
                self._string(sheet, row, 0, name, self.bold)
                self._string(sheet, row, 1, text, self.wrapped)
                row += 1
            row += 1

    def _column(self, sheet: Any, place: int, table: pl.DataFrame, column: pl.Series) -> int:
        """Write a column's cells, and give the width that they need."""
        dtype = column.dtype
        integers = dtype.is_integer() and not (column.cast(pl.Float64).abs() >= _EXACT_INTEGERS).any()
        if integers or dtype.is_float() or dtype.is_decimal():
            digits = 0 if integers else decimals_of(table, column.name)
            code = "0.000E+00" if digits is None else ("0." + "0" * digits).rstrip(".")
            style = self.workbook.add_format({"num_format": "0.0%" if column.name == "cv" else code})
            values = column.cast(pl.Float64)
            for row, value in enumerate(values.to_list(), 1):
                if value is not None and math.isfinite(value):
                    sheet.write_number(row, place, value, style)
                elif value is not None:
                    sheet.write_string(row, place, str(value))
            largest = floats(values.filter(values.is_finite()).abs()).max(initial=0.0)
            return len(f"{largest:.{digits or 0}f}") + 1 if digits is not None else 10
        texts = as_text(column)
        for row, text in enumerate(texts, 1):
            if text is not None:
                self._string(sheet, row, place, text, self.text)
        return max((len(text) for text in texts if text), default=0)

    def _string(self, sheet: Any, row: int, column: int, text: str, style: Any) -> None:
        if len(text) > _MOST_CHARACTERS:
            raise DataError(
                f"The text that starts {text[:30]!r} has {len(text):,} characters; a cell holds "
                f"{_MOST_CHARACTERS:,}. Shorten it."
            )
        if text.startswith("<r>") and text.endswith("</r>"):
            # XlsxWriter would take this for its own markup. Pieces of a rich string are escaped.
            sheet.write_rich_string(row, column, text[:1], text[1:2], text[2:], style)
        else:
            sheet.write_string(row, column, text, style)
