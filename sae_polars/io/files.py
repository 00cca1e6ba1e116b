"""Which files a path stands for, and what format they have."""

import glob
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, TypeAlias

import polars as pl

from sae_polars.core.errors import ArgumentError, DataError, listing

Location: TypeAlias = str | os.PathLike[str]
Format: TypeAlias = Literal["Parquet", "Arrow", "Arrow stream", "CSV", "Excel", "SAS, SPSS or Stata"]

_STATISTICAL = {".sas7bdat", ".xpt", ".sav", ".zsav", ".por", ".dta"}
_KNOWN = _STATISTICAL | {".parquet", ".pq", ".arrow", ".arrows", ".feather", ".ipc"}
_KNOWN |= {".csv", ".tsv", ".txt", ".gz", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}
_SIGNATURES: dict[bytes, Format] = {
    b"PAR1": "Parquet",
    b"ARROW1": "Arrow",
    b"\xff\xff\xff\xff": "Arrow stream",
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
}


def find_files(path: Location | Sequence[Location]) -> list[Path]:
    """The files of a path, a folder or a pattern, or of a list of those."""
    given: list[Any] = list(path) if isinstance(path, list | tuple) else [path]
    if not given or not all(isinstance(item, str | os.PathLike) for item in given):
        raise ArgumentError(f"path must be a file, a folder, a pattern or a list of those, not {path!r}.")
    files = [file for item in given for file in _expand(os.fspath(item))]
    if len(set(files)) < len(files):
        twice = sorted({str(file) for file in files if files.count(file) > 1})
        raise ArgumentError(f"path names {listing(twice)} more than once, which would repeat its rows.")
    return files


def _expand(name: str) -> list[Path]:
    if "://" in name:
        raise ArgumentError(f"scan reads local files, not {name!r}. Use pl.scan_parquet or pl.scan_csv.")
    path = Path(os.path.abspath(os.path.expanduser(name)))
    if path.is_file():
        return [path]
    if path.is_dir():
        inside = [file.relative_to(path) for file in path.rglob("*") if file.suffix.lower() in _KNOWN]
        found = [path / file for file in inside if not any(map(_is_hidden, file.parts))]
    else:
        matches = map(Path, glob.glob(os.path.expanduser(name), recursive=True))
        found = [file.absolute() for file in matches if not _is_hidden(file.name)]
    found = sorted(file for file in found if file.is_file())
    if not found:
        raise ArgumentError(f"There is no data file at {name!r} (looked from {str(Path.cwd())!r}).")
    return found


def _is_hidden(name: str) -> bool:
    """Hidden files, the markers of cluster engines and Excel's lock files hold no rows."""
    return name.startswith((".", "_", "~$")) and "=" not in name


def format_of(files: Sequence[Path]) -> Format:
    """The one format of the files, by their first bytes where those tell."""
    found = {_format(file): file.name for file in files}
    if len(found) > 1:
        kinds = ", ".join(f"{kind} ({name!r})" for kind, name in found.items())
        raise ArgumentError(
            f"The files have several formats: {kinds}. Choose with a pattern, such as '*.csv'."
        )
    return next(iter(found))


def _format(file: Path) -> Format:
    with file.open("rb") as stream:
        start = stream.read(8)
    suffix = file.suffix.lower()
    if not start:
        raise DataError(f"{file.name!r} is empty (0 bytes). Export it again.")
    if suffix in _STATISTICAL:
        return "SAS, SPSS or Stata"
    if suffix == ".zip":
        raise ArgumentError(f"{file.name!r} is an archive. Unpack it first.")
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    if suffix in (".parquet", ".pq", ".arrow", ".arrows", ".feather", ".ipc", ".xlsx"):
        raise DataError(f"{file.name!r} does not start as a {suffix} file does. It is damaged or misnamed.")
    return "CSV"


def partition_schema(files: Sequence[Path]) -> pl.Schema:
    """The columns that folders such as `county=01004` stand for. Only plain whole numbers are not text."""
    values: dict[str, set[str]] = {}
    for file in files:
        for key, equals, value in (part.partition("=") for part in file.parent.parts):
            if key and equals and "=" not in value:
                values.setdefault(key, set()).add(value)
    whole = r"^(-?(0|[1-9][0-9]{0,17})|__HIVE_DEFAULT_PARTITION__)$"
    return pl.Schema(
        {
            key: pl.Int64 if pl.Series(list(found)).str.contains(whole).all() else pl.String
            for key, found in values.items()
        }
    )
