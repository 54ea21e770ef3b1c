"""The variance parameters and their precision."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from arpanel import _core
from arpanel._base.checks import confidence
from arpanel._base.lazy import pd, special
from arpanel._base.types import Floats
from arpanel._input.error_columns import ErrorSpec
from arpanel._model.memory_rows import MemoryRows
from arpanel._model.options import ErrorModel, Options
from arpanel._model.record import FitRecord

_COLUMNS = ["estimate", "std_error", "lower", "upper"]


def information(fit: FitRecord) -> Floats | None:
    """What gives the standard errors. FGLS gets none, as it does not describe those estimators."""
    return None if fit.options.by_residuals else fit.data.information(fit.model, fit.options)


def frames(
    fit: FitRecord, information: Floats | None, level: float = 0.95
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The variance parameters, and those that say the same in other terms, such as half_life."""
    e = fit.estimate
    critical = float(special.ndtri((1 + confidence(level)) / 2))
    if e.wider is not None:
        return wider_table(
            e.model, e.sigma_eps, fit.options, fit.labels.errors, information, critical
        )
    free_rho = fit.options.free_rho and not e.rho_at_bound and e.rate != math.inf
    free = {"rho": free_rho, "half_life": free_rho, "sigma_mu": fit.options.free_ratio}
    held = {name for name, it in free.items() if not it}
    names, table = _core.variance_components(fit.estimate, information, held, critical)
    frame = pd.DataFrame(table, names, _COLUMNS)
    return frame[:3], frame[3:]


def wider_table(
    model: ErrorModel,
    sigma_eps: float,
    options: Options,
    spec: ErrorSpec,
    errors: Floats | None = None,
    critical: float = 0.0,
    most: float = math.inf,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`frames` for a wider model. A factor with more than `most` groups gets no rows."""
    assert model.wider is not None
    columns = (spec.names.get(part, ()) for part in ("random", "variance"))
    names, table, rhos = _core.wider_components(
        model, sigma_eps, options, errors, *columns, critical
    )
    start = len(names)
    own, other = [*zip(names[:-1], table, strict=False)], [(names[-1], table[start - 1])]
    if model.rate is not None:
        own[0], other = ("rho", rhos[0]), [own[0], *other]
    for part, key in (("variance_by", "by_group"), ("rho_by", "rho_by")):
        used = np.flatnonzero(~np.isnan(values := model.wider[key]))
        at, start = start + used, start + len(values)
        if not 0 < len(used) <= most:
            continue
        rows = partial(_group_rows, spec.labels(part, used), at)
        if part == "variance_by":
            base, *rest = rows("sd_ratio", table)
            own, other = own + rest, [*other, base]
        else:
            own += rows("rho", table if model.rate is None else rhos)
            other += [] if model.rate is None else rows("half_life", table)
    first, second = (
        pd.DataFrame(np.array([row for _, row in it]), [name for name, _ in it], _COLUMNS)
        for it in (own, other)
    )
    return first, second


def _group_rows(labels: list[str], at: Any, stem: str, table: Floats) -> list[tuple[str, Floats]]:
    return [(f"{stem}[{label}]", row) for label, row in zip(labels, table[at], strict=True)]


def coefficients(fit: FitRecord, kind: str) -> pd.Series[float]:
    """The "ar" or "ma" coefficients of the remainder."""
    names = [f"{kind}{j + 1}" for j in range(getattr(fit.options, kind))]
    plain = (fit.options.ar, fit.options.ma) == (1, 0)
    values = frames(fit, None)[0]["estimate"][["rho"] * len(names) if plain else names]
    return values.set_axis(names).rename(f"{kind}_params")


def rho_by_level(fit: FitRecord) -> pd.Series[float]:
    e, factor = fit.estimate, fit.labels.errors.factors.get("rho_by")
    if e.wider is None or factor is None:
        raise AttributeError("rho_by_level needs a fit with rho_by=. This one has a single rho.")
    values = e.wider["rho_by"] if e.rate is None else np.exp(-e.wider["rho_by"])
    return pd.Series(values, factor.codebook.labels(factor.ids), name="rho").dropna()


def random_names(fit: FitRecord) -> list[str]:
    slopes = fit.labels.errors.names.get("random", ())
    return [*["Intercept"] * (fit.estimate.effects == "random"), *slopes]


def random_cov(fit: FitRecord) -> pd.DataFrame:
    e, names = fit.estimate, random_names(fit)
    if e.wider is not None and len(root := e.wider["root"]):
        return pd.DataFrame(e.sigma_eps**2 * root @ root.T, names, names)
    return pd.DataFrame(e.sigma_mu**2, names, names)


def theta(fit: FitRecord) -> pd.Series[float]:
    fit.options.refuse("theta", "random", remedy=" The transform then removes more than a mean.")
    model = fit.model

    def of(s: MemoryRows) -> pd.DataFrame:
        return pd.DataFrame({"theta": _core.theta(s.panel, model)}, index=s.entity_index())

    return fit.data.per_entity(of)["theta"]


def criteria(fit: FitRecord) -> tuple[float, float]:
    """AIC and BIC. As in nlme, coefficients, fixed effects and variance parameters all count."""
    e, options = fit.estimate, fit.options
    free = e.wider["parameters"] if e.wider else options.free_rho + options.free_ratio
    count = e.rows - e.df_resid + 1 + free
    rows = e.df_resid if options.method == "reml" else e.rows
    return 2 * count - 2 * e.loglik, math.log(rows) * count - 2 * e.loglik
