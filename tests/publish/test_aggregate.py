import warnings

import numpy as np
import polars as pl
import pytest

import sae_polars as sae
from tests.samples import areas, unsample

FRAME = unsample(areas(), [4, 17]).with_columns(N=100 + 7 * pl.int_range(pl.len()))


def fitted(frame=FRAME, **options):
    return sae.fit.fay_herriot(frame, "y", variance="v", x=["x1", "x2"], domain="area", **options)


def test_frame_gives_the_independent_sum():
    frame = pl.DataFrame({"r": ["b", "a", "b"], "N": [1, 5, 3], "estimate": [2.0, 7, 6], "mse": [4.0, 1, 2]})
    got = frame.sae.aggregate(within="r", size="N")
    assert got.select("r", "estimate", "mse", "areas").rows() == [("a", 7, 1, 1), ("b", 5, 22 / 16, 2)]
    assert got["note"].to_list() == [None, "errors of the areas taken as independent"]
    assert frame.sae.aggregate(size="N", statistic="total").select("estimate", "mse").row(0) == (55, 47)
    assert frame.sae.aggregate(statistic="total").select("estimate", "mse").row(0) == (15, 7)


def test_fit_adds_the_covariance_of_the_dense_formula():
    fit = fitted()
    got = sae.aggregate(fit, within="kind", size="N")
    x = np.column_stack([np.ones(FRAME.height), FRAME["x1"], FRAME["x2"]])
    precision = np.nan_to_num(1 / (fit.parameters["sigma2_v"] + FRAME["v"].to_numpy()))
    rest = (1 - fit.estimates["gamma"].to_numpy())[:, None] * x
    covariance = rest @ np.linalg.inv(x.T * precision @ x) @ rest.T
    np.fill_diagonal(covariance, fit.estimates["mse"].to_numpy())
    for kind, estimate, mse in got.select("kind", "estimate", "mse").rows():
        w = (FRAME["N"] * (FRAME["kind"] == kind)).to_numpy()
        w = w / w.sum()
        assert (estimate, mse) == pytest.approx(
            (w @ fit.estimates["estimate"].to_numpy(), w @ covariance @ w)
        )


@pytest.mark.filterwarnings("ignore::sae_polars.BoundaryWarning")
def test_mse_holds_in_simulation_only_with_the_covariance():
    rng = np.random.default_rng(5)
    count, samples = 80, 600
    base = areas(count).select("area", "x1", "x2", "kind", v=pl.col("v") * 1.5, N=rng.uniform(50, 200, count))
    frame = pl.concat([base.with_columns(sample=index) for index in range(samples)])
    truth = 10 + frame["x1"].to_numpy() + rng.normal(size=frame.height)
    frame = frame.with_columns(truth=truth, y=truth + rng.normal(0, frame["v"].sqrt().to_numpy()))
    frame = frame.with_columns(pl.when(pl.col("area") >= "a010").then("y"))
    fit = fitted(frame, over="sample")
    options = {"within": "kind", "size": "N"}
    true = frame.sae.aggregate("truth", variance="v", over="sample", **options)["estimate"]
    right = sae.aggregate(fit, **options).with_columns(truth=true).sae.evaluate(truth="truth")
    assert right["mse_ratio"].item() == pytest.approx(1, abs=0.08)
    assert right["coverage"].item() == pytest.approx(0.95, abs=0.015)
    with pytest.warns(sae.SaeWarning, match="Pass the fit"):
        naive = fit.estimates.sae.aggregate(over="sample", **options)
    assert naive.with_columns(truth=true).sae.evaluate(truth="truth")["mse_ratio"].item() < 0.75


def test_population_supplies_regions_and_must_match():
    want = sae.aggregate(fitted(), within="kind", size="N")
    fit, population = fitted(FRAME.drop("kind", "N")), FRAME.select("area", "kind", "N")
    got = sae.aggregate(fit, within="kind", size="N", population=population.reverse())
    assert got["mse"].to_list() == pytest.approx(want["mse"].to_list())
    with pytest.raises(sae.DataError, match="lacks 1 area: 'a000'"):
        sae.aggregate(fit, size="N", population=population.tail(-1))
    with pytest.raises(sae.DataError, match="no estimate for 1 area"):
        sae.aggregate(fitted(FRAME.tail(-1)), size="N", population=population)
    with pytest.raises(sae.ArgumentError, match="population= can supply"):
        sae.aggregate(fit, size="N")


