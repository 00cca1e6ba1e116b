import pickle

import numpy as np
import polars as pl
import pytest
import scipy.sparse
from polars.testing import assert_frame_equal

import sae_polars as sae
from tests.correlated import samples
from tests.correlated.dense import Dense, agrees

GRID = samples.grid(9)
GRID[80, :] = GRID[:, 80] = 0  # An island.
W, EDGES = samples.standardised(GRID), samples.edges(GRID)
MAP = samples.spatial(2 * samples.sar(W, 0.6), seed=2, missing=[3, 40, 41])
MODEL = {"variance": "v", "x": "x", "domain": "area"}


def fit(frame=MAP, **options):
    where = {} if "coordinates" in options else {"neighbours": EDGES}
    return sae.fit.spatial_fay_herriot(frame, "y", **{**MODEL, **where, **options})


def dense(frame, shape):
    x = np.column_stack([np.ones(frame.height), frame["x"]])
    return Dense(x, frame["y"].to_numpy(), np.diag(frame["v"]), lambda theta: theta[0] * shape(theta[1]))


def same(one, other, tolerance=1e-6):
    assert_frame_equal(one.select("estimate", "mse"), other.select("estimate", "mse"), rel_tol=tolerance)


UNEVEN = GRID * (1 + np.add.outer(np.arange(81), np.arange(81)) % 3)
NEAREST = GRID * (np.add.outer(np.arange(81), 2 * np.arange(81)) % 5 > 0)
GRAPHS = {
    "sar": ("sar", EDGES, lambda rho: samples.sar(W, rho)),
    "sar_asymmetric": (
        "sar",
        samples.edges(NEAREST),
        lambda rho: samples.sar(samples.standardised(NEAREST), rho),
    ),
    "sar_weighted": ("sar", samples.edges(UNEVEN, True), lambda rho: samples.sar(UNEVEN, rho)),
    "car": ("car", EDGES, lambda rho: samples.car(GRID, rho)),
    "car_standardised": ("car", samples.edges(W, True), lambda rho: samples.car(GRID, rho)),
    "car_binary": ("car", samples.edges(GRID, True), lambda rho: np.linalg.inv(np.eye(81) - rho * GRID)),
}


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("name", GRAPHS)
def test_sparse_computation_equals_the_dense_formulas(name, method):
    structure, neighbours, shape = GRAPHS[name]
    found = fit(neighbours=neighbours, structure=structure, method=method)
    agrees(found, dense(MAP, shape), list(found.parameters.values()), method, curved=True, step=1e-5)


@pytest.mark.parametrize("rho", [-0.9, 0.98])
def test_strong_correlation(rho):
    weights = samples.standardised(samples.grid(14))
    frame = samples.spatial(samples.sar(weights, rho), seed=4)
    found = fit(frame, neighbours=samples.edges(weights))
    assert found.parameters["rho"] == pytest.approx(rho, abs=0.05)
    theta = list(found.parameters.values())
    agrees(found, dense(frame, lambda rho: samples.sar(weights, rho)), theta, curved=True, step=(1e-4, 1e-5))


def test_many_areas_equal_the_dense_formulas():
    weights = samples.standardised(samples.grid(20))
    frame = samples.spatial(samples.sar(weights, 0.7), missing=range(0, 400, 9))
    found = fit(frame, neighbours=samples.edges(weights))
    theta = list(found.parameters.values())
    agrees(found, dense(frame, lambda rho: samples.sar(weights, rho)), theta, curved=True, tolerance=1e-6)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_exponential_equals_the_dense_formulas(method):
    found = fit(coordinates=["east", "north"], method=method)
    theta = [found.parameters["sigma2_v"], np.log(found.parameters["decay"])]
    model = dense(MAP, lambda log_decay: np.exp(-np.exp(log_decay) * samples.distances(9)))
    agrees(found, model, theta, method, whole=True, tolerance=1e-6)


@pytest.mark.parametrize("where", [{}, {"coordinates": ["east", "north"]}])
def test_scale_is_the_model_divided_through(where):
    b = 1 + pl.col("area") % 3
    plain = MAP.with_columns(one=1.0)
    wide = plain.with_columns(pl.col("y", "x", "one") * b, pl.col("v") * b**2, b=b)
    got = fit(wide, x=["one", "x"], intercept=False, scale="b", **where).estimates
    same(got.with_columns(pl.col("estimate") / b, pl.col("mse") / b**2), fit(**where).estimates)


