import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import optimize, special

import sae_polars as sae
from sae_polars import kernels
from sae_polars.bayes import empirical_error
from tests.bayes.data import counts
from tests.samples import unsample

FRAME = counts(16)
CALLS = {
    "beta_binomial": ("s", {"trials": "n"}),
    "logit_normal": ("s", {"trials": "n"}),
    "poisson_gamma": ("cases", {"expected": "e"}),
}
METHODS = [(name, "ml") for name in CALLS] + [("beta_binomial", "moments"), ("poisson_gamma", "moments")]
GRID = np.linspace(-8, 8, 401)


def fit(name, frame=FRAME, **options):
    first, given = CALLS[name]
    return getattr(sae.fit, name)(frame, first, domain="area", **given, **options)


def textbook(name, frame, beta, d):
    """Each area's log-likelihood, posterior mean and posterior variance."""
    eta = beta[0] + beta[1] * frame["x1"].to_numpy()
    if name == "poisson_gamma":
        y, e, a, b = frame["cases"].to_numpy(), frame["e"].to_numpy(), 1 / d, np.exp(-eta) / d
        value = special.gammaln(y + a) - special.gammaln(a) - special.gammaln(y + 1)
        return (
            value + a * np.log(b / (b + e)) + y * np.log(e / (b + e)),
            (y + a) / (e + b),
            (y + a) / (e + b) ** 2,
        )
    s, n = frame["s"].to_numpy(), frame["n"].to_numpy()
    ways = np.log(special.comb(n, s))
    if name == "beta_binomial":
        a, b = special.expit(eta) / d, special.expit(-eta) / d
        mean = (s + a) / (n + a + b)
        value = ways + special.betaln(s + a, n - s + b) - special.betaln(a, b)
        return value, mean, mean * (1 - mean) / (n + a + b + 1)
    p = special.expit(eta + np.sqrt(d) * GRID[:, None])
    mass = special.softmax(-(GRID**2) / 2)[:, None] * p**s * (1 - p) ** (n - s)
    mean = (mass * p).sum(axis=0) / mass.sum(axis=0)
    return ways + np.log(mass.sum(axis=0)), mean, (mass * (p - mean) ** 2).sum(axis=0) / mass.sum(axis=0)


def parameters(found):
    given = found.parameters
    d = given["sigma2_v"] if "sigma2_v" in given else 1 / given.get("tau", given.get("alpha"))
    return found.coefficients["estimate"].to_numpy(), d


@pytest.mark.parametrize("c", [0.0, 1e-12, 1e-5, 0.002, 0.08, 0.09, 3.0, 1e5])
def test_rising_factorial_and_its_derivatives(c):
    for s in (1, 2, 17, 4000):
        k = np.arange(s)
        want = np.log1p(k * c).sum(), (k / (1 + k * c)).sum(), -((k / (1 + k * c)) ** 2).sum()
        np.testing.assert_allclose(kernels.bayes_counts.rising(c, float(s)), want, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("name", CALLS)
def test_maximum_likelihood_agrees_with_a_general_optimiser(name):
    found = fit(name, x="x1", mse="analytic")
    best = optimize.minimize(
        lambda t: -textbook(name, FRAME, t[:2], np.exp(t[2]))[0].sum(), [-0.5, 0, -2], jac="3-point", tol=1e-9
    )
    beta, d = parameters(found)
    np.testing.assert_allclose([*beta, np.log(d)], best.x, atol=1e-5)
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-7)
    np.testing.assert_allclose(found.estimates["estimate"], textbook(name, FRAME, beta, d)[1], rtol=1e-8)

    theta, steps = np.append(beta, d), np.diag([1e-3, 1e-3, 1e-3 * d])

    def at(move):
        return np.array(textbook(name, FRAME, (theta + move)[:2], (theta + move)[2]))

    curvature = [
        [(at(a + b) - at(a - b) - at(b - a) + at(-a - b))[0].sum() / 4 for a in steps] for b in steps
    ]
    slopes = np.array([(at(a) - at(-a))[1] / 2 for a in steps])
    mse = at(0)[2] - np.einsum("ji,ji->i", np.linalg.solve(curvature, slopes), slopes)
    np.testing.assert_allclose(found.estimates["mse"], mse, rtol=1e-4)


