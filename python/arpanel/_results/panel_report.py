"""The content of a panel fit's summary."""

from __future__ import annotations

from arpanel._base.lazy import pd
from arpanel._diagnostics.components import criteria
from arpanel._diagnostics.residuals import absorbed_slots
from arpanel._input.entity import EntityCodebook
from arpanel._input.time.encode import TimeAxis
from arpanel._model.record import FitRecord
from arpanel._report.summary import Cells, Facts, Report, figure, fixed
from arpanel._results.base import interval_header

_TITLES = {
    "random": "Random-effects regression with AR(1) errors",
    "fixed": "Fixed-effects regression with AR(1) errors",
    "none": "Regression with AR(1) errors",
}


def report(fit: FitRecord, coefficients: Cells, components: pd.DataFrame, level: float) -> Report:
    """`components` has the variance parameters, with their intervals at `level`."""
    labels = fit.labels
    lead = [labels.spec.formula if labels.spec else f"Response: {labels.response}"]
    if absorbed := [f"{it.name} ({used.sum():,} levels)" for it, _, used in absorbed_slots(fit)]:
        lead.append(f"Absorbed: {', '.join(absorbed)}")
    tables = [coefficients, _component_table(fit, components, level)]
    title = _TITLES[fit.options.effects]
    return Report(title, lead, _model_facts(fit), _data_facts(fit), tables, _notes(fit))


def _model_facts(fit: FitRecord) -> Facts:
    aic, bic = criteria(fit)
    method = fit.options.method.upper() + (f" ({how})" if (how := fit.rho_method) else "")
    if not fit.options.free_rho and not fit.options.free_ratio:
        method = f"GLS ({fit.options.method.upper()})"
    cov = fit.options.cov
    if name := fit.cluster_name:
        cov += f" ({fit.covariance.units:,} by {name})"
    elif cov == "driscoll-kraay":
        cov += f" ({fit.covariance.bandwidth} lags)"
    likelihood = "Restricted log-likelihood" if fit.options.method == "reml" else "Log-likelihood"
    return [
        ("Method", method),
        ("Covariance", cov),
        ("First observations", "dropped" if fit.options.drop_first else "kept"),
        (likelihood, fixed(fit.estimate.loglik, 3)),
        ("AIC", fixed(aic, 3)),
        ("BIC", fixed(bic, 3)),
    ]


def _data_facts(fit: FitRecord) -> Facts:
    e, labels = fit.estimate, fit.labels
    sizes = f"{e.longest:,}" if e.shortest == e.longest else f"{e.shortest:,} to {e.longest:,}"
    return [
        ("Observations", f"{e.rows:,}"),
        (_named("Entities", labels.entity), f"{e.entities:,}"),
        ("Rows per entity", sizes),
        (_named("Time step", labels.time), str(fit.time_step)),
        *[("Gaps", f"{e.gaps:,}")] * (e.rate is None),
        ("Residual df", f"{e.df_resid:,}"),
    ]


def _named(label: str, key: EntityCodebook | TimeAxis | None) -> str:
    return label if key is None or key.name in ("entity", "time") else f"{label} ({key.name})"


def _component_table(fit: FitRecord, frame: pd.DataFrame, level: float) -> Cells:
    rows = [["", "Estimate", "Std. err.", *interval_header(level)]]
    for name, values in zip(frame.index, frame.to_numpy(), strict=True):
        held = not fit.options.free_rho if name in ("rho", "half_life") else False
        if name == "sigma_mu" and fit.options.effects != "random":
            continue
        label = fit.labels.half_life if name == "half_life" else name
        rows.append([label + (" (held)" if held else ""), *map(figure, values)])
    if fit.options.effects == "random":
        name = "variance_ratio" + ("" if fit.options.free_ratio else " (held)")
        rows.append([name, figure(fit.estimate.variance_ratio), "", "", ""])
    return [row[:2] for row in rows] if fit.options.method == "fgls" else rows


def _notes(fit: FitRecord) -> list[str]:
    notes = []
    if count := fit.data.n_dropped:
        notes.append(f"{count:,} row(s) with a missing value were dropped, leaving gaps.")
    if count := fit.estimate.singletons:
        silent = fit.options.effects == "fixed" or fit.options.drop_first
        role = "add nothing to the slopes" if silent else "are kept"
        notes.append(f"Entities with one row (singletons): {count:,}. They {role}.")
    return [*notes, *fit.notes]
