"""Parameters, coefficients and likelihoods against R's metafor; see tests/reference/correlated.R."""

from pathlib import Path

import polars as pl
import pytest

import sae_polars as sae
from tests.correlated.samples import outcome_options

FOLDER = Path(__file__).parent.parent / "reference"
pytestmark = pytest.mark.parametrize("method", ["reml", "ml"])


def table(name):
    return pl.read_csv(FOLDER / f"{name}.csv")


def check(fit, model):
    want = dict(table("correlated").filter(model=model, method=fit.method).select("name", "value").rows())
    got = {f"beta{index + 1}": value for index, value in enumerate(fit.coefficients["estimate"])}
    got |= {**fit.parameters, "log_likelihood": fit.log_likelihood}
    assert len(want) >= 4
    assert {name: got[name] for name in want} == pytest.approx(want, rel=2e-5, abs=2e-6)


def test_exponential(method):
    options = {
        "variance": "v",
        "x": "x",
        "domain": "area",
        "coordinates": ["east", "north"],
        "method": method,
    }
    check(sae.fit.spatial_fay_herriot(table("correlated_map"), "y", **options), "exponential")


def test_uneven_panel_with_gaps_and_correlated_errors(method):
    options = {"variance": "v", "x": "x", "domain": "area", "time": "year", "autocorrelation": 0.3}
    check(sae.fit.rao_yu(table("correlated_panel"), "y", **options, method=method), "panel")


@pytest.mark.parametrize("structure", ["unstructured", "diagonal"])
def test_partly_missing_outcomes_with_their_own_covariates(method, structure):
    wide = table("correlated_outcomes").pivot(
        "variable", index=["area", "x", "w"], values=["y", "v"], separator=""
    )
    options = outcome_options(3)
    options["covariance"] = {
        (one, other): 0.4 * (pl.col(f"v{one[1]}") * pl.col(f"v{other[1]}")).sqrt()
        for one, other in options["covariance"]
    }
    x = {"y0": "x", "y1": ["x", "w"], "y2": None}
    check(
        sae.fit.multivariate_fay_herriot(wide, **options, x=x, structure=structure, method=method), structure
    )
