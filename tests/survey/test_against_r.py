"""`direct` against R's survey package. tests/reference/direct.R made the stored values."""

from pathlib import Path

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest

import sae_polars as sae

FOLDER = Path(__file__).parents[1] / "reference"
EXPECTED = pl.read_csv(FOLDER / "direct.csv", infer_schema_length=None)
HALF = pl.when(pl.col("meals") < 45).then(pl.lit("low")).otherwise(pl.lit("high")).alias("half")
REPLICATES = {
    "jackknife": {"replicate_method": "jackknife"},
    "stratified_jackknife": {"replicate_scale": [0.5] * 40},
    "brr": {"replicate_method": "brr"},
    "fay": {"replicate_method": "fay", "fay": 0.3},
    "bootstrap": {"replicate_method": "bootstrap", "replicate_centre": "mean"},
    "successive_differences": {"replicate_method": "successive_differences"},
}
SMOOTH = ("estimate", "mse", "lower", "upper")
STATISTICS = {
    "mean": ("score", {}, (*SMOOTH, "deff")),
    "total": ("tested", {"statistic": "total"}, SMOOTH),
    "missing": ("enrolment", {}, SMOOTH[:2]),
    "ratio": ("score", {"statistic": "ratio", "denominator": "score_1999"}, SMOOTH),
    "headcount": ("score", {"statistic": "headcount", "threshold": 600}, SMOOTH[:2]),
    "poverty_gap": ("score", {"statistic": "poverty_gap", "threshold": 600}, SMOOTH[:2]),
    "quantile 0.33": ("score", {"statistic": "quantile", "quantile": 0.33}, SMOOTH),
    "quantile 0.51": ("score", {"statistic": "quantile", "quantile": 0.51}, SMOOTH),
    "proportion": ("met_target", {}, SMOOTH),
}


def raked(frame):
    """The raking weights that R's script finds, by Newton's method."""
    x = frame.select(pl.lit(1.0), pl.col("half") == "low", "meals").cast(pl.Float64).to_numpy()
    weight = frame["weight"].to_numpy()
    for _ in range(10):
        weight = weight * np.exp(x @ np.linalg.solve(x.T * weight @ x, [6194, 3000, 297533] - weight @ x))
    return frame.with_columns(raked=weight)


def survey(name):
    if name in ("stratified", "calibrated"):
        frame, plan = sae.datasets.schools_sample().with_columns(HALF), {"strata": "type", "fpc": "fpc"}
        if name == "stratified":
            return frame, sae.Design("weight", **plan), "half"
        design = sae.Design("raked", base_weight="weight", calibrated_on=["half", "meals"], **plan)
        return raked(frame), design, "type"
    frame = sae.datasets.schools_sample("two_stage").with_columns(HALF)
    if name == "two_stage":
        return frame, sae.Design("weight", cluster=["district", "school"], fpc=["fpc", "fpc_schools"]), "half"
    columns = cs.matches(f"^{name}_\\d+$")
    factors = pl.read_csv(FOLDER / "direct_replicates.csv").select("district", columns)
    frame = frame.join(factors, on="district").with_columns(columns * pl.col("weight"))
    return frame, sae.Design("weight", replicates=columns, **REPLICATES[name]), "half"


@pytest.mark.parametrize("name", ["stratified", "calibrated", "two_stage", *REPLICATES])
def test_estimates_variances_and_intervals(name):
    frame, design, domain = survey(name)
    cases = [item for item in STATISTICS if f"{name} {item}" in EXPECTED["case"]]
    assert len(cases) >= len(STATISTICS) - 1
    for statistic in cases:
        y, options, columns = STATISTICS[statistic]
        got = frame.sae.direct(y, domain=domain, design=design, **options)
        want = EXPECTED.filter(case=f"{name} {statistic}")
        for column in columns:
            np.testing.assert_allclose(got[column], want[column], rtol=1e-8, err_msg=f"{statistic} {column}")
    joint = frame.sae.direct(["score", "meals"], domain=domain, design=design, covariance=True)
    want = EXPECTED.filter(case=f"{name} covariance")["mse"]
    np.testing.assert_allclose(joint["score_meals_covariance"], want, rtol=1e-8)


def test_rows_as_the_last_stage_need_no_label():
    frame, _, domain = survey("two_stage")
    design = sae.Design("weight", cluster="district", fpc=["fpc", "fpc_schools"])
    got = frame.sae.direct("score", domain=domain, design=design)
    np.testing.assert_allclose(got["mse"], EXPECTED.filter(case="two_stage mean")["mse"], rtol=1e-10)
