"""Which estimator serves these domains? A design-based simulation after Falorsi et al. (1994).

They counted the unemployed in 14 domains of Friuli. This counts the schools that score below 600 in the 14
largest counties of California, from two-stage samples of districts and schools that ignore the counties.

Run: python examples/estimator_study.py [SAMPLES]
"""

import sys
import warnings
from functools import partial

import polars as pl

import sae_polars as sae

PLAN = sae.SamplingPlan(
    strata="district_size",
    cluster="district",
    clusters={"small": 60, "medium": 50, "large": 100},  # The last is more than there are: all are taken.
    units=8,
)


def population() -> pl.DataFrame:
    schools = sae.datasets.schools()
    largest = schools["county"].value_counts().sort("count", "county").tail(14)["county"].to_list()
    size = pl.len().over("district")
    return schools.filter(pl.col("county").is_in(largest)).select(
        "school",
        "county",
        "district",
        "meals",
        district_size=pl.when(size > 40)
        .then(pl.lit("large"))
        .when(size > 10)
        .then(pl.lit("medium"))
        .otherwise(pl.lit("small")),
        poor=pl.col("meals") >= 50,
        low=(pl.col("score") < 600).cast(pl.Float64),
    )


def as_count(rates: pl.DataFrame, counties: pl.DataFrame) -> pl.DataFrame:
    size = pl.col("N")
    sized = rates.drop("N", strict=False).join(counties.select("county", "N"), on="county")
    return sized.select("county", pl.col("estimate", "lower", "upper") * size, pl.col("mse") * size**2)


def area_model(sample: pl.DataFrame, counties: pl.DataFrame) -> pl.DataFrame:
    rates = (
        sample.sae.direct("low", domain="county", design=PLAN.design)
        .sae.smooth_variance(domain="county", method="design_effect")
        .join(counties, on="county", how="right")
        .sae.fay_herriot(x="poor", domain="county", method="adjusted")
    )
    return as_count(rates, counties)


def unit_model(sample: pl.DataFrame, counties: pl.DataFrame) -> pl.DataFrame:
    rates = sample.sae.nested_error("low", x="poor", domain="county", population=counties, size="N")
    return as_count(rates, counties)


def study(samples: int = 400, seed: int = 1) -> sae.Simulation:
    schools = population()
    cells = schools.group_by("county", "poor").agg(N=pl.len())
    counties = schools.group_by("county").agg(pl.col("poor").mean(), N=pl.len())
    common = {"y": "low", "domain": "county", "design": PLAN.design, "statistic": "total"}
    by_cell = {**common, "population": cells, "poststrata": "poor"}
    estimators = {
        "direct": partial(sae.direct, **common),
        "post-stratified": partial(sae.greg, **by_cell, coefficients="domain"),
        "synthetic": partial(sae.synthetic, **by_cell),
        "composite": partial(sae.composite, **by_cell, method="common"),
        "sample-size dependent": partial(sae.composite, **by_cell, method="sample_size", delta=1),
        "Fay-Herriot": partial(area_model, counties=counties),
        "nested error": partial(unit_model, counties=counties),
    }
    truth = schools.group_by("county").agg(truth=pl.col("low").sum())
    return sae.simulate(
        schools, estimators, plan=PLAN, truth=truth, domain="county", replicates=samples, seed=seed
    )


def main(samples: int = 400) -> sae.Simulation:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sae.SaeWarning)
        result = study(samples)
    print(result, *(item.message for item in caught), sep="\n")
    return result


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
