import pickle

import numpy as np
import polars as pl
import pytest
import scipy.optimize
from polars.testing import assert_frame_equal

import sae_polars as sae
from tests.indirect.school_samples import DESIGN, SCHOOLS, X, draws
from tests.samples import unsample


def means(count=300, seed=1):
    """Variances that are chi-squared about 9 (n/k)^0.4 / n, and null in one-cluster areas."""
    rng = np.random.default_rng(seed)
    clusters = rng.geometric(0.15, count)
    n = clusters * rng.integers(1, 9, count)
    true = 9 * (n / clusters) ** 0.4 / n
    freedom = np.maximum(clusters - 1, 1)
    mse = np.where(clusters > 1, true * rng.chisquare(freedom) / freedom, np.nan)
    columns = {"estimate": rng.normal(50, 2, count), "mse": mse, "n": n, "n_clusters": clusters, "true": true}
    return pl.DataFrame({"area": np.arange(count), **columns, "x": rng.normal(size=count)}, nan_to_null=True)


def rates(count=3000, seed=2, slope=0.0):
    rng = np.random.default_rng(seed)
    n, x = rng.geometric(0.06, count), rng.normal(size=count)
    p = 1 / (1 + np.exp(2 - slope * x))
    found = rng.binomial(n, p) / n
    mse = np.where(n > 1, found * (1 - found) / np.maximum(n - 1, 1), np.nan)
    columns = {"estimate": found, "mse": mse, "n": n, "x": x, "true": p * (1 - p) / n}
    return pl.DataFrame({"area": np.arange(count), **columns}, nan_to_null=True)


def test_log_linear_solves_the_gamma_estimating_equations():
    frame = means()
    fit = sae.fit.smooth_variance(frame, domain="area", x="x")
    n, k, v = (frame[name].to_numpy() for name in ("n", "n_clusters", "mse"))
    matrix = np.column_stack([np.ones(len(n)), frame["x"], np.log(n), np.log(n / k)])
    used = k > 1

    def score(b):
        return matrix[used].T @ ((k[used] - 1) * (v[used] / np.exp(matrix[used] @ b) - 1))

    want = scipy.optimize.root(score, [2, 0, -1, 0.4], tol=1e-13).x
    assert fit.coefficients["estimate"].to_numpy() == pytest.approx(want, rel=1e-8)
    assert fit.estimates["mse"].to_numpy() == pytest.approx(np.exp(matrix @ want), rel=1e-8)
    assert fit.estimates["estimate"].equals(frame["estimate"])
    assert fit.estimates["direct_mse"].equals(frame["mse"])
    assert fit.parameters["dispersion"] == pytest.approx(2, rel=0.25)


def test_no_bias_at_any_sample_size_where_logs_would_have_one():
    result = sae.smooth_variance(means(20_000), domain="area")
    assert (result["mse"] / result["true"]).to_numpy() == pytest.approx(1, abs=0.04)
    assert (result["direct_mse"] / result["true"]).log().mean() < -0.25
    assert result["note"].is_not_null().equals(result["n_clusters"] == 1)


@pytest.mark.parametrize(
    ("method", "slope"), [("log_linear", 0), ("design_effect", 0), ("design_effect", 0.7)]
)
def test_rates_of_zero_and_one_get_their_true_variance(method, slope):
    result = sae.smooth_variance(rates(slope=slope), domain="area", method=method, x="x" if slope else None)
    extreme = result.filter(pl.col("estimate").is_in([0.0, 1.0]))
    assert extreme.height > 500
    assert (extreme["mse"] / extreme["true"]).to_numpy() == pytest.approx(1, abs=0.2)
    assert (result["mse"] / result["true"]).mean() == pytest.approx(1, abs=0.08)


def test_design_effect_by_hand():
    rng, n = np.random.default_rng(1), 20
    p = rng.binomial(n, rng.beta(1, 4, 80)) / n
    v = p * (1 - p) / n * rng.uniform(1, 3, 80)
    result = sae.smooth_variance(pl.DataFrame({"estimate": p, "mse": v, "n": n}), method="design_effect")
    deff = np.mean(v[p > 0] * n / (p * (1 - p))[p > 0])
    assert result["n_effective"].to_numpy() == pytest.approx(n / deff)
    assert result["mse"].to_numpy() == pytest.approx(np.mean(p * (1 - p)) / (n / deff - 1))
    assert result["lower"].min() == 0


def test_design_effect_follows_rates_that_scatter_and_rise_with_the_sample_size():
    rng = np.random.default_rng(2)
    n = rng.geometric(0.05, 5000)
    mean = 1 / (1 + np.exp(3 - 0.6 * np.log(n)))
    p = rng.beta(4 * mean, 4 * (1 - mean))
    found = rng.binomial(n, p) / n
    frame = pl.DataFrame({"estimate": found, "mse": found * (1 - found) / n, "n": n})
    fit = sae.fit.smooth_variance(frame, method="design_effect")
    assert fit.parameters["rho"] == pytest.approx(0.2, abs=0.03)
    assert fit.tables["rate"]["estimate"].to_list() == pytest.approx([-3, 0.6], rel=0.1)
    assert fit.estimates["mse"].to_numpy() == pytest.approx(0.8 * mean * (1 - mean) / n, rel=0.15)


