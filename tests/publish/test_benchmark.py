import numpy as np
import polars as pl
import pytest
import scipy
from polars.testing import assert_frame_equal

import sae_polars as sae
from tests.samples import areas

METHODS = ["ratio", "difference", "mse"]


def table(count=60, seed=0):
    rng = np.random.default_rng(seed)
    return pl.DataFrame(
        {
            "area": np.arange(count),
            "state": np.arange(count) % 2,
            "region": [f"r{index % 6}" for index in range(count)],
            "N": rng.integers(50, 5000, count),
            "estimate": rng.beta(0.6, 0.6, count),
            "mse": rng.uniform(0.001, 0.02, count),
        }
    )


def means(frame, *keys):
    mean = ((pl.col("N") * pl.col("estimate")).sum() / pl.col("N").sum()).alias("estimate")
    return frame.group_by(keys).agg(mean).sort(keys) if keys else frame.select(mean).item()


@pytest.mark.parametrize("method", METHODS)
def test_unbounded_adjustment_is_the_textbook_formula(method):
    frame = table()
    got = frame.sae.benchmark(target=0.6, size="N", method=method, bounds=None)
    y, mse, w = (
        frame["estimate"].to_numpy(),
        frame["mse"].to_numpy(),
        (frame["N"] / frame["N"].sum()).to_numpy(),
    )
    gap = 0.6 - w @ y
    want = {"ratio": y * 0.6 / (w @ y), "difference": y + gap, "mse": y + gap * w * mse / (w**2 @ mse)}[
        method
    ]
    assert got["estimate"].to_numpy() == pytest.approx(want, rel=1e-12)
    assert got["adjustment"].to_numpy() == pytest.approx(want - y, abs=1e-14)
    assert got["mse"].to_numpy() == pytest.approx(mse + (want - y) ** 2, rel=1e-12)
    assert got["unadjusted"].to_list() == y.tolist()


@pytest.mark.filterwarnings("ignore::sae_polars.SaeWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(6))
def test_proportions_meet_their_targets_inside_the_unit_interval(method, seed):
    frame = table(seed=seed)
    targets = means(frame, "region").with_columns(estimate=np.random.default_rng(seed).uniform(0.02, 0.98, 6))
    got = frame.sae.benchmark(target=targets, within="region", size="N", method=method)
    assert means(got, "region")["estimate"].to_numpy() == pytest.approx(targets["estimate"], rel=1e-12, abs=0)
    assert got["lower"].min() >= 0
    assert got["upper"].max() <= 1
    held = got.filter(pl.col("note").is_not_null())
    assert held.height
    assert held["estimate"].is_in([0.0, 1.0]).all()


@pytest.mark.parametrize("target", [0.35, 0.5, 0.7])
def test_bounded_solution_is_the_root_of_the_clipped_sum_even_from_outside_the_bounds(target):
    frame = table()
    got = frame.sae.benchmark(target=target, size="N", method="mse", bounds=(0.2, 0.8))
    y, step, w = frame["estimate"].to_numpy(), (frame["N"] * frame["mse"]).to_numpy(), frame["N"].to_numpy()
    root = scipy.optimize.brentq(
        lambda shift: w @ np.clip(y + shift * step, 0.2, 0.8) / w.sum() - target, -9, 9, xtol=1e-16
    )
    assert got["estimate"].to_numpy() == pytest.approx(np.clip(y + root * step, 0.2, 0.8), rel=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_nested_levels_all_add_up(method):
    frame = table()
    regional = means(frame, "state", "region").with_columns(pl.col("estimate") * 1.05)
    states = {0: 0.5, 1: 0.55}
    got = frame.sae.benchmark(target=[states, regional], within=["state", "region"], size="N", method=method)
    assert means(got, "state")["estimate"].to_list() == pytest.approx([0.5, 0.55], rel=1e-12)
    got = frame.sae.benchmark(
        target=[0.52, states, regional], within=["state", "region"], size="N", method=method
    )
    assert means(got) == pytest.approx(0.52, rel=1e-12)


def test_regional_targets_move_by_their_own_mse():
    frame = table()
    regional = means(frame, "region").with_columns(mse=pl.Series([0.0, 0.0, 0.0, 0.0, 0.0, 0.01]))
    got = frame.sae.benchmark(target=[means(frame) + 0.01, regional], within="region", size="N", method="mse")
    moved = (means(got, "region")["estimate"] - regional["estimate"]).to_list()
    assert moved == pytest.approx([0] * 5 + [0.01 * frame["N"].sum() / frame.filter(region="r5")["N"].sum()])


def test_totals_with_and_without_sizes():
    frame = table()
    total = 1.03 * (frame["N"] * frame["estimate"]).sum()
    rates = frame.sae.benchmark(target=total, size="N", statistic="total")
    assert (rates["N"] * rates["estimate"]).sum() == pytest.approx(total, rel=1e-12)
    counts = frame.sae.benchmark(pl.col("estimate") * pl.col("N"), target=total, statistic="total")
    assert counts["adjustment"].to_numpy() == pytest.approx(0.03 * counts["unadjusted"].to_numpy())


def test_every_form_of_target_gives_the_same():
    frame = table()
    targets = means(frame, "region").with_columns(pl.col("estimate") + 0.02)
    options = {"within": "region", "size": "N"}
    want = frame.sae.benchmark(target=targets, **options)["estimate"]
    joined = frame.join(targets.rename({"estimate": "goal"}), on="region", maintain_order="left")
    bare = frame.drop("N", "region")
    for got in (
        frame.sae.benchmark(target=dict(targets.rows()), **options),
        frame.sae.benchmark(target=targets.reverse().lazy().rename({"estimate": "target"}), **options),
        joined.sae.benchmark(target="goal", **options),
        bare.sae.benchmark(target=targets, population=frame.reverse(), domain="area", **options),
    ):
        assert got["estimate"].to_numpy() == pytest.approx(want.to_numpy(), rel=1e-12)


def test_long_results_are_kept_apart():
    long = pl.concat([table(seed=seed).with_columns(variable=pl.lit(name)) for seed, name in enumerate("ab")])
    got = long.sae.benchmark(target=pl.DataFrame({"variable": ["b", "a"], "target": [0.5, 0.45]}), size="N")
    assert means(got, "variable")["estimate"].to_list() == pytest.approx([0.45, 0.5], rel=1e-12)
    with pytest.raises(sae.DataError, match="variable"):
        long.sae.benchmark(target=0.5, size="N")
    with pytest.raises(sae.DataError, match="gini"):
        table().with_columns(indicator=pl.lit("gini")).sae.benchmark(target=0.5, size="N")


def test_earlier_notes_and_null_errors_survive():
    frame = table(6).with_columns(note=pl.Series(["old", *[None] * 5]), mse=pl.Series([None, *[0.01] * 5]))
    got = frame.sae.benchmark(target=means(frame), size="N")
    assert got["note"].to_list() == ["old; no MSE before the benchmark", *[None] * 5]
    assert got["mse"].null_count() == 1


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"target": 45.0}, r"kept in \[0, 1\]"),
        ({}, {"target": {"r0": 0.5}, "within": "region"}, "no target for 5 regions"),
        ({}, {"target": "mse", "within": "region"}, "varies within"),
        ({"estimate": pl.lit(0.0)}, {"target": 0.5}, "zero cannot move"),
        ({"estimate": pl.col("estimate") - 0.5}, {"target": 0.1}, "negative"),
        ({"estimate": pl.when(pl.col("area") != 3).then("estimate")}, {"target": 0.5}, "area 3"),
        ({"mse": pl.when(pl.col("area") != 3).then("mse")}, {"target": 0.5, "method": "mse"}, "area 3"),
        ({"N": -pl.col("N")}, {"target": 0.5}, "'N'"),
        ({"area": pl.col("area") // 2}, {"target": 0.5}, "duplicated"),
    ],
)
def test_unsound_data_is_named(change, options, message):
    with pytest.raises(sae.DataError, match=message):
        table().with_columns(**change).sae.benchmark(size="N", domain="area", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": 0.5}, "size="),
        ({"target": 0.5, "size": "N", "within": "region"}, "several regions"),
        ({"target": [0.5, 0.6], "size": "N"}, "2 levels"),
        ({"target": 0.5, "size": "N", "bounds": (1, 0)}, "bounds"),
        ({"target": float("nan"), "size": "N"}, "target"),
        ({"target": pl.DataFrame({"target": [1.0]}), "size": "N", "within": "region"}, "lacks the key"),
    ],
)
def test_unsound_options_are_refused_at_the_call(options, message):
    with pytest.raises(sae.ArgumentError, match=message):
        table().lazy().sae.benchmark(**options)


