"""Calendar units: their names, their ticks, and which one a set of dates keeps to."""

from __future__ import annotations

import datetime as dt
import re
from typing import Any

import numpy as np

from arpanel._base.types import Ints
from arpanel._errors import InputError
from arpanel._input.columns.distinct import Array
from arpanel._input.columns.levels import format_instant

MONTHS = {"year": 12, "half-year": 6, "quarter": 3, "month": 1}
NANOSECONDS = {
    "week": 7 * 86_400 * 10**9,
    "day": 86_400 * 10**9,
    "hour": 3_600 * 10**9,
    "minute": 60 * 10**9,
    "second": 10**9,
    "millisecond": 10**6,
    "microsecond": 10**3,
    "nanosecond": 1,
}
_ALIASES = {
    "year": "y ys ye a yearly annual",
    "half-year": "halfyear semester halfyearly semiannual",
    "quarter": "q qs qe quarterly",
    "month": "m me mo monthly",
    "week": "w weekly",
    "business day": "b businessday business weekday workday bday",
    "day": "d daily",
    "hour": "h hourly",
    "minute": "min",
    "second": "s sec",
    "millisecond": "ms",
    "microsecond": "us",
    "nanosecond": "ns",
}
_UNITS = {word: unit for unit, words in _ALIASES.items() for word in (unit, *words.split())}
_EPOCH = np.datetime64("1970-01-01")
_HOUR, _DAY = np.timedelta64(1, "h"), np.timedelta64(1, "D")


def parse_unit(step: Any) -> tuple[int, str]:
    """A step such as "month", "3 days" or a timedelta, as a count and a unit."""
    if isinstance(step, np.timedelta64) and np.datetime_data(step.dtype)[0] in "YM":
        step = f"{step.astype('m8[M]').astype(int)} months"
    elif isinstance(step, (dt.timedelta, np.timedelta64)):
        exact = step.to_numpy() if hasattr(step, "to_numpy") else np.timedelta64(step)
        step = duration_name(int(exact.astype("m8[ns]").astype(np.int64)))
    text = getattr(step, "freqstr", step)
    if isinstance(text, str) and (match := re.fullmatch(r"\s*(\d{0,18})\s*([A-Za-z _-]+)", text)):
        word = "month" if match[2] == "MS" else re.sub(r"[ _-]", "", match[2].lower())
        unit = _UNITS.get(word) or _UNITS.get(word.removesuffix("s"))
        if unit and (count := int(match[1] or 1)) > 0:
            return count, unit
    raise InputError(
        f"time_step={step!r} is not understood. Pass a positive number, a calendar unit such as "
        '"year", "quarter", "month", "week", "business day", "3 days" or "hour", "observed" or '
        '"declared".'
    )


def _counted(count: int, unit: str) -> str:
    return unit if count == 1 else f"{count} {unit}s"


