"""Continuous time: times become ticks that are as fine as a double can tell apart."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from arpanel._base.types import Floats
from arpanel._input.columns.column import Column
from arpanel._input.columns.distinct import Array
from arpanel._input.time.dates import Times

# The fitted times span 54 bits of a tick's 63, which leaves room to forecast 256 times as far.
_BITS = 54
TIE = 16  # ticks within which two times differ by rounding alone, as 0.1 + 0.2 and 0.3 do


def each_time(column: Column) -> Times | None:
    """The time of every row, if that needs no parsing. A missing row repeats another's."""
    kind = column.values.dtype.kind
    if column.freq is not None or kind not in "ifMm" or len(column.values) == 0:
        return None
    if kind in "Mm" and np.datetime_data(column.values.dtype)[0] in "YM":
        return None
    values = column.dense()
    if column.missing is not None:
        if column.missing.all():
            return None
        values = np.where(column.missing, values[column.missing.argmin()], values)
    if len(values) == 0 or (kind == "f" and not max(-values.min(), values.max()) < 2**63):
        return None
    return Times(values, None if column.zone is None else values)


def elapsed(values: Array, origin: Any) -> Floats:
    """Time since `origin`, in days for dates and durations. Integers subtract exactly."""
    if values.dtype.kind in "Mm":
        return np.asarray((values - origin) / np.timedelta64(1, "D"))
    exact = values.dtype.kind == "i" and isinstance(origin, int)
    if exact and max(int(values.max()) - origin, origin - int(values.min())) < 2**63:
        return np.asarray(np.subtract(values, origin, dtype=np.int64), np.float64)
    return np.asarray(np.subtract(values, origin, dtype=np.float64))


def origin_and_size(values: Array) -> tuple[Any, tuple[int, int]]:
    """Where the ticks start, and the length of one as a ratio of powers of two."""
    ends = np.array([values.min(), values.max()])
    origin: Any = ends[0] if values.dtype.kind in "Mm" else int(ends[0])
    reach = max(elapsed(ends, origin)[1], 1.0)
    if values.dtype.kind == "f":  # its precision depends on its size
        origin, reach = 0.0, float(np.abs(ends).max()) or 1.0
    power = max(math.frexp(reach)[1] - _BITS, -1000)
    return origin, (2 ** max(power, 0), 2 ** max(-power, 0))
