"""The nested error model on 100M Parquet rows. SAE_BENCHMARK_ROWS sets another size."""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl

import sae_polars as sae
from benchmarks.cases.nested_error import X, units
from benchmarks.harness import Row, at_most, isolated, measure, within_memory

AREAS = 35_000
FILES = 50


def fit(files: list[Path], population: pl.DataFrame) -> pl.DataFrame:
    return sae.nested_error(pl.scan_parquet(files), "y", x=X, domain="area", population=population).collect()


def rows() -> Iterator[Row]:
    count = int(os.environ.get("SAE_BENCHMARK_ROWS", 100_000_000))
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{index}.parquet") for index in range(FILES)]
        for index, path in enumerate(files):
            units(count // FILES, AREAS, index + 1).cast({pl.Float64: pl.Float32}).write_parquet(path)
        tenth = files[: FILES // 10]
        population = sae.population_means(pl.scan_parquet(tenth), X, domain="area").collect()
        small = measure(lambda: fit(tenth, population), 2)
        work = f"Nested error from Parquet in one pass: {count / 1e6:g}M rows, {AREAS:,} areas"
        yield within_memory(work, isolated(fit, files, population), 2)
        whole = measure(lambda: fit(files, population), 1, warm=False)
        yield at_most(work, whole, "a tenth of the rows", small.seconds, 12)
