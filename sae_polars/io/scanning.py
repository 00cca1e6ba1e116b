"""`scan`: any data file as a LazyFrame."""

import codecs
import gzip
import zlib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Literal

import polars as pl

from sae_polars.core.arguments import choice, unused, whole_number
from sae_polars.core.errors import ArgumentError, DataError, listing
from sae_polars.io.columns import typed
from sae_polars.io.delimited import read_delimited
from sae_polars.io.excel import read_sheet
from sae_polars.io.files import Format, Location, find_files, format_of, partition_schema
from sae_polars.io.statistical import scan_statistical


def scan(
    path: Location | Sequence[Location],
    *,
    text: str | Sequence[str] | None = None,
    missing: str | Sequence[str] | None = None,
    decimal: Literal[".", ","] | None = None,
    header: int | None = None,
    skip: Sequence[int] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    labels: bool | None = None,
    include_file_paths: str | None = None,
) -> pl.LazyFrame:
    """Open Parquet, Arrow, CSV, Excel, SAS, SPSS or Stata files as one LazyFrame.

    The layout of a CSV file or a sheet is worked out from its content. It is read through at the call, so
    that each column gets a type which fits all its values: codes such as 01004 and 2A004 stay text. What is
    ambiguous is an error that names the line, the value and the option which settles it.

    Parameters
    ----------
    path
        A file, a folder, a pattern such as "survey/*.csv", or a list of those.
    text
        Columns to keep as text, in which only an empty cell is missing.
    missing
        The spellings of a missing value, in place of the usual ones (NA, N/A, NULL, a dot and so on). An
        empty cell is always missing.
    decimal
        The decimal mark. The other mark, a space or an apostrophe may separate thousands.
    header
        The line that holds the column names, counting from 1. Lines above it are left out.
    skip
        Further lines to leave out, such as units or totals. When it is given, even empty, notes and totals
        under the table are not looked for.
    separator
        The character between the fields of a CSV file.
    encoding
        The encoding of a CSV file that has no byte-order mark, such as "cp1250".
    sheet
        The name of the sheet, in a workbook that has several tables.
    labels
        True gives the value labels of an SPSS or Stata file in place of its codes.
    include_file_paths
        The name of a last column that holds each row's file. With it, an executor's workers can share out
        Parquet or Arrow files even after a filter, a join or a calibration.
    """
    if include_file_paths is not None and not (isinstance(include_file_paths, str) and include_file_paths):
        raise ArgumentError(f"include_file_paths={include_file_paths!r} must be a name for the new column.")
    files = find_files(path)
    kind = format_of(files)
    reason = f"on {kind} files"
    if kind != "CSV":
        unused(reason, separator=separator, encoding=encoding)
    if kind != "Excel":
        unused(reason, sheet=sheet)
    if not all(file.suffix.lower() in (".sav", ".zsav", ".dta") for file in files):
        unused("on files other than .sav, .zsav and .dta", labels=labels)
    if kind not in ("CSV", "Excel"):
        unused(reason, text=text, missing=missing, decimal=decimal, header=header, skip=skip)
        return _scan_typed(files, kind, bool(labels), include_file_paths)

    _check_layout(decimal, header, skip, separator, encoding)
    markers, kept = _strings("missing", missing), _strings("text", text) or []
    try:
        if kind == "CSV":
            tables = [read_delimited(file, separator, encoding, header, skip) for file in files]
        else:
            tables = [read_sheet(file, sheet, header, skip) for file in files]
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise DataError(
            f"A compressed file among {listing(file.name for file in files)} is damaged: {error}"
        ) from error
    return _stacked(typed(tables, decimal, markers, kept), files, include_file_paths)


def _scan_typed(files: list[Path], kind: Format, labels: bool, path_column: str | None) -> pl.LazyFrame:
    """Files that carry their own column types."""
    if kind == "SAS, SPSS or Stata":
        return _stacked([scan_statistical(file, labels) for file in files], files, path_column)
    try:
        if kind == "Arrow stream":
            frames = [pl.read_ipc_stream(file.read_bytes()).lazy() for file in files]
            return _stacked(frames, files, path_column)
        reader = pl.scan_parquet if kind == "Parquet" else pl.scan_ipc
        stored = reader(files[0], glob=False, hive_partitioning=False).collect_schema()
        keys = {key: stored.get(key, dtype) for key, dtype in partition_schema(files).items()}
        _require_free(path_column, [*stored, *keys])
        frame = reader(
            files,
            glob=False,
            hive_partitioning=bool(keys),
            hive_schema=keys or None,
            include_file_paths=path_column,
        )
        frame.collect_schema()
    except (pl.exceptions.PolarsError, OSError) as error:
        raise DataError(
            f"{listing(file.name for file in files)} cannot be read as {kind}: {error}"
        ) from error
    return frame


def _stacked(frames: list[pl.LazyFrame], files: list[Path], path_column: str | None) -> pl.LazyFrame:
    """One frame a file. Numeric columns may differ in width, as Stata stores the narrowest that fits."""
    schemas = [frame.collect_schema() for frame in frames]
    kinds = [{(name, dtype.is_numeric() or dtype) for name, dtype in item.items()} for item in schemas]
    _require_free(path_column, schemas[0])
    parts = []
    for frame, file, schema, found in zip(frames, files, schemas, kinds, strict=True):
        if differing := {name for name, _ in found ^ kinds[0]}:
            raise DataError(
                f"{files[0].name!r} and {file.name!r} differ in the columns {listing(sorted(differing))}. "
                "Scan them apart, and join or concatenate the results."
            )
        part = frame if schema.names() == schemas[0].names() else frame.select(schemas[0].names())
        parts.append(part.with_columns(pl.lit(str(file)).alias(path_column)) if path_column else part)
    return parts[0] if len(parts) == 1 else pl.concat(parts, how="vertical_relaxed")


def _require_free(path_column: str | None, names: Collection[str]) -> None:
    if path_column in names:
        raise ArgumentError(f"The files already have a column {path_column!r}. Change include_file_paths=.")


def _strings(option: str, value: str | Sequence[str] | None) -> list[str] | None:
    if value is None:
        return None
    found = list(value) if isinstance(value, list | tuple) else [value]
    if not all(isinstance(item, str) for item in found):
        raise ArgumentError(f"{option}={value!r} must be text, or a list of texts.")
    return [str(item) for item in found]


def _check_layout(
    decimal: str | None,
    header: int | None,
    skip: Sequence[int] | None,
    separator: str | None,
    encoding: str | None,
) -> None:
    if decimal is not None:
        choice("decimal", decimal, (".", ","))
    if header is not None:
        whole_number("header", header)
    if skip is not None and not isinstance(skip, list | tuple | range):
        raise ArgumentError(f"skip={skip!r} must be a list of line numbers, counting from 1.")
    for line in skip or ():
        whole_number("skip", line)
    if separator is not None and not (
        isinstance(separator, str) and len(separator.encode()) == 1 and separator not in '"\r\n '
    ):
        raise ArgumentError(
            f"separator={separator!r} must be one ASCII character other than a space or a quote."
        )
    if encoding is not None:
        try:
            "".encode(codecs.lookup(encoding).name)
        except (LookupError, TypeError):
            raise ArgumentError(f"encoding={encoding!r} is not known. Try 'cp1252' or 'utf-16-le'.") from None
