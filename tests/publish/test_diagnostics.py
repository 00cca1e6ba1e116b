import numpy as np
import polars as pl
import pytest
import scipy.stats

import sae_polars as sae
from examples.diagnostic_rates import main, rejection_rates
from sae_polars.publish import residual_checks
from sae_polars.publish.brown import Pairs
from tests.samples import areas, unsample

FRAME = unsample(areas(), [4, 17]).with_columns(N=100 + 7 * pl.int_range(pl.len()))


def fitted(frame=FRAME, **options):
    return sae.fit.fay_herriot(frame, "y", variance="v", x=["x1", "x2"], domain="area", **options)


def by_name(diagnostics):
    return {row["test"]: row for row in diagnostics.tests.rows(named=True)}


def test_a_right_model_is_rejected_at_the_stated_rate():
    rates = rejection_rates(samples=1000, side=8)
    assert len(rates) == 8
    assert rates == pytest.approx(dict.fromkeys(rates, 0.05), abs=0.025)


def test_a_wrong_model_is_rejected():
    rates = {row["test"]: row for row in main(60).rows(named=True)}
    aimed_at = {
        "linearity": "curved",
        "normal_residuals": "outliers",
        "largest_residual": "outliers",
        "goodness_of_fit": "understated",
        "bias_regression": "small_areas_biased",
        "morans_i": "regional",
        "aggregates": "regional",
    }
    assert min(rates[test][fault] for test, fault in aimed_at.items()) > 0.75


def test_interval_overlap_rejects_heavy_tails_among_many_areas():
    assert rejection_rates("understated", samples=40, side=30)["interval_overlap"] > 0.75


def test_independent_estimates_are_tested_at_the_stated_rate():
    rng = np.random.default_rng(1)
    rejected = []
    for _ in range(600):
        truth, variance, mse = rng.normal(0, 10, 60), rng.uniform(1, 4, 60), rng.uniform(0.1, 0.5, 60)
        actual = rng.normal(truth, mse**0.5)
        pairs = Pairs(rng.normal(actual, variance**0.5), variance, truth, mse, truth)
        summed, _ = pairs.aggregates(rng.uniform(1, 9, 60), np.arange(60) % 4, 4)
        checks = [pairs.bias_regression(), pairs.linearity(), pairs.goodness_of_fit(), summed]
        rejected.append([check.p_value < 0.05 for check in [*checks, pairs.interval_overlap(0.95)]])
    # The overlap is a count, whose test cannot have a size of exactly 5%.
    sizes = [0.05] * 4 + [scipy.stats.binom.sf(6, 60, 0.05)]
    assert np.mean(rejected, axis=0) == pytest.approx(sizes, abs=0.02)


@pytest.mark.parametrize("count", [8, 11, 12, 50, 5000, 5001])
def test_normality_agrees_with_scipy(count):
    values = np.random.default_rng(count).standard_t(30, count)
    want = (scipy.stats.shapiro if count <= 5000 else scipy.stats.jarque_bera)(values)
    got = residual_checks.normality(values)
    assert (got.statistic, got.p_value) == pytest.approx(tuple(want), rel=1e-4)


def test_morans_moments_are_those_of_all_permutations():
    rng = np.random.default_rng(2)
    weights = rng.uniform(size=(8, 8)) * (rng.uniform(size=(8, 8)) < 0.4) * (1 - np.eye(8))
    values = rng.exponential(size=8)

    def moran(z, axis=-1):
        z = z - values.mean()
        return 8 / weights.sum() * ((z @ weights) * z).sum(axis) / (z * z).sum(axis)

    null = scipy.stats.permutation_test((values,), moran, permutation_type="pairings", n_resamples=np.inf)
    got = residual_checks.morans_i(values, scipy.sparse.csr_array(weights))
    spread = null.null_distribution
    assert got.statistic == pytest.approx(moran(values))
    assert got.p_value == pytest.approx(scipy.stats.norm.sf(moran(values), spread.mean(), spread.std()))


