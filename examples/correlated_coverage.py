"""How well the spatial, temporal and multivariate models state their own error, by simulation.

Run `python examples/correlated_coverage.py [REPLICATES]`. Each replicate draws new effects and errors
from the model that is then fitted with its default options. Every tenth estimate is withheld.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import polars as pl
from numpy.typing import NDArray

import sae_polars as sae

Matrix = NDArray[np.float64]
Estimator = Callable[[pl.DataFrame], pl.DataFrame]


def lattice(side: int) -> tuple[Matrix, Matrix, pl.DataFrame]:
    """The distances, adjacency matrix and edge list of a square grid."""
    north, east = np.divmod(np.arange(side**2), side)
    distance = np.hypot(north[:, None] - north, east[:, None] - east)
    start, end = np.nonzero(distance == 1)
    return distance, (distance == 1).astype(float), pl.DataFrame({"from": start, "to": end})


def sar(adjacency: Matrix, rho: float) -> Matrix:
    root = np.linalg.inv(np.eye(len(adjacency)) - rho * adjacency / adjacency.sum(axis=1)[:, None])
    return root @ root.T


def by_outcome(long: pl.DataFrame) -> pl.DataFrame:
    wide = long.pivot("slot", index="area", values=["y", "v", "x"])
    names = ["y_0", "y_1", "y_2"]
    pairs = {
        (f"y_{j}", f"y_{k}"): 0.3 * (pl.col(f"v_{j}") * pl.col(f"v_{k}")).sqrt()
        for k in range(3)
        for j in range(k)
    }
    x = {name: f"x_{j}" for j, name in enumerate(names)}
    return wide.sae.multivariate_fay_herriot(names, variance=["v_0", "v_1", "v_2"], covariance=pairs, x=x)


def scenarios() -> Iterator[tuple[str, Matrix, Matrix, Estimator]]:
    """Each model's name, the covariance of its effects, the correlation of one area's errors, and its fit."""
    model = {"y": "y", "variance": "v", "x": "x", "domain": "area"}
    distance, adjacency, edges = lattice(10)
    spatial, alone = partial(sae.spatial_fay_herriot, **model), np.eye(1)
    yield "SAR", sar(adjacency, 0.6), alone, partial(spatial, neighbours=edges)
    car = 3 * np.linalg.inv(np.diag(adjacency.sum(axis=1)) - 0.8 * adjacency)
    yield "CAR", car, alone, partial(spatial, neighbours=edges, structure="car")
    points = [pl.col("area") % 10, pl.col("area") // 10]
    yield "exponential", np.exp(-0.4 * distance), alone, partial(spatial, coordinates=points)

    _, adjacency, edges = lattice(7)
    time, each = np.arange(5), np.eye(49)
    lag, temporal = np.abs(time[:, None] - time), partial(sae.rao_yu, **model, time="slot")
    lasting, moving = np.kron(each, np.ones((5, 5))), np.kron(each, 0.5 * 0.5**lag / 0.75)
    yield "AR(1)", lasting + moving, np.eye(5), temporal
    yield "AR(1), correlated errors", lasting + moving, 0.4**lag, partial(temporal, autocorrelation=0.4)
    walk = np.kron(each, 0.3 * (1 + np.minimum.outer(time, time)))
    yield "random walk", lasting + walk, np.eye(5), partial(temporal, time_effects="random_walk")
    linked = np.kron(sar(adjacency, 0.6), np.ones((5, 5)))
    yield "AR(1) and SAR", linked + moving, np.eye(5), partial(temporal, neighbours=edges)

    yield "multivariate", np.kron(np.eye(60), 0.5 + 0.5 * np.eye(3)), 0.3 + 0.7 * np.eye(3), by_outcome


def main(replicates: int = 300) -> pl.DataFrame:
    """For each model: the coverage of 95% intervals, and the mean stated MSE over the mean squared error."""
    rows = []
    for seed, (name, effects, correlation, estimator) in enumerate(scenarios()):
        rng, count, slots = np.random.default_rng(seed), len(effects), len(correlation)
        area, slot = np.divmod(np.arange(count), slots)
        x, v, withheld = (
            rng.normal(size=count),
            rng.uniform(0.3, 1.5, count),
            rng.permutation(count) < count / 10,
        )
        effect_root, error_root = np.linalg.cholesky(effects), np.linalg.cholesky(correlation)
        results = []
        for _ in range(replicates):
            truth = 10 + x + effect_root @ rng.normal(size=count)
            y = truth + np.sqrt(v) * (rng.normal(size=(count // slots, slots)) @ error_root.T).ravel()
            columns = {"area": area, "slot": slot, "x": x, "v": v, "y": np.where(withheld, np.nan, y)}
            with warnings.catch_warnings(action="ignore", category=sae.BoundaryWarning):
                results.append(estimator(pl.DataFrame(columns, nan_to_null=True)).with_columns(truth=truth))
        covered = pl.col("truth").is_between(pl.col("lower"), pl.col("upper"))
        summary = pl.concat(results).select(
            model=pl.lit(name),
            coverage=covered.mean(),
            unsampled=covered.filter(pl.col("direct").is_null()).mean(),
            mse_ratio=pl.col("mse").mean() / (pl.col("estimate") - pl.col("truth")).pow(2).mean(),
        )
        rows.append(summary)
    return pl.concat(rows)


if __name__ == "__main__":
    print(main(*map(int, sys.argv[1:])))
