import pickle

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import special

import sae_polars as sae
from tests.samples import areas, unsample

MODEL = {"variance": "v", "x": ["x1", "x2"], "domain": "area"}
FRAME = unsample(areas(14, seed=3), [2]).with_columns(b=pl.int_range(14) / 10 + 0.6)
PRIORS = {
    "flat": lambda s2: 0.0,
    sae.InverseGammaPrior(shape=0.01, scale=0.02): lambda s2: -1.01 * np.log(s2) - 0.02 / s2,
    sae.HalfCauchyPrior(scale=0.7): lambda s2: -0.5 * np.log(s2) - np.log1p(s2 / 0.49),
}


def dense(frame, log_prior=PRIORS["flat"], y="y", v="v", b=None):
    """Weights, σ², and the mean and covariance of all areas, on a plain grid with full matrices."""
    X = frame.select(pl.lit(1.0), "x1", "x2").to_numpy()
    y, v = frame.select(y).to_numpy()[:, 0], frame.select(v).to_numpy()[:, 0]
    s, b = ~np.isnan(y), np.ones(len(y)) if b is None else frame[b].to_numpy()
    grid, found = np.exp(np.arange(-38, 12, 0.2)), []
    for s2 in grid:
        G = np.diag(s2 * b**2)
        W = np.linalg.inv(G[s][:, s] + np.diag(v[s]))
        Q = np.linalg.inv(X[s].T @ W @ X[s])
        beta = Q @ X[s].T @ W @ y[s]
        r, A = y[s] - X[s] @ beta, X - G[:, s] @ W @ X[s]
        height = (np.linalg.slogdet(W)[1] + np.linalg.slogdet(Q)[1] - r @ W @ r) / 2 + log_prior(s2)
        found.append((height + np.log(s2), X @ beta + G[:, s] @ W @ r, G - G[:, s] @ W @ G[s] + A @ Q @ A.T))
    heights, means, covariances = map(np.array, zip(*found, strict=True))
    return special.softmax(heights), grid, means, covariances


def below(exact, value):
    weights, _, means, covariances = exact
    return weights @ special.ndtr((np.asarray(value) - means) / np.sqrt(np.einsum("kii->ki", covariances)))


def joint(exact):
    weights, _, means, covariances = exact
    gap = means - weights @ means
    return weights @ means, np.einsum("k,kij->ij", weights, covariances) + gap.T * weights @ gap


@pytest.mark.parametrize("prior", PRIORS, ids=["flat", "inverse_gamma", "half_cauchy"])
def test_agrees_with_dense_integration(prior):
    fit = sae.fit.hb_fay_herriot(FRAME, "y", **MODEL, prior=prior, scale="b")
    exact = dense(FRAME, PRIORS[prior], b="b")
    (mean, covariance), got = joint(exact), fit.estimates
    np.testing.assert_allclose(got["estimate"], mean, rtol=1e-7)
    np.testing.assert_allclose(got["mse"], np.diag(covariance), rtol=1e-6)
    np.testing.assert_allclose(below(exact, got["lower"]), 0.025, atol=1e-7)
    np.testing.assert_allclose(below(exact, got["upper"]), 0.975, atol=1e-7)
    np.testing.assert_allclose(fit.exceedance(9.5)["probability"], 1 - below(exact, 9.5), atol=1e-7)
    assert fit.parameters["sigma2_v"] == pytest.approx(exact[0] @ exact[1], rel=1e-6)
    upper = np.interp(0.975, np.cumsum(exact[0]) - exact[0] / 2, np.log(exact[1]))
    assert fit.tables["parameters"]["upper"][0] == pytest.approx(np.exp(upper), rel=0.02)
    w, region = np.linspace(1, 2, 14), np.arange(14) % 2
    want = [
        (w * (region == k)) @ (covariance - np.diag(np.diag(covariance))) @ (w * (region == k))
        for k in (0, 1)
    ]
    np.testing.assert_allclose(fit._parts[0].model.cross_error(w, region, 2), want, rtol=1e-4)


