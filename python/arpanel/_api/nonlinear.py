"""The nonlinear fitter."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from arpanel._api.linear import fit_notes, index_rows, without_missing
from arpanel._base.checks import whole_number
from arpanel._base.machine import thread_count
from arpanel._errors import warn
from arpanel._input.keys import Keys
from arpanel._input.matrices import as_response, name_of, shared_index
from arpanel._model.names import ModelNames
from arpanel._model.options import Options, read_options
from arpanel._model.record import FitRecord
from arpanel._results.nonlinear import NonlinearResult
from arpanel._solvers.function import Function, UserFunction, missing_note, read_start
from arpanel._solvers.nonlinear_rows import NonlinearRows
from arpanel._solvers.panel import solve


def fit_nonlinear(
    func: UserFunction,
    y: ArrayLike,
    start: Any,
    jac: UserFunction | None = None,
    entity: Any = None,
    time: Any = None,
    *,
    effects: str | None = None,
    method: str = "ml",
    rho: float | None = None,
    variance_ratio: float | None = None,
    rho_method: str | None = None,
    first_observation: str = "keep",
    cov: str | None = None,
    cluster: Any = None,
    bandwidth: int | None = None,
    time_step: Any = None,
    missing: str = "drop",
    max_iterations: int = 500,
    threads: int | None = None,
) -> NonlinearResult:
    """Fit y_it = func(params)_it + mu_i + nu_it, where nu_it = rho nu_i,t-1 + eps_it.

    Parameters
    ----------
    func : takes a 1-D array of parameters and returns one fitted value for each row of `y`.
    start : a sequence of starting values, or a dict that also names the parameters.
    jac : returns the derivatives of `func`, rows x parameters. By default they are numerical.
    entity, time : arrays. By default one series, and consecutive rows.
    method : "ml"; or "reml" or "fgls", of the model linearised at the estimate.
    first_observation : "keep" for the exact likelihood, "drop" for conditional least squares.
    max_iterations : the most Gauss-Newton steps in one search.

    The other keywords are those of `fit`. If no estimate is found, an EstimationError says why.
    """
    asked = read_options(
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
        conditional=True,
    )
    limit = whole_number(max_iterations, "max_iterations", least=1)
    terms, params = read_start(start)
    response = as_response(y).copy()
    function = Function(func, jac, terms, response.shape)
    index = shared_index(y=y, entity=entity, time=time, cluster=cluster)
    keys = Keys.of_arrays(len(response), entity, time, cluster, time_step)
    name = name_of(y, "y")

    rows = replace(index_rows(keys, (), response, asked, thread_count(threads)), index=index)
    if not np.isfinite(response[rows.panel.order()]).all():
        rows = without_missing(rows, keys, (name,), missing)
    absent = function.lacking(params, rows.panel.row_keys()[0] >= 0, missing)
    if absent.any():
        panel = rows.panel.subset(~absent, rows.threads)
        rows = replace(rows, panel=panel, clusters=keys.clusters(panel))
    options = asked.for_entities(rows.panel.entities)

    found = solve(function, rows, params, options, limit)
    sample = NonlinearRows.of(found, response, function, limit)
    labels = ModelNames.of(name, ("",) * (len(sample.x) - 1) + terms, keys)
    covariance = sample.covariance(found.estimate, options)
    fitted = FitRecord(sample, options, sample.stepped(found.estimate), covariance, labels)
    notes = (
        *keys.advice(rows.placed),
        *missing_note(function, sample.params, absent),
        *_conditional_note(options),
        *fit_notes(fitted),
    )
    for note in notes:
        warn(note)
    return NonlinearResult(fitted._replace(notes=notes))


def _conditional_note(s: Options) -> list[str]:
    if not (s.drop_first and s.free_rho and s.method != "fgls" and s.effects != "none"):
        return []
    return [
        "Without the first observations, entity effects bias the estimate of rho unless the "
        'entities are long. first_observation="keep" has no such bias.'
    ]
