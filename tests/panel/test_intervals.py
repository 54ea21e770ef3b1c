"""Intervals of the variance parameters, against profiles of the dense likelihood."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import chi2

import arpanel as ap
import dense
from arpanel import _core
from dense_wider import draw_case
from support import FIRM_YEAR, GRUNFELD, close

pytestmark = pytest.mark.filterwarnings("ignore:.*(boundary|singular)")
CUT = chi2.ppf(0.95, 1) / 2


def fit(data, **keywords):
    return ap.fit_arrays(data.y, data.X, **data.keys, **keywords)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(
    ("shape", "keywords"),
    [
        ((1, 30), {"effects": "none"}),
        ((10, 5), {}),
        ((8, 7), {"effects": "fixed"}),
        ((12, 6), {"variance_ratio": 1.0}),
        ((15, 6), {"time_step": "continuous"}),
    ],
)
@pytest.mark.parametrize("seed", range(5))
def test_rho_is_rejected_just_beyond_its_bounds(seed, shape, keywords, method):
    data = dense.simulate(seed, *shape, rho=0.7, missing=0.1, constant="effects" not in keywords)

    def at(**more):
        given = {"time_step": 1, "method": method} | keywords | more
        return ap.fit_arrays(data.y, data.X, data.entity, data.time, **given)

    res = at()
    row = res.variance_components.loc["rho"]
    assert row.lower <= res.rho <= row.upper
    for bound in (row.lower, row.upper):
        if bound in (-1, 0) or bound > 1 - 1e-12:
            assert at(rho=bound * (1 - 1e-8)).loglik > res.loglik - CUT
        else:
            close(at(rho=bound).loglik, res.loglik - CUT, 0, 1e-4)


def dense_profile(case, build, start):
    """The highest log-likelihood of build(x), which gives the errors and sigma_eps."""
    return -minimize(lambda x: -case.gls(*build(x))[0], start, options={"gtol": 1e-4}).fun


@pytest.mark.parametrize("seed", [0, 1, 4])
def test_the_standard_deviations(seed):
    case = draw_case(seed, 6, 6, effects="random")[0]
    res = ap.fit(case.formula, case.data, "id", "t", **case.keywords)
    table, errors = res.variance_components, case.errors_of(res)

    def model(rho, sigma_eps, sigma_mu):
        return replace(
            errors, ar=[np.tanh(rho)], effects=np.array([[(sigma_mu / sigma_eps) ** 2]])
        ), sigma_eps

    for bound in table.loc["sigma_eps", ["lower", "upper"]]:
        best = dense_profile(case, lambda x, s=bound: model(x[0], s, x[1]), [0.3, 1])
        close(best, res.loglik - CUT, 0, 1e-4)
    for bound in table.loc["sigma_mu", ["lower", "upper"]]:
        best = dense_profile(case, lambda x, s=bound: model(x[0], np.exp(x[1]), s), [0.3, 0])
        assert best > res.loglik - CUT - 1e-4
        assert bound == 0 or best < res.loglik - CUT + 1e-4


def test_a_slope_of_a_wider_model():
    case = draw_case(2, 8, 6, random="0 + z", ar=0, ma=1)[0]
    res = ap.fit(case.formula, case.data, "id", "t", **case.keywords)
    table, errors = res.variance_components, case.errors_of(res)

    def model(ma, log_sigma, slope):
        effects = np.array([[(slope / np.exp(log_sigma)) ** 2]])
        return replace(errors, ma=[ma], effects=effects), np.exp(log_sigma)

    for bound in table.loc["sd(z)", ["lower", "upper"]]:
        best = dense_profile(case, lambda x, s=bound: model(np.sin(x[0]), x[1], s), [0, 0])
        close(best, res.loglik - CUT, 0, 1e-4)
    low, high = (
        dense_profile(case, lambda x, m=it: model(m, *x), [0, 1]) for it in (-1, table.upper["ma1"])
    )
    close(high, res.loglik - CUT, 0, 1e-4)
    assert low > high
    assert table.lower["ma1"] == -1
    close(table.lower["rho"], -0.5, 1e-3)
    assert "Wald's" not in res.summary()


@pytest.mark.parametrize(
    "keywords", [{"variance": "C(firm)"}, {"variance": "np.log(value)", "ar": 2}]
)
def test_searches_pass_through_an_effect_of_no_variance(keywords):
    res = ap.fit(GRUNFELD, ap.datasets.grunfeld(), **FIRM_YEAR, **keywords)
    assert res.variance_components.lower["sigma_mu"] == 0
    assert "Wald's" not in res.summary()


def test_a_boundary_has_an_interval_on_one_side():
    res = fit(dense.simulate(3, 10, 6, rho=0, ratio=0), rho=0.6)
    row = res.variance_components.loc["sigma_mu"]
    assert row.estimate == row.lower == 0 < row.upper < 2
    assert res.variance_components.loc["rho"][1:].isna().all()

    data = dense.simulate(0, 30, 8, constant=False)
    data.y += np.random.default_rng(0).standard_normal(30)[data.entity] * data.time
    res = fit(data, effects="fixed")
    row = res.variance_components.loc["rho"]
    assert res.rho > 1 - 2e-10
    assert row.upper == 1
    close(fit(data, effects="fixed", rho=row.lower).loglik, res.loglik - CUT, 0, 1e-4)


def test_other_levels_and_the_plot(result):
    assert "90%" not in result.summary(0.8).split("rho")[1]
    lower = float(result.summary(0.8).split("rho")[1].split()[2])
    held = ap.fit(GRUNFELD, ap.datasets.grunfeld(), **FIRM_YEAR, rho=lower)
    close(result.loglik - held.loglik, chi2.ppf(0.8, 1) / 2, 1e-4)
    rhos, curve = result.plot("likelihood").lines[0].get_data()
    bounds = result.variance_components.loc["rho", ["lower", "upper"]]
    close(np.interp(bounds, rhos, curve), -CUT, 1e-4)
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


def test_a_large_sample_has_walds_intervals_and_makes_no_pass(monkeypatch):
    data = dense.simulate(0, 4000, 8)
    res = fit(data)
    monkeypatch.delattr(_core, "accumulate")
    row = res.variance_components.loc["rho"]
    monkeypatch.undo()
    falls = [res.loglik - fit(data, rho=it).loglik for it in (row.lower, row.upper)]
    close(np.sqrt(falls), np.sqrt(CUT), 0.03)  # so each bound is right to 3% of its distance


def test_few_entities_need_a_profile_however_many_rows_they_have():
    data = dense.simulate(0, 6, 20_000, k=5, ratio=4)
    res = fit(data)
    row = res.variance_components.loc["sigma_mu"]
    ratio = (row.upper / res.sigma_eps) ** 2
    close(res.loglik - fit(data, variance_ratio=ratio).loglik, CUT, 1e-3)
    # Once the rows are changed, the summary says what it falls back on.
    other = fit(data)
    data.y[0] += 1
    assert "Wald's" in other.summary()
    assert "Wald's" not in res.summary()
