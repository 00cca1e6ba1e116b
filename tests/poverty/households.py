"""A seeded census of households, and samples whose incomes follow the nested error model."""

import numpy as np
import polars as pl

X = ["x1", "x2", "kind"]
SIGMA_V, SIGMA_E = 0.25, 0.5


def covariates(areas, each, rng):
    area = np.repeat(np.arange(areas), each)
    return pl.DataFrame(
        {
            "area": area,
            "region": [f"r{index // 5}" for index in area],
            "x1": rng.normal(size=len(area)) + np.sin(area),
            "x2": rng.uniform(size=len(area)),
            "kind": rng.choice(["city", "rural", "town"], len(area)),
            "people": rng.integers(1, 7, len(area)),
            "w": rng.uniform(1, 5, len(area)),
        }
    )


def fixed_part(table):
    return (
        9 + 0.3 * table["x1"] - 0.4 * table["x2"] - 0.2 * (table["kind"] == "rural").cast(float)
    ).to_numpy()


def tables(areas=20, sampled=12, each=60, seed=1, unsampled=2):
    """A survey with `income` and `poor`, and a census that also has some unsampled areas."""
    rng = np.random.default_rng(seed)
    survey, census = covariates(areas - unsampled, sampled, rng), covariates(areas, each, rng)
    effects = rng.normal(0, SIGMA_V, areas)[survey["area"].to_numpy()]
    income = np.exp(fixed_part(survey) + effects + rng.normal(0, SIGMA_E, survey.height))
    return survey.with_columns(income=income, poor=income < 5000), census.drop("w")


def matrix(table):
    kinds = [(table["kind"] == kind).to_numpy() for kind in ("rural", "town")]
    return np.column_stack([np.ones(table.height), table["x1"], table["x2"], *kinds])
