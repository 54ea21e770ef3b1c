"""Both system fitters against systemfit, an explicit Kronecker stack and each other."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.linalg as sl
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import arpanel as ap
import dense
from arpanel import _core
from arpanel._solvers.stack import Stack
from support import close, reference

CASES = reference("system.json")


def simulate(seed, rows, sizes):
    """The equations, the data, each equation's X, and Y."""
    rng, m = np.random.default_rng(seed), len(sizes)
    pool = rng.standard_normal((rows, sum(sizes)))
    errors = rng.standard_normal((rows, m)) + rng.standard_normal((rows, 1))
    data = {f"x{j}": column for j, column in enumerate(pool.T)}
    equations, designs = {}, []
    for i, size in enumerate(sizes):
        chosen = rng.choice(pool.shape[1], size, replace=False)
        designs.append(np.column_stack([np.ones(rows), pool[:, chosen]]))
        data[f"y{i}"] = designs[-1].sum(axis=1) + errors[:, i]
        equations[f"e{i}"] = f"y{i} ~ " + " + ".join(["1", *(f"x{j}" for j in chosen)])
    return equations, data, designs, np.column_stack([data[f"y{i}"] for i in range(m)])


def kronecker(X, Y, sigma):
    """The stacked regression, written out: coefficients, (X'X)^-1 and residuals."""
    psi = np.kron(np.linalg.cholesky(np.linalg.inv(sigma)).T, np.eye(len(Y)))
    return dense.least_squares(psi @ X, psi @ Y.T.ravel())


@pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c['data']}-{c['method']}")
def test_systemfit(case):
    data = reference(case["data"])
    res = ap.fit_system(case["equations"], data, case["method"], case.get("constraints"))
    close(res.params, case["params"], 1e-7)
    close(res.std_errors, case["std_errors"], 1e-7)
    assert res.gnr().explained_ss < 1e-18


@given(
    st.integers(0, 9999),
    st.sampled_from([30, 64, 65, 131]),
    st.lists(st.integers(0, 6), min_size=1, max_size=5),
)
def test_fgls_equals_the_kronecker_stack(seed, rows, sizes):
    equations, data, designs, Y = simulate(seed, rows, sizes)
    X, m = sl.block_diag(*designs), len(sizes)
    first = kronecker(X, Y, np.eye(m))[2].reshape(m, rows)
    sigma = first @ first.T / rows
    params, cov, white = kronecker(X, Y, sigma)
    res = ap.fit_system(equations, data)
    close(res.params, params, atol=1e-11)
    close(res.cov, cov, atol=1e-12)
    close(res.sigma, sigma, atol=1e-12)
    U = Y - (X @ params).reshape(m, rows).T
    close(res.resid, U, atol=1e-10)
    close(res.fitted, Y - U, atol=1e-10)
    close(res.rsquared, 1 - (U**2).mean(axis=0) / Y.var(axis=0), atol=1e-10)
    close(res.loglik, stats.multivariate_normal(cov=U.T @ U / rows).logpdf(U).sum())

    gnr, s2 = res.gnr(), white @ white / (rows * m - len(params))
    close([*gnr.params, gnr.explained_ss], 0, atol=1e-12)
    close(gnr.s2, s2)
    close(gnr.cov, s2 * cov, atol=1e-12)

    weights = np.linalg.solve(sigma, U.T)
    scores = np.hstack([x * w[:, None] for x, w in zip(designs, weights, strict=True)])
    robust = ap.fit_system(equations, data, cov="robust")
    close(robust.cov, cov @ scores.T @ scores @ cov, atol=1e-12)
    if m > 1:
        test = res.breusch_pagan()
        close(test.statistic, rows * (np.triu(np.corrcoef(first), 1) ** 2).sum())
        assert test.df == m * (m - 1) // 2


def test_the_stacked_gnr_away_from_the_estimate():
    rng = np.random.default_rng(0)
    Z, U = rng.standard_normal((3, 40, 4)), rng.standard_normal((40, 3))
    sigma = np.cov(rng.standard_normal((3, 9)))
    stack = Stack(np.hstack(Z), U, [4, 4, 4], np.tile(np.eye(4), (3, 1)), np.zeros(12))
    gnr = stack.regress(np.linalg.cholesky(sigma).T)
    step, cov, white = kronecker(np.vstack(Z), U, sigma)
    close(gnr.step, step)
    close(gnr.root @ gnr.root.T, cov)
    close(gnr.total - gnr.explained, white @ white)
    with pytest.raises(ap.InputError, match="do not match"):
        _core.fit_system(stack._replace(sizes=[4, 4]), 40, 0)


