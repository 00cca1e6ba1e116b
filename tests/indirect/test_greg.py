import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import sae_polars as sae
from tests.indirect.school_samples import (
    CALL,
    CELLS,
    COUNTIES,
    SAMPLE,
    SCHOOLS,
    W,
    X,
    Y,
    draws,
    inside,
    matrix,
    regress,
    variance,
)

pytestmark = pytest.mark.filterwarnings("ignore::sae_polars.BoundaryWarning")

REFERENCE = pl.read_csv(Path(__file__).parents[1] / "reference" / "assisted.csv")
LARGE = ["Los Angeles", "Orange", "San Diego"]


def row(table, county):
    return table.row(by_predicate=pl.col("county") == county, named=True)


def school_design(name):
    if name == "stratified":
        return sae.datasets.schools_sample(name), sae.Design("weight", strata="type", fpc="fpc")
    if name == "two_stage":
        design = sae.Design("weight", cluster=["district", "school"], fpc=["fpc", "fpc_schools"])
        return sae.datasets.schools_sample(name), design
    sample = sae.datasets.schools_sample("one_stage")
    x, whole = (
        table.select("type", "tested").to_dummies("type").to_numpy() * 1.0 for table in (sample, SCHOOLS)
    )
    w = sample["weight"].to_numpy()
    final = w * (1 + x @ np.linalg.solve(x.T @ (x * w[:, None]), whole.sum(axis=0) - w @ x))
    design = sae.Design("final", cluster="district", calibrated_on=["type", "tested"], base_weight="weight")
    return sample.with_columns(final=final), design


@pytest.mark.parametrize("name", ["stratified", "two_stage", "calibrated"])
def test_agrees_with_r_survey(name):
    sample, design = school_design(name)
    want, call = REFERENCE.filter(design=name), {**CALL, "design": design, "x": X}
    greg = want.join(sae.greg(sample, "score", **call), on="county")
    assert greg["estimate"].to_numpy() == pytest.approx(greg["greg"].to_numpy(), rel=1e-9)
    assert greg["mse"].to_numpy() == pytest.approx(greg["greg_variance"].to_numpy(), rel=1e-7)
    fit = sae.fit.synthetic(sample, "score", **call)
    found = want.join(fit.tables["mse_terms"], on="county").join(fit.estimates, on="county")
    assert found["estimate"].to_numpy() == pytest.approx(found["synthetic"].to_numpy(), rel=1e-9)
    assert found["variance_right"].to_numpy() == pytest.approx(found["variance"].to_numpy(), rel=1e-7)


def test_jackknife_weights_give_the_linearised_variance():
    sample = sae.datasets.schools_sample("one_stage")
    names = {f"r{district}": district for district in sample["district"].unique()}
    sample = sample.with_columns(
        (pl.col("weight") * (pl.col("district") != district) * 15 / 14).alias(name)
        for name, district in names.items()
    )
    replicated = sae.Design(
        "weight", cluster="district", replicates=list(names), replicate_method="jackknife"
    )
    for verb in (sae.greg, sae.composite):
        want = verb(sample, "score", x=X, **{**CALL, "design": sae.Design("weight", cluster="district")})
        assert_frame_equal(verb(sample, "score", x=X, **{**CALL, "design": replicated}), want, rel_tol=1e-8)


def test_pooled_totals_with_unequal_variances():
    fit = sae.fit.greg(SAMPLE, "score", x=X, scale=pl.col("tested").sqrt(), statistic="total", **CALL)
    beta, residual, influence = regress(matrix(SAMPLE), W / SAMPLE["tested"].to_numpy())
    for county in LARGE:
        known, scores = COUNTIES.filter(county=county), W * residual * inside(county)
        want = (known["N"][0] * matrix(known)[0] @ beta + scores.sum(), variance(scores))
        assert (row(fit.estimates, county)["estimate"], row(fit.estimates, county)["mse"]) == pytest.approx(
            want
        )
    assert fit.coefficients["estimate"].to_numpy() == pytest.approx(beta)
    assert fit.coefficients["se"].to_numpy() ** 2 == pytest.approx([variance(item) for item in influence.T])


@pytest.mark.parametrize("model", ["regression", "ratio", "origin", "poststrata"])
def test_coefficients_by_domain_are_calibration_within_the_domain(model):
    kinds = sorted(SAMPLE["type"].unique())
    options, x, precision = {
        "regression": ({"x": X}, matrix(SAMPLE), 1.0),
        "ratio": ({"ratio": "tested"}, matrix(SAMPLE, ["tested"], False), 1 / SAMPLE["tested"].to_numpy()),
        "origin": ({"x": X, "intercept": False}, matrix(SAMPLE, X, False), 1.0),
        "poststrata": (
            {"poststrata": "type", "population": CELLS},
            np.column_stack([SAMPLE["type"] == kind for kind in kinds]) * 1.0,
            1.0,
        ),
    }[model]
    result = sae.greg(SAMPLE, "score", coefficients="domain", statistic="total", **{**CALL, **options})
    for county in LARGE[::2]:
        known, w = COUNTIES.filter(county=county), W * inside(county)
        totals = (
            known["N"][0] * matrix(known, ["tested"] if model == "ratio" else X, model == "regression")[0]
        )
        if model == "poststrata":
            totals = CELLS.filter(county=county)["N"].to_numpy()
        g = 1 + precision * (x @ np.linalg.solve(x.T @ (x * (w * precision)[:, None]), totals - w @ x))
        clusters, found = SAMPLE.filter(county=county)["psu"].n_unique(), row(result, county)
        spread = variance(w * g * regress(x, w * precision)[1]) * clusters / (clusters - x.shape[1])
        assert (found["estimate"], found["mse"]) == pytest.approx(((w * g) @ Y, spread), rel=1e-9)