def test_moments_are_those_of_the_textbook():
    s, n = FRAME["s"].to_numpy(), FRAME["n"].to_numpy()
    p, m = s.sum() / n.sum(), len(n)
    rho = (n @ (s / n - p) ** 2 / (p * (1 - p)) - (m - 1)) / (n.sum() - n @ n / n.sum() - (m - 1))
    gamma = n / (n + 1 / rho - 1)
    got = fit("beta_binomial", method="moments").estimates
    np.testing.assert_allclose(got["gamma"], gamma)
    np.testing.assert_allclose(got["estimate"], gamma * s / n + (1 - gamma) * p)

    y = FRAME["cases"].to_numpy()
    e = n * y.sum() / n.sum()
    alpha = (e.sum() - e @ e / e.sum()) / (e @ (y / e - 1) ** 2 - (m - 1))
    got = sae.poisson_gamma(FRAME, "cases", exposure="n", method="moments")
    np.testing.assert_allclose(got["estimate"], (y + alpha) / (e + alpha))


@pytest.mark.parametrize(("name", "method"), METHODS)
def test_jackknife_is_the_formula_on_real_refits(name, method):
    options = {"x": "x1", "method": method}
    found = fit(name, **options)
    whole = np.array(textbook(name, FRAME, *parameters(found)))
    refits = [
        fit(name, FRAME.filter(pl.col("area") != key), mse="analytic", **options) for key in FRAME["area"]
    ]
    change = np.array([textbook(name, FRAME, *parameters(item)) for item in refits]) - whole
    want = whole[2] + 15 / 16 * (change[:, 1] ** 2 - change[:, 2]).sum(axis=0)
    np.testing.assert_allclose(found.estimates["mse"], want, rtol=1e-6)


@pytest.mark.parametrize(("name", "method"), METHODS)
def test_expanded_jackknife_matches_the_refits(name, method, monkeypatch):
    frame = counts(201)
    quick = fit(name, frame, x="x1", method=method).estimates["mse"]
    monkeypatch.setattr(empirical_error, "MOST_REFITS", 201)
    np.testing.assert_allclose(quick, fit(name, frame, x="x1", method=method).estimates["mse"], rtol=2 / 201)


@pytest.mark.filterwarnings("ignore::sae_polars.BoundaryWarning")
@pytest.mark.parametrize(("name", "truth"), [("beta_binomial", "rate"), ("poisson_gamma", "risk")])
def test_mse_and_intervals_hold_in_simulation(name, truth):
    frame = pl.concat([counts(25, seed).with_columns(run=seed) for seed in range(60)])
    got = fit(name, frame, x="x1", over="run").estimates
    assert got["mse"].mean() / ((got["estimate"] - got[truth]) ** 2).mean() == pytest.approx(1, abs=0.1)
    assert 0.93 < got[truth].is_between(got["lower"], got["upper"]).mean() < 0.965


