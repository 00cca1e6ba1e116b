"""A CSV file as a lazy table of text.

Polars scans a regular UTF-8 file itself. A regular file in another encoding is converted a chunk at a time.
Anything irregular (short lines, stray quotes, lines to leave out) goes through Python's more tolerant parser.
"""

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, islice
from pathlib import Path

import polars as pl

from sae_polars.core.batches import from_batches
from sae_polars.core.errors import DataError, counted, listing, warn
from sae_polars.io.encoding import CHUNK, encoding_of, first_fault, is_compressed, open_bytes
from sae_polars.io.table import EXAMINED, Record, Table, column_names, find_header, find_notes

_SEPARATORS = ",;\t|"
_LAST_LINES = 50
_LONGEST_FIELD = 1 << 26
_BATCH_CELLS = 500_000


@dataclass(frozen=True)
class Text:
    """A text file from the line `start` on, without the lines in `skip`."""

    file: Path
    encoding: str
    separator: str = ","
    start: int = 1
    skip: Collection[int] = ()

    def open(self) -> io.TextIOWrapper:
        """The text, with every kind of line end read as a newline."""
        stream = io.TextIOWrapper(
            open_bytes(self.file), "utf-8-sig" if self.encoding == "utf-8" else self.encoding
        )
        deque(islice(stream, self.start - 1), 0)
        return stream

    def fields(self, *, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
        """Each row's first line and its fields."""
        # The parser's own limit is too low for the outline of an area, and can only be raised for all users.
        csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_FIELD))
        with self.open() as stream:
            reader = csv.reader(stream, delimiter=self.separator, skipinitialspace=True, strict=strict)
            line = self.start
            try:
                for cells in reader:
                    if line not in self.skip:
                        yield line, cells
                    line = self.start + reader.line_num
            except csv.Error as error:
                raise DataError(
                    f"Line {line:,} of {self.file.name!r} has a quotation mark that is not closed at the end "
                    f"of its field ({error}). Correct the line."
                ) from None

    def first_records(self) -> list[Record]:
        return [_record(*row) for row in islice(self.fields(strict=False), EXAMINED)]

    def line(self, row: int) -> int:
        return next(islice(self.fields(strict=False), row, None))[0]

    def chunks(self, stream: io.TextIOWrapper) -> Iterator[bytes]:
        """Whole rows as UTF-8, unless a quotation mark is left open for a thousand lines."""
        while text := stream.read(CHUNK):
            parts = [text + stream.readline()]
            quotes = parts[0].count('"')
            while quotes % 2 and len(parts) < 1000:
                parts.append(stream.readline())
                quotes += parts[-1].count('"')
            chunk = "".join(parts).encode()
            yield chunk if chunk.endswith(b"\n") else chunk + b"\n"


def _record(line: int, cells: Sequence[str]) -> Record:
    return Record(line, [cell.strip().strip("\0\x1a\ufeff") for cell in cells])


def read_delimited(
    file: Path, separator: str | None, encoding: str | None, header: int | None, skip: Collection[int] | None
) -> Table:
    text = Text(file, encoding_of(file, encoding), skip=frozenset(skip or ()))
    try:
        return _table(_with_separator(text, separator, header), header, find_end=skip is None)
    except UnicodeError:
        fault = first_fault(file, text.encoding)
        where = f": line {fault[0]:,} has {fault[1]!r}" if fault else ""
        raise DataError(
            f"{file.name!r} is not valid {text.encoding}{where}. Correct it, or encoding=."
        ) from None


