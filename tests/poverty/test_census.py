"""How `ebp` reads a census: in batches, on workers, by group, and when it is at fault."""

import multiprocessing
import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import sae_polars as sae
from sae_polars.unit.poverty import call, census, simulation, sums
from tests.poverty.households import X, tables

SURVEY, CENSUS = tables()
EVERYTHING = {
    "indicators": ["mean", "poverty_gap", "gini", "median"],
    "threshold": 5000,
    "relative_threshold": 0.6,
    "size": "people",
    "geographies": ["region", []],
    "mse": "bootstrap",
    "replicates": 12,
    "draws": 3,
    "seed": 1,
}


def ebp(survey=SURVEY, census=CENSUS, through=sae, **options):
    return through.ebp(survey, "income", **{"x": X, "domain": "area", "census": census, **options})


def same(got, want, tolerance=1e-12):
    assert_frame_equal(got, want, rel_tol=tolerance, abs_tol=0)


def test_batches_bundles_and_passes_change_nothing(monkeypatch):
    want = ebp(**EVERYTHING)
    monkeypatch.setattr(census, "_BATCH_VALUES", 8 * 333)
    monkeypatch.setattr(sums, "_TASK_ROWS", 100)
    monkeypatch.setattr(simulation, "_BUNDLE_VALUES", 1500)
    monkeypatch.setattr(call, "_PASS_VALUES", 1)
    same(ebp(census=CENSUS.sample(fraction=1, shuffle=True, seed=1).lazy(), **EVERYTHING), want)


def test_workers_with_areas_split_across_files_agree(tmp_path):
    for index, part in enumerate(CENSUS.sample(fraction=1, shuffle=True, seed=1).iter_slices(400)):
        part.write_parquet(tmp_path / f"{index}.parquet")
    files = pl.scan_parquet(tmp_path / "*.parquet")
    binary = {
        "x": [pl.col("x2").sqrt(), "kind"],
        "domain": "area",
        "mse": "bootstrap",
        "replicates": 12,
        "seed": 1,
    }
    submitted = []

    class Counting(ProcessPoolExecutor):
        def submit(self, task):
            submitted.append(task)
            return super().submit(task)

    with Counting(1, multiprocessing.get_context("spawn")) as pool:
        same(ebp(census=files, executor=pool, **EVERYTHING), ebp(**EVERYTHING))
        # Three files twice over, two batches of replicates, and one bundle of areas.
        assert len(submitted) == 9
        found = sae.logistic_mixed(SURVEY, "poor", population=files, executor=pool, **binary)
        same(found, sae.logistic_mixed(SURVEY, "poor", population=CENSUS, **binary))
    with ThreadPoolExecutor(2) as pool:
        same(ebp(executor=pool, **EVERYTHING), ebp(**EVERYTHING))


def test_exact_indicators_take_two_passes_for_all_groups_and_replicates():
    reads = []
    watched = CENSUS.lazy().map_batches(lambda rows: reads.append(1) or rows, schema=CENSUS.schema)
    waves = pl.concat(SURVEY.with_columns(wave=wave) for wave in range(3))
    ebp(waves, watched, over="wave", threshold=5000, mse="bootstrap", replicates=30)
    assert len(reads) == 2


def test_each_group_has_its_own_census_and_levels():
    other_survey, other_census = (table.filter(pl.col("kind") != "city") for table in tables(15, seed=2))
    surveys, censuses = {2020: SURVEY, 2021: other_survey}, {2020: CENSUS, 2021: other_census}
    stacked = [
        pl.concat(table.with_columns(year=pl.lit(year, dtype)) for year, table in item.items())
        for item, dtype in ((surveys, pl.Int16), (censuses, pl.Int64))
    ]
    fit = ebp(*stacked, through=sae.fit, over="year", **EVERYTHING)
    for year in surveys:
        same(fit.estimates.filter(year=year).drop("year"), ebp(surveys[year], censuses[year], **EVERYTHING))
    same(fit.predict(stacked[1]).select("estimate"), fit.estimates.select("estimate"))


def test_stored_fit_predicts_but_holds_no_function():
    x = [pl.col("x2").sqrt(), "kind"]
    fit = pickle.loads(pickle.dumps(ebp(through=sae.fit, x=x, indicators=["mean", "gini"], seed=1, draws=5)))
    same(fit.predict(CENSUS), fit.estimates)
    new = fit.predict(CENSUS.filter(area=19).with_columns(area=77))
    assert new["estimate"][0] == pytest.approx(fit.estimates["estimate"][-2])
    assert new["note"][0].startswith("unsampled")
    fit = ebp(through=sae.fit, indicators={"top": lambda values, _: values[-1]}, seed=1, draws=2)
    same(fit.predict(CENSUS), fit.estimates)
    stored = pickle.loads(pickle.dumps(fit))
    same(stored.estimates, fit.estimates)
    with pytest.raises(sae.SaeError, match="does not hold the function 'top'"):
        stored.predict(CENSUS)


