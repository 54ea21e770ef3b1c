"""Whether a search found an estimate, and if not, why."""

from __future__ import annotations

import math

import numpy as np

from arpanel._errors import EstimationError
from arpanel._solvers.differences import lengths
from arpanel._solvers.function import Function, Point
from arpanel._solvers.search import Outcome


def too_large() -> EstimationError:
    return EstimationError(
        "The fit did not converge: func or its derivatives became too large to square. Rescale "
        "the model, or give better start values."
    )


def failure(function: Function, outcome: Outcome, hint: str = "") -> EstimationError:
    """Why the search gave no estimate. `hint` explains a singular Jacobian, if the caller can."""
    point, local, iterations, status = outcome
    pairs = [f"{t} = {b:.10g}" for t, b in zip(function.terms, point.params, strict=True)]
    where = ", ".join(pairs[:20]) + (", ..." if pairs[20:] else "")
    if status == "exact":
        return EstimationError(
            f"The fit is perfect at {where}: the residuals are zero, so there is no error variance "
            "to estimate."
        )
    if wrong := _wrong_derivatives(function, point):
        return EstimationError(
            f"The fit did not converge: jac disagrees with the numerical derivatives of func for "
            f"{wrong}, at {where}. Correct jac, or leave it out."
        )
    if status == "singular":
        lost = np.setdiff1d(np.arange(len(pairs)), local.regression.kept)
        flat = np.asarray((lengths(point.jacobian) <= point.noise).all(axis=1))
        causes = [
            f"{text} {', '.join(function.terms[j] for j in which)}"
            for text, which in (
                ("func does not change with", lost[flat[lost]]),
                ("earlier parameters can undo any change in", lost[~flat[lost]]),
            )
            if len(which)
        ]
        cause = (
            hint
            or " and ".join(causes)
            + ". Remove or fix what is redundant, or try other start values."
        )
        return EstimationError(
            f"The Jacobian is singular at {where}, so the parameters are not identified: {cause}"
        )
    if status == "stalled":
        return EstimationError(
            f"The fit did not converge: no step from {where} lowers the sum of squares, although "
            "its slope is not zero. func may have a jump, a kink or the edge of its domain there, "
            "or the best fit may lie at infinity. Try other start values or another "
            "parametrisation."
        )
    return EstimationError(
        f"The fit did not converge in max_iterations={iterations:,}: at {where} the next step is "
        f"still {local.distance:.2g} standard errors. Raise max_iterations or try other start "
        "values; if a parameter keeps growing, the best fit lies at infinity."
    )


def _wrong_derivatives(function: Function, point: Point) -> str:
    check = function.numerical().point(point.params, point.values) if function.analytic else None
    if check is None:
        return ""
    allowed = 1e-4 * lengths(check.jacobian) + 10 * check.noise
    wrong = (lengths(check.jacobian - point.jacobian) > allowed).any(axis=1)
    return ", ".join(function.terms[j] for j in np.flatnonzero(wrong))


def verified(function: Function, outcome: Outcome, hint: str = "") -> Outcome:
    """The outcome if it is an estimate. A wrong `jac` may converge, to wrong standard errors."""
    if outcome.status != "converged":
        raise failure(function, outcome, hint)
    if _looks_wrong(function, outcome) and _wrong_derivatives(function, outcome.point):
        raise failure(function, outcome)
    return outcome


def _looks_wrong(function: Function, outcome: Outcome) -> bool:
    """Two calls of the function check all of `jac`, along one direction."""
    if not function.analytic:
        return False
    point, (_, root, *_, total) = outcome.point, outcome.local.regression
    errors = lengths(root) * math.sqrt(total / outcome.local.cells)
    step = 1e-4 * errors * np.cos(np.arange(len(errors)))
    up, down = (function.values(point.params + sign * step) for sign in (1, -1))
    if up is None or down is None:
        return False
    expected = np.tensordot(2 * step, point.jacobian, 1)
    return bool((lengths(up - down - expected) > 1e-5 * lengths(expected)).any())