def test_a_post_stratum_with_one_row_borrows_its_variance():
    sample = pl.DataFrame({"d": 1, "k": list("aaaaab"), "y": [1.0, 2, 3, 4, 5, 9]})
    known = pl.DataFrame({"d": 1, "k": ["a", "b"], "N": [60, 40]})
    found = sae.greg(sample, "y", domain="d", population=known, poststrata="k", coefficients="domain")
    within = 6 / 5 * 10 / 5 * 6 / 4
    assert found.select("estimate", "mse").row(0) == pytest.approx((5.4, within * (0.36 / 5 + 0.16)))
    assert "taken from the others" in found["note"][0]


def test_small_and_unsampled_domains_get_nulls_and_notes():
    result = sae.greg(SAMPLE, "score", x=X, coefficients="domain", **CALL)
    small = result.filter(pl.col("n").is_between(1, 3))
    assert (
        small.height and small["estimate"].is_null().all() and small["note"].str.contains("too small").all()
    )
    assert result.filter(pl.col("n_clusters") <= 3)["mse"].is_null().all()
    unsampled = sae.greg(SAMPLE, "score", x=X, **CALL).filter(n=0)
    assert (
        unsampled.height and unsampled["estimate"].is_null().all() and not unsampled["synthetic"].null_count()
    )


@pytest.mark.parametrize("coefficients", ["pooled", "domain"])
def test_text_covariates_equal_their_indicators(coefficients):
    kinds = sorted(SCHOOLS["type"].unique())[1:]
    indicators = [(pl.col("type") == kind).alias(f"type={kind}") for kind in kinds]
    known = COUNTIES.join(SCHOOLS.group_by("county").agg(item.mean() for item in indicators), on="county")
    call = {**CALL, "population": known, "coefficients": coefficients}
    want = sae.greg(
        SAMPLE.with_columns(indicators), "score", x=["meals", *(f"type={kind}" for kind in kinds)], **call
    )
    assert_frame_equal(sae.greg(SAMPLE, "score", x=["meals", "type"], **call), want, rel_tol=1e-8)


def test_a_level_that_a_domain_lacks_matters_only_if_its_population_has_it():
    sample = pl.DataFrame(
        {"d": [1] * 3 + [2] * 3 + [3] * 4, "k": list("bbbbbbaabb"), "y": [1.0, 2, 3, 4, 5, 6, 1, 3, 7, 9]}
    )
    known = pl.DataFrame({"d": [1, 2, 3], "N": 50, "k=b": [1.0, 0.9, 0.25]})
    result = sae.greg(sample, "y", x="k", domain="d", population=known, coefficients="domain")
    assert result["estimate"].to_list() == [pytest.approx(2), None, pytest.approx(3.5)]


@pytest.mark.parametrize("coefficients", ["pooled", "domain"])
def test_huge_means_and_narrow_dtypes(coefficients):
    def run(change, sample=SAMPLE):
        call = {**CALL, "population": COUNTIES.with_columns(change), "coefficients": coefficients}
        return sae.greg(sample.with_columns(change), "score", x=X, **call).select("estimate", "mse")

    want = run(pl.col("meals"))
    assert_frame_equal(run(pl.col("meals") + 1e9), want, rel_tol=1e-5)
    assert_frame_equal(run(pl.col("meals"), SAMPLE.cast({"meals": pl.Int8, "score": pl.Float32})), want)


def test_where_null_outcomes_and_several_outcomes():
    keep = pl.col("tested") > 300
    sample = SAMPLE.with_columns(part=pl.when(keep).then("score"))
    long = sae.greg(sample, ["score", "part"], x=X, **CALL)
    assert long.columns[:3] == ["county", "variable", "estimate"]
    assert long["variable"].head(2).to_list() == ["score", "part"]
    assert_frame_equal(long.filter(variable="score").drop("variable"), sae.greg(SAMPLE, "score", x=X, **CALL))
    outside_is_null = SAMPLE.with_columns(pl.when(keep).then(pl.col("county", "meals")))
    chosen = sae.greg(outside_is_null, "score", x=X, where=keep, **CALL)
    assert_frame_equal(long.filter(variable="part").drop("variable", "note"), chosen.drop("note"))
    assert "null outcome" in row(long.filter(variable="part"), "Orange")["note"]
    residual = regress(matrix(SAMPLE), W * (SAMPLE["tested"] > 300).to_numpy())[1]
    scores = W * residual * inside("Orange") * (SAMPLE["tested"] > 300).to_numpy()
    assert row(chosen, "Orange")["mse"] == pytest.approx(variance(scores) / row(COUNTIES, "Orange")["N"] ** 2)


