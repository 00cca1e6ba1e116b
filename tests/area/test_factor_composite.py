import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy.linalg import block_diag

import sae_polars as sae
from sae_polars.area.correlated.outcomes import Direct
from sae_polars.area.factor_model import FixedFactors
from tests.area.dense import bias_and_coverage
from tests.area.factor_data import factor_sample
from tests.samples import unsample

pytestmark = pytest.mark.filterwarnings("ignore::sae_polars.SaeWarning")


def arrays(frame, options):
    y = frame.select(options["y"]).to_numpy()
    v = np.array([np.diag(row) for row in frame.select(options["variance"]).to_numpy()])
    for (one, other), name in options["covariance"].items():
        j, k = options["y"].index(one), options["y"].index(other)
        v[:, j, k] = v[:, k, j] = frame[name]
    return y, v


def printed_algorithm(y, v):
    gamma, current = np.diag(y.var(axis=0, ddof=1)), y
    sd = np.sqrt(np.diag(gamma))
    for _ in range(4000):
        axes = np.linalg.eigh(np.cov((current / sd).T))[1][:, -2:]
        smoothed = current.mean(axis=0) + (current - current.mean(axis=0)) / sd @ axes @ axes.T * sd
        sigma2 = max((((y - smoothed) ** 2).sum() - np.trace(v.sum(axis=0))) / (22 * np.trace(gamma)), 0)
        w = np.linalg.inv(v + sigma2 * gamma)
        current = (v @ w @ smoothed[:, :, None] + sigma2 * gamma @ w @ y[:, :, None])[:, :, 0]
    return current, smoothed, sigma2, gamma


def test_deville_is_the_printed_algorithm_when_sigma2_falls_to_zero_late():
    frame, options, _ = factor_sample(56, size=3, sd=0, correlation=0.5)
    fit = sae.fit.factor_composite(frame, **options, method="deville")
    assert fit.parameters["sigma2_v"] == 0
    assert fit.iterations > 1
    assert_allclose(
        fit.estimates["estimate"], printed_algorithm(*arrays(frame, options))[0].ravel(), rtol=1e-6
    )


def test_deville_is_the_printed_algorithm():
    frame, options, _ = factor_sample(1, size=6, sd=0.8, correlation=0.2)
    y, v = arrays(frame, options)
    current, smoothed, sigma2, gamma = printed_algorithm(y, v)
    w, sd = np.linalg.inv(v + sigma2 * gamma), np.sqrt(np.diag(gamma))
    with pytest.warns(sae.SaeWarning, match="too small"):
        fit = sae.fit.factor_composite(frame, **options, method="deville")
    assert fit.parameters["sigma2_v"] == pytest.approx(sigma2, rel=1e-6)
    mse = np.einsum("rjj->rj", v @ w @ gamma * sigma2)
    want = [current, smoothed, mse, mse / np.einsum("rjj->rj", v)]
    got = fit.estimates.select("estimate", "synthetic", "mse", "variance_ratio").to_numpy().T
    assert_allclose(got, np.reshape(want, (4, -1)), rtol=1e-6)
    assert_allclose(fit.tables["loadings"]["synthetic_se"], np.sqrt(sigma2) * sd, rtol=1e-6)


def test_default_is_the_dense_blup_with_its_second_order_mse():
    frame, options, _ = factor_sample(2, regions=14, size=5, sd=0.6, correlation=0.2)
    frame = unsample(unsample(frame, [0], ["y1", "y3"]), [1], options["y"])
    (y, v), fit = arrays(frame, options), sae.fit.factor_composite(frame, **options)
    seen, gamma = ~np.isnan(y.ravel()), np.diag(np.nanvar(y, axis=0, ddof=1))
    loadings = fit.tables["loadings"].select("factor_1", "factor_2").to_numpy()
    x = np.tile(np.eye(5), (14, 1))

    def big(block):
        return np.kron(np.eye(14), block)

    g = big(loadings @ loadings.T + fit.parameters["sigma2_v"] * gamma)
    w = np.zeros_like(g)
    w[np.ix_(seen, seen)] = np.linalg.inv((g + block_diag(*v))[np.ix_(seen, seen)])
    q, rest, filled = np.linalg.inv(x.T @ w @ x), np.eye(70) - g @ w, np.nan_to_num(y.ravel())
    assert_allclose(fit.estimates["estimate"], g @ w @ filled + rest @ x @ q @ x.T @ w @ filled)

    halves = [np.outer(row, column) for row in np.eye(5) for column in loadings.T]
    slopes, p = [big(half + half.T) for half in halves], w - w @ x @ q @ x.T @ w
    assert_allclose([filled @ p @ d @ p @ filled - np.trace(p @ d) for d in slopes], 0, atol=1e-4)
    slopes.append(big(gamma))
    spread = np.linalg.pinv([[np.trace(w @ a @ w @ b) / 2 for a in slopes] for b in slopes], rtol=1e-10)
    g3 = sum(
        spread[i, j] * rest @ a @ w @ b @ rest.T for i, a in enumerate(slopes) for j, b in enumerate(slopes)
    )
    error = rest @ g + rest @ x @ q @ x.T @ rest.T + 2 * g3
    assert_allclose(fit.estimates["mse"], np.diag(error), rtol=1e-7)
    cross = fit._parts[0].model.cross_error(np.ones(70), np.zeros(70, np.int64), 1)
    assert cross[0] == pytest.approx(error.sum() - np.trace(error))


