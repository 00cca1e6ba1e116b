from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import sae_polars as sae
from tests.area import dense
from tests.samples import areas

MODEL = {"variance": "v", "x": ["x1", "x2"], "domain": "area"}
METHODS = ["reml", "ml", "fh", "pr", "adjusted"]
FRAME = areas(25, sigma2=2.0)
X, Y, PSI = dense.matrices(FRAME)
SIGMA2 = dense.estimate_sigma2(X, Y, PSI)
G1, G2, G3 = (np.diag(term) for term in dense.terms(X, PSI, SIGMA2))


def mse_of(frame=FRAME, **options):
    return sae.fay_herriot(frame, "y", **MODEL | options)["mse"].to_numpy()


def test_closed_forms():
    residual = Y - X @ dense.given(X, Y, PSI, SIGMA2)[0]
    realised = G3 * residual**2 / (SIGMA2 + np.diag(PSI))
    assert_allclose(mse_of(mse="naive_g1"), G1)
    assert_allclose(mse_of(mse="naive"), G1 + G2)
    assert_allclose(mse_of(mse="area_specific"), G1 + G2 + G3 + realised)
    assert_allclose(mse_of(mse="kass_steffey"), G1 + G2 + realised)
    assert np.isnan(mse_of(mse="none")).all()


@pytest.mark.parametrize("method", METHODS)
def test_conditional_mse_is_steins_formula_with_numerical_derivatives(method):
    def shift(y):
        return dense.given(X, y, PSI, dense.estimate_sigma2(X, y, PSI, method))[2] - y

    steps = 1e-4 * np.eye(len(Y))
    slope = np.array([(shift(Y + step) - shift(Y - step))[i] / 2e-4 for i, step in enumerate(steps)])
    want = np.diag(PSI) * (1 + 2 * slope) + shift(Y) ** 2
    assert_allclose(mse_of(mse="conditional", method=method), np.where(want > 0, want, np.nan), rtol=1e-5)


def test_jackknife_is_jiang_lahiri_wan():
    m, psi = len(Y), np.diag(PSI)
    best, want = dense.given(X, Y, PSI, SIGMA2)[2], G1.copy()
    for kept in ~np.eye(m, dtype=bool):
        data = X[kept], Y[kept], np.diag(psi[kept])
        sigma2 = dense.estimate_sigma2(*data)
        gamma, synthetic = sigma2 / (sigma2 + psi), X @ dense.given(*data, sigma2)[0]
        want += (m - 1) / m * ((gamma * Y + (1 - gamma) * synthetic - best) ** 2 - (gamma * psi - G1))
    assert_allclose(mse_of(mse="jackknife"), want, rtol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_one_step_jackknife_captures_what_the_exact_one_adds_to_g1(method):
    frame = areas(300)
    g1 = mse_of(frame, method=method, mse="naive_g1")
    exact, quick = (mse_of(frame, method=method, mse=mse) - g1 for mse in ("jackknife", "jackknife_one_step"))
    assert np.abs(quick - exact).mean() < 0.1 * np.abs(exact).mean()


def test_jackknife_names_an_area_that_cannot_be_deleted():
    frame = FRAME.with_columns(capital=pl.col("area") == "a002")
    with pytest.raises(sae.DataError, match="a002"):
        mse_of(frame, x="capital", mse="jackknife")


def test_bootstraps_approach_their_second_order_expansions():
    frame = areas(100, sigma2=2.0)
    terms = sae.fit.fay_herriot(frame, "y", **MODEL).tables["mse_terms"]
    g1, g3 = terms["g1"].to_numpy(), terms["g3"].to_numpy()
    limits = {
        "bootstrap": mse_of(frame) - g3,
        "laird_louis": mse_of(frame, mse="kass_steffey") - g3,
        "butar_lahiri": mse_of(frame, mse="area_specific"),
    }
    for name, limit in limits.items():
        got = mse_of(frame, mse=name, replicates=3000, seed=2)
        assert np.abs(got - limit).mean() < 0.2 * np.abs(limit - g1).mean(), name


@pytest.mark.filterwarnings("ignore::sae_polars.BoundaryWarning")
def test_bootstrap_bias_and_coverage():
    options = MODEL | {"mse": "bootstrap", "replicates": 79}
    results = [sae.fay_herriot(areas(50, seed), "y", **options, seed=seed) for seed in range(200)]
    bias, coverage = dense.bias_and_coverage(pl.concat(results))
    assert abs(bias) < 0.1
    assert 0.93 < coverage < 0.97


def test_draws_depend_on_the_seed_alone():
    options = MODEL | {"mse": "bootstrap", "replicates": 60}
    local = sae.fay_herriot(FRAME, "y", **options, seed=4)
    with ThreadPoolExecutor(3) as pool:
        remote = sae.fay_herriot(FRAME, "y", **options, seed=4, executor=pool)
    assert_frame_equal(remote, local, check_exact=True)
    assert not np.allclose(mse_of(**options, seed=5), local["mse"])