def test_draws_follow_the_joint_posterior():
    fit = sae.fit.hb_fay_herriot(FRAME, "y", **MODEL, scale="b", draws=60_000, seed=1)
    draws, (mean, covariance) = fit.draws(), joint(dense(FRAME, b="b"))
    sd = np.sqrt(np.diag(covariance))
    assert draws.shape == (1, 60_000, 14)
    assert np.abs((draws[0].mean(axis=0) - mean) / sd).max() < 0.015
    assert np.abs((np.cov(draws[0].T) - covariance) / np.outer(sd, sd)).max() < 0.03
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).draws(), draws)


@pytest.mark.parametrize("transform", ["log", "logit", "arcsine"])
def test_summaries_are_on_the_original_scale(transform):
    frame = unsample(areas(30), [3]).with_columns(y=pl.col("y") / 40, v=pl.col("v") / 400)
    options = {"transform": transform, "draws": 50_000, "seed": 2, "interval": "highest_density"}
    fit = sae.fit.hb_fay_herriot(frame, "y", **MODEL, **options)
    y = pl.col("y")
    forward, slope, inverse = {
        "log": (y.log(), 1 / y, np.exp),
        "logit": ((y / (1 - y)).log(), 1 / (y * (1 - y)), special.expit),
        "arcsine": (y.sqrt().arcsin(), 0.5 / (y * (1 - y)).sqrt(), lambda u: np.sin(u) ** 2),
    }[transform]
    plain = sae.fit.hb_fay_herriot(
        frame.with_columns(y=forward, v=pl.col("v") * slope**2), "y", **MODEL, draws=50_000, seed=3
    )
    draws, got = inverse(plain.draws()[0]), fit.estimates
    assert np.abs((draws.mean(axis=0) - got["estimate"].to_numpy()) / draws.std(axis=0)).max() < 0.017
    np.testing.assert_allclose(got["se"], draws.std(axis=0), rtol=0.02)
    np.testing.assert_allclose(
        fit.intervals()["upper"], inverse(plain.estimates["upper"].to_numpy()), rtol=1e-7
    )
    inside = fit.exceedance("lower")["probability"] - fit.exceedance("upper")["probability"]
    np.testing.assert_allclose(inside, 0.95, atol=1e-6)
    densities = [
        fit.exceedance(pl.col(end) - 1e-5)["probability"] - fit.exceedance(pl.col(end) + 1e-5)["probability"]
        for end in ("lower", "upper")
    ]
    np.testing.assert_allclose(*densities, rtol=1e-4)
    assert fit.exceedance(-1)["probability"].to_list() == [1.0] * 30
    cross = fit._parts[0].model.cross_error(np.ones(30), np.zeros(30, int), 1)[0]
    assert cross + got["mse"].sum() == pytest.approx(fit.draws()[0].sum(axis=1).var(), rel=0.025)


def test_arcsine_takes_rates_of_zero_with_sample_sizes():
    frame = pl.DataFrame(
        {"y": [0.0, 0.1, 0.2, 0.05, 0.3, 0.15, None, 0.0], "size": [9, 10, 20, 20, 30, 20, 0, 4]}
    )
    got = sae.hb_fay_herriot(frame, "y", transform="arcsine", n="size")
    assert ((got["lower"] >= 0) & (got["estimate"] > 0) & (got["upper"] <= 1)).all()
    assert got["direct_mse"][1] == pytest.approx(0.009)
    with pytest.raises(sae.ArgumentError, match="n="):
        sae.hb_fay_herriot(frame, "y", variance="size", n="size")


