import numpy as np
import polars as pl
import pytest
import scipy.stats

import sae_polars as sae
from tests.samples import areas

SCHOOLS, SAMPLE = sae.datasets.schools(), sae.datasets.schools_sample("simple")


def test_covariates_get_the_t_test_of_a_simple_sample():
    x = ["meals", "type", pl.col("tested").log().alias("size"), "enrolment"]
    got = SAMPLE.sae.compare_covariates(x, census=SCHOOLS.lazy())
    assert got["level"].to_list() == [None, "elementary", "high", "middle", None, None]
    for row, value in ((0, pl.col("meals")), (2, pl.col("type") == "high"), (4, pl.col("tested").log())):
        ours, theirs = (table.select(value.cast(float)).to_series().to_numpy() for table in (SAMPLE, SCHOOLS))
        want = (*scipy.stats.ttest_1samp(ours, theirs.mean()), ours.std(), theirs.std())
        assert got.select("z", "p_value", "survey_sd", "census_sd").row(row) == pytest.approx(want)
    assert got["note"][5] == "nulls in the census left out"


def test_a_recoded_covariate_is_caught_and_cells_count():
    cells = SCHOOLS.group_by(pl.col("type").replace("middle", "junior"), pl.col("meals") + 1e9 + 10).len()
    design = sae.Design("weight", strata="type", fpc="fpc")
    sample = sae.datasets.schools_sample().with_columns(pl.col("meals") + 1e9)
    got = sample.sae.compare_covariates(["meals", "type"], census=cells, count="len", design=design)
    assert got["p_value"][0] < 0.001
    assert got["census_sd"][0] == pytest.approx(SCHOOLS["meals"].std(ddof=0))
    assert got["p_value"].count() == 1
    assert got.filter(level="junior")["note"].item() == "the survey lacks this level"
    assert "the census lacks this level" in got.filter(level="middle")["note"].item()


def test_fits_are_ranked_only_against_their_like():
    def fit(y="y", x=("x1",), **options):
        return sae.fit.fay_herriot(areas(), y, variance="v", x=list(x), **options)

    fits = {"none": fit(x=()), "x1": fit(), "log": fit(transform="log"), "other": fit("truth", x=())}
    got = sae.compare_fits(fits)
    assert got["aic"].to_list() == pytest.approx([item.aic for item in fits.values()])
    alike = np.array([fits[name].aic for name in ("none", "x1", "log")])
    assert got["delta_aic"].to_list() == [*map(pytest.approx, alike - alike.min()), None]
    assert got["note"].count() == 1
    assert got["sigma2_v"][1] == fits["x1"].parameters["sigma2_v"]
    assert got["median_cv"][1] == pytest.approx(np.median(fits["x1"].estimates["cv"]))


def test_arcsine_with_a_rate_of_zero_is_not_ranked_against_another_scale():
    frame = areas().with_columns(y=pl.int_range(pl.len()) / 100, v=0.002, n=50)
    fits = {
        "plain": sae.fit.fay_herriot(frame, "y", variance="v"),
        "arcsine": sae.fit.fay_herriot(frame, "y", n="n", transform="arcsine"),
    }
    assert sae.compare_fits(fits)["delta_aic"].to_list() == [0, None]


def test_fits_are_ranked_within_groups():
    frame = pl.concat([areas(seed=seed).with_columns(wave=seed) for seed in (2, 1)])
    fits = {x: sae.fit.fay_herriot(frame, "y", variance="v", x=x, over="wave") for x in ("x2", "x1")}
    got = sae.compare_fits(fits)
    assert got.filter(delta_aic=0).select("wave", "fit").rows() == [(1, "x1"), (2, "x1")]
    with pytest.raises(sae.ArgumentError, match="over="):
        sae.compare_fits({**fits, "one": fits["x1"].groups[1]})
