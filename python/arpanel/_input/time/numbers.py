"""The regular grid behind fractional times such as 2000.25 or 2000.083."""

from __future__ import annotations

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from arpanel._base.types import Floats

_DENOMINATORS = (1, 12, 60, 400, 1_500, 100_000)
ROUNDING = 64  # units in the last place that arithmetic on times may have lost
SLACK = 0.1  # how far from the grid a time may be, in steps, when the step is known


class Grid(NamedTuple):
    """The times origin + k * unit, each to within slack * unit."""

    origin: float
    unit: Fraction
    slack: float = SLACK


def noise(times: Floats) -> float:
    return ROUNDING * float(np.spacing(np.abs(times).max(initial=0.0)))


def merge_close(times: Floats) -> Floats:
    """Sorted times without those that differ from the last by rounding alone."""
    return times[np.diff(times, prepend=-np.inf) > noise(times)]


def infer_grid(times: Floats) -> Grid | None:
    """The coarsest grid that holds the sorted distinct times, or None."""
    times = merge_close(times)
    if len(times) == 1:
        return Grid(float(times[0]), Fraction(1))
    errors = [noise(times)]
    with np.errstate(over="ignore"):
        if (times.astype(np.float32) == times).all():
            errors.append(float(np.spacing(np.float32(np.abs(times).max()))))
    for error in errors:
        places = _decimal_places(times, error)
        if places is None:
            if grid := _fit(times, error, rounded=False):
                return grid
            continue
        gaps = np.diff(np.rint(times * 10**places).astype(np.int64))
        common = int(np.gcd.reduce(gaps))
        # Gaps of 0.08 and 0.09 are twelfths written with two decimals.
        inexact = gaps.min() > common and places >= 2
        if inexact and (grid := _fit(times, error + 10.0**-places, rounded=True)):
            return grid
        if common > 0:
            return Grid(float(times[0]), Fraction(common, 10**places))
    return None


def grid_of_step(times: Floats, step: float) -> Grid | None:
    """The grid with the given step, if the times keep to it. 0.0833 may stand for 1/12."""
    for unit in (Fraction(step).limit_denominator(400), simplest(step)):
        if abs(unit - step) <= 1e-3 * step:
            offsets = (times - times[0]) / float(unit)
            if np.abs(offsets - np.rint(offsets)).max() <= SLACK:
                return Grid(float(times[0]), unit)
    return None


def simplest(value: float) -> Fraction:
    """The fraction that a float was meant to be."""
    short = Fraction(value).limit_denominator(10**6)
    return short if abs(short - value) <= 1e-12 * abs(value) else Fraction(repr(value))


def _decimal_places(times: Floats, error: float) -> int | None:
    for places in range(10):
        if 8 * error > 10.0**-places:
            break
        scaled = times * 10**places
        if np.abs(scaled - np.rint(scaled)).max() <= error * 10**places:
            return places
    return None


def _fit(times: Floats, error: float, *, rounded: bool) -> Grid | None:
    """Try the shortest gap as one step, then as several; `error` is the blur of each time."""
    gaps, offsets = np.diff(times), times - times[0]
    shortest = float(gaps[gaps < gaps.min() + 2 * error + 1e-4 * gaps.min()].mean())
    for parts in range(1, 13):
        guess = shortest / parts
        if error * (7 if parts == 1 else 100) > guess or offsets[-1] > 2**53 * guess:
            break
        ticks = np.concatenate(([0.0], np.cumsum(np.rint(gaps / guess))))
        unit, blur = float(offsets[-1] / ticks[-1]), error + 1e-4 * guess
        candidates = [Fraction(unit).limit_denominator(limit) for limit in _DENOMINATORS]
        if rounded and len(times) < 12:  # a few rounded times fit some step by chance
            candidates = [step for step in candidates[:4] if step.numerator == 1]
        else:
            candidates.append(Fraction(unit))
        for step in candidates:
            if step > 0 and np.ptp(offsets - ticks * float(step)) <= blur:
                return Grid(float(times[0]), step, max(SLACK, 2 * blur / unit))
    return None