@pytest.mark.parametrize(("name", "method"), METHODS)
@pytest.mark.parametrize("areas", [12, 250])
def test_no_overdispersion_gives_the_pooled_rate_with_an_honest_error(name, method, areas):
    frame = counts(areas).with_columns(s=pl.col("n") // 4, cases=pl.col("e").round())
    with pytest.warns(sae.BoundaryWarning, match="chance"):
        got = fit(name, frame, method=method).estimates
    hits, tries = ("cases", "e") if name == "poisson_gamma" else ("s", "n")
    pooled = frame[hits].sum() / frame[tries].sum()
    np.testing.assert_allclose(got["estimate"], pooled)
    assert (got["gamma"] == 0).all()
    assert (got["mse"] > 2 * pooled / frame[tries].sum()).all()
    assert got["note"].str.contains("overdispersion").all()


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("x", [None, "x1"])
def test_all_zero_counts_do_not_pass_for_certainty(name, x):
    with pytest.warns(sae.BoundaryWarning, match="zero"):
        got = fit(name, FRAME.with_columns(s=0, cases=0), x=x).estimates
    total = FRAME["e"].sum() if name == "poisson_gamma" else FRAME["n"].sum() + 1
    np.testing.assert_allclose(got["estimate"], 0.5 / total)
    assert (got["upper"] > 3 / total).all()
    assert (got["lower"] < 1e-3 / total).all()


def test_all_full_counts_and_zero_counts_with_exposures():
    with pytest.warns(sae.BoundaryWarning, match="trials"):
        assert (fit("beta_binomial", FRAME.with_columns(s="n")).estimates["lower"] < 0.998).all()
    with pytest.warns(sae.BoundaryWarning, match="zero"):
        got = sae.poisson_gamma(FRAME.with_columns(cases=0), "cases", exposure="n")
    np.testing.assert_allclose(got["estimate"], 1)
    assert (got["se"] > 1).all()


@pytest.mark.filterwarnings("ignore::sae_polars.BoundaryWarning")
@pytest.mark.parametrize(("name", "method"), METHODS)
@pytest.mark.parametrize("count", [1, 6])
def test_one_area_with_cases(name, method, count):
    only = pl.when(pl.int_range(16) == 0).then(count).otherwise(0)
    got = fit(name, FRAME.with_columns(s=only, cases=only), method=method).estimates
    assert got.select(((pl.col("estimate", "mse") > 0) & (pl.col("upper") < 3)).all()).row(0) == (True, True)


@pytest.mark.parametrize("name", ["beta_binomial", "poisson_gamma"])
def test_interval_does_not_collapse_when_the_error_is_huge(name):
    rare = pl.when(pl.int_range(250) < 2).then(12).otherwise(0)
    got = fit(name, counts(250).with_columns(s=rare, cases=rare)).estimates[2:]
    assert (got["upper"] > 5 * got["estimate"]).all()
    assert got["note"].str.contains("skewed").all()


@pytest.mark.parametrize("name", CALLS)
def test_design_effect_gives_effective_sizes(name):
    halved = FRAME.with_columns(pl.col("s", "n", "cases", "e") / 1.5)
    want = fit(name, halved).estimates.select("estimate", "mse", "direct_mse")
    for effect in (1.5, pl.lit(1.5)):
        assert_frame_equal(fit(name, design_effect=effect).estimates.select(want.columns), want)


@pytest.mark.parametrize("name", CALLS)
def test_unsampled_areas_get_the_prior(name):
    frame = unsample(FRAME, [2], ("s", "cases"))
    found = fit(name, frame, x="x1")
    row = found.estimates.row(2, named=True)
    assert row["estimate"] == pytest.approx(row["synthetic"])
    assert (row["gamma"], row["direct"]) == (0, None)
    new = frame[2].select("x1", area=pl.lit("new"))
    assert found.predict(new)["mse"][0] == pytest.approx(row["mse"])


@pytest.mark.parametrize("name", ["beta_binomial", "poisson_gamma"])
def test_draws_intervals_and_exceedance_agree(name):
    found = fit(name, seed=1, draws=10_000, interval="highest_density")
    draws, got = found.draws()[0], found.estimates
    np.testing.assert_allclose(draws.std(axis=0), got["se"], rtol=0.04)
    np.testing.assert_allclose(
        found.exceedance("upper")["probability"], (draws > got["upper"].to_numpy()).mean(axis=0), atol=0.007
    )
    equal = found.intervals()
    assert (got["upper"] - got["lower"] < equal["upper"] - equal["lower"]).all()
    cross = found._parts[0].model.cross_error(np.ones(16), np.zeros(16, int), 1)[0]
    assert draws.sum(axis=1).var() == pytest.approx(got["mse"].sum() + cross, rel=0.05)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"s": pl.col("n") + 1}, {}, "above 'n'"),
        ({"s": -1}, {}, "negative"),
        ({"n": pl.lit(None, pl.Int64)}, {}, "'n' is null"),
        ({"n": 1, "s": pl.col("s") % 2}, {}, "more than one"),
        ({"d": 0}, {"design_effect": "d"}, "Design effect 'd'"),
        ({"s": pl.col("s") * (pl.col("x1") > 0), "g": pl.col("x1") > 0}, {"x": "g"}, "infinite"),
        ({"g": pl.int_range(16) == 3}, {"x": "g"}, "a0003.*analytic"),
    ],
)
@pytest.mark.parametrize("name", ["beta_binomial", "logit_normal"])
def test_bad_counts_are_named(name, change, options, message):
    with pytest.raises(sae.DataError, match=message):
        fit(name, FRAME.with_columns(**change), **options)


@pytest.mark.parametrize(("name", "method"), [item for item in METHODS if item[0] != "poisson_gamma"])
def test_areas_of_one_kind_each_are_refused(name, method):
    with pytest.raises(sae.ConvergenceError, match="only successes"):
        fit(name, FRAME.with_columns(s=pl.col("n") * (pl.col("x1") > 0)), method=method)


def test_exposure_or_expected_is_required():
    for options in ({}, {"exposure": "n", "expected": "e"}):
        with pytest.raises(sae.ArgumentError, match="either"):
            sae.poisson_gamma(FRAME, "cases", **options)