@pytest.mark.parametrize(
    "key",
    [
        pl.col("area").cast(pl.Int8),
        pl.col("area").cast(pl.Float64),
        pl.col("area").cast(pl.String).str.zfill(2),
        pl.col("area").cast(pl.String).str.zfill(2).cast(pl.Categorical),
        pl.col("area").cast(pl.String).cast(pl.Enum([str(index) for index in range(25)])),
    ],
    ids=["int8", "float", "text", "categorical", "enum"],
)
def test_keys_of_another_dtype_are_matched(key, monkeypatch):
    monkeypatch.setattr(simulation, "_BUNDLE_VALUES", 2000)
    options = {"indicators": ["mean", "gini"], "draws": 2, "seed": 1}
    other = CENSUS.with_columns(key, pl.col("kind").cast(pl.Categorical))
    same(ebp(census=other, **options), ebp(**options).with_columns(key))


def test_compound_and_scattered_keys():
    want = ebp()["estimate"]
    assert ebp(domain=["region", "area"])["estimate"].to_numpy() == pytest.approx(want)
    far = [table.with_columns(area=pl.col("area") * 10**12 - 5) for table in (SURVEY, CENSUS)]
    assert ebp(*far)["estimate"].to_numpy() == pytest.approx(want)


def test_huge_and_narrow_covariates():
    narrow = [
        table.with_columns(pl.col("x2").cast(pl.Float32), pl.col("people").cast(pl.Int8))
        for table in (SURVEY, CENSUS)
    ]
    huge = [table.with_columns(pl.col("x2").cast(pl.Float64), pl.col("people") + 1e9) for table in narrow]
    options = {"x": ["x2", "people", "kind"], "threshold": 5000}
    same(ebp(*huge, **options), ebp(*narrow, **options), 1e-9)
    same(ebp(*huge, intercept=False, **options), ebp(*narrow, **options), 1e-9)


def test_only_categorical_covariates():
    rural = [
        table.with_columns(rural=pl.col("kind") == "rural", town=pl.col("kind") == "town")
        for table in (SURVEY, CENSUS)
    ]
    same(ebp(x="kind"), ebp(*rural, x=["rural", "town"]), 1e-10)


def test_model_through_the_origin_and_without_covariates():
    ones = [table.with_columns(one=1.0) for table in (SURVEY, CENSUS)]
    options = {"transform": "box_cox", "threshold": 5000}
    same(ebp(*ones, x="one", intercept=False, **options), ebp(x=None, **options), 1e-7)


def test_unmatched_domains_null_outcomes_and_empty_areas():
    with pytest.warns(sae.SaeWarning, match="census lacks 2 sampled domains: 0, 1"):
        same(ebp(census=CENSUS.filter(pl.col("area") > 1)), ebp()[2:])
    lost = SURVEY.with_columns(pl.when(pl.col("area") != 4).then(pl.col("income", "x1")))
    with pytest.warns(sae.SaeWarning, match=r"'income' is null or NaN in 12 rows \(area 4\)"):
        found = ebp(lost)
    same(found, ebp(SURVEY.filter(pl.col("area") != 4)))
    assert found.filter(pl.col("note").str.starts_with("unsampled"))["area"].to_list() == [4, 18, 19]
    counted = CENSUS.with_columns(
        units=pl.col("area") > 0, kind=pl.when(area=0).then(pl.lit("camp")).otherwise("kind")
    )
    found = ebp(
        census=counted, count="units", indicators=["mean", "gini"], mse="bootstrap", replicates=2, draws=2
    )
    assert found["estimate"].is_null().to_list() == [True] * 2 + [False] * 38
    assert found["note"][0] == "every count of this area is zero"