def test_unanimous_answers_give_exactly_zero_and_no_interval():
    sample = SAMPLE.with_columns(flag=(pl.col("county") == "Orange") | (pl.col("score") > 700))
    result = sae.greg(sample, "flag", x=X, coefficients="domain", **CALL)
    found = row(result, "Orange")
    assert (found["estimate"], found["mse"], found["lower"]) == (pytest.approx(1), 0, None)
    assert "certainty" in found["note"]
    assert result["lower"].min() >= 0 and result["upper"].max() <= 1


def test_stored_fit_predicts_by_group_and_an_executor_changes_nothing():
    fit = sae.fit.greg(draws(3), "score", x=X, within="region", over="run", **CALL)
    new = COUNTIES.tail(20).with_columns(run=pl.lit(2, pl.Int64))
    want = fit.estimates.filter(run=2).tail(20)
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).predict(new.lazy()).collect(), want)
    assert fit.tables["coefficients"].shape == (3 * 2 * 3, 4)
    with ThreadPoolExecutor(2) as pool:
        shared = sae.greg(draws(3), "score", x=X, within="region", over="run", executor=pool, **CALL)
    assert_frame_equal(shared, fit.estimates, rel_tol=1e-11)


def test_weights_scaled_to_a_mean_of_one_are_noticed():
    with pytest.warns(sae.SaeWarning, match="add up to"):
        sae.greg(SAMPLE.with_columns(w=1), "score", x=X, **CALL)


def test_domains_that_the_population_lacks_serve_the_fit():
    with pytest.warns(sae.SaeWarning, match="Orange"):
        result = sae.greg(
            SAMPLE, "score", x=X, **{**CALL, "population": COUNTIES.filter(pl.col("county") != "Orange")}
        )
    assert_frame_equal(result, sae.greg(SAMPLE, "score", x=X, **CALL).filter(pl.col("county") != "Orange"))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"tested": 2 * pl.col("meals") + 1}, {"x": ["meals", "tested"]}, "collinear"),
        ({"tested": 2 * pl.col("meals")}, {"x": ["meals", "tested"], "coefficients": "domain"}, "collinear"),
        ({"tested": pl.lit(0.1)}, {"x": "tested"}, "constant"),
        ({"meals": pl.when(pl.col("score") > 500).then("meals")}, {"x": X}, "'meals' is null"),
        ({"w": -pl.col("w")}, {}, "'w'.*negative"),
        ({"tested": -pl.col("tested")}, {"ratio": "tested"}, "negative"),
        ({"score": pl.lit(None, pl.Float64)}, {}, "No row has an outcome"),
        ({"region": pl.col("psu") % 2}, {"within": "region"}, "varies within"),
        ({"region": 1 - pl.col("region")}, {"within": "region"}, "disagree"),
        ({}, {"population": pl.concat([COUNTIES, COUNTIES.head(1)])}, "duplicated"),
        ({}, {"population": COUNTIES.with_columns(N=0)}, "'N'.*zero"),
        ({}, {"x": "type", "population": COUNTIES.with_columns(type=pl.lit("night"))}, "night"),
    ],
)
def test_bad_data_is_named(change, options, message):
    with pytest.raises(sae.DataError, match=message):
        sae.greg(SAMPLE.with_columns(**change), "score", **{**CALL, **options})


@pytest.mark.parametrize(
    "options",
    [
        {"ratio": "tested", "x": X},
        {"coefficients": "domain", "within": "region"},
        {"poststrata": "type"},
        {"x": "psu"},
        {"statistic": "ratio"},
    ],
)
def test_bad_options_are_refused_at_the_call(options):
    with pytest.raises(sae.ArgumentError):
        sae.greg(SAMPLE.lazy(), "score", **CALL, **options)


@pytest.mark.parametrize("coefficients", ["pooled", "domain"])
def test_variance_is_unbiased_in_repeated_samples(coefficients):
    large = SCHOOLS.group_by("county").agg(pl.col("psu").n_unique() / 8).filter(pl.col("psu") >= 10)
    result = sae.greg(draws(600), "score", x=X, coefficients=coefficients, over="run", **CALL)
    result = result.join(large, on="county").join(COUNTIES, on="county").drop_nulls("mse")
    ratios = result.group_by("county").agg(
        pl.col("mse").mean() / (pl.col("estimate") - pl.col("truth")).pow(2).mean()
    )
    assert ratios["mse"].mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (pl.col("meals") * pl.col("N"), {"x": X}, "'meals' lies far outside"),
        (pl.col("tested") * 100, {"ratio": "tested"}, "'tested' lies far outside"),
        (pl.col("N").replace(1440, 2), {}, "below the number of sampled rows in 1 domain: 'Los Angeles'"),
    ],
)
def test_a_population_at_odds_with_the_sample_is_named(change, options, message):
    with pytest.warns(sae.SaeWarning, match=message):
        sae.greg(SAMPLE, "score", **{**CALL, "population": COUNTIES.with_columns(change)}, **options)
