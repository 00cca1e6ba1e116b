"""Finding the table among the rows of a text file or a sheet: its header, and what follows its last row."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from sae_polars.core.errors import DataError, counted, listing, warn

EXAMINED = 200
"""How many rows are looked at to find the header."""

UNNAMED = "column_"

_NUMBER = r"[-+−]?[0-9][0-9.,\s']*([eE][-+]?[0-9]+)?"
_NO_NAME = r"[-+−]?[0-9]+[.,][0-9]+|0[0-9]{2,}"
_TOTAL = r"(?i)((grand )?totaa?l[es]*( général| general)?|ensemble|insgesamt|gesamt|summe|sum)\s*:?"
_NOTE = r"(?i)(sources?|notes?|champ|lecture|quelle|fuente|fonte|bron)\s*:|[*©#`]"


class Record(NamedTuple):
    """A row's trimmed cells, and the line that it starts on, counting from 1."""

    line: int
    cells: list[str]


@dataclass(frozen=True, eq=False)
class Table:
    """The rows under a header, every cell as text. `line` gives the line of a row, for messages."""

    name: str
    rows: pl.LazyFrame
    line: Callable[[int], int]
    separator: str | None = None

    def place(self, row: int) -> str:
        return f"line {self.line(row):,} of {self.name!r}"


def find_header(name: str, records: Sequence[Record], given: int | None) -> Record:
    """The first row that names most columns. Titles and notes above it fill only a few."""
    filled = [record for record in records if any(record.cells)]
    if given is not None:
        for record in filled:
            if record.line == given:
                return record
        raise DataError(
            f"header={given} names no line of {name!r} that has column names. Lines count from 1."
        )
    if not filled:
        raise DataError(f"{name!r} holds no table.")
    used = {index for record in filled[len(filled) // 2 :] for index, cell in enumerate(record.cells) if cell}

    def unnamed(record: Record) -> set[int]:
        return used - {index for index, cell in enumerate(record.cells) if cell}

    def has_number(record: Record) -> bool:
        return any(
            re.fullmatch(_NUMBER, cell) and not re.fullmatch("(19|20)..", cell) for cell in record.cells
        )

    # Data frames are often saved with an unnamed first column of row labels.
    label = {min(used)} if len(used) > 1 else set()
    candidates = [
        record
        for record in filled
        if (2 * len(unnamed(record)) < len(used) or unnamed(record) == label)
        and not record.cells[0].startswith(("# ", "```"))
    ]
    header, *below = candidates or filled
    if unnamed(header) - label and any(map(has_number, below)):
        heading = below[: [has_number(record) for record in below].index(True)]
        header = next((record for record in heading if not unnamed(record) - label), header)
    named = [cell for cell in header.cells if cell]
    # Under a header with many blanks, the first row of data would pass for the names.
    if (
        all(re.fullmatch(_NUMBER, cell) for cell in named)
        or any(re.fullmatch(_NO_NAME, cell) for cell in named)
        or (header.line > filled[0].line and has_number(header))
    ):
        raise DataError(
            f"Line {header.line} of {name!r} should name the columns, but has {listing(named)}. Give the "
            "line of the names as header=, add one if there is none, or check separator=."
        )
    return header


def column_names(name: str, header: Record) -> list[str]:
    names = [
        unicodedata.normalize("NFC", " ".join(cell.split())) or f"{UNNAMED}{index + 1}"
        for index, cell in enumerate(header.cells)
    ]
    repeated = [item for item, count in Counter(names).items() if count > 1]
    if repeated:
        raise DataError(
            f"Line {header.line} of {name!r} names more than one column {listing(repeated)}. Rename them, or "
            "give the line of the column names as header=."
        )
    return names


def find_notes(name: str, header: Record, first: Sequence[Record], last: Sequence[Record]) -> set[int]:
    """The lines of any notes under a table with these `first` and `last` rows. Totals are refused."""
    rows = [record for record in last if record.line > header.line]
    while rows and not any(rows[-1].cells):
        rows.pop()
    end = len(rows)
    if sum(map(bool, header.cells)) > 1:
        lone = end
        while lone and sum(map(bool, rows[lone - 1].cells)) <= 1:
            lone -= 1
        # A lone cell may be an area without figures. A note has words, and a gap above it or no separators.
        gap = False
        for index, (_, cells) in enumerate(rows[lone:], lone):
            text, gap = "".join(cells), gap or not any(cells)
            if re.match(_NOTE, text) or (" " in text and (gap or len(cells) == 1)):
                end = index
                break
    notes = [record for record in rows[end:] if any(record.cells)]
    data = [record for record in rows[:end] if any(record.cells)]
    if len(data) > 1:
        column, label = next((index, cell) for index, cell in enumerate(data[-1].cells) if cell)
        others = (record for record in (*first, *data) if header.line < record.line < data[-1].line)
        if re.fullmatch(_TOTAL, label) and all(
            record.cells[column : column + 1] != [label] for record in others
        ):
            lines = [record.line for record in notes]
            raise DataError(
                f"Line {data[-1].line:,} of {name!r} starts with {label!r} and looks like a row of totals. "
                f"Pass skip={[data[-1].line, *lines]} to leave it out, or skip={lines} to keep it."
            )
    if notes:
        warn(
            f"Left out {counted(len(notes), 'line')} of notes under the table of {name!r}, from line "
            f"{notes[0].line:,}: {''.join(notes[0].cells)[:60]!r}. "
            f"Pass skip={[item.line for item in notes]} to confirm this, or skip=[] to keep them."
        )
    return {record.line for record in notes}
