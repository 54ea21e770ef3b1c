"""Least squares by Gauss-Newton steps inside a trust region (Levenberg-Marquardt).

The weights may change from one point to the next, as the error covariance is estimated again. The
search ends where the regression under a point's own weights explains nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from arpanel import _core
from arpanel._errors import DataFault, EstimationError
from arpanel._nonlinear.differences import EPS, lengths
from arpanel._nonlinear.function import Function, Point
from arpanel._types import Floats, Ints


class GaussNewton(NamedTuple):
    """The fields of the C++ struct."""

    factor: Floats
    root: Floats
    effects: Floats
    kept: Ints
    total: float

    @property
    def explained(self) -> float:
        return float(self.effects @ self.effects)

    @property
    def step(self) -> Floats:
        return self.root @ self.effects


class Local(NamedTuple):
    """The problem near a point, under that point's weights."""

    regression: GaussNewton
    squares: Callable[[Floats], float]  # of the residuals that other values of the function leave
    rounding: float  # the length of the error in the weighted residuals
    cells: int  # how many residuals there are

    @property
    def exact(self) -> bool:
        return math.sqrt(self.regression.total) <= 4 * self.rounding

    @property
    def distance(self) -> float:
        """The length of the undamped step, in standard errors."""
        return math.sqrt(self.regression.explained / self.regression.total * self.cells)

    @property
    def noise(self) -> float:
        """The rounding in the sum of squares."""
        total = self.regression.total
        return 64 * EPS * total + 8 * self.rounding * (
            math.sqrt(total / self.cells) + self.rounding
        )


class Outcome(NamedTuple):
    point: Point
    local: Local
    iterations: int
    status: str  # "converged", "exact", "singular", "stalled" or "exhausted"

    @property
    def found(self) -> bool:
        return self.status in ("converged", "exact")


Linearise = Callable[[Point], Local]


def minimise(
    function: Function, linearise: Linearise, start: Point, limit: int, tolerance: float = 1e-10
) -> Outcome:
    """Steps are measured by their effect on the function, and failing that by their own size.

    The first way can send a parameter of little effect to where it has none, and cannot return.
    """
    first = _descend(function, linearise, start, limit, tolerance, None)
    if first.found:
        return first
    for units in (np.abs(start.params), np.zeros(len(start.params))):
        other = _descend(function, linearise, start, limit, tolerance, units)
        if other.found:
            return other._replace(iterations=first.iterations + other.iterations)
    return first


def _descend(
    function: Function,
    linearise: Linearise,
    point: Point,
    limit: int,
    tolerance: float,
    units: Floats | None,
) -> Outcome:
    local = linearise(point)
    norms = np.zeros(len(point.params))
    radius, closest, idle = math.nan, math.inf, 0
    for iteration in range(limit + 1):
        if local.exact:
            return _outcome(point, local, iteration, "exact")
        # Rounding ends the progress before the tolerance does, in all but the best problems.
        settled = local.distance < 1e-5 or local.regression.explained <= local.noise
        idle = idle + 1 if settled and local.distance >= closest else 0
        closest = min(closest, local.distance) if settled else math.inf
        if local.distance <= tolerance or idle == 2:
            return _outcome(point, local, iteration, "converged")
        if iteration == limit:
            break

        norms = np.maximum(norms, lengths(local.regression.factor.T))
        if units is None:
            scale = np.where(norms > 0, norms, 1)
        else:
            scale = 1 / np.where(units > 1e-300, np.maximum(units, np.abs(point.params)), 1)
        moved = _advance(function, linearise, point, local, scale, radius)
        if moved is None:
            # A function with noise of its own, such as a solver's, allows no more.
            status = "converged" if local.distance < 1e-2 else "stalled"
            return _outcome(point, local, iteration, status)
        point, local, radius = moved
    return _outcome(point, local, limit, "converged" if settled else "exhausted")


def _advance(
    function: Function,
    linearise: Linearise,
    point: Point,
    local: Local,
    scale: Floats,
    radius: float,
) -> tuple[Point, Local, float] | None:
    """The next point and radius. With no radius yet, a full step must do just what it promises."""
    g = local.regression
    full = g.step
    for _ in range(200):
        opening = math.isnan(radius)
        damped = math.hypot(*(scale * full)) > 1.1 * radius
        step = _core.damped_step(g.factor, g.effects, scale, radius) if damped else full
        change = g.factor @ step
        promised = float(change @ (2 * g.effects - change))
        params, size = point.params + step, math.hypot(*(scale * step))
        blind = promised <= local.noise
        if (damped and blind) or not size > 0:
            return None
        values = function.values(params)
        gained = g.total - _squares(local, values)
        ratio = (1.0 if gained >= -local.noise else -1.0) if blind else gained / promised
        good = abs(ratio - 1) < 0.01 if opening else ratio > 1e-4
        if good and values is not None and (there := function.point(params, values, point)):
            radius = size if opening else radius
            if ratio < 0.25:
                radius = min(radius, size) / 2
            elif ratio > 0.75:
                radius = max(radius, size * (8 if abs(ratio - 1) < 0.01 else 2))
            return there, linearise(there), radius
        if opening:
            own = math.hypot(*(scale * point.params))
            radius = min(size, max(own, size * 1e-6) if own else size / 2, 1e300)
        else:
            radius = min(radius, size) / (2 if ratio > -1 else 4)
    return None


def _squares(local: Local, values: Floats | None) -> float:
    try:
        return math.inf if values is None else local.squares(values)
    except DataFault:  # too large to square
        return math.inf


def _outcome(point: Point, local: Local, iterations: int, status: str) -> Outcome:
    if status in ("converged", "exact") and len(local.regression.kept) < len(point.params):
        status = "singular"
    return Outcome(point, local, iterations, status)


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
