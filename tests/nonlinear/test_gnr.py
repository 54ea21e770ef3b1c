"""gnr_test against explicit regressions, dense conditional means and simulation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import arpanel as ap
import dense
from arpanel import _core
from arpanel._model.options import ErrorModel
from support import FIRM_YEAR, GRUNFELD, close

pytestmark = pytest.mark.filterwarnings("ignore::arpanel.ArpanelWarning")


def f_test(e, own, added):
    """The statistic and both degrees of freedom."""
    small, large = np.column_stack(own), np.column_stack([*own, *added])
    rss = [((e - x @ np.linalg.lstsq(x, e, rcond=1e-11)[0]) ** 2).sum() for x in (small, large)]
    ranks = [np.linalg.matrix_rank(x, 1e-9) for x in (small, large)]
    count, df = ranks[1] - ranks[0], len(e) - ranks[1]
    return (rss[0] - rss[1]) / count / (rss[1] / df), count, df


def check(test, statistic, count, df):
    close(test.statistic, statistic, 1e-6)
    assert (test.df, test.distribution) == (count, f"F({count}, {df})")
    assert test.df_denom == df
    close(test.pvalue, stats.f.sf(statistic, count, df), 1e-5)


@pytest.mark.parametrize("linear", [True, False])
def test_one_series_against_the_textbook_regressions(linear):
    data = dense.simulate(4, 1, 80, 3, ratio=0)
    x, z, trend = data.X[:, 1], data.X[:, 2], np.arange(80.0)

    def func(b):
        return b[0] + b[1] * trend + (b[2] * x if linear else np.exp(b[2] * x))

    def innovations(p):
        u = y - func(p)
        return u[1:] - p[3] * u[:-1]

    y = data.y - x - 0.8 * z + func([0, 0.1, 0.5])
    p = optimize.least_squares(innovations, [1, 0.1, 0.5, 0.5], "cs", xtol=1e-15, ftol=None).x
    u, rho, e = y - func(p), p[3], innovations(p)
    J = np.column_stack([x**0, trend, x if linear else x * np.exp(p[2] * x)])
    res = ap.fit_arrays(y, J) if linear else ap.fit_nonlinear(func, y, [0, 0, 0.1])
    own = [J[1:] - rho * J[:-1], u[:-1]]
    check(res.gnr_test(z), *f_test(e, own, [z[1:] - rho * z[:-1]]))
    check(res.gnr_test(common_factor=True), *f_test(e, own, [J[:-1]]))
    assert res.gnr_test(common_factor=True).df == 1
    # Residuals before the sample are replaced by their expectations.
    past = np.r_[rho**3 * u[0], rho**2 * u[0], rho * u[0], u]
    check(res.gnr_test(), *f_test(e, own, [past[2:-2]]))
    check(res.gnr_test(order=3), *f_test(e, own, [past[2:-2], past[1:-3], past[:-4]]))


def test_with_rho_held_at_zero_it_is_the_breusch_godfrey_regression():
    data = dense.simulate(1, 1, 50, 2, rho=0.2)
    u = data.y - data.X @ dense.least_squares(data.X[1:], data.y[1:])[0]
    test = ap.fit_arrays(data.y, data.X, rho=0).gnr_test()
    check(test, *f_test(u[1:], [data.X[1:]], [u[:-1]]))


def test_lags_cross_neither_entities_nor_gaps():
    data = dense.simulate(2, 12, 9, 2, ratio=0, missing=0.2)
    data = data.take(np.random.default_rng(0).permutation(len(data.y)))
    res = ap.fit_arrays(data.y, data.X, effects="none", rho=0.4, **data.keys)
    u = data.y - data.X @ dense.gls(data, 0.4, 0, drop=True)[0]
    Z = dense.transform(data, np.column_stack([data.X, u]), 0.4, 0, drop=True)
    x = pd.Series(data.X[:, 1], [data.entity, data.time])
    lag = x.reindex(pd.MultiIndex.from_arrays([data.entity, data.time - 1])).to_numpy()
    follows, used = ~np.isnan(lag), ~np.isnan(Z[:, 0])
    new = np.zeros(len(u))
    new[follows] = dense.least_squares(Z[follows, :2], lag[follows])[2]
    check(res.gnr_test(common_factor=True), *f_test(Z[used, 2], [Z[used, :2]], [new[used]]))


@given(st.integers(0, 999), st.floats(-0.9, 0.9), st.floats(0.1, 9) | st.just(np.inf))
def test_innovations_are_errors_of_the_dense_conditional_mean(seed, rho, ratio):
    data = dense.simulate(seed, 1, 12, 2, missing=0.3)
    fixed, u, n = np.isinf(ratio), data.y, len(data.y)

    def predictions(rho, ratio):
        """With their standard deviations."""
        S = dense.covariance(data.time, rho, 0)
        D = np.eye(n) - np.eye(n, k=-1) if fixed else np.eye(n)
        D = D[int(fixed) :]
        L = np.linalg.cholesky(D @ (S if fixed else S + ratio) @ D.T)
        return u[int(fixed) :] - np.diag(L) * np.linalg.solve(L, D @ u), np.diag(L)

    panel = _core.Panel(n, None, data.time, None, 1, 1)
    model = ErrorModel(rho, ratio, "fixed" if fixed else "random")
    table = _core.innovations(panel, (u, u), 0, 0, model, 1)[int(fixed) :]
    mean, sd = predictions(rho, ratio)
    close(table[:, -1], (u[int(fixed) :] - mean) / sd, atol=1e-10)
    close(table[:, 0], table[:, -1], atol=1e-12)
    by_rho = predictions(rho + 1e-6, ratio)[0] - predictions(rho - 1e-6, ratio)[0]
    close(table[:, 2], by_rho / 2e-6 / sd, atol=1e-6)
    by_ratio = predictions(rho, ratio + 1e-6)[0] - predictions(rho, ratio - 1e-6)[0]
    close(table[:, 1], by_ratio / 2e-6 / sd, atol=1e-6)


@pytest.mark.parametrize("effects", ["random", "fixed"])
def test_size_in_short_panels(effects):
    pvalues = []
    for seed in range(200):
        data = dense.simulate(seed, 150, 5, 3, missing=0.05)
        y = data.y - data.X[:, 2]
        res = ap.fit_arrays(y, data.X[:, :2], effects=effects, method="fgls", **data.keys)
        tests = res.gnr_test(), res.gnr_test(common_factor=True), res.gnr_test(data.X[:, 2])
        pvalues.append([test.pvalue for test in tests])
    assert all(stats.kstest(column, "uniform").pvalue > 0.005 for column in np.transpose(pvalues))


@pytest.mark.parametrize("effects", ["random", "fixed"])
def test_power_against_a_second_lag(effects):
    rng = np.random.default_rng(0)
    u = rng.standard_normal((500, 40))
    for t in range(2, 40):
        u[:, t] += 0.3 * u[:, t - 1] + 0.35 * u[:, t - 2]
    x = rng.standard_normal(4000)
    y = x + (u[:, -8:] + rng.standard_normal((500, 1))).ravel()
    res = ap.fit_arrays(y, x, np.arange(4000) // 8, effects=effects)
    assert res.gnr_test().pvalue < 1e-6


@pytest.mark.parametrize("effects", ["random", "fixed", "none"])
def test_degrees_of_freedom_are_counted_by_rank(grunfeld, effects):
    data = grunfeld.drop(index=[7, 50]).assign(size=lambda d: d["firm"] ** 0.5)

    def test(formula, frame=data):
        return ap.fit(formula, frame, effects=effects, **FIRM_YEAR).gnr_test(common_factor=True)

    assert test(GRUNFELD + " + year + size").df == 2
    assert test(GRUNFELD + " + C(year)").df == 2
    moved = data.assign(value=data["value"] * 1e-6 + 10, inv=data["inv"] + 1e6)
    close(test(GRUNFELD, moved).statistic, test(GRUNFELD).statistic, 1e-5)


def test_every_way_to_give_omitted_variables(grunfeld):
    res = ap.fit("inv ~ value", grunfeld, cov="cluster", **FIRM_YEAR)
    added = grunfeld[["capital"]].assign(square=grunfeld["value"] ** 2)
    expected = res.gnr_test(added)
    assert (expected.distribution, expected.null) == ("F(2, 8)", "no effect of capital, square")
    for test in (
        res.gnr_test(added.to_numpy()),
        res.gnr_test(dict(added.items())),
        res.gnr_test(["capital", "square"], data=added),
        res.gnr_test("capital + I(value**2) + value", data=grunfeld),
    ):
        close(test.statistic, expected.statistic)
    assert res.gnr_test("C(year)", data=grunfeld.assign(year=grunfeld["year"] % 3)).df == 2


def test_rows_that_lack_an_omitted_variable_leave_both_fits(grunfeld):
    data = grunfeld.assign(lag=grunfeld.groupby("firm")["value"].shift())
    data.loc[data["firm"] == 2, "lag"] = np.nan
    tests = (
        ap.fit(GRUNFELD, frame, cluster=frame["firm"] // 2, **FIRM_YEAR).gnr_test("lag", data=frame)
        for frame in (data, data.dropna())
    )
    close(*(test.statistic for test in tests))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r, d: r.gnr_test(d["value"] * 2), "nothing to test"),
        (lambda r, d: r.gnr_test("value"), "data="),
        (lambda r, d: r.gnr_test(data=d), "data="),
        (lambda r, d: r.gnr_test("valeu", data=d), "valeu"),
        (lambda r, d: r.gnr_test("inv ~ year", data=d), "no response"),
        (lambda r, d: r.gnr_test(np.ones(5)), "5 rows"),
        (lambda r, d: r.gnr_test(d["year"][::-1]), "another order"),
        (lambda r, d: r.gnr_test(np.full(200, np.inf)), "infinite"),
        (lambda r, d: r.gnr_test(order=0), "order"),
        (lambda r, d: r.gnr_test(order=20), "too high"),
        (lambda r, d: r.gnr_test(common_factor="yes"), "True or False"),
    ],
)
def test_bad_requests(result, grunfeld, ask, message):
    with pytest.raises(ap.InputError, match=message):
        ask(result, grunfeld)


def test_three_periods_with_fixed_effects_cannot_show_a_second_lag():
    data = dense.simulate(0, 200, 3, 2, constant=False)
    with pytest.raises(ap.InputError, match="nothing to test"):
        ap.fit_arrays(data.y, data.X, effects="fixed", **data.keys).gnr_test()
