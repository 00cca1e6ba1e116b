import pickle

import numpy as np
import polars as pl
import pytest
import scipy.linalg
from polars.testing import assert_frame_equal

import sae_polars as sae
from tests.correlated import samples
from tests.correlated.dense import Dense, agrees

SIGMA = np.array([[1, 0.5, -0.4], [0.5, 2, 0.3], [-0.4, 0.3, 1.5]])
WIDE = samples.outcomes(50, SIGMA, missing=[1, 9, 11, 30, 31, 32])
MODEL = {**samples.outcome_options(3), "x": {"y0": "x", "y1": ["x", "w"], "y2": None}, "domain": "area"}
PAIRS = [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)]


def fit(frame=WIDE, **options):
    return sae.fit.multivariate_fay_herriot(frame, **{**MODEL, **options})


def matrix(theta):
    found = np.zeros((3, 3))
    for pair, value in zip(PAIRS, theta, strict=False):
        found[pair] = found[pair[::-1]] = value
    return found


def dense(frame, effects=matrix):
    rows = frame.to_dicts()
    x = np.vstack([scipy.linalg.block_diag([1, row["x"]], [1, row["x"], row["w"]], [1]) for row in rows])
    psi = scipy.linalg.block_diag(*map(matrix, frame.select("v0", "v1", "v2", "c01", "c02", "c12").rows()))
    y = frame.select("y0", "y1", "y2").to_numpy().ravel()
    return Dense(x, y, psi, lambda theta: np.kron(np.eye(len(rows)), effects(theta)))


def same(one, other, tolerance=1e-7):
    assert_frame_equal(one.select("estimate", "mse"), other.select("estimate", "mse"), rel_tol=tolerance)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("structure", ["unstructured", "diagonal"])
