"""Missing values, bad input and systems that have no estimate."""

import numpy as np
import pytest

import arpanel as ap
from support import close, reference

KMENTA = reference("system.json")[0]["equations"]


@pytest.fixture
def kmenta():
    return reference("kmenta.csv").astype(float)


def test_a_row_that_one_equation_lacks_leaves_them_all(kmenta):
    data = kmenta.assign(group=["lone", *"ab" * 9, "a"])
    data.loc[0, "farmPrice"] = np.nan
    equations = KMENTA | {"demand": "consump ~ center(price) + group"}
    res, expected = ap.fit_system(equations, data), ap.fit_system(equations, data[1:])
    assert res.params.index.equals(expected.params.index)
    close(res.params, expected.params)
    close(res.resid[1:], expected.resid)
    assert np.isnan(res.fitted[0]).all()
    assert "1 row(s) with a missing value" in res.summary()
    with pytest.raises(ap.InputError, match=r"missing value.*row 0"):
        ap.fit_system(equations, data, missing="raise")


def test_other_frames_and_the_callers_names(kmenta):
    polars = pytest.importorskip("polars")

    def half(values):
        return values / 2

    equations = KMENTA | {"demand": "consump ~ half(price) + income"}
    res = ap.fit_system(equations, polars.DataFrame(kmenta.to_dict("list")))
    close(res.fitted, ap.fit_system(KMENTA, kmenta).fitted)


def test_iterated_sur_on_kmenta_has_no_maximum(kmenta):
    message = r"residual covariance became singular in iteration.*no maximum"
    with pytest.raises(ap.EstimationError, match=message):
        ap.fit_system(KMENTA, kmenta, method="ml")
    X = kmenta.assign(one=1.0)
    demand, supply = X[["one", "price", "income"]], X[["one", "price", "farmPrice", "trend"]]
    with pytest.raises(ap.EstimationError, match=message):
        ap.fit_nonlinear_system(
            lambda b: np.column_stack([demand @ b[:3], supply @ b[3:]]),
            np.column_stack([X["consump"]] * 2),
            np.zeros(7),
            method="ml",
        )


@pytest.mark.parametrize(
    ("extra", "message"),
    [(KMENTA["demand"], "'extra' are a combination"), ("I(2 * price) ~ price", "'extra' are zero")],
)
def test_a_singular_covariance_names_the_equation(kmenta, extra, message):
    with pytest.raises(ap.EstimationError, match=message):
        ap.fit_system(KMENTA | {"extra": extra}, kmenta)


def test_no_convergence():
    case = reference("system.json")[2]
    with pytest.raises(ap.EstimationError, match="not converge in max_iterations=3"):
        ap.fit_system(case["equations"], reference(case["data"]), "ml", max_iterations=3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"equations": {}}, "dict of formulas"),
        ({"equations": "consump ~ price"}, "dict of formulas"),
        ({"equations": {"a": 1}}, "dict of formulas"),
        ({"equations": list(KMENTA.values())}, "Two equations are named 'consump'"),
        ({"equations": {"a": "consump ~ prize"}}, "prize"),
        ({"equations": {"a": "consump ~ 0"}}, "no regressors"),
        ({"equations": {"a": "consump ~ log(trend - 1)"}}, "not finite"),
        ({"equations": {"a": "consump ~ C(trend)"}}, "Too few rows"),
        ({"equations": {"a": "consump ~ I(price * 1e200)"}}, "too large"),
        ({"equations": {"a": "consump ~ 1"}, "constraints": "a_Intercept = 1"}, "fix every"),
        ({"constraints": ["demand_price = 1", "2 * demand_price = 3"]}, "contradict"),
        ({"constraints": "demand_prize = 0"}, "demand_price"),
        ({"constraints": np.eye(7)}, "must be a string"),
        ({"method": "3sls"}, "method must be"),
        ({"cov": "cluster"}, "cov must be"),
    ],
)
def test_bad_linear_input(kmenta, change, message):
    with pytest.raises(ap.InputError, match=message):
        ap.fit_system(**{"equations": KMENTA, "data": kmenta} | change)


X, Y = np.random.default_rng(0).standard_normal((2, 30, 2))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"func": lambda b: (X * b).T}, ap.InputError, r"shape \(30, 2\).*\(2, 30\)"),
        ({"func": lambda b: (X * b).ravel()}, ap.InputError, r"shape \(30, 2\)"),
        ({"jac": lambda b: X}, ap.InputError, r"shape \(30, 2, 2\)"),
        ({"Y": np.where(X > 1, np.inf, Y)}, ap.InputError, "infinite"),
        ({"Y": Y[:1], "func": lambda b: X[:1] * b}, ap.InputError, "Too few rows"),
        ({"func": lambda b: X * b[0] * b[1]}, ap.EstimationError, "Jacobian is singular.*b1"),
        ({"func": lambda b: X}, ap.EstimationError, "does not change with b0, b1"),
        ({"Y": X * [2, 3]}, ap.EstimationError, "perfect at b0 = 2, b1 = 3"),
        ({"Y": X * [2, 3] + Y * [1, 0]}, ap.EstimationError, "'y1' are zero"),
    ],
)
def test_bad_nonlinear_input(change, error, message):
    with pytest.raises(error, match=message):
        ap.fit_nonlinear_system(**{"func": lambda b: X * b, "Y": Y, "start": [1, 1]} | change)
