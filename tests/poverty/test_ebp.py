"""`ebp` against dense formulas, numerical integrals and brute-force simulation."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import integrate, optimize, special, stats

import sae_polars as sae
from benchmarks.cases.poverty_mse import STUDIES, relative_bias
from sae_polars import kernels
from sae_polars.unit.poverty.transforms import Transform
from tests.poverty.households import X, matrix, tables

SURVEY, CENSUS = tables()
LINE = 5000
EXACT = ["mean", "headcount", "poverty_gap", "poverty_severity"]
AREA = SURVEY["area"].to_numpy()


def fit(survey=SURVEY, census=CENSUS, **options):
    return sae.fit.ebp(survey, "income", **{"x": X, "domain": "area", "census": census, **options})


def column(result, name="estimate"):
    """Areas by indicators."""
    frame = result.estimates if isinstance(result, sae.Fit) else result
    return frame[name].to_numpy().reshape(-1, frame["indicator"].n_unique())


def dense(t, method="reml"):
    """The maximum of the likelihood with the full covariance matrix: its value, β, σ²v, σ²e and effects."""
    x, same = matrix(SURVEY), AREA[:, None] == AREA
    freedom = len(t) - x.shape[1] * (method == "reml")

    def at(ratio):
        inverse = np.eye(len(t)) - same * ratio / (1 + 12 * ratio)
        information = x.T @ inverse @ x
        beta = np.linalg.solve(information, x.T @ inverse @ t)
        whitened = inverse @ (t - x @ beta)
        sigma2 = (t - x @ beta) @ whitened / freedom
        value = freedom * (np.log(2 * np.pi * sigma2) + 1) + 18 * np.log1p(12 * ratio)
        value += np.linalg.slogdet(information)[1] * (method == "reml")
        return -value / 2, beta, ratio * sigma2, sigma2, ratio * np.bincount(AREA, whitened, 20)

    return at(optimize.minimize_scalar(lambda r: -at(r)[0], bounds=(0, 3), options={"xatol": 1e-9}).x)


def census_law(beta, sigma2_v, sigma2_e, effects, gamma=None):
    """Each census unit's mean, and each area's variance of the effect."""
    if gamma is None:
        gamma = (np.arange(20) < 18) * sigma2_v / (sigma2_v + sigma2_e / 12)
    return (matrix(CENSUS) @ beta).reshape(20, 60) + effects[:, None], sigma2_v * (1 - gamma)


def terms(y, line=LINE):
    gap = np.maximum(1 - y / line, 0)
    return np.array([y, y < line, gap, gap**2])


@pytest.mark.parametrize(
    "transform",
    [
        Transform(None),
        Transform(0.0, 0.3, 2.0),
        Transform(0.0, -0.2),
        *(Transform(power, 0.3, 2.0, 9.0) for power in (-1.0, -0.3, 0.001, 0.4, 1.0)),
        *(Transform(power, 0.0, 2.0) for power in (1.5, 2.0)),
    ],
    ids=lambda item: f"{item.power}",
)
def test_expected_terms_equal_adaptive_integrals(transform):
    centre, spread, line = np.array([-0.4, 0.2, 1.1]), np.array([0.3, 0.6, 0.9]), 1.7
    shortfall, (mean, variance) = transform.shortfall(centre, spread, line, 4), transform.mean(centre, spread)
    power, cut = transform.power, transform.forward(np.array([line]))[0]
    kinks = [cut, *([-1 / power, transform.forward(np.array([9.0]))[0]] if power else [])]

    def integrand(t):
        y = transform.backward(np.array([t]))[0]
        values = [*((y < line) * (1 - y / line) ** np.arange(5)), y, y * y]
        return np.outer(values, np.exp(-(((t - centre) / spread) ** 2) / 2) / (spread * np.sqrt(2 * np.pi)))

    want, _ = integrate.quad_vec(integrand, -9, 12, points=kinks, epsrel=1e-10)
    got = [*shortfall, mean, variance + mean**2]
    np.testing.assert_allclose(got, want, rtol=1e-8, atol=1e-9)
    y = np.array([0.25, 1.0, 8.0])
    np.testing.assert_allclose(transform.backward(transform.forward(y).copy()), y, rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "forward", "backward"),
    [
        ({"transform": "identity"}, lambda y: y, lambda t: t),
        ({"transform": "log", "method": "ml"}, np.log, np.exp),
        ({"transform": "log", "shift": 700}, lambda y: np.log(y + 700), lambda t: np.exp(t) - 700),
        (
            {"transform": "box_cox", "power": 0.3},
            lambda y: special.boxcox(y, 0.3),
            lambda t: special.inv_boxcox(t, 0.3),
        ),
    ],
    ids=["identity", "log", "shifted", "box_cox"],
)
def test_exact_indicators_agree_with_brute_force(options, forward, backward):
    found = fit(indicators=EXACT, threshold=LINE, size="people", **options)
    _, beta, sigma2_v, sigma2_e, effects = dense(
        forward(SURVEY["income"].to_numpy()), options.get("method", "reml")
    )
    assert found.coefficients["estimate"].to_numpy() == pytest.approx(beta, rel=1e-6)
    assert [found.parameters["sigma2_v"], found.parameters["sigma2_e"]] == pytest.approx(
        [sigma2_v, sigma2_e], rel=1e-5
    )
    assert found.tables["effects"]["effect"].to_numpy() == pytest.approx(effects[:18], rel=1e-5)

    centre, variance = census_law(beta, sigma2_v, sigma2_e, effects)
    rng, people = np.random.default_rng(1), CENSUS["people"].to_numpy().reshape(20, 60)
    t = centre + rng.normal(0, np.sqrt(variance), (1500, 20))[..., None]
    drawn = (terms(backward(t + rng.normal(0, np.sqrt(sigma2_e), t.shape))) * people).sum(-1) / people.sum(-1)
    score = (column(found).T - drawn.mean(axis=1)) / (drawn.std(axis=1) / np.sqrt(1500))
    assert np.abs(score).max() < 4
    assert np.abs(score.mean(axis=1)).max() < 0.8


def test_simulated_indicators_agree_with_brute_force():
    names = ["gini", "quantile_10", "median", "quintile_share_ratio"]
    found = fit(indicators=names, draws=1000, seed=1, geographies=[[]])
    _, *parameters = dense(np.log(SURVEY["income"].to_numpy()))
    centre, variance = census_law(*parameters)
    rng = np.random.default_rng(2)
    t = centre + rng.normal(0, np.sqrt(variance), (1000, 20))[..., None]
    y = np.exp(t + rng.normal(0, np.sqrt(parameters[2]), t.shape))

    def measures(y):
        y, n = np.sort(y), y.shape[-1]
        gini = 2 * (y @ np.arange(1, n + 1)) / (n * y.sum(-1)) - (n + 1) / n
        quantiles = np.quantile(y, [0.1, 0.5], axis=-1, method="averaged_inverted_cdf")
        return np.stack([gini, *quantiles, y[..., -n // 5 :].sum(-1) / y[..., : n // 5].sum(-1)], -1)

    drawn = np.concatenate([measures(y.reshape(1000, 1, -1)), measures(y)], axis=1)
    score = (column(found) - drawn.mean(axis=0)) / (drawn.std(axis=0) * np.sqrt(2 / 1000))
    assert np.abs(score).max() < 4
    assert np.abs(score.mean(axis=0)).max() < 0.8


def test_weighted_rank_indicators_equal_functions_of_the_people_one_by_one():
    def each(measure):
        return lambda values, weights: measure(np.repeat(values, weights.astype(int)))

    def share_ratio(y):
        fifths = np.repeat(y, 5).reshape(5, -1).sum(axis=1)
        return fifths[4] / fifths[0]

    own = {
        "a": each(lambda y: np.abs(y - y[:, None]).mean() / (2 * y.mean())),
        "b": each(lambda y: np.quantile(y, 0.25, method="averaged_inverted_cdf")),
        "c": each(share_ratio),
    }
    named = {"d": "gini", "e": "quantile_25", "f": "quintile_share_ratio"}
    found = column(fit(indicators={**own, **named}, size="people", draws=5, seed=3))
    np.testing.assert_allclose(found[:, :3], found[:, 3:], rtol=1e-12)


def test_a_function_is_simulated_to_the_exact_value_and_mse():
    def share_poor(values, weights):
        return np.average(values < LINE, weights=weights)

    options = {"threshold": LINE, "size": "people", "mse": "bootstrap", "replicates": 60, "seed": 1}
    found = fit(indicators=[share_poor, "headcount"], draws=20, **options)
    assert found.estimates["indicator"][:2].to_list() == ["share_poor", "headcount"]
    simulated, exact = column(found).T
    assert np.abs(simulated - exact).max() < 0.06
    simulated, exact = column(found, "mse").mean(axis=0)
    assert simulated == pytest.approx(exact, rel=0.12)


def test_normal_draws_are_normal_and_independent():
    draws = kernels.census.normal_draws(np.random.default_rng(1), 2, 200_000, 2.0) / 2
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert (draws**4).mean() == pytest.approx(3, abs=0.06)
    assert np.abs(np.corrcoef([*draws, *draws**2]) - np.eye(4)).max() < 0.015


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("transform", ["box_cox", "log_shift"])
def test_estimated_parameter_maximises_the_dense_likelihood(transform, method):
    survey = SURVEY.with_columns(income=pl.col("income") - 400)
    y, found = survey["income"].to_numpy(), fit(survey, transform=transform, method=method)

    def likelihood(value):
        """Scaled so that the Jacobian is one."""
        if transform == "box_cox":
            return dense(special.boxcox(y, value) / stats.gmean(y) ** (value - 1), method)[0]
        return dense(np.log(y + value) * stats.gmean(y + value), method)[0]

    best, step = (
        (found.parameters["power"], 1e-3) if transform == "box_cox" else (found.parameters["shift"], 3)
    )
    below, at, above = (likelihood(best + offset) for offset in (-step, 0, step))
    assert at > max(below, above)
    assert abs(above - below) < 0.1 * (2 * at - above - below)
    if method == "ml":
        assert found.log_likelihood == pytest.approx(at, rel=1e-9)
    fixed = {"transform": "box_cox", "power": best} if transform == "box_cox" else {"shift": best}
    assert_frame_equal(fit(survey, method=method, **fixed).estimates, found.estimates, rel_tol=1e-9)


def test_negative_power_is_found_and_gives_finite_means():
    survey = SURVEY.with_columns(income=(1 - 0.35 * (pl.col("income").log() - 8.8)) ** (-1 / 0.35))
    found = fit(
        survey,
        transform="box_cox",
        indicators=["mean", "gini"],
        mse="bootstrap",
        replicates=5,
        draws=4,
        seed=1,
    )
    assert found.parameters["power"] == pytest.approx(-0.35, abs=0.15)
    assert found.estimates["mse"].null_count() == 0
    assert column(found)[:, 0].mean() == pytest.approx(survey["income"].mean(), rel=0.15)


def test_survey_weights_give_the_pseudo_ebp():
    t, w, x = np.log(SURVEY["income"].to_numpy()), SURVEY["w"].to_numpy(), matrix(SURVEY)
    _, _, sigma2_v, sigma2_e, _ = dense(t)
    share = (np.arange(18)[:, None] == AREA) * w
    share /= share.sum(axis=1, keepdims=True)
    gamma = sigma2_v / (sigma2_v + sigma2_e * (share**2).sum(axis=1))
    left = (x - (gamma[:, None] * share @ x)[AREA]).T * w
    beta = np.linalg.solve(left @ x, left @ t)
    effects = np.pad(gamma * (share @ (t - x @ beta)), (0, 2))
    centre, variance = census_law(beta, sigma2_v, sigma2_e, effects, np.pad(gamma, (0, 2)))
    want = special.ndtr((np.log(LINE) - centre) / np.sqrt(variance + sigma2_e)[:, None]).mean(axis=1)
    assert column(fit(weight="w", indicators="headcount", threshold=LINE))[:, 0] == pytest.approx(
        want, rel=1e-6
    )


def test_several_lines_equal_separate_runs():
    survey = SURVEY.with_columns(pl.col("w").round())
    options = {"indicators": ["headcount", "poverty_gap"], "weight": "w", "size": "people"}
    found = fit(survey, threshold=[4000, 5000.5], relative_threshold=0.6, **options).estimates
    names = [f"{name}_{line}" for name in options["indicators"] for line in ("4000", "5000.5", "60%")]
    assert found["indicator"][:6].to_list() == names
    people = np.repeat(survey["income"], (survey["w"] * survey["people"]).cast(int))
    assert found["threshold"][:3].to_list() == pytest.approx([4000, 5000.5, 0.6 * np.median(people)])
    for line, part in found.group_by("threshold"):
        assert column(part) == pytest.approx(column(fit(survey, threshold=line[0], **options)), rel=1e-12)


def test_geographies_are_means_of_their_cells():
    options = {"threshold": LINE, "size": "people", "mse": "bootstrap", "replicates": 10, "seed": 1}
    found = fit(geographies=["region", ["area", "kind"], "kind", []], **options).estimates
    level = found.partition_by("geography", as_dict=True)
    assert set(level) == {("area",), ("region",), ("area, kind",), ("kind",), ("all",)}
    alone = fit(**options)
    assert_frame_equal(level["area",].drop("region", "kind", "geography"), alone.estimates, rel_tol=1e-12)
    cells = level["area, kind",].drop("region").join(CENSUS.select("area", "region").unique(), on="area")
    for name, keys in {"region": ["region"], "kind": ["kind"], "all": []}.items():
        mean = (pl.col("estimate") * pl.col("size")).sum() / pl.col("size").sum()
        want = cells.group_by(*keys, "indicator").agg(mean, pl.col("size").sum())
        assert_frame_equal(level[name,].select(want.columns), want, check_row_order=False, rel_tol=1e-12)
    assert level["all",]["n"].to_list() == [SURVEY.height] * 3
    assert level["kind",]["n"].null_count() == 9
    total = sae.aggregate(alone, size="size").sort("indicator")
    assert total["mse"].to_numpy() == pytest.approx(
        level["all",].sort("indicator")["mse"].to_numpy(), rel=1e-5
    )


def test_cell_counts_equal_their_units():
    cells = CENSUS.with_columns(count=pl.int_range(pl.len()) % 4)
    units = cells[np.repeat(np.arange(cells.height), cells["count"])]
    options = {"indicators": [*EXACT, "gini"], "threshold": LINE, "size": "people", "geographies": "region"}
    options |= {"mse": "bootstrap", "replicates": 3, "draws": 3, "seed": 1}
    assert_frame_equal(
        fit(census=cells, count="count", **options).estimates,
        fit(census=units, **options).estimates,
        rel_tol=1e-11,
    )


@pytest.mark.parametrize("name", ["ebp, log", "logistic_mixed"])
def test_bootstrap_mse_is_nearly_unbiased(name):
    bias, coverage = relative_bias(STUDIES[name], 250, 25, 20)
    assert np.abs(bias).max() < 0.1
    assert 0.9 < coverage.mean() < 0.97
