"""A panel result as a summary and as a dict."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from arpanel._diagnostics import components
from arpanel._input.entity import EntityCodebook
from arpanel._input.time.encode import TimeAxis
from arpanel._model.record import FitRecord
from arpanel._report.summary import Cells, Facts, Report, figure, fixed
from arpanel._results.base import interval_header, plain

if TYPE_CHECKING:
    from arpanel._results.panel import PanelResult

_TITLES = {
    "random": "Random-effects regression with AR(1) errors",
    "fixed": "Fixed-effects regression with AR(1) errors",
    "none": "Regression with AR(1) errors",
}
_SCALARS = (
    *("effects", "method", "cov_type", "rho", "sigma_eps", "sigma_mu", "variance_ratio"),
    *("loglik", "aic", "bic", "nobs", "n_entities", "n_dropped", "df_resid", "converged"),
    *("time_step", "dropped_terms", "notes"),
)


def report(result: PanelResult, level: float) -> Report:
    fit = result._fit
    labels = fit.labels
    lead = labels.spec.formula if labels.spec else f"Response: {labels.response}"
    tables = [result._coefficients.table(level), _component_table(result, level)]
    title = _TITLES[result.effects]
    return Report(title, [lead], _model_facts(result), _data_facts(result), tables, _notes(fit))


def as_dict(result: PanelResult) -> dict[str, Any]:
    fit = result._fit
    found = {
        "formula": fit.labels.spec and fit.labels.spec.formula,
        "response": fit.labels.response,
        **result._coefficient_dict(),
        **{name: getattr(result, name) for name in _SCALARS},
        "rho_method": _rho_method(fit),
        "first_observation": "drop" if fit.options.drop_first else "keep",
        "variance_components": result.variance_components.to_dict("index"),
    }
    return dict(plain(found))


def cluster_name(fit: FitRecord) -> str | None:
    if fit.options.cov not in ("cluster", "cr3"):
        return None
    return fit.labels.cluster or (fit.labels.entity.name if fit.labels.entity else "entity")


def _rho_method(fit: FitRecord) -> str | None:
    options = fit.options
    if options.method != "fgls" or not options.free_rho:
        return None
    return options.rho_method or ("regress" if options.effects == "none" else "dw")


def _model_facts(result: PanelResult) -> Facts:
    fit = result._fit
    method = result.method.upper() + (f" ({how})" if (how := _rho_method(fit)) else "")
    if not fit.options.free_rho and not fit.options.free_ratio:
        method = f"GLS ({result.method.upper()})"
    cov = result.cov_type
    if name := cluster_name(fit):
        cov += f" ({fit.covariance.units:,} by {name})"
    elif cov == "driscoll-kraay":
        cov += f" ({fit.covariance.bandwidth} lags)"
    likelihood = "Restricted log-likelihood" if result.method == "reml" else "Log-likelihood"
    return [
        ("Method", method),
        ("Covariance", cov),
        ("First observations", "dropped" if fit.options.drop_first else "kept"),
        (likelihood, fixed(result.loglik, 3)),
        ("AIC", fixed(result.aic, 3)),
        ("BIC", fixed(result.bic, 3)),
    ]


def _data_facts(result: PanelResult) -> Facts:
    e, labels = result._fit.estimate, result._fit.labels
    sizes = f"{e.longest:,}" if e.shortest == e.longest else f"{e.shortest:,} to {e.longest:,}"
    return [
        ("Observations", f"{e.rows:,}"),
        (_named("Entities", labels.entity), f"{e.entities:,}"),
        ("Rows per entity", sizes),
        (_named("Time step", labels.time), str(result.time_step)),
        ("Gaps", f"{e.gaps:,}"),
        ("Residual df", f"{e.df_resid:,}"),
    ]


def _named(label: str, key: EntityCodebook | TimeAxis | None) -> str:
    return label if key is None or key.name in ("entity", "time") else f"{label} ({key.name})"


def _component_table(result: PanelResult, level: float) -> Cells:
    fit = result._fit
    frame = components.frame(fit, result._component_errors, level)
    rows = [["", "Estimate", "Std. err.", *interval_header(level)]]
    for name, values in zip(frame.index, frame.to_numpy(), strict=True):
        held = not fit.options.free_rho if name == "rho" else False
        if name == "sigma_mu" and result.effects != "random":
            continue
        rows.append([name + (" (held)" if held else ""), *map(figure, values)])
    if result.effects == "random":
        name = "variance_ratio" + ("" if fit.options.free_ratio else " (held)")
        rows.append([name, figure(result.variance_ratio), "", "", ""])
    return [row[:2] for row in rows] if result.method == "fgls" else rows


def _notes(fit: FitRecord) -> list[str]:
    notes = []
    if count := fit.data.n_dropped:
        notes.append(f"{count:,} row(s) with a missing value were dropped, leaving gaps.")
    if count := fit.estimate.singletons:
        silent = fit.options.effects == "fixed" or fit.options.drop_first
        role = "add nothing to the slopes" if silent else "are kept"
        notes.append(f"Entities with one row (singletons): {count:,}. They {role}.")
    return [*notes, *fit.notes]
