import polars as pl
import pytest

import sae_polars as sae

FRAME = pl.DataFrame(
    {
        "n": [50, 50, 3, 50, 50, 50],
        "estimate": [1.0, 2, 3, 4, 5, 6],
        "direct": [1.0, 2, 3, 4, 5, 6],
        "cv": [0.1, 0.166, 0.2, 0.5, 0.0, None],
    }
)


def test_bands_include_their_upper_limit_and_distrust_zero():
    got = FRAME.sae.flag_quality()
    assert got["quality"].to_list() == ["reliable"] * 2 + ["use with caution"] + ["unreliable"] * 3
    assert got["note"].to_list() == [None] * 4 + ["no usable CV"] * 2
    assert got["estimate"].null_count() == 0


def test_own_bands_and_suppression():
    got = FRAME.sae.flag_quality(thresholds=[0.12, 0.18, 0.6], labels=list("ABCF"), least_n=10, suppress=True)
    assert got["quality"].to_list() == list("ABFCFF")
    assert got["estimate"].to_list() == got["direct"].to_list() == [1, 2, None, 4, None, None]
    assert got["note"][2] == "fewer than 10 in the sample; suppressed"


@pytest.mark.parametrize(
    "options",
    [
        {"thresholds": [0.3, 0.2]},
        {"thresholds": 0.3},
        {"thresholds": [0.1, 0.2, 0.3]},
        {"labels": ["a", "a", "b"]},
        {"labels": "abc"},
        {"suppress": "yes"},
        {"thresholds": [15, 30]},
    ],
)
def test_unsound_options_are_refused(options):
    with pytest.raises(sae.SaeError):
        FRAME.sae.flag_quality(**options)