def test_a_class_without_any_case_still_gets_a_variance():
    frame = rates(200).with_columns(
        kind=pl.when(pl.col("estimate") == 0).then(pl.lit("a")).otherwise(pl.lit("b"))
    )
    assert sae.smooth_variance(frame, method="design_effect", x="kind")["mse"].min() > 1e-6


def test_unsampled_areas_need_no_covariates_and_stay_null():
    frame = unsample(means(60), [3, 9], ("estimate", "mse", "n"))
    fit = sae.fit.smooth_variance(frame, domain="area", x=pl.col("estimate").log())
    assert fit.estimates["mse"].is_null().arg_true().to_list() == [3, 9]
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).predict(frame), fit.estimates)
    assert sae.fay_herriot(fit.estimates.with_columns(pl.col("estimate") + pl.col("area")))["mse"].min() > 0


def test_large_areas_may_keep_their_variance():
    frame = means()
    result, smooth = sae.smooth_variance(frame, keep_from=10), sae.smooth_variance(frame)
    want = np.where(frame["n_clusters"] >= 10, frame["mse"], smooth["mse"])
    assert result["mse"].to_numpy() == pytest.approx(want)


def test_size_terms_that_cannot_be_fitted_are_fixed():
    frame = means().drop("n_clusters")
    twice = sae.smooth_variance(frame, x=pl.col("n").log())
    assert_frame_equal(twice, sae.smooth_variance(frame))
    hidden = frame.with_columns(n_clusters=pl.lit(None, pl.Int64))
    assert_frame_equal(sae.smooth_variance(hidden).drop("n_clusters"), twice)
    equal = pl.DataFrame({"estimate": [5.0] * 5, "mse": [1.0, 2, 3, 2, None], "n": [8, 8, 8, 8, 1]})
    assert sae.smooth_variance(equal)["mse"].to_list() == pytest.approx([2, 2, 2, 2, 16])


def test_the_power_of_the_cluster_size_stays_between_0_and_1():
    frame = means().with_columns(pl.col("mse") * (pl.col("n") / pl.col("n_clusters")) ** 2)
    last = sae.fit.smooth_variance(frame).coefficients.row(-1, named=True)
    assert (last["estimate"], last["se"]) == (1, None)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"mse": -pl.col("mse")}, {}, "negative"),
        ({"n": pl.col("n") - 1}, {}, "'n'.*zero"),
        ({"mse": pl.lit(0.0)}, {}, "only 0 areas"),
        ({"estimate": pl.lit(None, pl.Float64)}, {}, "only 0 areas"),
        ({"area": pl.lit(1)}, {}, "duplicated"),
        ({}, {"method": "design_effect"}, "outside"),
        ({"z": 2 * pl.col("x")}, {"x": ["x", "z"]}, "collinear"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(sae.DataError, match=message):
        sae.smooth_variance(means().with_columns(**change), domain="area", **options)


def test_a_function_without_a_finite_fit_is_refused():
    frame = pl.DataFrame(
        {"estimate": [0.0] * 200 + [0.1] * 3, "mse": [0.0] * 200 + [0.002] * 3, "n": [5] * 200 + [40, 50, 60]}
    )
    with pytest.raises(sae.ConvergenceError, match="design_effect"):
        sae.smooth_variance(frame)
    assert sae.smooth_variance(frame, method="design_effect")["mse"].min() > 0


def test_percentages_and_complements_are_smoothed_like_fractions():
    frame = rates(200)
    percent = frame.with_columns(estimate=100 - 100 * pl.col("estimate"), mse=1e4 * pl.col("mse"))
    want = 1e4 * sae.smooth_variance(frame)["mse"].to_numpy()
    assert sae.smooth_variance(percent)["mse"].to_numpy() == pytest.approx(want)


@pytest.mark.filterwarnings("ignore::sae_polars.BoundaryWarning")
def test_intervals_of_county_rates_cover_when_the_model_knows_the_sizes():
    low, keys = pl.col("score") < 600, {"domain": "county", "over": "run"}
    smooth = sae.smooth_variance(
        sae.direct(draws(60), low, design=DESIGN, **keys), method="design_effect", **keys
    )
    counties = SCHOOLS.group_by("county").agg(pl.col(X).mean(), truth=low.mean(), N=pl.len())
    table = smooth.select("run").unique().join(counties, how="cross").join(smooth, ["run", "county"], "left")
    result = sae.fay_herriot(table, x=X, transform="arcsine", n="n_effective", size="N", **keys)
    covered = pl.col("truth").is_between("lower", "upper").mean()
    assert 0.93 < result.select(covered).item() < 0.97
    assert result.filter(pl.col("N") <= 12).select(covered).item() > 0.93
