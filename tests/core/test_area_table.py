import pickle

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import sae_polars as sae
from tests.samples import areas

MODEL = {"x": "x1", "domain": "area"}
SURVEY = areas().rename({"y": "estimate", "v": "mse"})


@pytest.mark.parametrize("name", ["note", "gamma", "direct", "synthetic"])
def test_own_column_beside_the_default_names_is_not_overwritten(name):
    with pytest.raises(sae.ArgumentError, match=f"'{name}' would be overwritten"):
        sae.fay_herriot(SURVEY.with_columns(pl.lit(1.0).alias(name)), **MODEL)


def test_own_estimate_is_replaced_only_if_it_was_read():
    with pytest.raises(sae.ArgumentError, match="'estimate' would be overwritten"):
        sae.fay_herriot(areas().with_columns(estimate=1.0), "y", variance="v", **MODEL)
    published = SURVEY.with_columns(se=pl.col("mse").sqrt(), cv=0.1).drop("mse")
    result = sae.fay_herriot(published, variance=pl.col("se") ** 2, **MODEL)
    assert_allclose(result.select("direct", "direct_mse"), SURVEY.select("estimate", "mse"))


def test_new_model_drops_what_described_the_old_estimates():
    first = sae.fay_herriot(SURVEY, **MODEL)
    earlier = sae.benchmark(first.with_columns(size=1, variance_ratio=0.5), size="size", target=10.0)
    again = earlier.lazy().sae.fay_herriot("direct", variance="direct_mse", **MODEL)
    assert again.collect_schema() == again.collect().schema
    assert_frame_equal(again.collect().drop("size"), first)
    own = sae.fay_herriot(first.with_columns(adjustment=1), "direct", variance="direct_mse", **MODEL)
    assert "adjustment" in own.columns


def test_quality_flags_cannot_go_stale():
    flagged = sae.flag_quality(sae.fay_herriot(SURVEY, **MODEL))
    with pytest.raises(sae.ArgumentError, match="out of date"):
        sae.fay_herriot(flagged, "direct", variance="direct_mse", **MODEL)


def test_shrinking_twice_warns():
    with pytest.warns(sae.SaeWarning, match="already comes from a model"):
        sae.fay_herriot(sae.fay_herriot(SURVEY, **MODEL), **MODEL, method="adjusted")


@pytest.mark.parametrize("y", ["estimate", pl.col("estimate") * 2])
def test_predict_on_a_result_starts_from_the_direct_estimates(y):
    fit = sae.fit.fay_herriot(SURVEY, y, x="x1")
    assert_frame_equal(fit.predict(fit.estimates), fit.estimates)
    assert_frame_equal(fit.predict(fit.estimates.lazy()).collect(), fit.estimates)


def test_tiny_total_of_a_tiny_area_is_no_zero():
    size = np.r_[1e-8, np.ones(39)]
    frame = SURVEY.with_columns(pl.col("estimate") * size, pl.col("mse") * size**2, size=size)
    totals = sae.fay_herriot(frame, x="size", scale="size", intercept=False)
    assert_allclose(totals["estimate"] / size, sae.fay_herriot(SURVEY)["estimate"])


def test_rounded_zeros_are_found_when_they_are_the_majority():
    frame = SURVEY.with_columns(mse=pl.when(pl.int_range(40) < 30).then(1e-31).otherwise("mse"))
    with pytest.raises(sae.DataError, match="zero or null in 30 areas"):
        sae.fay_herriot(frame, **MODEL)


@pytest.mark.parametrize("x", [pl.col("x1") - pl.col("x1").mean(), pl.col("x1").mean().over("kind")])
def test_predict_refuses_a_covariate_that_depends_on_other_rows(x):
    fit = sae.fit.fay_herriot(SURVEY, x=x, domain="area")
    assert_frame_equal(fit.predict(SURVEY), fit.estimates)
    with pytest.raises(sae.DataError, match="depends on other rows"):
        fit.predict(SURVEY.head(10))


def test_stored_expression_is_computed_even_if_a_column_has_its_name():
    fit = sae.fit.fay_herriot(SURVEY, x=pl.col("x2").log().alias("x1"), domain="area")
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).predict(SURVEY), fit.estimates)


def test_stored_fit_opens_when_its_expressions_cannot_be_read():
    x = pl.col("x2").log().alias("log_x2")
    fit, readable = sae.fit.fay_herriot(SURVEY, x=x, domain="area"), x.meta.serialize()
    stored = pickle.dumps(fit)
    assert readable in stored
    copy = pickle.loads(stored.replace(readable, b"\xc1" * len(readable)))
    assert repr(copy) == repr(fit)
    assert_frame_equal(copy.tables["mse_terms"], fit.tables["mse_terms"])
    with pytest.raises(sae.SaeError, match="column named 'log_x2'"):
        copy.predict(SURVEY)
    assert_frame_equal(copy.predict(SURVEY.with_columns(x)).drop("log_x2"), fit.estimates)


def test_keys_may_be_named_like_the_columns_of_the_tables():
    fit = sae.fit.fay_herriot(SURVEY.rename({"kind": "term", "area": "g1"}), domain="g1", over="term")
    assert fit.coefficients.columns[:2] == ["term_key", "term"]
    assert fit.tables["mse_terms"].columns == ["term", "g1_key", "g1", "g2", "g3"]


@pytest.mark.parametrize("options", [{"x": cs.starts_with("none")}, {"intercept": "no"}, {"x": "intercept"}])
def test_covariates_that_would_be_misread_are_refused(options):
    with pytest.raises(sae.ArgumentError):
        sae.fay_herriot(SURVEY.with_columns(intercept="x1").lazy(), **options)
