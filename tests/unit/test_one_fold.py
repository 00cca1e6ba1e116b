"""The nested error model against the same formulas on dense matrices."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import sae_polars as sae
from sae_polars.unit.components import Within, fit_components, profile
from sae_polars.unit.sample import Moments
from tests.unit.surveys import CENSUS, MODEL, POPULATION, SAMPLE, X, averages, dense, matrix, same

MEANS = averages(CENSUS, "area")
REGION = np.arange(len(MEANS)) % 3
SHARES = np.linspace(0.1, 0.5, len(MEANS))


def model_of(fit, scale):
    unit = np.diag(CENSUS["k"].to_numpy() ** 2) if scale else np.eye(CENSUS.height)
    return dense([same(CENSUS, "area"), unit], [fit.parameters["sigma2_v"], fit.parameters["sigma2_e"]])


def check_cross_error(fit, error):
    pairs = np.outer(SHARES, SHARES) * (error - np.diag(np.diag(error)))
    wanted = [pairs[np.ix_(index == REGION, index == REGION)].sum() for index in range(3)]
    assert_allclose(fit._parts[0].model.cross_error(SHARES, REGION, 3), wanted, rtol=1e-7)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(("scale", "size"), [(None, None), ("k", None), (None, "N"), ("k", "N")])
def test_likelihood_fit_and_mse(method, scale, size):
    fit = sae.fit.nested_error(SAMPLE, "y", **MODEL, method=method, scale=scale, size=size)
    model = model_of(fit, scale)
    assert_allclose(model.score(method == "reml"), 0, atol=1e-8)
    assert fit.log_likelihood == pytest.approx(model.log_likelihood())
    assert_allclose(fit.coefficients["estimate"], model.beta)
    assert_allclose(fit.coefficients["se"], np.sqrt(np.diag(model.covariance)))
    weights, error = model.weights(MEANS, bool(size))
    result = fit.estimates
    assert_allclose(result["estimate"], weights @ model.y)
    assert_allclose(result["mse"], model.mse(MEANS, bool(size), method == "reml", prasad_rao=True), rtol=1e-7)
    assert_allclose(fit.tables["mse_terms"].select(pl.sum_horizontal("g1", "g2", "g4"))[:, 0], np.diag(error))
    mixed = pl.col("gamma") * pl.col("direct").fill_null(0) + (1 - pl.col("gamma")) * pl.col("synthetic")
    assert_allclose(result.select(mixed)[:, 0], result["estimate"])
    check_cross_error(fit, error)


def henderson_forms(model, columns=None):
    """The quadratic forms that estimate the two variances, or the same sums with other fixed `columns`."""
    whiten = np.diag(np.diag(model.observed[1]) ** -0.5)

    def residual_forms(x):
        spans = [whiten @ x, whiten @ np.hstack([x, model.observed[0]])]
        return [whiten @ (np.eye(len(x)) - span @ np.linalg.pinv(span, 1e-10)) @ whiten for span in spans]

    forms = residual_forms(model.x[model.seen])
    unbiased = np.linalg.inv(np.einsum("aij,bij->ab", forms, model.observed))
    return np.tensordot(unbiased, forms if columns is None else residual_forms(columns), 1)


@pytest.mark.parametrize("scale", [None, "k"])
def test_henderson_is_a_pair_of_unbiased_quadratic_forms(scale):
    x = [*X, (pl.col("area") % 3).alias("level")]
    population = sae.population_means(CENSUS, x, domain="area")
    fit = sae.fit.nested_error(
        SAMPLE, "y", x=x, domain="area", population=population, method="henderson", scale=scale
    )
    model = model_of(fit, scale)
    model.__init__(
        np.column_stack([model.x, CENSUS["area"] % 3]),
        CENSUS["y"].to_numpy(),
        model.seen,
        model.parts,
        model.theta,
    )
    forms = henderson_forms(model)
    assert_allclose(model.theta, forms @ model.y @ model.y)
    products = forms @ np.linalg.inv(model.inverse)
    covariance = 2 * np.einsum("aij,bji->ab", products, products)
    assert_allclose(fit.estimates["mse"], model.mse(MEANS, False, True, True, covariance), rtol=1e-7)


@pytest.mark.parametrize(("scale", "size"), [(None, None), ("k", None), ("k", "N")])
def test_pseudo_eblup(scale, size):
    fit = sae.fit.nested_error(SAMPLE, "y", **MODEL, weight="w", scale=scale, size=size)
    assert fit.parameters == sae.fit.nested_error(SAMPLE, "y", **MODEL, scale=scale).parameters
    model, w, x = model_of(fit, scale), SAMPLE["w"].to_numpy(), matrix(SAMPLE)
    inside = MEANS[:, model.seen] > 0
    mean = inside * w / np.maximum(inside @ w, 1e-300)[:, None]
    variance = model.theta[1] * mean**2 @ np.diag(model.observed[1])
    shrunk = mean * (model.theta[0] / (model.theta[0] + variance))[:, None]
    instruments = w[:, None] * (x - inside.T @ shrunk @ x)
    beta = np.linalg.solve(instruments.T @ x, instruments.T)
    known = MEANS[:, model.seen] * bool(size)
    weights = known + (MEANS @ model.x - known @ x) @ beta
    weights += (1 - known.sum(axis=1))[:, None] * shrunk @ (np.eye(len(x)) - x @ beta)
    assert_allclose(fit.coefficients["estimate"], beta @ model.y)
    assert_allclose(fit.estimates["estimate"], weights @ model.y)

    spread = np.zeros(MEANS.shape)
    spread[:, model.seen] = weights
    effects, errors = spread - MEANS, spread - MEANS * bool(size)
    error = (
        model.theta[0] * effects @ model.parts[0] @ effects.T
        + model.theta[1] * errors @ model.parts[1] @ errors.T
    )
    assert_allclose(fit.estimates["mse"] - 2 * fit.tables["mse_terms"]["g3"], np.diag(error))
    check_cross_error(fit, error)


@pytest.mark.parametrize("method", ["reml", "henderson"])
def test_pseudo_eblup_allows_for_the_estimated_variances(method):
    """The error is ε + γ'·u·(λ̂ - λ), where λ̂ - λ is a quadratic form in normal errors."""
    fit = sae.fit.nested_error(SAMPLE, "y", **MODEL, weight="w", scale="k", method=method)
    model, w = model_of(fit, "k"), SAMPLE["w"].to_numpy()
    (area, unit), variance = model.theta, np.linalg.inv(model.inverse)
    forms = [model.inverse @ part @ model.inverse / 2 for part in model.observed]
    forms = np.tensordot(np.linalg.inv(model.information(False)), forms, 1)
    if method == "henderson":
        forms = henderson_forms(model)
    ratio = (forms[0] - area / unit * forms[1]) / unit
    ratio_variance = 2 * np.trace(ratio @ variance @ ratio @ variance)
    if method == "henderson":
        # To the order that is kept, the covariates take nothing from one area's part of the forms.
        bare = henderson_forms(model, np.zeros((len(w), 1)))
        ratio = (bare[0] - area / unit * bare[1]) / unit
    wanted = []
    for inside in np.delete(MEANS[:, model.seen] > 0, 2, axis=0):
        mean = inside * w / (inside @ w)
        link = variance @ mean
        gamma = area / (mean @ link)
        slope = gamma * (1 - gamma) * unit / area
        covariance = slope * 2 * link @ ratio @ (gamma * link - area * inside)
        wanted.append(slope**2 * (mean @ link) * ratio_variance + covariance)
    assert_allclose(fit.tables["mse_terms"].filter(pl.col("area") != 2)["g3"], wanted)