def test_constraints_with_constants_and_repeats():
    equations, data, designs, Y = simulate(1, 50, [2, 2])
    t = list(ap.fit_system(equations, data).params.index)
    rules = [f"{t[1]} + 2 * {t[4]} = 3", f"{t[2]} = 0.9", f"0.1*{t[1]} + 0.2*{t[4]} + {t[2]} = 1.2"]
    res = ap.fit_system(equations, data, constraints=rules)

    R = np.array([[0, 1, 0, 0, 2, 0], [0, 0, 1, 0, 0, 0.0]])
    X, free, base = sl.block_diag(*designs), sl.null_space(R), np.linalg.pinv(R) @ [3, 0.9]
    rest = Y - (X @ base).reshape(2, -1).T
    first = kronecker(X @ free, rest, np.eye(2))[2].reshape(2, -1)
    params, cov, _ = kronecker(X @ free, rest, first @ first.T / 50)
    close(res.params, base + free @ params)
    close(res.cov, free @ cov @ free.T, atol=1e-14)
    assert (res.df_resid, res.std_errors[t[2]]) == (96, 0)
    close(res.wald_test(f"{t[5]} = 1").statistic, ((res.params - 1) / res.std_errors)[t[5]] ** 2)
    with pytest.raises(ap.InputError, match="by construction"):
        res.wald_test(rules[0])


def test_a_constraint_can_identify_collinear_terms():
    equations, data, _, _ = simulate(2, 60, [1, 1])
    data |= {"a": np.arange(60) % 2, "b": 1 - np.arange(60) % 2}
    both = equations | {"e0": "y0 ~ a + b"}
    res = ap.fit_system(both, data, constraints="e0_a + e0_b = 0")
    with pytest.warns(ap.ArpanelWarning, match="collinear.*e0_b"):
        dropped = ap.fit_system(both, data)
    assert (res.dropped_terms, dropped.dropped_terms) == ([], ["e0_b"])
    close(res.fitted, dropped.fitted)
    close(2 * res.std_errors["e0_a"], dropped.std_errors["e0_a"])


@pytest.mark.parametrize("method", ["fgls", "ml"])
@pytest.mark.parametrize("cov", ["classical", "robust"])
def test_levels_squares_and_units_cost_no_accuracy(method, cov):
    rng = np.random.default_rng(3)
    t, (x, z, a, b) = np.arange(-30.0, 30), rng.integers(-999, 999, (4, 60)) / 256
    equations = {"p": "a ~ t + I(t**2) + x", "q": "b ~ z"}
    tame = {"a": a + t, "b": a + b + z, "t": t, "x": x, "z": z}
    wild = {"a": a + t + 1e9, "b": tame["b"] * 1e-8, "t": t + 2000, "x": x * 1e8, "z": z + 1e9}
    expected, res = (ap.fit_system(equations, d, method, cov=cov) for d in (tame, wild))
    slopes, units = [2, 3, 5], np.array([1, 1e-8, 1e-8])
    close(res.params.iloc[slopes] / units, expected.params.iloc[slopes], 1e-9)
    tolerance = 1e-9 if cov == "classical" else 1e-6
    close(res.std_errors.iloc[slopes] / units, expected.std_errors.iloc[slopes], tolerance)


def test_many_rows_on_any_number_of_threads():
    equations, data, designs, Y = simulate(5, 40_000, [3])
    one, three = (ap.fit_system(equations, data, cov="robust", threads=n) for n in (1, 3))
    assert one.to_dict() == three.to_dict()
    close(one.params, dense.least_squares(designs[0], Y[:, 0])[0], 1e-12)


def shares(seed=0, rows=80):
    """Three cost shares that sum to one, and their log prices."""
    rng = np.random.default_rng(seed)
    prices, centre = rng.standard_normal((rows, 3)), np.eye(3) - 1 / 3
    gamma = centre @ np.diag([0.05, 0.08, 0.03]) @ centre
    noise = rng.standard_normal((rows, 3)) * [0.01, 0.02, 0.04] @ centre
    return [0.2, 0.3, 0.5] + prices @ gamma + noise, prices


