"""Checks of keyword arguments."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

from arpanel._errors import InputError


def one_of(value: Any, name: str, choices: Sequence[str]) -> str:
    """The choice that `value` spells, in any letter case."""
    if not isinstance(value, str) or value.lower() not in choices:
        listed = ", ".join(f'"{choice}"' for choice in choices)
        raise InputError(f"{name} must be one of {listed}; got {value!r}.")
    return value.lower()


def number(value: Any, name: str) -> float:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number; got {value!r}.")
    try:
        return float(value)
    except OverflowError:
        return math.inf


def whole_number(value: Any, name: str, *, least: int) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, (int, numbers.Integral))
        or int(value) < least
    ):
        raise InputError(f"{name} must be a whole number from {least}; got {value!r}.")
    return min(int(value), 2**62)


def correlation(value: Any, name: str = "rho") -> float:
    if not abs(rho := number(value, name)) < 1:
        raise InputError(f"{name} must lie strictly between -1 and 1; got {rho!r}.")
    return rho


def ratio(value: Any) -> float:
    if not 0 <= (found := number(value, "variance_ratio")) < math.inf:
        raise InputError(
            f"variance_ratio must be finite and not negative; got {found!r}. "
            'Its limit at infinity is effects="fixed".'
        )
    return found


def confidence(value: Any) -> float:
    if not 0 < (level := number(value, "level")) < 1:
        raise InputError(f"level must lie strictly between 0 and 1, such as 0.95; got {level!r}.")
    return level