def test_statistics_are_browns_and_influence_is_that_of_deletion():
    fit = fitted()
    found = fit.diagnostics(within="kind", size="N")
    rows, tests = fit.estimates.drop_nulls("y"), by_name(found)
    gap = rows["y"] - rows["estimate"]
    assert tests["bias_regression"]["statistic"] == pytest.approx(
        np.polyfit(rows["estimate"], rows["y"], 1)[0]
    )
    assert tests["goodness_of_fit"]["statistic"] == pytest.approx((gap**2 / (rows["v"] + rows["mse"])).sum())
    city = rows.filter(kind="city")
    assert found.aggregates["direct"][0] == pytest.approx(np.average(city["y"], weights=city["N"]))
    root = (fit.parameters["sigma2_v"] + rows["v"].to_numpy()) ** -0.5
    x = np.column_stack([np.ones(rows.height), rows["x1"], rows["x2"]]) * root[:, None]
    y = rows["y"].to_numpy() * root
    moved = x @ (np.linalg.lstsq(x, y)[0] - np.linalg.lstsq(x[1:], y[1:])[0])
    assert found.areas["cooks_distance"][0] == pytest.approx(moved @ moved / 3)
    assert found.areas["residual"].is_null().arg_true().to_list() == [4, 17]
    assert "7 tests" in repr(found)


def test_units_order_and_groups_do_not_matter():
    want = fitted().diagnostics(within="kind", size="N").tests["p_value"].to_list()
    other = FRAME.reverse().with_columns(pl.col("y") * 1e-6 + 1, pl.col("v") * 1e-12, wave=2)
    both = fitted(pl.concat([other, FRAME.with_columns(wave=1)]), over="wave")
    assert both.diagnostics(within="kind", size="N").tests["p_value"].to_list() == pytest.approx(
        want * 2, 1e-5
    )


def test_what_cannot_be_tested_says_so():
    equal = by_name(fitted(FRAME.with_columns(v=1.0)).diagnostics())
    for name in ("bias_regression", "goodness_of_fit", "aggregates"):
        assert equal[name]["passed"] is None
        assert "not tested" in equal[name]["note"]
    few = sae.fit.fay_herriot(areas(6), "y", variance="v").diagnostics().tests
    assert few["p_value"].count() == 0


def test_other_direct_estimates_are_matched_by_key():
    fit = fitted()
    other = FRAME.select("area", estimate=pl.col("truth") + 5, mse=1.0).reverse()
    assert not by_name(fit.diagnostics(direct=other))["bias_regression"]["passed"]
    assert by_name(fit.diagnostics(direct=other.with_columns(pl.col("estimate") - 5)))["aggregates"]["passed"]
    with pytest.raises(sae.ArgumentError, match="area"):
        fit.diagnostics(direct=other.drop("area"))


@pytest.mark.parametrize("known", [True, False])
def test_shrinkage_is_not_taken_for_bias_where_the_model_gives_no_residuals(known):
    table = fitted(areas(5000)).estimates
    direct, variance, estimate, mse, synthetic = (
        table[name].to_numpy() for name in ("direct", "direct_mse", "estimate", "mse", "synthetic")
    )
    synthetic = synthetic if known else synthetic * np.nan
    right = Pairs(direct, variance, estimate, mse, synthetic).bias_regression()
    assert right.statistic > 1.05
    assert right.p_value > 0.05
    flattened = 0.7 * estimate + 0.3 * estimate.mean()
    assert Pairs(direct, variance, flattened, mse, synthetic).bias_regression().p_value < 0.001


def test_a_robust_fit_and_counts_are_not_held_to_what_they_cannot_meet():
    assert fitted(areas(2000), method="robust").diagnostics().tests["p_value"].tail(5).min() > 0.01
    counts = sae.fit.beta_binomial(sae.datasets.nhanes_obesity(), "obese", trials="n", mse="analytic")
    assert by_name(counts.diagnostics())["normal_residuals"]["passed"] is None
