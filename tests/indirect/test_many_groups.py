"""Many groups go through an estimator in one call. Each must come out as if it were fitted alone."""

import pickle
import warnings

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import sae_polars as sae
from sae_polars.core.errors import counted, listing
from sae_polars.core.groups import Groups
from sae_polars.core.segments import Segments

GROUPS = 24


def group(index):
    """Groups differ in size, scale, design and gaps, and so in the branches that their fits take."""
    generator = np.random.default_rng(index)
    m = 25 + 2 * index
    x = generator.normal(size=m)
    n = np.full(m, 30) if index % 6 == 1 else generator.integers(4, 120, m)
    clusters = n if index % 6 == 2 else np.maximum(n // generator.integers(1, 6, m), 1)
    prior = 1 / (1 + np.exp(1.5 - 0.4 * x))
    y = generator.binomial(n, prior + generator.uniform(0, 0.3, m) * (index % 3 > 0)) / n
    v = y * (1 - y) / n * generator.gamma(4, 0.4, m) * (n / clusters) ** (index % 4 - 1.0)
    if index % 6 == 3:
        v *= n**2 / 1e3
        y[0], v[0], clusters[0] = 0.0, 0.0, 2
    if index % 2:
        y[1], v[2], v[3] = np.nan, np.nan, 1e-33
    scale = 1e-20 if index == 5 else 1.0
    columns = {"y": y, "v": v, "n": n, "n_clusters": clusters, "x": x + 1e6 * (index % 2), "prior": prior}
    columns |= {"total": y * scale, "total_v": v * scale**2, "kind": np.resize(["a", "b", "c"], m)}
    return pl.DataFrame({"group": index, "area": np.arange(m), **columns}, nan_to_null=True)


TABLE = pl.concat(map(group, range(GROUPS))).sample(fraction=1, shuffle=True, seed=1)
INNER = pl.when(pl.col("y").is_between(0, 1, "none")).then("v").otherwise(0.0).fill_null(0.0)
CALLS = [
    ("smooth_variance", {"variance": "v"}),
    ("smooth_variance", {"y": "total", "variance": "total_v", "x": ["x", "kind"], "keep_from": 20}),
    ("smooth_variance", {"variance": "v", "method": "design_effect"}),
    ("smooth_variance", {"variance": "v", "method": "design_effect", "x": "x", "keep_from": 20}),
    ("james_stein", {"y": "total", "variance": "total_v", "degenerate": "unsampled"}),
    ("james_stein", {"variance": INNER, "x": ["x", "kind"], "limit": 0.5, "degenerate": "exact"}),
    ("james_stein", {"variance": "v", "x": "prior", "intercept": False, "degenerate": "unsampled"}),
    ("james_stein", {"n": "n", "transform": "arcsine", "prior": "prior"}),
]


def fitted(verb, table, options, **more):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.SaeWarning)
        return getattr(sae.fit, verb)(table, **{"y": "y", "domain": "area", **options, **more})


def assert_as_alone(fit, verb, table, options):
    warned = {}
    for key in range(GROUPS):
        alone = fitted(verb, table.filter(group=key), options)
        assert_frame_equal(fit.groups[key].estimates, alone.estimates, rel_tol=1e-8, abs_tol=1e-60)
        assert fit.groups[key].parameters == pytest.approx(dict(alone.parameters))
        for text in alone.warnings:
            warned.setdefault(text, []).append(key)
    assert list(fit.warnings) == [
        f"In {counted(len(keys), 'group')} ('group' {listing(keys)}): {text}" for text, keys in warned.items()
    ]


@pytest.mark.parametrize(("verb", "options"), CALLS)
def test_groups_fitted_together_equal_separate_fits(verb, options, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(Groups, "each")
        fit = fitted(verb, TABLE, options, over="group")
    assert_frame_equal(fit.estimates.select("group", "area"), TABLE.select("group", "area"))
    assert_as_alone(fit, verb, TABLE, options)


@pytest.mark.parametrize(("verb", "options"), [CALLS[0], CALLS[7]])
def test_a_stored_fit_keeps_its_warning_and_predicts_its_estimates(verb, options):
    fit = pickle.loads(pickle.dumps(fitted(verb, TABLE, options, over="group")))
    assert len(fit.warnings) == 1
    assert_frame_equal(fit.predict(TABLE), fit.estimates)


@pytest.mark.parametrize("lacking", ["a", "c"])
@pytest.mark.parametrize(("verb", "options"), [CALLS[1], CALLS[5]])
def test_a_group_that_lacks_a_level_gets_its_own_coding(verb, options, lacking):
    table = TABLE.remove(group=7, kind=lacking)
    assert_as_alone(fitted(verb, table, options, over="group"), verb, table, options)


@pytest.mark.parametrize(("name", "value"), [("y", None), ("v", -1.0), ("x", 2.0)])
@pytest.mark.parametrize("verb", ["smooth_variance", "james_stein"])
def test_an_error_names_the_first_group_at_fault(verb, name, value):
    options = {"variance": "v", "x": "x"} | ({"degenerate": "unsampled"} if verb == "james_stein" else {})
    broken = pl.when(pl.col("group").is_in([9, GROUPS - 1])).then(value).otherwise(name).alias(name)
    table = TABLE.with_columns(broken)
    with pytest.raises(sae.DataError) as alone:
        fitted(verb, table.filter(group=9), options)
    with pytest.raises(sae.DataError) as together:
        fitted(verb, table, options, over="group")
    assert str(together.value) == f"For 'group' 9: {alone.value}"


def test_segment_arithmetic_allows_empty_segments():
    segments = Segments(np.array([0, 3, 0, 4, 1, 0]))
    generator = np.random.default_rng(0)
    columns, matrices = generator.normal(size=(2, 8)), generator.normal(size=(6, 2, 3))
    parts, values = np.split(columns, segments.bounds[1:-1], axis=1), columns[0]
    assert segments.count(values > 0).tolist() == [(part[0] > 0).sum() for part in parts]
    assert segments.least(values).tolist() == [part[0].min(initial=np.inf) for part in parts]
    assert segments.median(values).tolist() == [np.median(part[0]) if part.size else 0 for part in parts]
    np.testing.assert_allclose(segments.sum(values), [part[0].sum() for part in parts])
    np.testing.assert_allclose(segments.inner(columns, columns), [part @ part.T for part in parts])
    products = [matrix.T @ part for matrix, part in zip(matrices, parts, strict=True)]
    np.testing.assert_allclose(segments.product(columns, matrices), np.hstack(products))
