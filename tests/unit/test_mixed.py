"""The two-fold model and the general linear mixed model against the same formulas on dense matrices."""

import pickle

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import sae_polars as sae
from sae_polars.unit import sparse_factor
from tests.unit.surveys import CENSUS, MODEL, POPULATION, SAMPLE, X, averages, dense, same

AREA, CLUSTER, TRADE = same(CENSUS, "area"), same(CENSUS, "area", "cluster"), same(CENSUS, "trade")
UNIT, SCALED = np.eye(CENSUS.height), np.diag(CENSUS["k"].to_numpy() ** 2)
X1 = CENSUS["x1"].to_numpy()
CLUSTERS = sae.population_means(CENSUS, X, domain=["area", "cluster"], scale="k")
TRADES = sae.population_means(CENSUS, X, domain=["area", "trade"], scale="k")
GENERAL = {**MODEL, "random": [sae.RandomEffect("area", slopes="x1"), "trade"], "population": TRADES}


def check(result, model, means, finite, restricted=True):
    assert_allclose(model.score(restricted), 0, atol=1e-7)
    assert_allclose(result["estimate"], model.weights(means, finite)[0] @ model.y)
    assert_allclose(result["mse"], model.mse(means, finite, restricted), rtol=1e-7, atol=1e-12)


def general_model(fit, unit):
    first, slope, rho, trade, error = fit.parameters.values()
    parts = [AREA, AREA * np.outer(X1, X1), AREA * np.add.outer(X1, X1), TRADE, unit]
    return dense(parts, [first, slope, rho * np.sqrt(first * slope), trade, error])


@pytest.mark.parametrize(
    ("method", "scale", "size"), [("reml", None, None), ("reml", "k", "N"), ("ml", None, "N")]
)
def test_two_fold_at_both_levels(method, scale, size):
    options = {**MODEL, "population": CLUSTERS, "method": method, "scale": scale, "size": size}
    fit = sae.fit.nested_error(SAMPLE, "y", **options, subdomain="cluster", count=None if size else "N")
    model = dense([AREA, CLUSTER, SCALED if scale else UNIT], list(fit.parameters.values()))
    assert fit.domain == ("area", "cluster")
    assert fit.log_likelihood == pytest.approx(model.log_likelihood())
    check(fit.estimates, model, averages(CENSUS, "area", "cluster"), bool(size), method == "reml")
    check(fit.tables["domains"], model, averages(CENSUS, "area"), bool(size), method == "reml")


def test_two_fold_areas_leave_out_the_cluster_effects():
    fit = sae.fit.nested_error(SAMPLE, "y", **MODEL, subdomain="cluster")
    model = dense([AREA, CLUSTER, UNIT], list(fit.parameters.values()))
    model.errors = 2
    assert fit.estimates["note"].str.contains("'area:cluster' are taken to average zero").all()
    check(fit.estimates, model, averages(CENSUS, "area"), False)
    finer = sae.nested_error(SAMPLE, "y", **{**MODEL, "population": CLUSTERS}, subdomain="cluster")
    assert_frame_equal(fit.predict(CLUSTERS.lazy()).collect(), finer)


@pytest.mark.parametrize(("method", "scale", "sizes"), [("reml", None, "count"), ("ml", "k", "size")])
def test_crossed_effects_and_slopes(method, scale, sizes):
    fit = sae.fit.linear_mixed(SAMPLE, "y", **GENERAL, method=method, scale=scale, **{sizes: "N"})
    model, means = general_model(fit, SCALED if scale else UNIT), averages(CENSUS, "area")
    check(fit.estimates, model, means, sizes == "size", method == "reml")
    assert fit.log_likelihood == pytest.approx(model.log_likelihood())
    assert_allclose(fit.coefficients["se"], np.sqrt(np.diag(model.covariance)))
    error, shares = model.weights(means, sizes == "size")[1], np.linspace(0, 1, len(means))
    found = fit._parts[0].model.cross_error(shares, np.zeros(len(means), int), 1)
    assert_allclose(found, shares @ error @ shares - shares**2 @ np.diag(error))


