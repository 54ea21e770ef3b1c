"""`arpanel fit` gives the library's results, and one plain message for bad input."""

import inspect
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import arpanel as ap
from arpanel._cli import main
from arpanel._cli.arguments import READER_KEYWORDS
from arpanel._cli.console import with_flags
from arpanel._files import read_table
from arpanel._model.options import KEYWORDS as FIT_KEYWORDS

GRUNFELD = Path(__file__).parents[1] / "reference" / "grunfeld.csv"
FORMULA = "inv ~ value + capital"
KEYS = ["--entity", "firm", "--time", "year"]


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return pd.read_csv(GRUNFELD)


@pytest.fixture
def fit(capsys):
    def run(frame, *flags, formula=FORMULA):
        frame.to_csv("data.csv", index=False)
        status = main(["fit", "data.csv", formula, *KEYS, *flags])
        return status, *capsys.readouterr()

    return run


def library(data, formula=FORMULA, **keywords):
    return ap.fit(formula, data, entity="firm", time="year", **keywords)


def test_every_keyword_is_a_flag():
    def keywords(function):
        parameters = inspect.signature(function).parameters.values()
        return {each.name for each in parameters if each.kind is each.KEYWORD_ONLY}

    assert keywords(ap.fit) <= set(FIT_KEYWORDS)
    assert keywords(read_table) == {"columns", *READER_KEYWORDS}


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"effects": "fixed", "method": "fgls", "rho_method": "theil", "first_observation": "drop"},
        {"rho": -0.25, "variance_ratio": 2.0, "time_step": "observed", "missing": "raise"},
        {"method": "ml", "cov": "cluster", "cluster": "firm", "threads": 1, "time_step": 1},
        {"cov": "driscoll-kraay", "bandwidth": 3},
    ],
)
def test_json_is_the_library_result(data, fit, keywords):
    flags = [text for k, v in keywords.items() for text in ("--" + k.replace("_", "-"), str(v))]
    status, out, _ = fit(data, "--json", *flags)
    assert status == 0
    printed, result = json.loads(out), library(data, **keywords)
    assert printed["params"] == pytest.approx(result.params.to_dict(), rel=1e-12)
    assert printed["std_errors"] == pytest.approx(result.std_errors.to_dict(), rel=1e-12)


@pytest.mark.parametrize("formula", [FORMULA, "log(inv) ~ I(value / 10) + Q('capital') + C(year)"])
def test_loose_names_and_unused_columns(data, fit, formula):
    messy = data.rename(columns=lambda name: f" {name.upper()} ").assign(notes=[*range(199), "?"])
    messy[" FIRM "] = data["firm"].astype(str).replace({"1": "007", "2": "NA", "3": "7.0"})
    status, out, _ = fit(messy, "--json", "--rho", "0.5", formula=formula)
    assert status == 0
    expected = library(data, formula, rho=0.5).params.to_dict()
    assert json.loads(out)["params"] == pytest.approx(expected, rel=1e-5)


def test_a_dot_takes_the_other_columns(data, fit):
    _, out, _ = fit(
        data.rename(columns=str.upper), "--json", formula="inv ~ . - firm - year - value"
    )
    assert list(json.loads(out)["params"]) == ["Intercept", "CAPITAL"]


def test_warnings_are_single_lines_apart_from_the_json(data, fit):
    status, out, err = fit(
        data.assign(twice=data["value"] * 2), "--json", formula=FORMULA + "+twice"
    )
    assert status == 0
    assert "twice" not in json.loads(out)["params"]
    assert "twice" in err
    assert all(line.startswith("arpanel: warning: ") for line in err.splitlines())


def test_diagnostics_follow_the_file(data, fit):
    data = data.sample(frac=1, random_state=0).assign(
        firm=lambda d: "=" + d["firm"].astype(str) + "a"
    )
    data.iloc[3, 2] = np.nan
    assert fit(data, "--diagnostics", "out.csv")[0] == 0
    written = pd.read_csv("out.csv")
    assert written.columns[:2].tolist() == ["firm", "year"]
    assert written["firm"].tolist() == ("'" + data["firm"]).tolist()
    np.testing.assert_allclose(written["resid"], library(data).resid, rtol=1e-9)


