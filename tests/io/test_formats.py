"""Every format, and folders and patterns of files."""

import sys
from datetime import date
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import sae_polars as sae
from sae_polars.core.partitions import split
from tests.samples import needs_path_pruning

TABLE = pl.DataFrame({"code": ["75056", "01004", "2A004"], "n": [1, None, 3], "x": [1 / 3, 1.234, 1e-12]})
STORED = Path(__file__).parents[1] / "reference" / "formats"


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        (".parquet", "write_parquet"),
        (".arrow", "write_ipc"),
        (".arrows", "write_ipc_stream"),
        (".csv", "write_csv"),
    ],
)
def test_files_folders_patterns_and_lists(tmp_path, suffix, write):
    files = [tmp_path / f"part {index}{suffix}" for index in range(3)]
    for index, file in enumerate(files):
        getattr(TABLE[index], write)(file)
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / f".hidden{suffix}").touch()
    for path in (tmp_path, str(tmp_path / f"*{suffix}"), files):
        assert_frame_equal(sae.scan(path).collect(), TABLE, check_exact=True)
    named = TABLE.with_columns(file=pl.Series(map(str, files)))
    assert_frame_equal(sae.scan(tmp_path, include_file_paths="file").collect(), named)
    with pytest.raises(sae.ArgumentError, match="already have a column 'code'"):
        sae.scan(tmp_path, include_file_paths="code")
    assert_frame_equal(
        sae.scan(files[0].rename(tmp_path / "no suffix")).collect(),
        TABLE[0].cast({"code": pl.Int64} if suffix == ".csv" else {}),
    )


@needs_path_pruning
@pytest.mark.filterwarnings("error::sae_polars.SaeWarning")
@pytest.mark.parametrize("write", ["write_parquet", "write_ipc"])
def test_the_path_column_lets_workers_share_a_filtered_query(tmp_path, write):
    for index in range(3):
        getattr(TABLE[index], write)(tmp_path / str(index))
    parts = split(sae.scan(tmp_path / "*", include_file_paths="file").filter(pl.col("x") > 0.1))
    assert_frame_equal(pl.concat(parts).drop("file").collect(), TABLE[:2], check_row_order=False)


def test_partition_folders_keep_their_codes(tmp_path):
    for county in ("01", "75"):
        folder = tmp_path / "year=2020" / f"county={county}"
        folder.mkdir(parents=True)
        TABLE[0].write_parquet(folder / "0.parquet")
    assert sae.scan(tmp_path).select("year", "county").collect().rows() == [(2020, "01"), (2020, "75")]
    TABLE[0].write_parquet(tmp_path / "own", partition_by="code")
    assert_frame_equal(sae.scan(tmp_path / "own").collect(), TABLE[0])


@pytest.mark.parametrize(("name", "write"), [("a.parquet", "write_parquet"), ("a.csv", "write_csv")])
def test_rows_are_read_at_collection(tmp_path, name, write):
    getattr(TABLE, write)(tmp_path / name)
    lazy = sae.scan(tmp_path / name)
    getattr(TABLE.reverse(), write)(tmp_path / name)
    assert_frame_equal(lazy.collect(), TABLE.reverse())


def test_paths_that_cannot_be_read_are_named(tmp_path):
    TABLE.write_csv(tmp_path / "a.csv")
    TABLE.drop("n").write_csv(tmp_path / "b.csv")
    TABLE.write_parquet(tmp_path / "c.parquet")
    (tmp_path / "cut.parquet").write_bytes((tmp_path / "c.parquet").read_bytes()[:50])
    for path, options, error, message in [
        (tmp_path / "none.csv", {}, sae.ArgumentError, "no data file"),
        (tmp_path, {}, sae.ArgumentError, "several formats"),
        ([tmp_path / "a.csv"] * 2, {}, sae.ArgumentError, "more than once"),
        (tmp_path / "c.parquet", {"decimal": ","}, sae.ArgumentError, "decimal= has no effect"),
        (tmp_path / "*.csv", {}, sae.DataError, "only one has 'n'"),
        (tmp_path / "cut.parquet", {}, sae.DataError, "cut.parquet"),
    ]:
        with pytest.raises(error, match=message):
            sae.scan(path, **options)


@pytest.fixture
def workbook(tmp_path):
    pytest.importorskip("fastexcel")
    xlsxwriter = pytest.importorskip("xlsxwriter")

    def write(**sheets):
        with xlsxwriter.Workbook(tmp_path / "book.xlsx", {"default_date_format": "dd/mm/yyyy"}) as book:
            for name, rows in sheets.items():
                sheet = book.add_worksheet(name)
                for index, row in enumerate(rows):
                    sheet.write_row(index, 1, row)
        return tmp_path / "book.xlsx"

    return write


def test_a_sheet_is_read_like_a_csv_file(workbook):
    rows = [
        [],
        ["Incomes"],
        [],
        TABLE.columns,
        [75056, 1, 1 / 3],
        [],
        ["01004", "NA", 1.234],
        ["2A004", "3", 1e-12],
    ]
    file = workbook(Notes=[["Read me"], ["Really"]], Data=[*rows, [], ["Source: Office"]])
    with pytest.warns(sae.SaeWarning, match="line 10"):
        assert_frame_equal(sae.scan(file).collect(), TABLE, check_exact=True)
    assert_frame_equal(sae.scan(file, header=4, skip=[10], sheet="Data").collect(), TABLE, check_exact=True)


