"""Frames and files, by REML: what the input layer adds."""

import contextlib
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import arpanel as ap
from arpanel._cli import main
from panels import simulate


@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize("shuffled", [False, True], ids=["sorted", "shuffled"])
def test_formula(race, library, shuffled):
    panel = simulate(100_000, 10)
    data = panel.frame()
    if shuffled:
        data = data.assign(id="firm" + data.id.astype(str)).sample(frac=1, random_state=0)
    if library == "polars":
        data = pl.from_pandas(data)
    res, _ = race(
        f"Formula, 100,000 x 10, {library}" + ", shuffled text ids" * shuffled,
        lambda: ap.fit(panel.formula, data, "id", "t"),
        "Gram",
        panel.gram,
    )
    np.testing.assert_allclose(res.params, ap.fit_arrays(*panel).params, rtol=1e-9)


def test_transform_in_the_formula(race):
    data = ap.datasets.grunfeld()
    logs = data.assign(**{name: np.log(data[name]) for name in ("inv", "value", "capital")})
    inside, plain = race(
        "Formula with `np.log`, Grunfeld",
        lambda: ap.fit("np.log(inv) ~ np.log(value) + np.log(capital)", data, "firm", "year"),
        "a plain formula on the logarithms",
        lambda: ap.fit("inv ~ value + capital", logs, "firm", "year"),
        rounds=300,
        pause=0,
    )
    np.testing.assert_allclose(inside.params, plain.params, rtol=1e-9)


def test_command_line(race, tmp_path):
    panel, path = simulate(100_000, 10), tmp_path / "panel.csv"
    pl.from_pandas(panel.frame()).write_csv(path, float_precision=6)

    def command():
        with contextlib.redirect_stdout(io.StringIO()):
            return main(["fit", str(path), panel.formula, "--entity", "id", "--time", "t"])

    work = "`arpanel fit`, CSV of 1,000,000 rows"
    status, _ = race(work, command, "pandas.read_csv", lambda: pd.read_csv(path), rounds=3)
    assert status == 0
