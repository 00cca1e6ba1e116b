import datetime
import pickle

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import sae_polars as sae
from tests.correlated import samples
from tests.correlated.dense import Dense, agrees

GRID = samples.grid(6)
W, EDGES = samples.standardised(GRID), samples.edges(GRID)
YEARS = np.array([2015, 2016, 2018, 2019, 2020, 2023])
LAG = np.abs(YEARS[:, None] - YEARS)
# Two gaps, an unsampled area, and a last year that is all forecast.
MISSING = [1, 20, *range(60, 66), *range(5, 216, 6)]
PANEL = samples.panel(4 * samples.sar(W, 0.5), samples.ar1(YEARS, 0.3), YEARS, 3, missing=MISSING)
MODEL = {"variance": "v", "x": "x", "domain": "area", "time": "year"}
WALK = np.minimum.outer(YEARS, YEARS) - 2014.0
B = 1 + np.arange(36) % 3 / 2


def fit(frame=PANEL, **options):
    return sae.fit.rao_yu(frame, "y", **{**MODEL, **options})


def dense(effects, correlation=None):
    error = np.sqrt(PANEL["v"].to_numpy())
    psi = np.kron(np.eye(36), np.eye(6) if correlation is None else correlation) * np.outer(error, error)
    x = np.column_stack([np.ones(216), PANEL["x"]])
    return Dense(x, PANEL["y"].to_numpy(), psi, lambda theta: samples.panel_effects(*effects(*theta)))


def same(one, other, tolerance=1e-7):
    assert_frame_equal(one.select("estimate", "mse"), other.select("estimate", "mse"), rel_tol=tolerance)


def plain(v, u, rho):
    return v * np.eye(36), u * samples.ar1(YEARS, rho)


def sar(v, space, u, rho):
    return v * samples.sar(W, space), u * samples.ar1(YEARS, rho)


MODELS = {
    "ar1": ({}, plain, None),
    "walk": ({"time_effects": "random_walk"}, lambda v, u: (v * np.eye(36), u * WALK), None),
    "independent": ({"time_effects": "independent"}, lambda v, u: plain(v, u, 0.0), None),
    "power": ({"autocorrelation": 0.4}, plain, 0.4**LAG),
    "lags": ({"autocorrelation": [0.5, 0.2]}, plain, (LAG == 0) + 0.5 * (LAG == 1) + 0.2 * (LAG == 2)),
    "scale": (
        {"scale": 1 + pl.col("area") % 3 / 2},
        lambda v, u, rho: (v * np.diag(B**2), u * samples.ar1(YEARS, rho)),
        None,
    ),
    "sar": ({"neighbours": EDGES}, sar, None),
    "sar_power": ({"neighbours": EDGES, "autocorrelation": -0.3}, sar, (-0.3) ** LAG),
    "car_walk": (
        {"neighbours": EDGES, "structure": "car", "time_effects": "random_walk"},
        lambda v, space, u: (v * samples.car(GRID, space), u * WALK),
        None,
    ),
}


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("name", MODELS)
def test_equals_the_dense_formulas(name, method):
    options, effects, correlation = MODELS[name]
    found = fit(**options, method=method)
    *theta, step = found.parameters.values()
    assert step == 1
    assert ("gamma" in found.estimates.columns) == (correlation is None)
    agrees(found, dense(effects, correlation), theta, method, tolerance=1e-5)


@pytest.mark.parametrize("seed", [0, 2])
def test_short_panel_keeps_the_plain_formula(seed):
    times = np.arange(4)
    frame = samples.panel(np.eye(30), 0.5 * samples.ar1(times, 0.4), times, seed)
    found = sae.fit.rao_yu(frame, "y", variance="v", x="x", domain="area", time="year")
    model = Dense(
        np.column_stack([np.ones(120), frame["x"]]),
        frame["y"].to_numpy(),
        np.diag(frame["v"]),
        lambda theta: samples.panel_effects(theta[0] * np.eye(30), theta[1] * samples.ar1(times, theta[2])),
    )
    agrees(found, model, [found.parameters[name] for name in ("sigma2_v", "sigma2_u", "rho")])


