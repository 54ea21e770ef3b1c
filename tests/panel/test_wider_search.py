"""The search of the wider models: boundaries, units, large panels, and many groups."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

import arpanel as ap
from dense_wider import draw_case
from support import close

quiet = pytest.mark.filterwarnings("ignore::arpanel.ArpanelWarning")


def fit(case, data=None, **more):
    data = case.data if data is None else data
    return ap.fit(case.formula, data, "id", "t", **case.keywords | more)


def balanced(errors, seed=0):
    entity, time = np.divmod(np.arange(errors.size), errors.shape[1])
    x = np.random.default_rng(seed + 99).standard_normal(errors.size)
    return pd.DataFrame({"id": entity, "t": time, "x": x, "y": 1 + x + errors.ravel()})


def ar1(entities, periods, rho=0.5, seed=0):
    shocks = np.random.default_rng(seed).standard_normal((entities, periods + 30))
    return lfilter([1], [1, -rho], shocks)[:, 30:]


def on(data, **keywords):
    return ap.fit("y ~ x", data, "id", "t", **keywords)


def test_no_nugget():
    """Errors that are smoother than AR(1) would need a negative one."""
    data = balanced(lfilter([1, 0.5], [1], ar1(30, 12)))
    with pytest.warns(ap.ArpanelWarning, match="the model without nugget= fits as well"):
        res = on(data, nugget=True, effects="none")
    nugget = res.variance_components.loc["nugget"]
    assert nugget.estimate == 0
    assert np.isnan(nugget.std_error)
    close(res.loglik, on(data, effects="none").loglik, 0, 1e-9)


def test_no_slope():
    errors = ar1(30, 8, 0) + ar1(30, 1, 0, seed=1)
    centred = np.arange(8) - 3.5
    errors -= np.outer(errors @ centred / (centred @ centred), centred)
    data = balanced(errors).assign(c=lambda d: d.t - 3.5)
    with pytest.warns(ap.ArpanelWarning, match="singular, with no variance for c"):
        res = on(data, random="c", random_cov="diagonal", ar=0)
    assert res.random_cov.loc["c", "c"] == 0
    close(res.loglik, on(data, ar=0).loglik, 0, 1e-9)


def test_a_unit_root_in_the_ma_terms():
    data = balanced(np.diff(ar1(5, 41, 0)))
    with pytest.warns(ap.ArpanelWarning, match="MA polynomial is estimated on its boundary"):
        assert on(data, ar=0, ma=1, effects="none").ma_params["ma1"] == -1


@pytest.mark.parametrize("keywords", [{"weights": "w"}, {"ar": 2}, {"ma": 1}])
def test_a_unit_root(keywords):
    errors = lfilter([1], [1, -1.1], ar1(40, 12, 0))
    with pytest.warns(ap.ArpanelWarning, match="unit root"):
        res = on(balanced(errors).assign(w=2.0), effects="fixed", **keywords)
    assert res.converged
    close(res.ar_params.sum(), 1, 0, 3e-10)


@quiet
@pytest.mark.parametrize(
    "keywords", [{}, {"effects": "fixed"}, {"rho": 0.3}, {"variance_ratio": 2.0}]
)
def test_equal_weights_give_the_plain_model(keywords):
    data = balanced(ar1(20, 8) + ar1(20, 1, seed=1)).assign(w=1.0).sample(frac=0.9, random_state=0)
    res, plain = on(data, weights="w", **keywords), on(data, **keywords)
    close(
        [res.loglik, res.aic, res.rho, res.sigma_eps],
        [plain.loglik, plain.aic, plain.rho, plain.sigma_eps],
        1e-6,
    )
    close(res.theta, plain.theta, 1e-6)
    close(res.diagnostics().astype(float), plain.diagnostics().astype(float), 1e-5, 1e-7)
    close(res.leverage_path(), plain.leverage_path(), 1e-5, 1e-9)
    pd.testing.assert_frame_equal(
        res.first_observation().entities, plain.first_observation().entities, rtol=1e-5
    )
    close(res.lr_test("rho").statistic, plain.lr_test("rho").statistic, 1e-6)
    close(res.mundlak_test().statistic, plain.mundlak_test().statistic, 1e-4)


@quiet
def test_units_do_not_matter():
    keywords = {"weights": "w", "variance": "size", "random": "d", "nugget": True}
    case = draw_case(3, 60, time_step="continuous", **keywords)[0]
    data = case.data
    other = data.assign(
        t=data.t * 86400,
        w=data.w * 1e9,
        size=data["size"] * 1e6 + 1e8,
        d=data.d * 1e-3 + 2,
        y=data.y * 1e4,
    )
    res, scaled = fit(case, method="ml"), fit(case, other, method="ml")
    close(scaled.loglik + len(data) * np.log(1e4), res.loglik, 0, 1e-7)
    close(scaled.tstats["x"], res.tstats["x"], 1e-5)
    close(scaled.leverage(), res.leverage(), 0, 1e-5)
    close(scaled.variance_components.loc["nugget"], res.variance_components.loc["nugget"], 1e-3)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_standard_errors_are_from_the_observed_information(method):
    keywords = {"random": "z", "variance": "grade + np.log(size)", "ma": 1, "method": method}
    case = draw_case(11, 40, **keywords)[0]
    res = fit(case)
    table, fitted = res.variance_components.drop("rho"), case.errors_of(res)

    def loglik(step):
        v = table.estimate + step * table.std_error
        sizes = v[["sigma_mu", "sd(z)"]].to_numpy() / v["sigma_eps"]
        r = v["corr(Intercept, z)"]
        errors = replace(fitted, ar=[v["ar1"]], ma=[v["ma1"]], power=v["log_sd(np.log(size))"])
        errors.effects = np.outer(sizes, sizes) * [[1, r], [r, 1]]
        errors.sd_ratios = {"b": v["sd_ratio[b]"], "c": v["sd_ratio[c]"]}
        return case.gls(errors, v["sigma_eps"])[0]

    steps, centre = 0.005 * np.eye(len(table)), loglik(0)
    second = np.zeros(steps.shape)
    for i, j in zip(*np.tril_indices(len(table)), strict=True):
        second[i, j] = second[j, i] = (
            loglik(steps[i] + steps[j]) + loglik(-steps[i] - steps[j]) - 2 * centre
        )
    own = np.diag(second) / 4
    hessian = (second - own - own[:, None]) / (2 * 0.005**2)
    close(np.diag(np.linalg.inv(-hessian)), 1, 2e-3)


LARGE = [
    {"weights": "w", "absorb": "wave"},
    {"variance": "grade + np.log(size)", "effects": "fixed"},
    {"random": "d + z", "method": "ml"},
    {"ma": 1},
    {"rho_by": "arm", "nugget": True, "time_step": "continuous"},
]


def large_case(keywords):
    """Copies of a small panel, whose ML estimates are those of one copy."""
    case = draw_case(5, 120, **keywords | {"method": "ml"})[0]
    return case, pd.concat([case.data.assign(id=case.data.id + 120 * i) for i in range(30)])


@quiet
@pytest.mark.parametrize("keywords", LARGE, ids=str)
def test_a_large_panel_has_the_same_optimum_on_any_thread_count(keywords):
    case, data = large_case(keywords)
    small, one, three = fit(case), fit(case, data, threads=1), fit(case, data, threads=3)
    close(one.loglik, 30 * small.loglik, 0, 1e-6)
    close((one.params - small.params) / one.std_errors, 0, 0, 1e-3)
    assert one.loglik == three.loglik
    assert one.params.equals(three.params)


def test_ten_thousand_variances():
    sizes = np.exp(np.random.default_rng(1).normal(size=(10_000, 1)))
    data = balanced(sizes * ar1(10_000, 12))
    res = on(data, variance="C(id)", effects="none", method="ml")
    assert res.converged
    assert len(res.variance_components) == 3 + 9_999
    assert len(res.summary().splitlines()) < 30
    # At the optimum each entity's whitened residuals have the same mean square.
    close((res.whitened_resid.reshape(-1, 12) ** 2).mean(axis=1), res.sigma_eps**2, 1e-4)
    ratios = res.variance_components.filter(like="sd_ratio", axis=0)
    close(ratios.std_error / ratios.estimate, np.sqrt(1 / 12), 0.01)


@quiet
@pytest.mark.parametrize("variance", [None, "C(id)"])
def test_ten_thousand_rhos(variance):
    data = balanced(ar1(10_000, 12))
    res = on(data, rho_by="id", variance=variance, effects="none", method="ml")
    assert res.converged
    assert np.isnan(res.rho)
    assert len(res.summary().splitlines()) < 35
    for entity in range(0, 10_000, 500):
        e = res.resid[12 * entity : 12 * entity + 12] / res.sigma_eps

        def deviance(rho, e=e):
            squares = (1 - rho**2) * e[0] ** 2 + ((e[1:] - rho * e[:-1]) ** 2).sum()
            return (12 * np.log(squares) if variance else squares) - np.log(1 - rho**2)

        best = minimize_scalar(deviance, bounds=(-1, 1), options={"xatol": 1e-9})
        close(res.rho_by_level[entity], best.x, 0, 1e-4)


@pytest.mark.parametrize(
    "keywords", [{"variance": "C(id)"}, {"rho_by": "id"}, {"rho_by": "id", "variance": "C(id)"}]
)
@quiet
def test_standard_errors_with_many_groups(keywords):
    """Past 64 groups, what they share through the coefficients is left out. One copy of half the
    entities has the same estimates as two, and exact errors."""
    half = balanced(ar1(40, 40) + 2 * ar1(40, 1, seed=1))
    both = pd.concat([half, half.assign(id=half.id + 40)])
    exact, many = (on(it, method="ml", **keywords).variance_components for it in (half, both))
    groups = [name for name in exact.index if "[" in name]
    close(many.estimate[groups], exact.estimate[groups], 1e-4, 1e-5)
    close(many.std_error[groups], exact.std_error[groups], 0.04)
    close(many.std_error["sigma_mu"] * np.sqrt(2), exact.std_error["sigma_mu"], 0.02)
