from itertools import combinations

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import expit, logit

import sae_polars as sae
from tests.area import dense
from tests.samples import areas, unsample

pytestmark = pytest.mark.filterwarnings("ignore::sae_polars.BoundaryWarning")

MODEL = {"variance": "v", "x": ["x1", "x2"], "domain": "area"}
SCALES = {
    "log": (np.log, np.exp, lambda p: 1 / p),
    "logit": (logit, expit, lambda p: 1 / (p * (1 - p))),
    "arcsine": (
        lambda p: np.arcsin(np.sqrt(p)),
        lambda t: np.sin(np.clip(t, 0, np.pi / 2)) ** 2,
        lambda p: 0.5 / np.sqrt(p * (1 - p)),
    ),
}


def fit(frame, **options):
    return sae.fit.fay_herriot(frame, "y", **MODEL | options)


def normal_mean(function, mean=0.0, sd=1.0, points=None):
    def integrand(u):
        return function(mean + sd * u) * np.exp(-u * u / 2) / np.sqrt(2 * np.pi)

    return quad(integrand, -10, 10, points=points, epsabs=1e-13, epsrel=1e-11, limit=200)[0]


def assert_honest(result):
    bias, coverage = dense.bias_and_coverage(result)
    assert abs(bias) < 0.1
    assert 0.92 < coverage < 0.97


@pytest.mark.parametrize("name", SCALES)
def test_transform_is_the_plain_model_on_another_scale(name):
    forward, inverse, slope = SCALES[name]
    frame = unsample(areas(20), [1])
    p = expit((frame["y"].to_numpy() - 14) / 2)
    frame = frame.with_columns(y=p, v=frame["v"].to_numpy() * p * (1 - p) / 200)
    inner = fit(frame.with_columns(y=forward(p), v=frame["v"].to_numpy() * slope(p) ** 2)).estimates
    got = fit(frame, transform=name).estimates
    for row, (mean, sd) in enumerate(inner.select("estimate", "se").rows()):
        first, second = (normal_mean(lambda t, k=k: inverse(t) ** k, mean, sd) for k in (1, 2))
        assert (got["estimate"][row], got["mse"][row]) == pytest.approx((first, second - first**2), rel=1e-6)
    assert_allclose(got.select("lower", "upper"), inverse(inner.select("lower", "upper").to_numpy()))
    assert_allclose(fit(frame, transform=name, mse="naive").estimates["estimate"], got["estimate"])


def test_arcsine_with_sample_sizes_takes_rates_of_zero():
    rng, size = np.random.default_rng(3), 60 * 150
    x, n = rng.normal(size=size), rng.integers(20, 100, size)
    truth = np.sin(0.45 + 0.06 * x + rng.normal(0, 0.07, size)) ** 2
    frame = pl.DataFrame({"x": x, "n": n, "truth": truth, "y": rng.binomial(n, truth) / n})
    frame = frame.with_columns(sample=np.arange(size) // 60)
    result = sae.fay_herriot(frame, "y", n="n", x="x", transform="arcsine", over="sample")
    assert (result.filter(y=0)["estimate"] > 0).sum() > 10
    assert result["lower"].min() >= 0
    assert_honest(result)
    with pytest.raises(sae.DataError, match="n="):
        sae.fay_herriot(frame, "y", variance=0.1 / pl.col("n"), transform="logit")


def test_log_transform_bias_and_coverage():
    frame = pl.concat([areas(60, seed).with_columns(sample=seed) for seed in range(200)])
    frame = frame.with_columns((pl.col("y", "truth") / 6).exp())
    result = fit(
        frame, variance=pl.col("v") * (pl.col("y") / 6) ** 2, transform="log", over="sample"
    ).estimates
    assert abs(result["estimate"].mean() / result["truth"].mean() - 1) < 0.005
    assert_honest(result)


def linked(frame):
    psi = np.diag(frame["v"].to_numpy())
    pairs = [(i, i + 1) for i in range(frame.height - 1) if i % 5 < 3]
    for i, j in pairs:
        psi[i, j] = psi[j, i] = 0.4 * np.sqrt(psi[i, i] * psi[j, j])
    rows = [(frame["area"][i], frame["area"][j], psi[i, j]) for i, j in pairs]
    return psi, pl.DataFrame(rows, schema=["from", "to", "covariance"], orient="row")


def test_correlated_errors_agree_with_dense_formulas():
    frame = areas(30).with_columns(b=0.5 + pl.col("x2"))
    (x, y, _), (psi, pairs) = dense.matrices(frame), linked(frame)
    effects = np.diag(frame["b"].to_numpy() ** 2)
    sigma2 = dense.estimate_sigma2(x, y, psi, effects=effects)
    g1, g2, g3 = dense.terms(x, psi, sigma2, effects)
    both_ways = pl.concat([pairs, pairs.rename({"from": "to", "to": "from"}).select(pairs.columns)])
    found = fit(frame, covariance=both_ways.lazy(), scale="b")
    assert_allclose(found.estimates["estimate"], dense.given(x, y, psi, sigma2, effects)[2], rtol=1e-9)
    assert_allclose(found.estimates["mse"], np.diag(g1 + g2 + 2 * g3), rtol=1e-8)
    weights = frame["x2"].to_numpy()
    cross = found._parts[0].model.cross_error(weights, np.zeros(30, np.int64), 1)
    assert cross[0] == pytest.approx(weights @ (g1 + g2 - np.diag(np.diag(g1 + g2))) @ weights)
    boot = fit(frame, covariance=pairs, scale="b", mse="bootstrap", replicates=500, seed=1).estimates
    assert_allclose(boot["mse"], np.diag(g1 + g2 + g3), rtol=0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"covariance": 5.0}, "positive definite"),
        ({"to": pl.lit("nowhere")}, "nowhere"),
        ({"to": "from"}, "itself"),
    ],
)
def test_bad_covariances_are_named(change, message):
    frame = areas(30)
    with pytest.raises(sae.DataError, match=message):
        fit(frame, covariance=linked(frame)[1].with_columns(**change))


