import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import special

import sae_polars as sae
from sae_polars.bayes import chains
from sae_polars.core import replicates
from tests.bayes.data import counts, rates
from tests.samples import unsample

NHANES = sae.datasets.nhanes_obesity()
OBESE = {"trials": "n", "domain": "domain"}
S, N = NHANES["obese"].to_numpy(), NHANES["n"].to_numpy()
CATEGORIES = ["s", "second", "third"]
UNMATCHED = {"variance": "v", "x": "x1", "domain": "area", "seed": 1}


def plain_grid(s, n):
    """Weights and beta shapes on an even grid of logit μ and log τ."""
    mu, tau = (
        a.reshape(-1, 1)
        for a in np.meshgrid(special.expit(np.arange(-4, 1, 0.05)), np.exp(np.arange(-3, 20, 0.2)))
    )
    a, b = s + mu * tau, n - s + (1 - mu) * tau
    height = (special.betaln(a, b) - special.betaln(mu * tau, (1 - mu) * tau)).sum(axis=1, keepdims=True)
    return special.softmax(height + np.log(mu * (1 - mu) * tau / (1 + tau) ** 2))[:, 0], a, b


def test_unconstrained_rates_agree_with_a_plain_grid():
    fit = sae.fit.hb_beta_binomial(NHANES, "obese", **OBESE, seed=1, draws=40_000)
    (weights, a, b), got = plain_grid(S, N), fit.estimates
    mean = weights @ (a / (a + b))
    np.testing.assert_allclose(got["estimate"], mean, rtol=1e-6)
    np.testing.assert_allclose(
        got["mse"], weights @ (a * (a + 1) / ((a + b) * (a + b + 1))) - mean**2, rtol=1e-5
    )
    np.testing.assert_allclose(weights @ special.betainc(a, b, got["upper"].to_numpy()), 0.975, atol=1e-5)
    np.testing.assert_allclose(
        fit.exceedance(0.2)["probability"], 1 - weights @ special.betainc(a, b, 0.2), atol=1e-5
    )
    draws = fit.draws()[0] @ N / N.sum()
    overall = fit.tables["parameters"].row(2)[1:]
    np.testing.assert_allclose(
        overall, [draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975])], atol=4e-4
    )
    cross = fit._parts[0].model.cross_error(N / N.sum(), np.zeros(12, int), 1)[0]
    assert cross + got["mse"].to_numpy() @ (N / N.sum()) ** 2 == pytest.approx(overall[1] ** 2)


def test_uniform_prior_is_no_constraint():
    exact = sae.fit.hb_beta_binomial(NHANES, "obese", **OBESE)
    uniform = sae.BetaPrior(mean=0.5, size=2)
    fit = sae.fit.hb_beta_binomial(NHANES, "obese", **OBESE, overall=uniform, seed=1, draws=6_000)
    np.testing.assert_allclose(
        fit.estimates.select("estimate", "se"), exact.estimates.select("estimate", "se"), atol=8e-4
    )
    np.testing.assert_allclose(
        *(item.intervals(interval="highest_density") for item in (fit, exact)), atol=6e-3
    )
    assert dict(fit.parameters) == pytest.approx(dict(exact.parameters), rel=0.03)


def test_fixed_rate_agrees_with_importance_sampling():
    rng, (weights, a, b), w = np.random.default_rng(1), plain_grid(S, N), N / N.sum()
    node = rng.choice(len(weights), 200_000, p=weights)
    rate, a, b = rng.beta(a[node], b[node]), a[node, -1], b[node, -1]
    last = rate[:, -1] = np.clip((0.145 - rate[:, :-1] @ w[:-1]) / w[-1], 1e-12, 1)
    ratio = special.softmax((a - 1) * np.log(last) + (b - 1) * np.log1p(-last) - special.betaln(a, b))
    got = sae.hb_beta_binomial(NHANES, "obese", **OBESE, overall=0.145, seed=1, draws=6_000)
    np.testing.assert_allclose(got["estimate"], ratio @ rate, atol=8e-4)
    np.testing.assert_allclose(got["se"], np.sqrt(ratio @ (rate - ratio @ rate) ** 2), atol=6e-4)


@pytest.mark.filterwarnings("ignore::sae_polars.ConvergenceWarning")
@pytest.mark.parametrize("overall", [0.02, 0.24, 0.6])
@pytest.mark.parametrize("zero", [False, True])
def test_constraint_holds_in_every_draw(overall, zero):
    frame = unsample(counts(20), [4], ("s",)).with_columns(
        pl.col("s") * (not zero), N=pl.col("N") * (pl.int_range(20) != 7)
    )
    fit = sae.fit.hb_beta_binomial(frame, "s", trials="n", overall=overall, weight="N", seed=1)
    weights = frame["N"].to_numpy() / frame["N"].sum()
    np.testing.assert_allclose(fit.draws() @ weights, overall, rtol=1e-12)
    assert fit.draws().shape == (4, 1_000, 20)
    assert fit.tables["convergence"]["r_hat"].max() < 1.01 or (zero and "R-hat" in fit.warnings[0])
    cross = fit._parts[0].model.cross_error(weights, np.zeros(20, int), 1)[0]
    assert cross + fit.estimates["mse"].to_numpy() @ weights**2 == pytest.approx(0, abs=1e-15)


