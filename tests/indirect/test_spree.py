import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import sae_polars as sae

SHAPE, KEYS = (6, 3, 2), ("area", "status", "sex")


def table(values):
    cells = pl.DataFrame(
        list(itertools.product(*map(range, values.shape))), KEYS[: values.ndim], orient="row"
    )
    return cells.with_columns(count=values.ravel().astype(float))


def margin(frame, *keys):
    return frame.group_by(keys).agg(pl.col("count").sum()).sort(keys)


def old_and_new(seed=1):
    rng = np.random.default_rng(seed)
    old = rng.uniform(20, 200, SHAPE)
    old[0, 1, 0] = old[3, 2, 1] = 0
    return table(old), table(old * rng.uniform(0.6, 1.6, SHAPE))


def test_one_margin_is_proportional_scaling_with_its_exact_variance():
    old, new = old_and_new()
    totals = margin(new, "status", "sex").with_columns(v=pl.col("count") * 3)
    fit = sae.fit.spree(old, margins=totals, variance="v", seed=1)
    share = pl.col("count") / pl.col("count").sum().over("status", "sex")
    want = old.join(totals, on=["status", "sex"], maintain_order="left").select(
        estimate=share * pl.col("count_right"), mse=share**2 * pl.col("v")
    )
    assert_frame_equal(fit.estimates.select("estimate", "mse"), want, rel_tol=1e-10)
    assert fit.iterations == 1
    assert fit.estimates.filter(count=0)["note"].to_list() == ["structural zero"] * 2


@pytest.mark.parametrize("keys", [[("area",), ("status", "sex")], list(itertools.combinations(KEYS, 2))])
@pytest.mark.parametrize("seed", range(3))
def test_margins_are_met_and_only_their_terms_change(keys, seed):
    old, new = old_and_new(seed)
    result = sae.spree(old, margins=[margin(new, *item) for item in keys])
    for item in keys:
        assert_frame_equal(
            margin(result.with_columns(count="estimate"), *item), margin(new, *item), rel_tol=1e-9
        )
    live = result.filter(pl.col("count") > 0)
    dummies = np.hstack([live.select(pl.concat_str(item)).to_dummies().to_numpy() for item in keys]).astype(
        float
    )
    change = (live["estimate"] / live["count"]).log().to_numpy()
    assert dummies @ np.linalg.lstsq(dummies, change)[0] == pytest.approx(change, abs=1e-10)
    assert result.filter(count=0)["estimate"].to_list() == [0, 0]


def test_replicate_columns_equal_refitting_by_hand():
    old, new = old_and_new()
    sizes, totals = margin(new, "area"), margin(new, "status")
    rng = np.random.default_rng(2)
    totals = totals.with_columns((pl.col("count") * rng.uniform(0.9, 1.1, 3)).alias(name) for name in "abc")
    fit = sae.fit.spree(
        old, margins=[totals, sizes], replicate_totals=list("abc"), replicate_scale=np.array([0.5, 0.5, 2])
    )
    deviations = []
    for name in "abc":
        scaled = totals.select("status", count=pl.col(name) * sizes["count"].sum() / pl.col(name).sum())
        deviations.append(sae.spree(old, margins=[scaled, sizes])["estimate"] - fit.estimates["estimate"])
    assert fit.estimates["mse"].to_numpy() == pytest.approx([0.5, 0.5, 2] @ np.square(deviations), rel=1e-6)
    # Area totals are exact, so the errors of an area's cells cancel.
    cross = fit._parts[0].model.cross_error(np.ones(old.height), old["area"].to_numpy(), 6)
    assert -cross == pytest.approx(np.bincount(old["area"], fit.estimates["mse"]))


def test_drawn_totals_give_the_sampling_variance():
    old, _ = old_and_new()
    sizes, totals = margin(old, "area"), margin(old, "status").with_columns(v=pl.col("count") * 2)
    options = {"margins": [totals, sizes], "variance": "v", "replicates": 400, "seed": 3}
    result = sae.spree(old, **options)
    rng, runs = np.random.default_rng(4), 3000
    drawn = rng.normal(totals["count"], totals["v"].sqrt(), (runs, 3))
    fitted = np.tile(old["count"].to_numpy().reshape(SHAPE), (runs, 1, 1, 1))
    for _ in range(30):
        fitted *= (drawn / fitted.sum(axis=(1, 3)))[:, None, :, None]
        fitted *= (sizes["count"].to_numpy() / fitted.sum(axis=(2, 3)))[:, :, None, None]
    assert result["mse"].to_numpy() == pytest.approx(fitted.var(axis=0).ravel(), rel=0.12)
    with ThreadPoolExecutor(2) as pool:
        assert_frame_equal(sae.spree(old, executor=pool, **options), result, check_exact=True)


