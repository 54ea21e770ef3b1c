"""Two-step SUR with 10 equations of 5 regressors and 100,000 rows, against linearmodels."""

import numpy as np
import pandas as pd
import pytest

import arpanel as ap

ROWS, EQUATIONS, REGRESSORS = 100_000, 10, 5
GROUP = "SUR, 10 equations x 5 regressors, 100,000 rows"
COLUMNS = {f"y{i}": [f"x{i}_{j}" for j in range(REGRESSORS)] for i in range(EQUATIONS)}
FORMULAS = {y: f"{y} ~ {' + '.join(x)}" for y, x in COLUMNS.items()}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    shared, columns = rng.standard_normal(ROWS), {"one": np.ones(ROWS)}
    for y, names in COLUMNS.items():
        x = rng.standard_normal((REGRESSORS, ROWS))
        columns |= dict(zip(names, x, strict=True))
        columns[y] = 1 + x.sum(axis=0) + shared + rng.standard_normal(ROWS)
    return pd.DataFrame(columns)


def test_sur_arpanel(benchmark, data):
    benchmark.group = GROUP
    errors = benchmark(lambda: ap.fit_system(FORMULAS, data).std_errors)
    assert len(errors) == EQUATIONS * (REGRESSORS + 1)


def test_sur_linearmodels(benchmark, data):
    """It is given ready frames, which spares it the formulas."""
    system = pytest.importorskip("linearmodels.system")
    benchmark.group = GROUP
    equations = {y: {"dependent": data[y], "exog": data[["one", *x]]} for y, x in COLUMNS.items()}

    def fit():
        res = system.SUR(equations).fit(method="gls", cov_type="unadjusted")
        return res.params, res.std_errors

    params, errors = benchmark.pedantic(fit, rounds=3)
    ours = ap.fit_system(FORMULAS, data)
    np.testing.assert_allclose(ours.params, params, rtol=1e-8)
    np.testing.assert_allclose(ours.std_errors, errors, rtol=1e-8)