def test_dirichlet_shares_add_up_and_meet_the_constraint():
    frame, overall = counts(12), [0.2, 0.35, 0.45]
    fit = sae.fit.hb_dirichlet(
        frame.reverse(), CATEGORIES, domain="area", overall=overall, weight="N", seed=1
    )
    draws = fit.draws().reshape(4_000, 12, 3)
    np.testing.assert_allclose(draws.sum(axis=2), 1, rtol=1e-12)
    np.testing.assert_allclose(frame["N"].to_numpy() @ draws / frame["N"].sum() / overall, 1, rtol=1e-12)
    assert fit.exceedance(0.3).columns == ["area", "variable", "probability"]
    rest = sae.hb_dirichlet(
        frame, CATEGORIES[:2], trials="n", domain="area", overall=overall[:2], weight="N", seed=1
    )
    assert_frame_equal(rest, fit.estimates.filter(pl.col("variable") != "third"), abs_tol=0.02, rel_tol=0.1)


def test_dirichlet_of_one_category_is_the_beta_binomial():
    shares = sae.hb_dirichlet(NHANES, "obese", **OBESE, seed=1, draws=5_000).select("estimate", "se")
    np.testing.assert_allclose(
        shares, sae.hb_beta_binomial(NHANES, "obese", **OBESE).select(shares.columns), atol=1e-3
    )


def test_finite_population_proportions():
    frame = NHANES.with_columns(N=pl.col("n") + 20 * pl.int_range(12))
    fit = sae.fit.hb_beta_binomial(frame, "obese", **OBESE, size="N", seed=1, draws=30_000)
    draws, got = fit.draws()[0], fit.estimates
    totals = draws * frame["N"].to_numpy()
    np.testing.assert_allclose(totals, totals.round(), atol=1e-9)
    assert (totals.round() >= S).all()
    np.testing.assert_allclose(draws.mean(axis=0), got["estimate"], atol=6e-4)
    np.testing.assert_allclose(draws.std(axis=0), got["se"], rtol=0.02, atol=1e-12)
    assert got.select("estimate", "upper", "mse", "gamma").row(0) == pytest.approx((4 / 47, 4 / 47, 0, 1))


def test_all_zero_counts_leave_room_above_zero():
    got = sae.hb_beta_binomial(NHANES.with_columns(obese=0), "obese", **OBESE, interval="highest_density")
    assert got.select((pl.col("estimate", "mse", "upper") > 0).all()).row(0) == (True, True, True)
    assert (got["lower"] < 1e-100).all()


@pytest.mark.parametrize("overall", [None, 0.14])
def test_predict_keeps_fitted_areas_and_adds_new_ones(overall):
    fit = sae.fit.hb_beta_binomial(NHANES, "obese", **OBESE, overall=overall, seed=1)
    got = fit.predict(pl.DataFrame({"domain": [3, 99]}))
    assert got["estimate"].to_list() == pytest.approx(
        [fit.estimates["estimate"][2], fit.parameters["mu"]], abs=3e-3
    )
    assert got["se"][1] > fit.estimates["se"].max()


def test_unmatched_predicts_unsampled_areas_and_refuses_new_data():
    frame = unsample(rates(), [5])
    fit = sae.fit.hb_unmatched(frame, "y", **UNMATCHED)
    assert_frame_equal(fit.predict(frame), fit.estimates)
    new = fit.predict(frame[5].select("x1", area=100))
    assert_frame_equal(new.select("estimate", "se"), fit.estimates[5].select("estimate", "se"), rel_tol=0.1)
    with pytest.raises(sae.DataError, match="again"):
        fit.predict(frame.with_columns(pl.col("y") * 2))
    assert "R-hat" in repr(fit)
    assert 0.6 < np.nanstd(fit._parts[0].model.residuals().residual) < 1.3


def test_unmatched_takes_negative_estimates_but_not_impossible_ones():
    frame = rates().with_columns(y=pl.when(area=0).then(-0.01).otherwise("y"))
    assert sae.hb_unmatched(frame, "y", **UNMATCHED)["lower"].min() > 0
    with pytest.raises(sae.DataError, match="percentages"):
        sae.hb_unmatched(frame.with_columns(pl.col("y") * 100), "y", **UNMATCHED, link="logit")


@pytest.mark.filterwarnings("ignore::sae_polars.ConvergenceWarning")
def test_unmatched_marks_areas_that_rest_on_the_prior():
    rare = pl.col("area") < 4
    frame = rates().with_columns(y=pl.when(rare).then(0.0).otherwise("y"), rare=rare)
    with pytest.warns(sae.BoundaryWarning, match="4 areas"):
        got = sae.hb_unmatched(frame, "y", **{**UNMATCHED, "x": "rare"})
    assert got["note"].str.contains("rests on the prior").fill_null(False).equals(got["rare"])