def test_any_combination():
    fit = pickle.loads(pickle.dumps(sae.fit.linear_mixed(SAMPLE, "y", **GENERAL, count="N")))
    rows = []
    for sign, unit in [(1.0, CENSUS.row(0, named=True)), (-1.0, CENSUS.row(85, named=True))]:
        fixed = {"intercept": 1, "x1": unit["x1"], "x2": unit["x2"]}
        fixed |= {f"kind={level}": unit["kind"] == level for level in ("rural", "town")}
        rows += [{"term": name, "weight": sign * value} for name, value in fixed.items()]
        rows += [
            {"area": unit["area"], "term": name, "weight": sign * fixed[name]} for name in ("intercept", "x1")
        ]
        rows += [{"trade": unit["trade"], "term": "intercept", "weight": sign}]
    weights = pl.DataFrame(rows).with_columns(target=pl.lit("gap"))
    check(fit.combine(weights), general_model(fit, UNIT), (UNIT[0] - UNIT[85])[None], False)

    effects = fit.tables["effects"]
    each = effects.select("area", "trade", "term", target=pl.int_range(pl.len()), weight=1.0)
    assert_allclose(fit.combine(each)["estimate"], effects["estimate"])
    assert (fit.combine(each)["se"] >= effects["se"]).all()
    with pytest.raises(sae.DataError, match="x2"):
        fit.combine(pl.DataFrame({"target": "a", "area": 1, "term": "x2", "weight": 1.0}))
    with pytest.raises(sae.ArgumentError, match="county"):
        fit.combine(pl.DataFrame({"target": "a", "county": 1, "term": "intercept", "weight": 1.0}))


def test_one_intercept_is_the_nested_error_model():
    general, plain = (
        sae.fit.linear_mixed(SAMPLE, "y", **MODEL, random="area"),
        sae.fit.nested_error(SAMPLE, "y", **MODEL),
    )
    assert_allclose(general.estimates["estimate"], plain.estimates["estimate"])
    assert_allclose(general._parts[0].model.residuals().effect, plain._parts[0].model.residuals().effect)
    assert_allclose(general.tables["effects"]["se"], plain.tables["effects"]["se"])


@pytest.mark.filterwarnings("ignore::sae_polars.BoundaryWarning")
@pytest.mark.parametrize("seed", range(6))
def test_the_highest_of_several_peaks_is_found(seed):
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(10), rng.integers(2, 6, 10))
    level, own = 4 * rng.normal(size=10)[area], 0.5 * rng.normal(size=len(area))
    frame = pl.DataFrame(
        {"area": area, "x": level + own, "y": level - 1.5 * own + 0.4 * rng.normal(size=len(area))}
    )
    options = {"x": "x", "domain": "area", "population": frame.group_by("area").mean(), "method": "ml"}
    general = sae.fit.linear_mixed(frame, "y", random="area", **options)
    assert general.log_likelihood == pytest.approx(sae.fit.nested_error(frame, "y", **options).log_likelihood)


def test_an_effect_that_the_population_lacks_is_noted():
    result = sae.linear_mixed(SAMPLE, "y", **{**GENERAL, "population": POPULATION})
    assert result["note"].str.contains("'trade' are taken to average zero").all()