def test_with_tiny_errors_sigma2_has_the_residual_degrees_of_freedom():
    frame, options, _ = factor_sample(3, noise=1e-4)
    y = arrays(frame, options)[0]
    left_over = np.linalg.svd((y - y.mean(axis=0)) / y.std(axis=0, ddof=1))[1][2:]
    sigma2 = sae.fit.factor_composite(frame, **options).parameters["sigma2_v"]
    assert sigma2 == pytest.approx((left_over**2).sum() / ((22 - 3) * (10 - 2)), rel=1e-4)


@pytest.mark.parametrize("setting", [{}, {"sd": 0.6}, {"second": 0.15}, {"noise": 1.2}])
def test_simulation_with_22_regions_10_variables_and_2_factors(setting):
    results = []
    for seed in range(40):
        frame, options, truth = factor_sample(seed, **setting)
        results.append(sae.factor_composite(frame, **options).with_columns(truth=truth.ravel()))
    result = pl.concat(results)
    model, direct = result.select(((pl.col("estimate", "direct") - pl.col("truth")) ** 2).mean()).row(0)
    assert bias_and_coverage(result)[1] >= 0.9
    assert model < 0.8 * direct


def test_bad_input_is_named():
    frame, options, _ = factor_sample(1, size=4)
    with pytest.raises(sae.ArgumentError, match="factors=4"):
        sae.factor_composite(frame, **options, factors=4)
    with pytest.raises(sae.DataError, match="'y2' is the same"):
        sae.factor_composite(frame.with_columns(y2=1.1), **options)
    with pytest.raises(sae.DataError, match="fewer than 5 areas"):
        sae.factor_composite(frame.head(4), **options)
    with pytest.raises(sae.DataError, match="Only some outcomes"):
        sae.factor_composite(unsample(frame, [3], ["y1"]), **options, method="deville")


def test_formula_1_gives_the_limousin_table():
    """Attal-Toubert and Sautory used full covariance matrices but print only their diagonals."""
    direct = np.array([27.3, 30.9, 84.1, 96.4, 85.6, 95.7, 62.6, 79.3, 4.4, 5.1])
    direct_se = np.array([2.76, 2.92, 1.52, 0.78, 1.94, 1.10, 3.13, 2.50, 0.70, 0.85])
    smoothed = np.array([26.4, 33.5, 81.6, 96.2, 83.3, 96.7, 65.1, 83.1, 4.2, 6.2])
    smoothed_se = np.array([1.03, 1.40, 1.52, 0.33, 1.60, 0.39, 2.23, 1.49, 0.33, 0.71])
    # A subspace of no factors holds Y* at its printed value. In units of `smoothed_se`, σ²Γ = I.
    model = FixedFactors(smoothed / smoothed_se, np.zeros((10, 0)), 1.0, 0, 22)
    covariance = np.diag((direct_se / smoothed_se) ** 2)
    found = model.predict(Direct((direct / smoothed_se)[None], covariance[None], np.ones((1, 10), bool), {}))
    estimate = [26.6, 32.9, 82.9, 96.1, 84.8, 96.6, 63.8, 81.9, 4.2, 5.8]
    se = [0.95, 1.25, 1.06, 0.30, 1.19, 0.36, 1.80, 1.24, 0.29, 0.53]
    assert_allclose(found.estimate[0] * smoothed_se, estimate, atol=0.6)
    assert_allclose(np.sqrt(found.mse[0]) * smoothed_se, se, atol=0.05)


def test_vanished_factor_warns_and_leaves_the_mse_independent_of_row_order():
    frame, options, _ = factor_sample(10, noise=2, second=0, size=5)
    with pytest.warns(sae.BoundaryWarning, match="fewer than factors=2"):
        result = sae.factor_composite(frame, **options)
    other = sae.factor_composite(frame.reverse(), **options).sort("area", maintain_order=True)
    assert_allclose(other["mse"], result["mse"], rtol=1e-5)


def test_predict_keeps_the_row_order_across_groups():
    frame, options, _ = factor_sample(1, regions=30, size=4)
    frame = frame.with_columns(wave=pl.col("area") % 2)
    fit = sae.fit.factor_composite(frame, **options, over="wave")
    assert_frame_equal(fit.predict(frame.lazy()).collect(), fit.estimates)