def test_robust_fit_solves_the_equations_of_sinha_and_rao():
    frame = areas(50).with_columns(y=pl.col("y") + 15 * pl.col("area").is_in(["a003", "a011", "a020"]))
    (x, y, psi), found = dense.matrices(frame), fit(frame, method="robust")
    psi, sigma2 = np.diag(psi), found.parameters["sigma2_v"]
    w, residual = 1 / (sigma2 + psi), y - x @ found.coefficients["estimate"].to_numpy()

    def huber(u):
        return np.clip(u, -1.345, 1.345)

    u = huber(residual * np.sqrt(w))
    assert_allclose(x.T @ (np.sqrt(w) * u), 0, atol=1e-8)
    expected_square = normal_mean(lambda t: huber(t) ** 2, points=[-1.345, 1.345])
    assert w @ (u**2 - expected_square) == pytest.approx(0, abs=1e-8)
    sd, effects = np.sqrt(sigma2), []
    for r, se in zip(residual, np.sqrt(psi), strict=True):
        effects.append(brentq(lambda v, r=r, se=se: huber((r - v) / se) / se - huber(v / sd) / sd, -99, 99))
    assert_allclose(found.estimates["estimate"], y - residual + effects, rtol=1e-8)
    assert sigma2 < fit(frame).parameters["sigma2_v"] / 4


def noisy(count, seed):
    rng, frame = np.random.default_rng(seed + 10_000), areas(count, seed)
    error = rng.uniform(0, 0.3, count)
    return frame.with_columns(x1=frame["x1"] + rng.normal(0, np.sqrt(error)), c=error, sample=seed)


def test_measurement_error_solves_the_equations_of_ybarra_and_lohr():
    frame = noisy(60, 1)
    (x, y, psi), c, found = dense.matrices(frame), frame["c"].to_numpy(), fit(frame, x_variance={"x1": "c"})
    beta, sigma2, psi = found.coefficients["estimate"].to_numpy(), found.parameters["sigma2_v"], np.diag(psi)
    between, residual = sigma2 + beta[1] ** 2 * c, y - x @ beta
    w = 1 / (between + psi)
    assert_allclose((x.T * w @ x - np.diag([0, w @ c, 0])) @ beta, x.T * w @ y, rtol=1e-8)
    assert residual @ residual / 57 == pytest.approx((between + psi).mean())
    assert_allclose(found.estimates["estimate"], y - psi * w * residual, rtol=1e-8)


def test_measurement_error_jackknife_is_made_of_separate_fits():
    frame, options = noisy(25, 2), {"x_variance": {"x1": "c"}}
    found = fit(frame, **options, mse="jackknife").estimates
    want = g1 = found["gamma"] * frame["v"]
    for row in range(25):
        other = fit(unsample(frame, [row]), **options).predict(frame)
        want = want + 24 / 25 * (
            (other["estimate"] - found["estimate"]) ** 2 - other["gamma"] * frame["v"] + g1
        )
    assert_allclose(found["mse"], want, rtol=1e-7)


def test_measurement_error_bias_and_coverage():
    found = fit(pl.concat([noisy(80, seed) for seed in range(150)]), x_variance={"x1": "c"}, over="sample")
    assert found.coefficients.filter(term="x1")["estimate"].mean() == pytest.approx(2, abs=0.06)
    assert_honest(found.estimates)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_stepwise_selection_finds_the_best_subset(criterion):
    noise = np.random.default_rng(7).normal(size=150)
    frame = areas(150).with_columns(noise=noise, y=pl.col("y") + 2 * (pl.col("kind") == "city"))
    names = ["x1", "noise", "kind", "x2"]
    subsets = [list(subset) for size in range(5) for subset in combinations(names, size)]
    best = min(subsets, key=lambda x: getattr(fit(frame, x=x, method="ml"), criterion))
    found = fit(frame, x=names, select=criterion)
    assert found.tables["selection"]["x"][-1].to_list() == best
    assert_allclose(found.estimates["estimate"], fit(frame, x=best).estimates["estimate"])
    assert_allclose(found.predict(frame)["estimate"], found.estimates["estimate"])


@pytest.mark.parametrize("name", SCALES)
def test_likelihood_under_a_transform_is_that_of_the_given_estimates(name):
    forward, _, slope = SCALES[name]
    p, v = expit(areas()["y"].to_numpy() / 2 - 6), areas()["v"].to_numpy() / 1000
    frame = areas().with_columns(y=p, v=v)
    inner = fit(frame.with_columns(y=forward(p), v=v * slope(p) ** 2), method="ml", select="aic")
    found = fit(frame, transform=name, method="ml", select="aic")
    assert found.log_likelihood == pytest.approx(inner.log_likelihood + np.log(slope(p)).sum())
    assert found.tables["selection"]["aic"][-1] == pytest.approx(found.aic)
