"""The covariance of cell totals against dense matrices, under every kind of design."""

import numpy as np
import polars as pl
import pytest

import sae_polars as sae
from sae_polars.survey.linear import Linear
from sae_polars.survey.sampling import Sampling
from sae_polars.survey.totals import reduce_totals
from tests.survey.dense import form, residual_maker, sample

STAGES = [
    ((), ()),
    ((), ("people_in_stratum",)),
    (("psu",), ()),
    (("psu",), ("clusters",)),
    (("psu",), ("clusters", "people")),
    (("psu", "household"), ("clusters",)),
    (("psu", "household"), ("clusters", "households", "people")),
]


def check(frame, design, matrix):
    """Two random components by domain, and three by region, against z'Qz."""
    variables = [pl.col("y"), pl.col("x"), pl.lit(1.0)]
    totals = reduce_totals(frame, Sampling.bind(design, frame.schema), variables, keys=["area"])
    rng, area = np.random.default_rng(1), frame["area"].to_numpy()
    cells = totals.cells.height
    region, own, shared = (
        np.arange(cells) // 3,
        rng.normal(size=(cells, 2, 3)),
        rng.normal(size=(cells, 3, 3)),
    )
    values = frame.select("y", "x", one=1.0).to_numpy()
    a = np.einsum("iqj,ij,is->sqi", own[area], values, area[:, None] == np.arange(cells))
    b = np.einsum("iqj,ij,is->sqi", shared[area], values, region[area, None] == np.unique(region))
    by_domain, by_region = Linear.of(totals, own), Linear.of(totals, shared, target=region)
    for got, left, right in [
        (by_domain.covariance(), a, a),
        (by_region.covariance(), b, b),
        (by_domain.covariance(by_region, region), a, b[region]),
        (by_domain.covariance(by_region, region[::-1]), a, b[region[::-1]]),
    ]:
        want = left @ matrix @ right.transpose(0, 2, 1)
        np.testing.assert_allclose(got, want, rtol=1e-8, atol=1e-10 * np.abs(want).max())


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize("lonely", ["adjust", "certainty", "average"])
@pytest.mark.parametrize(("clusters", "fpc"), STAGES)
def test_stages_lonely_units_and_calibration(clusters, fpc, lonely, calibrated):
    # Without calibration "average" looks at each domain's own strata, which has a test of its own.
    plain = lonely == "average" and not calibrated
    frame = sample(rows=900 if plain else 200, lonely=not plain).with_columns(people_in_stratum=500)
    if lonely != "average":
        frame = frame.with_columns(stratum=pl.when(pl.int_range(pl.len()) > 0).then("stratum").fill_null("z"))
    scores = np.diag(frame["w"].to_numpy())
    options = {}
    if calibrated:
        scores = scores @ residual_maker(frame, [["sex"], ["sex", "age"], ["household"]], ["x"])
        options = {"calibrated_on": ["sex", ("sex", "age"), ("household",), "x"], "base_weight": "base"}
    design = sae.Design("w", strata="stratum", cluster=clusters, fpc=fpc, lonely=lonely, **options)
    check(frame, design, scores.T @ form(frame, "stratum", clusters, fpc, lonely) @ scores)


@pytest.mark.parametrize("structure", [{}, {"strata": "stratum", "cluster": "psu"}])
@pytest.mark.parametrize("centre", ["estimate", "mean"])
def test_replicates(centre, structure):
    frame = sample()
    w = frame["w"].to_numpy()
    weights = w * np.random.default_rng(2).uniform(-0.1, 2, (6, frame.height))
    names, scale = [f"r{index}" for index in range(6)], np.linspace(0.1, 0.6, 6)
    frame = frame.with_columns(pl.Series(name, row) for name, row in zip(names, weights, strict=True))
    apart = weights - (w if centre == "estimate" else weights.mean(axis=0))
    design = sae.Design("w", replicates=names, replicate_scale=scale, replicate_centre=centre, **structure)
    check(frame, design, apart.T * scale @ apart)
