"""From Parquet at national scale: 35,000 domains, with 10 and 100 million shuffled rows."""

import os
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import sae_polars as sae
from benchmarks.harness import Row, at_most, isolated, within_memory

DOMAINS, CLUSTERS, STRATA = 35_000, 350_000, 500
ROWS_A_FILE = 2_000_000
FILES = int(os.environ.get("SAE_NATIONAL_FILES", 50))
LEVELS = {"sex": 2, "age": 10, "region": 20}


def counties() -> pl.DataFrame:
    generator = np.random.default_rng(0)
    return pl.DataFrame({"county": np.arange(DOMAINS, dtype=np.int32), "x": generator.normal(size=DOMAINS)})


def write(folder: Path) -> None:
    effect, level = np.random.default_rng(1).normal(0, 0.3, DOMAINS), counties()["x"].to_numpy()
    for index in range(FILES):
        generator = np.random.default_rng([2, index])
        psu = generator.integers(0, CLUSTERS, ROWS_A_FILE, np.int32)
        county = psu // (CLUSTERS // DOMAINS)
        x = level[county] + generator.normal(size=ROWS_A_FILE)
        columns = {name: generator.integers(0, count, ROWS_A_FILE, np.int8) for name, count in LEVELS.items()}
        columns |= {"county": county, "psu": psu, "stratum": psu // (CLUSTERS // STRATA), "x": x}
        columns |= {"y": x + effect[county] + generator.normal(0, 5, ROWS_A_FILE)}
        table = pl.DataFrame(columns).with_columns(w=generator.uniform(1, 3, ROWS_A_FILE))
        table.write_parquet(folder / f"{index:03}.parquet", compression="lz4")


def area_level(rows: pl.LazyFrame) -> pl.LazyFrame:
    margins = {name: dict.fromkeys(range(count), 3e8 / count) for name, count in LEVELS.items()}
    design = sae.Design(
        weight="calibrated_weight",
        strata="stratum",
        cluster="psu",
        calibrated_on=[(name,) for name in LEVELS],
        base_weight="w",
    )
    direct = sae.direct(sae.rake(rows, margins, weight="w"), "y", domain="county", design=design)
    areas = sae.smooth_variance(direct, domain="county").join(counties().lazy(), on="county", how="right")
    return sae.fay_herriot(areas, x="x", domain="county")


def unit_level(rows: pl.LazyFrame) -> pl.LazyFrame:
    return sae.nested_error(rows, "y", x="x", domain="county", population=counties())


def run(query: Callable[[pl.LazyFrame], pl.LazyFrame], files: list[Path]) -> None:
    assert query(pl.scan_parquet(files)).collect()["mse"].count() == DOMAINS


def counted(log: Path, batch: pl.DataFrame) -> pl.DataFrame:
    # A file, because a query may be copied, and a list in a closure with it.
    with log.open("a") as lines:
        lines.write(f"{batch.height}\n")
    return batch


def passes(query: Callable[[pl.LazyFrame], pl.LazyFrame], file: Path) -> int:
    """How many times the query reads the rows. The run also compiles its kernels."""
    log = file.with_suffix(".log")
    log.write_text("")
    query(pl.scan_parquet(file).map_batches(partial(counted, log), streamable=True)).collect()
    return round(sum(map(int, log.read_text().split())) / ROWS_A_FILE)


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        write(Path(name))
        files = sorted(Path(name).iterdir())
        for label, query in (("rake, direct, smooth, Fay-Herriot", area_level), ("Nested error", unit_level)):
            count = passes(query, files[0])
            small, large = isolated(run, query, files[: FILES // 10]), isolated(run, query, files)
            work = f"{label}: {FILES * ROWS_A_FILE / 1e6:g}M rows, {DOMAINS:,} domains"
            row = within_memory(work, large, 2)
            yield replace(
                row, result=f"{row.result}, {count} {'pass' if count == 1 else 'passes'} over the files"
            )
            yield at_most(work, large, "a tenth of the rows", small.seconds, 12)
