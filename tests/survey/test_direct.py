"""What `direct` computes, and what it does with awkward input."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from polars.testing import assert_frame_equal
from scipy.special import stdtrit

import sae_polars as sae
from sae_polars.core import reduction
from sae_polars.survey import calibrated
from tests.survey.dense import form, sample

FRAME = sample()
CLUSTERED = sae.Design("w", strata="stratum", cluster="psu", fpc="clusters")
REPLICATED = FRAME.sae.replicate_weights(CLUSTERED, method="jackknife")
DESIGNS = {
    "simple": None,
    "rows": sae.Design("w", strata="stratum"),
    "clusters": CLUSTERED,
    "stages": sae.Design("w", strata="stratum", cluster="psu", fpc=["clusters", "people"]),
    "calibrated": sae.Design("w", strata="stratum", cluster="psu", calibrated_on=["sex", "x"]),
    "calibrated rows": sae.Design("w", calibrated_on=[("sex", "age"), "x"], base_weight="base"),
    "replicates": sae.Design("w", replicates=cs.starts_with("replicate_"), replicate_method="jackknife"),
}
every_design = pytest.mark.parametrize("design", DESIGNS.values(), ids=list(DESIGNS))
ROW = pl.int_range(pl.len())


def same(got, want, tolerance=1e-10):
    assert_frame_equal(got, want, rel_tol=tolerance, abs_tol=0)


def test_without_design_or_domain_it_is_the_sample_mean():
    y = FRAME["y"].to_numpy()
    (row,) = FRAME.sae.direct("y").iter_rows(named=True)
    assert (row["estimate"], row["mse"]) == pytest.approx((y.mean(), y.var(ddof=1) / len(y)))
    assert (row["n"], row["degrees_of_freedom"], row["note"]) == (400, 399, None)
    assert (row["deff"], row["n_effective"]) == pytest.approx((1, 400))


def test_where_keeps_the_clusters_that_it_empties():
    inside = (pl.col("psu") < 3) & (pl.col("sex") == "f")
    frame = FRAME.with_columns(pl.when(inside).then("area"), y=pl.when(inside).then("y").otherwise(np.inf))
    got = frame.sae.direct("y", domain="area", design=CLUSTERED, where=inside, statistic="total")
    matrix = form(FRAME, "stratum", ["psu"], ["clusters"])
    for area, mse, clusters in got.select("area", "mse", "n_clusters").rows():
        member = inside & (pl.col("area") == area)
        z = FRAME.select(pl.col("w") * pl.col("y") * member).to_series().to_numpy()
        assert mse == pytest.approx(z @ matrix @ z, abs=1e-3)
        assert clusters == FRAME.filter(member).n_unique(["stratum", "psu"])
    assert got["area"].null_count() == 0
    options = {"domain": "area", "design": CLUSTERED, "where": inside, "statistic": "quantile"}
    same(frame.sae.direct("y", **options), FRAME.sae.direct("y", **options).filter(pl.col("n") > 0))


@every_design
def test_missing_outcomes_touch_only_their_own_outcome(design):
    gaps = pl.when(ROW % 7 == 0).then(None).when(ROW % 7 == 1).then(np.nan).otherwise("y")
    frame = REPLICATED.with_columns(gaps=gaps)
    options = {"domain": "area", "design": design}
    both = frame.sae.direct(["gaps", "y"], **options)
    same(both.filter(variable="y").drop("variable"), frame.sae.direct("y", **options))
    gappy = both.filter(variable="gaps")
    want = frame.sae.direct("y", where=ROW % 7 > 1, **options)
    same(gappy.drop("variable", "n_missing"), want.drop("n_missing"))
    assert gappy["n_missing"].sum() == 115


@every_design
def test_equal_answers_have_exactly_zero_variance_and_a_note(design):
    frame = REPLICATED.with_columns(tenth=0.1, none=False, all=True, triple=pl.col("x") * 0.3)
    options = {"domain": "sex", "design": design}
    got = frame.sae.direct(["tenth", "none", "all"], **options)
    assert got["estimate"].to_list() == [0.1, 0, 1] * 2
    ratio = frame.sae.direct("triple", statistic="ratio", denominator="x", **options)
    for result in (got, ratio):
        assert (result["mse"] == 0).all()
        assert result["note"].str.contains("all answers are equal").all()
    assert got.filter(variable="tenth")["lower"].null_count() == 2
    assert got.filter(variable="none")["upper"].is_between(0.005, 0.1).all()
    assert got.filter(variable="all")["lower"].is_between(0.9, 0.995).all()


@pytest.mark.parametrize("name", ["calibrated", "calibrated rows"])
def test_a_calibrated_total_has_exactly_zero_variance(name):
    design = DESIGNS[name]
    assert FRAME.sae.direct("x", design=design, statistic="total")["mse"].item() == 0
    sizes = FRAME.sae.direct(pl.lit(1), domain="sex", design=design, statistic="total")
    assert sizes["mse"].to_list() == [0, 0]


def test_a_mean_that_the_strata_fix_has_exactly_zero_variance():
    frame = FRAME.with_columns(w=3.7, y=pl.col("clusters") * 0.1)
    got = frame.sae.direct("y", design=DESIGNS["rows"])
    assert got["mse"].item() == 0
    assert "no variation" in got["note"].item()


@every_design
def test_a_huge_mean_with_a_small_spread_costs_no_accuracy(design):
    frame = REPLICATED.with_columns(y=(pl.col("y") * 64).round() / 64)
    options = {"domain": "area", "design": design}
    got = frame.with_columns(pl.col("y", "x") + 1e9).sae.direct("y", **options)
    same(got.select("mse", "deff"), frame.sae.direct("y", **options).select("mse", "deff"), 1e-6)


def test_a_huge_total_of_fixed_size_costs_no_accuracy():
    got = FRAME.sae.direct(pl.col("y") + 1e9, statistic="total")["mse"].item()
    assert got == pytest.approx(400 * FRAME["y"].var(), rel=1e-6)


def test_narrow_dtypes_do_not_overflow():
    frame = FRAME.with_columns(y=pl.col("y").cast(pl.Int8), w=pl.col("w").cast(pl.Float32))
    options = {"domain": "area", "design": CLUSTERED, "statistic": "total"}
    wide = frame.with_columns(pl.col("y", "w").cast(pl.Float64))
    same(frame.sae.direct("y", **options), wide.sae.direct("y", **options))


@pytest.mark.parametrize("name", ["clusters", "stages", "calibrated", "replicates"])
def test_a_domain_in_one_cluster_keeps_its_estimate_only(name):
    frame = REPLICATED.filter(pl.col("stratum") != "s4")
    options = {"domain": ["stratum", "psu"], "design": DESIGNS[name]}
    got = frame.sae.direct("y", **options)
    assert got["estimate"].null_count() == 0
    assert got["mse"].null_count() == got["lower"].null_count() == got.height == 24
    assert got["note"].str.contains("one cluster").all()
    assert (frame.sae.direct("y", statistic="total", **options)["mse"] > 0).all()


def test_a_certain_cluster_takes_its_variance_from_the_next_stage():
    frame = FRAME.filter(stratum="s4")
    got = frame.sae.direct("y", domain="psu", design=DESIGNS["stages"])
    want = frame.sae.direct("y", domain="psu", design=sae.Design("w", strata="psu", fpc="people"))
    same(got.drop("n_clusters"), want.drop("n_clusters"))
    whole = frame.sae.direct("y", domain="psu", design=CLUSTERED)
    assert (whole["mse"] == 0).all()
    assert whole["note"].str.contains("certain to be drawn").all()


def test_one_cluster_in_each_stratum_leaves_no_interval():
    got = FRAME.sae.direct("y", domain="psu", design=CLUSTERED)
    assert (got["mse"] > 0).all()
    assert got["lower"].null_count() == 6
    assert got["note"].str.contains("no degrees of freedom").all()


def test_lonely_strata():
    frame = sample(lonely=True)
    with pytest.raises(sae.DataError, match=r"2 strata \('stratum' 's0', 's1'\).*lonely="):
        frame.sae.direct("y", design=CLUSTERED)

    def variance(lonely):
        design = sae.Design("w", strata="stratum", cluster="psu", lonely=lonely)
        return frame.sae.direct("y", domain="area", design=design, statistic="total")

    # Area 0 lies in s0, area 1 in s0 and s1, area 2 in s0 to s2, and so on.
    average, certain = variance("average"), variance("certainty")
    assert average["mse"][:2].to_list() == [None, None]
    assert "lonely" in average["note"][0]
    np.testing.assert_allclose((average["mse"] / certain["mse"])[2:], [3, 2, 4 / 3, 1, 1, 1])


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Enum(["m", "f", "other"])])
@pytest.mark.parametrize("statistic", ["mean", "total"])
def test_every_level_of_a_categorical_outcome(dtype, statistic):
    frame = FRAME.with_columns(pl.when(ROW > 5).then("sex").cast(dtype))
    options = {"domain": "area", "design": CLUSTERED, "statistic": statistic}
    got = frame.lazy().sae.direct(["sex", "y"], **options).collect()
    levels = ["m", "f", "other"] if isinstance(dtype, pl.Enum) else ["f", "m"]
    assert got.filter(area=3)["level"].to_list() == [*levels, None]
    for level in levels:
        want = frame.sae.direct(pl.col("sex") == level, **options)
        same(got.filter(level=level).drop("variable", "level"), want)


def test_intervals_of_rates_stay_between_0_and_1():
    rare = FRAME.with_columns(rare=(ROW % 40 == 0).cast(pl.Int8), working=ROW % 2 == 0)
    for y, options in [
        ("rare", {}),
        (1 - pl.col("rare"), {}),
        ("rare", {"statistic": "ratio", "denominator": "working"}),
        ("y", {"statistic": "poverty_gap", "threshold": 28}),
    ]:
        got = rare.sae.direct(y, domain="area", design=CLUSTERED, **options).drop_nulls("lower")
        student = got["se"] * stdtrit(got["degrees_of_freedom"].to_numpy(), 0.975)
        assert (got["estimate"] - student).min() < 0 or (got["estimate"] + student).max() > 1
        assert 0 <= got["lower"].min() < got["upper"].max() <= 1


def test_poverty_measures_with_a_line_for_each_row():
    line = 35.0 + pl.col("age")
    options = {"domain": "area", "design": CLUSTERED}
    for power, name in enumerate(["headcount", "poverty_gap", "poverty_severity"]):
        value = pl.when(pl.col("y") < line).then((1 - pl.col("y") / line) ** power).otherwise(0)
        got = FRAME.sae.direct("y", statistic=name, threshold=line, **options)
        same(got, FRAME.sae.direct(value, **options))
    assert pl.DataFrame({"y": [1, 2, 3, 4]}).sae.direct("y", statistic="headcount", threshold=2)[0, 0] == 0.25


def test_quantiles_at_a_step_with_ties_and_at_the_edge():
    frame = pl.DataFrame({"y": range(1, 31), "w": 0.1, "tied": [1] * 28 + [2, 3]})
    options = {"design": sae.Design("w"), "statistic": "quantile"}
    got = frame.sae.direct("y", quantile=[0.1, 0.3, 0.5, 0.99], **options)
    assert got["estimate"].to_list() == [3, 9, 15, 30]
    assert got["mse"].is_null().to_list() == [True, False, False, True]
    assert got["note"].is_null().to_list() == [False, True, True, False]
    assert frame.sae.direct("tied", **options).select("estimate", "mse").row(0) == (1, None)


def test_a_zero_denominator_gives_a_null():
    frame = FRAME.with_columns(pl.col("x") * (pl.col("area") != 2))
    got = frame.sae.direct("y", domain="area", design=CLUSTERED, statistic="ratio", denominator="x")
    assert got["estimate"].is_null().arg_true().to_list() == [2]
    assert "denominator" in got["note"][2]


def test_population_lists_the_domains_and_scales_totals():
    population = pl.DataFrame({"area": ["9", "3", "2"], "N": [10, 300, 200]})
    options = {"domain": "area", "design": CLUSTERED}
    with pytest.warns(sae.SaeWarning, match="lacks 6 sampled domains"):
        got = FRAME.sae.direct("y", statistic="total", population=population.lazy(), size="N", **options)
    means = FRAME.sae.direct("y", **options)[2:4]
    assert got.select("area", "n", "note").row(2) == ("9", 0, "unsampled: no direct estimate")
    for column in ("estimate", "se", "lower"):
        np.testing.assert_allclose(got[column][:2], means[column] * np.array([200, 300]))
    with pytest.raises(sae.DataError, match="duplicated"):
        FRAME.sae.direct("y", population=pl.concat([population] * 2), **options)


@every_design
@pytest.mark.parametrize("statistic", ["mean", "total"])
def test_covariances_give_the_variance_of_a_sum(design, statistic):
    options = {"domain": "age", "design": design, "statistic": statistic}
    wide = REPLICATED.sae.direct(["y", "flag", "psu"], covariance=True, **options)
    summed = wide.select(pl.sum_horizontal(cs.ends_with("_mse"), 2 * cs.ends_with("_covariance")))
    want = REPLICATED.sae.direct(pl.col("y") + pl.col("flag") + pl.col("psu"), **options)
    np.testing.assert_allclose(summed.to_series(), want["mse"], rtol=1e-9)
    assert wide.columns[:5] == ["age", "y", "y_mse", "y_n", "y_note"]
    assert wide.columns[-3:] == ["y_flag_covariance", "y_psu_covariance", "flag_psu_covariance"]


@pytest.mark.filterwarnings("ignore::sae_polars.BoundaryWarning")
def test_the_wide_form_feeds_the_multivariate_model():
    wide = FRAME.lazy().sae.direct(["y", "x"], domain=["psu", "age"], design=DESIGNS["rows"], covariance=True)
    errors = {"variance": ["y_mse", "x_mse"], "covariance": {("y", "x"): "y_x_covariance"}}
    fitted = wide.sae.multivariate_fay_herriot(["y", "x"], domain=["psu", "age"], **errors).collect()
    long = FRAME.sae.direct(["y", "x"], domain=["psu", "age"], design=DESIGNS["rows"])
    np.testing.assert_allclose(fitted["direct_mse"], long["mse"])


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Float32, pl.Date, pl.UInt64, pl.Int8])
def test_keys_of_any_dtype(dtype):
    key = pl.col("area", "psu").cast(pl.String if dtype == pl.Categorical else pl.Int32).cast(dtype)
    options = {"domain": ["area", "flag"], "design": DESIGNS["calibrated"]}
    for statistic in ("mean", "quantile"):
        got = FRAME.with_columns(key).sae.direct("y", statistic=statistic, **options)
        assert got.schema["area"] == dtype
        same(got.drop("area"), FRAME.sae.direct("y", statistic=statistic, **options).drop("area"))


@every_design
def test_parts_that_split_clusters_and_domains_merge(design, monkeypatch):
    def in_three(work, rows, executor):
        return (executor.submit(work, part.lazy()).result() for part in rows.collect().iter_slices(150))

    options = {"domain": "area", "design": design}
    calls = [{}, {"statistic": "quantile"}]
    want = [REPLICATED.sae.direct("y", **options, **more) for more in calls]
    monkeypatch.setattr(reduction, "map_partitions", in_three)
    monkeypatch.setattr(calibrated, "map_partitions", in_three)
    with ThreadPoolExecutor(1) as pool:
        for more, result in zip(calls, want, strict=True):
            same(REPLICATED.lazy().sae.direct("y", executor=pool, **options, **more).collect(), result, 1e-12)


@pytest.mark.filterwarnings("error::sae_polars.SaeWarning")
def test_worker_processes_read_their_own_files(tmp_path):
    for index, part in enumerate(FRAME.iter_slices(150)):
        part.write_parquet(tmp_path / f"{index}.parquet")
    files = pl.scan_parquet(tmp_path / "*.parquet")
    options = {"domain": ["age", "sex"], "design": DESIGNS["calibrated"]}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for statistic in ("mean", "quantile"):
            got = files.sae.direct("y", statistic=statistic, executor=pool, **options).collect()
            same(got, FRAME.sae.direct("y", statistic=statistic, **options), 1e-12)


@pytest.mark.parametrize(
    ("name", "options", "passes"),
    [
        ("clusters", {}, 1),
        ("rows", {"covariance": True}, 1),
        ("replicates", {}, 1),
        ("calibrated", {}, 2),
        ("clusters", {"statistic": "quantile"}, 2),
    ],
)
def test_passes_over_the_rows(name, options, passes):
    read = []
    frame = REPLICATED.lazy().map_batches(lambda rows: read.append(rows.height) or rows)
    frame.sae.direct(["y", "flag"], domain="area", design=DESIGNS[name], **options).collect()
    assert sum(read) == passes * FRAME.height


@pytest.mark.parametrize(
    ("name", "column", "value", "message"),
    [
        ("clusters", "w", None, "'w' is null"),
        ("clusters", "w", -1.0, "negative in 1 row"),
        ("clusters", "w", np.nan, "'w' is null, NaN"),
        ("clusters", "psu", None, "'psu' is null"),
        ("clusters", "stratum", None, "'stratum' is null"),
        ("clusters", "clusters", 99, "varies within 1 stratum"),
        ("calibrated", "sex", None, "'sex' is null"),
        ("calibrated", "x", np.inf, "'x' is null, NaN or infinite"),
        ("replicates", "replicate_7", None, "'replicate_7' is null"),
        ("replicates", "replicate_7", np.inf, "'replicate_7' is null, NaN or infinite"),
    ],
)
def test_a_bad_value_is_named(name, column, value, message):
    frame = REPLICATED.with_columns(pl.when(ROW == 3).then(value).otherwise(column).alias(column))
    with pytest.raises(sae.DataError, match=message):
        frame.sae.direct("y", domain="area", design=DESIGNS[name])


def test_unusable_data_is_refused():
    with pytest.raises(sae.DataError, match="not a sampling fraction"):
        FRAME.sae.direct("y", design=sae.Design("w", fpc=pl.lit(0.1)))
    with pytest.raises(sae.DataError, match="No row"):
        FRAME.sae.direct("y", where=pl.col("y") < 0)
    with pytest.raises(sae.DataError, match="fill_null"):
        FRAME.sae.direct("y", where=pl.when(ROW > 0).then("flag"))
    with pytest.raises(sae.DataError, match="900 levels"):
        sample(rows=900).sae.direct(pl.col("y").cast(pl.String))


@pytest.mark.parametrize(
    "options",
    [
        {"statistic": "median"},
        {"statistic": "ratio"},
        {"statistic": "headcount"},
        {"denominator": "x"},
        {"threshold": 3},
        {"quantile": 0.5},
        {"quantile": 1.5, "statistic": "quantile"},
        {"size": "N", "statistic": "total"},
        {"where": "age"},
        {"covariance": True},
        {"design": "w"},
        {"population": FRAME},
    ],
)
def test_an_option_out_of_place_is_refused_at_the_call(options):
    with pytest.raises(sae.ArgumentError, match=next(iter(options))):
        FRAME.lazy().sae.direct("y", **options)


@pytest.mark.parametrize(
    "options",
    [
        {"lonely": "remove"},
        {"base_weight": "base"},
        {"fpc": ["clusters", "people"]},
        {"cluster": ["psu", "household"]},
        {"replicates": ["x", "y"]},
        {"replicates": 80},
        {"replicate_method": "brr"},
        {"fay": None, "replicates": ["x", "y"], "replicate_method": "fay"},
        {"fpc": "clusters", "replicates": ["x", "y"], "replicate_method": "brr"},
        {"replicate_scale": [1, 1, 1], "replicates": ["x", "y"]},
        {"replicates": cs.by_name("w", "x"), "replicate_method": "brr"},
    ],
)
def test_a_design_that_makes_no_sense_is_refused(options):
    with pytest.raises(sae.ArgumentError, match=next(iter(options))):
        FRAME.lazy().sae.direct("y", design=sae.Design("w", **options))