def test_pseudo_eblup_adds_up_to_the_regression_estimate():
    sample = SAMPLE.with_columns(w=40 * pl.col("w") / pl.col("w").sum().over("area"))
    population = POPULATION.filter(pl.col("area") != 2)
    fit = sae.fit.nested_error(sample, "y", **{**MODEL, "population": population}, weight="w")
    w, totals = sample["w"].to_numpy(), matrix(CENSUS.filter(pl.col("area") != 2)).sum(axis=0)
    regression = (
        w @ sample["y"].to_numpy() + (totals - w @ matrix(sample)) @ fit.coefficients["estimate"].to_numpy()
    )
    assert 40 * fit.estimates["estimate"].sum() == pytest.approx(regression)


@pytest.mark.parametrize("mse", [{}, {"mse": "bootstrap", "replicates": 20, "seed": 4}])
def test_equal_weights_change_nothing(mse):
    weighted = sae.nested_error(SAMPLE, "y", **MODEL, weight=pl.lit(3.0), **mse)
    assert_frame_equal(weighted.select("estimate"), sae.nested_error(SAMPLE, "y", **MODEL).select("estimate"))
    assert_allclose(
        weighted["mse"], sae.nested_error(SAMPLE, "y", **MODEL)["mse"], rtol=0.15 if mse else 1e-9
    )


@pytest.mark.parametrize("seed", range(12))
def test_the_highest_of_several_peaks_is_found(seed):
    """Slopes that differ within and between areas give one peak near zero and one far from it."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(12), rng.integers(2, 9, 12))
    level, own = 4 * rng.normal(size=12)[area], 0.5 * rng.normal(size=len(area))
    y = level - rng.uniform(0, 2) * own + 0.4 * rng.normal(size=len(area))
    moments = Moments.of(np.vstack([np.ones(len(area)), level + own, y]), area, 12)

    def deviance(at):
        return (len(area) - 2) * np.log(at.squares) + at.log_determinant + at.log_information

    found = fit_components(moments, Within.of(moments, len(area))).at
    grid = [deviance(profile(moments, ratio)) for ratio in [0.0, *np.geomspace(1e-3, 1e5, 200)]]
    assert deviance(found) <= min(grid) + 1e-9


def test_predict_gives_other_populations_the_same_model():
    for options in [{"size": "N"}, {"mse": "bootstrap", "replicates": 10, "seed": 1}, {"weight": "w"}]:
        fit = sae.fit.nested_error(SAMPLE, "y", **MODEL, **options)
        assert_frame_equal(fit.predict(POPULATION[1:6].reverse().lazy()).collect(), fit.estimates[1:6])


def test_residuals_are_standardised():
    fit = sae.fit.nested_error(SAMPLE, "y", **MODEL, scale="k")
    model, found = model_of(fit, "k"), fit._parts[0].model.residuals()
    inside = MEANS[:, model.seen] > 0
    with np.errstate(invalid="ignore"):
        wanted = inside @ model.projection @ model.y / np.sqrt(np.diag(inside @ model.projection @ inside.T))
    assert_allclose(found.effect, wanted)
    assert_allclose(
        found.unit[np.argsort(found.unit)],
        np.sort(model.projection @ model.y / np.sqrt(np.diag(model.inverse))),
    )