def test_a_target_in_another_unit_is_queried():
    with pytest.warns(sae.SaeWarning, match="more than 50%"):
        areas().sae.benchmark("y", variance="v", target=400.0, size=pl.lit(1))


def test_updated_mse_holds_when_the_target_comes_from_the_survey():
    rng = np.random.default_rng(3)
    count, samples = 40, 400
    base = areas(count).select("x1", v=pl.col("v") * 2, N=pl.Series(rng.lognormal(5, 1.2, count)))
    frame = pl.concat([base.with_columns(sample=index) for index in range(samples)])
    truth = 10 + frame["x1"].to_numpy() + rng.normal(size=frame.height)
    frame = frame.with_columns(truth=truth, y=truth + rng.normal(0, frame["v"].sqrt().to_numpy()))
    with pytest.warns(sae.BoundaryWarning):
        fitted = frame.sae.fay_herriot("y", variance="v", x="x1", over="sample")
    targets = frame.sae.aggregate("y", variance="v", size="N", over="sample")
    got = fitted.sae.benchmark(target=targets, size="N", method="mse", over="sample")
    before, after = (item.sae.evaluate(truth="truth")["mse_ratio"].item() for item in (fitted, got))
    assert after == pytest.approx(before, abs=0.02)
    assert after == pytest.approx(1, abs=0.08)


def test_a_second_benchmark_squares_the_summed_adjustment():
    once = table().sae.benchmark(target=0.6, size="N", method="difference", bounds=None)
    half = table().sae.benchmark(target=0.55, size="N", method="difference", bounds=None)
    assert_frame_equal(half.sae.benchmark(target=0.6, size="N", method="difference", bounds=None), once)
    rescaled = half.with_columns(pl.col("estimate") * 100, pl.col("mse") * 1e4)
    assert rescaled.sae.benchmark(target=60, size="N")["unadjusted"].equals(rescaled["estimate"])


def test_a_fit_keeps_its_groups_apart():
    frame = pl.concat([areas().with_columns(year=year, y=pl.col("y") + year, N=10) for year in (1, 2)])
    fit = frame.sae.fit.fay_herriot("y", variance="v", domain="area", over="year")
    got = sae.benchmark(fit, target=12, size="N")
    assert got.group_by("year").agg(pl.col("estimate").mean())["estimate"].to_list() == pytest.approx(
        [12, 12]
    )
    with pytest.raises(sae.ArgumentError, match="knows its keys"):
        sae.benchmark(fit, target=12, size="N", over="year")


def test_a_column_of_the_user_is_not_overwritten():
    with pytest.raises(sae.ArgumentError, match="'adjustment' would be overwritten"):
        table().with_columns(adjustment=1.0).sae.benchmark(target=0.5, size="N")
