"""The weights themselves: against R's survey package, textbook formulas and the calibration equations."""

from pathlib import Path

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from numpy.testing import assert_allclose

import sae_polars as sae
from tests.calibration.shared import MARGINS, SAMPLE, SCHOOLS, artificial, assert_met, counts, weights

R = pl.read_csv(Path(__file__).parents[1] / "reference" / "calibration.csv", infer_schema_length=None)
BOUNDS = (0.66, 1.5)


@pytest.mark.parametrize(
    ("column", "options"),
    [
        ("linear", {}),
        ("raking", {"method": "raking"}),
        ("logit", {"method": "logit", "bounds": BOUNDS}),
        ("truncated", {"method": "truncated", "bounds": BOUNDS}),
        ("bounded_raking", {"method": "raking", "bounds": (0.69, 1.8)}),
        ("household_linear", {"cluster": "district"}),
        ("household_raking", {"method": "raking", "cluster": "district"}),
    ],
)
@pytest.mark.filterwarnings("ignore:The calibrated weight is negative")
def test_calibrate_agrees_with_r(column, options):
    assert_allclose(weights(sae.calibrate(SAMPLE, MARGINS, weight="weight", **options)), R[column], rtol=1e-8)


def test_rake_and_poststratify_agree_with_r():
    assert_allclose(weights(sae.rake(SAMPLE, MARGINS[:2], weight="weight")), R["rake"], rtol=1e-9)
    crossed = counts("type", "met_target")
    assert_allclose(
        weights(sae.poststratify(SAMPLE, crossed, weight="weight")), R["poststratify"], rtol=1e-10
    )


def test_replicates_agree_with_r():
    sample = SAMPLE.with_columns(
        (pl.col("weight") * ((pl.col("district") + r) % 4) * 2 / 3).alias(f"r{r}") for r in (1, 2, 3)
    )
    result = sae.rake(sample, MARGINS, weight="weight", replicates=cs.matches(r"^r\d$"), alias="w")
    assert result.columns == [*sample.columns, "w", "w_1", "w_2", "w_3"]
    assert_allclose(result["w"], R["raking"], rtol=1e-9)
    assert_allclose(result.select("w_1", "w_2", "w_3"), R.select(cs.starts_with("replicate")), rtol=1e-8)


@pytest.mark.parametrize("options", [{}, {"cluster": "district"}])
def test_each_replicate_is_a_calibration_of_its_own(options):
    sample = SAMPLE.with_columns(r=pl.col("weight") * (pl.col("district") % 3 + 1))
    both = sae.rake(sample, MARGINS[:2], weight="weight", replicates="r", **options)
    alone = sae.rake(sample, MARGINS[:2], weight="r", **options)
    assert_allclose(both["calibrated_weight_1"], weights(alone), rtol=1e-11)


def test_negative_replicate_weights_are_calibrated():
    sample = SAMPLE.with_columns(
        r=pl.col("weight") * pl.when(pl.col("school") % 40 == 0).then(-0.1).otherwise(1)
    )
    assert sample["r"].min() < 0
    result = sae.rake(sample, MARGINS, weight="weight", replicates="r")
    assert_met(result, MARGINS[:2], "calibrated_weight_1")


def test_numeric_margins_alone_give_the_regression_weights():
    x, d = SAMPLE.select("meals", "tested").to_numpy(), SAMPLE["weight"].to_numpy()
    totals = 1.1 * d @ x + [0, 9000]
    expected = d * (1 + x @ np.linalg.solve((x.T * d) @ x, totals - d @ x))
    result = sae.calibrate(SAMPLE.lazy(), {"meals": totals[0], "tested": totals[1]}, weight="weight")
    assert_allclose(weights(result), expected, rtol=1e-11)


def test_every_form_of_margins_gives_the_same_weights():
    mapping = {name: dict(counts(name).rows()) for name in ("type", "met_target")} | MARGINS[2]
    long = pl.DataFrame(
        [
            (name, str(level), total)
            for name in ("type", "met_target")
            for level, total in mapping[name].items()
        ]
        + [("meals", None, mapping["meals"])],
        schema=["variable", "level", "total"],
        orient="row",
    )
    for margins in (mapping, long, long.lazy(), [MARGINS[0].lazy(), long.slice(3).lazy()]):
        for sample in (SAMPLE, SAMPLE.lazy()):
            assert_allclose(weights(sae.rake(sample, margins, weight="weight")), R["raking"], rtol=1e-9)
    crossed = {("type", "met_target"): {row[:2]: row[2] for row in counts("type", "met_target").rows()}}
    assert_allclose(
        weights(sae.poststratify(SAMPLE, crossed, weight="weight")), R["poststratify"], rtol=1e-10
    )


