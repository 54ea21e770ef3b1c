import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from arpanel._cli import main


@pytest.fixture
def panel(tmp_path, monkeypatch):
    """Six entities over ten years. The test runs in an empty folder."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 9, 60).round(2)
    y = (x / 2 + np.repeat(2 * rng.normal(size=6), 10) + rng.normal(size=60)).round(2)
    ids, years = np.repeat([f"F{i}" for i in range(6)], 10), np.tile(np.arange(2010, 2020), 6)
    return pd.DataFrame({"id": ids, "year": years, "x": x, "y": y})


@pytest.fixture
def command(capsys):
    """Runs `arpanel fit` on a file like `panel`, and gives its status, errors and coefficients."""

    def run(path, formula="y ~ x", *flags):
        keys = ["--entity", "id", "--time", "year"]
        status = main(["fit", str(path), formula, *keys, "--json", *flags])
        out, err = capsys.readouterr()
        params = json.loads(out)["params"] if out else {}
        return SimpleNamespace(status=status, err=err, params=params, values=[*params.values()])

    return run
