"""Against nlme, clubSandwich, arima, Stata and plm."""

import numpy as np
import pytest

import arpanel as ap
from support import FIRM_YEAR, GRUNFELD, close, reference

NLME = reference("panel.json")
XTREGAR = reference("xtregar.json")
nlme_cases = pytest.mark.parametrize(
    "case", NLME, ids=lambda c: f"{c['data'][:-4]}-{c['effects']}-{c['method']}"
)


def fit_case(case, **keywords):
    keywords |= {name: case[name] for name in ("entity", "time", "effects", "method")}
    return ap.fit(case["formula"], reference(case["data"]), **keywords)


def held(case):
    ratio = (case["sigma_mu"] / case["sigma_eps"]) ** 2 if "sigma_mu" in case else None
    return {"rho": case["rho"], "variance_ratio": ratio}


def without_years(years, **keywords):
    data = ap.datasets.grunfeld()
    return ap.fit(GRUNFELD, data[~data.year.isin(years)], **FIRM_YEAR, **keywords)


@nlme_cases
def test_nlme_at_its_variance_parameters(case):
    res = fit_case(case, **held(case))
    close(res.params, case["params"], 1e-8)
    close(res.std_errors, case["std_errors"], 1e-8)
    close(res.sigma_eps, case["sigma_eps"], 1e-8)
    close(res.loglik, case["loglik"], 1e-8)
    for cov, expected in case.get("cluster_se", {}).items():
        close(fit_case(case, **held(case), cov=cov).std_errors, expected, 1e-8)


@nlme_cases
@pytest.mark.filterwarnings("ignore:.*boundary")
def test_nlme_free(case):
    res = fit_case(case)
    assert res.converged
    assert res.loglik >= case["loglik"] - (1e-4 if case["rho"] > 0.9999 else 1e-6)
    assert res.loglik <= case["loglik"] + 1e-4
    assert (np.abs(res.params - case["params"]) < 1e-3 * np.array(case["std_errors"])).all()


def test_boundaries_are_exact_and_announced():
    case = next(c for c in NLME if c["data"] == "empl_uk.csv")
    with pytest.warns(ap.ArpanelWarning, match="sigma_mu"):
        res = fit_case(case)
    assert res.sigma_mu == 0
    assert "boundary" in res.summary()
    with pytest.warns(ap.ArpanelWarning, match="unit root"):
        res = fit_case(case | {"effects": "fixed"})
    assert res.rho == 1 - 1e-10
    assert np.isfinite(res.std_errors).all()
    assert np.isfinite(res.variance_components.loc["sigma_eps"]).all()


def test_lake_huron():
    case = reference("series.json")[0]
    res = ap.fit(case["formula"], reference(case["data"]), time="t", method="ml")
    assert res.effects == "none"
    assert case["loglik"] - 1e-6 <= res.loglik <= case["loglik"] + 1e-5
    assert (np.abs(res.params - case["params"]) < 1e-3 * res.std_errors).all()
    close([res.rho, res.sigma_eps], [case["rho"], case["sigma_eps"]], 1e-4)


def test_first_rows():
    case = reference("leverage.json")
    data = reference(case["data"])
    res = ap.fit(
        GRUNFELD, data, **FIRM_YEAR, rho=case["rho"], variance_ratio=case["variance_ratio"]
    )
    first = data.year == 1935
    close(res.leverage()[first], case["first_row_individual_leverage"])
    close(res.leverage("pooled")[first], case["first_row_pooled_leverage"])
    close(res.first_observation().params, case["params_without_first_rows"])
    close(res.first_observation().entities.leverage, case["first_row_individual_leverage"])


def test_xtregar_manual():
    case = XTREGAR["published"]["fixed"]
    res = without_years([], method="fgls", effects="fixed", first_observation="drop")
    close([*res.params, res.rho], [*case["slopes"], case["rho"]], 1e-6)
    assert res.nobs == 190
    case = XTREGAR["published"]["random"]
    res = without_years(case["drop_years"], method="fgls")
    close(res.params, case["params"], 1e-6)
    close(res.theta, case["theta"], 1e-6)
    close(res.serial_tests().statistic[["bnf", "lbi"]], [case["bnf"], case["lbi"]], 1e-6)


@pytest.mark.parametrize("case", XTREGAR["computed"]["cases"], ids=lambda c: c["rho_method"])
def test_xtregar_rho_methods(case):
    res = without_years(case["drop_years"], method="fgls", rho_method=case["rho_method"])
    for name in ("params", "std_errors", "rho", "sigma_mu", "sigma_eps"):
        close(getattr(res, name), case[name], 1e-6)


@pytest.mark.parametrize("case", XTREGAR["baltagi_wu"]["cases"])
def test_baltagi_wu_gap_patterns(case):
    found = without_years(case["drop_years"], rho=0.5, variance_ratio=1).serial_tests()
    close(found.statistic[["bnf", "lbi"]], [case["bnf"], case["lbi"]], 1e-6)


@pytest.mark.parametrize("effects", ["random", "fixed", "none"])
@pytest.mark.parametrize("case", reference("tests.json"), ids=lambda c: c["data"])
def test_plm_serial_tests(case, effects):
    res = ap.fit(case["formula"], reference(case["data"]), **FIRM_YEAR, effects=effects, rho=0.3)
    found = res.serial_tests()
    close(found.statistic, [case[name] for name in found.index], 1e-8)
