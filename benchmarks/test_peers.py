"""Other packages. Where the model is the same, the estimates must agree."""

import json
import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest

import arpanel as ap
from panels import simulate

pytestmark = pytest.mark.filterwarnings("ignore")

LME = """
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
model <- as.formula(arguments[2])
ar <- nlme::corAR1(form = ~ t | id)
seconds <- system.time(fit <- nlme::lme(model, data, ~ 1 | id, ar, method = "ML"))[["elapsed"]]
cat("[", paste(format(c(seconds, fit$logLik, nlme::fixef(fit)), digits = 15), collapse = ","), "]")
"""


def peer(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pytest.importorskip(name, reason=f"{name} is not installed")


def grunfeld_xtregar(data):
    return peer("statspai").xtregar(data, "inv", ["value", "capital"], "firm", "year")


def assert_same_slopes(ours, theirs):
    slopes = ours.params.index[1:]
    np.testing.assert_allclose(ours.params[slopes], theirs.params[slopes], rtol=1e-6)
    np.testing.assert_allclose(ours.std_errors[slopes], theirs.std_errors[slopes], rtol=1e-6)


def test_fgls(race):
    statspai, panel = peer("statspai"), simulate(100_000, 10)
    data = panel.frame()
    outputs = race(
        "Formula FGLS, 100,000 x 10",
        lambda: ap.fit(panel.formula, data, "id", "t", method="fgls"),
        "statspai xtregar",
        lambda: statspai.xtregar(data, "y", panel.regressors, "id", "t"),
        faster=50,
        peer_rounds=3,
    )
    assert_same_slopes(*outputs)


def need_nlme():
    check = ["Rscript", "-e", "library(nlme)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        pytest.skip("R with nlme is not installed")


def test_lme(race, tmp_path):
    need_nlme()
    panel, path, script = simulate(10_000, 10), tmp_path / "panel.csv", tmp_path / "lme.R"
    data = panel.frame()
    data.to_csv(path, index=False)
    script.write_text(LME)
    res, (_, loglik, *params) = race(
        "Formula ML, 10,000 x 10",
        lambda: ap.fit(panel.formula, data, "id", "t", method="ml"),
        "nlme lme, corAR1",
        lambda: json.loads(subprocess.check_output(["Rscript", script, path, panel.formula])),
        faster=1000,
        rounds=20,
        peer_rounds=2,
        seconds=lambda output: output[0],
    )
    assert loglik - 1e-6 <= res.loglik <= loglik + 1e-3
    assert (np.abs(res.params - params) < 1e-3 * res.std_errors).all()


def test_grunfeld(race):
    data = ap.datasets.grunfeld()
    arrays = [data[name].to_numpy() for name in ("inv", "firm", "year")]
    X = np.column_stack([np.ones(200), data.value, data.capital])
    theirs = grunfeld_xtregar(data)
    race(
        "REML fit_arrays, Grunfeld",
        lambda: ap.fit_arrays(arrays[0], X, *arrays[1:]),
        "statspai xtregar",
        lambda: grunfeld_xtregar(data),
        faster=20,
        rounds=300,
        peer_rounds=30,
    )
    assert_same_slopes(ap.fit("inv ~ value + capital", data, "firm", "year", method="fgls"), theirs)


def test_many(race):
    """The loop is timed over 200 of the groups, and its time scaled up."""
    one = ap.datasets.grunfeld()
    grunfeld_xtregar(one)
    data = pd.DataFrame({name: np.tile(values, 10_000) for name, values in one.items()})
    data["market"] = np.arange(len(data)) // 200
    data["inv"] += 20 * np.random.default_rng(0).standard_normal(len(data))
    groups = [data[200 * g : 200 * (g + 1)] for g in range(200)]

    def loop():
        start = pd.Timestamp.now()
        for group in groups:
            grunfeld_xtregar(group)
        return 50 * (pd.Timestamp.now() - start).total_seconds()

    found, _ = race(
        "fit_many, 10,000 Grunfeld-sized REML fits",
        lambda: ap.fit_many("inv ~ value + capital", data, "market", "firm", "year"),
        "statspai loop",
        loop,
        faster=50,
        rounds=3,
        seconds=float,
    )
    assert found.converged.all()


@pytest.mark.parametrize("name", ["pyfixest", "linearmodels", "gpboost"])
def test_other_models(race, name):
    """None of these has the AR(1) term. All estimate the same slopes, less precisely."""
    package, panel = peer(name), simulate(100_000, 10)
    data = panel.frame()
    indexed = data.set_index(["id", "t"])

    def gpboost():
        model = package.GPModel(group_data=panel.entity, likelihood="gaussian")
        model.fit(y=panel.y, X=panel.X)
        return np.asarray(model.get_coef()).reshape(-1, 10)[0]

    model, theirs = {
        "pyfixest": ("fixed effects", lambda: package.feols(panel.formula + " | id", data).coef()),
        "linearmodels": (
            "random effects",
            lambda: (
                package.RandomEffects.from_formula(panel.formula + " + 1", indexed).fit().params
            ),
        ),
        "gpboost": ("random effects, ML", gpboost),
    }[name]
    res, params = race(
        "Formula REML, 100,000 x 10",
        lambda: ap.fit(panel.formula, data, "id", "t"),
        f"{name} (a different model: {model}, no AR term)",
        theirs,
        peer_rounds=3,
    )
    np.testing.assert_allclose(np.asarray(params)[-9:], res.params[1:], atol=0.01)
