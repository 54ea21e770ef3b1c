"""Systems of equations, by two-step FGLS."""

import numpy as np
import pandas as pd
import pytest

import arpanel as ap
from peers import peer

ROWS, EQUATIONS, REGRESSORS = 100_000, 10, 5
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


def test_sur(race, data):
    """linearmodels is given ready frames, which spares it the formulas."""
    system = peer("linearmodels.system")
    equations = {y: {"dependent": data[y], "exog": data[["one", *x]]} for y, x in COLUMNS.items()}

    def figures(res):
        return res.params, res.std_errors

    ours, theirs = race(
        "SUR, 10 equations x 5 regressors, 100,000 rows",
        lambda: figures(ap.fit_system(FORMULAS, data)),
        "linearmodels SUR",
        lambda: figures(system.SUR(equations).fit(method="gls", cov_type="unadjusted")),
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-8)
