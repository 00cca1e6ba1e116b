from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import sae_polars as sae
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