def test_predict_carries_the_factors_to_a_finer_table():
    old, new = old_and_new()
    fit = sae.fit.spree(margin(old, "area", "status"), margins=[margin(new, "area"), margin(new, "status")])
    assert_frame_equal(fit.predict(old), sae.spree(old, margins=[margin(new, "area"), margin(new, "status")]))
    assert fit.tables["margins[1]"]["after"].to_numpy() == pytest.approx(
        margin(new, "status")["count"].to_numpy()
    )


def test_zero_totals_grand_totals_and_keys_of_other_types():
    old, _ = old_and_new()
    totals = pl.DataFrame({"status": ["2", "1", "0"], "count": [0, 40, 60]})
    result = sae.spree(old, margins=[totals, pl.DataFrame({"count": [100]})])
    assert margin(result.with_columns(count="estimate"), "status")["count"].to_list() == pytest.approx(
        [60, 40, 0]
    )
    assert "held at zero" in result.filter(status=2)["note"][0]


def test_conflicts_are_named_before_iterating():
    old, new = old_and_new()
    old, new = (frame.with_columns(region=pl.col("area") // 3) for frame in (old, new))
    areas, status = margin(new, "area"), margin(new, "status")
    moved = margin(new, "region", "sex").with_columns(pl.col("count") + 10 - 20 * pl.col("region"))
    bad = {
        r"margins\[0\].*margins\[1\].*add up to": [areas, status.with_columns(pl.col("count") * 1.01)],
        r"area 0, 1, 2\).*\(0, 0\), \(0, 1\)": [areas, moved],
        r"lacks 1 key of 'status'.*: 2": [status.head(2)],
        r"positive in 1 cell.*status 7": [pl.concat([status, pl.DataFrame({"status": 7, "count": 1.0})])],
        "duplicated": [pl.concat([status, status])],
        "negative": [status.with_columns(-pl.col("count"))],
    }
    for message, margins in bad.items():
        with pytest.raises(sae.DataError, match=message):
            sae.spree(old, margins=margins)
    with pytest.raises(sae.DataError, match="standard error above"):
        sae.spree(old, margins=status.with_columns(v=1e12), variance="v")


@pytest.mark.parametrize("order", [1, -1])
def test_an_estimated_margin_gives_way_to_an_exact_one_with_a_warning(order):
    old, new = old_and_new()
    areas, status = margin(new, "area"), margin(new, "status").with_columns(v=9.0)
    high = status.with_columns(pl.col("count") * 1.02)
    with pytest.warns(sae.SaeWarning, match=rf"add up to.*margins\[{max(order, 0)}\] were scaled"):
        found = sae.spree(old, margins=[areas, high][::order], variance="v", replicates=2)
    want = sae.spree(old, margins=[areas, status.drop("v")])
    assert found["estimate"].to_numpy() == pytest.approx(want["estimate"].to_numpy())


def test_an_expression_of_the_count_finds_its_totals():
    old, new = old_and_new()
    filled, totals = pl.col("count") + 0.5, margin(new, "sex")
    want = sae.spree(old.with_columns(filled), margins=totals)["estimate"]
    assert sae.spree(old, filled, margins=totals)["estimate"].equals(want)


def test_margins_that_structural_zeros_put_out_of_reach():
    rows, columns = (pl.DataFrame({key: [0, 1], "count": [10, 2]}) for key in KEYS[:2])
    with pytest.raises(sae.ConvergenceError, match=r"conflict.*margins\[0\] \(area"):
        sae.spree(table(np.array([[0, 5], [5, 5]])), margins=[rows, columns])


@pytest.mark.parametrize(
    "options",
    [
        {"margins": []},
        {"seed": 1},
        {"variance": "absent"},
        {"replicates": ["a", "b"]},
        {"replicate_totals": ["a", "b"]},
        {"replicate_totals": "ab", "replicate_scale": 1},
        {"replicate_totals": ["a", "b"], "replicate_scale": [1, "x"]},
        {"replicate_totals": ["a", "b"], "replicate_scale": 1, "replicates": 2},
        {"margins": pl.DataFrame({"sexe": [0], "count": [1]})},
    ],
)
def test_bad_options(options):
    old, new = old_and_new()
    with pytest.raises(sae.ArgumentError):
        sae.spree(old.lazy(), **{"margins": margin(new, "sex"), **options})
