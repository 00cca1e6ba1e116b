"""SPREE at national scale, and the cost of the area-level steps that come before a model."""

from collections.abc import Iterator

import numpy as np
import polars as pl

import sae_polars as sae
from benchmarks.harness import Row, agree, at_most, isolated, measure, within_memory

AREAS, CELLS = 35_000, 200


def tables(areas: int) -> tuple[pl.DataFrame, list[pl.DataFrame]]:
    """An old table with text keys and 5% structural zeros, and new totals by area and by category."""
    rng = np.random.default_rng(1)
    old = rng.gamma(2.0, 10.0, (areas, CELLS)) * (rng.uniform(size=(areas, CELLS)) > 0.05)
    new = old * rng.uniform(0.8, 1.3, (areas, 1)) * rng.uniform(0.7, 1.4, CELLS)
    names = pl.Series([f"area {index:05}" for index in range(areas)])
    frame = pl.DataFrame(
        {
            "area": names.gather(np.repeat(np.arange(areas), CELLS)),
            "category": np.tile(np.arange(CELLS), areas),
            "count": old.ravel(),
        }
    )
    by_category = pl.DataFrame({"category": np.arange(CELLS), "count": new.sum(axis=0)})
    return frame, [pl.DataFrame({"area": names, "count": new.sum(axis=1)}), by_category]


def update(replicates: int) -> None:
    frame, (by_area, by_category) = tables(AREAS)
    if replicates:
        by_category = by_category.with_columns(v=(0.02 * pl.col("count")) ** 2)
        sae.spree(frame, margins=[by_area, by_category], variance="v", replicates=replicates, seed=1)
    else:
        sae.spree(frame, margins=[by_area, by_category])


def rows() -> Iterator[Row]:
    small, small_margins = tables(AREAS // 10)
    found = sae.spree(small, margins=small_margins)["estimate"].to_numpy().reshape(-1, CELLS)
    agree(found.sum(axis=0), small_margins[1]["count"], 1e-9)
    agree(found.sum(axis=1), small_margins[0]["count"], 1e-9)
    tenth = measure(lambda: sae.spree(small, margins=small_margins))
    frame, margins = tables(AREAS)
    work = "SPREE, 35,000 areas × 200 cells, two margins"
    whole = measure(lambda: sae.spree(frame, margins=margins), repeats=3)
    yield at_most(work, whole, "a tenth of the areas", tenth.seconds, 12)
    yield within_memory(f"{work}, with making the data", isolated(update, 0), 2)
    yield within_memory(f"{work}, MSE from 20 replicates, with making the data", isolated(update, 20), 2)
