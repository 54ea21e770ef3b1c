"""Nonlinear equations that share parameters, fitted through the stacked GNR."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from arpanel import _core
from arpanel._base.checks import whole_number
from arpanel._base.types import Floats, Mask
from arpanel._errors import DataFault, InputError
from arpanel._input.matrices import as_design, column_names
from arpanel._model.prepare import prepare_arrays
from arpanel._results.system import SystemFit, SystemResult
from arpanel._solvers import stack as stacks
from arpanel._solvers.differences import EPS, lengths
from arpanel._solvers.function import Function, Point, UserFunction, missing_note, read_start
from arpanel._solvers.search import Local, minimise
from arpanel._solvers.verdict import too_large, verified


def fit_nonlinear_system(
    func: UserFunction,
    Y: ArrayLike,
    start: Any,
    jac: UserFunction | None = None,
    method: str = "fgls",
    *,
    cov: str = "classical",
    missing: str = "drop",
    max_iterations: int = 1000,
    threads: int | None = None,
) -> SystemResult:
    """Fit Y = func(params) + U, where the errors in a row of U are correlated.

    Parameters
    ----------
    func : takes a 1-D array of parameters and returns the fitted values, rows x equations.
    Y : the responses, rows x equations. A frame's columns name the equations.
    start : a sequence of starting values, or a dict that also names the parameters.
    jac : returns the derivatives, rows x equations x parameters. By default they are numerical.

    The other keywords are those of `fit_system`.
    """
    options = stacks.read_system_options(locals())
    method, cov = options.method, options.cov
    limit = whole_number(max_iterations, "max_iterations", least=1)
    terms, params = read_start(start)
    responses = as_design(Y, "Y")
    if (m := responses.shape[1]) == 0:
        raise InputError("Y has no columns.")
    names = column_names(Y, m)
    names = tuple(f"y{i}" for i in range(m)) if names == column_names(None, m) else names
    function = Function(func, jac, terms, responses.shape)

    rows, absent = function.defined_rows(prepare_arrays(options, {}, (responses,), names), params)
    panel, used, count = rows.panel, rows.used(), rows.threads
    stacks.require_rows(panel.rows, m, len(terms), "parameter")
    problem = _Problem(panel, np.ascontiguousarray(np.where(used, responses.T, 0)), count)
    try:
        point, local, first, root, steps = problem.solve(function.on(used), params, method, limit)
    except DataFault as fault:
        if fault.check != "non-finite":
            raise stacks.singular_covariance(fault, names, problem.updates - 1) from None
        raise too_large() from None

    gnr, resid = local.regression, problem.y - point.values
    inner = np.eye(len(terms))
    if cov == "robust":
        columns, active = _derivatives(point)
        spread = gnr.root[active.nonzero()[1]]
        z, sizes = (*(x for own in columns for x in own), resid.T), [*map(len, columns)]
        inner = _core.system_scores(panel, z, sizes, root, spread, count)
    notes = (*missing_note(function, point.params, absent), *stacks.covariance_notes(root, names))
    return SystemResult._of(
        SystemFit(
            equations=names,
            formulas=(),
            constraints=(),
            method=method,
            cov_type=cov,
            terms=terms,
            dropped_terms=(),
            params=point.params,
            root=gnr.root,
            inner=inner,
            effects=gnr.effects,
            total=gnr.total,
            first_root=first,
            sigma_root=root,
            resid_factor=problem.compress(resid),
            variation=lengths(problem.compress(problem.y)[1:].T) ** 2,
            rows=panel.rows,
            iterations=steps,
            fitted=np.where(used, point.values, np.nan),
            resid=np.where(used, resid, np.nan),
            notes=notes,
        )
    )


def _derivatives(point: Point) -> tuple[list[list[Floats]], Mask]:
    """Each equation's columns that are not zero, and which they are: equations x parameters."""
    active: Mask = np.asarray(point.jacobian.any(axis=2)).T
    return [
        [point.jacobian[j, i] for j in row.nonzero()[0]] for i, row in enumerate(active)
    ], active


class _Problem:
    def __init__(self, panel: _core.Panel, y: Floats, threads: int) -> None:
        self.panel, self.y, self.threads = panel, y, threads
        self.updates = 0  # of the covariance
        self._size = lengths(y)

    def compress(self, columns: Floats) -> Floats:
        return _core.compress(self.panel, (columns.T,), self.threads)

    def solve(
        self, function: Function, start: Floats, method: str, limit: int
    ) -> tuple[Point, Local, Floats, Floats, int]:
        """The estimate, its regression, the roots of the first and last Sigma, and the steps."""

        def search(point: Point, weights: Callable[[Point], Floats]) -> tuple[Point, Local, int]:
            found = minimise(function, lambda at: self._local(at, weights(at)), point, limit)
            return verified(function, found)[:3]

        point, local, steps = search(function.start(start), self._unweighted)
        first = self._covariance(point)
        point, local, more = search(point, lambda _: first)
        if method == "fgls":
            return point, local, first, first, steps + more
        point, local, last = search(point, self._covariance)
        return point, local, first, self._covariance(point), steps + more + last

    def _rounding(self, point: Point) -> Floats:
        return EPS * self._size + point.rounding

    def _covariance(self, point: Point) -> Floats:
        self.updates += 1
        resid = self.compress(self.y - point.values)
        return _core.covariance_root(resid, self.panel.rows, 16 * self._rounding(point))

    def _unweighted(self, point: Point) -> Floats:
        """Least squares, with each group of equations that share parameters on a scale of its own.

        That leaves the estimates as they are, and lets a small equation show beside a large one.
        """
        active = _derivatives(point)[1]
        linked = active @ active.T | np.eye(len(active), dtype=bool)
        for _ in range(len(active).bit_length()):
            linked = linked @ linked
        squares = lengths(self.y - point.values) ** 2 + (1e6 * self._rounding(point)) ** 2
        return np.diag(np.sqrt(linked @ squares + 1e-280))

    def _local(self, point: Point, root: Floats) -> Local:
        columns, active = _derivatives(point)
        z = (*(x for own in columns for x in own), (self.y - point.values).T)
        x, resid = np.hsplit(_core.compress(self.panel, z, self.threads), [len(z) - 1])
        loadings = np.eye(len(point.params))[active.nonzero()[1]]
        sizes = [len(own) for own in columns]
        stack = stacks.Stack(x, resid, sizes, loadings, point.noise.T[active])
        psi = np.linalg.inv(root)

        def squares(values: Floats) -> float:
            with np.errstate(over="ignore"):
                return float(((self.compress(self.y - values) @ psi) ** 2).sum())

        rounding = float(lengths(self._rounding(point) @ np.abs(psi)))
        return Local(stack.regress(root), squares, rounding, self.panel.rows * len(root))