def test_a_left_out_effect_that_covers_whole_domains_gets_a_warning():
    frame = CENSUS.with_columns(state=pl.col("area") // 3).with_columns(pl.col("y") + 5 * pl.col("state"))
    options = {**MODEL, "random": ["state", "area"]}
    with pytest.warns(sae.SaeWarning, match="one level of 'state'"):
        sae.linear_mixed(frame.filter("sampled"), "y", **options)
    options["population"] = sae.population_means(frame, X, domain=["state", "area"])
    result = sae.linear_mixed(frame.filter("sampled"), "y", **options)
    assert_allclose(result["estimate"], averages(frame, "area") @ frame["y"].to_numpy(), atol=3)


def test_the_mse_at_zero_is_right_beside_one_huge_area():
    rng = np.random.default_rng(0)
    area = np.concatenate([np.repeat(np.arange(1, 2001), 2), np.zeros(50_000, int)])
    frame = pl.DataFrame({"area": area, "y": rng.normal(size=len(area))})
    frame = frame.with_columns(pl.col("y") - pl.col("y").mean().over("area"))
    with pytest.warns(sae.BoundaryWarning):
        fit = sae.fit.linear_mixed(
            frame, "y", random="area", domain="area", population=frame.select("area").unique()
        )
    # With V = σ²ₑI, the matrix Z'PZ is (diag n - nn'/Σn)/σ²ₑ.
    n, rows = np.bincount(area), len(area)
    own, squares = n - n**2 / rows, n @ n - 2 * (n**3).sum() / rows + (n @ n / rows) ** 2
    variance = 2 / (squares - own.sum() ** 2 / (rows - 1))
    products = n**2 - n * (n @ n) / rows
    g3 = own - 2 * products / rows + n @ products / rows**2
    assert_allclose(
        fit.estimates["mse"], fit.parameters["sigma2_e"] * (1 / rows + 2 * g3 * variance), rtol=1e-6
    )


def test_a_variance_at_zero_is_a_fit_with_its_mse():
    frame = CENSUS.with_columns(pl.col("y") - pl.col("y").filter("sampled").mean().over("trade"))
    options = {"random": ["area", "trade"], "domain": "area", "population": TRADES, "count": "N"}
    with pytest.warns(sae.BoundaryWarning, match="trade"):
        fit = sae.fit.linear_mixed(frame.filter("sampled"), "y", **options)
    assert fit.parameters["sigma2_v[trade]"] == 0
    model = dense([AREA, TRADE, UNIT], list(fit.parameters.values()), frame)
    model.__init__(model.x[:, :1], frame["y"].to_numpy(), model.seen, model.parts, model.theta)
    assert model.score(True)[1] < 0
    assert_allclose(fit.estimates["mse"], model.mse(averages(CENSUS, "area"), False, True), rtol=1e-7)


@pytest.mark.parametrize("diagonal", [30, 30 + 0.01j])
@pytest.mark.parametrize("links", [300, 700, 3000])
def test_sparse_factor(links, diagonal):
    rng, size = np.random.default_rng(links), 400
    one, other = (np.concatenate([rng.integers(0, size, links), np.arange(size)]) for _ in range(2))
    matrix = np.zeros((size, size))
    matrix[one, other] = rng.uniform(-1, 1, len(one))
    matrix = matrix + matrix.T + diagonal * np.eye(size)
    pattern = sparse_factor.Pattern.of(one, other, np.arange(size))
    values, positions = np.zeros(pattern.length, matrix.dtype), pattern.positions(one, other)
    values[positions] = matrix[one, other]
    factor, inverse, right = pattern.factor(values), np.linalg.inv(matrix), rng.normal(size=(size, 2))
    assert factor.log_determinant == pytest.approx(
        np.log(np.linalg.eigvalsh(matrix.real) + 1j * diagonal.imag).sum()
    )
    assert_allclose(factor.solve(right), inverse @ right)
    if not diagonal.imag:
        assert_allclose(factor.selected_inverse()[positions], inverse[one, other])
    rows = rng.normal(size=(30, size)) * (rng.uniform(size=(30, size)) < 0.01)
    assert_allclose(
        factor.quadratic_forms(sparse_factor.scipy.sparse.csr_array(rows)), np.diag(rows @ inverse @ rows.T)
    )


def test_too_much_fill_is_refused(monkeypatch):
    monkeypatch.setattr(sparse_factor, "MOST_ENTRIES", 1000)
    one, other = np.random.default_rng(1).integers(0, 1000, (2, 4000))
    with pytest.raises(sae.DataError, match="limit"):
        sparse_factor.Pattern.of(one, other, np.arange(1000))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"random": []}, sae.ArgumentError, "1 to 30"),
        ({"random": [["area", "cluster"]]}, sae.ArgumentError, "RandomEffect"),
        ({"random": ["area", sae.RandomEffect("area", slopes="x1")]}, sae.ArgumentError, "twice"),
        ({"random": sae.RandomEffect("area", slopes="kind")}, sae.ArgumentError, "kind"),
        ({"random": sae.RandomEffect("area", slopes="w")}, sae.ArgumentError, "'w'"),
        ({"random": sae.RandomEffect("area", intercept=False)}, sae.ArgumentError, "intercept or a slope"),
        ({"random": sae.RandomEffect("area", correlated=False)}, sae.ArgumentError, "no effect"),
        ({"count": "N"}, sae.ArgumentError, "no effect"),
        ({"random": ["area", "trade"], "population": TRADES}, sae.DataError, "size= or count="),
        ({"random": ["area", "copy"]}, sae.DataError, "'area', 'copy'"),
        ({"random": ["area", "sort"]}, sae.DataError, "variances of 'sort'"),
        ({"random": ["area", "sort"], "method": "ml"}, sae.DataError, "variances of 'sort'"),
        ({"random": "sampled"}, sae.DataError, "one level"),
        ({"random": "w"}, sae.DataError, "unit error"),
        ({"random": sae.RandomEffect("area", slopes=pl.lit(2.0).alias("N"))}, sae.DataError, "constant"),
    ],
)
def test_unsound_models_are_named(changes, error, message):
    frame = SAMPLE.with_columns(copy=pl.col("area") + 100, sort="kind")
    with pytest.raises(error, match=message):
        sae.linear_mixed(frame, "y", **{**MODEL, "random": "area", **changes})
