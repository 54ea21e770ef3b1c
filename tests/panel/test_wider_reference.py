"""The wider error models against nlme, SAS and Stata."""

import numpy as np
import pytest

import arpanel as ap
from support import close, reference

pytestmark = pytest.mark.filterwarnings("ignore::arpanel.ArpanelWarning")


def named(case):
    own = [f"{k}={v}" for k, v in case["keywords"].items() if k not in ("entity", "time")]
    return "-".join([case["data"], *own])


def fit(case):
    return ap.fit(case["formula"], reference(case["data"]), **case["keywords"])


@pytest.mark.parametrize("case", reference("wider.json"), ids=named)
def test_nlme(case):
    res, theirs = fit(case), case["nlme"]
    assert res.converged
    assert res.loglik > case["loglik"] - 1e-6
    close((res.params - case["params"]) / res.std_errors, 0, 0, 2e-3)
    if case["data"] == "sleep.csv":  # nlme stops short of a correlation of 1
        assert res.variance_components.estimate["corr(Intercept, Days)"] == 1
        assert 0.04 < res.loglik - case["loglik"] < 0.05
        return
    close(res.loglik, case["loglik"], 0, 1e-6)
    close(res.std_errors, case["std_errors"], 1e-3)

    ours, correlation = res.variance_components.estimate, theirs["correlation"]
    if "nugget" in correlation:
        close([-1 / np.log(res.rho), ours["nugget"]], [*correlation.values()], 1e-3)
    else:
        close([*res.ar_params, *res.ma_params], [*correlation.values()], 1e-3)
    ratios = dict(
        sorted(theirs.get("sd_ratios", {"": 1}).items(), key=lambda it: float(it[0] or 0))
    )
    base, *others = ratios.values()
    close(ours.filter(like="sd_ratio"), np.divide(others, base), 1e-3)
    close(ours.filter(like="log_sd"), [theirs["sd_power"]] if "sd_power" in theirs else [], 1e-3)
    total = res.to_dict().get(
        "sigma_remainder", {"estimate": res.sigma_eps / np.sqrt(1 - res.rho**2)}
    )
    close(total["estimate"], theirs["sigma"] * base, 1e-3)
    if "effects_cov" in theirs:
        close(res.random_cov, theirs["effects_cov"], 2e-3, 1e-6 * theirs["sigma"] ** 2)


@pytest.mark.parametrize("case", reference("sas.json")["cases"], ids=lambda it: it["structure"])
def test_sas(case):
    res = fit(case)
    close(res.degrees_of_freedom, case["satterthwaite_df"], 0, 0.5)
    close(-2 * res.loglik, case["minus_two_loglik"], 0, 0.05)
    close((res.params - case["params"]) / res.std_errors, 0, 0, 2e-3)
    close(res.std_errors, case["std_errors"], 0, 5e-5)


@pytest.mark.parametrize("case", reference("small_sample.json"), ids=named)
def test_lmertest(case):
    res = fit(case | {"keywords": case["keywords"] | {"df": "satterthwaite"}})
    close(res.loglik, case["loglik"], 0, 1e-6)
    close(res.std_errors, case["std_errors"], 1e-3)
    close(res.degrees_of_freedom, case["satterthwaite_df"], 1e-3)


@pytest.mark.parametrize("case", reference("stata.json")["cases"], ids=lambda it: it["command"])
def test_stata(case):
    res = fit(case)
    close(res.rho_by_level if "rho_by" in case["keywords"] else res.rho, case["rho"], 1e-6)
    if "params" in case:
        close(res.params, case["params"], 1e-6)
        close(res.std_errors, case["std_errors"], 1e-6)
