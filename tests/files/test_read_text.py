"""Text files in the forms that people save them give the clean file's table."""

import bz2
import csv
import gzip
import io
import lzma
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from arpanel import ArpanelWarning, InputError
from arpanel._files import read_table

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "firm,year,inv\nMüller,2000,1234.5\nMüller,2001,-2.25\nNA,2000,3.0\n007,2000,4.5\n"
TABLE = {
    "firm": ["Müller", "Müller", "NA", "007"],
    "year": [2000, 2001, 2000, 2000],
    "inv": [1234.5, -2.25, 3.0, 4.5],
}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
LONG = "id,x\n" + "".join(f"{i % 9 + 1},{i}.5\n" for i in range(500))


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "data.csv"

    def read(content, **keywords):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **keywords)

    return read


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("data.csv", data)
    return buffer.getvalue()


def column(cells, sep=";"):
    return f"t{sep}x\n" + "".join(f'{i}{sep}"{cell}"\n' for i, cell in enumerate(cells))


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    "zip": zipped(CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "unterminated": CLEAN.rstrip(),
    "blank lines": CLEAN.replace("\n", "\n\n"),
    "blank rows": CLEAN.replace("\nNA", "\n,,\n  \nNA") + ",,\n" * 450,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "quotes": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.split()),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in data": CLEAN.replace("\n", ",\n").replace("inv,", "inv"),
    "separator line": "sep=;\n" + EUROPEAN,
    "decimal comma": EUROPEAN,
    "thousands point": EUROPEAN.replace("1234", "1.234"),
    "thousands space": EUROPEAN.replace("1234", "1\u202f234"),
    "thousands comma": CLEAN.replace("1234.5", '"1,234.5"'),
    "brackets": CLEAN.replace("-2.25", "(2.25)"),
    "trailing minus": CLEAN.replace("-2.25", "2.25-"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "decomposed accent": CLEAN.replace("ü", "u\u0308", 1),
    "title": "Investment by firm,,\n,,\n" + CLEAN,
    "title with commas": "Investment, by firm, in dollars\n\n" + CLEAN,
    "title over semicolons": "Investment, by firm\nTable 1, part 2\n" + EUROPEAN,
    "export details": "Exported,2020-01-31\nSource,Survey\n" + CLEAN,
    "group names": "Key,,Figures\n" + CLEAN,
    "fence": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_same_table(read, form):
    frame = read(FORMS[form])
    assert frame.to_dict("list") == TABLE
    assert frame["year"].dtype == np.int64


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252.*encoding="),
        (CLEAN.encode().replace(b"\xc3\xbc", b"\xfc", 1), "line 2"),
        (CLEAN.replace("inv\n", "inv\n,,(USD)\n"), "Row 2"),
        (CLEAN + "Total,,1239.75\n", "'Total'"),
        (CLEAN + "\nSource: a survey\n", "'Source: a survey'"),
    ],
)
def test_same_table_with_a_warning(read, content, message):
    with pytest.warns(ArpanelWarning, match=message):
        assert read(content).to_dict("list") == TABLE


def test_identifiers_may_mix_numbers_and_words(read):
    assert read("firm,x\n1,1\n2,1\nNA,1\nA7,1\n")["firm"].tolist() == ["1", "2", "NA", "A7"]


def test_a_firm_called_total_is_data(read):
    assert len(read(CLEAN + "Total,2000,1\nTotal,2001,\n")) == 6


@pytest.mark.parametrize("marker", ["", ".", "NA", "#N/A", "#DIV/0!", "n/a", "..", ".b", " NA "])
@pytest.mark.parametrize("content", [CLEAN, EUROPEAN])
def test_missing_numbers(read, content, marker):
    frame = read(content.replace("3.0", marker).replace("3,0", marker))
    np.testing.assert_array_equal(frame["inv"], [1234.5, -2.25, np.nan, 4.5])


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["$1,200.50", "-$3", "($4.00)"], [1200.5, -3, -4]),
        (["12,5 %", "-1%"], [0.125, -0.01]),
        (["1'234.5", "12,34,567.5"], [1234.5, 1234567.5]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["007.5", "010.0"], [7.5, 10]),
    ],
)
def test_number_styles(read, cells, expected):
    assert read(column(cells))["x"].tolist() == expected


