import pickle

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import sae_polars as sae
from sae_polars.core.deferral import defer, settled
from sae_polars.core.partitions import split
from tests.samples import needs_path_pruning

ROWS = pl.DataFrame({"key": np.arange(900) % 7, "value": np.arange(900.0)})


@pytest.fixture
def folder(tmp_path):
    for index, part in enumerate([ROWS[:100], ROWS[100:650], ROWS[650:]]):
        (tmp_path / f"region={index}").mkdir()
        part.write_parquet(tmp_path / f"region={index}" / "rows.parquet")
        part.write_parquet(tmp_path / f"{index}.parquet")
        part.write_csv(tmp_path / f"{index}.csv")
    return tmp_path


def parts_of(query):
    parts = split(query)
    together = pl.concat(pickle.loads(pickle.dumps(part)).collect() for part in parts)
    assert_frame_equal(together, query.collect(), check_row_order=False)
    return len(parts)


def test_row_by_row_query_is_cut_by_position(folder):
    assert parts_of(pl.scan_parquet(folder / "*.parquet").with_columns(twice=pl.col("value") * 2)) == 3


@needs_path_pruning
def test_filters_joins_and_text_files_are_cut_by_path(folder):
    side = pl.LazyFrame({"key": [1, 2, 2], "label": ["a", "b", "c"]})
    scans = [
        pl.scan_parquet(folder / "*.parquet", include_file_paths="file"),
        pl.scan_csv(folder / "*.csv", include_file_paths="file"),
        pl.scan_parquet(folder / "region=*" / "rows.parquet", hive_partitioning=True),
    ]
    for scan in scans:
        query = scan.filter(pl.col("value") > 50).join(side, on="key", how="left")
        assert parts_of(query) >= 1
        assert all("hash" in part.explain() for part in split(query))


@pytest.mark.parametrize(
    "step",
    [
        lambda rows: rows.with_columns(pl.col("value") - pl.col("value").mean()),
        lambda rows: rows.unique("value"),
        lambda rows: rows.sort("key"),
        lambda rows: rows.filter(pl.col("value") > 50),
    ],
)
def test_query_that_cannot_be_cut_stays_whole_and_warns(folder, step):
    with pytest.warns(sae.SaeWarning, match="include_file_paths"):
        assert parts_of(step(pl.scan_parquet(folder / "*.parquet"))) == 1


def test_settled_query_computes_its_deferred_steps_once():
    calls = []
    step = defer(lambda: calls.append(1) or ROWS, ROWS.schema)
    query = settled(step.join(step, on="value"))
    assert pickle.loads(pickle.dumps(query)).collect().height == query.collect().height == 900
    assert calls == [1]


def test_error_of_a_deferred_step_keeps_its_class():
    with pytest.raises(sae.DataError, match="no rows"):
        settled(sae.fay_herriot(ROWS.clear().lazy(), "value", variance="value"))


def test_rows_from_outside_the_cut_scan_are_kept(folder):
    first, second = (
        pl.scan_parquet(folder / name, include_file_paths="file") for name in ("[01].parquet", "2.parquet")
    )
    assert (
        parts_of(pl.concat([first, second, ROWS.lazy().with_columns(file=pl.col("value").cast(pl.String))]))
        >= 1
    )
