"""A CSV file as offices save it gives the table that a clean one gives, or a message that names the cause."""

import gzip
import unicodedata
from datetime import date, datetime

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import sae_polars as sae
from sae_polars.io import delimited, encoding

pytestmark = pytest.mark.filterwarnings("error::sae_polars.SaeWarning")

TABLE = pl.DataFrame(
    {
        "code": ["75056", "01004", "2A004", "13055"],
        "name": ["Paris", "Ambérieu; en, Bugey", 'Ajaccio "ville"', None],
        "people": [2_145_906, 14_514, 950, None],
        "income": [1234.5, -0.25, None, 28_790.125],
        "urban": [True, False, None, True],
        "day": [date(2020, 1, 31), None, date(2021, 2, 1), date(2020, 3, 4)],
    }
)


def written(separator=",", decimal=".", thousands="", missing="", quote=False, minus="-"):
    def cell(value):
        text = missing if value is None else str(value)
        if type(value) in (int, float):
            text = f"{value:,}".translate({ord(","): thousands, ord("."): decimal, ord("-"): minus})
        return '"' + text.replace('"', '""') + '"' if quote or separator in text or '"' in text else text

    return "".join(separator.join(map(cell, row)) + "\n" for row in [TABLE.columns, *TABLE.rows()])


CLEAN, FRENCH = written(), written(";", ",", "\xa0")
VARIANTS = {
    "clean": CLEAN,
    "semicolons": written(";"),
    "tabs": written("\t"),
    "bars": written("|"),
    "all quoted": written(quote=True),
    "decimal commas": written(";", ","),
    "quoted decimal commas": written(",", ","),
    "thousands commas": written(thousands=","),
    "thousands points": written(";", ",", "."),
    "thousands spaces": FRENCH,
    "thousands apostrophes": written(";", ".", "'"),
    "typographic minus": written(minus="−"),
    **{f"missing as {marker}": written(missing=marker) for marker in ("NA", "#N/A", "NULL", "n/a")},
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": written("\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": FRENCH.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode()),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "title": "Revenus, par commune\n\n" + FRENCH,
    "two titles with commas": "Revenus, par commune\nFrance, 2020\n" + written(";", ","),
    "padded title": "Incomes,,,,,\nSource:,Office,,,,\n,,,,,\n" + CLEAN,
    "title with a quote": 'The 5" map\n' + CLEAN,
    "group names": "Area,,Figures,,,\n" + CLEAN,
    "comments": "# a, b, c, d, e, f\n" + CLEAN,
    "declared separator": "sep=;\n" + FRENCH,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,\n  \n"),
    "empty last column": CLEAN.replace("\n", ",\n"),
    "extra separators": CLEAN.replace("\n", ",,\n").replace(",,\n", "\n", 1),
    "spaces after separators": written("|", quote=True).replace("|", ", "),
    "spaces around values": CLEAN.replace("Paris", " Paris\xa0").replace("people", "people "),
    "guarded zeros": CLEAN.replace("01004", '="01004"'),
    "stray quotes": CLEAN.replace('"Ajaccio ""ville"""', 'Ajaccio "ville"'),
}


@pytest.fixture
def scan(tmp_path):
    def read(content, **options):
        file = tmp_path / "data [1].CSV"
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return sae.scan(file, **options)

    return read


@pytest.mark.parametrize("name", VARIANTS)
def test_variant_gives_the_clean_table(scan, name):
    lazy = scan(VARIANTS[name])
    assert lazy.collect_schema() == TABLE.schema
    assert_frame_equal(lazy.collect(), TABLE, check_exact=True)
    query = lambda frame: frame.filter(pl.col("people") < 20_000).select("code").head(1)  # noqa: E731
    assert_frame_equal(query(lazy).collect(engine="streaming"), query(TABLE))
    assert lazy.select(pl.len()).collect().item() == 4


def test_windows_1252_is_read_and_announced(scan):
    with pytest.warns(sae.SaeWarning, match="Windows-1252.*line 3 has 'Ambérieu'"):
        assert_frame_equal(scan(FRENCH.encode("cp1252")).collect(), TABLE)
    assert_frame_equal(scan(FRENCH.encode("cp1252"), encoding="cp1252").collect(), TABLE)