@pytest.mark.parametrize("size", [pl.DataFrame({"total": [6194]}), {"one": 6194}])
@pytest.mark.parametrize("method", ["linear", "raking"])
def test_a_huge_mean_and_narrow_types_change_nothing(size, method):
    sample = SAMPLE.with_columns(pl.col("meals").cast(pl.Int8), one=1, far=pl.col("meals") + 1e9)
    total = SCHOOLS["meals"].sum()
    near = sae.calibrate(sample, [size, {"meals": total}], weight="weight", method=method)
    far = sae.calibrate(sample, [size, {"far": total + 6194e9}], weight="weight", method=method)
    assert_allclose(weights(far), weights(near), rtol=1e-9)
    assert_allclose(
        [weights(near).sum(), weights(near) @ SAMPLE["meals"].to_numpy()], [6194, total], rtol=1e-12
    )


def test_unweighted_rows_reach_a_population_of_any_size():
    small = weights(sae.rake(SAMPLE, MARGINS[:2]))
    for factor in (1e-6, 1e9):
        margins = [margin.with_columns(pl.col("total") * factor) for margin in MARGINS[:2]]
        assert_allclose(weights(sae.rake(SAMPLE, margins)), factor * small, rtol=1e-11)
    assert weights(sae.rake(SAMPLE, {"tested": 1e12})) @ SAMPLE["tested"].to_numpy() == pytest.approx(
        1e12, rel=1e-11
    )


@pytest.mark.parametrize(("rows", "regions"), [(400, 4), (30_000, 300)])
def test_overlapping_margins_give_the_limit_of_proportional_fitting(rows, regions):
    sample = artificial(rows, 1, region=regions, size=3, sector=4, sex=2)
    crossings = [("region", "size"), ("region", "sector"), ("sex",)]
    margins = [counts(*keys, frame=sample, weight="truth") for keys in crossings]
    expected, truth = sample["w"].to_numpy().copy(), sample["truth"].to_numpy()
    codes = [sample.select(pl.struct(keys).rank("dense") - 1).to_series().to_numpy() for keys in crossings]
    for code in codes * 100:
        expected *= (np.bincount(code, truth) / np.bincount(code, expected))[code]
    assert_allclose(weights(sae.rake(sample, margins, weight="w")), expected, rtol=1e-9)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("method", ["raking", "logit", "truncated"])
def test_margins_are_met_within_bounds(method, seed):
    sample = artificial(60 + 7000 * (seed == 0), seed, a=3, b=5, c=25 if seed == 0 else 2)
    margins = [counts(key, frame=sample, weight="truth") for key in "abc"]
    total = sample["truth"].to_numpy() @ sample["x"].to_numpy()
    result = sae.calibrate(sample, [*margins, {"x": total}], weight="w", method=method, bounds=(0.5, 2))
    assert_met(result, margins)
    assert weights(result) @ sample["x"].to_numpy() == pytest.approx(total, rel=1e-10)
    assert (result["calibrated_weight"] / result["w"]).is_between(0.5 - 1e-15, 2 + 1e-15).all()


@pytest.mark.parametrize("method", ["raking", "truncated"])
def test_a_bound_may_be_one_or_infinite(method):
    sample = artificial(200, 4, a=3, b=5).with_columns(truth=pl.max_horizontal("w", "truth"))
    margins = [counts(key, frame=sample, weight="truth") for key in "ab"]
    result = sae.calibrate(sample, margins, weight="w", method=method, bounds=(1, float("inf")))
    assert_met(result, margins)
    assert (result["calibrated_weight"] >= result["w"]).all()
    with pytest.raises(sae.DataError, match="tightest"):
        sae.calibrate(sample, margins, weight=pl.col("w") * 1.3, method=method, bounds=(1, float("inf")))


def test_households_share_a_weight():
    result = sae.rake(
        SAMPLE.sample(fraction=1, shuffle=True, seed=1), MARGINS[:2], weight="weight", cluster="district"
    )
    assert (
        result.group_by("district").agg(pl.col("calibrated_weight").n_unique())["calibrated_weight"].max()
        == 1
    )
    assert_met(result, MARGINS[:2])


@pytest.mark.parametrize("options", [{}, {"cluster": "district"}])
def test_each_group_meets_its_own_margins(options):
    waves = pl.concat([SAMPLE.with_columns(year=2000), SAMPLE.tail(-9).with_columns(year=2001)]).sort(
        "school"
    )
    growth = pl.DataFrame({"year": ["2001", "2000"], "growth": [1.2, 1.0]})
    by_year = [
        margin.join(growth, how="cross").with_columns(pl.col("total") * pl.col("growth")).drop("growth")
        for margin in (MARGINS[0], pl.DataFrame({"variable": ["meals"], "level": [None], "total": [297533]}))
    ]
    result = sae.rake(waves.lazy(), by_year, weight="weight", over="year", **options).collect()
    for year, factor in ((2000, 1.0), (2001, 1.2)):
        margins = [MARGINS[0].with_columns(pl.col("total") * factor), {"meals": 297533 * factor}]
        alone = sae.rake(waves.filter(year=year), margins, weight="weight", **options)
        assert_allclose(weights(result.filter(year=year)), weights(alone), rtol=1e-11)


def test_alias_may_replace_the_weight():
    result = sae.rake(SAMPLE, MARGINS[:2], weight="weight", alias="weight")
    assert result.columns == SAMPLE.columns
    assert_allclose(result["weight"], R["rake"], rtol=1e-9)
