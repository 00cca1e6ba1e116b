"""The peak memory of `ebp` on a Parquet census of 50 million rows, in random order.

One file is written and linked under many names. Each is read apart, and the values do not affect memory.
"""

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
    bootstrap = {"mse": "bootstrap", "replicates": 4, "seed": 1}
    runs = {
        "headcount and gap, 4 replicates": {"indicators": POVERTY, "threshold": LINE, **bootstrap},
        "Gini, 2 draws": {"indicators": "gini", "draws": 2, "seed": 1},
    }
    with tempfile.TemporaryDirectory() as folder:
        first, *others = (Path(folder) / f"{index:03}.parquet" for index in range(census_rows // FILE_ROWS))
        households(FILE_ROWS, 1).write_parquet(first)
        for other in others:
            other.hardlink_to(first)
        for work, options in runs.items():
            yield within_memory(f"ebp: {size}, {work}", isolated(from_files, folder, options), 2)
