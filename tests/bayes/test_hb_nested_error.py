import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import special

import sae_polars as sae
from tests.bayes.data import units

ROWS, POPULATION = units()
MODEL = {"x": ["x1", "x2"], "domain": "area", "population": POPULATION}


def dense(log_prior, finite, k):
    """Weights, and the means and variances of the targets, on a plain grid with full matrices."""
    X, y = ROWS.select(pl.lit(1.0), "x1", "x2").to_numpy(), ROWS["y"].to_numpy()
    Z = (ROWS["area"].to_numpy()[:, None] == np.arange(11)).astype(float)
    N = POPULATION["N"].to_numpy() if finite else np.full(11, np.inf)
    rest, L = (
        1 - Z.sum(axis=0) / N,
        POPULATION.select(pl.lit(1.0), "x1", "x2").to_numpy() - Z.T @ X / N[:, None],
    )
    unit, found = np.exp(np.arange(-1.5, 3.5, 0.1))[:, None], []
    for ratio in np.exp(np.arange(-36, 12, 0.3)):
        W = np.linalg.inv(np.diag(k**2) + ratio * Z @ Z.T)
        Q = np.linalg.inv(X.T @ W @ X)
        r = y - X @ Q @ X.T @ W @ y
        B = ratio * rest[:, None] * Z.T @ W
        A = L - B @ X
        mean = Z.T @ y / N + L @ Q @ X.T @ W @ y + B @ r
        variance = ratio * rest * (rest - np.diag(B @ Z)) + np.diag(A @ Q @ A.T) + rest / N
        height = (
            np.linalg.slogdet(W)[1] + np.linalg.slogdet(Q)[1] - (len(y) - 3) * np.log(unit) - r @ W @ r / unit
        )
        height = height / 2 + log_prior(ratio * unit) + np.log(ratio * unit)
        found.append(np.hstack([height, unit, mean + 0 * unit, variance * unit]))
    found = np.vstack(found)
    return special.softmax(found[:, 0]), found[:, 1], found[:, 2:13], found[:, 13:]


@pytest.mark.parametrize(
    ("options", "log_prior"),
    [
        ({}, lambda s2: 0.0),
        ({"size": "N", "prior": sae.HalfCauchyPrior(scale=2)}, lambda s2: -np.log(s2) / 2 - np.log1p(s2 / 4)),
        (
            {"scale": "k", "prior": sae.InverseGammaPrior(shape=1, scale=0.5)},
            lambda s2: -2 * np.log(s2) - 0.5 / s2,
        ),
    ],
)
def test_agrees_with_dense_integration(options, log_prior):
    k = ROWS["k"].to_numpy() if "scale" in options else np.ones(ROWS.height)
    weights, unit, means, variances = dense(log_prior, "size" in options, k)
    fit = sae.fit.hb_nested_error(ROWS, "y", **MODEL, **options, seed=1, draws=40_000)
    got, mean = fit.estimates, weights @ means
    np.testing.assert_allclose(got["estimate"], mean, rtol=1e-8)
    np.testing.assert_allclose(got["mse"], weights @ (variances + (means - mean) ** 2), rtol=1e-5)
    below = weights @ special.ndtr((got["upper"].to_numpy() - means) / np.sqrt(variances))
    np.testing.assert_allclose(below, 0.975, atol=1e-6)
    assert fit.parameters["sigma2_e"] == pytest.approx(weights @ unit, rel=1e-6)
    draws = fit.draws()[0]
    np.testing.assert_allclose(draws.std(axis=0), got["se"], rtol=0.025)
    cross = fit._parts[0].model.cross_error(np.ones(11), np.zeros(11, int), 1)[0]
    assert draws.sum(axis=1).var() == pytest.approx(got["mse"].sum() + cross, rel=0.03)
    assert got["n"][-1] == 0
    assert_frame_equal(fit.predict(POPULATION.reverse()), got)


def test_log_gives_the_geometric_mean_and_says_so():
    got = sae.hb_nested_error(ROWS, "y", **MODEL, transform="log")
    logged = sae.hb_nested_error(ROWS, pl.col("y").log(), **MODEL)
    np.testing.assert_allclose(got["lower"], logged["lower"].exp())
    assert got["note"].str.contains("geometric").all()
    with pytest.raises(sae.DataError, match=r"zero or negative in \d+ rows.*Shift"):
        sae.hb_nested_error(ROWS.with_columns(pl.col("y") - 19), "y", **MODEL, transform="log")


def test_log_with_a_census_gives_the_arithmetic_mean():
    rng = np.random.default_rng(4)
    area, x, kind = (
        np.repeat(np.arange(30), 2_000),
        rng.normal(size=60_000).round(1),
        rng.random(60_000) < 0.3,
    )
    y = np.exp(1 + 0.5 * x + 0.4 * kind + rng.normal(0, 0.3, 30)[area] + rng.normal(0, 0.7, 60_000))
    census = pl.DataFrame({"area": area, "x": x, "kind": np.where(kind, "a", "b"), "y": y})
    sample, truth = census.gather_every(50).filter(pl.col("area") > 0), y.reshape(30, -1).mean(axis=1)
    options = {"x": ["x", "kind"], "domain": "area", "transform": "log", "seed": 1, "draws": 1_000}
    fit = sae.fit.hb_nested_error(sample, "y", census=census, **options)
    got = fit.estimates
    scores = (got["estimate"].to_numpy() - truth) / got["se"].to_numpy()
    assert abs(scores.mean()) < 0.5
    assert 0.65 < scores.std() < 1.35
    assert got["n"].to_list() == [0] + [40] * 29
    cells = census.group_by("area", "x", "kind").len()
    assert_frame_equal(sae.hb_nested_error(sample, "y", census=cells, count="len", **options), got)
    assert_frame_equal(fit.predict(census), got)
    with pytest.raises(sae.DataError, match="level"):
        fit.predict(census.with_columns(kind=pl.lit("c")))


def test_domain_sampled_whole_is_known():
    sizes = POPULATION.with_columns(N=pl.when(area=0).then((ROWS["area"] == 0).sum()).otherwise("N"))
    row = sae.hb_nested_error(ROWS, "y", **{**MODEL, "population": sizes}, size="N").row(0, named=True)
    mean = ROWS.filter(area=0)["y"].mean()
    assert (row["estimate"], row["upper"], row["direct"], row["mse"]) == pytest.approx((mean, mean, mean, 0))
    with pytest.raises(sae.DataError, match="below the number"):
        sae.hb_nested_error(ROWS, "y", **MODEL, size=pl.col("N") / 10)


def test_improper_posterior_is_refused():
    with pytest.raises(sae.DataError, match=r"improper.*at least 5"):
        sae.hb_nested_error(ROWS.filter(pl.col("area") < 4), "y", **MODEL)
    with pytest.raises(sae.DataError, match="improper"):
        sae.hb_nested_error(ROWS.with_columns(y=2 * pl.col("x1")), "y", **MODEL)


def test_domains_that_the_population_lacks_serve_the_fit():
    with pytest.warns(sae.SaeWarning, match="lacks 2 sampled domains"):
        got = sae.hb_nested_error(ROWS, "y", **{**MODEL, "population": POPULATION[2:]})
    assert_frame_equal(got, sae.hb_nested_error(ROWS, "y", **MODEL)[2:])
