"""Poor starts, awkward functions and bad input."""

import math

import numpy as np
import pytest
from scipy import optimize

import arpanel as ap
from support import close

X = np.linspace(0.5, 10, 60)
NOISE = 0.05 * np.random.default_rng(0).standard_normal(60)


def saturation(b):
    return b[0] * (1 - np.exp(-b[1] * X))


Y = saturation([200, 0.5]) + 100 * NOISE


@pytest.mark.parametrize("start", [[1, 1], [0, 1], [1e6, 1e-6], [1, 20], [1e-3, 5], [100, 0]])
def test_poor_starts(start):
    best = optimize.least_squares(lambda b: Y - saturation(b), [200, 0.5], "cs", ftol=1e-15)
    close(ap.fit_nonlinear(saturation, Y, start, rho=0).params, best.x, 1e-7)
    near = ap.fit_nonlinear(saturation, Y, [200, 0.5])
    close(ap.fit_nonlinear(saturation, Y, start).params, near.params, 1e-8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("root", [np.sqrt, math.sqrt, lambda b: b**0.5 if b >= 0 else np.inf])
@pytest.mark.parametrize("start", [100.0, 0.0])
def test_steps_outside_the_domain_are_shortened(root, start):
    tried = []

    def func(b):
        tried.append(b[0])
        return root(b[0]) * X

    y = 0.1 * X + NOISE
    close(ap.fit_nonlinear(func, y, [start], rho=0).params, (X @ y / (X @ X)) ** 2)
    assert min(tried) < 0


def test_the_function_may_change_its_argument_and_reuse_its_buffer():
    buffer = np.empty(60)

    def func(b):
        assert b.shape == (2,)
        buffer[:] = saturation(b)
        b[:] = np.nan
        return buffer

    expected = ap.fit_nonlinear(saturation, Y, [100, 1]).params
    close(ap.fit_nonlinear(func, Y, [100, 1]).params, expected, 0)


@pytest.mark.parametrize("blur", [lambda f: f.astype(np.float32), lambda f: f.round(6)])
def test_a_function_of_low_precision(blur):
    exact = ap.fit_nonlinear(saturation, Y, [100, 1])
    res = ap.fit_nonlinear(lambda b: blur(saturation(b)), Y, [100, 1])
    assert (np.abs(res.params - exact.params) < 0.01 * exact.std_errors).all()
    close(res.std_errors, exact.std_errors, 1e-3)


def test_a_kink():
    def func(b):
        return b[0] + b[1] * np.maximum(X - b[2], 0)

    res = ap.fit_nonlinear(func, func([1, 2, 4.1]) + NOISE, [0, 1, 3])
    assert (np.abs(res.params - [1, 2, 4.1]) < 4 * res.std_errors).all()


@pytest.mark.parametrize(
    ("func", "start", "options", "message"),
    [
        (lambda b: b[0] * b[1] * X, [1, 2], {}, "singular.*undo any change in b1"),
        (lambda b: b[0] * X, {"a": 1, "idle": 2}, {}, "singular.*does not change with idle"),
        (lambda b: b[0] + b[1] + b[2] * X, [1, 2, 3], {}, "singular.*b1"),
        (lambda b: b[0] * np.exp(b[1] + b[2] * X), [1, 1, 0.1], {}, "singular.*b1"),
        (
            lambda b: b[0] + saturation(b[1:]),
            {"level": 1, "a": 100, "k": 1},
            {"entity": np.arange(60) // 10, "effects": "fixed"},
            "fixed effects absorb level",
        ),
        (saturation, [1, 5], {"max_iterations": 2}, "not converge in max_iterations=2"),
        (lambda b: X * (b[0] if b[0] < 3 else np.nan), [1], {}, "edge of its domain"),
        (lambda b: b[0] * X, [1], {"jac": lambda b: -X}, "jac disagrees.* b0"),
        (lambda b: b[0] * X, [1], {"jac": lambda b: 2 * X}, "jac disagrees.* b0"),
    ],
)
def test_failures_name_their_cause(func, start, options, message):
    with pytest.raises(ap.EstimationError, match=message):
        ap.fit_nonlinear(func, Y, start, **options)


@pytest.mark.parametrize("options", [{}, {"rho": 0}])
def test_a_perfect_fit_gives_its_parameters_in_the_message(options):
    with pytest.raises(ap.EstimationError, match=r"perfect at b0 = 200, b1 = 0\.5"):
        ap.fit_nonlinear(saturation, saturation([200, 0.5]), [100, 1], **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"func": lambda b: X[1:]}, r"shape \(60,\).*\(59,\)"),
        ({"func": lambda b: b[0]}, r"shape \(60,\)"),
        ({"func": lambda b: np.ones((60, 2))}, r"\(60, 2\)"),
        ({"func": lambda b: None}, "returned None"),
        ({"func": lambda b: ["a"] * 60}, "real numbers"),
        ({"func": lambda b: X * 1j}, "complex|real"),
        ({"func": lambda b: saturation(b)[: 60 if b[0] == 100 else 5]}, "shape"),
        ({"func": lambda b: np.log(X - b[1])}, r"not finite.*4 row\(s\).*row 0"),
        ({"func": lambda b: X * np.nan}, "not finite"),
        ({"func": lambda b: X * 1e200}, "too large"),
        ({"func": "a * x"}, "must be a function"),
        ({"jac": lambda b: np.ones((2, 60))}, r"jac must return shape \(60, 2\)"),
        ({"jac": lambda b: np.full((60, 2), np.nan)}, "jac is not finite"),
        ({"start": []}, "empty"),
        ({"start": {"a": 1, "k": np.nan}}, "k is nan"),
        ({"start": [[1, 2]]}, "start must be"),
        ({"y": np.where(X > 9.9, np.inf, Y)}, "infinite"),
        ({"y": np.where(X > 9.9, np.nan, Y), "missing": "raise"}, "row 59"),
        ({"y": np.where(X > 0.7, np.nan, Y)}, "Too few rows"),
        ({"entity": [1, 2]}, "entity has 2 values"),
        ({"max_iterations": 0}, "max_iterations"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ap.InputError, match=message):
        ap.fit_nonlinear(**{"func": saturation, "y": Y, "start": [100, 1]} | change)


def test_the_functions_own_error_at_the_start_is_passed_on():
    with pytest.raises(ZeroDivisionError):
        ap.fit_nonlinear(lambda b: X * (1 / float(b[0])), Y, [0])


def test_rows_without_a_response_may_hold_anything():
    y = np.where(X < 1, np.nan, Y)
    res = ap.fit_nonlinear(lambda b: np.where(X < 1, np.inf, saturation(b)), y, [100, 1])
    close(res.params, ap.fit_nonlinear(lambda b: saturation(b)[4:], Y[4:], [100, 1]).params)
    assert res.n_dropped == 4
    assert np.isnan(res.fitted[:4]).all()


def test_conditional_estimates_with_effects_warn_of_their_bias():
    options = {"entity": np.arange(60) % 6, "effects": "fixed", "first_observation": "drop"}
    with pytest.warns(ap.ArpanelWarning, match="bias"):
        ap.fit_nonlinear(saturation, Y, [100, 1], **options)


def test_predict_needs_a_function():
    with pytest.raises(ap.InputError, match="function of the parameters"):
        ap.fit_nonlinear(saturation, Y, [100, 1]).predict(np.ones((3, 2)))
