"""Margins, weights and options that must be refused or warned of, by name."""

import re

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from numpy.testing import assert_allclose

import sae_polars as sae
from sae_polars.survey.calibration import failure
from tests.calibration.shared import MARGINS, SAMPLE, artificial, assert_met, counts, weights

SMALL = pl.DataFrame({"sex": list("FFMMFM"), "age": [1, 2, 1, 2, 2, 1], "w": [10.0, 20, 10, 20, 20, 10]})
SEX, AGE = {"sex": {"F": 60, "M": 50}}, {"age": {1: 40, 2: 70}}


def refused(message, margins, frame=SMALL, **options):
    lazy = sae.calibrate(frame.lazy(), margins, **{"weight": "w", **options})
    with pytest.raises(sae.DataError, match=message) as caught:
        lazy.collect()
    return str(caught.value)


@pytest.mark.parametrize(
    ("margins", "message"),
    [
        ({"sex": {"F": 60, "M": 45, "X": 5}}, "positive total for 1 category with no sample.*'X'"),
        ({"sex": {"F": 60}}, "no total for 1 category of 'sex' that the frame has in 3 rows: 'M'"),
        (SEX | {"age": {1: 40, 2: 71}}, "different grand totals: 'sex' 110, 'age' 111"),
        ({"sex": {"F": 60, "M": -5}}, "negative.*'M'"),
        ({"sex": {"F": 60, "M": float("nan")}}, "NaN.*'M'"),
        ({"sex": {"F": 0, "M": 0}}, "all zero"),
        ({"sex": {"F": 60, "m": 50}}, "spelled differently"),
        ({"age": {"1": 20, "01": 20, "2": 70}}, "ambiguous"),
        (pl.DataFrame({"sex": list("FMM"), "total": [1, 2, 3]}), "duplicated: 'M'"),
        (pl.DataFrame({"sex": ["F", "M", None], "total": [1, 2, 3]}), "'sex'.*null"),
        (pl.DataFrame({"variable": ["age", "age"], "level": [None, None], "total": [1, 2]}), "2 totals"),
    ],
)
def test_faulty_margins_are_named(margins, message):
    refused(message, margins)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("w", -1.0, "'w' is .*negative in 1 row \\(row 2"),
        ("w", None, "'w' is null"),
        ("w", float("nan"), "'w' is null, NaN"),
        ("sex", None, "'sex' is null in 1 row"),
        ("age", None, "'age' is null"),
    ],
)
def test_faulty_rows_are_named(column, value, message):
    frame = SMALL.with_columns(pl.when(pl.int_range(pl.len()) != 2).then(column).otherwise(value))
    refused(message, SEX | {"age": 170}, frame)
    if column != "age":
        with pytest.raises(sae.DataError, match=message):
            sae.rake(frame, SEX | AGE, weight="w")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "logit"}, "needs bounds"),
        ({"bounds": (0.5, 2)}, "no effect"),
        ({"method": "logit", "bounds": (1, 2)}, "lower < 1"),
        ({"method": "truncated", "bounds": (20, 300)}, "ratio"),
        ({"method": "truncated", "bounds": 2}, "two numbers"),
        ({"alias": "sex"}, "would replace 'sex'"),
        ({"replicates": cs.starts_with("replicate")}, "matches no column"),
        ({"margins": {}}, "empty"),
        ({"margins": "sex"}, "mapping"),
        ({"margins": {"sex": 110}}, "each of its categories"),
        ({"margins": {"sexe": {"F": 1}}}, "Did you mean 'sex'"),
        ({"margins": {"sex": {"F": "60"}}}, "must be a number"),
        ({"margins": {"age": {1: 40, "2": 70}}}, "mix text and numbers"),
        ({"margins": {("sex", "age"): {"F": 60}}}, "a value for 'sex', 'age'"),
        ({"margins": pl.LazyFrame({"sex": ["F"], "N": [1]})}, "'total'"),
    ],
)
def test_faulty_options_are_refused_at_the_call(options, message):
    with pytest.raises(sae.ArgumentError, match=message):
        sae.calibrate(SMALL.lazy(), **{"margins": SEX, **options})


