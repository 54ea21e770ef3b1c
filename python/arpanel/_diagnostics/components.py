"""The variance parameters and their precision."""

from __future__ import annotations

import math

from arpanel import _core
from arpanel._base.checks import confidence
from arpanel._base.lazy import pd, special
from arpanel._base.types import Floats
from arpanel._model.memory_rows import MemoryRows
from arpanel._model.record import FitRecord


def information(fit: FitRecord) -> Floats | None:
    """The expected information. FGLS gets none, as it does not describe those estimators."""
    return None if fit.options.method == "fgls" else fit.data.information(fit.model)


def frame(fit: FitRecord, information: Floats | None, level: float = 0.95) -> pd.DataFrame:
    """The variance parameters. Continuous time adds the half-life, which is rho in other terms."""
    e = fit.estimate
    free_rho = fit.options.free_rho and not e.rho_at_bound and e.rate != math.inf
    free = {"rho": free_rho, "half_life": free_rho, "sigma_mu": fit.options.free_ratio}
    held = {name for name, it in free.items() if not it}
    critical = float(special.ndtri((1 + confidence(level)) / 2))
    names, table = _core.variance_components(fit.estimate, information, held, critical)
    return pd.DataFrame(table, names, ["estimate", "std_error", "lower", "upper"])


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