def duration_name(nanoseconds: int) -> str:
    unit = next(unit for unit, size in NANOSECONDS.items() if nanoseconds % size == 0)
    return _counted(nanoseconds // NANOSECONDS[unit], unit)


def step_name(count: int, unit: str) -> str:
    """So many units, in the largest unit that measures them."""
    if unit in MONTHS:
        months = count * MONTHS[unit]
        if months % 12 == 0:
            return _counted(months // 12, "year")
        return {3: "quarter", 6: "half-year"}.get(months, _counted(months, "month"))
    if unit in NANOSECONDS:
        return duration_name(count * NANOSECONDS[unit])
    return _counted(count, "week" if unit == "stata week" else unit)


def calendar_ticks(days: Array, unit: str, name: str) -> Ints:
    """The number of the period that holds each date."""
    if unit in MONTHS:
        return days.astype("M8[M]").astype(np.int64) // MONTHS[unit]
    if unit == "stata week":  # 52 to a year, the last of which takes the spare days
        years = days.astype("M8[Y]")
        weeks: Ints = np.minimum((days - years).astype(np.int64) // 7, 51)
        return years.astype(np.int64) * 52 + weeks
    if unit == "business day":
        if len(weekend := days[~np.is_busday(days)]):
            raise InputError(
                f"The time ({name}) has {len(weekend):,} date(s) on a weekend, the first being "
                f'{weekend[0]}, but the step is a business day. Use time_step="day" or "observed".'
            )
        return np.asarray(np.busday_count(_EPOCH, days), dtype=np.int64)
    ticks = days.astype(np.int64)
    return (ticks + 3) // 7 if unit == "week" else ticks  # weeks start on Monday


def describe_tick(tick: int, unit: str) -> str:
    if unit == "month":
        return str(np.datetime64(tick, "M"))
    if unit in MONTHS or unit == "stata week":
        year, part = divmod(tick, 12 // MONTHS[unit] if unit in MONTHS else 52)
        letter = {"half-year": "H", "quarter": "Q", "stata week": "w"}.get(unit)
        return f"{1970 + year}{letter}{part + 1}" if letter else str(1970 + year)
    if unit == "business day":
        return str(np.busday_offset(_EPOCH, tick))
    if unit == "week":
        return f"the week of {np.datetime64(7 * tick - 3, 'D')}"
    return format_instant(np.datetime64(tick, "D"))


def daily_shift(stamps: Array) -> int | None:
    """The hours to add so that each stamp falls on a date of its own, or None if not daily.

    Daily stamps share a time of day, or have two an hour apart if a clock change shows in them.
    """
    clock = stamps - stamps.astype("M8[D]")
    early, late = clock.min(), clock.max()
    if early == late:
        return 0
    if not ((clock == early) | (clock == late)).all():
        return None
    shift = 0 if late - early == _HOUR else 1 if late - early == 23 * _HOUR else None
    apart = np.diff(np.unique(stamps)).min() >= 23 * _HOUR
    return shift if apart else None


def infer_unit(days: Array) -> str:
    """The unit in which the sorted distinct dates are regular: a month, Stata's week or a day."""
    if len(days) < 2:
        return "day"
    months = days.astype("M8[M]")
    first, last = months.astype("M8[D]"), (months + np.timedelta64(1, "M")).astype("M8[D]") - _DAY
    day = (days - first).astype(np.int64)
    starts = (days == first) | (days == np.busday_offset(first, 0, "forward"))
    ends = (days == last) | (days == np.busday_offset(last, 0, "backward"))
    same_day = days == np.minimum(first + day.max() * _DAY, last)
    n_months = len(np.unique(months))
    if (n_months == len(days) or n_months > 2) and (starts.all() or ends.all() or same_day.all()):
        return "month"
    gaps = np.diff(days).astype(np.int64)
    if gaps.min() > 6 and not (gaps % gaps.min()).any():
        return "day"
    # Holidays move a month's last trading day, and "the third Friday" wanders by six days.
    spread = min(np.ptp(day), np.ptp((last - days).astype(np.int64)))
    if n_months >= 4 and spread <= (6 if n_months == len(days) else 3):
        return "month"
    day_of_year = (days - days.astype("M8[Y]")).astype(np.int64)
    if (gaps % 7).any() and not (day_of_year % 7).any() and day_of_year.max() < 364:
        return "stata week"
    return "day"


def unpack_dates(numbers: Ints) -> tuple[Array, str] | None:
    """Integers such as 2020, 20204, 202012 or 20201231 as dates, with their unit."""
    low, high = int(numbers.min()), int(numbers.max())
    forms = ((1, "year", 1), (10, "quarter", 4), (100, "month", 12), (10_000, "day", 12))
    for scale, unit, per_year in forms:
        if not 1600 * scale <= low <= high < 2300 * scale:
            continue
        year, rest = np.divmod(numbers, scale)
        part, day = np.divmod(rest, 100) if unit == "day" else (rest + (scale == 1), 1)
        months = ((year - 1970) * 12 + (part - 1) * (12 // per_year)).astype("M8[M]")
        days = months.astype("M8[D]") + (day - 1) * _DAY
        if ((part >= 1) & (part <= per_year) & (days.astype("M8[M]") == months)).all():
            return days, unit
    return None