def test_poststratify_takes_one_margin():
    with pytest.raises(sae.ArgumentError, match="one margin"):
        sae.poststratify(SMALL.lazy(), SEX | AGE)


@pytest.mark.parametrize("sex", [pl.String, pl.Categorical, pl.Enum(["X", "M", "F"])])
@pytest.mark.parametrize("age", [pl.Int8, pl.UInt64, pl.Float32, pl.String])
def test_keys_are_matched_across_types(sex, age):
    rows = pl.concat([SMALL] * 20)
    frame = rows.cast({"sex": sex, "age": age, "w": pl.Float32})
    expected = weights(sae.rake(rows, SEX | AGE, weight="w"))
    for given in (frame, frame.lazy()):
        assert_allclose(weights(sae.rake(given, SEX | AGE, weight="w")), expected, rtol=1e-12)


def test_overlapping_margins_that_disagree_are_named():
    sample = artificial(400, 1, region=4, size=3, sector=4)
    by_size, by_sector = (counts("region", key, frame=sample, weight="truth") for key in ("size", "sector"))
    moved = pl.when(sector=0).then(pl.col("region").replace_strict({1: 5, 3: -5}, default=0)).otherwise(0)
    margins = [by_size, by_sector.with_columns(pl.col("total") + moved)]
    refused("'region × size' and 'region × sector' conflict over 'region' 1, 3", margins, sample)


def test_margins_tied_by_the_sample_are_named():
    frame = SMALL.with_columns(copy=pl.col("sex").str.to_lowercase(), double=2 * pl.col("age"), one=1)
    text = refused("conflict", SEX | AGE | {"copy": {"f": 61, "m": 49}}, frame, method="raking")
    assert "sex = F" in text and "copy = f" in text and "age" not in text.partition("conflict")[0]
    refused("(age|double)'?, '?(age|double)'? conflict", SEX | {"age": 170, "double": 341}, frame)
    refused("'one' conflict", SEX | {"one": 111}, frame)
    agreed = sae.calibrate(frame, SEX | {"age": 170, "double": 340, "one": 110}, weight="w")
    assert_allclose(weights(agreed), weights(sae.calibrate(frame, SEX | {"age": 170}, weight="w")))


def test_totals_that_differ_by_rounding_are_accepted():
    result = sae.rake(SMALL, SEX | {"age": {1: 40.0000001, 2: 70}}, weight="w")
    assert_allclose(weights(result), weights(sae.rake(SMALL, SEX | AGE, weight="w")), rtol=1e-8)


def bounds_in(text):
    return tuple(map(float, re.search(r"can be met are \((.*?), (.*?)\)", text).groups()))


@pytest.mark.parametrize("method", ["logit", "truncated", "raking"])
@pytest.mark.parametrize("options", [{}, {"cluster": "district"}])
def test_the_tightest_bounds_can_be_met_and_no_tighter(method, options):
    options = {"weight": "weight", "method": method, **options}
    lower, upper = bounds_in(refused("The tightest", MARGINS, SAMPLE, bounds=(0.9, 1.1), **options))
    assert_met(sae.calibrate(SAMPLE, MARGINS, bounds=(lower, upper), **options), MARGINS[:2])
    for bounds in ((lower + 0.003, upper), (lower, upper - 0.003)):
        refused("The tightest", MARGINS, SAMPLE, bounds=bounds, **options)


def test_tightest_bounds_of_post_strata_are_their_ratios():
    text = refused("tightest", {"sex": {"F": 40, "M": 60}}, method="truncated", bounds=(0.9, 1.1))
    assert bounds_in(text) == (0.799, 1.501)


