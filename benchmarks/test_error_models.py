"""Weights, variance groups, random slopes, ARMA and a nugget, by REML from a frame."""

import json
import subprocess

import numpy as np
import pytest
from scipy.signal import lfilter

import arpanel as ap
from panels import errors, simulate
from test_peers import need_nlme, peer

LME = """
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
ar <- nlme::corAR1(form = ~ t | id)
model <- as.formula(arguments[2])
seconds <- system.time(fit <- nlme::lme(model, data, ~ t | id, ar))[["elapsed"]]
cat("[", paste(format(c(seconds, fit$logLik, nlme::fixef(fit)), digits = 15), collapse = ","), "]")
"""

# The keywords, the target, and a variance parameter with its true value.
MODELS = {
    "weights": ({"weights": "w"}, 8, "rho", 0.6),
    "4 variance groups": ({"variance": "C(group)"}, 8, "sd_ratio[2]", 2),
    "a random slope": ({"random": "t"}, 15, "sd(t)", 0.3),
    "AR(2)": ({"ar": 2}, 20, "ar2", -0.3),
    "ARMA(1, 1)": ({"ma": 1}, 20, "ma1", 0.4),
    "a nugget": ({"nugget": True}, 20, "nugget", 0.39),
    "a variance for each entity": ({"variance": "C(id)"}, None, "rho", None),
    "a rho for each entity": ({"rho_by": "id"}, None, "sigma_eps", None),
}


def with_errors(model, entities, periods=10):
    rng, panel = np.random.default_rng(2), simulate(entities, periods)
    data, rows = panel.frame(), entities * periods
    u = errors(rng, entities, periods, 0.6, 0)
    if model in ("AR(2)", "ARMA(1, 1)"):
        ma, ar = ([1], [1, -0.8, 0.3]) if model == "AR(2)" else ([1, 0.4], [1, -0.6])
        u = lfilter(ma, ar, rng.standard_normal((entities, periods + 50)))[:, 50:].ravel()
    elif model == "weights":
        data["w"] = rng.uniform(0.2, 5, rows)
        u /= np.sqrt(data["w"])
    elif model == "4 variance groups":
        data["group"] = rng.integers(4, size=entities)[panel.entity]
        u *= 1 + data["group"] / 2
    elif model == "a random slope":
        u += 0.3 * rng.standard_normal(entities)[panel.entity] * panel.time
    elif model == "a nugget":
        u += rng.standard_normal(rows)
    data["y"] = panel.X.sum(axis=1) + rng.standard_normal(entities)[panel.entity] + u
    return panel, data


@pytest.mark.filterwarnings("ignore::arpanel.ArpanelWarning")
@pytest.mark.parametrize("model", MODELS)
def test_against_gram(race, model):
    keywords, target, name, truth = MODELS[model]
    entities = 100_000 if target else 10_000
    panel, data = with_errors(model, entities)
    res, _ = race(
        f"{entities:,} x 10, {model}",
        lambda: ap.fit(panel.formula, data, "id", "t", **keywords),
        "Gram",
        panel.gram,
        at_most=target,
        rounds=7 if target else 2,
    )
    assert res.converged
    np.testing.assert_allclose(res.params, 1, 0.05)
    if truth is not None:
        np.testing.assert_allclose(res.variance_components.estimate[name], truth, 0.03)


def test_random_slope_against_nlme(race, tmp_path):
    need_nlme()
    (panel, data), path = with_errors("a random slope", 10_000), tmp_path / "panel.csv"
    data.to_csv(path, index=False)
    (script := tmp_path / "lme.R").write_text(LME)
    res, (_, loglik, *params) = race(
        "10,000 x 10, a random slope",
        lambda: ap.fit(panel.formula, data, "id", "t", random="t"),
        "nlme lme, corAR1",
        lambda: json.loads(subprocess.check_output(["Rscript", script, path, panel.formula])),
        faster=300,
        rounds=10,
        peer_rounds=1,
        seconds=lambda output: output[0],
    )
    assert loglik - 1e-6 <= res.loglik <= loglik + 1e-3
    assert (np.abs(res.params - params) < 2e-3 * res.std_errors).all()


@pytest.mark.filterwarnings("ignore")
def test_random_slope_against_mixedlm(race):
    package, (panel, data) = peer("mixedlm_rs"), with_errors("a random slope", 100_000)
    res, params = race(
        "100,000 x 10, a random slope",
        lambda: ap.fit(panel.formula, data, "id", "t", random="t"),
        "mixedlm-rs (a different model: no AR term)",
        lambda: package.mixedlm(panel.formula, data, groups="id", re_formula="~t").fit().fe_params,
        faster=1,
        rounds=4,
    )
    np.testing.assert_allclose(res.params, params, 0.01)