def test_stored_numbers_are_not_mistaken_for_typed_ones(workbook):
    day = date(2020, 1, 31)
    file = workbook(
        Data=[
            ["x", "ok", "day"],
            [1.234, True, day],
            ["1.234", False, None],
            ["0,5", None, day],
            [0, True, day],
        ]
    )
    assert sae.scan(file).collect().rows() == [
        (1.234, True, day),
        (1234, False, None),
        (0.5, None, day),
        (0, True, day),
    ]
    with pytest.raises(sae.DataError, match=r"'1.234' \(line 3.*decimal="):
        sae.scan(workbook(Data=[["x"], [0.5], ["1.234"]]))


def test_one_of_several_sheets_must_be_chosen(workbook):
    file = workbook(First=[["a", "b"], [1, 2]], Second=[["a", "b"], [3, 4]])
    with pytest.raises(sae.DataError, match=r"'First', 'Second'.*sheet="):
        sae.scan(file)
    with pytest.raises(sae.ArgumentError, match="no sheet 'Third'"):
        sae.scan(file, sheet="Third")
    assert sae.scan(file, sheet="Second").collect().rows() == [(3, 4)]
    with pytest.raises(sae.DataError, match="no table"):
        sae.scan(workbook(Empty=[]))


@pytest.mark.parametrize("suffix", [".dta", ".SAV", ".xpt"])
def test_statistical_packages(tmp_path, suffix):
    readstat = pytest.importorskip("polars_readstat")
    table, file = TABLE.cast({"n": pl.Float64}), tmp_path / f"survey{suffix}"
    (readstat.write_xpt if suffix == ".xpt" else readstat.write_readstat)(table, file)
    lazy = sae.scan(file)
    assert_frame_equal(lazy.collect().rename(str.lower), table, rel_tol=1e-14)
    margins = {lazy.collect_schema().names()[0]: dict.fromkeys(TABLE["code"], 7)}
    assert lazy.sae.rake(margins).collect()["calibrated_weight"].to_list() == pytest.approx([7] * 3)
    file.write_bytes(b"not a survey")
    with pytest.raises(sae.DataError, match="cannot be read"):
        sae.scan(file)


@pytest.mark.parametrize("suffix", ["sas7bdat", "xpt", "zsav", "por", "xls", "ods"])
def test_files_from_other_programs(suffix):
    pytest.importorskip("fastexcel" if suffix in ("xls", "ods") else "polars_readstat")
    want = pl.DataFrame({"CODE": [*TABLE["code"], None], "X": [1 / 3, 1.234, None, -99.0]})
    lazy = sae.scan(STORED / f"table.{suffix}")
    assert_frame_equal(lazy.collect(), want, rel_tol=1e-14)
    assert lazy.filter(pl.col("X") > 1).select("CODE").collect().item() == "01004"
    assert lazy.select(pl.len()).collect().item() == 4


def test_values_that_spss_declares_missing_are_null():
    pytest.importorskip("polars_readstat")
    assert sae.scan(STORED / "declared_missing.sav").collect()["X"].to_list() == [1 / 3, 1.234, None, None]


@pytest.mark.parametrize("name", ["table.xpt", "declared_missing.sav"])
def test_a_file_that_was_cut_short_is_refused(tmp_path, name):
    pytest.importorskip("polars_readstat")
    (tmp_path / name).write_bytes((STORED / name).read_bytes()[:-30])
    with pytest.raises(sae.DataError, match=name):
        sae.scan(tmp_path / name).collect()


def test_codes_that_share_a_label_are_pointed_out(tmp_path):
    readstat = pytest.importorskip("polars_readstat")
    labels = {"town": {1: "Saint-Denis", 2: "Saint-Denis"}}
    readstat.write_readstat(pl.DataFrame({"town": [1, 2]}), tmp_path / "a.dta", value_labels=labels)
    with pytest.warns(sae.SaeWarning, match="'town'.*'Saint-Denis'"):
        sae.scan(tmp_path, labels=True)


def test_value_labels_on_request(tmp_path):
    readstat = pytest.importorskip("polars_readstat")
    for name, dtype in (("a.dta", pl.Int8), ("b.dta", pl.Int32)):
        frame = pl.DataFrame({"sex": pl.Series([1, 2], dtype=dtype)})
        readstat.write_readstat(frame, tmp_path / name, value_labels={"sex": {1: "F", 2: "M"}})
    assert sae.scan(tmp_path).collect()["sex"].to_list() == [1, 2, 1, 2]
    assert sae.scan(tmp_path, labels=True).collect()["sex"].to_list() == list("FMFM")


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("a.xlsx", "fastexcel", "excel"), ("a.dta", "polars_readstat", "readstat")]
)
def test_a_missing_extra_gives_the_command(tmp_path, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).write_bytes(b"PK\x03\x04")
    with pytest.raises(sae.MissingExtraError, match=rf'pip install "sae-polars\[{extra}\]"'):
        sae.scan(tmp_path / name)
