"""Samples from Deville's model."""

import numpy as np
import polars as pl


def factor_sample(seed, regions=22, size=10, sd=0.25, second=0.6, noise=0.5, correlation=0.0):
    """The area table, the options that name its columns, and the true values as regions × outcomes."""
    rng = np.random.default_rng(seed)
    unit = np.linspace(1, 4, size)
    loadings = rng.normal(size=(2, size)) * [[1], [second]]
    truth = (10 + rng.normal(size=(regions, 2)) @ loadings + rng.normal(0, sd, (regions, size))) * unit
    se = noise * np.outer(rng.uniform(0.5, 1.5, regions), unit)
    errors = np.sqrt(1 - correlation) * rng.normal(size=se.shape) + np.sqrt(correlation) * rng.normal(
        size=(regions, 1)
    )
    columns = {"area": range(regions)}
    columns |= {f"y{j}": truth[:, j] + se[:, j] * errors[:, j] for j in range(size)}
    columns |= {f"v{j}": se[:, j] ** 2 for j in range(size)}
    pairs = [(j, k) for j in range(size) for k in range(j) if correlation]
    columns |= {f"c{j}_{k}": correlation * se[:, j] * se[:, k] for j, k in pairs}
    options = {
        "y": [f"y{j}" for j in range(size)],
        "variance": [f"v{j}" for j in range(size)],
        "covariance": {(f"y{j}", f"y{k}"): f"c{j}_{k}" for j, k in pairs},
        "domain": "area",
    }
    return pl.DataFrame(columns), options, truth
