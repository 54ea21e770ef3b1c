"""Reference files, and strategies that several tests share."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from hypothesis import strategies as st

import dense

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"
GRUNFELD = "inv ~ value + capital"
FIRM_YEAR = {"entity": "firm", "time": "year"}


def reference(name):
    path = REFERENCE / name
    return json.loads(path.read_text()) if path.suffix == ".json" else pd.read_csv(path)


def close(actual, expected, rtol=1e-9, atol=0.0):
    """Unlike assert_allclose, NaN never passes."""
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def run_python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        capture_output=True,
        text=True,
        env=os.environ | environment,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def effects_of(ratio):
    return {"effects": "fixed"} if np.isinf(ratio) else {"variance_ratio": ratio}


rhos = st.sampled_from([0.0, -0.98, 0.98]) | st.floats(-0.95, 0.95)
ratios = st.sampled_from([0.0, np.inf]) | st.floats(0.01, 50)


@st.composite
def panels(draw, columns=(1, 2, 3, 4, 5, 8, 11, 13, 30, 100), deficient=False):
    """Shuffled panels with gaps and singletons, and enough rows for a pooled regression."""
    seed, k = draw(st.integers(0, 2**32 - 1)), draw(st.sampled_from(columns))
    periods = draw(st.sampled_from([3, 5, 9, 20, 70, 140]))
    missing = draw(st.sampled_from([0, 0.15, 0.6]))
    entities = 4 + int(3 * (k + 4) / max(periods * (1 - missing) - 1, 0.4))
    data = dense.simulate(seed, entities, periods, k, missing=missing, constant=draw(st.booleans()))
    rng = np.random.default_rng(seed)
    data = data.take((data.entity > 0) | (np.arange(len(data.y)) == 0))
    if draw(st.booleans()):
        data.time = np.cumsum(rng.choice([1, 2, 3, 40, 101], periods))[data.time]
    if deficient and k > 3:
        data.X[:, 1] = rng.standard_normal(entities)[data.entity]
        data.X[:, 2] = np.where(data.entity % 2, data.X[:, 2], 0)
        data.X[:, -1] = np.where(data.entity % 3, data.X[:, -1], data.X[:, 0] - 2 * data.X[:, 2])
    return data.take(rng.permutation(len(data.y))) if draw(st.booleans()) else data
