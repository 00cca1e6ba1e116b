"""Few areas, σ² near zero, exact areas and extreme scales."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import sae_polars as sae
from tests.samples import areas

pytestmark = pytest.mark.filterwarnings("ignore::sae_polars.BoundaryWarning")

MODEL = {"variance": "v", "x": "x1", "domain": "area"}
FLAT = areas(12).with_columns(y=pl.col("x1") + 0.01 * pl.col("y"))


def with_first_variance(frame, value):
    return frame.with_columns(v=pl.when(area="a000").then(value).otherwise("v"))


@pytest.mark.parametrize("method", ["fh", "adjusted"])
def test_bias_correction_never_takes_the_mse_below_the_error_of_the_mean(method):
    v = np.tile(np.geomspace(0.2, 4, 15), 300)
    y = np.random.default_rng(1).normal(0, np.sqrt(0.1 + v))
    frame = pl.DataFrame({"sample": np.arange(len(v)) // 15, "y": y, "v": v})
    result = sae.fay_herriot(frame, "y", variance="v", over="sample", method=method)
    assert result["mse"].min() > 0.5 / (1 / v[:15]).sum()
    assert result["note"].str.contains("bias correction").any()


@pytest.mark.parametrize("zero", [0.0, 1e-32])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"mse": "jackknife"},
        {"mse": "jackknife_one_step", "method": "ml"},
        {"mse": "bootstrap", "replicates": 40, "seed": 1},
        {"method": "robust"},
    ],
)
def test_exact_area_with_sigma2_at_zero(zero, options):
    result = sae.fay_herriot(with_first_variance(FLAT, zero), "y", **MODEL, degenerate="exact", **options)
    assert result["estimate"][0] == pytest.approx(FLAT["y"][0])
    assert result["mse"][0] == pytest.approx(0)
    assert result["lower"].null_count() == 0


@pytest.mark.parametrize("method", ["reml", "robust"])
def test_predict_an_exact_area_with_sigma2_at_zero(method):
    fit = sae.fit.fay_herriot(FLAT, "y", **MODEL, degenerate="exact", method=method)
    result = fit.predict(with_first_variance(FLAT, 0.0))
    assert result.select("estimate", "mse").row(0) == pytest.approx((FLAT["y"][0], 0))


def test_too_few_replicates_give_a_normal_interval_and_say_so():
    few, enough = (
        sae.fay_herriot(areas(), "y", **MODEL, mse="bootstrap", replicates=count, seed=1)
        for count in (38, 39)
    )
    assert_allclose(few["upper"] - few["estimate"], 1.959964 * few["se"], rtol=1e-6)
    assert few["note"].str.contains("too few replicates").sum() == 40
    assert enough["note"].null_count() == 40


def test_robust_bootstrap_does_not_depend_on_the_size_of_an_outlier():
    options = {"method": "robust", "mse": "bootstrap", "replicates": 10, "seed": 1}
    near, far = (
        sae.fay_herriot(
            areas().with_columns(pl.col("y") + gap * (pl.col("area") == "a003")), "y", **MODEL | options
        )
        for gap in (10, 100)
    )
    assert_allclose(near["mse"], far["mse"], rtol=1e-6)


def test_measurement_error_with_a_huge_mean():
    options = MODEL | {"x_variance": {"x1": pl.col("x2") / 10}}
    plain = sae.fay_herriot(areas(), "y", **options)
    moved = sae.fay_herriot(areas(), pl.col("y") + 1e9, **options)
    assert_allclose(moved["estimate"] - 1e9, plain["estimate"], atol=1e-5)


def test_overflow_of_the_log_scale_is_refused():
    frame = areas().with_columns(y=pl.when(area="a000").then(None).otherwise("y"))
    frame = frame.with_columns(x1=pl.when(area="a000").then(1e5).otherwise("x1"))
    with pytest.raises(sae.DataError, match="too uncertain"):
        sae.fay_herriot(frame, "y", **MODEL, transform="log")