def test_distances_have_any_unit_and_may_lie_on_the_globe():
    plain = fit(coordinates=["east", "north"])
    metres = fit(coordinates=[pl.col("east") * 1000 + 6e6, pl.col("north") * 1000])
    same(metres.estimates, plain.estimates)
    assert metres.parameters["decay"] == pytest.approx(plain.parameters["decay"] / 1000)
    # At 60° north a degree of longitude is half as long as one of latitude, which is 111.195 km.
    globe = fit(
        coordinates=[pl.col("east") * 2e-3 + 179.995, pl.col("north") * 1e-3 + 60], distance="great_circle"
    )
    assert globe.parameters["decay"] == pytest.approx(plain.parameters["decay"] / 0.111195, rel=1e-3)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.filterwarnings("ignore::sae_polars.BoundaryWarning")
def test_weak_effects_reach_the_highest_peak(seed):
    weights = samples.standardised(samples.grid(5))
    frame = samples.spatial(0.2 * samples.sar(weights, 0.3), seed)
    found, model = (
        fit(frame, neighbours=samples.edges(weights)),
        dense(frame, lambda rho: samples.sar(weights, rho)),
    )
    grid = [(size, rho) for size in (0, 0.03, 0.1, 0.3, 0.6) for rho in (-0.8, -0.4, 0, 0.4, 0.8)]
    best = max(model.log_likelihood(theta, "reml") for theta in grid)
    assert model.log_likelihood(list(found.parameters.values()), "reml") >= best - 1e-6
    assert (found.estimates["mse"] > 0).all()


def small_map(structure, seed):
    adjacency = samples.grid(6)
    shape = {"sar": lambda rho: samples.sar(samples.standardised(adjacency), rho)}.get(
        structure, lambda rho: samples.car(adjacency, rho)
    )
    frame = samples.spatial({"sar": 0.5, "car": 2}[structure] * shape(0.3), seed)
    return fit(frame, neighbours=samples.edges(adjacency), structure=structure), dense(frame, shape)


@pytest.mark.filterwarnings("ignore::sae_polars.BoundaryWarning")
@pytest.mark.parametrize("structure", ["sar", "car"])
def test_mse_of_few_areas_is_the_plain_formula_unless_the_note_says_otherwise(structure):
    kinds = []
    for seed in range(16):
        found, model = small_map(structure, seed)
        theta, note = list(found.parameters.values()), found.estimates["note"][0]
        if found.warnings:
            assert theta[0] == 0 or "takes it as known" in note
            continue
        want = model.solve(theta)
        plain = want["g1"] + want["g2"] + 2 * want["g3"]
        unusable = (plain - want["g4"] < (want["g1"] + want["g2"]) / 2).any()
        unusable |= (-want["g4"] > plain).any()
        assert (note is not None and "without its bias correction" in note) == unusable
        np.testing.assert_allclose(found.estimates["mse"], plain - want["g4"] * ~unusable, rtol=1e-3)
        kinds.append(unusable)
    assert 0 < sum(kinds) < len(kinds) / 3


def test_zero_variance_warns_and_is_the_plain_model():
    frame = MAP.with_columns(y=pl.col("x") + (pl.col("y") - pl.col("truth")) * 0.2)
    with pytest.warns(sae.BoundaryWarning, match="sigma2_v"):
        found = fit(frame)
    with pytest.warns(sae.BoundaryWarning):
        plain = sae.fay_herriot(frame, "y", **MODEL)
    assert dict(found.parameters) == {"sigma2_v": 0.0, "rho": 0.0}
    np.testing.assert_allclose(found.estimates["estimate"], plain["estimate"], atol=1e-6)
    np.testing.assert_allclose(found.estimates["mse"], plain["mse"], rtol=0.1)  # The information is REML's.


@pytest.mark.filterwarnings("ignore::sae_polars.BoundaryWarning")
@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("where", [{}, {"coordinates": ["east", "north"]}])
def test_mse_stays_in_bounds_when_one_area_is_nearly_exact(method, where):
    v = pl.when(pl.col("area") == 10).then(1e-6).otherwise("v")
    frame = MAP.with_columns(y=pl.col("x") + (pl.col("y") - pl.col("truth")) * 0.2, v=v)
    result = fit(frame, method=method, **where).estimates
    assert (result["mse"] / result["v"]).is_between(0, 7).all()