def test_translog_ml_does_not_depend_on_the_share_left_out():
    S, P = shares()

    def model(b):
        full = np.array([[1, 0], [0, 1], [-1, -1]])
        return [0, 0, 1] + full @ b[:2] + P @ full @ [[b[2], b[3]], [b[3], b[4]]] @ full.T

    fits = []
    for i, j, out in [(0, 1, 2), (0, 2, 1), (1, 2, 0)]:
        kept = [i, j]
        fits.append(
            ap.fit_nonlinear_system(
                lambda b, k=kept: model(b)[:, k], S[:, kept], [0] * 5, None, "ml"
            )
        )
        close(fits[-1].params, fits[0].params, 1e-8)
        close(fits[-1].cov, fits[0].cov, 1e-7, 1e-16)
        data = {"s": S[:, i], "t": S[:, j], "p": P[:, i] - P[:, out], "q": P[:, j] - P[:, out]}
        linear = ap.fit_system(["s ~ p + q", "t ~ p + q"], data, "ml", "s_q = t_p")
        close(linear.fitted, model(fits[0].params.to_numpy())[:, kept], 1e-9)
        close(linear.loglik, fits[0].loglik)
    with pytest.raises(ap.EstimationError, match=r"singular.*'y2'.*leave one equation out"):
        ap.fit_nonlinear_system(model, S, [0] * 5)
    rounded = dict(zip("abcp", [*S.round(5).T, P[:, 0]], strict=True))
    with pytest.warns(ap.ArpanelWarning, match=r"nearly singular.*'c'"):
        ap.fit_system(["a ~ p", "b ~ p", "c ~ p"], rounded)


@pytest.mark.parametrize("method", ["fgls", "ml"])
@pytest.mark.parametrize("analytic", [True, False])
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_linear_function_reproduces_fit_system(method, analytic, unit):
    equations, data, designs, Y = simulate(7, 40, [2, 1, 3])
    data["y1"] *= unit
    data["y0"][3] = np.nan
    Y = pd.DataFrame({name: data[f"y{name[1]}"] for name in equations})
    J = sl.block_diag(*designs).reshape(3, 40, -1).transpose(1, 0, 2)
    linear = ap.fit_system(equations, data, method, cov="robust")
    start, jac = linear.params * 0, (lambda b: J) if analytic else None
    res = ap.fit_nonlinear_system(lambda b: J @ b, Y, start, jac, method, cov="robust")
    pd.testing.assert_series_equal(res.params, linear.params, rtol=1e-8, atol=0)
    pd.testing.assert_frame_equal(res.sigma, linear.sigma, rtol=1e-8, atol=0)
    close(res.std_errors, linear.std_errors, 1e-8)
    close([res.loglik, res.gnr().s2], [linear.loglik, linear.gnr().s2])
    close(res.breusch_pagan().statistic, linear.breusch_pagan().statistic, 1e-8)
    np.testing.assert_allclose(res.resid, linear.resid, atol=1e-8)
    assert (res.nobs, res.n_dropped) == (39, 1)


def test_nonlinear_ml_minimises_the_determinant():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 3, (90, 2))

    def func(b):
        return np.column_stack([b[0] * np.exp(-b[2] * x[:, 0]), b[1] * x[:, 1] ** b[2]])

    def log_det(b):
        return np.linalg.slogdet((Y - func(b)).T @ (Y - func(b)))[1]

    Y = func([5, 2, 0.7]) + rng.standard_normal((90, 2)) @ [[0.2, 0.3], [0, 0.2]]
    res = ap.fit_nonlinear_system(func, Y, [1, 1, 3], method="ml")
    b = res.params.to_numpy()
    close([log_det(b + h) - log_det(b - h) for h in 1e-6 * np.eye(3)], 0, atol=1e-13)
    J = np.column_stack([func(b + 1e-30j * e).imag.T.ravel() * 1e30 for e in np.eye(3)])
    close(res.cov, kronecker(J, Y, res.sigma)[1], 1e-8)
    close(res.sigma, res.resid.T @ res.resid / 90)
    assert res.gnr().explained_ss < 1e-16


def test_summary_dict_and_pickle():
    case = CASES[-1]
    res = ap.fit_system(case["equations"], reference(case["data"]), "ml", case["constraints"])
    copy = pickle.loads(pickle.dumps(res))
    assert json.loads(json.dumps(copy.to_dict(), allow_nan=False)) == res.to_dict()
    assert copy.summary() == res.summary()
    assert all(text in res.summary() for text in ("k_Intercept", "k_pl = l_pk", "Breusch-Pagan"))
    assert r"k\_pl" in res.to_latex()
    assert repr(pickle.loads(pickle.dumps(res.gnr()))) == repr(res.gnr())
    with pytest.raises(ValueError, match="read-only"):
        res.resid[0, 0] = 0