@pytest.mark.parametrize(
    "codes",
    [
        [202411, 202412, 202501, 202502],
        [20243, 20244, 20251, 20252],
        [20241101, 20241201, 20250101, 20250201],
    ],
)
def test_dates_written_as_numbers_warn(codes):
    frame = samples.panel(np.eye(30), samples.ar1(np.arange(4), 0.4), codes)
    with pytest.warns(sae.SaeWarning) as given:
        sae.rao_yu(frame, "y", variance="v", x="x", domain="area", time="year")
    assert any("looks like dates" in str(item.message) for item in given)


def test_huge_area_effects_cost_no_precision():
    times = np.arange(5)
    frame = samples.panel(np.eye(36), samples.ar1(times, 0.5), times, missing=[7, 30])

    def less_level(size):
        level = size * pl.col("area").sin()
        found = sae.rao_yu(
            frame.with_columns(pl.col("y") + level), "y", variance="v", domain="area", time="year"
        )
        return found.select(pl.col("estimate") - level, "mse").to_numpy()

    np.testing.assert_allclose(less_level(1e5), less_level(2e3), rtol=2e-3)


def test_wave_that_the_covariance_table_cannot_cover_is_noted():
    times = np.arange(5)
    frame = samples.panel(np.eye(36), samples.ar1(times, 0.5), times)
    table = pl.DataFrame({"area": range(36), "from": 3, "to": 4, "covariance": 0.1})
    found = sae.fit.rao_yu(frame, "y", variance="v", x="x", domain="area", time="year", covariance=table)
    assert found.estimates["note"].is_null().all()
    notes = found.predict(frame.filter(year=4).with_columns(year=5))["note"]
    assert notes.str.contains("taken as independent").sum() == 36


def test_negative_autocorrelation():
    years = np.arange(5)
    frame = samples.panel(np.eye(30), samples.ar1(years, -0.6), years)
    found, x = fit(frame), np.column_stack([np.ones(150), frame["x"]])

    def effects(theta):
        return samples.panel_effects(theta[0] * np.eye(30), theta[1] * samples.ar1(years, theta[2]))

    assert found.parameters["rho"] < -0.3
    agrees(
        found,
        Dense(x, frame["y"].to_numpy(), np.diag(frame["v"]), effects),
        list(found.parameters.values())[:3],
    )


def test_periods_that_are_no_whole_steps_apart():
    times = np.array([0, 2, 5, 7.5, 11, 12])
    frame = samples.panel(2 * np.eye(36), samples.ar1(times / 2, 0.5), times, 3, missing=range(5, 216, 6))
    found, x = fit(frame), np.column_stack([np.ones(216), frame["x"]])

    def effects(theta):
        return samples.panel_effects(theta[0] * np.eye(36), theta[1] * samples.ar1(times / 2, theta[2]))

    assert found.parameters["step"] == 2
    agrees(
        found,
        Dense(x, frame["y"].to_numpy(), np.diag(frame["v"]), effects),
        list(found.parameters.values())[:3],
    )


def covariances():
    pairs = PANEL.select("area", "v", **{"from": "year"}).join(
        PANEL.select("area", "v", to="year"), on="area"
    )
    value = 0.4 ** (pl.col("to") - pl.col("from")).abs() * (pl.col("v") * pl.col("v_right")).sqrt()
    return pairs.filter(pl.col("from") != pl.col("to")).select("area", "from", "to", covariance=value)


def test_covariance_table_in_one_direction_or_both():
    want, table = fit(autocorrelation=0.4).estimates, covariances()
    found = fit(covariance=table.lazy())
    same(found.estimates, want)
    same(found.predict(PANEL.tail(3).drop("y", "v")), want.tail(3))
    same(fit(covariance=table.filter(pl.col("from") > pl.col("to"))).estimates, want)


