"""A control character in a label or a name is shown escaped, wherever it is written."""

import json
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from saving import save

import arpanel as ap
from arpanel._cli import main

RAW = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202e\uffff]")
KEYS = ["--entity", "id", "--time", "year"]
ESCAPES = {
    "\x1b": r"\x1b",
    "\x07": r"\x07",
    "\x9b": r"\x9b",
    "\u202e": r"\u202e",
    "\uffff": r"\uffff",
}


@pytest.fixture(params=ESCAPES, ids=ESCAPES.values())
def odd(request, panel):
    mark = request.param
    data = panel.assign(id=panel["id"] + mark, g=np.resize(["a", f"b{mark}c", "d"], 60))
    return data.rename(columns={"x": f"x{mark}"}), f"y ~ `x{mark}` + g", ESCAPES[mark]


def test_summaries(odd):
    data, formula, escape = odd
    summary = ap.fit(formula, data, entity="id", time="year").summary()
    for text in (str(summary), summary.to_html(), summary.to_latex()):
        assert not RAW.search(text)
        assert f"{escape[1:]}c" in text


def test_the_command_and_its_files(odd, capsys):
    data, formula, escape = odd
    call = ["fit", str(save(data, "csv")), formula, *KEYS]
    files = ["--diagnostics", "out.csv", "--plot", "out.svg", "--plot-kind", "influence"]
    assert [main([*call, *files]), main([*call, "--cluster", "absent"])] == [0, 2]
    for text in (*capsys.readouterr(), Path("out.svg").read_text(), Path("out.csv").read_text()):
        assert not RAW.search(text)
        assert escape in text
    assert ElementTree.parse("out.svg").getroot().tag.endswith("svg")
    main([*call, "--json"])
    printed = capsys.readouterr().out
    assert not RAW.search(printed)
    assert data.columns[2] in json.loads(printed)["params"]


def test_ordinary_scripts_and_line_breaks_in_a_formula_are_left_alone(panel):
    label = "\u0645\u06cc\u200c\u0631\u0648\u00a0\u4e2d"
    data = panel.assign(g=np.resize(["a", label, "b"], 60))
    summary = ap.fit("y ~ x +\n g", data, entity="id", time="year").summary()
    assert label in summary
    assert "\\" not in summary