def test_equals_the_dense_formulas(structure, method):
    found = fit(structure=structure, method=method)
    theta = found.tables["area_covariance"]["covariance"]
    agrees(found, dense(WIDE), theta, method, tolerance=1e-6, restricted=False)
    assert found.parameters["sigma2_v[y1]"] == theta[1]
    assert found.coefficients["term"][3] == "y1:x"
    assert ("rho_v[y0,y1]" in found.parameters) == (structure == "unstructured")


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_independent_outcomes_are_separate_fay_herriot_models(method):
    found = fit(covariance=None, structure="diagonal", method=method).estimates
    for j, (name, x) in enumerate(MODEL["x"].items()):
        alone = sae.fay_herriot(WIDE, name, variance=f"v{j}", x=x, method=method)
        same(found.filter(variable=name), alone, 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_singular_covariance_is_the_constrained_maximum(seed):
    frame = samples.outcomes(15, 0.05 * (0.95 + 0.05 * np.eye(3)), seed).with_columns(
        pl.col("y2") - pl.col("x")
    )
    with pytest.warns(sae.BoundaryWarning):
        found = fit(frame)
    theta = found.tables["area_covariance"]["covariance"].to_numpy()
    # At a maximum over semi-definite matrices, no such matrix is a direction of ascent, and Σ itself is flat.
    slope = matrix(dense(frame).solve(theta)["score"] * [1, 1, 1, 0.5, 0.5, 0.5])
    assert np.linalg.eigvalsh(matrix(theta))[0] > -1e-12
    assert np.linalg.eigvalsh(slope)[-1] < 1e-5
    assert np.abs(slope @ matrix(theta)).max() < 1e-5


def test_zero_variance_is_named():
    frame = WIDE.with_columns(y2=(pl.col("y2") - pl.col("truth2")) * 0.1)
    with pytest.warns(sae.BoundaryWarning, match="'y2' is estimated at zero"):
        assert fit(frame, structure="diagonal").parameters["sigma2_v[y2]"] == 0


def test_outcomes_may_differ_in_unit_and_order():
    want = fit().estimates
    frame = WIDE.with_columns(pl.col("y0", "c01", "c02") * 1e6, pl.col("v0") * 1e12)
    got = fit(frame, y=["y2", "y0", "y1"], variance=["v2", "v0", "v1"]).estimates.sort("area", "variable")
    unit = pl.when(pl.col("variable") == "y0").then(1e6).otherwise(1)
    same(got.with_columns(pl.col("estimate") / unit, pl.col("mse") / unit**2), want, 1e-5)


def test_long_result():
    found = fit()
    result = found.estimates
    assert found.domain == ("area", "variable")
    assert result.columns[:7] == ["area", "x", "w", "truth0", "truth1", "truth2", "variable"]
    assert result["variable"].head(4).to_list() == ["y0", "y1", "y2", "y0"]
    assert result["direct"].head(3).to_list() == list(WIDE.select("y0", "y1", "y2").row(0))
    assert result["note"].is_not_null().arg_true().to_list() == [1, 9, 11, 30, 31, 32]
    assert result["estimate"][1] != result["synthetic"][1]
    assert result["estimate"][31] == result["synthetic"][31]
    assert fit(mse="none").estimates["mse"].null_count() == 150


def test_prediction():
    found = pickle.loads(pickle.dumps(fit()))
    same(found.predict(WIDE[[3]]), found.estimates[9:12])
    same(found.predict(WIDE.lazy().select("area", "x", "w")).collect(), found.estimates)
    same(found.predict(WIDE[[10]].select("x", "w", area=999)), found.estimates[30:33])
    both = pl.concat([WIDE.with_columns(wave=1), WIDE.with_columns(wave=2)])
    lazy = fit(both, over="wave").predict(both.lazy().select("area", "x", "w", "wave"))
    assert lazy.collect().schema == lazy.collect_schema()
    same(lazy.collect().filter(wave=2), found.estimates)


def test_covariate_that_depends_on_other_rows_is_not_recomputed():
    with pytest.raises(sae.DataError, match="depends on other rows"):
        fit(x=pl.col("x") - pl.col("x").mean()).predict(WIDE.head(3))


@pytest.mark.parametrize("dtype", [pl.Float64, pl.Float32])
def test_shares_that_add_up_to_one_are_refused(dtype):
    y0, y1, v0, v1, c01 = map(pl.col, ("y0", "y1", "v0", "v1", "c01"))
    frame = WIDE.with_columns(y2=1 - y0 - y1, v2=v0 + v1 + 2 * c01, c02=-v0 - c01, c12=-v1 - c01)
    with pytest.raises(sae.DataError, match="Leave one of them out"):
        fit(frame.cast({pl.Float64: dtype}), x="x")


def test_errors_far_below_the_effects_keep_their_size():
    result = fit(WIDE.drop_nulls().with_columns(pl.col(r"^[vc]\d+$") * 1e-15)).estimates
    np.testing.assert_allclose(result["mse"], result["direct_mse"], rtol=1e-6)


def test_degenerate_variances():
    frame = WIDE.with_columns(
        pl.when(pl.col("area") != 5).then(pl.col("v0", "c01", "c02")).otherwise(0.0).name.keep()
    )
    with pytest.raises(sae.DataError, match="'v0' is zero"):
        fit(frame)
    assert fit(frame, degenerate="exact").estimates.select("estimate", "mse").row(15) == (WIDE["y0"][5], 0)
    dropped = WIDE.with_columns(y0=pl.when(pl.col("area") != 5).then("y0"))
    same(fit(frame, degenerate="unsampled").estimates, fit(dropped).estimates)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (pl.col("c01") * 3, "not positive semi-definite"),
        (pl.when(pl.col("area") != 7).then("c12").alias("c12"), r"'c12' is null in 1 area \(area 7\)"),
        (pl.col("c12") / 0, "'c12' is infinite"),
        (pl.col("v1") * -1, "'v1' is negative"),
        (pl.when(pl.col("area") < 2).then("y1").alias("y1"), "outcome 'y1'.*3 coefficients"),
        (
            [pl.when(pl.col("area") % 2 == j).then(f"y{j}").alias(f"y{j}") for j in (0, 1)],
            "structure='diagonal'",
        ),
    ],
)
def test_bad_data_is_named(change, message):
    with pytest.raises(sae.DataError, match=message):
        fit(WIDE.with_columns(change))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": "y0"}, "use fay_herriot"),
        ({"variance": ["v0", "v1"]}, "2 columns for the 3 outcomes"),
        ({"x": {"y0": "x"}}, "Name each outcome"),
        ({"covariance": {("y0", "y9"): "c01"}}, "not a pair"),
        ({"covariance": {("y0", "y0"): "c01"}}, "not a pair"),
        ({"covariance": {("y0", "y1"): "c01", ("y1", "y0"): "c01"}}, "duplicated"),
        ({"covariance": "c01"}, "maps pairs"),
        ({"structure": "full"}, "structure="),
        (
            {
                "y": [pl.col("y0") + j for j in range(16)],
                "variance": ["v0"] * 16,
                "covariance": None,
                "x": None,
            },
            "limited to 15",
        ),
    ],
)
def test_bad_arguments_are_refused_at_the_call(options, message):
    with pytest.raises(sae.ArgumentError, match=message):
        sae.multivariate_fay_herriot(WIDE.lazy(), **{**MODEL, **options})


def test_column_named_like_a_result_is_refused():
    with pytest.raises(sae.ArgumentError, match="'variable' would be overwritten"):
        fit(WIDE.with_columns(variable=1))