def test_correlation_at_its_limit_warns():
    frame = MAP.with_columns(
        y=pl.col("x") + 3 * (-1) ** (pl.col("east") + pl.col("north")) * (pl.col("area") < 80)
    )
    with pytest.warns(sae.BoundaryWarning, match="rho is estimated at the lower limit"):
        found = fit(frame)
    assert (found.estimates["mse"] > 0).all()
    assert found.estimates["note"].str.contains("takes it as known").all()


def test_every_form_of_the_neighbours_gives_one_result():
    want, order = fit().estimates, np.random.default_rng(1).permutation(81)
    text = EDGES.cast(pl.String)
    forms = [
        EDGES.filter(pl.col("from") < pl.col("to")),
        text.lazy(),
        samples.edges(W, True),
        (scipy.sparse.csr_matrix(GRID[np.ix_(order, order)]), order),
        (scipy.sparse.coo_array(W), list(range(81))),
        (scipy.sparse.csr_array(GRID > 0), MAP.select("area")),
    ]
    for form in forms:
        same(fit(neighbours=form).estimates, want)
    pairs = EDGES.select(
        pl.struct(north=pl.col(end) // 9, east=pl.col(end) % 9).alias(end) for end in ("from", "to")
    )
    same(fit(neighbours=pairs, domain=["east", "north"]).estimates, want)
    same(
        fit(
            neighbours=(scipy.sparse.csr_array(GRID), MAP.select("east", "north")), domain=["north", "east"]
        ).estimates,
        want,
    )


def test_islands_and_unsampled_areas_are_noted():
    found = fit()
    notes, island = found.estimates["note"], found.estimates.row(80, named=True)
    assert (notes[80], notes[3], notes[0]) == (
        "no neighbours: independent effect",
        "unsampled: predicted from the model",
        None,
    )
    assert island["gamma"] == pytest.approx(
        found.parameters["sigma2_v"] / (found.parameters["sigma2_v"] + island["v"])
    )
    assert found.estimates["estimate"][3] != found.estimates["synthetic"][3]


@pytest.mark.parametrize("where", [{}, {"coordinates": ["east", "north"]}])
def test_prediction_goes_on_borrowing_from_the_fitted_areas(where):
    found = pickle.loads(pickle.dumps(fit(**where)))
    rows = [41, 7, 3]
    same(found.predict(MAP[rows].drop("y", "v")), found.estimates[rows])
    same(found.predict(MAP[rows].lazy()).collect(), found.estimates[rows])
    surveyed = found.predict(MAP[[3]].with_columns(y=30.0, v=1e-6))
    assert surveyed["estimate"][0] == pytest.approx(30, abs=1e-3)
    far = found.predict(pl.DataFrame({"area": [500, 501], "x": 0.0, "east": [900, 990], "north": 0}))
    np.testing.assert_allclose(far["estimate"], found.coefficients["estimate"][0])
    alone = found.parameters["sigma2_v"] + found.coefficients["se"][0] ** 2
    assert far["mse"].is_between(alone * (1 - 1e-6), alone * 1.01).all()  # The rest is g3.


def test_groups_may_lack_areas_or_have_their_own_neighbours():
    both = pl.concat([MAP.with_columns(wave=1), MAP.drop_nulls().with_columns(wave=2)])
    same(fit(both, over="wave").groups[2].estimates, fit().estimates.drop_nulls("y"))
    own = pl.concat([EDGES.with_columns(wave=1), samples.edges(NEAREST).with_columns(wave=2)])
    want = fit(neighbours=samples.edges(NEAREST)).estimates.drop_nulls("y")
    same(fit(both, over="wave", neighbours=own).groups[2].estimates, want)


def test_degenerate_variances():
    frame = MAP.with_columns(v=pl.when(pl.col("area") == 10).then(0.0).otherwise("v"))
    with pytest.raises(sae.DataError, match="smooth_variance"):
        fit(frame)
    exact = fit(frame, degenerate="exact").estimates
    assert exact.select("estimate", "mse", "gamma").row(10) == (frame["y"][10], 0, 1)
    near = fit(frame.with_columns(pl.col("v").clip(1e-7))).estimates
    same(exact.filter(pl.col("area") != 10), near.filter(pl.col("area") != 10), 1e-5)
    dropped = frame.with_columns(y=pl.when(pl.col("area") != 10).then("y"))
    same(fit(frame, degenerate="unsampled").estimates, fit(dropped).estimates)


def test_transform_is_the_model_on_that_scale():
    small = MAP.with_columns(pl.col("y") / 10, pl.col("v") / 100)
    plain = fit(small).estimates
    got = fit(
        small.with_columns(pl.col("y").exp(), pl.col("v") * (2 * pl.col("y")).exp()), transform="log"
    ).estimates
    np.testing.assert_allclose(got["estimate"], np.exp(plain["estimate"] + plain["mse"] / 2), rtol=1e-7)
    np.testing.assert_allclose(got["lower"], np.exp(plain["lower"]), rtol=1e-7)
    rates = MAP.select("area", "x", y=((pl.col("y") - 8) / 20).clip(0), size=40)
    got = sae.spatial_fay_herriot(
        rates, "y", x="x", domain="area", neighbours=EDGES, transform="arcsine", n="size"
    )
    assert rates["y"].min() == 0
    assert 0 <= got["lower"].min() < got["upper"].max() <= 1


def test_likelihood_is_that_of_the_untransformed_estimates():
    logged = fit(MAP.with_columns(pl.col("y").log(), pl.col("v") / pl.col("y") ** 2))
    want = logged.log_likelihood - MAP["y"].log().sum()
    assert fit(transform="log").log_likelihood == pytest.approx(want)


def test_no_mse():
    found = fit(mse="none")
    assert found.estimates["mse"].null_count() == 81
    assert found.estimates["note"].null_count() == 0
    np.testing.assert_allclose(found.estimates["estimate"], fit().estimates["estimate"])


def extra(start, end):
    return pl.concat([EDGES, pl.DataFrame({"from": [start], "to": [end]}, schema=EDGES.schema)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"neighbours": extra(0, 999)}, "1 label that the frame lacks: 999"),
        ({"neighbours": extra(5, 5)}, "own neighbour: 5"),
        ({"neighbours": extra(0, 1)}, r"duplicated: \(0, 1\)"),
        ({"neighbours": extra(0, None)}, "'to' of neighbours is null"),
        ({"neighbours": EDGES.clear()}, "no edges"),
        ({"neighbours": EDGES.with_columns(weight=-1)}, "'weight'.*negative"),
        ({"neighbours": EDGES.with_columns(weight=0)}, "zero in every row"),
        ({"neighbours": extra(0, 50), "structure": "car"}, "both directions.*0, 50"),
        ({"neighbours": pl.DataFrame({"from": [40], "to": [41]})}, "No sampled area has a neighbour"),
        ({"neighbours": (scipy.sparse.csr_array(GRID), [0, *range(80)])}, "duplicated: 0"),
        ({"coordinates": pl.col("east") * 0}, "same coordinates"),
        ({"coordinates": pl.when(pl.col("area") > 0).then("east").alias("e")}, "'e' is null"),
        (
            {"coordinates": ["east", pl.col("north") * 20], "distance": "great_circle"},
            "longitude, then latitude",
        ),
        ({"frame": MAP.head(5), "coordinates": "east"}, "needs 5 sampled areas"),
    ],
)
def test_bad_data_is_named(options, message):
    with pytest.raises(sae.DataError, match=message):
        fit(**options)


