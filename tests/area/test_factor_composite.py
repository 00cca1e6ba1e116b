import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import sae_polars as sae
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


def test_deville_is_the_printed_algorithm():
    frame, options, _ = factor_sample(1, size=6, sd=0.8, correlation=0.2)
    y, v = arrays(frame, options)
    gamma, current = np.diag(y.var(axis=0, ddof=1)), y
    sd = np.sqrt(np.diag(gamma))
    for _ in range(4000):
        axes = np.linalg.eigh(np.cov((current / sd).T))[1][:, -2:]
        smoothed = current.mean(axis=0) + (current - current.mean(axis=0)) / sd @ axes @ axes.T * sd
        sigma2 = (((y - smoothed) ** 2).sum() - np.trace(v.sum(axis=0))) / (22 * np.trace(gamma))
        w = np.linalg.inv(v + sigma2 * gamma)
        current = (v @ w @ smoothed[:, :, None] + sigma2 * gamma @ w @ y[:, :, None])[:, :, 0]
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
