"""Times written as text. Everything here works on the distinct values of a column."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass

import numpy as np

from arpanel._errors import InputError
from arpanel._input.columns.distinct import Array

BLANKS = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "nat", "null", "none"})

_PERIOD = re.compile(r"(?P<year>\d{4})([-_ :/]?)(?P<unit>[qmhsw])(?P<n>\d{1,2})", re.IGNORECASE)
_PERIOD_FIRST = re.compile(r"(?P<unit>[qh])(?P<n>\d)[-_ /]?(?P<year>\d{4})", re.IGNORECASE)
_SPLIT_YEAR = re.compile(r"(\d{4})[-/](\d\d|\d{4})")
_OFFSET = re.compile(r"(.*\d:\d\d(?:\.\d+)?) ?(?:Z|UTC|([-+])(\d\d):?(\d\d)?)")
_PERIOD_UNITS = {
    "q": ("quarter", 3),
    "m": ("month", 1),
    "h": ("half-year", 6),
    "s": ("half-year", 6),
}
_MONTHS = ("%Y %m", "%m %Y", "%b %Y", "%B %Y", "%Y %b", "%Y %B", "%b%Y")
_DAYS = ("%Y %m %d", "%d%b%Y", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")


@dataclass(frozen=True)
class Times:
    """Numbers, durations, or datetimes on the local clock."""

    values: Array
    utc: Array | None = None  # the same datetimes in UTC, if they have a zone
    unit: str | None = None  # the calendar unit, if they were written as periods


def parse_times(texts: list[str], name: str, *, iso_weeks: bool = False) -> Times:
    """Read stripped, non-blank text in the one format that fits all of it."""
    times = _numbers(texts) or _iso(texts) or _periods(texts, iso_weeks) or _split_years(texts)
    if times is None and (times := _formatted(texts, name)) is None:
        odd = next((text for text in texts[:1000] if not _readable(text)), None)
        cause = (
            f"holds {odd!r}, which is not a number, a date or a period"
            if odd is not None
            else f"is not written in one format throughout ({texts[0]!r} ... {texts[-1]!r})"
        )
        raise InputError(
            f"The time ({name}) {cause}. Write times like 2020, 2020Q1, 2020-01 or 2020-01-31; "
            'for labels in a set order, pass an ordered categorical with time_step="observed".'
        )
    return times


def _readable(text: str) -> bool:
    try:
        one = [text]
        return bool(_numbers(one) or _iso(one) or _periods(one, True) or _formatted(one, ""))
    except InputError:
        return True


def _numbers(texts: list[str]) -> Times | None:
    if any("_" in text for text in texts):  # Python reads 2020_01 as a number
        return None
    for kind in (int, float):
        try:
            values = np.array([kind(text) for text in texts], dtype=kind)
        except (ValueError, OverflowError):
            continue
        # 2020.1 and 2020.10 are January and October, and equal as numbers.
        if kind is float and all(re.fullmatch(r"\d{4}\.\d\d?", text) for text in texts):
            known = set(texts)
            if any(text.endswith(".1") and text + "0" in known for text in texts):
                return None
        return Times(values)
    return None


def _iso(texts: list[str]) -> Times | None:
    offsets = None
    if _OFFSET.fullmatch(texts[0]):
        found = [match for text in texts if (match := _OFFSET.fullmatch(text))]
        if len(found) < len(texts):
            return None
        texts = [match[1] for match in found]
        minutes = [
            (-1 if match[2] == "-" else 1) * (60 * int(match[3] or 0) + int(match[4] or 0))
            for match in found
        ]
        offsets = np.array(minutes, dtype="m8[m]")
    pattern = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d(?::\d\d(?::\d\d(?:\.\d{1,9})?)?)?)?")
    if not all(map(pattern.fullmatch, texts)):
        return None
    try:
        values = np.array(texts, dtype="M8")
    except ValueError:
        return None
    return Times(values, None if offsets is None else values - offsets)


def _periods(texts: list[str], iso_weeks: bool) -> Times | None:
    found = [m for text in texts if (m := _PERIOD.fullmatch(text) or _PERIOD_FIRST.fullmatch(text))]
    if len(found) < len(texts) or len({match["unit"].lower() for match in found}) > 1:
        return None
    years = np.array([int(match["year"]) - 1970 for match in found]).astype("M8[Y]")
    counts = np.array([int(match["n"]) - 1 for match in found])
    if counts.min() < 0:
        return None
    if (letter := found[0]["unit"].lower()) != "w":
        unit, months = _PERIOD_UNITS[letter]
        starts = years + (counts * months).astype("m8[M]")
        return Times(starts, unit=unit) if counts.max() * months < 12 else None
    weeks = (7 * counts).astype("m8[D]")
    if not iso_weeks and counts.max() < 52 and found[0]["unit"] == "w":
        return Times(years + weeks, unit="stata week")
    # ISO week 1 holds 4 January, and a week belongs to the year of its Thursday.
    mondays = np.busday_offset(years + np.timedelta64(3, "D"), 0, "backward", "Mon") + weeks
    valid = ((mondays + np.timedelta64(3, "D")).astype("M8[Y]") == years).all()
    return Times(mondays, unit="week") if valid else None


def _split_years(texts: list[str]) -> Times | None:
    """2019-20 and 2019/2020; but 2010-11 alone is November."""
    found = [match for text in texts if (match := _SPLIT_YEAR.fullmatch(text))]
    if len(found) < len(texts) or all(1 <= int(match[2]) <= 12 for match in found):
        return None
    if not all(str(int(match[1]) + 1).endswith(match[2]) for match in found):
        return None
    return Times(np.array([match[1] for match in found], dtype="M8[Y]"), unit="year")


def _strptime(texts: list[str], formats: list[str]) -> Array | None:
    for form in formats:
        try:
            return np.array([dt.datetime.strptime(text, form) for text in texts], dtype="M8[s]")
        except ValueError:
            continue
    return None


def _formatted(texts: list[str], name: str) -> Times | None:
    spaced = [re.sub(r"[-/.,_\s]+", " ", text) for text in texts]
    if (months := _strptime(spaced, list(_MONTHS))) is not None:
        return Times(months, unit="month")
    if (days := _strptime(spaced, [day + clock for day in _DAYS for clock in _CLOCKS])) is not None:
        return Times(days)
    tails = [year + clock for year in ("%Y", "%y") for clock in _CLOCKS]
    day_first = _strptime(spaced, ["%d %m " + tail for tail in tails])
    month_first = _strptime(spaced, ["%m %d " + tail for tail in tails])
    if day_first is not None and month_first is not None and (day_first != month_first).any():
        raise InputError(
            f"The time ({name}) is ambiguous: in {texts[(day_first != month_first).argmax()]!r} "
            "the day or the month could come first. Convert the column to dates, for example "
            "with pandas.to_datetime(..., dayfirst=True), or write it as year-month-day."
        )
    either = month_first if day_first is None else day_first
    if either is None:
        return None
    # 20-01-31 may start with the year: likely so with dashes, or if the dates then lie closer.
    year_first = _strptime(spaced, ["%y %m %d" + clock for clock in _CLOCKS])
    if year_first is not None and ("-" in texts[0] or np.ptp(year_first) < np.ptp(either)):
        raise InputError(
            f"The time ({name}) is ambiguous: in {texts[0]!r} the year could come first or last. "
            "Convert the column to dates, or write the year with four digits."
        )
    return Times(either)
