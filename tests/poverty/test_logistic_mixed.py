"""`logistic_mixed` against lme4 and dense integrals, and what it refuses."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import special

import sae_polars as sae
from tests.poverty.households import X, matrix, tables

SURVEY, CENSUS = tables(sampled=20)
LME4 = pl.read_csv(Path(__file__).parents[1] / "reference" / "logistic_mixed.csv")
SCHOOLS = sae.datasets.schools().with_columns(high=pl.col("score") > 700, poor=pl.col("meals") / 100)


def fit(survey=SURVEY, y="poor", **options):
    return sae.fit.logistic_mixed(survey, y, **{"x": X, "domain": "area", "population": CENSUS, **options})


def agree_with_lme4(found, case):
    want = dict(LME4.filter(case=case).drop("case").rows())
    for index, (value, se) in enumerate(found.coefficients.select("estimate", "se").rows(), 1):
        assert value == pytest.approx(want[f"beta{index}"], rel=1e-5)
        assert se == pytest.approx(want[f"se{index}"], rel=1e-3)
    assert found.parameters["sigma2_v"] == pytest.approx(want["sigma2_v"], rel=1e-5)
    return want


def test_units_agree_with_lme4():
    model = {"x": ["poor", "type"], "domain": "county", "population": SCHOOLS}
    found = fit(SCHOOLS.gather_every(5), "high", predictor="plug_in", **model)
    want = agree_with_lme4(found, "units")
    assert found.log_likelihood == pytest.approx(want["log_likelihood"], rel=1e-9)
    for county, estimate in found.estimates.select("county", "estimate").rows():
        assert estimate == pytest.approx(want[county], abs=1e-5)


def test_counts_agree_with_lme4_and_with_their_units():
    cells = SCHOOLS.group_by("county", "type").agg(pl.col("high").sum(), schools=pl.len())
    model = {"x": "type", "domain": "county", "mse": "bootstrap", "replicates": 3, "seed": 1}
    found = fit(cells, "high", trials="schools", population=cells, count="schools", **model)
    agree_with_lme4(found, "counts")
    assert_frame_equal(
        found.estimates, fit(SCHOOLS, "high", population=SCHOOLS, **model).estimates, rel_tol=1e-9
    )


def test_best_predictor_equals_a_dense_integral():
    found = fit(size="people")
    beta, sigma = found.coefficients["estimate"].to_numpy(), np.sqrt(found.parameters["sigma2_v"])
    v = sigma * np.linspace(-9, 9, 401)
    chance = special.expit((matrix(SURVEY) @ beta)[:, None] + v)
    likelihood = (
        np.where(SURVEY["poor"].to_numpy()[:, None], chance, 1 - chance).reshape(18, 20, -1).prod(axis=1)
    )
    density = np.vstack([likelihood, np.ones((2, len(v)))]) * np.exp(-((v / sigma) ** 2) / 2)
    density /= density.sum(axis=1, keepdims=True)
    each = special.expit((matrix(CENSUS) @ beta)[:, None] + v).reshape(20, 60, -1)
    people = CENSUS["people"].to_numpy().reshape(20, 60)
    want = np.einsum("djq,dj,dq->d", each, people, density) / people.sum(axis=1)
    assert found.estimates["estimate"].to_numpy() == pytest.approx(want, rel=1e-8)
    assert found.tables["effects"]["effect"].to_numpy() == pytest.approx(density[:18] @ v, abs=1e-8)
    assert_frame_equal(found.predict(CENSUS.lazy()).collect(), found.estimates)


def test_areas_of_one_answer_keep_an_honest_error():
    area = pl.col("area")
    survey = SURVEY.with_columns(poor=(pl.col("poor") | (area == 1)) & (area != 0))
    found = fit(survey, mse="bootstrap", replicates=20, seed=1).estimates
    assert found["estimate"].is_between(0, 1, closed="none").all()
    assert found["se"].min() > 0.02
    assert found["lower"].min() >= 0
    assert found["upper"].max() <= 1


def test_variance_at_zero_warns_and_gives_the_plain_logistic_fit():
    survey = SURVEY.with_columns(poor=pl.int_range(pl.len()) % 4 == 0)
    with pytest.warns(sae.BoundaryWarning):
        found = fit(survey, x=None, mse="bootstrap", replicates=5, seed=1)
    assert found.parameters["sigma2_v"] == 0
    assert found.estimates["estimate"].to_numpy() == pytest.approx(0.25)
    assert found.coefficients["se"][0] == pytest.approx((360 * 0.25 * 0.75) ** -0.5)
    assert "estimated at zero" in found.estimates["note"][0]


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        (pl.col("x2") > 0.4, r"separated: 'x2' predicts it perfectly"),
        (pl.col("x1") + 3 * pl.col("x2") > 1, r"separated: 'x1', 'x2' together"),
        (
            pl.col("poor") & (pl.col("kind") != "town"),
            r"separated: 'kind=town' predicts it perfectly in 1\d\d rows",
        ),
        (pl.col("poor") | (pl.col("kind") == "city"), r"separated: 'kind=rural', 'kind=town' together"),
        (pl.col("area") % 2 == 0, "The domains separate"),
        (pl.col("area") < 0, "failure in every row"),
        (pl.col("poor") + 1, r"not 0 or 1 in \d+ rows \(area 0"),
        (pl.col("x2"), "not 0 or 1"),
    ],
)
def test_separation_and_wrong_outcomes_are_named(outcome, message):
    with pytest.raises(sae.DataError, match=message):
        fit(SURVEY.with_columns(poor=outcome))


def test_a_rare_level_that_replicates_separate_does_not_stop_the_bootstrap():
    rare = pl.int_range(pl.len()).is_in([SURVEY["poor"].arg_max(), SURVEY["poor"].arg_min(), 100])
    options = {"population": CENSUS.with_columns(rare=rare), "mse": "bootstrap", "replicates": 20, "seed": 1}
    found = fit(SURVEY.with_columns(rare=rare), x=[*X, "rare"], **options)
    assert not found.warnings
    assert found.estimates["se"].is_between(0.02, 0.3).all()


@pytest.mark.parametrize(
    ("survey", "options", "message"),
    [
        (SURVEY.gather_every(20), {"x": None}, "one sampled unit"),
        (SURVEY.filter(area=3), {"x": None}, "1 sampled domain"),
        (SURVEY.filter(pl.col("area") < 2), {"x": "area"}, "2 coefficients for what is constant"),
        (SURVEY, {"trials": "w"}, "trials= is no whole number"),
    ],
)
def test_samples_that_cannot_serve_are_refused(survey, options, message):
    with pytest.raises(sae.DataError, match=message):
        fit(survey, **options)