def test_dirichlet_takes_the_overall_rate_as_the_beta_binomial_does():
    for overall in (0.14, sae.BetaPrior(0.14, 500)):
        shares, rate = (
            verb(NHANES, "obese", **OBESE, overall=overall, seed=1)["estimate"]
            for verb in (sae.hb_dirichlet, sae.hb_beta_binomial)
        )
        np.testing.assert_allclose(shares, rate)
    assert sae.DirichletPrior(pl.Series([0.4, 0.6]), 10).mean == (0.4, 0.6)


def test_short_chains_warn():
    with pytest.warns(sae.ConvergenceWarning, match="R-hat"):
        sae.hb_unmatched(rates(), "y", **UNMATCHED, draws=30)


@pytest.mark.filterwarnings("ignore::sae_polars.ConvergenceWarning")
def test_draws_do_not_depend_on_threads_or_task_size(monkeypatch):
    def run():
        return sae.fit.hb_beta_binomial(NHANES, "obese", **OBESE, overall=0.14, seed=5, draws=100).draws()

    first = run()
    monkeypatch.setattr(chains, "_VALUES_A_TASK", 400)
    for count in (1, 7):
        monkeypatch.setattr(replicates, "threads", lambda count=count: count)
        np.testing.assert_array_equal(run(), first)


def autoregressive(rho, shift=0.0, scale=1.0):
    noise = np.random.default_rng(1).normal(size=(4, 2_001, len(rho)))
    for t in range(1, 2_001):
        noise[:, t] += np.array(rho) * noise[:, t - 1]
    noise[0] = noise[0] * scale + shift
    return noise


def test_diagnostics_recover_known_values():
    r_hat, bulk, _ = chains.diagnose(autoregressive([0.0, 0.6])).T
    assert r_hat.max() < 1.003
    np.testing.assert_allclose(bulk, [8_000, 2_000], rtol=0.15)
    for change in ({"shift": 0.7}, {"scale": 2}):
        assert chains.diagnose(autoregressive([0.0], **change))[0, 0] > 1.03


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_reads_the_draws_and_agrees_on_the_diagnostics():
    arviz = pytest.importorskip("arviz")
    draws = autoregressive([0.0, 0.8, -0.3], 0.2, 1.2).round(1)
    for found, column in zip(chains.diagnose(draws), np.moveaxis(draws, 2, 0), strict=True):
        assert found[0] == pytest.approx(float(arviz.rhat(column)), abs=1e-4)
        np.testing.assert_allclose(
            found[1:], [arviz.ess(column), arviz.ess(column, method="tail", prob=(0.05, 0.95))], rtol=0.02
        )
    fit = sae.fit.hb_unmatched(rates(), "y", **UNMATCHED)
    posterior = fit.to_arviz().posterior
    np.testing.assert_array_equal(posterior["theta"].sel(domain=3), fit.draws()[:, :, 3])
    assert float(posterior["beta_x1"].mean()) == pytest.approx(fit.coefficients["estimate"][1])
    both = pl.concat([NHANES.with_columns(year=1), NHANES.with_columns(year=2)])
    assert sae.fit.hb_beta_binomial(both, "obese", **OBESE, over="year").to_arviz().posterior["mu"].shape == (
        1,
        4_000,
        2,
    )


@pytest.mark.parametrize(
    ("verb", "first", "options", "message"),
    [
        ("hb_beta_binomial", "s", {"trials": "n", "overall": 13.6}, "overall"),
        ("hb_beta_binomial", "s", {"trials": "n", "chains": 2}, "no effect"),
        ("hb_dirichlet", CATEGORIES, {"overall": [0.5, 0.5]}, "2 shares for the 3"),
        ("hb_dirichlet", CATEGORIES, {"overall": [0.2, 0.2, 0.2]}, "must make 1"),
        ("hb_dirichlet", ["s"], {}, "2 to 30"),
        ("hb_unmatched", "s", {"variance": "n", "prior": "flat"}, "improper"),
        ("hb_unmatched", "s", {"variance": "n", "link": "undercount"}, "count="),
        ("hb_unmatched", "s", {"variance": "n", "count": "N"}, "no effect"),
    ],
)
def test_bad_options_are_refused_at_the_call(verb, first, options, message):
    with pytest.raises(sae.ArgumentError, match=message):
        getattr(sae, verb)(counts(5).lazy(), first, domain="area", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": pl.col("n") - 40}, "negative"),
        ({"weight": pl.col("n") * 0}, "zero everywhere"),
        ({"size": pl.col("n") - 1}, "below the number of trials"),
        ({"overall": 0.1, "draws": 10_000_000}, "GB"),
    ],
)
def test_bad_values_are_named(options, message):
    with pytest.raises(sae.DataError, match=message):
        sae.hb_beta_binomial(NHANES, "obese", **OBESE, **options)
