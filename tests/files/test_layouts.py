"""Layouts and labels that would mislead a fit: each is read, or named with the way out."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from saving import TYPED, expected, save

import arpanel as ap
from arpanel._files.labels import near_twins

pytestmark = pytest.mark.filterwarnings("error::arpanel.ArpanelWarning")
GRIDS = ["csv", "xlsx"]


def with_rows(panel, rows, kind):
    below = pd.DataFrame([[*row, *[None] * (4 - len(row))] for row in rows], columns=list(panel))
    return save(pd.concat([panel.astype(object), below.astype(object)]), kind)


@pytest.mark.parametrize(
    "twins",
    [
        ("peg", "PEG"),
        ("Inc.", "Inc"),
        ("\uff50eg", "peg"),
        ("A B", "A  B"),
        ("d'Or", "d\u2019Or"),
        ('"a"', "a"),
        ("ß\0", "SS\0"),
    ],
)
def test_near_twins(twins):
    assert near_twins(["other", twins[0], "x", twins[1]]) == twins


@pytest.mark.parametrize(
    "labels", [[], ["A+", "A-", "A"], ["1.1", "11"], ["é", "e"], ["a\0b", "b"]]
)
def test_different_labels_are_no_twins(labels):
    assert near_twins(labels) is None


@pytest.mark.parametrize("kind", ["csv", *TYPED])
@pytest.mark.parametrize("dtype", [str, "category"])
def test_two_spellings(panel, command, kind, dtype):
    data = panel.assign(g=np.resize(["peg", "float", "crawl"], 60), c=panel["id"])
    flags = ("y ~ x + g", "--cov", "cluster", "--cluster", "c")
    assert "differ only" not in command(save(data, kind), *flags).err
    data.loc[:4, ["id", "c"]], data.loc[0, "g"] = "f 0", "Peg"
    path = save(data.astype(dict.fromkeys(["id", "g", "c"], dtype)), kind)
    err = command(path, *flags).err
    for name in ("id", "g", "c"):
        assert f"Column {name!r} has both" in err
    assert "Column 'g'" not in command(path, *flags, "--text", "g").err


@pytest.mark.parametrize("sep", "\t,| ")
@pytest.mark.parametrize("other", ["7", "0.25"])
@pytest.mark.parametrize("wholes", [1, 300])
def test_a_point_that_may_separate_thousands(panel, sep, other, wholes):
    cells = ["x", *["349"] * wholes, "8.380", "4.431"]
    Path("data").write_text("".join(f"{c}{sep}{'z' if c == 'x' else other}\n" for c in cells))
    with pytest.warns(ap.ArpanelWarning, match="'8.380'.*'349'.*decimal=','"):
        ap.read_table("data")
    assert ap.read_table("data", decimal=",", columns="x")["x"].iloc[-2] == 8380
    assert ap.read_table("data", decimal=".")["x"].iloc[-2] == 8.38


@pytest.mark.parametrize(
    "cells",
    [["8.380", "349.000"], ["8.38", "349"], ["0.380", "349"], ["8.380", "0"], ["1234.380", "3"]],
)
@pytest.mark.parametrize("sep", "\t,")
def test_ordinary_decimals_are_not_questioned(panel, cells, sep):
    Path("data").write_text(f"t{sep}x\n" + "".join(f"1{sep}{cell}\n" for cell in cells))
    assert ap.read_table("data")["x"].tolist() == list(map(float, cells))


def test_an_ambiguous_stamp_of_the_export_stays_text(panel):
    for stamp in ("21/03/24 23:00:00", "01/03/2024"):
        assert set(ap.read_table(save(panel.assign(updated=stamp), "csv"))["updated"]) == {stamp}
    stamps = ["01/03/24 23:00", "02/03/24 11:00"] * 30
    with pytest.warns(ap.ArpanelWarning, match="date_order=.*stays text"):
        assert (
            ap.read_table(save(panel.assign(updated=stamps), "csv"))["updated"].tolist() == stamps
        )


def test_ambiguous_stamps_are_refused_as_the_time(panel, command):
    done = command(save(panel.assign(year=[f"01/{i % 10 + 1}/24 10:00" for i in range(60)]), "csv"))
    assert done.status == 2
    assert "--date-order" in done.err


@pytest.mark.parametrize("kind", ["csv", "tsv", "xlsx", "parquet"])
@pytest.mark.parametrize("form", ["{0}", "{0} [YR{0}]", "x{0}", "{0}-12-31", "{0}Q1"])
def test_a_wide_table_is_named(panel, command, kind, form):
    wide = panel.pivot(index="id", columns="year", values="x").rename(columns=form.format)
    assert "wide layout" in command(save(wide.reset_index(), kind)).err


def test_a_long_table_is_not_called_wide(panel, command):
    assert (
        "wide" not in command(save(panel.assign(gdp2015=1, d2016=0, d2017=0), "csv"), "y ~ z").err
    )


@pytest.mark.parametrize("cell", ["2.6 b", "2.6*", "<0.5", "12 kg"])
def test_no_advice_discards_a_flagged_number(panel, cell):
    with pytest.raises(ap.InputError, match="no flag") as caught:
        ap.read_table(with_rows(panel, [["F6", 2010, cell, 1]], "csv"))
    assert "na_values" not in str(caught.value)


@pytest.mark.parametrize("kind", GRIDS)
@pytest.mark.parametrize(
    "legend",
    [
        [[], ["Special value"], [":", "not available"]],
        [[":", "not available"], ["b", "break in series"]],
        [[], [None, "p", "provisional", "see notes"]],
    ],
)
def test_a_legend_is_skipped(panel, kind, legend):
    with pytest.warns(ap.ArpanelWarning, match="notes below the table"):
        frame = ap.read_table(with_rows(panel, legend, kind))
    assert frame.to_dict("list") == panel.to_dict("list")


@pytest.mark.parametrize("kind", GRIDS)
def test_a_last_row_of_missing_values_is_no_legend(panel, kind):
    assert len(ap.read_table(with_rows(panel, [["F6", "..", "..", ".."]], kind))) == 61


@pytest.mark.parametrize("kind", GRIDS)
@pytest.mark.parametrize(
    ("names", "message"),
    [(["id", "year", "x", "y"], "Row 64 repeats the column names"), ([*"abcd"], "second table")],
)
def test_a_second_table_is_named(panel, command, kind, names, message):
    done = command(with_rows(panel, [[], ["Annual", *"    "[:3]], names, ["G", 1, 2, 3]], kind))
    assert message in done.err
    assert "--na-values" not in done.err


def test_a_repeated_header_of_years_is_not_data(panel):
    Path("data").write_text("id,2010,2011\nA,1,2\nB,3,4\n" * 2)
    with pytest.raises(ap.InputError, match="Row 4 repeats"):
        ap.read_table("data")


def test_a_column_without_a_heading_has_one_name(panel, command):
    path = save(panel.rename(columns={"x": ""}), "csv")
    assert command(path, "y ~ column_3").values == expected(panel)
    with pytest.raises(ap.InputError, match="text='column_3'"):
        ap.read_table(with_rows(panel.rename(columns={"x": ""}), [["F", 1, "oops", 1]], "csv"))


def test_a_long_name_is_shown_whole(panel, command):
    name = "GDP per head, at purchasing power parity (constant international $) [GDP.PP]"
    path = save(panel.rename(columns={"x": name}), "csv")
    assert f"Did you mean {name!r}? In a formula, put" in command(path, "y ~ gdp").err
    assert command(path, f"y ~ `{name}`").values == expected(panel)


@pytest.mark.parametrize("kind", ["csv", *TYPED])
@pytest.mark.parametrize("ids", [list("ABCDEF"), range(6)])
def test_an_entity_written_once(panel, command, kind, ids):
    once = pd.Series(np.repeat(ids, 10)).where(panel["year"] == 2010)
    path = save(panel.assign(id=once), kind)
    done = command(path)
    assert done.status == 2
    assert "only on the first row of each group: 54 of its 60" in done.err
    with pytest.warns(ap.ArpanelWarning, match="Fill Down"):
        ap.read_table(path)


def test_a_category_written_once(panel, command):
    once = panel["id"].where(panel["year"] == 2010)
    assert "'g' seems to be filled" in command(save(panel.assign(g=once), "csv"), "y ~ C(g)").err


def test_entities_that_are_merely_missing(panel, command):
    data = panel.assign(id=panel["id"].where(panel["year"] < 2014))
    path = save(data, "csv")
    assert "first row" not in command(path).err
    pd.testing.assert_frame_equal(ap.read_table(path), pd.read_csv(io.StringIO(path.read_text())))
