"""Seemingly unrelated regressions, from formulas."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from arpanel import _core
from arpanel._base.checks import whole_number
from arpanel._base.types import Floats, Mask
from arpanel._errors import DataFault, EstimationError, InputError, listed
from arpanel._input.blocks import Blocks, as_columns
from arpanel._input.columns.table import Table, as_table
from arpanel._input.formula.design import Design, build_design
from arpanel._input.keys import Keys
from arpanel._input.limits import check_design_size
from arpanel._input.missing import overflow
from arpanel._input.restrictions import parse_constraints
from arpanel._model.memory_rows import MemoryRows
from arpanel._model.options import Options
from arpanel._model.prepare import prepare
from arpanel._results.system import SystemFit, SystemResult
from arpanel._solvers import stack as stacks
from arpanel._solvers.constraints import solve_constraints
from arpanel._solvers.differences import EPS, lengths


def fit_system(
    equations: Mapping[str, str] | Sequence[str],
    data: Any,
    method: str = "fgls",
    constraints: str | Sequence[str] | None = None,
    *,
    cov: str = "classical",
    missing: str = "drop",
    max_iterations: int = 5000,
    threads: int | None = None,
) -> SystemResult:
    """Fit linear equations whose errors are correlated within a row (SUR).

    Parameters
    ----------
    equations : formulas by name; in a list they are named by their responses.
    data : a pandas or polars frame, an Arrow table, or a dict of arrays.
    method : "fgls" (two steps), or "ml", which iterates them.
    constraints : linear restrictions on the terms, which are named equation_term: "k_pl = l_pk".
    cov : "classical", or "robust" to a covariance that differs from row to row.
    missing : "drop" leaves out of all equations a row that any of them lacks; "raise" refuses it.
    """
    options = stacks.read_system_options(locals())
    method, cov = options.method, options.cov
    limit = whole_number(max_iterations, "max_iterations", least=1) if method == "ml" else 0
    names, formulas = _read_equations(equations)
    panel, designs, factor = _read_rows(formulas, as_table(data), options)
    names = names or tuple(design.response for design in designs)
    terms = tuple(f"{eq}_{t}" for eq, d in zip(names, designs, strict=True) for t in d.names)
    for what, labels in (("equations", names), ("terms", terms)):
        if len(set(labels)) < len(labels):
            twice = Counter(labels).most_common(1)[0][0]
            raise InputError(f"Two {what} are named {twice!r}. Give the equations other names.")
    if not terms:
        raise InputError("The equations have no regressors, so there is nothing to estimate.")

    x, y = factor[:, : len(terms)], factor[:, len(terms) :]
    sizes = [len(design.names) for design in designs]
    owner = np.repeat(np.arange(len(sizes)), sizes)
    texts = _read_constraints(constraints)
    parsed = parse_constraints(texts, terms) if texts else (np.empty((0, len(terms))), np.empty(0))
    offset, loadings, free = solve_constraints(*parsed, lengths(x.T))
    stacks.require_rows(panel.rows, len(names), len(free), "coefficient")

    def residuals(params: Floats) -> Floats:
        return np.asarray(y - (x * params) @ (owner[:, None] == np.arange(len(sizes))))

    # A column is collinear if what is left of it is rounding, or 1e-10 of its variation.
    noise = np.maximum(16 * EPS, _precision(panel, designs)) * lengths(x.T) + 1e-10 * lengths(
        x[1:].T
    )
    stack = stacks.Stack(x, residuals(offset), sizes, loadings, noise)
    try:
        values, kept, first, root, steps, converged = _core.fit_system(stack, panel.rows, limit)
    except DataFault as fault:
        if fault.check == "non-finite":
            raise overflow() from None
        raise stacks.singular_covariance(fault, names, fault.iteration) from None
    if not converged:
        raise EstimationError(
            f"Iterated SUR did not converge in max_iterations={limit:,}: the likelihood is very "
            'flat, or has no maximum. Raise max_iterations, or use method="fgls".'
        )
    if len(kept) == 0:
        raise InputError("Every regressor is zero, so there is nothing to estimate.")
    unreduced = loadings
    params, loadings = offset + loadings @ values, loadings[:, kept]
    final = stacks.Stack(x, residuals(params), sizes, loadings, np.zeros(len(terms)))
    gnr = final.regress(root)

    columns = [as_columns(design.blocks) for design in designs]
    fitted, resid = _by_row(panel, designs, columns, params)
    spread = loadings @ gnr.root
    inner = np.eye(len(gnr.kept))
    if cov == "robust":
        flat = tuple(column for own in columns for column in own)
        inner = _core.system_scores(panel, (*flat, resid.T), sizes, root, spread, options.threads)
    shown = np.ones(len(terms), bool)
    shown[np.delete(free, kept)] = False
    dropped = tuple(term for term, is_shown in zip(terms, shown, strict=True) if not is_shown)
    notes = stacks.covariance_notes(root, names)
    if dropped:
        notes += (f"Dropped as collinear with earlier terms: {listed(dropped)}.",)
    return SystemResult._of(
        SystemFit(
            equations=names,
            formulas=formulas,
            constraints=texts,
            method=method,
            cov_type=cov,
            terms=tuple(term for term, is_shown in zip(terms, shown, strict=True) if is_shown),
            dropped_terms=dropped,
            params=params[shown],
            root=spread[shown],
            inner=inner,
            effects=gnr.effects,
            total=gnr.total,
            first_root=first,
            sigma_root=root,
            resid_factor=final.responses,
            variation=lengths(y[1:].T) ** 2,
            rows=panel.rows,
            iterations=steps,
            fitted=fitted,
            resid=resid,
            notes=notes,
            specs=tuple(design.spec.to_state() for design in designs if design.spec),
            weights=np.column_stack([params, _aliases(x, owner, unreduced, kept)]),
        )
    )


def _aliases(x: Floats, owner: Any, loadings: Floats, kept: Any) -> Floats:
    """For each dropped parameter, a change in the coefficients that moves no fitted value."""
    if len(kept) == loadings.shape[1]:
        return np.empty((len(loadings), 0))
    stacked = np.vstack([x * (owner == at) for at in np.unique(owner)]) @ loadings
    sizes = lengths(stacked[:, kept].T)
    solved = np.linalg.lstsq(
        stacked[:, kept] / sizes, np.delete(stacked, kept, axis=1), rcond=None
    )[0]
    solved[np.abs(solved) < 1e-10 * np.abs(solved).max(axis=0)] = 0
    return np.asarray(
        np.delete(loadings, kept, axis=1) - loadings[:, kept] @ (solved / sizes[:, None])
    )


def _read_equations(equations: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
    named = isinstance(equations, Mapping)
    formulas = tuple(equations.values()) if named else equations
    if not isinstance(formulas, (list, tuple)) or {isinstance(f, str) for f in formulas} != {True}:
        raise InputError(
            'equations must be a dict of formulas, such as {"demand": "q ~ p + income", '
            '"supply": "q ~ p + cost"}, or a list of them.'
        )
    return tuple(map(str, equations)) if named else (), tuple(formulas)


def _read_constraints(constraints: Any) -> tuple[str, ...]:
    texts = [constraints] if isinstance(constraints, str) else constraints
    if texts is not None and not isinstance(texts, (list, tuple)):
        raise InputError('constraints must be a string such as "a_x = b_x", or a list of them.')
    return tuple(texts or ())


def _precision(panel: _core.Panel, designs: Sequence[Design]) -> Floats:
    """The relative rounding of each regressor that came in a narrow type, and otherwise 0."""
    own = (_core.precision(panel, Blocks.of((*d.blocks, d.y), d.precision)) for d in designs)
    return np.concatenate([found[:-1] for found in own])


def _read_rows(
    formulas: Sequence[str], table: Table, options: Options
) -> tuple[_core.Panel, list[Design], Floats]:
    """The complete rows, the designs, and the compressed regressors and responses."""
    designs: list[Design] = []

    def side_by_side(exclude: Mask | None) -> Design:
        designs[:] = [build_design(formula, table, exclude=exclude) for formula in formulas]
        *x, y = *(x for d in designs for x in as_columns(d.blocks)), *(d.y for d in designs)
        *names, last = *(name for d in designs for name in d.names), *(d.response for d in designs)
        check_design_size(table.n_rows, len(x) + 1, allocated=0)
        lacking = tuple(variable for d in designs for variable in d.lacking)
        return Design(last, y, tuple(x), tuple(names), None, (), lacking)

    def compress(rows: MemoryRows) -> tuple[_core.Panel, list[Design], Floats]:
        z = as_columns(rows.z)
        if rows.n_dropped:  # a row that one equation lacks must not shape the levels of another
            joined = side_by_side(~rows.used())
            z = as_columns((*joined.blocks, joined.y))
        return rows.panel, designs, stacks.compress(rows.panel, z, rows.threads)

    return prepare(options, Keys(table.n_rows), side_by_side).run(compress)


def _by_row(
    panel: _core.Panel,
    designs: Sequence[Design],
    columns: Sequence[Sequence[Floats]],
    params: Floats,
) -> tuple[Floats, Floats]:
    """Fitted values and residuals, equations x rows."""
    fitted, resid = np.zeros((2, len(designs), panel.source_rows))
    weights = iter(params)
    with np.errstate(all="ignore"):
        for design, own, total, rest in zip(designs, columns, fitted, resid, strict=True):
            for column in own:
                total += np.multiply(column, next(weights), out=rest)
            np.subtract(design.y, total, out=rest)
    if panel.rows < panel.source_rows:
        dropped = panel.row_keys()[0] < 0
        fitted[:, dropped] = resid[:, dropped] = np.nan
    return fitted, resid