def test_plot(data, fit):
    pytest.importorskip("matplotlib")
    assert fit(data, "--plot", "out.PNG", "--plot-kind", "residuals")[0] == 0
    assert Path("out.PNG").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("formula", "flags", "message"),
    [
        ("inv ~ valeu", [], "Did you mean 'value'?"),
        ("inv ~ (value", [], "formula"),
        ("inv ~ dirty", [], "'oops' in row 201. Correct the file, or pass --na-values oops"),
        ("inv ~ log(zero)", [], "row 5"),
        (FORMULA, ["--rho", "high"], "--rho"),
        (FORMULA, ["--rho", "2"], "rho"),
        (FORMULA, ["--time-step", "7"], "--time-step"),
        (FORMULA, ["--diagnostics", "data.csv"], "overwrite the input"),
        (FORMULA, ["--plot", "out.txt"], ".png"),
        (FORMULA, ["--plot-kind", "influence"], "needs --plot"),
        ("inv", ["~", "value"], "in quotes"),
    ],
)
def test_bad_input(data, fit, formula, flags, message):
    data = data.assign(dirty=[*range(199), "oops"], zero=abs(data.index - 3))
    status, out, err = fit(data, "--diagnostics", "out.csv", *flags, formula=formula)
    assert (status, out) == (2, "")
    assert err.startswith("arpanel: error: ")
    assert err.count("\n") == 1
    assert message in err
    assert os.listdir() == ["data.csv"]


def test_a_missing_extra_is_found_before_the_file_is_read(data, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main(["fit", "absent.csv", FORMULA, "--plot", "out.png"]) == 2
    assert "pip install" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ('Pass rho= or effects="none".', "Pass --rho or --effects none."),
        ('Pass time_step="business day".', 'Pass --time-step "business day".'),
        ("Pass a number as time_step, or rho=0.5.", "Pass a number as --time-step, or --rho 0.5."),
        ("The firm's cell 'rho=1' isn't one.", "The firm's cell 'rho=1' isn't one."),
    ],
)
def test_keywords_become_flags(message, expected):
    assert with_flags(message) == expected


def test_demo(capsys):
    assert main(["demo"]) == 0
    out, result = capsys.readouterr().out, library(ap.datasets.grunfeld())
    assert result.summary().rstrip() in out
    assert result.first_observation().summary().rstrip() in out


def test_version_and_folders(capsys):
    for flag in ("--version", "--cmakedir", "--includedir"):
        assert main([flag]) == 0
    expected = [f"arpanel {ap.__version__}", str(ap.get_cmake_dir()), str(ap.get_include())]
    assert capsys.readouterr().out.splitlines() == expected


def test_interruption_is_quiet(data, fit, monkeypatch):
    def interrupt(*args, **keywords):
        raise KeyboardInterrupt

    monkeypatch.setattr(ap, "fit", interrupt)
    assert fit(data) == (130, "", "")


def command(*arguments, **settings):
    package = str(Path(ap.__file__).parents[1])
    env = {**os.environ, "PYTHONIOENCODING": "ascii", "PYTHONPATH": package}
    call = [sys.executable, "-m", "arpanel", *arguments]
    return subprocess.run(call, env=env, stderr=subprocess.PIPE, **settings)


def test_an_ascii_console(data):
    data.rename(columns={"value": "größe"}).to_csv("data.csv", index=False)
    done = command("fit", "data.csv", "inv ~ .", *KEYS, stdout=subprocess.PIPE)
    assert done.returncode == 0
    assert rb"gr\xf6\xdfe" in done.stdout


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")
def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "wb") as pipe:
        done = command("--help", stdout=pipe)
    assert done.returncode in (0, 141)
    assert done.stderr == b""
