"""Samples of the schools, and textbook formulas on dense arrays."""

from functools import cache

import numpy as np
import polars as pl

import sae_polars as sae

X = ["meals", "english_learners"]
DESIGN = sae.Design("w", cluster="psu", fpc="fpc")
SCHOOLS = (
    sae.datasets.schools()
    .sort("district", "type", "school")
    .select("county", "type", "score", "tested", *X, psu=pl.int_range(pl.len()) // 3)
    .with_columns(region=(pl.col("county") < "N").cast(pl.Int64))
)


def population(*cells):
    means = pl.col(*X, "tested").mean()
    table = SCHOOLS.group_by("county", "region", *cells).agg(means, truth=pl.col("score").mean(), N=pl.len())
    return table.sort("county", *cells)


COUNTIES, CELLS = population(), population("type")
CALL = {"domain": "county", "design": DESIGN, "population": COUNTIES}


@cache
def draws(runs):
    """Samples of one in eight clusters of three schools, told apart by `run`."""
    rng, clusters = np.random.default_rng(1), SCHOOLS["psu"].max() + 1
    drawn = clusters // 8
    chosen = np.concatenate([rng.choice(clusters, drawn, replace=False) for _ in range(runs)])
    rows = pl.DataFrame({"run": np.repeat(np.arange(runs), drawn), "psu": chosen})
    return rows.join(SCHOOLS, on="psu", maintain_order="left_right").with_columns(
        w=clusters / drawn, fpc=clusters
    )


SAMPLE = draws(1).drop("run").with_columns(pl.col("w") * (1 + pl.col("tested") % 3) / 2)
W, Y = SAMPLE["w"].to_numpy(), SAMPLE["score"].to_numpy().astype(float)


def variance(scores):
    """The design variance of the sum of the sample's weighted scores."""
    totals = np.bincount(np.unique(SAMPLE["psu"], return_inverse=True)[1], scores)
    return (1 - len(totals) / SAMPLE["fpc"][0]) * len(totals) * totals.var(ddof=1)


def matrix(table, x=X, intercept=True):
    return np.column_stack([np.ones(table.height)] * intercept + [table[name].to_numpy() for name in x])


def regress(x, weight):
    """β, the residuals, and each row's influence on β."""
    inverse = np.linalg.inv(x.T @ (x * weight[:, None]))
    beta = inverse @ x.T @ (weight * Y)
    residual = Y - x @ beta
    return beta, residual, (x * (weight * residual)[:, None]) @ inverse


def inside(county):
    return (SAMPLE["county"] == county).to_numpy()
