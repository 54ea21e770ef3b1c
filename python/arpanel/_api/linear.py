"""The linear fitters."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from arpanel import _core
from arpanel._base.machine import thread_count
from arpanel._base.types import Floats
from arpanel._errors import DataFault, InputError, warn
from arpanel._input.columns.column import is_dask
from arpanel._input.columns.table import Table, as_table
from arpanel._input.formula.design import build_design
from arpanel._input.keys import Keys
from arpanel._input.matrices import as_design, as_response, column_names, name_of, shared_index
from arpanel._input.missing import complete_rows
from arpanel._input.row_index import row_index
from arpanel._model.estimate import Estimate, boundary_notes
from arpanel._model.memory_rows import MemoryRows
from arpanel._model.names import ModelNames
from arpanel._model.options import Options, read_options
from arpanel._model.record import FitRecord
from arpanel._model.rows import Rows
from arpanel._results.panel import PanelResult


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
    options = read_options(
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

        found = fit_partitions(formula, data, entity, time, cluster, time_step, options, count)
        result = build_result(*found)
        if options.method != "fgls":  # now, so that a summary never needs the rows
            found.data.information(result._fit.model)
        return result
    table = as_table(data)
    keys = Keys.of_table(table, entity, time, cluster, time_step)
    design = build_design(
        formula,
        table,
        absorb_intercept=options.absorbs_intercept,
        exclude=keys.incomplete(missing),
    )
    if missing == "raise":
        design.refuse_missing()
    names = key_names(table, entity), key_names(table, time)
    labels = ModelNames.of(design.response, design.names, keys, design.spec, *names)
    sample = index_rows(keys, design.blocks, design.y, options, count)
    sample = replace(sample, index=row_index(data), keepalive=design.keepalive)
    return _fit_sample(sample, keys, labels, options)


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
    options = read_options(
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
    labels = ModelNames.of(name_of(y, "y"), terms, keys)
    sample = index_rows(keys, (design,), response, options, count)
    if index is not None:
        sample = replace(sample, index=index, keepalive=(y, X))
    return _fit_sample(sample, keys, labels, options)


def key_names(table: Table, key: Any) -> Any:
    """The key if it names columns, which new data may have too; None if it is an array."""
    parts = key if isinstance(key, (list, tuple)) and len(key) <= len(table.names) + 2 else [key]
    named = all(isinstance(part, (str, int)) and part in table for part in parts)
    return key if named else None


def index_rows(
    keys: Keys, x: tuple[Floats, ...], y: Floats, options: Options, threads: int
) -> MemoryRows:
    """The rows that have all their keys."""
    panel = placed = keys.panel(options.missing, threads)
    if (lacking := keys.incomplete(options.missing, roles=("cluster",))) is not None:
        panel = placed.subset(~lacking, threads)
    if panel.rows == 0:
        raise InputError(f"No rows are left: each of the {keys.rows:,} lacks its entity or time.")
    return MemoryRows(panel, placed, x, y, threads, keys.codebook, keys.clusters(panel))


def without_missing(
    sample: MemoryRows, keys: Keys, names: tuple[str, ...], missing: str
) -> MemoryRows:
    """The sample less its rows with a NaN. `names` are those of X and y."""
    keep = complete_rows(sample.panel, sample.z, names, missing, sample.threads)
    panel = sample.panel.subset(keep, sample.threads)
    return replace(sample, panel=panel, clusters=keys.clusters(panel))


def _fit_sample(sample: MemoryRows, keys: Keys, labels: ModelNames, asked: Options) -> PanelResult:
    notes = keys.advice(sample.placed)
    if asked.effects == "fixed" and not asked.absorbs_intercept and labels.spec is None:
        sample = sample.with_constant()
        labels = replace(labels, terms=("", *labels.terms))

    def attempt(rows: MemoryRows) -> tuple[MemoryRows, Options, Estimate]:
        options = asked.for_entities(rows.panel.entities)
        record, digest = _core.fit(rows.panel, rows.z, options, rows.threads)
        return rows.copy_or_watch(options, digest), options, Estimate.of(record, options)

    # The pass over the rows doubles as the check for NaN and infinity.
    try:
        outcome = attempt(sample)
    except DataFault:
        outcome = None
    if outcome is None:
        outcome = attempt(
            without_missing(sample, keys, (*labels.terms, labels.response), asked.missing)
        )
    return build_result(*outcome, labels, notes)


def build_result(
    data: Rows, options: Options, estimate: Estimate, labels: ModelNames, notes: list[str]
) -> PanelResult:
    """The result of an estimate, with its covariance and its warnings."""
    fitted = FitRecord(data, options, estimate, data.covariance(estimate, options), labels)
    notes = [*notes, *fit_notes(fitted)]
    for note in notes:
        warn(note)
    return PanelResult(fitted._replace(notes=tuple(notes)))


def fit_notes(fitted: FitRecord) -> list[str]:
    estimate, options = fitted.estimate, fitted.options
    notes = []
    if dropped := fitted.dropped_terms:
        shown = ", ".join(dropped[:20]) + (
            f" and {len(dropped) - 20:,} more" if dropped[20:] else ""
        )
        cause = "earlier terms" + (
            " or absorbed by the fixed effects" if options.effects == "fixed" else ""
        )
        notes.append(f"Dropped as collinear with {cause}: {shown}.")
    if options.cov != "classical" and not (np.diag(fitted.covariance.matrix) > 0).all():
        notes.append(f'cov="{options.cov}" gives some coefficient no positive variance here.')
    return notes + boundary_notes(
        options,
        estimate.rho,
        estimate.variance_ratio,
        at_bound=estimate.rho_at_bound,
        converged=estimate.converged,
    )
