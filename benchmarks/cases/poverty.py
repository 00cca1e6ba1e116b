"""`ebp` beside svy-sae: a census of a million rows, a survey of 20,000, 500 areas and five covariates."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import polars as pl

import sae_polars as sae
from benchmarks.harness import Row, Timing, agree, faster, measure, peer

AREAS, LINE = 500, 6_000.0
X = [f"x{index}" for index in range(5)]
POVERTY = ["headcount", "poverty_gap"]
OUR_REPLICATES, PEER_REPLICATES = 50, 2


def households(rows: int, seed: int) -> pl.DataFrame:
    """Equally many rows in each area, in random order."""
    rng = np.random.default_rng(seed)
    return pl.DataFrame(
        {"area": rng.permutation(rows) % AREAS, **{name: rng.normal(size=rows) for name in X}}
    )


def survey() -> pl.DataFrame:
    table, rng = households(20_000, 0), np.random.default_rng(1_000)
    effects = rng.normal(0, 0.15, AREAS)[table["area"].to_numpy()]
    fixed = 9.2 + table.select(X).to_numpy() @ [0.3, -0.2, 0.15, 0.1, -0.05]
    return table.with_columns(income=np.exp(fixed + effects + rng.normal(0, 0.5, table.height)))


def estimate(sample: pl.DataFrame, census: pl.DataFrame | pl.LazyFrame, **options: Any) -> pl.DataFrame:
    return sae.ebp(sample, "income", x=X, domain="area", census=census, transform="log", **options)


def peer_seconds(
    tables: dict[str, pl.DataFrame], ours: pl.DataFrame, replicates: int, tolerance: float
) -> float | None:
    """The peer's time, once its answers agree with ours up to its Monte Carlo error."""
    wanted = ours["indicator"].unique(maintain_order=True)
    found = peer("svy_sae_ebp.py", "svy-sae", tables, LINE, replicates, *wanted)
    if found is None:
        return None
    both = ours.join(found[1], on=["area", "indicator"], how="left")
    for part in both.partition_by("indicator"):
        agree(part["estimate"], part["estimate_right"], tolerance)
    return found[0]


def rows() -> Iterator[Row]:
    tables = {"survey": survey(), "census": households(1_000_000, 1)}
    poverty = partial(estimate, *tables.values(), indicators=POVERTY, threshold=LINE)
    answer = poverty()
    plain = peer_seconds(tables, answer, 0, 0.04)
    yield faster("ebp: headcount and gap, 1M-row census", measure(poverty), "svy-sae", plain, 50)

    gini = partial(estimate, *tables.values(), indicators="gini", draws=200, seed=1)
    seconds = peer_seconds(tables, gini(), 0, 0.005)
    yield faster("ebp: Gini, 200 draws", measure(gini, 2, warm=False), "svy-sae", seconds, 6)

    # Our time is the whole call's, shared among its replicates; the peer's leaves out its point estimates.
    seconds = peer_seconds(tables, answer, PEER_REPLICATES, 0.04)
    theirs = None if seconds is None or plain is None else (seconds - plain) / PEER_REPLICATES
    if theirs is not None and theirs <= 0:
        raise RuntimeError("The peer was faster with replicates than without. Run this on an idle machine.")
    timing = measure(partial(poverty, mse="bootstrap", replicates=OUR_REPLICATES, seed=1), 2)
    each = Timing(timing.seconds / OUR_REPLICATES, timing.peak_bytes)
    yield faster("ebp: bootstrap MSE of headcount and gap, per replicate", each, "svy-sae", theirs, 50)
