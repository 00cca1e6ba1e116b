"""Seeded data from the spatial, temporal and multivariate models."""

import numpy as np
import polars as pl


def grid(side):
    """The adjacency matrix of a square grid."""
    row, column = np.divmod(np.arange(side**2), side)
    return (np.abs(row[:, None] - row) + np.abs(column[:, None] - column) == 1).astype(float)


def edges(matrix, weighted=False):
    start, end = np.nonzero(matrix)
    found = pl.DataFrame({"from": start, "to": end})
    return found.with_columns(weight=matrix[start, end]) if weighted else found


def standardised(adjacency):
    return adjacency / np.maximum(adjacency.sum(axis=1), 1)[:, None]


def sar(weights, rho):
    root = np.linalg.inv(np.eye(len(weights)) - rho * weights)
    return root @ root.T


def car(adjacency, rho):
    return np.linalg.inv(np.diag(np.maximum(adjacency.sum(axis=1), 1)) - rho * adjacency)


def ar1(times, rho):
    return rho ** np.abs(np.subtract.outer(times, times)) / (1 - rho**2)


def distances(side):
    row, column = np.divmod(np.arange(side**2), side)
    return np.hypot(row[:, None] - row, column[:, None] - column)


def observe(keys, effects, seed, correlation=None, missing=()):
    """Rows whose effects have the covariance `effects`, and whose sampling errors have `correlation`."""
    rng, count = np.random.default_rng(seed), len(effects)
    x, v = rng.normal(size=count), rng.uniform(0.3, 1.5, count)
    truth = 10 + x + np.linalg.cholesky(effects) @ rng.normal(size=count)
    noise = rng.normal(size=count)
    y = truth + np.sqrt(v) * (noise if correlation is None else np.linalg.cholesky(correlation) @ noise)
    y[list(missing)] = np.nan
    return pl.DataFrame({**keys, "x": x, "truth": truth, "y": y, "v": v}, nan_to_null=True)


def spatial(effects, seed=1, missing=()):
    area = np.arange(len(effects))
    north, east = np.divmod(area, int(np.sqrt(len(area))))
    return observe({"area": area, "east": east, "north": north}, effects, seed, missing=missing)


def panel_effects(between, moving):
    return np.kron(between, np.ones(moving.shape)) + np.kron(np.eye(len(between)), moving)


def panel(between, moving, times, seed=1, correlation=None, missing=()):
    count = len(between)
    keys = {"area": np.arange(count).repeat(len(times)), "year": np.tile(times, count)}
    errors = None if correlation is None else np.kron(np.eye(count), correlation)
    return observe(keys, panel_effects(between, moving), seed, errors, missing)


def outcomes(count, sigma, seed=1, correlation=0.4, missing=()):
    """Outcomes y0, y1, … with variances v0, … and covariances c01, …; `missing` are rows of the result."""
    rng, size = np.random.default_rng(seed), len(sigma)
    x, w, v = rng.normal(size=count), rng.normal(size=count), rng.uniform(0.3, 1.5, (count, size))
    truth = (
        np.arange(size)
        + x[:, None]
        + rng.multivariate_normal(np.zeros(size), sigma, count, method="cholesky")
    )
    tied = correlation + (1 - correlation) * np.eye(size)
    y = truth + np.sqrt(v) * rng.multivariate_normal(np.zeros(size), tied, count, method="cholesky")
    y.ravel()[list(missing)] = np.nan
    columns = {"area": np.arange(count), "x": x, "w": w}
    for j in range(size):
        columns |= {f"truth{j}": truth[:, j], f"y{j}": y[:, j], f"v{j}": v[:, j]}
        columns |= {f"c{k}{j}": correlation * np.sqrt(v[:, k] * v[:, j]) for k in range(j)}
    return pl.DataFrame(columns, nan_to_null=True)


def outcome_options(size):
    pairs = {(f"y{k}", f"y{j}"): f"c{k}{j}" for j in range(size) for k in range(j)}
    return {
        "y": [f"y{j}" for j in range(size)],
        "variance": [f"v{j}" for j in range(size)],
        "covariance": pairs,
    }
