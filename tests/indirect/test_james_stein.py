import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import sae_polars as sae
from tests.samples import areas, unsample

MODEL = {"variance": "v", "domain": "area"}


def textbook(y, psi, matrix=None, prior=None):
    leverage, p = 0.0, 0
    if prior is None:
        hat = matrix @ np.linalg.inv(matrix.T @ (matrix / psi[:, None])) @ (matrix.T / psi)
        prior, leverage, p = hat @ y, np.diag(hat), matrix.shape[1]
    constant = len(y) - p - 2
    b = min(1, constant / np.sum((y - prior) ** 2 / psi))
    mse = psi * (1 - b) + psi * b * leverage + 2 * b**2 * (y - prior) ** 2 / constant
    return prior + (1 - b) * (y - prior), mse, b


@pytest.mark.parametrize("x", [[], ["x1", "x2"]])
def test_regression_prior_with_unequal_variances(x):
    frame = areas()
    matrix = np.column_stack([np.ones(40), *(frame[name] for name in x)])
    estimate, mse, b = textbook(frame["y"].to_numpy(), frame["v"].to_numpy(), matrix)
    fit = sae.fit.james_stein(frame, "y", x=x, **MODEL)
    assert fit.estimates["estimate"].to_numpy() == pytest.approx(estimate, rel=1e-11)
    assert fit.estimates["mse"].to_numpy() == pytest.approx(mse, rel=1e-11)
    assert fit.estimates["gamma"].to_numpy() == pytest.approx(1 - b)
    assert_frame_equal(fit.predict(frame), fit.estimates)


def test_outside_prior():
    frame = areas().with_columns(guess=10 + 2 * pl.col("x1"))
    estimate, mse, _ = textbook(frame["y"].to_numpy(), frame["v"].to_numpy(), prior=frame["guess"].to_numpy())
    result = sae.james_stein(frame, "y", prior="guess", **MODEL)
    assert result["estimate"].to_numpy() == pytest.approx(estimate)
    assert result["mse"].to_numpy() == pytest.approx(mse)


def test_positive_part_stops_at_the_prior_and_warns():
    frame = unsample(areas().with_columns(guess=pl.col("y") + 0.01), [0])
    with pytest.warns(sae.BoundaryWarning):
        result = sae.james_stein(frame, "y", prior="guess", **MODEL)
    assert result["estimate"].to_numpy() == pytest.approx(frame["guess"].to_numpy())
    assert result["mse"][0] > 0.1


def test_limited_translation():
    frame = areas()
    free = sae.james_stein(frame, "y", x="x1", **MODEL)
    result = sae.james_stein(frame, "y", x="x1", limit=0.5, **MODEL)
    reach = 0.5 * frame["v"].sqrt()
    want = np.clip(
        free["estimate"].to_numpy(), (frame["y"] - reach).to_numpy(), (frame["y"] + reach).to_numpy()
    )
    moved = np.abs(want - free["estimate"].to_numpy())
    assert 0 < (moved > 0).sum() < 40
    assert result["estimate"].to_numpy() == pytest.approx(want)
    assert result["mse"].to_numpy() == pytest.approx(free["mse"].to_numpy() + moved**2)
    assert result["note"].is_not_null().to_list() == (moved > 0).tolist()


def test_arcsine_scale_with_rates_of_zero():
    rng = np.random.default_rng(3)
    n = rng.integers(8, 40, 30)
    frame = pl.DataFrame({"p": rng.binomial(n, rng.beta(1, 5, 30)) / n, "n": n})
    assert frame["p"].min() == 0
    result = sae.james_stein(frame, "p", transform="arcsine", n="n")
    angle, mse, _ = textbook(np.arcsin(np.sqrt(frame["p"].to_numpy())), 1 / (4 * n), np.ones((30, 1)))
    nodes = np.linspace(-8, 8, 20_001)
    weights = np.exp(-(nodes**2) / 2)
    errors = (
        np.sin(np.clip(angle[:, None] + np.sqrt(mse)[:, None] * nodes, 0, np.pi / 2)) ** 2
        - np.sin(angle[:, None]) ** 2
    )
    assert result["estimate"].to_numpy() == pytest.approx(np.sin(angle) ** 2)
    assert result["mse"].to_numpy() == pytest.approx(errors**2 @ weights / weights.sum())
    assert result["lower"].min() >= 0

    frame = frame.with_columns(mse=(pl.col("p") * (1 - pl.col("p")) / pl.col("n")).clip(1e-4))
    with pytest.raises(sae.DataError, match="Pass n="):
        sae.james_stein(frame, "p", transform="arcsine")
    inner = frame.filter(pl.col("p") > 0)
    by_size = sae.james_stein(inner.drop("mse"), "p", transform="arcsine", n="n")
    assert_frame_equal(sae.james_stein(inner, "p", transform="arcsine"), by_size, check_column_order=False)


def test_degenerate_variances():
    frame = areas().with_columns(v=pl.when(pl.col("area") == "a003").then(0.0).otherwise("v"))
    with pytest.raises(sae.DataError, match=r"a003.*smooth_variance"):
        sae.james_stein(frame, "y", **MODEL)
    exact = sae.james_stein(frame, "y", degenerate="exact", **MODEL).row(3, named=True)
    assert (exact["estimate"], exact["mse"], exact["gamma"]) == (pytest.approx(exact["y"]), 0, 1)
    dropped = sae.james_stein(frame, "y", degenerate="unsampled", **MODEL).row(3, named=True)
    assert (dropped["estimate"], dropped["gamma"]) == (dropped["synthetic"], 0)


@pytest.mark.parametrize(
    "options", [{"x": "x1", "prior": "x2"}, {"limit": 0}, {"n": "v"}, {"transform": "log"}]
)
def test_bad_options(options):
    with pytest.raises(sae.ArgumentError):
        sae.james_stein(areas().lazy(), "y", **MODEL, **options)


def test_bad_data():
    with pytest.raises(sae.DataError, match="at least 5"):
        sae.james_stein(areas(4), "y", x="x1", **MODEL)
    with pytest.raises(sae.DataError, match="outside"):
        sae.james_stein(areas(), "y", transform="arcsine", **MODEL)


@pytest.mark.filterwarnings("ignore::sae_polars.BoundaryWarning")
@pytest.mark.parametrize(("low", "high", "limit"), [(1, 1, None), (1, 1, 1.0), (0.5, 2, None), (3, 3, None)])
def test_mse_and_coverage_in_simulation(low, high, limit):
    rng, count, runs = np.random.default_rng(7), 55, 500
    x, v = np.tile(rng.normal(size=count), runs), np.tile(np.geomspace(low, high, count), runs)
    area = np.tile(np.arange(count), runs)
    truth = x + rng.normal(size=len(x))
    y = np.where(area % 11 == 5, np.nan, truth + rng.normal(0, np.sqrt(v)))
    frame = pl.DataFrame({"run": np.repeat(np.arange(runs), count), "area": area, "x": x, "v": v, "y": y})
    fit = sae.fit.james_stein(frame, "y", x="x", limit=limit, over="run", **MODEL)
    result = fit.estimates.with_columns(truth=truth, error=fit.estimates["estimate"] - truth)
    for part in (result.filter(pl.col("y").is_not_nan()), result.filter(pl.col("y").is_nan())):
        assert part["mse"].mean() / (part["error"] ** 2).mean() == pytest.approx(1, abs=0.1)
    assert 0.93 < result.select(pl.col("truth").is_between("lower", "upper").mean()).item() < 0.97
