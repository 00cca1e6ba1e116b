import math

import polars as pl
import pytest

import sae_polars as sae

TRUTH = pl.DataFrame({"area": ["b", "a"], "truth": [20.0, 10.0]})
FRAME = pl.DataFrame(
    {"area": list("aaabbb"), "sample": [1, 2, 3] * 2, "estimate": [9.0, 12, 12, 16, 20, None], "mse": 4.0}
).with_columns(lower=pl.col("estimate") - 1.5, upper=pl.col("estimate") + 1.5)


def test_scores_follow_their_definitions():
    options = {"truth": TRUTH, "domain": "area", "replicate": "sample"}
    each = FRAME.sae.evaluate(**options, by_domain=True)
    assert each["relative_bias"].to_list() == pytest.approx([0.1, -0.1])
    assert each["rmse"].to_list() == pytest.approx([math.sqrt(3), math.sqrt(8)])
    assert FRAME.sae.evaluate(**options).row(0, named=True) == pytest.approx(
        {
            "domains": 2,
            "bias": 1.5,
            "rmse": (math.sqrt(3) + math.sqrt(8)) / 2,
            "relative_bias": 0.1,
            "relative_rmse": (math.sqrt(3) / 10 + math.sqrt(8) / 20) / 2,
            "coverage": (1 / 3 + 1 / 2) / 2,
            "width": 3,
            "mse_ratio": 20 / 25,
            "missing": 1 / 6,
        }
    )


def test_another_column_is_not_scored_with_the_intervals_of_estimate():
    got = FRAME.filter(sample=1).with_columns(other=11.0).sae.evaluate("other", truth=TRUTH, domain="area")
    assert got.select("bias", "coverage", "mse_ratio").row(0) == (5, None, None)


def test_zero_truth_is_left_out_of_relative_scores():
    frame = pl.DataFrame({"estimate": [1.0, 11], "truth": [0.0, 10]})
    with pytest.warns(sae.SaeWarning, match="zero in 1 domain"):
        assert frame.sae.evaluate(truth="truth")["relative_rmse"].item() == pytest.approx(0.1)


def test_keys_are_checked():
    with pytest.raises(sae.DataError, match="replicate="):
        FRAME.sae.evaluate(truth=TRUTH, domain="area")
    with pytest.raises(sae.DataError, match="truth lacks 1 domain: 'a'"):
        FRAME.sae.evaluate(truth=TRUTH.head(1), domain="area", replicate="sample")
    with pytest.warns(sae.SaeWarning, match="no row for 1 domain"):
        FRAME.filter(area="a").sae.evaluate(truth=TRUTH, domain="area", replicate="sample")
