"""Fay-Herriot: one fit and its bootstrap."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl

import sae_polars as sae
from benchmarks.harness import Row, agree, faster, measure, peer

X = [f"x{index}" for index in range(5)]


def areas(count: int) -> pl.DataFrame:
    generator = np.random.default_rng(count)
    x, variance = generator.normal(size=(len(X), count)), generator.uniform(0.3, 2.0, count)
    y = 10 + x.sum(axis=0) + generator.normal(0, np.sqrt(1 + variance))
    return pl.DataFrame({"area": np.arange(count), "y": y, "v": variance, **dict(zip(X, x, strict=True))})


def rows() -> Iterator[Row]:
    fit = partial(sae.fay_herriot, y="y", variance="v", x=X, domain="area")
    for count, target in ((3_000, 100), (35_000, 50)):
        table = areas(count)
        other = peer("svy_sae_fay_herriot.py", "svy-sae", {"areas": table})
        if other:
            agree(fit(table).select("estimate", "mse"), other[1].select("estimate", "mse"), 1e-4)
        timing = measure(partial(fit, table), repeats=20)
        yield faster(
            f"Fay-Herriot REML with MSE, {count:,} areas", timing, "svy-sae", other and other[0], target
        )

    table = areas(3_000)
    bootstrap = partial(fit, table, mse="bootstrap", replicates=200, seed=1)
    other = peer("svy_sae_fay_herriot.py", "svy-sae", {"areas": table}, 200)
    if other:
        agree([bootstrap()["mse"].mean()], [other[1]["mse"].mean()], 0.01)
    work = "Fay-Herriot, 200 bootstrap replicates, 3,000 areas"
    yield faster(work, measure(bootstrap), "svy-sae", other and other[0], 10)
