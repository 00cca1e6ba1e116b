import polars as pl
import pytest
from polars.testing import assert_frame_equal

import sae_polars as sae
from tests.unit.surveys import CENSUS, POPULATION, X


def test_sizes_means_and_shares():
    means = [
        pl.len().cast(pl.Int64).alias("N"),
        pl.col("x1", "x2").mean(),
        (pl.col("k") ** 2).mean().alias("k^2"),
    ]
    assert_frame_equal(POPULATION.drop("kind"), CENSUS.group_by("area").agg(means).sort("area"))
    shares = CENSUS.group_by("area", level="kind").agg(share=pl.len() / 40).sort("area", "level")
    assert_frame_equal(
        POPULATION.select("area", "kind").explode("kind", empty_as_null=False).unnest("kind"), shares
    )


def test_cells_with_counts_equal_the_units():
    units = CENSUS.with_columns(pl.col("x1", "x2").round())
    cells = units.group_by("area", *X).len()
    cells = pl.concat([cells, cells.head(1).with_columns(kind=pl.lit("empty"), len=pl.lit(0, pl.UInt32))])
    want = sae.population_means(units, X, domain="area", alias="size")
    got = sae.population_means(cells, X, domain="area", count="len", alias="size")
    assert_frame_equal(got, want, check_dtypes=False)


def test_a_key_may_be_a_covariate():
    population = sae.population_means(CENSUS, ["x1", "kind"], domain=["area", "kind"])
    assert population.columns == ["area", "kind", "N", "x1"]
    options = {"x": ["x1", "kind"], "domain": ["area", "kind"], "population": population, "size": "N"}
    truth = CENSUS.group_by("area", "kind").agg(estimate=pl.col("y").mean()).sort("area", "kind")
    assert_frame_equal(sae.nested_error(CENSUS, "y", **options).select(truth.columns), truth)


def test_bad_input_is_named():
    with pytest.raises(sae.ArgumentError, match="two columns named 'x1'"):
        sae.population_means(CENSUS.lazy(), "x1", domain="area", alias="x1")
    with pytest.raises(sae.DataError, match="'x1' is null"):
        sae.population_means(CENSUS.with_columns(x1=pl.when("sampled").then("x1")), "x1", domain="area")
    with pytest.raises(sae.DataError, match=r"'sampled' adds up to zero in 1 domain \(2\)"):
        sae.population_means(CENSUS, "x1", domain="area", count="sampled")
