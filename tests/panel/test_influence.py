"""Deletion diagnostics against refitting."""

import numpy as np
import pytest

import arpanel as ap
import dense
from support import FIRM_YEAR, GRUNFELD, close, effects_of

RHO = 0.7


@pytest.fixture(params=[(0, 3), (2.0, 3), (np.inf, 3), (2.0, 13)], ids=str)
def case(request):
    """A fit, and its transformed regression with any dummies written out."""
    ratio, k = request.param
    data = dense.simulate(1, 14, 7, k, missing=0.15, constant=np.isfinite(ratio))
    data = data.take(np.random.default_rng(1).permutation(len(data.y)))
    res = ap.fit_arrays(data.y, data.X, **data.keys, rho=RHO, **effects_of(ratio))
    X = data.X if np.isfinite(ratio) else np.column_stack([data.X, data.dummies()])
    Z = dense.transform(data, np.column_stack([X, data.y]), RHO, ratio if np.isfinite(ratio) else 0)
    return data, res, Z[:, :-1], Z[:, -1]


def refit(X, y, gone, k):
    X, y = np.delete(X, gone, axis=0), np.delete(y, gone)
    X = X[:, X.any(axis=0)]
    b, inverse, resid = dense.least_squares(X, y)
    return b, np.diag(inverse)[:k], np.sqrt(resid @ resid / (len(y) - X.shape[1]))


def cook_and_dfbetas(res, b, s):
    change = res.params.to_numpy() - b[: len(res.params)]
    cook = change @ np.linalg.solve(res.cov, change) / len(change)
    return [cook, *(change / (s * res.std_errors / res.sigma_eps))]


def test_rows(case):
    _, res, X, y = case
    full, h = dense.least_squares(X, y), dense.hat(X)
    expected = []
    for t in range(len(y)):
        b, _, s = refit(X, y, t, len(res.params))
        cook, *betas = cook_and_dfbetas(res, b, s)
        dffits = X[t] @ (full[0] - b) / (s * np.sqrt(h[t]))
        expected.append([cook, full[2][t] / (s * np.sqrt(1 - h[t])), dffits, *betas])
    found = res.influence()
    assert list(found)[:4] == ["cooks_distance", "studentized_resid", "dffits", "dfbetas_x0"]
    close(found, expected, 1e-8, 1e-12)


def test_entities(case):
    data, res, X, y = case
    refits = [refit(X, y, rows, len(res.params)) for rows in data.groups()]
    expected = [cook_and_dfbetas(res, b, s) for b, _, s in refits]
    close(res.influence("entity"), expected, 1e-8, 1e-12)


def test_first_rows(case):
    data, res, X, y = case
    k = len(res.params)
    b, variances, _ = refit(X, y, data.first_rows(), k)
    found = res.first_observation()
    close(found.params, b[:k])
    close(found.std_errors, res.sigma_eps * np.sqrt(variances))
    close(found.shift, (b[:k] - res.params) / res.std_errors, 1e-8)
    close(found.efficiency, (res.std_errors / found.std_errors) ** 2)


def test_flags(case):
    data, res, X, _ = case
    expected = np.zeros(len(X), bool)
    for rows in data.groups():
        expected[rows] = dense.hat(X[rows]) >= 2 * np.linalg.matrix_rank(X[rows]) / len(rows)
    assert (res.high_leverage() == expected).all()
    assert (res.high_leverage("pooled") == (dense.hat(X) >= 2 * X.shape[1] / len(X))).all()


def test_leverage_path(case):
    data, res, _, _ = case
    path = res.leverage_path([-0.9, 0.2])
    assert list(path.index) == [-0.9, 0.2]
    assert list(path.columns) == list(range(14))
    for rho, row in path.iterrows():
        h = dense.leverage(data, data.X, rho, res.variance_ratio, "individual")
        close(row, h[data.first_rows()])


def test_a_row_that_alone_determines_a_coefficient(grunfeld):
    grunfeld["spike"] = grunfeld.index == 30
    res = ap.fit(GRUNFELD + " + spike", grunfeld, **FIRM_YEAR, rho=0, effects="none")
    assert list(res.influence().cooks_distance.isna().to_numpy().nonzero()[0]) == [30]
    assert list(res.influence("entity").dropna().index) == [1, *range(3, 11)]


def test_coefficients_that_need_the_first_rows(grunfeld):
    res = ap.fit(GRUNFELD + " + C(year)", grunfeld, **FIRM_YEAR)
    with pytest.warns(ap.ArpanelWarning, match="no estimate of Intercept"):
        found = res.first_observation()
    assert list(found.params.dropna().index) == ["value", "capital"]
    data = dense.Data(
        grunfeld.inv.to_numpy(), None, grunfeld.firm.to_numpy(), grunfeld.year.to_numpy()
    )
    years = data.time[:, None] == np.arange(1935, 1955)
    Z = np.column_stack([grunfeld[["value", "capital"]], years, data.y])
    Z = dense.transform(data, Z, res.rho, res.variance_ratio)[data.time > 1935]
    close(found.params.dropna(), np.linalg.lstsq(Z[:, :-1], Z[:, -1], rcond=1e-12)[0][:2], 1e-8)


def test_a_fit_that_dropped_the_first_rows(grunfeld):
    res = ap.fit(
        GRUNFELD, grunfeld, **FIRM_YEAR, effects="fixed", rho=0.6, first_observation="drop"
    )
    close(res.first_observation().params, res.params)
    for figures in (res.leverage(), res.leverage("pooled"), res.influence().dffits):
        assert (np.isnan(figures) == (grunfeld.year == 1935)).all()
    close(np.nansum(res.leverage()), 30)
    close(np.nansum(res.leverage("pooled")), 12)