def _with_separator(text: Text, given: str | None, header: int | None) -> Text:
    """The separator that splits the longest run of lines."""
    with text.open() as stream:
        declared = re.fullmatch(r'"?sep=([ -~\t])"?[,;\s]*', stream.readline(100))
    text = replace(text, start=header or (2 if declared else 1))
    if given is not None or declared:
        return replace(text, separator=given or (declared[1] if declared else ","))
    split = {
        separator: [item.cells for item in replace(text, separator=separator).first_records() if item.cells]
        for separator in _SEPARATORS
    }
    scores: dict[str, tuple[int, int]] = {}
    for separator, rows in split.items():
        runs = [
            [len(row) for row in run] for parted, run in groupby(rows, lambda row: len(row) > 1) if parted
        ]
        longest = max(runs, key=len, default=[])
        if len(longest) > (len(rows) > 1):
            scores[separator] = len(longest), max(Counter(longest).values())
    lines = [",".join(row) for row in split[","][len(split[","]) // 2 :]]
    rival = any(2 * score[0] > len(split[","]) for separator, score in scores.items() if separator != ",")
    if rival and 2 * sum(bool(re.search(r"\D,|,\D", line)) for line in lines) < len(lines):
        # Commas that stand only between digits are decimal marks.
        scores.pop(",", None)
    best = [separator for separator, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        line, cells = next(record for record in text.first_records() if record.cells)
        raise DataError(
            f"The fields of {text.file.name!r} could be separated by any of {listing(best)}: line {line} is "
            f"{','.join(cells)[:60]!r}. Choose with separator=."
        )
    return replace(text, separator=best[0] if best else ",")


def _table(text: Text, header_line: int | None, *, find_end: bool) -> Table:
    name, first = text.file.name, text.first_records()
    header = find_header(name, first, header_line)
    schema = pl.Schema(dict.fromkeys(column_names(name, header), pl.String()))
    below = next((line for line, cells in text.fields(strict=False) if line > header.line and cells), None)
    if below is None:
        return Table(name, pl.LazyFrame(schema=schema), text.line, text.separator)
    text = replace(text, start=below)
    regular, native, last = _survey(text, len(schema))
    if find_end:
        text = replace(text, skip=frozenset(find_notes(name, header, first, last)))
    if not regular or any(line >= text.start for line in text.skip):
        _check_widths(text, len(schema))
        rows = from_batches(partial(_parsed_tolerantly, text, schema), schema)
    elif native:
        rows = pl.scan_csv(
            text.file,
            has_header=False,
            separator=text.separator,
            skip_lines=below - 1,
            schema=schema,
            glob=False,
        )
    else:
        rows = from_batches(partial(_converted, text, schema), schema)
    return Table(name, rows, text.line, text.separator)


def _survey(text: Text, width: int) -> tuple[bool, bool, list[Record]]:
    """Whether every row has `width` fields, whether Polars can read the file's bytes, and the last rows."""
    regular, lines, tail = True, text.start - 1, b""
    with text.open() as stream:
        for chunk in text.chunks(stream):
            regular = regular and _is_regular(chunk, text.separator.encode(), width)
            lines += chunk.count(b"\n")
            tail = tail[-CHUNK:] + chunk if len(chunk) < CHUNK else chunk
        ends = stream.newlines if isinstance(stream.newlines, tuple) else (stream.newlines,)
    last = [
        line.decode(errors="replace") + "\n"
        for line in tail.rsplit(b"\n", _LAST_LINES + 1)[:-1][-_LAST_LINES:]
    ]
    while regular and sum(line.count('"') for line in last) % 2:
        last.pop(0)
    records, line = [], lines - len(last) + 1
    start, reader = line, csv.reader(last, delimiter=text.separator, skipinitialspace=True)
    for cells in reader:
        records.append(_record(line, cells))
        line = start + reader.line_num
    native = text.encoding == "utf-8" and "\r" not in ends and not is_compressed(text.file)
    # Polars takes the number of fields from the first line, which must therefore not be blank.
    return regular, native and len(next(text.fields(strict=False))[1]) == width, records


def _is_regular(chunk: bytes, separator: bytes, width: int) -> bool:
    """Whether quotation marks only enclose whole fields, and every line is blank or has `width` fields."""
    if b'"' in chunk:
        mark = f"\\x{separator[0]:02x}"
        field = f'(?:"(?:[^"]|"")*"|[^"\\n{mark}]*)'
        if not pl.Series([chunk.decode()]).str.contains(f"\\A(?:{field}[\\n{mark}])*\\z").item():
            return False
    outline = chunk.translate(None, bytes(set(range(256)) - {separator[0], *b'"\n'})).replace(b'""', b"")
    if b'"' in outline:
        outline = b"".join(outline.split(b'"')[::2])
    rest = outline.replace(separator * (width - 1) + b"\n", b"")
    if not rest:
        return True
    return separator not in rest and len(rest) == len(re.findall(rb"\n *(?=\n)", b"\n" + chunk))


def _check_widths(text: Text, width: int) -> None:
    short, example = 0, ""
    for line, cells in text.fields():
        if len(cells) > width and "".join(cells[width:]).strip():
            raise DataError(
                f"Line {line:,} of {text.file.name!r} has {len(cells)} fields, but the header has {width}: "
                f"{text.separator.join(cells)[:80]!r}. Quote values that contain {text.separator!r}, or "
                "check separator= and header=."
            )
        if len(cells) < width and any(_record(line, cells).cells):
            short, example = short + 1, example or f"line {line:,}: {text.separator.join(cells)[:60]!r}"
    if short:
        warn(
            f"In {text.file.name!r}, {counted(short, 'line')} had fewer fields than the header ({example}). "
            "The last columns are null there. Check that the file is whole, or leave lines out with skip=."
        )


def _converted(text: Text, schema: pl.Schema, columns: list[str]) -> Iterator[pl.DataFrame]:
    full_line = text.separator.join("x" * len(schema)).encode() + b"\n"
    with text.open() as stream:
        for chunk in text.chunks(stream):
            rows = pl.scan_csv(full_line + chunk, has_header=False, separator=text.separator, schema=schema)
            yield rows.select(columns).collect().slice(1)


def _parsed_tolerantly(text: Text, schema: pl.Schema, columns: list[str]) -> Iterator[pl.DataFrame]:
    rows, width, names = text.fields(), len(schema), list(schema)
    while batch := [
        cells + [""] * (width - len(cells)) for _, cells in islice(rows, _BATCH_CELLS // width + 1)
    ]:
        values = dict(zip(names, zip(*batch, strict=False), strict=False))
        yield pl.DataFrame({name: pl.Series(values[name], dtype=pl.String) for name in columns})