@pytest.mark.parametrize(
    "options", [{}, {"time_effects": "random_walk"}, {"neighbours": EDGES, "autocorrelation": 0.2}]
)
def test_absent_rows_are_gaps_and_are_predicted_alike(options):
    whole = fit(**options).estimates
    kept = PANEL.filter(pl.col("y").is_not_null() | ((pl.col("area") == 10) & (pl.col("year") == 2015)))
    found = pickle.loads(pickle.dumps(fit(kept.sample(fraction=1, shuffle=True, seed=1), **options)))
    same(found.predict(PANEL.drop("y", "v")), whole, 1e-6)
    forecast = found.predict(PANEL.filter(year=2023).drop("y", "v"))
    same(forecast, whole.filter(year=2023), 1e-6)
    assert forecast["note"].str.contains("forecast").all()
    assert not whole.filter(pl.col("year") < 2023)["note"].str.contains("forecast").any()


def test_new_areas_and_a_new_wave():
    found = fit()
    new = found.predict(pl.DataFrame({"area": [77, 77, 78], "year": [2016, 2030, 2016], "x": 0.0}))
    v, u, rho, _ = found.parameters.values()
    np.testing.assert_allclose(new["mse"], v + u / (1 - rho**2) + found.coefficients["se"][0] ** 2)
    wave = PANEL.filter(year=2023).with_columns(y="truth")
    whole = PANEL.with_columns(y=pl.when(pl.col("year") == 2023).then("truth").otherwise("y"))
    same(found.predict(wave), found.predict(whole).filter(year=2023))


def test_random_walk_goes_backward_too():
    found = fit(time_effects="random_walk")
    before = found.predict(pl.DataFrame({"area": 0, "year": [2015, 2012], "x": 0.0}))
    assert before["estimate"][1] == pytest.approx(before["estimate"][0])
    assert before["mse"][1] - before["mse"][0] == pytest.approx(3 * found.parameters["sigma2_u"])