def test_gaps_give_nulls_with_notes():
    frame = pl.DataFrame(
        {
            "indicator": ["mean"] * 6 + ["gini"] * 2,
            "r": [1, 1, 2, 2, 3, 3, 1, 1],
            "N": [1, 1, 1, 1, 0, 0, 1, 1],
            "estimate": [1.0, None, 1, 2, 1, 1, 0.3, 0.4],
            "mse": [1.0, None, None, 1, 1, 1, 1, 1],
        }
    )
    got = frame.sae.aggregate(within="r", size="N")
    assert got["estimate"].to_list() == [None, None, 1.5, None]
    assert got["mse"].null_count() == 4
    assert got["note"].n_unique() == 4


@pytest.mark.parametrize("options", [{"y": "direct"}, {"over": "kind"}, {"domain": "area"}])
def test_fit_refuses_options_that_it_settles_itself(options):
    with pytest.raises(sae.ArgumentError):
        sae.aggregate(fitted(), size="N", **options)


def test_totals_are_never_weighted_by_size_again():
    counties = sae.datasets.schools().group_by("county").agg(N=pl.len())
    options = {"domain": "county", "design": sae.Design("weight"), "population": counties}
    fit = sae.fit.synthetic(sae.datasets.schools_sample(), "score", statistic="total", **options)
    with pytest.raises(sae.ArgumentError, match="estimates totals"):
        sae.aggregate(fit, size="N", population=counties)


def test_poverty_lines_add_up_and_stacked_geographies_do_not():
    names = ["headcount_8000", "poverty_gap_60%", "poverty_severity_1.9", "quantile_0.25"]
    frame = pl.DataFrame({"indicator": names * 2, "estimate": 0.2, "mse": 0.01, "n": 5, "size": 10})
    with pytest.warns(sae.SaeWarning, match="Pass the fit"):
        assert frame.sae.aggregate(size="size")["estimate"].to_list() == [0.2, 0.2, 0.2, None]
    with pytest.raises(sae.DataError, match="Filter on 'geography'"):
        frame.with_columns(geography=pl.Series(["area"] * 4 + ["all"] * 4)).sae.aggregate(size="size")


def test_relative_risks_add_up_with_a_true_mse():
    rng = np.random.default_rng(1)
    base = pl.DataFrame({"area": range(40), "e": rng.lognormal(1, 0.8, 40), "x": rng.normal(size=40)})
    frame = pl.concat([base.with_columns(sample=index, r=pl.col("area") % 2) for index in range(250)])
    truth = rng.gamma(8, 1 / 8, frame.height) * np.exp(0.3 * frame["x"].to_numpy())
    frame = frame.with_columns(truth=truth, cases=rng.poisson(truth * frame["e"].to_numpy()))
    frame = frame.with_columns(pl.when(pl.col("area") >= 8).then("cases"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.BoundaryWarning)
        fit = frame.sae.fit.poisson_gamma(
            "cases", expected="e", x="x", domain="area", over="sample", mse="analytic"
        )
    true = frame.sae.aggregate("truth", variance="e", size="e", within="r", over="sample")["estimate"]
    got = sae.aggregate(fit, size="e", within="r").with_columns(truth=true).sae.evaluate(truth="truth")
    assert got["mse_ratio"].item() == pytest.approx(1, abs=0.15)
    assert got["coverage"].item() == pytest.approx(0.95, abs=0.025)


def test_the_interval_of_a_proportion_stays_in_range():
    frame = pl.DataFrame(
        {
            "r": [1, 2],
            "estimate": [0.02, 0.98],
            "mse": 0.01,
            "lower": [0.001, 0.6],
            "upper": [0.4, 0.999],
            "N": 5,
        }
    )
    got = frame.sae.aggregate(within="r", size="N")
    assert (got["lower"][0], got["upper"][1]) == (0, 1)
    assert frame.sae.aggregate(within="r", size="N", statistic="total")["upper"][1] > 4.9
    assert frame.with_columns(lower=-0.2).sae.aggregate(within="r", size="N")["lower"][0] < 0
