"""The variance parameters and their precision."""

from __future__ import annotations

import math

import numpy as np

from arpanel import _core
from arpanel._base.checks import confidence
from arpanel._base.lazy import pd, special
from arpanel._base.types import Floats
from arpanel._model.memory_rows import MemoryRows
from arpanel._model.record import FitRecord


def std_errors(fit: FitRecord) -> Floats:
    """From the expected information, which does not describe the FGLS estimators."""
    options, e, model = fit.options, fit.estimate, fit.model
    if options.method == "fgls":
        return np.full(3, np.nan)
    information = fit.data.information(model)
    free_rho = options.free_rho and not e.rho_at_bound
    cov = _core.component_covariance(
        information, e.sigma_eps, e.variance_ratio, free_rho, options.free_ratio
    )
    return np.asarray(np.sqrt(np.diag(cov)))


def frame(fit: FitRecord, errors: Floats, level: float = 0.95) -> pd.DataFrame:
    """The intervals are symmetric in atanh(rho) and log(sigma), so they stay in range."""
    e = fit.estimate
    sigmas = np.array([e.sigma_eps, e.sigma_mu])
    half = special.ndtri((1 + confidence(level)) / 2) * errors

    def bound(sign: int) -> list[float]:
        rho = np.tanh(np.arctanh(e.rho) + sign * half[0] / ((1 - e.rho) * (1 + e.rho)))
        with np.errstate(all="ignore"):
            return [rho, *(sigmas * np.exp(sign * half[1:] / sigmas))]

    return pd.DataFrame(
        {"estimate": [e.rho, *sigmas], "std_error": errors, "lower": bound(-1), "upper": bound(1)},
        index=["rho", "sigma_eps", "sigma_mu"],
    )


def theta(fit: FitRecord) -> pd.Series[float]:
    model = fit.model

    def of(s: MemoryRows) -> pd.DataFrame:
        return pd.DataFrame({"theta": _core.theta(s.panel, model)}, index=s.entity_index())

    return fit.data.per_entity(of)["theta"]


def criteria(fit: FitRecord) -> tuple[float, float]:
    """AIC and BIC. As in nlme, coefficients, fixed effects and variance parameters all count."""
    e, options = fit.estimate, fit.options
    count = e.rows - e.df_resid + 1 + options.free_rho + options.free_ratio
    rows = e.df_resid if options.method == "reml" else e.rows
    return 2 * count - 2 * e.loglik, math.log(rows) * count - 2 * e.loglik
