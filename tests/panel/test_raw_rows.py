"""Deleting rows of the data, and the autocorrelations of the residuals, against brute force."""

import numpy as np
import pytest
from hypothesis import given
from test_wider_dense import Transformed, fitted, same, seeds

import arpanel as ap
import dense
from dense_wider import Case
from support import FIRM_YEAR, GRUNFELD, close, reference

pytestmark = pytest.mark.filterwarnings("ignore::arpanel.ArpanelWarning")


@given(seeds)
def test_deleting_a_row_of_a_wider_model(seed):
    case, _, res, errors = fitted(seed)
    own = slice(start := case.entity_dummies(case.data).shape[1], start + len(res.params))
    _, b, inverse, _ = case.gls(errors)
    found, weight = res.influence("raw"), np.linalg.inv(inverse[own, own])
    longest = max(case.entities(), key=len)
    for row in longest.index[[0, 2, -1]]:
        rest = Case(case.data.drop(row), case.keywords | {"method": "reml"})
        _, without, _, variance = rest.gls(errors)
        change, whole = (b - without)[own], Case(case.data, rest.keywords).gls(errors)[3]
        same(found.cooks_distance[row], change @ weight @ change / (len(change) * whole))
        same(
            found.filter(like="dfbetas").loc[row],
            change / np.sqrt(variance * np.diag(inverse)[own]),
        )
        x = np.column_stack([case.entity_dummies(longest), *case.design(longest)])
        precision, at = np.linalg.inv(case.covariance(longest, errors)), longest.index.get_loc(row)
        same(found.loo_resid[row], precision[at] @ (longest.y - x @ without) / precision[at, at])

    later = Case(case.data.drop([rows.index[0] for rows in case.entities()]), case.keywords)
    if later.data.wave.nunique() == case.data.wave.nunique():
        start = later.entity_dummies(later.data).shape[1]
        own, first = slice(start, start + len(res.params)), res.first_observation()
        _, without, inverse, _ = later.gls(errors)
        same(first.raw_params, without[own])
        same(first.raw_std_errors, res.sigma_eps * np.sqrt(np.diag(inverse)[own]))
        same(first.raw_shift, (without[own] - res.params) / res.std_errors)


@pytest.mark.parametrize(
    "keywords",
    [
        {"variance_ratio": 2.0},
        {"effects": "fixed"},
        {"effects": "none", "absorb": "year"},
        {"variance_ratio": 2.0, "first_observation": "drop"},
        {"effects": "fixed", "first_observation": "drop"},
    ],
    ids=str,
)
def test_deleting_a_row_is_fitting_again(keywords):
    data, keywords = reference("grunfeld_gaps.csv"), FIRM_YEAR | {"rho": 0.8} | keywords
    res = ap.fit(GRUNFELD, data, **keywords)
    found = res.influence("raw")
    for row in (0, 1, 7, 50, len(data) - 1):
        again = ap.fit(GRUNFELD, data.drop(row), **keywords)
        errors = res.std_errors * again.sigma_eps / res.sigma_eps
        close(
            found.filter(like="dfbetas").loc[row], (res.params - again.params) / errors, 1e-8, 1e-11
        )
        if "first_observation" not in keywords:
            forecast = again.predict_interval(data.loc[[row]]).iloc[0]
            close(found.loo_resid[row], data.inv[row] - forecast.prediction, 1e-8)
            close(found.studentized_resid[row], found.loo_resid[row] / forecast.std_error, 1e-8)


def test_rows_that_decide_something_alone(grunfeld):
    data = grunfeld[(grunfeld.firm != 3) | (grunfeld.year == 1940)].assign(
        once=lambda d: d.index == 5
    )
    res = ap.fit(GRUNFELD + " + once", data, **FIRM_YEAR, effects="fixed")
    assert res.influence("raw").loo_resid.isna().equals(data.once | (data.firm == 3))
    # Without the first year, the other years' dummies are measured from another base.
    raw = ap.fit(GRUNFELD + " + C(year)", grunfeld, **FIRM_YEAR).first_observation().raw_params
    assert raw.dropna().index.tolist() == ["value", "capital"]


@given(seeds)
def test_autocorrelations(seed):
    case, _, res, errors = fitted(seed)
    white, data, found = Transformed(case, errors), case.data, res.acf(3)
    annihilator = np.eye(len(data)) - white.x @ white.inverse @ white.x.T
    continuous = case.keywords["time_step"] == "continuous"
    clock = (data.groupby("id").t.rank() if continuous else data.t).to_numpy()
    used = (data.groupby("id").t.transform("size") > (case.effects == "fixed")).sum()
    for lag in (1, 2, 3):
        pairs = (data.id.to_numpy()[:, None] == data.id.to_numpy()) & (
            clock[:, None] - clock == lag
        )
        scale, r, row = used / pairs.sum(), white.resid, found.loc[lag]
        assert row.pairs == pairs.sum()
        close(row.acf, scale * (r @ pairs @ r) / (r @ r), 0, 1e-8)
        product, df = (pairs + 1.0 * pairs.T) / 2 @ annihilator, res.df_resid
        close((row.lower + row.upper) / 2, scale * np.trace(product) / df, 0, 1e-8)
        variance = 2 * (np.trace(product @ product) - np.trace(product) ** 2 / df) / (df * (df + 2))
        close((row.upper - row.lower) / 2, 1.96 * scale * np.sqrt(variance), 0.04)


def test_the_bands_allow_for_fixed_effects_and_show_a_wrong_model():
    data = dense.simulate(0, 2000, 5, constant=False)
    right = ap.fit_arrays(data.y, data.X, **data.keys, effects="fixed").acf()
    assert (right.acf < -0.05).all()
    assert right.acf.between(right.lower, right.upper).all()
    wrong = ap.fit_arrays(data.y, data.X, **data.keys, effects="fixed", ar=0).acf(7)
    assert wrong.acf[1] > wrong.upper[1]
    assert wrong.loc[5:, "acf"].isna().all()
