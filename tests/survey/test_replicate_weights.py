"""Replicate weights against their definitions and against the linearised variance."""

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from polars.testing import assert_frame_equal

import sae_polars as sae
from tests.survey.dense import sample

FRAME = sample()
COLUMNS = cs.starts_with("replicate_")
DESIGN = sae.Design("w", strata="stratum", cluster="psu", fpc="clusters")


def variances(frame, design, statistic="total"):
    return frame.sae.direct("y", domain="sex", design=design, statistic=statistic)["mse"].to_numpy()


def read_as(method):
    return sae.Design("w", replicates=COLUMNS, replicate_method=method)


def factors(frame):
    return frame.select(COLUMNS / pl.col("w")).to_numpy()


def test_the_plain_jackknife_deletes_one_cluster_at_a_time():
    made = FRAME.sae.replicate_weights(sae.Design("w", cluster="psu"), method="jackknife")
    deleted = FRAME["psu"].to_numpy()[:, None] == np.arange(6)
    np.testing.assert_allclose(factors(made), np.where(deleted, 0, 6 / 5))


@pytest.mark.parametrize("design", [DESIGN, sae.Design("w", strata="stratum", fpc="people")])
@pytest.mark.parametrize("spare", [False, True])
def test_the_jackknife_gives_the_linearised_variance_of_a_total(design, spare):
    frame = FRAME.head(120) if design.cluster is None else FRAME
    made = frame.sae.replicate_weights(design, method="jackknife", replicates=125 if spare else None)
    assert factors(made).min() >= 0
    np.testing.assert_allclose(variances(made, read_as("jackknife")), variances(frame, design), rtol=1e-9)


@pytest.mark.parametrize(("method", "count"), [("bootstrap", 20), ("jackknife", 4), ("jackknife", 10)])
def test_random_replicates_are_unbiased_for_the_linearised_variance(method, count):
    copies = FRAME.join(pl.DataFrame({"copy": range(400)}), how="cross")
    made = copies.sae.replicate_weights(DESIGN, method=method, replicates=count, over="copy", seed=1)
    assert factors(made).min() >= 0
    found = made.sae.direct("y", domain="sex", design=read_as(method), statistic="total", over="copy")
    summary = found.group_by("sex").agg(mean=pl.col("mse").mean(), error=pl.col("mse").std() / 20).sort("sex")
    assert (np.abs(summary["mean"] - variances(FRAME, DESIGN)) < 3 * summary["error"]).all()
    assert (summary["error"] < 0.05 * summary["mean"]).all()


def test_the_bootstrap_draws_one_cluster_fewer_than_a_stratum_has():
    design = sae.Design("w", strata="stratum", cluster="psu")
    made = FRAME.sae.replicate_weights(design, replicates=20, seed=3)
    draws = factors(made.unique(["stratum", "psu"]).sort("stratum")) * 5 / 6
    np.testing.assert_allclose(draws, draws.round(), atol=1e-12)
    np.testing.assert_allclose(draws.reshape(5, 6, 20).sum(axis=1), 5)
    again = FRAME.reverse().lazy().sae.replicate_weights(design, replicates=20, seed=3).collect()
    assert_frame_equal(again.reverse(), made)


def test_replicates_that_miss_a_domain_are_set_aside():
    frame = pl.DataFrame({"y": [1.0, 3.0], "w": 1.0, "a": [2.0, 0], "b": [0.0, 2], "c": 0.0, "d": 1.0})
    design = sae.Design("w", replicates=["a", "b", "c", "d"], replicate_method="bootstrap")
    got = frame.sae.direct("y", design=design)
    assert got["mse"].item() == pytest.approx(2 / 3)
    assert "no weight" in got["note"].item()
    assert "n_clusters" not in got.columns


def test_clusters_beside_replicates_give_the_degrees_of_freedom():
    made = FRAME.sae.replicate_weights(DESIGN, replicates=50, seed=1)
    plan = {"strata": "stratum", "cluster": "psu"}
    design = sae.Design("w", replicates=COLUMNS, replicate_method="bootstrap", **plan)
    counts = ["n", "n_clusters", "degrees_of_freedom"]
    got = made.sae.direct("y", domain="area", design=design).select(counts)
    assert_frame_equal(
        got, made.sae.direct("y", domain="area", design=sae.Design("w", **plan)).select(counts)
    )


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        (DESIGN, {"method": "jackknife"}, "needs replicates="),
        (DESIGN, {"replicates": 10**6}, "limit"),
        (sae.Design("w", calibrated_on="sex"), {}, "base weight"),
        (sae.Design("w", cluster="psu", fpc=["clusters", "people"]), {}, "first stage"),
        (sae.Design("w", lonely="adjust"), {}, "lonely"),
        (DESIGN, {"alias": "old"}, "already has 'old_3'"),
    ],
)
def test_refusals(design, options, message):
    with pytest.raises(sae.ArgumentError, match=message):
        FRAME.lazy().with_columns(old_3=1).sae.replicate_weights(design, **options)


def test_a_lonely_stratum_is_named():
    with pytest.raises(sae.DataError, match="s0"):
        sample(lonely=True).sae.replicate_weights(DESIGN)
