from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import sae_polars as sae
from sae_polars.core.grouping import group_by_integers
from sae_polars.core.reduction import ROWS, Reduction, reduce_rows
from sae_polars.core.rules import positive
from sae_polars.core.terms import term

VALUE = pl.col("value")
REDUCTIONS = [
    Reduction(["key"], {"sum": VALUE - VALUE.mean()}, {"low": VALUE}),
    Reduction([], greatest={"low": VALUE}),
]


def test_file_read_in_batches_gives_the_plain_group_by(tmp_path, monkeypatch):
    monkeypatch.setattr("sae_polars.core.reduction._BATCH_VALUES", 1)
    rng = np.random.default_rng(1)
    rows = pl.DataFrame({"key": rng.integers(0, 200_000, 450_000), "value": rng.normal(size=450_000)})
    rows.write_parquet(tmp_path / "rows.parquet")
    by_key, overall = reduce_rows(pl.scan_parquet(tmp_path / "rows.parquet"), REDUCTIONS)
    want = rows.group_by("key").agg(
        pl.len().alias(ROWS), sum=(VALUE - rows["value"].mean()).sum(), low=VALUE.min()
    )
    assert_frame_equal(by_key, want, check_row_order=False, check_dtypes=False)
    assert overall.row(0) == (rows.height, rows["value"].max())


def test_empty_file_and_broken_rule_are_refused(tmp_path):
    pl.DataFrame({"key": [1, 2], "value": [1.0, -1.0]}).write_parquet(tmp_path / "rows.parquet")
    rows = pl.scan_parquet(tmp_path / "rows.parquet")
    with pytest.raises(sae.DataError, match="no rows"):
        reduce_rows(rows.filter(VALUE > 5), REDUCTIONS)
    rule = positive(term("value", rows.collect_schema(), "weight"))
    with pytest.raises(sae.DataError, match=r"negative in 1 row \(key 2\)"):
        reduce_rows(rows, REDUCTIONS, rules=[rule], named_by=["key"])


@pytest.mark.filterwarnings("ignore:One worker reads")
def test_expression_on_a_whole_column_is_not_computed_file_by_file(tmp_path):
    for index in range(3):
        pl.DataFrame({"key": [index], "value": [index**2 * 3.0]}).write_parquet(tmp_path / f"{index}.parquet")
    with ThreadPoolExecutor(2) as pool:
        by_key, _ = reduce_rows(pl.scan_parquet(tmp_path / "*.parquet"), REDUCTIONS, executor=pool)
    assert by_key.sort("key")["sum"].to_list() == [-5, -2, 7]


@pytest.mark.parametrize("spread", [2_000, 40_000, 2**40])
def test_kernel_group_by_is_polars_own(spread):
    rng, size = np.random.default_rng(spread), 210_000
    value = rng.normal(size=size)
    batch = pl.DataFrame(
        {
            "one": rng.integers(-spread, spread, size),
            "other": rng.integers(-100, -97, size).astype(np.int8),
            "sum": np.where(value > 3, np.nan, np.where(value < -3.5, np.inf, value)),
            "count": rng.integers(-5, 5, size),
            "low": value,
            "flag": value > 2,
        }
    ).with_columns(pl.when(pl.col("low").abs() > 0.3).then(pl.col("sum", "count", "low", "flag")).name.keep())
    reduction = Reduction(
        ["one", "other"],
        *({name: pl.col(name) for name in names} for names in (["sum", "count"], ["low"], ["flag"])),
    )
    assert group_by_integers(batch, reduction.keys, reduction.sums, reduction.least, reduction.greatest)
    want = reduction.query(batch.lazy()).collect()
    assert_frame_equal(reduction.of_batch(batch), want, check_row_order=False, rel_tol=1e-10)
    doubled = reduction.query(pl.concat([batch, batch]).lazy()).collect()
    assert_frame_equal(reduction.merge([want, want]), doubled, check_row_order=False, rel_tol=1e-10)


def test_long_survey_gives_the_same_estimates_with_integer_and_text_keys():
    rng, size = np.random.default_rng(1), 250_000
    psu = rng.integers(0, 3_000, size)
    rows = pl.DataFrame(
        {"area": psu % 9, "h": psu % 20, "psu": psu, "w": rng.uniform(0, 2, size), "y": rng.normal(size=size)}
    )
    rows = rows.with_columns(
        y=pl.when(area=1).then(2.5).when((pl.col("area") > 1) & (pl.col("y") < 2)).then("y")
    )
    options = {"domain": "area", "design": sae.Design("w", strata="h", cluster="psu", fpc=500)}
    want = rows.cast({"psu": pl.String}).sae.direct("y", **options)
    assert_frame_equal(rows.sae.direct("y", **options), want, rel_tol=1e-10)
    with pytest.raises(sae.DataError, match="'w'"):
        rows.with_columns(w=pl.col("w") - 1e-4).sae.direct("y", **options)
