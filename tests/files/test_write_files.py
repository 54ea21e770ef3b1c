"""Outputs are whole, inert in a spreadsheet, and never land on the input."""

import csv
import io
import sys

import numpy as np
import pandas as pd
import pytest

from arpanel import InputError
from arpanel._files.write import check_outputs, write_csv, write_whole


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.csv").write_text("data")
    return tmp_path / "in.csv"


@pytest.mark.parametrize("link", ["symlink_to", "hardlink_to"])
def test_a_link_to_the_input_is_refused(source, link):
    getattr(source.with_name("out.csv"), link)(source)
    with pytest.raises(InputError, match="overwrite the input"):
        check_outputs({"--a": "out.csv"}, source)


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        ({"--a": "./in.csv"}, "overwrite the input"),
        ({"--a": "x.png", "--b": "./x.png"}, "overwrite --a"),
        ({"--a": "nowhere/x.csv"}, "does not exist"),
        ({"--a": "."}, "ordinary file"),
        ({"--a": "x" * 300}, "Cannot write"),
    ],
)
def test_bad_paths_are_refused(source, outputs, message):
    with pytest.raises(InputError, match=message):
        check_outputs(outputs, source)
    assert list(source.parent.iterdir()) == [source]


@pytest.mark.parametrize(
    ("cause", "raised"), [(OSError("full"), InputError), (KeyboardInterrupt, KeyboardInterrupt)]
)
def test_a_failure_leaves_every_file_as_it_was(source, cause, raised):
    def fail(stream):
        stream.write(b"half")
        raise cause

    with pytest.raises(raised):
        write_whole({source: lambda stream: stream.write(b"new"), source.with_name("b"): fail})
    assert list(source.parent.iterdir()) == [source]
    assert source.read_text() == "data"


def test_replacing_keeps_permissions(source):
    source.chmod(0o600)
    mode = source.stat().st_mode
    write_whole({source: lambda stream: stream.write(b"new")})
    assert (source.read_text(), source.stat().st_mode) == ("new", mode)


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_text_is_not_a_formula(dtype):
    risky, harmless = ["=1+1", "+A1", "-A1", "@A1", " =1", "\tx"], ["-7", "a\r=1", 'Müller, "M"']
    frame = pd.DataFrame({"=id": pd.Series([*risky, *harmless, None], dtype=dtype), "x": -1.5})
    stream = io.BytesIO()
    write_csv(frame, stream)
    names, values = zip(*csv.reader(io.StringIO(stream.getvalue().decode())), strict=True)
    assert list(names) == ["'=id", *(f"'{cell}" for cell in risky), *harmless, ""]
    assert set(values[1:]) == {"-1.5"}


@pytest.mark.parametrize("arrow", [True, False])
def test_values_survive_the_round_trip(arrow, monkeypatch):
    rows = 45_000
    frame = pd.DataFrame(
        {
            "id": np.arange(rows) + 2**53,
            "day": pd.date_range("2020-01-01", periods=rows, freq="h").astype(str),
            "x": np.where(np.arange(rows) % 7, np.random.default_rng(0).normal(size=rows), np.nan),
            "flag": np.arange(rows) % 2 == 0,
        }
    )
    stream, counts = io.BytesIO(), []
    dated = frame.assign(day=pd.to_datetime(frame["day"]))
    with monkeypatch.context() as patch:
        if not arrow:
            patch.setitem(sys.modules, "pyarrow", None)
        write_csv(dated, stream, counts.append)
    pd.testing.assert_frame_equal(pd.read_csv(io.BytesIO(stream.getvalue())), frame, rtol=1e-11)
    assert sum(counts) == rows