def test_dense_limit_is_refused():
    frame = pl.DataFrame({"area": range(3001)}).with_columns(x=pl.col("area").sin(), y=1.0, v=1.0)
    with pytest.raises(sae.DataError, match="limited to 3,000 areas"):
        fit(frame, coordinates="area")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs neighbours="),
        ({"neighbours": EDGES, "coordinates": "east"}, "coordinates= has no effect"),
        ({"neighbours": EDGES, "distance": "euclidean"}, "distance= has no effect"),
        ({"neighbours": EDGES, "structure": "exponential"}, "neighbours= has no effect"),
        ({"neighbours": EDGES, "n": "v"}, "n= has no effect"),
        ({"neighbours": EDGES, "structure": "besag"}, "structure="),
        ({"neighbours": EDGES.drop("to")}, "'to'"),
        ({"neighbours": EDGES, "domain": ["east", "north"]}, "struct of the keys"),
        ({"neighbours": scipy.sparse.csr_array(GRID)}, r"\(matrix, keys\)"),
        ({"neighbours": (scipy.sparse.csr_array(GRID), [1, 2])}, "2 keys"),
        ({"coordinates": "east", "distance": "great_circle"}, "longitude and latitude"),
    ],
)
def test_bad_arguments_are_refused_at_the_call(options, message):
    with pytest.raises(sae.ArgumentError, match=message):
        sae.spatial_fay_herriot(MAP.lazy(), "y", **{**MODEL, **options})
