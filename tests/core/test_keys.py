from datetime import date, datetime

import numpy as np
import polars as pl
import pytest

import sae_polars as sae
from sae_polars.core.keys import match_keys, require_keys


def match(left, right):
    return match_keys(pl.DataFrame({"k": left}), pl.DataFrame({"k": right}), "sample", "census").tolist()


@pytest.mark.parametrize(
    ("left", "right"),
    [
        (pl.Series([2, 1, 9], dtype=pl.Int32), pl.Series([1, 2], dtype=pl.UInt64)),
        ([2, 1, 9], ["01", "02", "2A"]),
        (["02", "1", "2A"], [1, 2]),
        ([2.0, 1.0, 1.5], [1, 2]),
        (["b", "a", "z"], pl.Series(["a", "b"], dtype=pl.Enum(["b", "a"]))),
        (pl.Series(["b", "a", "z"], dtype=pl.Categorical), ["a", "b"]),
        (
            [date(2020, 2, 1), date(2020, 1, 1), date(2021, 1, 1)],
            [datetime(2020, 1, 1), datetime(2020, 2, 1)],
        ),
        ([date(2020, 2, 1), date(2020, 1, 1), date(2021, 1, 1)], ["2020-01-01", "2020-02-01"]),
    ],
)
def test_keys_of_different_types_match(left, right):
    assert match(left, right) == [1, 0, -1]


@pytest.mark.parametrize(
    ("left", "right", "message"),
    [
        ([1, 2], ["1", "01", "2"], "ambiguous.*'01', '1'"),
        (["1", "12"], ["01", "12"], "sample has '1' where census has '01'"),
        (["Yolo ", "Kern"], ["yolo", "Kern"], "spelled differently"),
        ([1, 2], ["Yolo", "Kern"], "sample has 1, 2, and census has 'Yolo', 'Kern'"),
        ([1, 2], [date(2020, 1, 1)], "Int64 in sample.*Date in census"),
    ],
)
def test_doubtful_keys_show_both_sides(left, right, message):
    with pytest.raises(sae.DataError, match=message):
        match(left, right)


@pytest.mark.parametrize("size", [60, 3_000])
def test_matching_inverts_any_permutation(size):
    rng = np.random.default_rng(1)
    keys = pl.DataFrame({"a": np.arange(size) // 6, "b": [f"c{index % 6}" for index in range(size)]})
    for _ in range(10):
        order = rng.permutation(size)
        assert (match_keys(keys[order], keys, "one", "other") == order).all()


@pytest.mark.parametrize(
    ("keys", "message"), [([1, 2, 2], "duplicated: 2"), ([1.0, float("nan")], "null in 1 row")]
)
def test_duplicated_and_null_keys_are_named(keys, message):
    with pytest.raises(sae.DataError, match=message):
        require_keys(pl.DataFrame({"k": keys}), ["k"])