def test_undefined_indicators_are_null_with_a_note():
    survey = SURVEY.with_columns(pl.col("income") - 3000)
    found = ebp(survey, transform="identity", indicators="quintile_share_ratio", draws=20, seed=1)
    undefined = found.filter(pl.col("estimate").is_null())
    assert undefined.height > 10
    assert undefined["note"].str.contains("no finite value").all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"census": CENSUS.gather_every(30)}, "fewer units than the sample in [0-9]+ domains"),
        ({"threshold": 0.6}, "poverty line 0.6 is outside the sample's range"),
        ({"census": CENSUS.with_columns(pl.col("x2") * 100)}, "'x2' averages .* in census"),
        ({"census": CENSUS.with_columns(CENSUS["x1"].clone().scatter(3, 99))}, "'x1' reaches 99 in census"),
        ({"census": CENSUS.with_columns(CENSUS["x2"].clone().scatter(3, -9))}, "'x2' reaches -9 in census"),
        (
            {"survey": SURVEY.with_columns(income=1e5 - pl.col("income")), "transform": "log_shift"},
            "not skewed",
        ),
        ({"survey": SURVEY.with_columns(income=1e5 - pl.col("income")), "transform": "box_cox"}, "limit, 2"),
        ({"survey": SURVEY.with_columns(income=pl.int_range(pl.len()) % 12 + 1), "x": None}, "at zero"),
    ],
)
def test_doubtful_input_warns(changes, message):
    with pytest.warns(sae.SaeWarning, match=message):
        ebp(**changes)


def broken(table, name, value):
    return table.with_columns(
        pl.when(pl.int_range(pl.len()) == 70).then(pl.lit(value)).otherwise(name).alias(name)
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"survey": broken(SURVEY, "income", 0.0)}, r"zero or negative in 1 row \(area 5\).*shift= above 0"),
        ({"survey": broken(SURVEY, "income", -9.0), "shift": 5, "transform": "box_cox"}, "shift= above 9"),
        (
            {"survey": broken(SURVEY, "w", -1.0), "weight": "w"},
            "'w' is null, NaN, infinite, zero or negative",
        ),
        ({"survey": SURVEY.with_columns(x2=pl.col("x1") * 2)}, "'x2' is collinear with 'x1'"),
        ({"survey": SURVEY.filter(area=0)}, "1 sampled domain"),
        ({"survey": SURVEY.with_columns(income=7.0), "transform": "log_shift"}, "outcome is constant"),
        ({"survey": SURVEY.with_columns(income=7.0), "transform": "box_cox"}, "outcome is constant"),
        (
            {"census": broken(CENSUS, "x1", np.nan)},
            r"'x1' of census is null, NaN or infinite in 1 row \(area 1\)",
        ),
        ({"census": broken(CENSUS, "kind", "camp")}, "1 level in census that the sample lacks: 'camp'"),
        ({"census": broken(CENSUS, "region", None), "geographies": "region"}, "'region' of census is null"),
        ({"census": broken(CENSUS, "people", -1), "count": "people"}, "'people' of census"),
        ({"census": broken(CENSUS, "people", 0), "size": "people"}, "'people' of census"),
        ({"count": "x2", "indicators": "gini"}, "no whole number"),
        ({"count": pl.col("people") * 10**7, "indicators": "gini"}, "can hold 100,000,000"),
        ({"x": pl.col("x1") - pl.col("x1").mean()}, "depends on other rows"),
        ({"x": pl.col("x1").mean().over("area")}, "depends on other rows"),
        ({"census": CENSUS.clear()}, "no rows in census"),
        ({"census": CENSUS.with_columns(pl.col("area") + 100)}, "No key of 'area' matches"),
    ],
)
def test_faults_in_the_data_are_named(changes, message):
    with pytest.raises(sae.DataError, match=message):
        ebp(**changes)


@pytest.mark.parametrize("indicator", ["mean", "gini"])
def test_a_census_that_changes_between_passes_is_refused(indicator):
    heights = iter([1200, 1100])
    shrinking = CENSUS.lazy().map_batches(lambda rows: rows.head(next(heights)), schema=CENSUS.schema)
    with pytest.raises(sae.DataError, match="changed between two readings"):
        ebp(census=shrinking, indicators=indicator)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"indicators": "headcount"}, "needs a poverty line"),
        ({"indicators": "mean", "threshold": 1}, "threshold= has no effect"),
        ({"indicators": "quantile_0.5"}, "percent from 1"),
        ({"indicators": []}, "empty"),
        ({"indicators": [lambda y, w: 1, lambda y, w: 2]}, "twice"),
        ({"threshold": [5, 5.0]}, "twice"),
        ({"threshold": []}, "empty"),
        ({"threshold": -1}, "above 0"),
        ({"relative_threshold": 60}, "relative_threshold=60"),
        ({"relative_threshold": 0.6, "size": "people", "survey": SURVEY.drop("people")}, "'people'"),
        ({"draws": 10}, "draws= has no effect"),
        ({"seed": 1}, "seed= has no effect"),
        ({"replicates": 10}, "replicates= has no effect"),
        ({"power": 0.5}, "power= has no effect"),
        ({"transform": "box_cox", "power": 3}, "from -1 to 2"),
        ({"transform": "log_shift", "shift": 3}, "shift= has no effect"),
        ({"geographies": "area"}, "always estimated"),
        ({"geographies": "size", "census": CENSUS.with_columns(size=1)}, "name of a result column"),
        ({"census": CENSUS.drop("x2")}, "'x2' .* not in census"),
        ({"census": CENSUS.with_columns(kind=1)}, "text in the sample but numeric in census"),
        ({"domain": []}, "domain= must name"),
    ],
)
def test_faults_in_the_call_are_refused_before_reading(options, message):
    with pytest.raises(sae.ArgumentError, match=message):
        ebp(**{**options, "survey": options.get("survey", SURVEY).lazy()})


