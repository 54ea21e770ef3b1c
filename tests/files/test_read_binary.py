"""Stata, Parquet and Excel files."""

import datetime as dt
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from arpanel import ArpanelWarning, InputError
from arpanel._files import read_table

pytestmark = pytest.mark.filterwarnings("error::arpanel.ArpanelWarning")


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_dates(tmp_path, version):
    dates = pd.to_datetime(["2019-10-01", "2020-01-01"])
    formats = {unit: f"t{unit}" for unit in "qmdyw"}
    path = tmp_path / "data.dta"
    pd.DataFrame(dict.fromkeys(formats, dates)).to_stata(
        path, convert_dates=formats, write_index=False, version=version
    )
    frame = read_table(path)
    for unit in "qmd":
        assert frame[unit].tolist() == dates.tolist()
    assert frame["y"].tolist() == [2019, 2020]
    assert frame["w"].tolist() == [59 * 52 + 39, 60 * 52]
    assert read_table(path, numbers="q")["q"].tolist() == [239, 240]


def test_stata_labels_and_storage(tmp_path):
    path = tmp_path / "data.dta"
    data = {
        "firm": [2, 1, 2],
        "twins": [1, 2, 1],
        "age": np.array([30, 99, 40], np.int8),
        "code": ["007", "NA", ""],
    }
    labels = {"firm": {1: "Z", 2: "A"}, "twins": {1: "X", 2: "X"}, "age": {99: "refused"}}
    pd.DataFrame(data).to_stata(path, value_labels=labels, write_index=False)
    frame = read_table(path)
    assert frame["firm"].tolist() == ["A", "Z", "A"]
    assert frame["firm"].cat.categories.tolist() == ["Z", "A"]
    assert frame["twins"].tolist() == [1, 2, 1]
    assert (frame["age"] ** 2).tolist() == [900, 9801, 1600]
    assert frame["code"].dropna().tolist() == ["007", "NA"]
    assert read_table(path, numbers="firm")["firm"].tolist() == [2, 1, 2]


def test_parquet_types(tmp_path):
    pytest.importorskip("pyarrow")
    data = {
        "firm": ["NA", "007"],
        "quarter": pd.period_range("2020Q1", periods=2, freq="Q"),
        "day": [dt.date(2020, 1, 1), dt.date(2020, 1, 2)],
        "price": [Decimal("1.234"), None],
        "code": pd.array([2**53 + 1, None], dtype="Int64"),
    }
    pd.DataFrame(data).set_index(["firm", "quarter"]).to_parquet(tmp_path / "data")
    frame = read_table(tmp_path / "data")
    assert frame.iloc[0].to_dict() == {
        "firm": "NA",
        "quarter": pd.Period("2020Q1"),
        "day": pd.Timestamp(2020, 1, 1),
        "price": 1.234,
        "code": 2**53 + 1,
    }


@pytest.fixture
def workbook(tmp_path):
    pytest.importorskip("python_calamine")
    openpyxl = pytest.importorskip("openpyxl")

    def save(merged=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
            if merged:
                sheet.merge_cells(merged)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


ROWS = [
    ["firm", "date", "inv"],
    ["007", dt.date(2020, 1, 31), 1.234],
    [7, dt.datetime(2020, 2, 29), "2,5"],
    ["NA", "2020-03-31", "#N/A"],
]


def test_workbook_with_title_notes_and_mixed_cells(workbook):
    rows = [["Investment"], [], *([None, *row] for row in ROWS)]
    frame = read_table(workbook(Notes=[["Read me"], ["Exported", 2020]], Data=rows), text=())
    assert frame["firm"].tolist() == ["007", "7", "NA"]
    assert frame["date"].dt.day.tolist() == [31, 29, 31]
    np.testing.assert_array_equal(frame["inv"], [1.234, 2.5, np.nan])


def test_merged_entity_cells(workbook):
    rows = [["firm", "year"], ["A", 1], [None, 2], ["B", 1]]
    assert read_table(workbook("A2:A3", Data=rows))["firm"].tolist() == ["A", "A", "B"]


def test_sheets(workbook):
    path = workbook(One=ROWS, Two=[*ROWS, ["B", "2020-01-31", "none yet"]])
    with pytest.warns(ArpanelWarning, match="sheet='Two'"):
        assert len(read_table(path)) == 3
    for sheet in ("two", 2):
        with pytest.raises(InputError, match="'none yet' in row 5"):
            read_table(path, sheet=sheet)
    with pytest.raises(InputError, match="'One', 'Two'"):
        read_table(path, sheet="Three")


def test_missing_extra(workbook, monkeypatch):
    path = workbook(Data=ROWS)
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ImportError, match="pip install"):
        read_table(path)


@pytest.mark.parametrize(
    ("name", "writer", "needs"),
    [
        ("a.dta", "to_stata", "pandas"),
        ("a.parquet", "to_parquet", "pyarrow"),
        ("a.xlsx", "to_excel", "openpyxl"),
    ],
)
def test_cut_files(tmp_path, name, writer, needs):
    pytest.importorskip(needs)
    path = tmp_path / name
    getattr(pd.DataFrame({"x": np.arange(500.0)}), writer)(path)
    path.write_bytes(path.read_bytes()[:-1200])
    with pytest.raises(InputError, match="damaged"):
        read_table(path)


@pytest.mark.parametrize("attribute", ["_fmtlist", "_lbllist"])
def test_a_pandas_that_hides_stata_formats_is_named(tmp_path, monkeypatch, attribute):
    pd.DataFrame({"x": [1.0]}).to_stata(tmp_path / "a.dta")
    monkeypatch.setattr(
        pd.io.stata.StataReader, "__exit__", lambda reader, *_: delattr(reader, attribute)
    )
    with pytest.raises(InputError, match=f"pandas {pd.__version__}.*read_stata"):
        read_table(tmp_path / "a.dta")