STEPS = pl.col("year") - 2015
QUARTERS = pl.date(2015 + STEPS // 4, 1 + STEPS % 4 * 3, 1)
NAMES = [f"wave {index}" for index in range(8, 17)]


@pytest.mark.parametrize(
    ("time", "step"),
    [
        (STEPS * 5, 5),
        (STEPS.cast(pl.Int8), 1),
        (2000 + STEPS / 12, 1 / 12),
        (pl.date("year", 6, 30), 12),
        (QUARTERS, 3),
        (QUARTERS.dt.month_end(), 3),
        (QUARTERS.cast(pl.Datetime).dt.replace_time_zone("Europe/Paris"), 3),
        (datetime.date(2020, 1, 6) + pl.duration(weeks=STEPS), 7),
        (pl.format("wave {}", STEPS + 8).cast(pl.Enum(NAMES)), 1),
    ],
)
def test_time_of_any_kind(time, step):
    found = fit(PANEL.with_columns(year=time))
    same(found.estimates, fit().estimates)
    assert found.parameters["step"] == pytest.approx(step)


@pytest.mark.filterwarnings("ignore:rho_space")
@pytest.mark.parametrize("neighbours", [None, EDGES])
def test_zero_variances_warn(neighbours):
    noise = (pl.col("y") - pl.col("truth")) * 0.3
    with pytest.warns(sae.BoundaryWarning, match="time effects"):
        found = fit(PANEL.with_columns(y=pl.col("area").sin() * 2 + noise), neighbours=neighbours)
    assert (found.parameters["sigma2_u"], found.parameters["rho"]) == (0, 0)
    assert found.parameters["sigma2_v"] > 0
    with pytest.warns(sae.BoundaryWarning):
        found = fit(PANEL.with_columns(y=noise), neighbours=neighbours)
    want = dense(lambda v, u: plain(v, u, 0.0)).solve([0, 0])
    np.testing.assert_allclose(found.estimates["mse"], want["g2"] + 2 * want["g3"], rtol=2e-3)


@pytest.mark.parametrize("neighbours", [None, EDGES])
def test_log_transform(neighbours):
    small = PANEL.with_columns(pl.col("y") / 10, pl.col("v") / 100)
    options = {"autocorrelation": 0.3, "neighbours": neighbours}
    plain = fit(small, **options)
    frame = small.with_columns(pl.col("y").exp(), pl.col("v") * (2 * pl.col("y")).exp())
    got, want = fit(frame, transform="log", **options).estimates, plain.estimates
    np.testing.assert_allclose(got["estimate"], np.exp(want["estimate"] + want["mse"] / 2), rtol=1e-7)
    if neighbours is None:  # An unsampled area is then predicted by the regression alone.
        np.testing.assert_allclose(got["synthetic"][60:66], got["estimate"][60:66])


def test_exact_estimate_is_kept():
    frame = PANEL.with_columns(v=pl.when(pl.int_range(pl.len()) == 7).then(0.0).otherwise("v"))
    exact, near = (
        fit(frame, degenerate="exact").estimates,
        fit(frame.with_columns(pl.col("v").clip(1e-8))).estimates,
    )
    assert exact.select("estimate", "mse").row(7) == (frame["y"][7], 0)
    same(exact.tail(200), near.tail(200), 1e-6)


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (pl.concat([PANEL, PANEL.head(1)]), {}, r"duplicated: \(0, 2015\)"),
        (PANEL.filter(pl.col("year") < 2017), {}, "2 periods"),
        (
            PANEL.filter(pl.col("area") % 6 == pl.int_range(pl.len()) % 6),
            {"time_effects": "random_walk"},
            "too few",
        ),
        (PANEL.filter(area=2), {}, "too few"),
        (PANEL.drop_nulls(), {"x": pl.col("area").cast(pl.String)}, "level of every sampled area"),
        (
            PANEL.with_columns(pl.col("year") + (pl.int_range(pl.len()) == 19) * 1e-6),
            {},
            "far closer",
        ),
        (PANEL.with_columns(pl.col("year").cast(float).replace(2023, float("inf"))), {}, "inf"),
        (
            pl.concat([PANEL] * 3).with_columns(year=pl.int_range(pl.len())),
            {},
            "500 periods",
        ),
        (PANEL, {"autocorrelation": [0.9]}, "autocorrelation= does not give a positive definite"),
        (PANEL, {"covariance": covariances().with_columns(pl.col("covariance") * 3)}, "correlation of 1"),
        (PANEL, {"covariance": covariances().with_columns(pl.col("to") + 1)}, "frame lacks"),
        (PANEL, {"covariance": covariances().with_columns(to="from")}, "with itself"),
        (
            PANEL,
            {"covariance": covariances().with_columns(covariance=pl.lit(None, float))},
            "'covariance'.*null",
        ),
        (PANEL, {"covariance": covariances().with_columns(covariance=pl.col("to") / 1e5)}, "differs"),
    ],
)
def test_bad_data_is_named(frame, options, message):
    with pytest.raises(sae.DataError, match=message):
        fit(frame, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "label"}, "Enum"),
        ({"time": "area"}, "one other column"),
        ({"over": "year"}, "not in over="),
        ({"time_effects": "ar2"}, "time_effects="),
        ({"structure": "car"}, "structure= has no effect"),
        ({"autocorrelation": 1}, "autocorrelation="),
        ({"autocorrelation": "high"}, "autocorrelation="),
        ({"autocorrelation": 0.2, "covariance": covariances()}, "autocorrelation= has no effect"),
        ({"covariance": covariances().drop("area")}, "'area'"),
    ],
)
def test_bad_arguments_are_refused_at_the_call(options, message):
    with pytest.raises(sae.ArgumentError, match=message):
        sae.rao_yu(PANEL.lazy().with_columns(label=pl.lit("a")), "y", **{**MODEL, **options})
