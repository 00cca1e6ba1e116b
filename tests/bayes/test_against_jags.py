"""Posterior means and standard deviations against those that tests/reference/bayes_jags.R stored."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

import sae_polars as sae

FOLDER = Path(__file__).parents[1] / "reference"
AREAS, UNITS, RESULTS = (
    pl.read_csv(FOLDER / f"bayes_jags_{name}.csv") for name in ("areas", "units", "results")
)


def agree(case, fit):
    jags = RESULTS.filter(pl.col("node").str.starts_with("theta"), case=case)
    got, error = fit.estimates, jags["error"] ** 2
    if "convergence" in fit.tables:
        error += got["mse"] / fit.tables["convergence"]["ess_bulk"]
    assert ((got["estimate"] - jags["mean"]).abs() / error.sqrt()).max() < 4
    assert ((got["se"] - jags["sd"]).abs() / error.sqrt()).max() < 4


@pytest.mark.parametrize("link", ["log", "logit", "undercount"])
def test_unmatched(link):
    frame, options = AREAS, {}
    if link == "undercount":
        frame, options = (
            AREAS.with_columns(y=pl.col("y") * pl.col("c"), v=pl.col("v") * pl.col("c") ** 2),
            {"count": "c"},
        )
    fit = sae.fit.hb_unmatched(
        frame, "y", variance="v", x="x", domain="area", link=link, draws=8_000, seed=1, **options
    )
    agree(link, fit)
    sigma = RESULTS.filter(case=link, node="sigma").row(0, named=True)
    assert fit.parameters["sigma2_v"] == pytest.approx(sigma["mean"] ** 2 + sigma["sd"] ** 2, rel=0.04)


@pytest.mark.parametrize(
    ("case", "overall"),
    [("dirichlet", None), ("dirichlet_prior", sae.DirichletPrior(mean=[0.25, 0.3, 0.45], size=800))],
)
def test_dirichlet(case, overall):
    options = {"domain": "area", "overall": overall, "weight": "c", "draws": 4_000, "seed": 1}
    fit = sae.fit.hb_dirichlet(AREAS, ["a", "b", "d"], **options)
    agree(case, fit)
    rho = 1 / (1 + fit._parts[0].model.stored.draws.parameters["tau"])
    assert rho.mean() == pytest.approx(RESULTS.filter(case=case, node="rho")["mean"].item(), rel=0.04)


def test_nested_error():
    population = pl.DataFrame({"area": range(1, 11), "x": np.arange(1, 11) / 10})
    agree("nested_error", sae.fit.hb_nested_error(UNITS, "y", x="x", domain="area", population=population))