def test_a_function_must_return_one_number():
    with pytest.raises(sae.ArgumentError, match="must return one number"):
        ebp(indicators=lambda values, weights: values, draws=1)
    with pytest.raises(sae.ArgumentError, match="must take two arrays"):
        ebp(indicators=np.median, draws=1)


def test_lines_may_come_in_any_sequence():
    want = ebp(threshold=[4000, 5000])
    for lines in (range(4000, 6000, 1000), pl.Series([4000, 5000]), np.array([4000, 5000])):
        same(ebp(threshold=lines), want)
    same(ebp(threshold=np.array(5000.0)), ebp(threshold=5000))


def test_the_note_says_how_to_get_an_mse():
    assert ebp()["note"].str.contains("mse='bootstrap'", literal=True).all()


def test_cells_without_units_raise_no_doubt():
    cells = pl.concat([CENSUS.with_columns(units=1), CENSUS.with_columns(x1=99.0, units=0)])
    with warnings.catch_warnings(action="error"):
        same(ebp(census=cells, count="units"), ebp())


def test_a_size_that_depends_on_other_rows_is_not_computed_file_by_file(tmp_path):
    for index, part in enumerate(CENSUS.sample(fraction=1, shuffle=True, seed=1).iter_slices(400)):
        part.write_parquet(tmp_path / f"{index}.parquet")
    size = pl.len().over("area", "kind")
    with ThreadPoolExecutor(2) as pool, pytest.warns(sae.SaeWarning, match="One worker reads every file"):
        found = ebp(census=pl.scan_parquet(tmp_path / "*.parquet"), size=size, executor=pool)
    same(found, ebp(size=size))


def test_predict_reads_a_lazy_census_in_batches(monkeypatch):
    fit, heights, collect = ebp(through=sae.fit, **EVERYTHING), [], pl.LazyFrame.collect

    def watched(self, *arguments, **options):
        found = collect(self, *arguments, **options)
        heights.append(found.height if isinstance(found, pl.DataFrame) else 0)
        return found

    monkeypatch.setattr(pl.LazyFrame, "collect", watched)
    same(fit.predict(CENSUS.lazy()).collect().select("estimate"), fit.estimates.select("estimate"))
    assert max(heights) < CENSUS.height


def test_predict_matches_groups_by_key():
    waves = pl.concat(SURVEY.with_columns(pl.col("income") * wave, wave=wave) for wave in (2, 10))
    censuses = pl.concat(CENSUS.with_columns(wave=pl.lit(wave)) for wave in ("2", "10"))
    fit = ebp(waves, censuses, through=sae.fit, over="wave")
    want = fit.estimates.select("wave", "area", "estimate")
    same(fit.predict(CENSUS).select(want.columns), want)
    as_text = want.cast({"wave": pl.String}).sort("wave", "area")
    same(fit.predict(censuses.lazy()).collect().select(want.columns), as_text)
    same(fit.predict(censuses.filter(wave="10")).select(want.columns), as_text.filter(wave="10"))
    with pytest.raises(sae.DataError, match="no group 'wave' '3'"):
        fit.predict(pl.concat([censuses, CENSUS.with_columns(wave=pl.lit("3"))]))
    with pytest.raises(sae.DataError, match="one group's fit"):
        fit.groups[2].predict(censuses)


def test_a_stored_expression_is_computed_even_beside_a_column_of_its_name():
    fit = ebp(through=sae.fit, x=pl.col("x2").sqrt().alias("people"))
    same(pickle.loads(pickle.dumps(fit)).predict(CENSUS), fit.predict(CENSUS))


def test_domain_means_are_refused_as_a_census():
    means = sae.population_means(CENSUS, "x1", domain="area")
    with pytest.raises(sae.DataError, match="census has one row a domain"):
        ebp(census=means, x="x1")
    with pytest.raises(sae.DataError, match="population has one row a domain"):
        sae.logistic_mixed(SURVEY, pl.col("income") < 5000, x="x1", domain="area", population=means)
