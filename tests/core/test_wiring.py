import io
import pickle
import sys
import time

import polars as pl
import polars.selectors as cs
import pytest
from polars.testing import assert_frame_equal

import sae_polars as sae
from sae_polars.core.replicates import run_tasks
from sae_polars.core.terms import terms
from tests.samples import areas

MODEL = {"variance": "v", "x": "x1", "domain": "area"}


def test_names_of_terms():
    given = ["x1", pl.col("x1").log(), (pl.col("x1") ** 2).alias("square"), cs.starts_with("x2")]
    names = [item.name for item in terms(given, areas().schema, "x")]
    assert names == ["x1", str(pl.col("x1").log()), "square", "x2"]


def test_mistakes_are_named_at_the_call():
    frame = areas().lazy()
    with pytest.raises(sae.ArgumentError, match="Did you mean 'truth'"):
        frame.sae.fay_herriot("truht", **MODEL)
    with pytest.raises(sae.ArgumentError, match=r"'kind'.*must be numeric"):
        frame.sae.fay_herriot("kind", **MODEL)
    with pytest.raises(sae.ArgumentError, match="'gamma' would be overwritten"):
        frame.with_columns(gamma=1).sae.fay_herriot("y", **MODEL)
    with pytest.raises(AttributeError, match="fay_herriot"):
        frame.sae.fay_heriot  # noqa: B018


def test_fit_runs_once_for_several_queries():
    reads = []
    lazy = areas().lazy().map_batches(lambda rows: reads.append(1) or rows).sae.fay_herriot("y", **MODEL)
    pl.collect_all([lazy.head(1), lazy.select("mse")])
    assert reads == [1]


def test_groups_name_themselves_in_errors_and_share_warnings():
    flat = areas(9).with_columns(y=pl.col("x1") + 0.01 * pl.col("x2"))
    frame = pl.concat([flat.with_columns(year=1), areas().with_columns(year=2), flat.with_columns(year=3)])
    with pytest.warns(sae.BoundaryWarning, match=r"2 groups \('year' 1, 3\)") as caught:
        fit = frame.sae.fit.fay_herriot("y", **MODEL, over="year")
    assert [item.filename for item in caught] == [__file__]
    alone = areas().sae.fit.fay_herriot("y", **MODEL)
    assert fit.parameters["sigma2_v"] == {1: 0, 2: pytest.approx(alone.parameters["sigma2_v"]), 3: 0}
    assert_frame_equal(fit.groups[2].coefficients, alone.coefficients)
    assert fit.aic == pytest.approx(sum(group.aic for group in fit.groups.values()))
    with pytest.raises(sae.DataError, match="For 'year' 0"):
        pl.concat([frame, flat.head(2).with_columns(year=0)]).sae.fay_herriot("y", **MODEL, over="year")


def test_stored_fit_predicts_with_its_expressions_and_a_later_format_is_refused():
    fit = areas().sae.fit.fay_herriot("y", **MODEL | {"x": pl.col("x2").log()})
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).predict(areas()), fit.estimates)
    with pytest.raises(sae.SaeError, match="later"):
        object.__new__(sae.Fit).__setstate__(fit.__getstate__() | {"format": 99})


def test_names_stay_text_in_the_notebook_view():
    fit = areas().rename({"x1": "<b>x</b>"}).sae.fit.fay_herriot("y", **MODEL | {"x": "<b>x</b>"})
    assert "<b>x</b>" not in fit._repr_html_()


def test_interrupt_cancels_the_tasks_still_waiting():
    started = []

    def task():
        started.append(1)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(run_tasks([task] * 5000, label="work"))
    assert len(started) < 1000


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(terminal, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr("sae_polars.core.replicates._PATIENCE", 0.001)
    list(run_tasks([lambda: time.sleep(0.11)] * 2, label="bootstrap"))
    assert ("bootstrap" in screen.getvalue()) == terminal


def test_a_verb_without_a_fit_form_says_so():
    with pytest.raises(AttributeError, match=r"fits nothing.*\.sae\.direct\("):
        pl.DataFrame().sae.fit.direct()
