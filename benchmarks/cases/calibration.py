"""Raking beside rimpy, and the memory that calibration takes on a file."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import sae_polars as sae
from benchmarks.harness import Row, agree, faster, isolated, measure, peer, within_memory

LEVELS = {"sex": 2, "age": 10, "region": 20}
FILES, ROWS = 10, 1_000_000


def sample(seed: int) -> pl.DataFrame:
    rng = np.random.default_rng(seed)
    return pl.DataFrame({name: rng.integers(1, count + 1, ROWS) for name, count in LEVELS.items()})


def margins(size: float) -> pl.DataFrame:
    tables = []
    for name, count in LEVELS.items():
        shares = np.linspace(0.7, 1.3, count) / count
        tables.append(pl.DataFrame({"variable": name, "level": range(1, count + 1), "total": size * shares}))
    return pl.concat(tables)


def weigh_files(folder: Path, numeric: bool) -> None:
    size = 50.0 * FILES * ROWS
    known = [margins(size), {"income": 1.7 * size} if numeric else {}]
    raked = sae.rake(pl.scan_parquet(folder / "*.parquet"), known, weight="w")
    agree(raked.select(pl.col("calibrated_weight").sum()).collect(engine="streaming").item(), size, 1e-10)


def estimate_from_files(folder: Path) -> None:
    raked = sae.rake(pl.scan_parquet(folder / "*.parquet"), margins(50.0 * FILES * ROWS), weight="w")
    design = sae.Design(weight="calibrated_weight", strata="region")
    sae.direct(raked, "income", domain="county", design=design).collect()


def rows() -> Iterator[Row]:
    coded, known = sample(0), margins(50.0 * ROWS)
    for kind, dtype in (("integer", pl.Int64), ("text", pl.String)):
        frame, totals = coded.cast(dtype), known.with_columns(pl.col("level").cast(dtype))
        work = partial(sae.rake, frame, totals)
        theirs = peer("raking.py", "rimpy", {"sample": frame, "margins": totals})
        if theirs:
            agree(work()["calibrated_weight"], theirs[1]["weight"], 1e-6)
        label = f"Raking: 1M rows, margins of 2, 10 and 20 levels, {kind} codes"
        yield faster(label, measure(work, 7), "rimpy", theirs[0] if theirs else None, 2)
    with tempfile.TemporaryDirectory() as name:
        for index in range(FILES):
            rng = np.random.default_rng([1, index])
            more: dict[str, Any] = {"w": rng.uniform(20, 80, ROWS), "income": rng.lognormal(size=ROWS)}
            more["county"] = rng.integers(0, 35_000, ROWS)
            sample(index).with_columns(**more).write_parquet(Path(name) / f"{index}.parquet")
        for numeric, label in ((False, "three margins"), (True, "three margins and a numeric total")):
            timing = isolated(weigh_files, Path(name), numeric)
            yield within_memory(f"Raking 10M Parquet rows, {label}", timing, 2)
        timing = isolated(estimate_from_files, Path(name))
        yield within_memory("Raking, then means of 35,000 domains: 10M Parquet rows", timing, 2)
