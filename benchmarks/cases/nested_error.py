"""The nested error model beside lme4, and many small fits beside one large one."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl

import sae_polars as sae
from benchmarks.harness import Row, agree, at_most, faster, measure, peer

X = [f"x{index}" for index in range(1, 6)]


def units(rows: int, areas: int, seed: int = 1) -> pl.DataFrame:
    """Shuffled unit rows. The area effects are the same for every seed."""
    rng = np.random.default_rng(seed)
    area, x = rng.integers(0, areas, rows), rng.normal(size=(len(X), rows))
    effect = np.random.default_rng(0).normal(size=areas)
    y = 10 + np.linspace(-1, 1, len(X)) @ x + effect[area] + 2 * rng.normal(size=rows)
    return pl.DataFrame({"area": area, "y": y, **dict(zip(X, x, strict=True))})


def rows() -> Iterator[Row]:
    frame = units(1_000_000, 3_000)
    population = sae.population_means(frame, X, domain="area")
    call = partial(sae.fit.nested_error, frame, "y", x=X, domain="area", population=population)
    theirs = peer("unit_lme4.R", "lme4", {"units": frame}, f"y ~ {' + '.join(X)} + (1 | area)")
    if theirs is not None:
        agree([*call().coefficients["estimate"], *call().parameters.values()], theirs[1]["value"], 1e-4)
    work = "Nested error REML with MSE: 1M rows, 3,000 areas, 5 covariates"
    yield faster(work, measure(call), "lme4", theirs[0] if theirs else None, 50)
    yield many_fits()


def many_fits() -> Row:
    frame = units(1_000_000, 100_000).with_columns(wave=pl.col("area") // 100)
    population = sae.population_means(frame, X, domain="area", over="wave")
    call = partial(sae.nested_error, frame, "y", x=X, domain="area", population=population)
    work = "Nested error over 1,000 groups of 100 areas, 1M rows"
    return at_most(work, measure(partial(call, over="wave"), 3), "one fit", measure(call, 3).seconds, 5)