def test_other_columns_settle_the_decimal_mark(read):
    assert read("a;b\n1.234;1,5\n2.345;2,5\n")["a"].tolist() == [1234, 2345]


def test_digits_after_leading_zeros_are_kept(read):
    assert read("t,x\n1,0.00000000000000001234\n")["x"][0] == 1.234e-17


@pytest.mark.parametrize("last", ["007", "9007199254740993"])
def test_identifiers_far_down_are_kept(read, last):
    ids = read(LONG + f",1\n{last},1\n")["id"]
    assert str(ids.iloc[-1]) == last
    assert ids.nunique() == 10


@pytest.mark.parametrize(
    "cells",
    [
        ["2020-01-31", "2020-02-01"],
        ["31/01/2020", "01/02/2020"],
        ["1/31/20", "2/1/20"],
        ["31.01.2020", "1.2.2020"],
        ["2020/1/31", "2020/2/1"],
        ["31jan2020", "01feb2020"],
        ["31-Jan-20", "1-Feb-20"],
        ["January 31, 2020", "Feb 1, 2020"],
        ["1/31/2020 12:00:00 AM", "2/1/2020 12:00:00 AM"],
        ["2020-01-31T00:00:00+01:00", "2020-02-01T00:00:00+02:00"],
    ],
)
def test_dates(read, cells):
    dates = read(column([*cells, "NA"]))["x"]
    assert dates[:2].tolist() == [pd.Timestamp(2020, 1, 31), pd.Timestamp(2020, 2, 1)]
    assert pd.isna(dates[2])


def test_hours_across_a_clock_change(read):
    dates = read(column(["2020-03-29 01:00+01:00", "2020-03-29 03:00+02:00"]))["x"]
    assert dates[1] - dates[0] == pd.Timedelta(hours=1)


def test_two_digit_years_stay_in_sequence(read):
    years = range(1955, 2011)
    assert read(column([f"Dec-{year % 100:02}" for year in years]))["x"].dt.year.tolist() == [
        *years
    ]


def test_spreadsheet_day_numbers(read):
    content = "date,x\n43861,1\n43890,2\n43921,3\n"
    with pytest.warns(ArpanelWarning, match="43861 is 2020-01-31"):
        assert read(content)["date"].dt.month.tolist() == [1, 2, 3]
    assert read(content, numbers="date")["date"][0] == 43861


def test_periods_stay_text(read):
    assert read(column(["2020Q1", "NA", "2020Q2"]))["x"].dropna().tolist() == ["2020Q1", "2020Q2"]


AMBIGUOUS_DATES = column(["01/02/2020", "01/03/2020"])
STRAY = CLEAN.replace("3.0", "about 3")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (STRAY, "'inv'.*1 cell.*'about 3' in row 4"),
        ("Title\n\n" + LONG + "\n1,oops\n", "'x'.*'oops' in row 505"),
        ("firm,y,x\nA,oops,NA\nA,1,2\nB,2,3\n", "'oops' in row 2"),
        (AMBIGUOUS_DATES, "'01/02/2020' in row 2.*date_order="),
        (column(["2020-01-31", "2020-02-30", "2020-03-31"]), "'2020-02-30' in row 3"),
        (column(["1,234", "2,345"]), "'1,234' in row 2.*decimal="),
        (column(["1.234", "987"]), "'1.234' in row 2.*decimal="),
        (column(["1,5", "2,5", "3.5"]), "'3.5' in row 4"),
        (column(["5%", "0.06"]), "mixes units"),
        (CLEAN.replace("1234", "1,234"), "Row 2 has 4 cells"),
        (LONG + "1,2,345.5\n", "Row 502 has 3 cells"),
        (LONG + '1,"2\n3,4\n', "quote in row 502"),
        (CLEAN.split("\n", 1)[1], "no column names"),
        ("", "empty"),
        ("firm,year\n", "no rows"),
        (bytes(range(256)) * 9, "not a table"),
        ("<!DOCTYPE html><html>", "web page"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:30], "damaged"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_short_row_is_reported(read):
    with pytest.warns(ArpanelWarning, match="Row 6 has only 2 of 3"):
        assert len(read(CLEAN + "007,20")) == 5


