import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import sae_polars as sae
from examples import estimator_study
from sae_polars.publish.sampling import SamplingFrame

RNG = np.random.default_rng(0)
SIZES = RNG.integers(3, 12, 60)
POPULATION = pl.DataFrame(
    {
        "stratum": np.repeat(np.arange(60) // 30, SIZES),
        "town": np.repeat(np.arange(60) % 30, SIZES),
        "y": 10 + np.repeat(RNG.normal(size=60), SIZES) + RNG.normal(size=SIZES.sum()),
    }
).with_row_index("unit")
PLAN = sae.SamplingPlan(strata="stratum", cluster="town", clusters={0: 10, 1: 15}, units=4)
TRUTH = POPULATION.group_by("stratum").agg(truth=pl.col("y").sum())
TOTAL = partial(sae.direct, y="y", domain="stratum", design=PLAN.design, statistic="total")


def run(estimators, replicates=20, population=POPULATION, **options):
    options = {"plan": PLAN, "truth": TRUTH, "domain": "stratum", "seed": 1, **options}
    return sae.simulate(population, estimators, replicates=replicates, **options)


def test_a_total_has_the_two_stage_variance_of_the_textbook():
    got = run({"direct": TOTAL}, 500).by_domain
    for stratum, drawn in ((0, 10), (1, 15)):
        y = pl.col("y")
        towns = POPULATION.filter(stratum=stratum).group_by("town").agg(t=y.sum(), s=y.var(), N=pl.len())
        size, taken = towns["N"].to_numpy(), np.minimum(towns["N"].to_numpy(), 4)
        variance = 30**2 * (1 / drawn - 1 / 30) * towns["t"].var()
        variance += 30 / drawn * (size**2 * (1 / taken - 1 / size) * towns["s"].to_numpy()).sum()
        assert got["rmse"][stratum] == pytest.approx(variance**0.5, rel=0.08)
        assert abs(got["bias"][stratum]) < 3 * (variance / 500) ** 0.5
        assert got["mse_ratio"][stratum] == pytest.approx(1, abs=0.15)
        assert got["coverage"][stratum] == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize(
    "plan",
    [PLAN, sae.SamplingPlan(units=0.2, strata="stratum"), sae.SamplingPlan(cluster="town", clusters=10)],
)
def test_weights_are_inverse_inclusion_probabilities(plan):
    drawn = []
    run({"keep": lambda sample: drawn.append(sample) or TRUTH.rename({"truth": "estimate"})}, 400, plan=plan)
    assert all(sample["unit"].is_unique().all() for sample in drawn)
    units = pl.concat(drawn).group_by("unit").agg(pl.len(), p=1 / pl.col("weight").first())
    z = (units["len"] - 400 * units["p"]) / (400 * units["p"] * (1 - units["p"])).sqrt()
    assert units.height == POPULATION.height
    assert z.abs().max() < 4.5
    assert sae.direct(plan.draw(POPULATION, seed=1), "y", design=plan.design)["mse"].item() > 0


def test_a_seed_gives_the_same_on_processes_and_in_any_row_order():
    want = run({"direct": TOTAL})
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        got = run({"direct": TOTAL}, population=POPULATION.reverse().lazy(), executor=pool)
    assert_frame_equal(got.by_domain, want.by_domain, rel_tol=1e-12)
    assert run({"direct": TOTAL}, seed=2).scores["rmse"].item() != want.scores["rmse"].item()
    assert "seed 1" in repr(want)


def test_failures_and_absent_domains_are_counted():
    def fragile(sample):
        if sample["town"][0] == 0:
            raise sae.DataError("Town 0 again.")
        return TOTAL(sample)

    with pytest.warns(sae.SaeWarning, match="'fragile' failed on .* Town 0 again"):
        got = run({"fragile": fragile, "half": lambda sample: TOTAL(sample.lazy()).head(1)}).scores
    assert got["missing"].to_list() == pytest.approx([got["failed"][0] / 20, 0.5])
    with pytest.raises(sae.DataError, match="every sample"):
        run({"empty": lambda sample: TOTAL(sample.clear())})
    with pytest.raises(sae.ArgumentError, match="estimator 'plain'"):
        run({"plain": lambda sample: sample})


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"clusters": 3},
        {"cluster": "town"},
        {"units": 0},
        {"units": 1.5},
        {"units": {0: 3}},
        {"units": True},
    ],
)
def test_unsound_plans_are_refused(options):
    with pytest.raises(sae.ArgumentError):
        sae.SamplingPlan(**options)


def test_a_mapping_must_cover_the_strata():
    with pytest.raises(sae.DataError, match="exactly the strata"):
        sae.SamplingPlan(strata="stratum", units={0: 5}).draw(POPULATION)


def test_the_schools_study_shows_the_trade_of_bias_for_variance():
    scores = {row["estimator"]: row for row in estimator_study.main(12).scores.rows(named=True)}
    assert len(scores) == 7
    assert scores["synthetic"]["relative_bias"] > scores["post-stratified"]["relative_bias"]
    assert scores["composite"]["relative_rmse"] < scores["direct"]["relative_rmse"]


def test_chances_are_in_proportion_to_size_up_to_certainty():
    population = pl.DataFrame({"unit": range(6), "x": [1, 1, 2, 4, 12, 80]})
    plan = sae.SamplingPlan(units=4, proportional_to="x")
    frame, generator = SamplingFrame.of(plan, population), np.random.default_rng(1)
    assert (1 / frame.rows["weight"]).to_list() == pytest.approx([0.25, 0.25, 0.5, 1, 1, 1])
    assert frame.rows["certain"].to_list() == [False] * 3 + [True] * 3
    samples = [frame.draw(generator)["unit"] for _ in range(1000)]
    assert {sample.n_unique() for sample in samples} == {4}
    assert np.bincount(pl.concat(samples)) / 1000 == pytest.approx([0.25, 0.25, 0.5, 1, 1, 1], abs=0.04)
    with pytest.raises(sae.DataError, match="'x'"):
        plan.draw(population.with_columns(pl.col("x") - 1))


def test_sampling_by_size_has_an_unbiased_total_and_a_true_variance():
    population = POPULATION.with_columns(x=pl.when(town=0).then(20).otherwise(1))
    plan = sae.SamplingPlan(strata="stratum", cluster="town", clusters=10, units=3, proportional_to="x")
    total = partial(TOTAL, design=plan.design)
    got = run({"direct": total}, 250, population, plan=plan).by_domain
    assert (got["bias"].abs() < 3 * got["rmse"] / 250**0.5).all()
    assert got["mse_ratio"].to_list() == pytest.approx([1, 1], abs=0.2)
    assert set(plan.draw(population, seed=1).filter("certain")["town"]) == {0}
