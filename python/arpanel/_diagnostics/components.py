"""The variance parameters and their precision."""

from __future__ import annotations

import numpy as np

from arpanel import _core
from arpanel._input.scalars import confidence
from arpanel._lazy import pd, special
from arpanel._results.fitted import Fitted
from arpanel._sample import Sample
from arpanel._types import Floats


def std_errors(fit: Fitted) -> Floats:
    """From the expected information, which does not describe the FGLS estimators."""
    settings, e, model = fit.settings, fit.estimate, fit.model
    if settings.method == "fgls":
        return np.full(3, np.nan)
    information = fit.data.information(model)
    free_rho = settings.free_rho and not e.rho_at_bound
    cov = _core.component_covariance(
        information, e.sigma_eps, e.variance_ratio, free_rho, settings.free_ratio
    )
    return np.asarray(np.sqrt(np.diag(cov)))


def frame(fit: Fitted, errors: Floats, level: float = 0.95) -> pd.DataFrame:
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


def theta(fit: Fitted) -> pd.Series[float]:
    model = fit.model

    def of(s: Sample) -> pd.DataFrame:
        return pd.DataFrame({"theta": _core.theta(s.panel, model)}, index=s.entity_index())

    return fit.data.per_entity(of)["theta"]


def parameter_count(fit: Fitted) -> int:
    """Coefficients, fixed effects and estimated variance parameters, as nlme counts them."""
    e = fit.estimate
    return e.rows - e.df_resid + 1 + fit.settings.free_rho + fit.settings.free_ratio
