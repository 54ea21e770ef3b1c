"""Continuous time against dense matrices, and in any unit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import arpanel as ap
import dense
from support import FIRM_YEAR, GRUNFELD, close, effects_of

CONTINUOUS = {"time_step": "continuous"}
START = pd.Timestamp("2021-03-01")


def visits(seed, entities=40, each=6, rho=0.6):
    rng = np.random.default_rng(seed)
    times = rng.uniform(0.05, 2, (entities, each)).cumsum(axis=1)
    u = [np.linalg.cholesky(dense.covariance(t, rho, 2)) @ rng.standard_normal(each) for t in times]
    X = np.c_[np.ones(times.size), rng.standard_normal((times.size, 2))]
    data = dense.Data(X.sum(axis=1) + np.ravel(u), X, np.arange(times.size) // each, times.ravel())
    return data.take(rng.permutation(times.size)[:-entities])


def fit(data, time=None, **keywords):
    time = data.time if time is None else time
    return ap.fit_arrays(data.y, data.X, data.entity, time, **CONTINUOUS, **keywords)


def half_life(res):
    return res.to_dict()["half_life"]["estimate"]


@pytest.mark.filterwarnings("ignore::arpanel.ArpanelWarning")
@settings(max_examples=20)
@given(st.integers(0, 10**6), st.floats(0, 0.98), st.sampled_from([0.0, 1.5, np.inf]))
def test_against_dense_matrices(seed, rho, ratio):
    data = visits(seed, entities=10)
    data.X = data.X[:, 1:]
    res = fit(data, rho=rho, **effects_of(ratio))
    b, _, r = dense.gls(data, rho, ratio)
    close(res.params, b, 1e-8)
    close(res.whitened_resid, r, 1e-7, 1e-9)
    close(res.loglik, dense.loglik(data, rho, ratio, True))
    for kind in ("individual", "pooled"):
        close(res.leverage(kind), dense.leverage(data, data.X, rho, ratio, kind), 1e-7, 1e-10)
    found = ap.transform(data.X, data.entity, data.time, rho=rho, **effects_of(ratio), **CONTINUOUS)
    close(found, dense.transform(data, data.X, rho, ratio), 1e-8, 1e-10)


def test_the_optimum_and_the_half_life():
    data = visits(1)
    res = fit(data)
    for rho, ratio in [(1.001, 1), (0.999, 1), (1, 1.001), (1, 0.999)]:
        assert dense.loglik(data, res.rho * rho, res.variance_ratio * ratio, True) < res.loglik
    close(res.rho ** half_life(res), 0.5)
    assert res.time_step == "continuous"
    assert "half_life" in res.summary()
    assert list(res.variance_components.index) == ["rho", "sigma_eps", "sigma_mu"]


def test_whole_times_give_the_discrete_fit(grunfeld):
    data = grunfeld.drop(grunfeld.index[3::7]).eval("inv = log(inv)")
    res, steps = (ap.fit(GRUNFELD, data, **FIRM_YEAR, **step) for step in (CONTINUOUS, {}))
    close(res.loglik, steps.loglik)
    close(res.variance_components.iloc[:2, :2], steps.variance_components.iloc[:2, :2], 1e-5)
    new = grunfeld.assign(year=1957)
    close(res.predict_interval(new), steps.predict_interval(new), 1e-5)


@pytest.mark.parametrize("effects", ["random", "fixed", "none"])
@pytest.mark.parametrize(
    ("convert", "days"),
    [
        (lambda t: t * 86_400 + 1.6e9, 1 / 86_400),
        (lambda t: np.rint(t * 86_400e9).astype(np.int64) + 16 * 10**17, 1 / 86_400e9),
        (lambda t: t / 365.25 + 2021, 365.25),
        (lambda t: t * 1e-9, 1e9),
        (lambda t: pd.to_timedelta(t, "D"), 1),
        (lambda t: START + pd.to_timedelta(t, "D"), 1),
        (lambda t: START.tz_localize("Europe/Oslo") + pd.to_timedelta(t + 24, "D"), 1),
        (lambda t: (START + pd.to_timedelta(t, "D")).astype(str), 1),
    ],
)
def test_the_unit_of_time_does_not_matter(effects, convert, days):
    data = visits(2)
    data.X = data.X[:, 1:]
    expected = fit(data, effects=effects)
    res = pickle.loads(pickle.dumps(fit(data, convert(data.time), effects=effects)))
    close(res.loglik, expected.loglik)
    close(res.params, expected.params, 1e-6)
    close(res.std_errors, expected.std_errors, 1e-6)
    for name, value in expected.to_dict()["half_life"].items():
        close(res.to_dict()["half_life"][name] * days, value, 1e-5)
    ours, theirs = (each.diagnostics().astype(float) for each in (res, expected))
    ours["whitened_resid"] *= expected.sigma_eps / res.sigma_eps  # that is per unit of time
    close(ours, theirs, 1e-4, 1e-6)
    close(res.first_observation().shift, expected.first_observation().shift, 1e-4)
    close(res.leverage_path(), expected.leverage_path(), 1e-4, 1e-7)
    for test in ("mundlak_test", "gnr_test"):
        close(getattr(res, test)().statistic, getattr(expected, test)().statistic, 1e-4, 1e-7)
    new, later = {"new_data": data.X[:9], "entity": data.entity[:9]}, data.time[:9] + 0.4
    found = res.predict_interval(**new, time=convert(later))
    close(found, expected.predict_interval(**new, time=later), 1e-5)


def test_a_forecast_between_and_after_visits():
    data = visits(3)
    res = fit(data)
    rows = next(data.groups())
    for at in (data.time[rows[:2]].mean(), data.time[rows[-1]] + 0.3):
        V = dense.covariance(np.append(data.time[rows], at), res.rho, res.variance_ratio)
        expected = V[-1, :-1] @ np.linalg.solve(V[:-1, :-1], res.resid[rows])
        close(res.predict(np.zeros((1, 3)), entity=[0], time=[at]), expected, 1e-8)


def test_no_positive_correlation_is_a_boundary():
    data = dense.simulate(4, entities=60, rho=-0.5)
    with pytest.warns(ap.ArpanelWarning, match="rho is estimated on its boundary, 0"):
        res = fit(data)
    assert res.rho == half_life(res) == 0
    close(res.loglik, ap.fit_arrays(data.y, data.X, **data.keys, rho=0).loglik)
    assert res.lr_test("rho").pvalue == 1
    assert np.isfinite(res.variance_components.std_error[1:]).all()


def test_the_test_of_rho_is_one_sided():
    from scipy.stats import chi2

    test = fit(visits(5, rho=0.05)).lr_test("rho")
    close(test.pvalue, chi2.sf(test.statistic, 1) / 2)


@pytest.mark.parametrize("tied", [0.3, 0.1 + 0.2])
def test_a_tie_is_an_error(tied):
    with pytest.raises(ap.InputError, match=r"duplicate.*at time 0\.3, in rows 1 and 3"):
        ap.fit_arrays(np.arange(5.0), np.ones(5), time=[0.1, 0.3, 0.35, tied, 0.9], **CONTINUOUS)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"rho": -0.2}, "negative in continuous time"), ({"method": "fgls"}, "fgls")],
)
def test_refusals(keywords, message):
    with pytest.raises(ap.InputError, match=message):
        fit(visits(6), **keywords)


def test_missing_and_infinite_times():
    data = visits(7)
    lacking = np.arange(len(data.y)) % 10 == 0
    close(fit(data, np.where(lacking, np.nan, data.time)).loglik, fit(data.take(~lacking)).loglik)
    with pytest.raises(ap.InputError, match="infinite"):
        fit(data, np.where(lacking, np.inf, data.time))


def test_irregular_times_are_pointed_to_it():
    data = visits(8)
    with pytest.raises(ap.InputError, match='time_step="continuous"'):
        ap.fit_arrays(data.y, data.X, data.entity, data.time)


def test_fit_many_and_fit_nonlinear():
    data = visits(9, entities=80)
    frame = pd.DataFrame({"y": data.y, "a": data.X[:, 1], "b": data.X[:, 2], "id": data.entity})
    many = ap.fit_many("y ~ a + b", frame, data.entity % 2, "id", data.time, **CONTINUOUS)
    odd = fit(data.take(data.entity % 2 == 1))
    close(many.loc[1, ["loglik", "half_life"]].astype(float), [odd.loglik, half_life(odd)], 1e-6)
    seconds = {"entity": data.entity, "time": data.time * 86_400e3, **CONTINUOUS}
    curve = ap.fit_nonlinear(lambda b: data.X @ np.exp(b), data.y, [0.1] * 3, **seconds)
    linear = fit(data, method="ml")
    close([*np.exp(curve.params), curve.loglik], [*linear.params, linear.loglik], 1e-6)


@pytest.mark.parametrize("kind", ["leverage_path", "likelihood"])
def test_plots_are_against_the_half_life(kind):
    from matplotlib.figure import Figure

    data = visits(10)
    res = fit(data, START + pd.to_timedelta(data.time, "D"))
    ax = res.plot(kind, Figure().subplots())
    assert ax.get_xlabel() == "half-life (days)"
    assert ax.get_xlim()[0] < half_life(res) < ax.get_xlim()[1]