@pytest.mark.parametrize("late", ["01004", "2A004"])
@pytest.mark.parametrize("kind", ["utf-8", "utf-16"])
def test_a_late_code_keeps_the_column_text(scan, monkeypatch, late, kind):
    monkeypatch.setattr(delimited, "CHUNK", 1 << 16)
    rows = "".join(f'{10_000 + index},{index},"a\nb"\n' for index in range(30_000))
    found = scan(f"code,n,remark\n{rows}{late},0.5,c\n".encode(kind)).collect()
    assert found.schema == {"code": pl.String, "n": pl.Float64, "remark": pl.String}
    assert found.height == 30_001 and found.row(-1) == (late, 0.5, "c")
    assert found["n"].head(-1).to_list() == list(range(30_000))


def test_a_very_long_field_is_read(scan):
    outline = "1 2, " * 40_000 + "1 2"
    assert scan(f'n,outline\n1,"{outline}"\n2,x\n').collect().rows() == [(1, outline), (2, "x")]


def test_a_late_accent_decides_the_encoding(scan, monkeypatch):
    monkeypatch.setattr(encoding, "CHUNK", 64)
    with pytest.warns(sae.SaeWarning, match="line 102"):
        assert scan(("name,n\n" + "a,1\n" * 100 + "Sète,2").encode("cp1252")).collect()["name"][-1] == "Sète"


@pytest.mark.parametrize(
    ("content", "message", "options", "rows"),
    [
        ("a;n\nx;12\n\ny;1.234\n", r"'1.234' \(line 4.*decimal=", {"decimal": ","}, [("x", 12), ("y", 1234)]),
        ('a,n\nx,"1,234"\n', r"'1,234' \(line 2.*decimal=", {"decimal": ","}, [("x", 1.234)]),
        ("a;b\n1.5;2,5\n", "two ways: 'a' has '1.5'.*'2,5'", {"decimal": "."}, [(1.5, "2,5")]),
        (
            'a,n\n"x\ny",1\nz,s\n',
            r"'s' \(line 4.*missing=\['s'\]",
            {"missing": "s"},
            [("x\ny", 1), ("z", None)],
        ),
        ("a,n\nx,1\ny,5+\n", r"text=\['n'\]", {"text": "n"}, [("x", "1"), ("y", "5+")]),
        (
            "a,n\nx,-\ny,-\nz,0.5\n",
            r"'-' \(line 2",
            {"missing": ["-"]},
            [("x", None), ("y", None), ("z", 0.5)],
        ),
        ("a,n\n,kg\nx,1\n", r"'kg' \(line 2.*skip=", {"skip": [2]}, [("x", 1)]),
        ("p,n\nRM,1\nNA,NA\n", r"'NA' \(line 3.*'RM'", {"text": ["p"]}, [("RM", 1), ("NA", None)]),
        ("a,n\nx,1\ny,2\nTotal,3\n", r"Line 4.*skip=\[4\]", {"skip": [4]}, [("x", 1), ("y", 2)]),
        ("a,n\nx,1\nTotal,1\n", r"skip=\[\] to keep", {"skip": []}, [("x", 1), ("Total", 1)]),
        ("a,b;c\nx,y;z\n", "line 1.*separator=", {"separator": ";"}, [("x,y", "z")]),
        ("w\n1,5\n2,5\n", "separator=", {"separator": ";"}, [(1.5,), (2.5,)]),
        ("a,0.25\nx,1\n", "Line 1.*header=", {"header": 1}, [("x", 1)]),
        ("Year,Any\na,n\nx,1\ny,2\n", r"'n' \(line 2.*header=", {"header": 2}, [("x", 1), ("y", 2)]),
        ("a,n\nМосква,1\n".encode("cp1251"), "line 2.*encoding=", {"encoding": "cp1251"}, [("Москва", 1)]),
    ],
)
def test_what_is_ambiguous_is_named_with_the_option_that_settles_it(scan, content, message, options, rows):
    with pytest.raises(sae.DataError, match=message):
        scan(content)
    assert scan(content, **options).collect().rows() == rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\n\n", "no table"),
        ("a,a\n1,2\n", "more than one column 'a'"),
        ("a,n\nx,1\ny,2\nz,3\nw,1,5\nv,1\n", "Line 5.*3 fields"),
        ('a,n\nx,1\n"y,2\nz,3\n', "Line 3.*quotation"),
        ("a,n\nSète,1\n".encode() + "Sète,2\n".encode("cp1252"), "line 3.*mixes"),
        ("a,n\nSète,1\n".encode("utf-8-sig") + b"\xe8,2\n", "not valid utf-8: line 3"),
        (gzip.compress(CLEAN.encode())[:-20], "damaged"),
        (bytes(range(4)) * 50, "not text"),
    ],
)
def test_a_broken_file_is_refused(scan, content, message):
    with pytest.raises(sae.DataError, match=message):
        scan(content)


