from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import sae_polars as sae
from tests.area import dense
from tests.samples import areas, unsample

REFERENCE = Path(__file__).parent.parent / "reference"
MODEL = {"variance": "v", "x": ["x1", "x2"], "domain": "area"}
METHODS = ["reml", "ml", "fh", "pr", "adjusted"]


def fit(frame, **options):
    return sae.fit.fay_herriot(frame, "y", **MODEL | options)


@pytest.mark.parametrize("method", METHODS[:4])
def test_agrees_with_metafor(method):
    data = pl.read_csv(REFERENCE / "fay_herriot.csv")
    want = pl.read_csv(REFERENCE / "fay_herriot_parameters.csv").filter(method=method).row(0, named=True)
    found = fit(data, x="x", method=method, mse="naive")
    assert_allclose(found.estimates["estimate"], data[method], rtol=1e-8)
    assert_allclose(found.estimates["mse"], data[f"{method}_naive"], rtol=1e-8)
    assert found.parameters["sigma2_v"] == pytest.approx(want["sigma2_v"], rel=1e-8)
    assert found.coefficients.row(1)[1:3] == pytest.approx((want["slope"], want["slope_se"]), rel=1e-8)
    assert found.log_likelihood == pytest.approx(want["log_likelihood"], rel=1e-8)
    assert found.aic == pytest.approx(6 - 2 * want["log_likelihood"], rel=1e-8)


@pytest.mark.parametrize("method", ["reml", "ml", "fh", "adjusted"])
def test_scale_agrees_with_dense_formulas(method):
    frame = areas(30).with_columns(b=0.5 + pl.col("x2"))
    x, y, psi = dense.matrices(frame)
    effects = np.diag(frame["b"].to_numpy() ** 2)
    sigma2 = dense.estimate_sigma2(x, y, psi, method, effects)
    found = fit(frame, scale="b", method=method)
    assert found.parameters["sigma2_v"] == pytest.approx(sigma2, rel=1e-8)
    assert_allclose(found.estimates["estimate"], dense.given(x, y, psi, sigma2, effects)[2], rtol=1e-9)
    if method == "reml":
        g1, g2, g3 = (np.diag(term) for term in dense.terms(x, psi, sigma2, effects))
        assert_allclose(found.estimates["mse"], g1 + g2 + 2 * g3, rtol=1e-8)
        assert_allclose(found.tables["mse_terms"].drop("area").to_numpy().T, [g1, g2, g3], rtol=1e-8)


def test_unsampled_area_is_predicted_and_does_not_move_the_fit():
    frame = areas(30)
    found = fit(unsample(frame, [0]))
    x, y, psi = dense.matrices(frame[1:])
    sigma2 = dense.estimate_sigma2(x, y, psi)
    beta, q, best, _ = dense.given(x, y, psi, sigma2)
    new = dense.matrices(frame)[0][0]
    assert_allclose(found.estimates["estimate"], [new @ beta, *best], rtol=1e-9)
    assert found.estimates["mse"][0] == pytest.approx(sigma2 + new @ q @ new)
    assert found.estimates["gamma"][0] == 0
    assert found.estimates["note"][0].startswith("unsampled")


@pytest.mark.filterwarnings("ignore::sae_polars.BoundaryWarning")
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_finds_the_highest_of_several_peaks(method):
    """With variances over six orders of magnitude the likelihood often has more than one maximum."""
    rng, grid, several = np.random.default_rng(5), np.r_[0, np.logspace(-6, 4, 600)][:, None], 0
    for _ in range(300):
        v = 10 ** rng.uniform(-4, 2, 6)
        y = rng.standard_t(2, 6) * np.sqrt(v)
        found = fit(pl.DataFrame({"y": y, "v": v}), x=None, domain=None, method=method)
        w = 1 / (np.vstack([grid, [[found.parameters["sigma2_v"]]]]) + v)
        residual = y - (w @ y / w.sum(axis=1))[:, None]
        value = (np.log(w) - w * residual**2).sum(axis=1) - (method == "reml") * np.log(w.sum(axis=1))
        assert value[-1] >= value.max() - 1e-6
        several += np.sum(np.diff(np.sign(np.r_[1, np.diff(value[:-1])])) < 0) > 1
    assert several >= 5


def test_variance_at_zero_warns_and_adjusted_likelihood_avoids_it():
    frame = areas(8).with_columns(y=pl.col("x1") + 0.01 * pl.col("y"))
    with pytest.warns(sae.BoundaryWarning):
        found = fit(frame)
    assert found.parameters["sigma2_v"] == 0
    assert found.warnings
    assert (found.estimates["mse"] > 0).all()
    assert fit(frame, method="adjusted").parameters["sigma2_v"] > 0


