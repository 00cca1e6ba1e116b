"""Hard inputs, and the equality of results however the rows are cut up."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import sae_polars as sae
from sae_polars.unit import cells
from tests.unit.surveys import CENSUS, MODEL, POPULATION, SAMPLE, X

PLAIN = sae.nested_error(SAMPLE, "y", **MODEL)
FIRST = pl.int_range(pl.len()) == 0
MODELS = {
    "one_fold": (sae.nested_error, "y", {"size": "N", "scale": "k", "weight": "w"}),
    "two_fold": (sae.nested_error, "y", {"subdomain": "cluster"}),
    "joint": (sae.nested_error, ["y", "y2"], {}),
    "slopes": (sae.linear_mixed, "y", {"random": [sae.RandomEffect("area", slopes="x1"), "trade"]}),
}


class Pickling(ThreadPoolExecutor):
    """Sends each task through pickle, as a cluster would."""

    def submit(self, task):
        return super().submit(pickle.loads(pickle.dumps(task)))


def run(name, frame=SAMPLE, **changes):
    verb, y, options = MODELS[name]
    return verb(frame, y, **{**MODEL, **options, **changes})


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("intercept", [True, False])
def test_huge_means_change_nothing(name, intercept):
    moved = CENSUS.with_columns(pl.col("x1", "y", "y2") + 1e9, pl.col("x2") * 1e9)
    population = sae.population_means(moved, X, domain="area", scale="k")
    got, want = run(name, moved.filter("sampled"), population=population, intercept=intercept), run(name)
    assert_allclose(got["estimate"] - 1e9, want["estimate"], atol=2e-5)
    assert_allclose(got["mse"], want["mse"], rtol=2e-5)


@pytest.mark.parametrize("name", MODELS)
def test_the_unit_of_the_scale_changes_nothing(name):
    frame = CENSUS.with_columns(pl.col("k", "w") * 1e6)
    population = sae.population_means(frame, X, domain="area", scale="k")
    got = run(name, frame.filter("sampled"), population=population, scale="k")
    assert_frame_equal(got, run(name, scale="k"), rel_tol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_batches_and_parts_merge_exactly(name, monkeypatch):
    want = run(name)
    cuts = [0, 0, 1, 30, 31, 90, SAMPLE.height]
    monkeypatch.setattr(cells, "batches", lambda rows, _: rows.lazy().collect().iter_slices(7))
    monkeypatch.setattr(cells, "KEPT_ROWS", 5)
    monkeypatch.setattr(
        cells,
        "map_partitions",
        lambda work, rows, _: (work(rows[start:end]) for start, end in pairwise(cuts)),
    )
    for frame in (SAMPLE.reverse(), SAMPLE.sort("kind", "x1")):
        with ThreadPoolExecutor(1) as executor:
            got = run(name, frame, executor=executor)
        assert_allclose(got["estimate"], want["estimate"], rtol=1e-12)
        assert_allclose(got["mse"], want["mse"], rtol=1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_files_and_bootstrap_on_an_executor(name, tmp_path):
    for index, part in enumerate(SAMPLE.sort("x2").iter_slices(60)):
        part.write_parquet(tmp_path / f"{index}.parquet")
    options = {"mse": "bootstrap", "replicates": 30 if name == "one_fold" else 3, "seed": 2}
    with Pickling(2) as executor:
        got = run(name, pl.scan_parquet(tmp_path / "*.parquet"), executor=executor, **options).collect()
    assert_frame_equal(got, run(name, **options), rel_tol=1e-12, abs_tol=1e-13)


def test_keys_named_like_the_columns_of_further_tables():
    frame, population = SAMPLE.rename({"area": "g1", "cluster": "term"}), POPULATION.rename({"area": "g1"})
    options = {"x": X, "domain": "g1", "population": population}
    assert sae.fit.nested_error(frame, "y", **options).tables["mse_terms"].columns[:2] == ["g1_key", "g1"]
    assert (
        "term_key" in sae.fit.nested_error(frame, "y", **options, subdomain="term").tables["effects"].columns
    )


def test_the_frame_is_read_once():
    rows = []
    counted = SAMPLE.lazy().map_batches(
        lambda batch: rows.append(batch.height) or batch, schema=SAMPLE.schema
    )
    x = [pl.col("x2").log(), pl.col("kind").is_in(["city", "town"])]
    run(
        "one_fold", counted, x=x, population=sae.population_means(CENSUS, x, domain="area", scale="k")
    ).collect()
    assert sum(rows) == SAMPLE.height


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (pl.col("area").cast(pl.Int8), pl.col("area").cast(pl.UInt64)),
        (pl.col("area") * 10**15 - 5, pl.col("area") * 10**15 - 5),
        (pl.col("area").cast(pl.String).str.zfill(2), pl.col("area")),
        (pl.col("area").cast(pl.String).cast(pl.Categorical), pl.col("area").cast(pl.Float64)),
        (pl.col("area").cast(pl.Date), pl.col("area").cast(pl.Date)),
    ],
)
def test_keys_of_other_types(ours, theirs):
    population = POPULATION.with_columns(theirs)
    frame = SAMPLE.with_columns(ours, pl.col("kind").cast(pl.Enum(["town", "unused", "rural", "city"])))
    got = sae.nested_error(frame, "y", **{**MODEL, "population": population})
    assert_frame_equal(got, PLAIN.with_columns(theirs))


def test_narrow_columns_and_expressions():
    narrow = CENSUS.with_columns(pl.col("y", "x1").cast(pl.Float32), (pl.col("x2") * 30).cast(pl.Int8))
    wide = narrow.with_columns(pl.col("y", "x1").cast(pl.Float64), big=pl.col("x2") > 60).with_columns(
        pl.col("x2", "big").cast(pl.Float64)
    )
    results = [
        sae.nested_error(
            frame.filter("sampled"),
            "y",
            x=x,
            domain="area",
            population=frame.sae.population_means(x, domain="area"),
        )
        for frame, x in [(narrow, ["x1", "x2", pl.col("x2") > 60]), (wide, ["x1", "x2", "big"])]
    ]
    assert_frame_equal(*results, rel_tol=1e-10)


@pytest.mark.parametrize("name", ["one_fold", "two_fold", "slopes"])
def test_null_outcomes_are_left_out_and_counted(name):
    lost = (pl.col("area") == 0) | (pl.col("w") > 5.8)
    frame = SAMPLE.with_columns(
        y=pl.when(~lost).then("y").when(pl.col("w") > 3).then(float("nan")), x1=pl.when(~lost).then("x1")
    )
    with pytest.warns(sae.SaeWarning, match=f"'y' is null or NaN in {SAMPLE.filter(lost).height} rows"):
        got = run(name, frame)
    assert_frame_equal(got, run(name, SAMPLE.filter(~lost)))
    assert got["note"][0].startswith("unsampled")


def test_sampled_domains_that_the_population_lacks_serve_the_fit():
    with pytest.warns(sae.SaeWarning, match="lacks 2 sampled domains: 0, 1"):
        got = sae.nested_error(SAMPLE, "y", **{**MODEL, "population": POPULATION[2:]})
    assert_frame_equal(got, PLAIN[2:])


def test_groups_have_their_own_levels_and_populations():
    frame = pl.concat(
        [CENSUS.with_columns(year=2), CENSUS.filter(pl.col("kind") != "city").with_columns(year=1)]
    )
    population = sae.population_means(frame, X, domain="area", over="year")
    options = {"x": X, "domain": "area", "size": "N"}
    fit = sae.fit.nested_error(frame.filter("sampled"), "y", **options, population=population, over="year")
    for year in (1, 2):
        alone = population.filter(year=year).drop("year")
        want = sae.nested_error(frame.filter("sampled", year=year), "y", **options, population=alone)
        assert_frame_equal(fit.estimates.filter(year=year).drop("year"), want)
    assert_frame_equal(fit.predict(population), fit.estimates)
    with pytest.raises(sae.DataError, match=r"year.*1.*city"):
        sae.nested_error(frame.filter("sampled"), "y", **MODEL, over="year")


@pytest.mark.parametrize("name", MODELS)
def test_a_fully_sampled_domain_is_exact(name):
    frame = CENSUS.filter(pl.col("sampled") | (pl.col("area") == 0))
    first = run(name, frame, size="N").row(0, named=True)
    assert first["estimate"] == pytest.approx(CENSUS.filter(area=0)["y"].mean())
    assert first["mse"] == 0
    assert "every unit" in first["note"]


@pytest.mark.parametrize("method", ["reml", "ml", "henderson"])
def test_area_variance_at_zero(method):
    frame = SAMPLE.with_columns(pl.col("y") - pl.col("y").mean().over("area"))
    with pytest.warns(sae.BoundaryWarning):
        fit = sae.fit.nested_error(frame, "y", domain="area", population=POPULATION, method=method)
    assert fit.parameters["sigma2_v"] == 0
    assert_allclose(fit.estimates["estimate"], 0, atol=1e-12)
    assert (fit.estimates["mse"] > 0).all()


def test_no_mse_and_a_missing_squared_scale_are_announced():
    options = {**MODEL, "population": POPULATION.drop("k^2"), "scale": "k", "size": "N"}
    with pytest.warns(sae.SaeWarning, match=r"k\^2"):
        rough = sae.nested_error(SAMPLE, "y", **options)
    squares = SAMPLE.select((pl.col("k") ** 2).alias("k^2"), "area")
    guessed = options["population"].join(squares.group_by("area").mean(), on="area", how="left")
    options["population"] = guessed.with_columns(pl.col("k^2").fill_null(squares["k^2"].mean()))
    assert_frame_equal(rough, sae.nested_error(SAMPLE, "y", **options))
    none = sae.nested_error(SAMPLE, "y", **options, mse="none")
    assert none["mse"].is_null().all()
    assert none["note"].str.contains("no MSE").all()


@pytest.mark.parametrize(
    ("frame", "changes", "message"),
    [
        (SAMPLE.with_columns(x1=pl.when(~FIRST).then("x1")), {}, "'x1' is null, NaN or infinite in 1 row"),
        (SAMPLE.with_columns(kind=pl.when(~FIRST).then("kind")), {}, "'kind' is null in 1 row"),
        (SAMPLE.with_columns(w=pl.when(~FIRST).then("w").otherwise(-1)), {"weight": "w"}, "'w'.*negative"),
        (SAMPLE.with_columns(k=pl.when(~FIRST).then("k").otherwise(-1)), {"scale": "k"}, "'k'.*negative"),
        (SAMPLE.with_columns(k=pl.when(~FIRST).then("k").otherwise(0)), {"scale": "k"}, "'k'.*zero"),
        (SAMPLE.with_columns(pl.col("x1") * 1e200), {}, "too extreme"),
        (SAMPLE.with_columns(x2=2 * pl.col("x1") + 1), {}, "'x2' is collinear with.*'x1'"),
        (SAMPLE.with_columns(x2=0.1), {}, "'x2' is constant"),
        (SAMPLE.filter(pl.col("kind") != "town"), {}, "'kind' has 1 level in population.*'town'"),
        (SAMPLE.filter(area=0), {"x": "x1", "population": POPULATION[:1]}, "1 sampled domain"),
        (SAMPLE.unique("area"), {"x": "x1"}, "fay_herriot"),
        (SAMPLE.head(3), {}, "only 3 sampled rows"),
        (SAMPLE.with_columns(y=pl.col("x1") + pl.col("area")), {}, "exact function"),
        (SAMPLE.with_columns(y=0.1), {}, "constant"),
        (SAMPLE.with_columns(y=None), {}, "null in every row"),
        (SAMPLE.with_columns(cluster=1), {"subdomain": "cluster"}, "one subdomain"),
        (SAMPLE, {"subdomain": "w"}, "within a subdomain"),
        (
            SAMPLE,
            {"population": POPULATION.with_columns(N=3), "size": "N"},
            "below the number of sampled rows",
        ),
        (SAMPLE, {"population": pl.concat([POPULATION, POPULATION[:1]])}, "duplicated: 0"),
        (SAMPLE, {"population": POPULATION.with_columns(pl.col("area") + 99)}, "No key"),
        (
            SAMPLE,
            {"population": POPULATION.with_columns(x1=pl.when(~FIRST).then("x1"))},
            "'x1' of population",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::sae_polars.SaeWarning")
def test_bad_data_is_named(frame, changes, message):
    with pytest.raises(sae.DataError, match=message):
        sae.nested_error(frame, "y", **{**MODEL, **changes})


@pytest.mark.parametrize("name", MODELS)
def test_a_covariate_centred_on_each_table_is_refused(name):
    x = [pl.col("x1") - pl.col("x1").mean(), "x1"]
    with pytest.raises(sae.DataError, match="depends on other rows"):
        run(name, x=x, population=sae.population_means(CENSUS, x, domain="area"))


def test_the_mean_of_a_covariate_is_not_taken_for_a_key():
    with pytest.raises(sae.ArgumentError, match="alias"):
        run("two_fold", x="cluster", population=sae.population_means(CENSUS, "cluster", domain="area"))
    x = pl.col("cluster").alias("trend")
    assert run("two_fold", x=x, population=sae.population_means(CENSUS, x, domain="area")).height == 14


def test_too_many_levels_are_refused():
    frame = pl.DataFrame({"area": np.arange(3000) % 5, "y": 1.0, "kind": np.arange(3000).astype(str)})
    with pytest.raises(sae.DataError, match="'kind' has over 2,000 levels"):
        sae.nested_error(frame, "y", **{**MODEL, "x": "kind"})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, "seed= has no effect"),
        ({"mse": "bootstrap", "replicates": 1}, "replicates"),
        ({"subdomain": "cluster", "weight": "w"}, "cannot combine"),
        ({"subdomain": "cluster", "method": "henderson"}, "not available"),
        ({"subdomain": "area"}, "subdomain="),
        ({"population": POPULATION.drop("x1")}, "'x1'"),
        ({"size": "M"}, "'M'"),
        ({"domain": None}, "domain="),
    ],
)
def test_bad_options_are_refused_at_the_call(changes, message):
    with pytest.raises(sae.ArgumentError, match=message):
        sae.nested_error(SAMPLE.lazy(), "y", **{**MODEL, **changes})
