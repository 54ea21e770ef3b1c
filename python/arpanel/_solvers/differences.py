"""Numerical derivatives whose step suits the function, whatever the units of the parameter."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from arpanel import _core
from arpanel._base.types import Floats

EPS = float(np.finfo(np.float64).eps)
_GOOD, _USABLE = 1e-11, 1e-3

# The function (equations x rows) with one parameter moved, or None where it is not finite.
Moved = Callable[[float], Floats | None]


class Slope(NamedTuple):
    step: float
    values: Floats | None = None
    noise: Floats | float = 0.0  # the length of the error, by equation
    error: float = math.inf  # relative
    faint: bool = False  # the function hardly moved
    straight: bool = False  # no curvature shows


def lengths(values: Floats) -> Floats:
    """Over the last axis."""
    return np.asarray(np.sqrt(np.einsum("...t,...t->...", values, values)))


def differentiate(moved: Moved, centre: Floats, at: float, eps: float, last: Slope | None) -> Slope:
    """`last` is the slope at an earlier point, whose step is tried first."""

    def probe(step: float) -> Slope:
        return _probe(moved, centre, step, eps)

    if last is not None and last.error < _USABLE:
        again = probe(last.step)
        if again.error <= max(4 * last.error, 4 * EPS if again.straight else _GOOD):
            return again._replace(error=last.error)  # keep the first error as the standard
    # A power of two is added to the parameter without rounding.
    first = math.ldexp(1, math.frexp((abs(at) or 1) * eps**0.25)[1])
    best = _usable(probe, first)
    if best.error < _USABLE:
        return _refined(probe, best)
    short = first / 1024
    up, down = moved(short), moved(-short)
    if (side := down if up is None else up) is None or (up is not None and down is not None):
        return best
    # At the edge of the function's domain, one side is enough to step away from it.
    slope = (side - centre) / (-short if up is None else short)
    return Slope(short, slope, 1e-6 * lengths(slope))


def _probe(moved: Moved, centre: Floats, step: float, eps: float) -> Slope:
    points = []
    for multiple in (-2, -1, 0, 1, 2):
        if (values := moved(multiple * step) if multiple else centre) is None:
            return Slope(step)
        points.append(values)
    found = _core.five_point_derivative((*points,), step, eps)
    return Slope(step, *found) if found[0].size else Slope(step)


def _usable(probe: Callable[[float], Slope], step: float) -> Slope:
    """Strides towards steps that move the function, but not so far that it bends."""
    best = found = probe(step)
    grow = found.faint
    for _ in range(20):
        if best.error < _USABLE or not 1e-300 < found.step < 1e300:
            break
        overshot = found.faint != grow
        found = probe(found.step * (16 if overshot else 256) ** (1 if found.faint else -1))
        if found.error < best.error or best.values is None:
            best = found
        if overshot:
            break
    return best


def _refined(probe: Callable[[float], Slope], best: Slope) -> Slope:
    def better(factor: float) -> Slope | None:
        found = probe(best.step * factor)
        if found.values is None or best.values is None or not found.error < 0.7 * best.error:
            return None
        # A long step can look smooth by jumping over a feature: it must agree with the short one.
        agrees = (lengths(found.values - best.values) <= 8 * (best.noise + found.noise)).all()
        return found if factor < 1 or agrees else None

    # Where the function is linear in the parameter, a long step gives the derivative exactly.
    while best.straight and best.error > 4 * EPS and (found := better(2.0**16)):
        best = found
    for factor in (4.0, 0.25) if best.straight else (0.25, 4.0):
        start = best.step
        while best.error > _GOOD and (found := better(factor)):
            best = found
        if best.step != start:
            break
    return best
