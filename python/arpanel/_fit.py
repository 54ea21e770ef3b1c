"""The linear fitters."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from arpanel import _core
from arpanel._data import Data
from arpanel._errors import DataFault, InputError, warn
from arpanel._estimate import Estimate, boundary_notes
from arpanel._input.cells import complete_rows
from arpanel._input.column import is_dask
from arpanel._input.formula import build_design
from arpanel._input.keys import Keys
from arpanel._input.labels import Labels
from arpanel._input.matrices import as_design, as_response, column_names, name_of, shared_index
from arpanel._input.row_index import row_index
from arpanel._input.table import Table, as_table
from arpanel._results.fitted import Fitted
from arpanel._results.panel import PanelResult
from arpanel._sample import Sample
from arpanel._settings import Settings, read_settings
from arpanel._threads import thread_count
from arpanel._types import Floats


def fit(
    formula: str,
    data: Any,
    entity: Any = None,
    time: Any = None,
    *,
    effects: str | None = None,
    method: str = "reml",
    rho: float | None = None,
    variance_ratio: float | None = None,
    rho_method: str | None = None,
    first_observation: str = "keep",
    cov: str | None = None,
    cluster: Any = None,
    bandwidth: int | None = None,
    time_step: Any = None,
    missing: str = "drop",
    threads: int | None = None,
) -> PanelResult:
    """Fit y_it = x_it'b + mu_i + nu_it, where nu_it = rho nu_i,t-1 + eps_it.

    Parameters
    ----------
    formula : such as "inv ~ value + capital". It is evaluated as Python code.
    data : a pandas, polars or Dask frame, an Arrow table, or a dict of arrays.
    entity, time : column names or arrays. By default the levels of a pandas (entity, time) index;
        failing that, one series, and consecutive rows.
    effects : "random" (the default; "none" for one series), "fixed" or "none".
    method : "reml", "ml" or "fgls".
    rho, variance_ratio : a number holds the parameter fixed. The ratio is var(mu) / var(eps).
    rho_method : for FGLS: "dw" (the default; "regress" without effects), "freg", "tscorr",
        "theil", "nagar", "onestep" or "baltagi-li".
    first_observation : "keep", or "drop" for Cochrane-Orcutt (with FGLS or a given rho).
    cov : "classical" (the default; "cluster" if `cluster` is given), "robust", "cluster", "cr3",
        "driscoll-kraay" or "pcse".
    cluster : a grouping that contains whole entities. By default, the entity.
    bandwidth : the largest lag of the Driscoll-Kraay covariance, in periods.
    time_step : a number, a calendar unit or "observed". By default it is inferred.
    missing : "drop" leaves a gap where a row has a missing value; "raise" refuses it.
    threads : by default ARPANEL_NUM_THREADS, or the CPUs that the process may use.
    """
    settings = read_settings(
        effects=effects,
        method=method,
        rho=rho,
        variance_ratio=variance_ratio,
        rho_method=rho_method,
        first_observation=first_observation,
        cov=cov,
        clustered=cluster is not None,
        bandwidth=bandwidth,
        missing=missing,
    )
    count = thread_count(threads)
    if is_dask(data):
        from arpanel._dask.fit import fit_partitions

        found = fit_partitions(formula, data, entity, time, cluster, time_step, settings, count)
        result = finish(*found)
        if settings.method != "fgls":  # now, so that a summary never needs the rows
            found.data.information(result._fit.model)
        return result
    table = as_table(data)
    keys = Keys.of_table(table, entity, time, cluster, time_step)
    design = build_design(
        formula,
        table,
        absorb_intercept=settings.absorbs_intercept,
        exclude=keys.incomplete(missing),
    )
    if missing == "raise":
        design.refuse_missing()
    names = key_names(table, entity), key_names(table, time)
    labels = Labels.of(design.response, design.names, keys, design.spec, *names)
    sample = place(keys, design.blocks, design.y, settings, count)
    sample = replace(sample, index=row_index(data), keepalive=design.keepalive)
    return _fit_sample(sample, keys, labels, settings)


def fit_arrays(
    y: ArrayLike,
    X: ArrayLike,
    entity: Any = None,
    time: Any = None,
    names: Any = None,
    *,
    effects: str | None = None,
    method: str = "reml",
    rho: float | None = None,
    variance_ratio: float | None = None,
    rho_method: str | None = None,
    first_observation: str = "keep",
    cov: str | None = None,
    cluster: Any = None,
    bandwidth: int | None = None,
    time_step: Any = None,
    missing: str = "drop",
    threads: int | None = None,
) -> PanelResult:
    """`fit` for arrays. `X` is used as given: no constant is added, and float64 is not copied.

    `names` labels the columns of `X`; by default they are a frame's own, or x0, x1, ...
    """
    settings = read_settings(
        effects=effects,
        method=method,
        rho=rho,
        variance_ratio=variance_ratio,
        rho_method=rho_method,
        first_observation=first_observation,
        cov=cov,
        clustered=cluster is not None,
        bandwidth=bandwidth,
        missing=missing,
    )
    count = thread_count(threads)
    response = as_response(y)
    design = as_design(X, rows=len(response))
    terms = column_names(X, design.shape[1], names)
    index = shared_index(y=y, X=X, entity=entity, time=time, cluster=cluster)
    keys = Keys.of_arrays(len(response), entity, time, cluster, time_step)
    labels = Labels.of(name_of(y, "y"), terms, keys)
    sample = place(keys, (design,), response, settings, count)
    if index is not None:
        sample = replace(sample, index=index, keepalive=(y, X))
    return _fit_sample(sample, keys, labels, settings)


def key_names(table: Table, key: Any) -> Any:
    """The key if it names columns, which new data may have too; None if it is an array."""
    parts = key if isinstance(key, (list, tuple)) and len(key) <= len(table.names) + 2 else [key]
    named = all(isinstance(part, (str, int)) and part in table for part in parts)
    return key if named else None


def place(keys: Keys, x: tuple[Floats, ...], y: Floats, settings: Settings, threads: int) -> Sample:
    """The rows that have all their keys."""
    panel = placed = keys.panel(settings.missing, threads)
    if (lacking := keys.incomplete(settings.missing, roles=("cluster",))) is not None:
        panel = placed.subset(~lacking, threads)
    if panel.rows == 0:
        raise InputError(f"No rows are left: each of the {keys.rows:,} lacks its entity or time.")
    return Sample(panel, placed, x, y, threads, keys.labeller, keys.clusters(panel))


def without_missing(sample: Sample, keys: Keys, names: tuple[str, ...], missing: str) -> Sample:
    """The sample less its rows with a NaN. `names` are those of X and y."""
    keep = complete_rows(sample.panel, sample.z, names, missing, sample.threads)
    panel = sample.panel.subset(keep, sample.threads)
    return replace(sample, panel=panel, clusters=keys.clusters(panel))


def _fit_sample(sample: Sample, keys: Keys, labels: Labels, asked: Settings) -> PanelResult:
    notes = keys.advice(sample.placed)
    if asked.effects == "fixed" and not asked.absorbs_intercept and labels.spec is None:
        sample = sample.with_constant()
        labels = replace(labels, terms=("", *labels.terms))

    def attempt(rows: Sample) -> tuple[Sample, Settings, Estimate]:
        settings = asked.for_entities(rows.panel.entities)
        record, digest = _core.fit(rows.panel, rows.z, settings, rows.threads)
        return rows.secured(settings, digest), settings, Estimate.of(record, settings)

    # The pass over the rows doubles as the check for NaN and infinity.
    try:
        outcome = attempt(sample)
    except DataFault:
        outcome = None
    if outcome is None:
        outcome = attempt(
            without_missing(sample, keys, (*labels.terms, labels.response), asked.missing)
        )
    return finish(*outcome, labels, notes)


def finish(
    data: Data, settings: Settings, estimate: Estimate, labels: Labels, notes: list[str]
) -> PanelResult:
    """The result of an estimate, with its covariance and its warnings."""
    fitted = Fitted(data, settings, estimate, data.covariance(estimate, settings), labels)
    notes = [*notes, *fit_notes(fitted)]
    for note in notes:
        warn(note)
    return PanelResult(fitted._replace(notes=tuple(notes)))


def fit_notes(fitted: Fitted) -> list[str]:
    estimate, settings = fitted.estimate, fitted.settings
    notes = []
    if dropped := fitted.dropped_terms:
        shown = ", ".join(dropped[:20]) + (
            f" and {len(dropped) - 20:,} more" if dropped[20:] else ""
        )
        cause = "earlier terms" + (
            " or absorbed by the fixed effects" if settings.effects == "fixed" else ""
        )
        notes.append(f"Dropped as collinear with {cause}: {shown}.")
    if settings.cov != "classical" and not (np.diag(fitted.covariance.matrix) > 0).all():
        notes.append(f'cov="{settings.cov}" gives some coefficient no positive variance here.')
    return notes + boundary_notes(
        settings,
        estimate.rho,
        estimate.variance_ratio,
        at_bound=estimate.rho_at_bound,
        converged=estimate.converged,
    )
