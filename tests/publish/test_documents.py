import os
import shutil
import subprocess
import sys
import zipfile
from base64 import b64decode
from html.parser import HTMLParser
from xml.etree import ElementTree

import polars as pl
import pytest

import sae_polars as sae
from tests.samples import areas, unsample

AWKWARD = [
    "01004",
    "=1+1",
    "<b>Bold</b> & {co}",
    "</table><script>document.title = 'x'</script>",
    "<r>rich</r>",
    'Côte-d\'Or "21" \\',
    "https://name.invalid",
    "constructor",
    "1e5",
    "tab\x0bbed",
]
FRAME = unsample(areas(20), [14]).with_columns(area=pl.Series([*AWKWARD, *"abcdefghij"]), N=100)


@pytest.fixture(scope="module")
def fit():
    return sae.fit.fay_herriot(FRAME, "y", variance="v", x=pl.col("x1").alias("<i>x</i>"), domain="area")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.sources = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def page(fit, tmp_path_factory):
    pytest.importorskip("altair")
    pytest.importorskip("vl_convert")
    path = tmp_path_factory.mktemp("report") / "report.html"
    final = fit.estimates.sae.benchmark(target=10.0, size="N").sae.flag_quality(
        thresholds=[0.1], suppress=True
    )
    checks = fit.diagnostics(within="kind", size="N")
    fit.report(path, title="<h2>Rates", notes=["a < b"], estimates=final, diagnostics=checks)
    return path


def test_report_is_self_contained_and_text_stays_text(page):
    found = Page(page)
    assert {*AWKWARD, "<h2>Rates", "a < b", "<i>x</i>", "Coefficients", "suppressed"} <= set(found.texts)
    assert not found.tags & {"script", "link", "a", "i", "r"}
    assert len(found.sources) == 6
    drawn = set()
    for source in found.sources:
        assert source.startswith("data:image/svg+xml;base64,")
        drawn |= set(ElementTree.fromstring(b64decode(source.partition(",")[2])).itertext())
    assert drawn & set(AWKWARD[:3])
    assert any("benchmarked" in text for text in found.texts)
    assert any("leave out the suppressed" in text for text in found.texts)


def test_report_opens_in_a_browser_without_complaint(page, tmp_path):
    browser = shutil.which("chromium")
    if browser is None:
        pytest.skip("Chromium is not installed")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    flags += " disable-component-update enable-logging=stderr dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}"]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND", page.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=100, check=True)
    assert "<title>&lt;h2&gt;Rates</title>" in shown.stdout
    assert shown.stdout.count("<img") == 6
    assert "CONSOLE" not in shown.stderr


def sheets(path):
    fastexcel = pytest.importorskip("fastexcel")
    book = fastexcel.read_excel(path)
    return {name: book.load_sheet(name).to_polars() for name in book.sheet_names}


def test_workbook_keeps_text_and_full_precision(fit, tmp_path):
    pytest.importorskip("xlsxwriter")
    fit.write_excel(tmp_path / "a.xlsx", notes="=Provisional")
    found = sheets(tmp_path / "a.xlsx")
    assert list(found) == ["Estimates", "Notes", "Coefficients", "Diagnostics"]
    assert found["Estimates"]["area"].to_list() == sorted(FRAME["area"])
    assert found["Estimates"]["mse"].to_list() == pytest.approx(
        fit.estimates.sort("area")["mse"].to_list(), rel=1e-15
    )
    assert set(found["Estimates"]["quality"]) <= {"reliable", "use with caution"}
    assert "=Provisional" in found["Notes"].to_series(1)
    with zipfile.ZipFile(tmp_path / "a.xlsx") as book:
        cells = b"".join(book.read(name) for name in book.namelist() if "worksheets/sheet" in name)
    assert b"<f>" not in cells
    assert b"hyperlink" not in cells


def test_suppressed_values_are_nowhere_in_the_workbook(fit, tmp_path):
    pytest.importorskip("xlsxwriter")
    final = fit.estimates.sae.flag_quality(thresholds=[0.08], suppress=True)
    fit.write_excel(tmp_path / "a.xlsx", estimates=final)
    hidden = sheets(tmp_path / "a.xlsx")["Estimates"].filter(quality="unreliable")
    assert hidden.height
    assert [column.name for column in hidden if column.dtype.is_float() and column.count()] == ["gamma"]


def test_a_frame_keeps_long_codes_and_refuses_what_a_cell_cannot_hold(tmp_path):
    pytest.importorskip("xlsxwriter")
    frame = pl.DataFrame({"code": [2**60 + 1, 5], "estimate": [1e-12, None], "list": [[1], [2]]})
    sae.write_excel(frame.lazy(), tmp_path / "a.xlsx")
    assert sheets(tmp_path / "a.xlsx")["Estimates"].row(0) == (str(2**60 + 1), 1e-12, "[1]")
    with pytest.raises(sae.DataError, match="32,767"):
        sae.write_excel(frame.with_columns(name=pl.lit("x" * 40_000)), tmp_path / "a.xlsx")
    with pytest.raises(sae.ArgumentError, match=r"\.xlsx"):
        sae.write_excel(frame, tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("method", "name", "needs"), [("report", "a.html", "vl_convert"), ("write_excel", "a.xlsx", "xlsxwriter")]
)
def test_a_failed_write_leaves_the_earlier_file(fit, tmp_path, monkeypatch, method, name, needs):
    pytest.importorskip(needs)

    def full(descriptor):
        raise OSError("No space left on device")

    (tmp_path / name).write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        getattr(fit, method)(tmp_path / name)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "earlier")]


@pytest.mark.parametrize(
    ("module", "extra", "call"),
    [
        ("altair", "plot", lambda fit: fit.plot.residuals()),
        ("vl_convert", "plot", lambda fit: fit.report("a.html")),
        ("xlsxwriter", "excel", lambda fit: fit.write_excel("a.xlsx")),
    ],
)
def test_a_missing_extra_gives_the_install_command(fit, monkeypatch, module, extra, call):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(sae.MissingExtraError, match=rf'pip install "sae-polars\[{extra}\]"'):
        call(fit)


def notes_of(fit, path, **options):
    pytest.importorskip("xlsxwriter")
    fit.write_excel(path / "a.xlsx", **options)
    return dict(sheets(path / "a.xlsx")["Notes"].drop_nulls().rows())


def test_notes_give_the_scale_and_the_level_that_was_published(tmp_path):
    fit = sae.fit.fay_herriot(FRAME, "y", variance="v", domain="area", transform="log", level=0.9)
    own = notes_of(fit, tmp_path)
    assert "log scale" in own["Method"]
    assert "90% interval" in own["lower"]
    assert (
        "95% interval" in notes_of(fit, tmp_path, estimates=sae.benchmark(fit, target=10, size="N"))["upper"]
    )


def test_estimates_without_errors_are_not_graded_and_rows_keep_their_codes(tmp_path):
    fit = sae.fit.fay_herriot(FRAME.with_row_index("code"), "y", variance="v", mse="none")
    assert "No errors were estimated" in notes_of(fit, tmp_path)["Method"]
    columns = sheets(tmp_path / "a.xlsx")["Estimates"].columns
    assert "code" in columns
    assert "quality" not in columns