def test_bounds_found_on_merged_units_can_be_met(monkeypatch):
    sample = artificial(3000, 2, a=3)
    margins = [counts("a", frame=sample, weight="truth"), {"x": 1.5 * (sample["w"] * sample["x"]).sum()}]
    options = {"method": "truncated", "bounds": (0.9, 1.1)}
    exact = bounds_in(refused("The tightest", margins, sample, **options))
    monkeypatch.setattr(failure, "_MOST_UNITS", 300)
    near = bounds_in(refused("Nearly the tightest", margins, sample, **options))
    assert_allclose(near, exact, atol=0.02)
    assert_met(sae.calibrate(sample, margins, weight="w", method="truncated", bounds=near), margins[:1])


@pytest.mark.parametrize("options", [{"method": "raking"}, {"method": "logit", "bounds": (0.1, 10)}])
def test_totals_beyond_any_positive_weights_are_named(options):
    refused("without negative weights.*'age'", SEX | {"age": 300}, **options)
    no_young_man = SMALL.filter((pl.col("sex") == "F") | (pl.col("age") == 2))
    refused("without negative weights", SEX | {"age": {1: 70, 2: 40}}, no_young_man, **options)


def test_negative_weights_are_warned_of():
    with pytest.warns(sae.SaeWarning, match="negative in 3 rows"):
        result = sae.calibrate(SMALL, SEX | {"age": 300}, weight="w")
    assert (weights(result) < 0).sum() == 3


def test_a_total_of_zero_gives_weights_of_zero_and_a_warning():
    with pytest.warns(sae.SaeWarning, match="zero, or nearly, in 3 rows"):
        result = sae.rake(SMALL, {"sex": {"F": 110, "M": 0, "X": 0}} | AGE, weight="w")
    assert_allclose(weights(result), [40, 35, 0, 0, 35, 0], rtol=1e-12)


def test_margins_that_leave_no_room_for_a_cell_are_warned_of():
    frame = pl.DataFrame({"sex": list("FFM"), "age": [1, 2, 2]})
    with pytest.warns(sae.SaeWarning, match="zero, or nearly, in 1 row"):
        result = sae.rake(frame, SEX | {"age": {1: 60, 2: 50}})
    assert_allclose(weights(result), [60, 0, 50], atol=1e-7)


def test_shares_given_as_totals_are_warned_of():
    with pytest.warns(sae.SaeWarning, match="add up to 1,"):
        sae.rake(SMALL, {"sex": {"F": 0.51, "M": 0.49}})


def test_rows_of_weight_zero_keep_it_and_are_no_sample():
    frame = SMALL.with_columns(w=pl.when(sex="F").then("w").otherwise(0))
    refused("no sample.*'M'", SEX, frame)
    refused("In the replicate 'r'.*no sample.*'M'", SEX, SMALL.with_columns(r=frame["w"]), replicates="r")
    far = pl.concat([SMALL, pl.DataFrame({"sex": ["F"], "age": [10**9], "w": [0.0]})])
    expected = np.append(weights(sae.rake(SMALL, SEX | {"age": 200}, weight="w")), 0)
    assert_allclose(weights(sae.rake(far, SEX | {"age": 200}, weight="w")), expected, rtol=1e-7)


def test_households_must_start_from_one_weight():
    refused(
        "'w' varies within 1 cluster \\('home' 0\\)",
        SEX,
        SMALL.with_columns(home=pl.Series([0, 0, 1, 2, 2, 1])),
        cluster="home",
    )


def test_a_failure_names_its_group():
    frame = pl.concat([SMALL.with_columns(year=1), SMALL.filter(sex="F").with_columns(year=2)])
    refused("For 'year' 2: .*no sample", SEX, frame, over="year")
    refused(
        "no rows in the margin 'sex' for 'year' 2",
        {("year", "sex"): {(1, "F"): 6, (1, "M"): 5}},
        frame,
        over="year",
    )
    frame = pl.concat([SMALL.with_columns(year=1), SMALL.with_columns(year=2, w=pl.col("w") / 3)])
    refused("For 'year' 2: No weights", SEX, frame, over="year", method="logit", bounds=(0.5, 2))
