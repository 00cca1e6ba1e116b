"""Diagnostics, aggregates and both documents work, or refuse clearly, for the fit of every verb."""

import inspect
import zipfile

import numpy as np
import polars as pl
import pytest

import sae_polars as sae
from sae_polars.publish import plots, report, wording
from sae_polars.publish.views import areas_of, estimates_of, has_estimates, quantities_of
from tests.contract.case import all_cases

pytestmark = pytest.mark.filterwarnings("ignore::sae_polars.SaeWarning")

CASES = [case for case in all_cases() if case.verb in sae.fit.__all__]
FIRST = list({case.verb: case for case in reversed(CASES)}.values())
FITS = {}


def fitted(case, over=False):
    if (case.name, over) not in FITS:
        function, frame, options = getattr(sae.fit, case.verb), case.frame, case.options
        if over and "over" in inspect.signature(function).parameters:
            frame = pl.concat([frame.with_columns(wave=pl.lit(name)) for name in "ba"])
            options = {**options, "over": "wave"}
        FITS[case.name, over] = function(frame, *([] if case.first is None else [case.first]), **options)
    return FITS[case.name, over]


def each(cases):
    return pytest.mark.parametrize("case", cases, ids=[case.name for case in cases])


def test_every_method_is_described():
    assert set(sae.fit.__all__) <= set(wording.METHODS)


@each(CASES)
def test_diagnostics(case):
    fit = fitted(case)
    try:
        found = fit.diagnostics()
    except sae.ArgumentError as error:
        assert "has none" in str(error) or "direct=" in str(error)
        return
    assert found.tests.filter(pl.col("p_value").is_null() & pl.col("note").is_null()).is_empty()
    assert found.tests["p_value"].drop_nulls().is_between(0, 1).all()
    if any(case is first for first in FIRST):
        both = fitted(case, over=True).diagnostics().tests
        assert both.filter(wave="a")["test"].to_list() == found.tests["test"].to_list()


@each(FIRST)
def test_aggregate(case):
    fit = fitted(case, over=True)
    if not has_estimates(fit):
        with pytest.raises(sae.ArgumentError, match="has none"):
            sae.aggregate(fit, statistic="total")
        return
    table, sets = estimates_of(fit, ""), quantities_of(fit)
    got = sae.aggregate(fit, statistic="total").drop_nulls("estimate")
    want = table.group_by(sets).agg(want=pl.col("estimate").sum(), ceiling=pl.col("se").sum() ** 2)
    both = got.join(want, on=sets, validate="1:1")
    assert both.height == got.height
    assert got.height or table["estimate"].null_count()
    assert both["estimate"].to_numpy() == pytest.approx(both["want"].to_numpy())
    assert (both["mse"] <= both["ceiling"] * 1.001).all()
    assert both.filter(pl.col("mse").is_null() & pl.col("note").is_null()).is_empty()
    alone = sae.aggregate(fit, within=areas_of(fit), statistic="total")
    assert np.nansum(alone["mse"].to_numpy()) == pytest.approx(np.nansum(table["mse"].to_numpy()))
    assert set(sae.compare_fits({"only": fit})["verb"]) == {case.verb}


@each(FIRST)
def test_workbook(case, tmp_path):
    pytest.importorskip("xlsxwriter")
    fitted(case, over=True).write_excel(tmp_path / "a.xlsx")
    assert case.verb in zipfile.ZipFile(tmp_path / "a.xlsx").read("xl/sharedStrings.xml").decode()


@each(FIRST)
def test_report(case, tmp_path, monkeypatch):
    pytest.importorskip("altair")
    pytest.importorskip("vl_convert")
    # Drawing takes most of a report's time, and does not depend on the verb.
    monkeypatch.setattr(report, "_picture", lambda converter, panel: "<img>")
    monkeypatch.setattr(report, "_PANELS", 1)
    monkeypatch.setattr(plots, "_RIDGES", 2)
    monkeypatch.setattr("altair.utils.schemapi.DEBUG_MODE", False)
    fitted(case, over=True).report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert case.verb in page
    assert "<img>" in page
