"""A result of `direct` for numbers and texts together, whose `level` is null for the numbers."""

from functools import partial

import polars as pl
import pytest

import sae_polars as sae

SAMPLE = sae.datasets.schools_sample("stratified").with_columns(
    band=pl.when(pl.col("meals") > 50).then(pl.lit("high")).otherwise(pl.lit("low"))
)
DIRECT = partial(sae.direct, y=["score", "band"], design=sae.Design("weight", strata="type"))
SIZES = SAMPLE.group_by("type").agg(N=pl.col("weight").cast(pl.Float64).sum())
TYPES = DIRECT(SAMPLE, domain="type").join(SIZES, on="type", maintain_order="left")
WHOLE = DIRECT(SAMPLE).sort("variable", "level")


@pytest.mark.parametrize("domain", [None, "type"])
def test_strata_add_up_to_the_whole(domain):
    got = TYPES.sae.aggregate(size="N", domain=domain)
    assert got["level"].to_list() == ["high", "low", None]
    for name in ("estimate", "mse"):
        assert got[name].to_list() == pytest.approx(WHOLE[name].to_list())


def test_each_is_benchmarked_to_its_own_target():
    target = WHOLE.with_columns(pl.col("estimate") * 1.01)
    got = TYPES.sae.benchmark(target=target, size="N", domain="type")
    assert got["level"].equals(TYPES["level"])
    assert got["estimate"].to_list() == pytest.approx((TYPES["estimate"] * 1.01).to_list())


def test_each_is_scored_apart():
    truth = TYPES.select("type", "variable", "level", truth=pl.col("estimate") + 1)
    got = TYPES.sae.evaluate(truth=truth, domain="type")
    assert got["level"].to_list() == ["high", "low", None]
    assert got["bias"].to_list() == pytest.approx([1, 1, 1])
    plan = sae.SamplingPlan(strata="type", units=20)
    estimators = {"direct": partial(DIRECT, domain="type", design=plan.design)}
    population = SAMPLE.select("type", "score", "band")
    found = sae.simulate(population, estimators, plan=plan, truth=truth, domain="type", replicates=2, seed=1)
    assert (found.scores["level"].null_count(), found.by_domain["level"].null_count()) == (1, 3)


def test_each_gets_a_panel():
    pytest.importorskip("altair")
    panels = sae.Plots(TYPES, domain="type").intervals().concat
    names = ["variable band, level high", "variable band, level low", "variable score"]
    assert [panel.title["subtitle"][0] for panel in panels] == names


def test_levels_are_not_pooled_in_silence():
    with pytest.warns(sae.SaeWarning, match="differ in 'level'"):
        TYPES.select("variable", "level", "estimate", "mse", "N").sae.aggregate(size="N")


def test_the_keys_of_a_long_result_may_be_named_as_regions():
    named = TYPES.sae.aggregate(size="N", domain="type", within=["variable", "level"])
    assert named.equals(TYPES.sae.aggregate(size="N"))
    frame = pl.DataFrame({"indicator": "gini", "estimate": [0.3, 0.4], "mse": 0.01, "N": 5})
    with pytest.raises(sae.DataError, match="cannot be added up"):
        frame.sae.benchmark(target={"gini": 0.4}, within="indicator", size="N")