@pytest.mark.parametrize("value", [0.0, None, 1e-30])
def test_degenerate_variance(value):
    frame = areas().with_columns(v=pl.when(area="a003").then(value).otherwise("v"))
    with pytest.raises(sae.DataError, match=r"a003.*smooth_variance"):
        fit(frame)
    skipped = fit(frame, degenerate="unsampled").estimates
    assert_allclose(skipped["estimate"], fit(unsample(frame, [3])).estimates["estimate"])
    if value is not None:
        for method in [*METHODS, "robust"]:
            exact = fit(frame, degenerate="exact", method=method).estimates.row(3, named=True)
            assert (exact["estimate"], exact["mse"]) == pytest.approx((exact["y"], 0))


def test_narrow_and_badly_scaled_columns_change_nothing():
    narrow = areas().with_columns((pl.col("x1") * 20).cast(pl.Int8), pl.col("x2").cast(pl.Float32))
    frame = narrow.cast({"x1": pl.Float64, "x2": pl.Float64})
    want = fit(frame).estimates.select("estimate", "mse")
    for other in (narrow, frame.with_columns(pl.col("x1") + 1e9, pl.col("x2") * 1e-12)):
        assert_frame_equal(fit(other).estimates.select("estimate", "mse"), want, rel_tol=1e-9)


FIRST = pl.col("area") == "a000"


@pytest.mark.parametrize(
    ("change", "x", "message"),
    [
        ({"x3": pl.col("x1") - 2 * pl.col("x2")}, ["x1", "x2", "x3"], "'x3' is collinear with 'x1', 'x2'"),
        ({"x3": pl.lit(0.1)}, ["x1", "x3"], "'x3' is constant"),
        ({}, ["x1", "area"], "41 coefficients"),
        ({"x1": pl.when(~FIRST).then("x1")}, ["x1"], "'x1' is null.*a000"),
        (
            {"kind": pl.when(FIRST).then(pl.lit("isle")).otherwise("kind"), "y": pl.when(~FIRST).then("y")},
            ["kind"],
            "isle",
        ),
        ({"area": pl.col("area").replace("a001", "a002")}, ["x1"], "duplicated: 'a002'"),
        ({"v": -pl.col("v")}, ["x1"], "negative"),
        ({"y": pl.lit(None, pl.Float64)}, ["kind"], "0 sampled areas"),
    ],
)
def test_bad_data_is_named(change, x, message):
    with pytest.raises(sae.DataError, match=message):
        fit(areas().with_columns(**change), x=x)


@pytest.mark.parametrize(
    "options",
    [
        {"seed": 1},
        {"tuning": 2.0},
        {"n": "v"},
        {"method": "robust", "mse": "jackknife"},
        {"x": ["x1", "x1"]},
        {"x_variance": {"kind": "v"}},
        {"method": "ybarra_lohr"},
        {"select": "aic", "x": None},
    ],
)
def test_options_that_cannot_work_are_refused(options):
    with pytest.raises(sae.ArgumentError):
        sae.fay_herriot(areas().lazy(), "y", **MODEL | options)


def test_dummies_without_intercept_span_the_same_model():
    frame = areas().with_columns(pl.col("x1") + 1e8)
    one, other = (fit(frame, x=["x1", "kind"], intercept=flag) for flag in (True, False))
    assert other.coefficients["term"].to_list() == ["x1", "kind=city", "kind=rural", "kind=town"]
    assert_allclose(other.estimates["estimate"], one.estimates["estimate"], rtol=1e-9)
    assert other.coefficients["estimate"][1] == pytest.approx(one.coefficients["estimate"][0])


@pytest.mark.parametrize("over", [None, "wave"])
def test_predict_matches_areas_by_key(over):
    frame = pl.concat(areas(seed=seed).with_columns(wave=seed) for seed in ((2, 1) if over else (1,)))
    found = fit(frame, over=over, x=["x1", "kind", pl.col("x2").log()])
    assert_frame_equal(found.predict(frame), found.estimates)
    new = frame.drop("y", "v").reverse().with_columns(pl.col("area").replace("a039", "new"))
    got = found.predict(new.lazy()).collect().reverse()
    known = got["area"] != "new"
    assert_allclose(got["mse"].filter(known), found.estimates["mse"].filter(known))
    assert_allclose(got["estimate"].filter(~known), found.estimates["synthetic"].filter(~known))


@pytest.mark.parametrize(
    ("method", "mse"),
    [
        *((method, "analytic") for method in [*METHODS, "robust"]),
        ("reml", "area_specific"),
        ("reml", "jackknife_one_step"),
    ],
)
@pytest.mark.filterwarnings("ignore::sae_polars.BoundaryWarning")
def test_simulated_bias_and_coverage(method, mse):
    rng = np.random.default_rng(8)
    frame = areas(50).join(pl.DataFrame({"sample": range(500)}), how="cross", maintain_order="left_right")
    truth = frame["x1"].to_numpy() + rng.normal(size=frame.height)
    frame = frame.with_columns(truth=truth, y=truth + rng.normal(0, frame["v"].sqrt()))
    bias, coverage = dense.bias_and_coverage(fit(frame, method=method, mse=mse, over="sample").estimates)
    assert abs(bias) < 0.1
    assert 0.93 < coverage < 0.97