def test_keywords_settle_doubts(read):
    assert read(AMBIGUOUS_DATES, date_order="dmy")["x"].dt.month.tolist() == [2, 3]
    assert read(AMBIGUOUS_DATES, date_order="mdy")["x"].dt.day.tolist() == [2, 3]
    assert read(column(["1,234"]), decimal=",")["x"][0] == 1.234
    assert read(column(["1,234"]), decimal=".")["x"][0] == 1234
    assert read(STRAY, na_values="about 3")["inv"].isna().sum() == 1
    assert read(CLEAN, na_values=[3])["inv"].isna().sum() == 1
    assert read(STRAY, text="inv")["inv"][2] == "about 3"
    assert read(column(["01", "02"]), numbers="x")["x"].tolist() == [1, 2]
    assert read(STRAY, columns=["YEAR"]).to_dict("list") == {"YEAR": TABLE["year"]}
    assert read("a,b\nЖ,1\n".encode("cp1251"), encoding="cp1251")["a"][0] == "Ж"
    assert read("x:y:z\n1:2:3\n4:5:6\n", sep=":", header_row=2).shape == (1, 3)


@pytest.mark.parametrize(
    "keywords",
    [{"sep": ";;"}, {"decimal": "x"}, {"encoding": "rot13"}, {"header_row": 0}, {"header_row": 99}],
)
def test_bad_keywords(read, keywords):
    with pytest.raises(InputError, match=next(iter(keywords))):
        read(CLEAN, **keywords)


def test_bad_paths(tmp_path):
    for path, message in [(tmp_path, "folder"), (tmp_path / "x", "Cannot read"), (3, "string")]:
        with pytest.raises(InputError, match=message):
            read_table(path)
    with pytest.raises(InputError, match="Only local files"):
        read_table((tmp_path / "x.csv").as_uri())


def test_repeated_names(read):
    with pytest.warns(ArpanelWarning, match="called 'x'"):
        assert read("t,x,x\n1,2,3\n").to_dict("list") == {"t": [1], "x": [2], "x_3": [3]}
    with pytest.raises(InputError, match="fits both"):
        read("t,x,x\n1,2,3\n", columns="x")


def test_row_names_of_r(read):
    assert read('"a" "b"\n"1" 5 6\n"2" 7 8\n')["b"].tolist() == [6, 8]


@settings(max_examples=100, deadline=None, derandomize=True)
@given(
    rows=st.lists(
        st.tuples(
            st.from_regex(r'[A-Zé][a-z,;|"\t\n ]{0,6}x', fullmatch=True),
            st.integers(-(2**63) + 1, 2**63 - 1),
            st.floats(allow_nan=False),
        ),
        min_size=1,
        max_size=8,
    ),
    sep=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-16"]),
)
def test_round_trip(read, rows, sep, mark, encoding):
    rows = [*rows, ("Last", 1, 0.5)]
    text = io.StringIO()
    written = [(name, code, repr(x).replace(".", mark)) for name, code, x in rows]
    csv.writer(text, delimiter=sep).writerows([("name", "code", "x"), *written])
    assert list(read(text.getvalue().encode(encoding)).itertuples(index=False)) == rows


@settings(max_examples=300, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([*',;\n\n" .-1x', "NA", "2020", "1/2/20", "é"]), max_size=30))
def test_any_text_is_read_or_refused_for_a_known_cause(read, pieces):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ArpanelWarning)
        try:
            outcome = read("".join(pieces))
        except InputError as error:
            outcome = error.__cause__ or error
    assert isinstance(outcome, pd.DataFrame | InputError)
