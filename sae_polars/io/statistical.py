"""SAS, SPSS and Stata files."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import ModuleType

import polars as pl

from sae_polars.core.batches import batches, from_batches
from sae_polars.core.errors import DataError, import_extra, listing, warn

_TRANSPORT_RECORD = 80


def scan_statistical(file: Path, labels: bool) -> pl.LazyFrame:
    with _reading(file):
        rows = _open(file, labels)
        schema = rows.collect_schema()
        if labels:
            _warn_of_shared_labels(file)
    if file.suffix.lower() == ".por":
        # The portable format stores a missing text as one space.
        return rows.with_columns(pl.col(pl.String).replace(" ", None))
    # A transport file does not count its rows, so its reader takes a part for the whole.
    if file.suffix.lower() == ".xpt" and file.stat().st_size % _TRANSPORT_RECORD:
        raise DataError(f"{file.name!r} ends in the middle of a record. It was cut short: copy it again.")
    return from_batches(partial(_read, file, labels), schema)


def _reader() -> ModuleType:
    return import_extra("polars_readstat", "readstat", "Reading a SAS, SPSS or Stata file")


def _open(file: Path, labels: bool) -> pl.LazyFrame:
    rows: pl.LazyFrame = _reader().scan_readstat(
        file, preserve_order=True, missing_string_as_null=True, value_labels_as_strings=labels
    )
    return rows


def _read(file: Path, labels: bool, columns: list[str]) -> Iterator[pl.DataFrame]:
    with _reading(file):
        yield from batches(_open(file, labels).select(columns), 50_000)


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, RuntimeError, ValueError, OSError) as error:
        raise DataError(f"{file.name!r} cannot be read as SAS, SPSS or Stata: {error}") from error


def _warn_of_shared_labels(file: Path) -> None:
    """Two areas of one name would become one domain."""
    for variable in _reader().ScanReadstat(str(file)).metadata["variables"]:
        counts = Counter((variable.get("value_labels") or {}).values())
        if shared := [label for label, count in counts.items() if count > 1]:
            warn(
                f"In column {variable['name']!r} of {file.name!r}, several codes have the label "
                f"{listing(shared)} and now count as one. Leave out labels= to keep them apart."
            )
