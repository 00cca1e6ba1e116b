"""The polynomial functions and the binomial likelihood, against SciPy."""

import numpy as np
import pytest
from scipy import integrate, optimize, special

from sae_polars.unit.poverty.quadrature import BinomialRows, fit_logistic, posterior


def binomial_rows(sigma, areas=25, each=3, trials=4.5, seed=1):
    rng = np.random.default_rng(seed)
    columns = np.vstack([np.ones(areas * each), rng.normal(size=areas * each)])
    chance = special.expit([-0.7, 0.8] @ columns + np.repeat(rng.normal(0, sigma, areas), each))
    successes = rng.binomial(9, chance) * trials / 9
    return BinomialRows(columns, successes, np.full(len(chance), trials), np.arange(areas + 1) * each)


def dense_log_likelihood(rows, beta, sigma):
    u = np.linspace(-9, 9, 1501)
    logit = (beta @ rows.columns)[:, None] + sigma * u
    terms = rows.successes[:, None] * logit - rows.trials[:, None] * np.logaddexp(0, logit)
    density = np.exp(np.add.reduceat(terms, rows.starts[:-1]) - u**2 / 2) / np.sqrt(2 * np.pi)
    return np.log(integrate.trapezoid(density, u)).sum()


def test_polynomials_are_accurate_to_rounding():
    import numba

    from sae_polars.kernels.elementary import exp, log, normal_cdf

    @numba.njit
    def evaluate(x, out):
        for i in range(len(x)):
            out[0, i], out[1, i], out[2, i] = exp(19 * x[i]), log(exp(19 * x[i])), normal_cdf(x[i])

    x = np.concatenate([np.linspace(-36, 36, 20_001), np.linspace(-0.1, 0.1, 2_001)])
    out = np.empty((3, len(x)))
    evaluate(x, out)
    np.testing.assert_allclose(out[0], np.exp(19 * x), rtol=2e-13)
    np.testing.assert_allclose(out[0, -2_001:], np.exp(19 * x[-2_001:]), rtol=1e-15)
    np.testing.assert_allclose(out[1], np.log(out[0]), rtol=1e-15)
    np.testing.assert_allclose(out[2], special.ndtr(x), rtol=5e-13)
    np.testing.assert_allclose(out[2], special.ndtr(x), rtol=0, atol=2e-15)


@pytest.mark.parametrize("sigma", [0.0, 0.3, 1.0, 2.0, 4.0])
def test_likelihood_equals_a_dense_integral(sigma):
    rows, beta = binomial_rows(sigma), np.array([-0.5, 1.0])
    want = dense_log_likelihood(rows, beta, sigma)
    assert posterior(rows, beta, sigma).log_likelihood == pytest.approx(want, rel=1e-8)


@pytest.mark.parametrize("sigma", [0.6, 3.0])
def test_fit_is_the_maximum_and_knows_its_curvature(sigma):
    rows = binomial_rows(sigma, trials=9.5)
    fit = fit_logistic(rows)

    def loss(values):
        return -dense_log_likelihood(rows, values[:2], values[2])

    best = optimize.minimize(loss, [0, 0, 1], method="BFGS")
    assert fit.converged
    assert [*fit.beta, fit.sigma] == pytest.approx(best.x, abs=1e-4)
    steps = 1e-3 * np.eye(3)
    curvature = [
        [sum(s * t * loss(best.x + s * a + t * b) for s in (1, -1) for t in (1, -1)) / 4e-6 for a in steps]
        for b in steps
    ]
    np.testing.assert_allclose(fit.information, curvature, rtol=1e-3, atol=1e-3)


def test_underdispersed_rows_give_a_variance_of_zero():
    fit = fit_logistic(binomial_rows(0.0, trials=2.0))
    assert fit.converged
    assert fit.sigma == 0


def test_huge_counts_reveal_each_area_effect():
    effects = np.random.default_rng(3).normal(-2, 0.7, 40)
    trials = np.full(40, 1e8)
    fit = fit_logistic(BinomialRows(np.ones((1, 40)), trials * special.expit(effects), trials, np.arange(41)))
    assert fit.converged
    assert [fit.beta[0], fit.sigma] == pytest.approx([effects.mean(), effects.std()], rel=1e-5)
