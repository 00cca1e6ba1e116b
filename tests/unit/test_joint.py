"""Several outcomes at once, against the same formulas on dense matrices."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import sae_polars as sae
from tests.unit.surveys import MODEL, POPULATION, SAMPLE, Dense, X, averages, census, matrix, same

CENSUS = census(areas=16, size=20, seed=5).with_columns(
    has_y=pl.col("sampled") & (pl.int_range(pl.len()) % 7 > 0),
    has_y2=pl.col("sampled") & (pl.int_range(pl.len()) % 5 > 0) & (pl.col("area") != 4),
)
GAPS = CENSUS.filter("sampled").with_columns(y=pl.when("has_y").then("y"), y2=pl.when("has_y2").then("y2"))
ENTRIES = [np.diag([1.0, 0]), np.diag([0, 1.0]), 1 - np.eye(2)]


@pytest.mark.parametrize(("method", "scale", "size"), [("reml", None, None), ("ml", "k", "N")])
def test_outcomes_with_gaps(method, scale, size):
    options = {
        "x": X,
        "domain": "area",
        "population": sae.population_means(CENSUS, X, domain="area", scale="k"),
    }
    with pytest.warns(sae.SaeWarning, match="Outcome 'y2?' is null") as caught:
        fit = sae.fit.nested_error(GAPS, ["y", "y2"], **options, method=method, scale=scale, size=size)
    assert f"in {GAPS['y2'].null_count()} rows" in str(caught[1].message)
    theta = np.array(list(fit.parameters.values()))
    theta[[2, 5]] *= np.sqrt(theta[[0, 3]] * theta[[1, 4]])
    unit = np.diag(CENSUS["k"].to_numpy() ** 2) if scale else np.eye(CENSUS.height)
    parts = [np.kron(part, entry) for part in (same(CENSUS, "area"), unit) for entry in ENTRIES]
    y, seen = CENSUS.select("y", "y2").to_numpy().ravel(), CENSUS.select("has_y", "has_y2").to_numpy().ravel()
    model = Dense(np.kron(matrix(CENSUS), np.eye(2)), y, seen, parts, theta, errors=3)
    means = np.kron(averages(CENSUS, "area"), np.eye(2))

    assert_allclose(model.score(method == "reml"), 0, atol=1e-7)
    assert fit.log_likelihood == pytest.approx(model.log_likelihood())
    assert_allclose(fit.coefficients["estimate"], model.beta.reshape(-1, 2).T.ravel())
    assert_allclose(fit.coefficients["se"] ** 2, np.diag(model.covariance).reshape(-1, 2).T.ravel())
    weights, error = model.weights(means, bool(size))
    assert_allclose(fit.estimates["estimate"], weights @ model.y)
    assert_allclose(fit.estimates["mse"], model.mse(means, bool(size), method == "reml"), rtol=1e-7)
    assert fit.estimates.filter(area=4)["n"].to_list() == [CENSUS.filter(area=4)["has_y"].sum(), 0]
    shares = np.linspace(-1, 1, len(means))
    found = fit._parts[0].model.cross_error(shares, np.zeros(len(means), int), 1)
    assert_allclose(found, shares @ error @ shares - shares**2 @ np.diag(error))


def test_a_linear_change_of_outcomes_carries_over():
    fit = sae.fit.nested_error(SAMPLE, ["y", "y2"], **MODEL)
    summed = sae.nested_error(SAMPLE, ["y", (pl.col("y") + pl.col("y2") + 1e9).alias("sum")], **MODEL)
    assert_allclose(
        summed.filter(variable="sum")["estimate"] - 1e9,
        fit.estimates["estimate"].to_numpy().reshape(-1, 2).sum(axis=1),
    )
    assert_allclose(summed.filter(variable="y")["mse"], fit.estimates.filter(variable="y")["mse"], rtol=1e-5)
    assert_frame_equal(fit.predict(POPULATION[:3]), fit.estimates[:6])
    assert np.isnan(fit._parts[0].model.residuals().effect).nonzero()[0].tolist() == [4, 5]


def test_effects_that_dwarf_the_unit_errors():
    shift = 1e3 * pl.col("area").cast(pl.Float64).sin()
    result = sae.nested_error(SAMPLE.with_columns(pl.col("y", "y2") + shift), ["y", "y2"], **MODEL)
    gap = sae.nested_error(SAMPLE, pl.col("y2") - pl.col("y"), **MODEL)
    difference = np.diff(result["estimate"].to_numpy().reshape(-1, 2))[:, 0]
    assert (np.abs(difference - gap["estimate"]) < gap["se"]).all()


@pytest.mark.filterwarnings("ignore::sae_polars.BoundaryWarning")
@pytest.mark.parametrize("seed", [9, 11, 35])
def test_a_peak_that_shows_only_in_a_difference_of_outcomes_is_found(seed):
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(12), rng.integers(2, 7, 12))
    level, own = 4 * rng.normal(size=12)[area], 0.5 * rng.normal(size=len(area))
    first = level - rng.uniform(0, 2) * own + 0.4 * rng.normal(size=len(area))
    second = rng.normal(size=12)[area] + 2 * rng.normal(size=len(area))
    frame = pl.DataFrame({"area": area, "x": level + own, "a": first, "b": second, "sum": first + second})
    options = {"x": "x", "domain": "area", "population": frame.group_by("area").mean(), "method": "ml"}
    plain, summed = (sae.fit.nested_error(frame, [name, "b"], **options) for name in ("a", "sum"))
    assert summed.log_likelihood == pytest.approx(plain.log_likelihood)


def test_a_list_of_one_outcome_is_long():
    listed = sae.nested_error(SAMPLE, ["y"], **MODEL)
    assert listed["variable"].unique().to_list() == ["y"]
    assert_frame_equal(listed.drop("variable"), sae.nested_error(SAMPLE, "y", **MODEL))


@pytest.mark.filterwarnings("ignore::sae_polars.SaeWarning")
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y2": 1 - pl.col("y") + pl.col("x1")}, "'y2' is a linear function of 'y'"),
        ({"y2": pl.lit(None, pl.Float64)}, "'y2' is null in every row"),
        ({"y2": pl.lit(1.0)}, "outcome 'y2'.*constant"),
        ({"y2": pl.when(pl.col("kind") != "town").then("y2")}, "collinear.*'y2'"),
        (
            {"y": pl.when(pl.col("w") > 3.5).then("y"), "y2": pl.when(pl.col("w") <= 3.5).then("y2")},
            "No row has both",
        ),
    ],
)
def test_unsound_outcomes_are_named(change, message):
    with pytest.raises(sae.DataError, match=message):
        sae.nested_error(SAMPLE.with_columns(**change), ["y", "y2"], **MODEL)
