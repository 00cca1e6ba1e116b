"""The peak memory of `ebp` on a Parquet census of 50 million rows, in random order."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from benchmarks.cases.poverty import LINE, POVERTY, estimate, households, survey
from benchmarks.harness import Row, isolated, within_memory

FILE_ROWS = 2_500_000


def from_files(folder: str, options: dict[str, Any]) -> None:
    estimate(survey(), pl.scan_parquet(Path(folder) / "*.parquet"), **options)


def rows(census_rows: int = 50_000_000) -> Iterator[Row]:
    size = f"{census_rows // 10**6}M-row Parquet census"
    poverty = {"indicators": POVERTY, "threshold": LINE}
    runs = {
        "headcount and gap": poverty,
        "with 10 bootstrap replicates": {**poverty, "mse": "bootstrap", "replicates": 10, "seed": 1},
        "Gini, 10 draws": {"indicators": "gini", "draws": 10, "seed": 1},
    }
    with tempfile.TemporaryDirectory() as folder:
        for index in range(census_rows // FILE_ROWS):
            households(FILE_ROWS, 1 + index).write_parquet(Path(folder) / f"{index:03}.parquet")
        for work, options in runs.items():
            yield within_memory(f"ebp: {size}, {work}", isolated(from_files, folder, options), 2)
