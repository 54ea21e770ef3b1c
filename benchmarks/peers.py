"""Finding the other packages, and the race with R's nlme."""

import json
import shutil
import subprocess
import warnings
from functools import cache
from importlib import metadata

import numpy as np
import pytest

import arpanel as ap

PACKAGES = (
    *("numpy", "pandas", "polars", "statspai", "linearmodels", "pyfixest", "gpboost"),
    *("mixedlm-rs", "interlace-lme"),
)

# A peer may be timed only once, so it first runs on this many rows, to import and compile.
WARM_UP = 500

LME = """
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
model <- as.formula(arguments[2])
random <- as.formula(arguments[3])
ar <- nlme::corAR1(form = ~ t | id)
took <- system.time(fit <- nlme::lme(model, data, random, ar, method = arguments[4]))
figures <- c(took[["elapsed"]], fit$logLik, nlme::fixef(fit))
cat("[", paste(format(figures, digits = 15), collapse = ","), "]")
"""


def peer(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pytest.importorskip(name, reason=f"{name} is not installed")


@cache
def nlme_version():
    """Empty without R or nlme."""
    if not shutil.which("Rscript"):
        return ""
    command = ["Rscript", "-e", 'library(nlme); cat(packageDescription("nlme")$Version)']
    return subprocess.run(command, capture_output=True, text=True).stdout


def versions():
    for name in PACKAGES:
        for found in list(metadata.distributions(name=name))[:1]:
            yield f"{name} {found.version}"
    if nlme_version():
        yield f"nlme {nlme_version()}"


def race_nlme(race, folder, work, formula, data, method="reml", random=None):
    """`lme` with `corAR1` fits the same model. R times the fit alone."""
    if not nlme_version():
        pytest.skip("R with nlme is not installed")
    script, path = folder / "lme.R", folder / "panel.csv"
    script.write_text(LME)
    data.to_csv(path, index=False)
    command = ["Rscript", script, path, formula, f"~ {random or 1} | id", method.upper()]
    res, (_, loglik, *params) = race(
        work,
        lambda: ap.fit(formula, data, "id", "t", method=method, random=random),
        "nlme lme, corAR1",
        lambda: json.loads(subprocess.check_output(command)),
        rounds=15,
        seconds=lambda output: output[0],
    )
    assert_same_optimum(res, loglik, params)


def assert_same_optimum(res, loglik, params):
    """Ours is no worse, and theirs is near it: their optimisers stop sooner."""
    assert loglik - 1e-6 <= res.loglik <= loglik + 1e-3
    assert (np.abs(res.params - params) < 2e-3 * res.std_errors).all()
