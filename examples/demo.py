"""From a survey file to county estimates, scored against the true county means.

200 of California's 6,194 schools were sampled. They reach 40 of the 57 counties, most with a handful.
"""

import polars as pl

import sae_polars as sae

COVARIATES = ["meals", "english_learners", "college_parents"]
POOR = (pl.col("meals") >= 50).alias("poor")


def estimate(sample: pl.LazyFrame, census: pl.DataFrame) -> dict[str, pl.LazyFrame]:
    """Four estimates of each county's mean score. Nothing is read until they are collected."""
    counties = sae.population_means(census, COVARIATES, domain="county")
    margins = [census.with_columns(POOR).group_by(name).len("total") for name in ("type", "poor")]
    design = sae.Design(
        weight="calibrated_weight",
        strata="type",
        fpc="fpc",
        calibrated_on=["type", "poor"],
        base_weight="weight",
    )
    raked = sae.rake(sample.with_columns(POOR), margins, weight="weight")
    direct = sae.direct(raked, "score", domain="county", design=design)
    areas = sae.smooth_variance(direct, domain="county").join(counties.lazy(), on="county", how="right")
    return {
        "direct": direct,
        "james_stein": sae.james_stein(areas, x=COVARIATES, domain="county"),
        "fay_herriot": sae.fay_herriot(areas, x=COVARIATES, domain="county", method="adjusted"),
        "nested_error": sae.nested_error(
            sample, "score", x=COVARIATES, domain="county", population=counties, size="N"
        ),
    }


def score(estimates: dict[str, pl.DataFrame], census: pl.DataFrame) -> pl.DataFrame:
    """Each estimator's actual and claimed error, in the sampled counties and in the others."""
    truth = census.group_by("county").agg(truth=pl.col("score").mean())
    sampled = pl.col("county").is_in(estimates["direct"]["county"].implode())
    rows = pl.concat(
        table.select("county", "estimate", "mse", "lower", "upper", estimator=pl.lit(name))
        for name, table in estimates.items()
    )
    return (
        rows.join(truth, on="county", maintain_order="left")
        .group_by("estimator", sampled=sampled, maintain_order=True)
        .agg(
            counties=pl.len(),
            true_rmse=((pl.col("estimate") - pl.col("truth")) ** 2).mean().sqrt().round(1),
            estimated_rmse=pl.col("mse").mean().sqrt().round(1),
            coverage=pl.col("truth").is_between("lower", "upper").mean().round(2),
        )
        .sort("sampled", descending=True, maintain_order=True)
    )


def main() -> pl.DataFrame:
    census = sae.datasets.schools()
    queries = estimate(sae.scan(sae.datasets.path("schools_stratified")), census)
    estimates = dict(zip(queries, pl.collect_all(queries.values()), strict=True))
    scores = score(estimates, census)
    with pl.Config(tbl_hide_dataframe_shape=True, tbl_hide_column_data_types=True, float_precision=2):
        print("Mean school score by county, Fay-Herriot model")
        print(estimates["fay_herriot"].select("county", "n", "direct", "estimate", "se", "gamma").head(8))
        print("\nError against the true county means")
        print(scores)
    return scores


if __name__ == "__main__":
    main()