@pytest.mark.parametrize(
    ("content", "message", "rows"),
    [
        ("a;n\nx;1\ny;\n\nFigures are rounded, mostly\n", "1 line of notes.*line 5", [("x", 1), ("y", None)]),
        ("a,n\nx,1\nSource: Office,\n", "notes.*line 3", [("x", 1)]),
        ("a,m,n\nx,1,2\ny,1", "fewer fields.*line 3", [("x", 1, 2), ("y", 1, None)]),
        ("a\nx\nx\nX\nx\n", "'X', 'x'", [("x",), ("x",), ("X",), ("x",)]),
    ],
)
def test_what_is_doubtful_is_announced(scan, content, message, rows):
    with pytest.warns(sae.SaeWarning, match=message):
        assert scan(content).collect().rows() == rows


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("a,n\nx,1.234\n", {"a": ["x"], "n": [1.234]}),
        ("m;n\n1.234;0,5\n", {"m": [1234], "n": [0.5]}),
        ("a,n\nNone,.\nSome,1e+05\n", {"a": ["None", "Some"], "n": [None, 1e5]}),
        ('"",a\n"1",x\n', {"column_1": [1], "a": ["x"]}),
        ("a,2019,2020\nx,1,2\n", {"a": ["x"], "2019": [1], "2020": [2]}),
        ("a,n\nx,1\nLe Mans,\n", {"a": ["x", "Le Mans"], "n": [1, None]}),
        ("a,tags\nx,p;q\ny,r;s\n", {"a": ["x", "y"], "tags": ["p;q", "r;s"]}),
        ("id,*\n12345678901234567890,01.1\n", {"id": ["12345678901234567890"], "*": ["01.1"]}),
        (
            "t\n2020-01-02 03:04:05\n2020-01-03\n",
            {"t": [datetime(2020, 1, 2, 3, 4, 5), datetime(2020, 1, 3)]},
        ),
        ("t,u\n2021-02-30,01/02/2024\n", {"t": ["2021-02-30"], "u": ["01/02/2024"]}),
        ("a,n\n", {"a": [], "n": []}),
    ],
)
def test_values_that_look_like_something_else(scan, content, columns):
    assert scan(content).collect().to_dict(as_series=False) == columns


def test_an_office_file_gives_the_same_weights(scan):
    sample = sae.datasets.schools_sample()
    saved = "Écoles\n\n" + sample.write_csv(separator=";", decimal_comma=True, null_value="NA")
    margins = {"type": {"elementary": 4421, "high": 755, "middle": 1018}, "meals": 297_533}
    found = scan(saved.encode("utf-16")).sae.rake(margins, weight="weight").collect()
    assert_frame_equal(found, sample.sae.rake(margins, weight="weight"), rel_tol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"decimal": ";"},
        {"separator": ";;"},
        {"encoding": "klingon"},
        {"header": 0},
        {"skip": 2},
        {"missing": [9]},
        {"text": "nom"},
        {"sheet": "Data"},
        {"labels": True},
    ],
)
def test_faulty_options_are_refused(scan, options):
    with pytest.raises(sae.ArgumentError, match=next(iter(options))):
        scan(CLEAN, **options)


def test_a_row_of_data_is_not_taken_for_a_header_with_blanks(tmp_path):
    (tmp_path / "a.csv").write_text("area,,\nAin,1,2\nAube,3,4\n")
    with pytest.raises(sae.DataError, match=r"Line 2.*header="):
        sae.scan(tmp_path)
    assert sae.scan(tmp_path, header=1).collect()["area"].to_list() == ["Ain", "Aube"]
