"""Spatial, temporal and multivariate Fay-Herriot models. Every call computes the MSE."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal

import numpy as np
import polars as pl
import scipy

import sae_polars as sae
from benchmarks.harness import Row, agree, at_most, faster, isolated, measure, within_memory
from benchmarks.peers.dense_sar import dense_sar
from sae_polars.core.types import Floats

PERIODS, OUTCOMES = 8, 3


def territory(count: int) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Random points with SAR effects. Their Delaunay graph has six neighbours an area, as real maps do."""
    rng = np.random.default_rng(1)
    indptr, indices = scipy.spatial.Delaunay(rng.uniform(size=(count, 2))).vertex_neighbor_vertices
    degree = np.diff(indptr)
    weights = scipy.sparse.csr_array((1 / degree.repeat(degree), indices, indptr))
    effect = shock = rng.normal(size=count)
    for _ in range(60):
        effect = shock + 0.6 * (weights @ effect)
    edges = pl.DataFrame({"from": np.arange(count).repeat(degree), "to": indices})
    return observed(rng, effect).with_row_index("area"), edges


def observed(rng: np.random.Generator, effect: Floats) -> pl.DataFrame:
    (x1, x2, error), v = rng.normal(size=(3, len(effect))), rng.uniform(0.3, 2.0, len(effect))
    return pl.DataFrame({"x1": x1, "x2": x2, "v": v, "y": 10 + x1 - x2 + effect + np.sqrt(v) * error})


def spatial(areas: pl.DataFrame, edges: pl.DataFrame, structure: Literal["sar", "car"]) -> pl.DataFrame:
    return sae.spatial_fay_herriot(
        areas, "y", variance="v", x=["x1", "x2"], domain="area", neighbours=edges, structure=structure
    )


def panel(count: int) -> Callable[[], pl.DataFrame]:
    rng, time = np.random.default_rng(2), np.arange(PERIODS)
    covariance = 1 + 0.6 * 0.5 ** np.abs(time[:, None] - time)
    effect = rng.multivariate_normal(np.zeros(PERIODS), covariance, count).ravel()
    frame = observed(rng, effect).with_columns(
        area=np.arange(count).repeat(PERIODS), year=np.tile(time, count)
    )
    return partial(sae.rao_yu, frame, "y", variance="v", x=["x1", "x2"], domain="area", time="year")


def outcomes(count: int) -> Callable[[], pl.DataFrame]:
    rng = np.random.default_rng(3)
    effects = rng.multivariate_normal(np.zeros(OUTCOMES), 0.5 + 0.5 * np.eye(OUTCOMES), count).T
    parts = [observed(rng, effect).select(pl.all().name.suffix(f"_{j}")) for j, effect in enumerate(effects)]
    frame = pl.DataFrame([column for part in parts for column in part]).with_row_index("area")
    return partial(
        sae.multivariate_fay_herriot,
        frame,
        [f"y_{j}" for j in range(OUTCOMES)],
        variance=[f"v_{j}" for j in range(OUTCOMES)],
        covariance={("y_0", "y_1"): 0.1 * (pl.col("v_0") * pl.col("v_1")).sqrt()},
        x={f"y_{j}": [f"x1_{j}", f"x2_{j}"] for j in range(OUTCOMES)},
        domain="area",
    )


def rows() -> Iterator[Row]:
    areas, edges = territory(1024)
    weights = np.zeros((1024, 1024))
    weights[edges["from"], edges["to"]] = 1.0
    weights /= weights.sum(axis=1)[:, None]
    x = areas.select(pl.lit(1.0), "x1", "x2").to_numpy()
    dense = partial(dense_sar, x, areas["y"].to_numpy(), areas["v"].to_numpy(), weights)
    timing = measure(partial(spatial, areas, edges, "sar"))
    agree(spatial(areas, edges, "sar").select("estimate", "mse").to_numpy().T, dense(), 1e-4)
    yield faster("SAR with MSE, 1,024 areas", timing, "dense NumPy", measure(dense, 1, False).seconds, 10)

    areas, edges = territory(35_000)
    for structure in ("sar", "car"):
        yield within_memory(
            f"{structure.upper()} with MSE, 35,000 areas", isolated(spatial, areas, edges, structure), 2
        )

    for name, work in (
        (f"Rao-Yu, {PERIODS} periods", panel),
        (f"Multivariate, {OUTCOMES} outcomes", outcomes),
    ):
        small = measure(work(3_000), 3).seconds
        yield at_most(f"{name}, with MSE, 30,000 areas", measure(work(30_000), 3), "3,000 areas", small, 12)