def test_improper_posterior_is_refused():
    with pytest.raises(sae.DataError, match=r"improper.*at least 6"):
        sae.hb_fay_herriot(areas(5), "y", **MODEL)
    assert sae.hb_fay_herriot(areas(4), "y", **MODEL, prior="half_cauchy")["mse"].null_count() == 0
    exact = pl.DataFrame({"y": [1.0, 1, 1, 1, 2, 0, 1.5], "v": [0.0, 0, 0, 0, 1, 1, 1]})
    with pytest.raises(sae.DataError, match="improper"):
        sae.hb_fay_herriot(exact, "y", variance="v", degenerate="exact")


def test_moments_that_do_not_exist_are_not_reported():
    frame = unsample(areas(8), [0])
    fit = sae.fit.hb_fay_herriot(frame, "y", **MODEL)
    assert fit.parameters["sigma2_v"] == np.inf
    assert fit.estimates["mse"].is_null().to_list() == [True] + [False] * 7
    assert "no finite variance" in fit.estimates["note"][0]
    logged = sae.fit.hb_fay_herriot(frame, "y", **MODEL, transform="log")
    assert "median" in logged.estimates["note"][0]
    assert logged.exceedance("estimate")["probability"][0] == pytest.approx(0.5)


def test_exact_area_keeps_its_estimate():
    frame = areas(15).with_columns(v=pl.when(pl.int_range(15) == 1).then(0.0).otherwise("v"))
    with pytest.raises(sae.DataError, match="smooth_variance"):
        sae.hb_fay_herriot(frame, "y", **MODEL)
    row = sae.hb_fay_herriot(frame, "y", **MODEL, degenerate="exact", interval="highest_density").row(
        1, named=True
    )
    assert (row["estimate"], row["lower"], row["upper"], row["mse"]) == (row["y"], row["y"], row["y"], 0)


def test_no_area_variance_still_leaves_weight_on_the_direct_estimate():
    frame = areas(30, sigma2=0.0).with_columns(y=0.7 * pl.col("truth") + 0.3 * pl.col("y"))
    got = sae.hb_fay_herriot(frame, "y", **MODEL)
    assert (got["gamma"] > 0.01).all()
    np.testing.assert_allclose(got["mse"], np.diag(joint(dense(frame))[1]), rtol=1e-6)


def test_many_areas_approach_the_eblup():
    frame = areas(4_000)
    bayes, eblup = sae.hb_fay_herriot(frame, "y", **MODEL), sae.fay_herriot(frame, "y", **MODEL)
    np.testing.assert_allclose(bayes["estimate"], eblup["estimate"], atol=3e-3)
    assert (bayes["mse"] / eblup["mse"]).mean() == pytest.approx(1, abs=1e-3)


def test_predict_repeats_the_fit_and_extends_it():
    fit = sae.fit.hb_fay_herriot(FRAME, "y", **MODEL)
    assert_frame_equal(fit.predict(FRAME), fit.estimates)
    new = FRAME[2].select("x1", "x2", area=pl.lit("new"))
    assert fit.predict(new)["mse"][0] == pytest.approx(fit.estimates["mse"][2])


def test_groups_have_independent_draws_in_the_rows_order():
    both = pl.concat([FRAME.with_columns(wave=2), FRAME.with_columns(wave=1)]).sort("area")
    fit = sae.fit.hb_fay_herriot(both, "y", **MODEL, over="wave", seed=1)
    draws = fit.draws()[0]
    np.testing.assert_allclose(draws.mean(axis=0), fit.estimates["estimate"], atol=0.1)
    assert abs(np.corrcoef(draws[:, 0], draws[:, 1])[0, 1]) < 0.06
    assert fit.exceedance(10).columns == ["wave", "area", "probability"]


@pytest.mark.parametrize(
    "options", [{"prior": "jeffreys"}, {"interval": "hpd"}, {"draws": 0}, {"seed": -1}, {"transform": "sqrt"}]
)
def test_bad_options_are_refused_at_the_call(options):
    with pytest.raises(sae.ArgumentError, match=next(iter(options))):
        sae.hb_fay_herriot(FRAME.lazy(), "y", **MODEL, **options)
