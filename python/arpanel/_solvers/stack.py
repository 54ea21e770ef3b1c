"""A system reduced to a few rows, and what both system fitters do with it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from arpanel import _core
from arpanel._base.checks import one_of
from arpanel._base.types import Floats
from arpanel._errors import DataFault, EstimationError, InputError
from arpanel._model.options import Options, read_options
from arpanel._solvers.differences import lengths
from arpanel._solvers.search import GaussNewton


class Stack(NamedTuple):
    """The fields of the C++ `System`."""

    regressors: Floats
    responses: Floats
    sizes: Sequence[int]
    loadings: Floats
    noise: Floats

    def regress(self, sigma_root: Floats) -> GaussNewton:
        return GaussNewton(*_core.stacked_gauss_newton(self, sigma_root))


def compress(panel: _core.Panel, columns: Sequence[Floats], threads: int) -> Floats:
    """A few rows with the same cross-products. A column that equations share is read once."""
    keys = [(c.ctypes.data if c.strides[0] else float(c[0]), c.strides) for c in columns]
    distinct = dict(zip(keys, columns, strict=True))
    places = {key: j for j, key in enumerate(distinct)}
    return _core.compress(panel, (*distinct.values(),), threads)[:, [places[key] for key in keys]]


def read_system_options(given: Mapping[str, Any]) -> Options:
    one_of(given["method"], "method", ("fgls", "ml"))
    one_of(given["cov"], "cov", ("classical", "robust"))
    return read_options(given)


def require_rows(rows: int, equations: int, count: int, of_what: str) -> None:
    if rows < equations or rows * equations <= count:
        raise InputError(
            f"Too few rows: {rows:,} for {equations:,} equation(s) and {count:,} {of_what}(s) "
            "leave the residual covariance singular."
        )


def covariance_notes(sigma_root: Floats, equations: Sequence[str]) -> tuple[str, ...]:
    """Shares that were rounded add up only nearly, and the fit then weights the rounding."""
    unexplained = np.diag(sigma_root) / lengths(sigma_root.T)
    name = equations[int(unexplained.argmin())]
    if unexplained.min() > 1e-2:
        return ()
    return (
        "The residual covariance is nearly singular: the earlier equations explain over 99.99% of "
        f"the residual variance of {name!r}. If the responses add up, "
        "as shares do, leave one equation out.",
    )


def singular_covariance(
    fault: DataFault, equations: Sequence[str], iteration: int
) -> EstimationError:
    name = repr(equations[fault.column])
    cause = "zero" if fault.check == "exact-equation" else "a combination of the earlier equations'"
    if iteration:
        return EstimationError(
            f"The residual covariance became singular in iteration {iteration:,}: the residuals of "
            f"{name} can be made {cause}, so the likelihood has no maximum. That happens when "
            'equations share a response, or have few rows. Use method="fgls".'
        )
    remedy = (
        "It fits perfectly, as an identity does: leave it out."
        if fault.check == "exact-equation"
        else "If the responses add up, as shares do, leave one equation out; otherwise the system "
        "repeats an equation or has too few rows."
    )
    return EstimationError(
        f"The residual covariance is singular: the residuals of {name} are {cause}. {remedy}"
    )
