"""Direct estimates beside svy and beside a bare group-by, and their memory on files."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import polars.selectors as cs

import sae_polars as sae
from benchmarks.harness import Row, agree, at_most, faster, isolated, measure, peer, within_memory

DESIGN = sae.Design("w", strata="stratum", cluster="psu")
CALIBRATED = sae.Design("w", strata="stratum", cluster="psu", calibrated_on=[("sex",), ("age",)])
MILLION = 1_000_000


def sample(size: int, clusters: int, domains: int, seed: int = 0) -> pl.DataFrame:
    """Shuffled rows in 200 strata. Each cluster lies in one domain, and domains cut across strata."""
    rng = np.random.default_rng(seed)
    psu = rng.integers(0, clusters, size)
    area = np.random.default_rng(0).permutation(clusters)[psu] % domains
    values = {"y": rng.normal(50 + area % 7, 10), "w": rng.uniform(20, 80, size)}
    return pl.DataFrame({"stratum": psu % 200, "psu": psu, "area": area, **values})


def means() -> Row:
    frame = sample(MILLION, 50_000, 500)
    work = partial(sae.direct, frame, "y", domain="area", design=DESIGN)
    theirs = peer("direct_means.py", "svy", {"sample": frame})
    if theirs:
        agree(work().select("estimate", "se"), theirs[1].select("est", "se"), 1e-9)
    label = "Direct means: 1M shuffled rows, 200 strata, 50,000 clusters, 500 domains"
    return faster(label, measure(work), "svy", theirs[0] if theirs else None, 200)


def replicated() -> Row:
    rng, size = np.random.default_rng(1), 3 * MILLION
    frame = sample(size, 50_000, 2_400).select("area", "y", "w")
    frame = frame.hstack([(frame["w"] * rng.uniform(0.3, 1.7, size)).alias(f"w{i}") for i in range(80)])
    design = sae.Design("w", replicates=cs.matches(r"^w\d+$"), replicate_method="successive_differences")
    work = partial(sae.direct, frame, "y", domain="area", design=design)
    weights = cs.starts_with("w")
    bare = frame.lazy().group_by("area").agg((weights * pl.col("y")).sum())

    sums = bare.collect().sort("area").drop("area").to_numpy()
    ratios = sums / frame.group_by("area").agg(weights.sum()).sort("area").drop("area").to_numpy()
    agree(work()["mse"], 4 / 80 * ((ratios[:, 1:] - ratios[:, :1]) ** 2).sum(axis=1), 1e-8)
    floor = min(
        measure(partial(bare.collect, engine=name), 2, False).seconds for name in ("in-memory", "streaming")
    )
    label = "Direct means: 3M rows, 80 replicate weights, 2,400 domains"
    return at_most(label, measure(work, 2, False), "a bare group-by of 81 weighted sums", floor, 3)


def estimate_files(folder: Path, design: sae.Design) -> None:
    sae.direct(pl.scan_parquet(folder / "*.parquet"), "y", domain="area", design=design).collect()


def from_files() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        for index in range(10):
            row = pl.int_range(pl.len())
            part = sample(MILLION, 350_000, 35_000, index).with_columns(sex=row % 2, age=row % 11)
            part.write_parquet(Path(name) / f"{index}.parquet")
        for design, label in ((DESIGN, "means"), (CALIBRATED, "means after calibration")):
            work = f"Direct {label}: 10M Parquet rows, 350,000 clusters, 35,000 domains"
            yield within_memory(work, isolated(estimate_files, Path(name), design), 2)


def rows() -> Iterator[Row]:
    yield means()
    yield replicated()
    yield from from_files()
