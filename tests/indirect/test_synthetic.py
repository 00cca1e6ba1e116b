import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import sae_polars as sae
from tests.indirect.school_samples import (
    CALL,
    CELLS,
    COUNTIES,
    DESIGN,
    SAMPLE,
    W,
    X,
    Y,
    draws,
    inside,
    matrix,
    regress,
    variance,
)

pytestmark = pytest.mark.filterwarnings("ignore::sae_polars.BoundaryWarning")

SIZE = COUNTIES["N"].to_numpy().astype(float)
CLUSTERS = np.array([SAMPLE.filter(county=county)["psu"].n_unique() for county in COUNTIES["county"]])
MODELS = {
    "mean": {},
    "within": {"within": "region"},
    "regression": {"x": X},
    "poststrata": {"poststrata": "type", "population": CELLS},
    "ratio": {"poststrata": "type", "ratio": "tested", "within": "region", "population": CELLS},
}


def textbook(model, direct="hajek"):
    """Each county's S, D, v(S), v(D) and v(S - D), from one regression on all the blocks' columns."""
    options = MODELS[model]
    known, keys = (
        options.get("population", COUNTIES),
        [options[name] for name in ("within", "poststrata") if name in options],
    )

    def columns(table):
        own = matrix(table, ["tested"], False) if model == "ratio" else matrix(table, options.get("x", []))
        labels = sorted(set(SAMPLE.select(keys).rows())) if keys else []
        blocks = [np.array([key == label for key in table.select(keys).rows()]) for label in labels]
        return np.hstack([own * block[:, None] for block in blocks]) if keys else own

    beta, residual, influence = regress(
        columns(SAMPLE), W / SAMPLE["tested"].to_numpy() if model == "ratio" else W
    )
    totals, found = columns(known) * known["N"].to_numpy()[:, None], []
    for county, size, clusters in zip(COUNTIES["county"], SIZE, CLUSTERS, strict=True):
        means, w = totals[(known["county"] == county).to_numpy()].sum(axis=0) / size, W * inside(county)
        if not clusters:
            found.append([means @ beta, np.nan, variance(influence @ means), np.nan, np.nan])
            continue
        values, hajek = residual if direct.startswith("greg") else Y, direct.endswith("hajek")
        mean = w @ values / (w.sum() if hajek else size)
        scores = w * (values - mean) / w.sum() if hajek else w * values / size
        void = np.nan if hajek and clusters == 1 else 0.0
        spreads = (
            variance(influence @ means),
            variance(scores) + void,
            variance(influence @ means - scores) + void,
        )
        found.append([means @ beta, mean + means @ beta * direct.startswith("greg"), *spreads])
    return np.array(found).T


