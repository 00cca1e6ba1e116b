"""Declarations that would give a plausible but wrong variance never pass in silence."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from polars.testing import assert_frame_equal

import sae_polars as sae
from sae_polars.core import partitions
from tests.survey.dense import sample

pytestmark = pytest.mark.filterwarnings("error::sae_polars.SaeWarning")

FRAME = sample()
SEX = {"sex": {"f": 2000, "m": 2100}}
AGE, ROW = pl.col("age"), pl.int_range(pl.len())


def after(frame, margins, base_weight="w", **options):
    design = sae.Design("calibrated_weight", calibrated_on=margins, base_weight=base_weight)
    return frame.sae.direct("y", design=design, **options)


@pytest.mark.parametrize("base_weight", ["w", None])
@pytest.mark.parametrize(
    "code",
    [AGE.cast(pl.Int8), AGE.cast(pl.Float64), AGE.replace(2, 99), 75_001 + ROW % 40],
    ids=["integers", "floats", "gaps", "many"],
)
def test_codes_that_are_read_as_amounts_are_pointed_out(code, base_weight):
    frame = FRAME.with_columns(code=code)
    counts = frame.group_by("code").agg(total=(pl.col("base") * 4100 / FRAME["base"].sum()).sum())
    raked = frame.sae.rake([SEX, counts], weight="w")
    with pytest.warns(sae.SaeWarning, match=r"\('code',\)"):
        after(raked, ["sex", "code"], base_weight)
    after(raked, ["sex", ("code",)], base_weight)
    after(raked, ["sex", pl.col("code").cast(pl.Float64)], base_weight)


def test_two_codes_serve_only_beside_a_count():
    raked = FRAME.with_columns(code=1 + ROW % 2).sae.rake({"code": {1: 2000, 2: 2100}}, weight="w")
    assert_frame_equal(after(raked, ["sex", "code"]), after(raked, ["sex", ("code",)]))
    with pytest.warns(sae.SaeWarning, match="whole numbers"):
        after(raked, ["code"])


def test_a_group_with_few_codes_proves_nothing_of_the_others():
    frame = FRAME.with_columns(code=pl.when(sex="f").then(AGE % 2).otherwise(AGE))
    counts = frame.group_by("sex", "code").agg(total=pl.col("base").sum())
    with pytest.warns(sae.SaeWarning, match="whole numbers"):
        after(frame.sae.rake(counts, weight="w", over="sex"), ["code", pl.lit(1.0)], over="sex")


@pytest.mark.parametrize("method", ["linear", "raking"])
def test_weights_that_prove_an_amount_draw_no_warning(method):
    weighted = FRAME.sae.calibrate({**SEX, "age": 4300}, weight="w", method=method)
    declared = after(weighted, ["sex", AGE.cast(pl.Float64)])
    assert_frame_equal(after(weighted, ["sex", "age"]), declared)


def test_a_boolean_expression_is_a_category():
    raked = FRAME.sae.rake(SEX, weight="w")
    got = after(raked, pl.col("sex") == "f", statistic="total")
    assert_frame_equal(got, after(raked, "sex", statistic="total"))


@pytest.mark.parametrize("method", ["jackknife", "bootstrap"])
def test_replicates_of_another_weight_are_pointed_out(method):
    columns = cs.starts_with("replicate_")
    plan = sae.Design("w", strata="stratum", cluster="psu")
    made = FRAME.sae.replicate_weights(plan, method=method, replicates=20, seed=1)
    design = sae.Design("w", replicates=columns, replicate_method=method)
    made.sae.direct(["y", pl.col("y") + 1e9, "stratum"], domain="area", design=design)
    with pytest.warns(sae.SaeWarning, match=r"about 0\.1\d* times those of 'w'"):
        made.with_columns(columns / pl.col("w")).sae.direct("y", design=design)
    with pytest.warns(sae.SaeWarning, match="calibrate them too"):
        made.sae.rake({"sex": {"f": 3000, "m": 3100}}, weight="w", alias="w").sae.direct("y", design=design)


def test_a_cluster_that_is_only_presumed_certain_gives_no_exact_estimate():
    design = sae.Design("w", strata="stratum", cluster="psu", lonely="certainty")
    frame = sample(lonely=True)
    got = frame.sae.direct("y", domain="stratum", design=design).row(0, named=True)
    assert (got["mse"], got["lower"], got["note"][:11]) == (None, None, "one cluster")
    both = frame.sae.direct("y", design=design, where=pl.col("stratum") < "s2").row(0, named=True)
    assert (both["mse"], both["lower"]) == (0, None)


def test_nothing_to_average_after_calibration_is_refused():
    design = sae.Design("w", strata="psu", cluster="psu", lonely="average", calibrated_on="sex")
    with pytest.raises(sae.DataError, match="no variance to average"):
        FRAME.sae.direct("y", design=design)


def test_fpc_may_be_a_number_and_makes_no_weights():
    got = FRAME.sae.direct("y", design=sae.Design(pl.lit(1), fpc=1000))
    assert got["mse"].item() == pytest.approx(0.6 * FRAME["y"].var() / 400)
    with pytest.warns(sae.SaeWarning, match="weight 1"):
        sae.Design(strata="stratum", fpc="people")


def test_a_sampled_domain_outside_where_is_not_called_unsampled():
    got = FRAME.sae.direct("y", domain="area", where=pl.col("area") > 0, statistic="total")
    assert got["note"][0].startswith("no sampled row meets where=")


@pytest.mark.parametrize("line", [0, pl.lit(0)])
def test_a_headcount_takes_a_line_of_zero(line):
    got = FRAME.sae.direct(pl.col("y") - 40, statistic="headcount", threshold=line)
    assert got["estimate"].item() == pytest.approx(np.mean(FRAME["y"].to_numpy() < 40))


def test_squares_that_overflow_are_refused():
    with pytest.raises(sae.DataError, match="overflows"):
        FRAME.sae.direct(pl.col("y") * 1e170)


@pytest.mark.parametrize("stored", [True, False], ids=["files", "memory"])
def test_expressions_over_many_rows_are_not_computed_part_by_part(tmp_path, monkeypatch, stored):
    monkeypatch.setattr(partitions, "_ROWS_SENT_AT_ONCE", 100)
    frame, weight = FRAME.sort("w"), pl.col("w") / pl.col("w").mean()
    for index, part in enumerate(frame.iter_slices(100)):
        part.write_parquet(tmp_path / f"{index}.parquet")
    rows = sae.scan(tmp_path, include_file_paths="file") if stored else frame.lazy()
    design = sae.Design(weight, strata="stratum", fpc=pl.col("w").sum().over("stratum"))
    calls = [
        partial(sae.rake, rows, SEX, weight=weight),
        partial(sae.rake, rows, {**SEX, "x": 33_000}, weight=weight),
        partial(sae.direct, rows, "y", design=design, statistic="quantile"),
        partial(sae.direct, rows, "y", design=replace(design, calibrated_on=["sex", "x"])),
    ]
    with ThreadPoolExecutor(1) as pool, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One worker reads every file")
        for call in calls:
            assert_frame_equal(call(executor=pool).collect(), call().collect(), rel_tol=1e-11, abs_tol=0)
