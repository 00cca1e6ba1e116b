"""What a calibration's fit shows, and how it is applied, streamed and stored."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import sae_polars as sae
from sae_polars.survey.calibration import fit as fit_module
from sae_polars.survey.calibration import sample as sample_module
from tests.calibration.shared import MARGINS, ROWS_READ, SAMPLE, artificial, counting, counts, weights
from tests.samples import needs_path_pruning

KINDS = pytest.mark.parametrize(
    ("margins", "options"),
    [(MARGINS[:2], {}), (MARGINS, {}), (MARGINS, {"cluster": "district"}), ({"meals": 3e5}, {})],
    ids=["cells", "rows", "households", "numeric"],
)


@KINDS
def test_fit_describes_the_weights(margins, options):
    fit = sae.fit.rake(SAMPLE.lazy(), margins, weight="weight", **options)
    d, w = SAMPLE["weight"].to_numpy(), weights(fit.estimates)
    expected = {
        "min_ratio": (w / d).min(),
        "max_ratio": (w / d).max(),
        "kish_deff_before": len(d) * (d @ d) / d.sum() ** 2,
        "kish_deff": len(w) * (w @ w) / w.sum() ** 2,
    }
    assert dict(fit.parameters) == pytest.approx(expected, rel=1e-11)
    for variable, level, target, before, after in fit.tables["totals"].rows():
        x = (SAMPLE[variable] if level is None else SAMPLE[variable].cast(pl.String) == level).to_numpy()
        assert_allclose([before, after, target], [d @ x, w @ x, w @ x], rtol=1e-11)
    ratio, count = fit.tables["weight_ratios"].select("ratio", "count")
    assert_allclose(np.repeat(ratio.to_numpy(), count), np.sort(w / d), atol=np.ptp(w / d) / 199)
    assert "kish_deff" in repr(fit) and "before" in repr(fit)


@KINDS
def test_predict_applies_the_stored_factors(margins, options):
    sample = SAMPLE.with_columns(r=pl.col("weight") * (1 + pl.col("district") % 2))
    fit = pickle.loads(
        pickle.dumps(sae.fit.rake(sample, margins, weight="weight", replicates="r", **options))
    )
    some = pl.col("district") % 3 == 0
    want = fit.estimates.filter(some).reverse()
    new = sample.filter(some).reverse()
    assert_frame_equal(fit.predict(new), want, rel_tol=1e-12)
    assert_frame_equal(fit.predict(new.lazy()).collect(), want, rel_tol=1e-12)
    assert_frame_equal(fit.predict(new.drop("r")), want.drop("r", "calibrated_weight_1"), rel_tol=1e-12)
    assert_frame_equal(fit.predict(new.clear()), want.clear())


def test_predict_reaches_new_cells_but_not_new_categories():
    frame = pl.DataFrame({"a": [0, 0, 1], "b": [0, 1, 0]})
    fit = sae.fit.rake(frame, {"a": {0: 30, 1: 40}, "b": {0: 50, 1: 20}})
    assert_allclose(weights(fit.predict(pl.DataFrame({"a": ["1"], "b": [1]}))), [20 * 40 / 10])
    unknown = fit.predict(pl.LazyFrame({"a": [1, 2], "b": [1, 1]}))
    with pytest.raises(sae.DataError, match=r"no total.*'a'.*: 2"):
        unknown.collect()
    with pytest.raises(sae.ArgumentError, match="'b'"):
        fit.predict(pl.LazyFrame({"a": [1]}))


def test_groups_have_their_own_fits():
    waves = pl.concat([SAMPLE.with_columns(year=1), SAMPLE.tail(-9).with_columns(year=2)]).sort("school")
    fit = sae.fit.rake(waves.lazy(), MARGINS, weight="weight", over="year")
    alone = sae.fit.rake(waves.filter(year=2), MARGINS, weight="weight")
    assert_frame_equal(fit.groups[2].estimates, alone.estimates)
    assert_frame_equal(fit.groups[2].predict(SAMPLE), alone.predict(SAMPLE))
    assert_frame_equal(fit.predict(waves.filter(year=2)), alone.estimates)
    assert_frame_equal(fit.tables["totals"].filter(year=2).drop("year"), alone.tables["totals"])
    assert fit.parameters["kish_deff"][2] == pytest.approx(alone.parameters["kish_deff"])
    assert "2 groups" in repr(fit)
    with pytest.raises(sae.DataError, match="no group 'year' 3"):
        fit.predict(waves.with_columns(pl.col("year") + 1))


def test_a_long_lazy_fit_is_stored_without_its_rows(monkeypatch):
    sample = artificial(20_000, 1, a=3)
    monkeypatch.setattr(fit_module, "MOST_STORED_ROWS", 1000)
    fit = sae.fit.rake(sample.lazy(), [counts("a", frame=sample, weight="truth"), {"x": 4e5}], weight="w")
    stored = pickle.dumps(fit)
    assert len(stored) < 20_000
    assert_frame_equal(pickle.loads(stored).predict(sample), fit.estimates)
    again = pickle.loads(pickle.dumps(pickle.loads(stored)))
    assert "20,000" in repr(again)
    with pytest.raises(sae.SaeError, match=r"without its rows.*predict"):
        _ = again.estimates
    grouped = pickle.loads(pickle.dumps(sae.fit.rake(sample.lazy(), {"x": 1e5}, weight="w", over="a")))
    with pytest.raises(sae.SaeError, match="without its rows"):
        _ = grouped.groups[0].estimates


def test_lazy_margins_are_not_read_at_the_call_even_with_an_executor():
    long = pl.DataFrame({"variable": "met_target", "level": ["true", "false"], "total": [5122, 1072]})
    with ThreadPoolExecutor(1) as pool:
        lazy = sae.rake(SAMPLE.lazy(), counting(long), weight="weight", executor=pool)
        assert not ROWS_READ
        assert_frame_equal(lazy.collect(), sae.rake(SAMPLE, long, weight="weight"))


def test_raking_on_categories_reads_the_rows_once_to_fit_and_once_to_weight():
    sae.rake(counting(SAMPLE), MARGINS[:2], weight="weight").collect(engine="streaming")
    assert sum(ROWS_READ) == 2 * SAMPLE.height


@pytest.mark.parametrize("options", [{}, {"method": "logit", "bounds": (0.3, 3)}])
def test_numeric_margins_give_the_same_weights_when_rows_are_not_held(monkeypatch, options):
    sample = artificial(50_000, 3, a=4, b=6, year=2).with_columns(r=pl.col("w") * (0.9 + pl.col("a") / 20))
    total = sample.group_by("year").agg(
        variable=pl.lit("x"), level=None, total=(pl.col("truth") * pl.col("x")).sum()
    )
    margins = [*(counts("year", key, frame=sample, weight="truth") for key in "ab"), total]
    options = {"weight": "w", "over": "year", "replicates": "r", **options}
    held = sae.fit.calibrate(sample, margins, **options)
    monkeypatch.setattr(sample_module, "MOST_HELD_VALUES", 0)
    monkeypatch.setattr(sample_module, "_BATCH_VALUES", 0)
    streamed = sae.fit.calibrate(counting(sample), margins, **options)
    assert 3 <= sum(ROWS_READ) / sample.height <= 10
    assert_frame_equal(streamed.estimates, held.estimates, rel_tol=1e-12, abs_tol=0)
    assert_frame_equal(streamed.tables["weight_ratios"], held.tables["weight_ratios"])


def test_raking_then_estimating_reads_the_rows_twice():
    raked = sae.rake(counting(SAMPLE), MARGINS[:2], weight="weight")
    sae.direct(raked, "score", domain="type", design=sae.Design(weight="calibrated_weight")).collect()
    assert sum(ROWS_READ) == 2 * SAMPLE.height


@needs_path_pruning
@pytest.mark.filterwarnings("error:One worker reads every file")
def test_worker_processes_give_the_local_weights(tmp_path):
    for index in range(3):
        SAMPLE[index::3].write_parquet(tmp_path / f"{index}.parquet")
    files = pl.scan_parquet(tmp_path / "*.parquet", include_file_paths="file").filter(pl.col("score") > 0)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for margins, options in [(MARGINS[:2], {}), (MARGINS, {}), (MARGINS, {"cluster": "district"})]:
            remote = sae.rake(files, margins, weight="weight", executor=pool, **options)
            local = sae.rake(files, margins, weight="weight", **options)
            assert_allclose(weights(remote), weights(local), rtol=1e-12)
        long = pl.LazyFrame({"variable": "met_target", "level": ["true", "false"], "total": [5122, 1072]})
        design = sae.Design(weight="calibrated_weight", cluster="district")
        remote, local = (
            files.sae.rake(long, weight="weight", executor=executor)
            .sae.direct("score", domain="type", design=design, executor=executor)
            .collect()
            for executor in (pool, None)
        )
        assert_frame_equal(remote, local, rel_tol=1e-12, abs_tol=0)