def close(series, values):
    np.testing.assert_allclose(series.to_numpy(), values, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("model", MODELS)
def test_every_form_of_synthetic_and_of_its_mse(model):
    s, d, own, direct, difference = textbook(model)
    unbiased, simplified = (s - d) ** 2 - difference + own, (s - d) ** 2 - direct
    bias2 = np.nanmean(unbiased - own)
    assert bias2 > 0
    assert (unbiased < 0).any()
    forms = {
        "unbiased": np.maximum(unbiased, own),
        "simplified": np.maximum(simplified, own),
        "average": np.full(len(s), np.nanmean(unbiased)),
        "marker": own + bias2,
        "none": np.full(len(s), np.nan),
    }
    for form, mse in forms.items():
        result = sae.synthetic(SAMPLE, "score", mse=form, statistic="total", **{**CALL, **MODELS[model]})
        close(result["estimate"], s * SIZE)
        close(result["mse"], mse * SIZE**2)
        assert not result.filter(pl.col("mse").is_null())["note"].null_count()
    close(
        sae.fit.synthetic(SAMPLE, "score", **{**CALL, **MODELS[model]}).tables["mse_terms"]["unbiased"],
        unbiased,
    )


def test_the_direct_part_is_that_of_the_other_verbs():
    found = sae.synthetic(SAMPLE, "score", **CALL).select(estimate="direct", mse="direct_mse")
    want = sae.direct(SAMPLE, "score", domain="county", design=DESIGN, population=COUNTIES)
    assert_frame_equal(found, want.select("estimate", "mse"))
    found = sae.composite(SAMPLE, "score", x=X, direct="greg", **CALL).select(
        estimate="direct", mse="direct_mse"
    )
    assert_frame_equal(found, sae.greg(SAMPLE, "score", x=X, **CALL).select("estimate", "mse"))


def test_classes_have_their_own_bias_and_weight():
    s, d, own, direct, difference = textbook("mean")
    result = sae.composite(SAMPLE, "score", classes="region", **CALL)
    marker = sae.synthetic(SAMPLE, "score", classes="region", **CALL)
    for region in (0, 1):
        rows = (COUNTIES["region"] == region).to_numpy()
        used = rows & ~np.isnan(direct)
        close(marker["mse"].filter(rows), own[rows] + max(((s - d) ** 2 - difference)[used].mean(), 0))
        close(result["gamma"].filter(used), 1 - direct[used].sum() / ((s - d)[used] ** 2).sum())


def test_a_negative_mean_bias_is_floored_with_a_warning():
    sample = pl.DataFrame({"d": np.repeat([1, 2, 3], 2), "y": [1.0, 9, 2, 8, 0, 10]})
    with pytest.warns(sae.BoundaryWarning, match="below zero"):
        result = sae.synthetic(sample, "y", domain="d", population=pl.DataFrame({"d": [1, 2, 3], "N": 90}))
    close(result["mse"], sample["y"].var() / 6)
    assert result["note"].str.contains("taken as zero").all()


@pytest.mark.parametrize("direct", ["hajek", "horvitz_thompson", "greg", "greg_hajek"])
def test_every_form_of_composite(direct):
    s, d, own, spread, difference = textbook("regression", direct)
    reach = np.array([W @ inside(county) for county in COUNTIES["county"]]) / SIZE
    used, gap = ~np.isnan(spread), (s - d) ** 2
    weights = {
        ("common", None): np.full(len(s), max(1 - spread[used].sum() / gap[used].sum(), 0)),
        ("optimal", None): np.maximum(1 - spread / gap, 0),
        ("sample_size", 1.5): np.minimum(reach / 1.5, 1),
        ("squared", None): np.minimum(reach, 1) ** 2,
    }
    marker = own + max(np.nanmean(gap - difference), 0)
    for (method, delta), gamma in weights.items():
        result = sae.composite(SAMPLE, "score", x=X, method=method, delta=delta, direct=direct, **CALL)
        mse = (
            gamma**2 * spread + (1 - gamma) ** 2 * marker + gamma * (1 - gamma) * (own + spread - difference)
        )
        close(result["gamma"].filter(used), gamma[used])
        close(result["estimate"].filter(used), (gamma * d + (1 - gamma) * s)[used])
        close(result["mse"].filter(used), mse[used])
        close(result["estimate"].filter(CLUSTERS == 0), s[CLUSTERS == 0])
        close(result["mse"].filter(CLUSTERS == 0), marker[CLUSTERS == 0])
        assert not result["mse"].null_count()


def test_a_unanimous_or_one_cluster_domain_is_not_taken_for_certain():
    sample = SAMPLE.with_columns(flag=pl.col("score") > 600)
    result = sae.composite(sample, "flag", method="optimal", **CALL)
    unsure = result.filter(pl.col("n") > 0, pl.col("direct_mse").fill_null(0) == 0)
    assert unsure["direct_mse"].n_unique() == 2
    assert unsure["gamma"].max() < 1 and unsure["mse"].min() > 1e-3
    assert unsure["note"].str.contains("other domains").all()


def test_regions_may_come_from_the_population_alone():
    want = sae.synthetic(SAMPLE, "score", within="region", **CALL)
    assert_frame_equal(sae.synthetic(SAMPLE.drop("region"), "score", within="region", **CALL), want)


def test_an_unsampled_post_stratum_voids_only_the_domains_that_have_it():
    extra = CELLS.head(1).with_columns(type=pl.lit("night"))
    empty = CELLS.tail(1).with_columns(type=pl.lit("night"), N=pl.lit(0, pl.UInt32))
    with pytest.warns(sae.SaeWarning, match="night"):
        result = sae.synthetic(
            SAMPLE, "score", poststrata="type", **{**CALL, "population": pl.concat([CELLS, extra, empty])}
        )
    assert result["estimate"].is_null().arg_true().to_list() == [0]


def test_predict_gives_new_domains_the_fitted_bias():
    fit = sae.fit.composite(SAMPLE, "score", x=X, **CALL)
    found = fit.predict(COUNTIES.head(3).with_columns(pl.col("county") + " north"))
    want = sae.synthetic(SAMPLE, "score", x=X, **CALL).head(3)
    assert_frame_equal(found.select("estimate", "mse"), want.select("estimate", "mse"))


def test_errors_shared_through_the_coefficients():
    model = sae.fit.synthetic(SAMPLE, "score", x=X, **CALL)._parts[0].model
    influence = regress(matrix(SAMPLE), W)[2]
    want = variance(influence @ (SIZE @ matrix(COUNTIES))) - SIZE**2 @ textbook("regression")[2]
    assert model.cross_error(SIZE, np.zeros(len(SIZE), int), 1) == pytest.approx([want])


@pytest.mark.parametrize(
    "options",
    [
        {"delta": 2},
        {"method": "sample_size", "delta": 0},
        {"direct": "x"},
        {"mse": "x"},
        {"classes": "absent"},
    ],
)
def test_bad_options_are_refused_at_the_call(options):
    with pytest.raises(sae.ArgumentError):
        sae.composite(SAMPLE.lazy(), "score", **CALL, **options)


def test_repeated_samples_show_the_unbiased_mse_and_the_gain_of_the_composite():
    fit = sae.fit.synthetic(draws(600), "score", x=X, direct="greg", over="run", **CALL)
    found = fit.estimates.hstack(fit.tables["mse_terms"].select("unbiased")).join(COUNTIES, on="county")
    large = found.filter(pl.col("N") >= 100)
    error = (pl.col("estimate") - pl.col("truth")).pow(2).mean()
    assert large["unbiased"].mean() / large.select(error).item() == pytest.approx(1, abs=0.1)
    mixed = sae.composite(draws(600), "score", x=X, direct="greg_hajek", over="run", **CALL)
    mixed = mixed.join(COUNTIES, on="county").filter(pl.col("n") > 0)
    others = [mixed.with_columns(estimate=name).select(error).item() for name in ("direct", "synthetic")]
    assert mixed.select(error).item() < min(others)


@pytest.mark.parametrize("method", ["common", "optimal"])
def test_delta_is_refused_where_it_has_no_effect(method):
    with pytest.raises(sae.ArgumentError, match="delta"):
        sae.composite(SAMPLE, "score", method=method, delta=1, **CALL)


@pytest.mark.filterwarnings("ignore::sae_polars.BoundaryWarning")
def test_rounding_error_is_not_given_as_an_mse():
    result = sae.synthetic(SAMPLE.with_columns(score=5.3), "score", x=X, **CALL)
    assert result["mse"].max() == 0
    assert result["note"].str.contains("no sign of certainty").all()
