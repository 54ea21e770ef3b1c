"""Dates written as text. The order of day and month is proved by the column, never guessed."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBER = {"sept": "9"} | {
    spelling: str(number)
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3])
}
_MONTH = f"(?P<month>{'|'.join(_MONTH_NUMBER)})"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_CLOCK = (
    r"(?:(?:,? +|[T:])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>[AP]M)? ?(?P<zone>Z|UTC|[+-]\d\d(?::?\d\d)?)?)?"
)


def _form(pattern: str) -> re.Pattern[str]:
    return re.compile(f"^{pattern}{_CLOCK}$", re.IGNORECASE | re.ASCII)


_CLEAR = (
    _form(r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)"),
    _form(rf"(?P<day>\d\d?)[-/. ]*{_MONTH}[-/., ]*{_YEAR}"),
    _form(rf"(?:[a-z]+day, )?{_MONTH}[-/. ]+(?P<day>\d\d?)[-/, ]+{_YEAR}"),
    _form(rf"{_MONTH}[-/., ]+{_YEAR}"),
    _form(rf"(?P<year>\d{{4}})[-/ ]{_MONTH}(?:[-/ ](?P<day>\d\d?))?"),
    _form(r"(?P<month>\d\d?)[-/](?P<year>\d{4})"),
)
_NUMERIC = _form(r"(?P<a>\d\d?)[-/.](?P<b>\d\d?)[-/.](?P<c>\d{4}|\d\d?)")
_FIELDS = {"d": "day", "m": "month", "y": "year"}
_PARTS = ["year", "month", "day", "hour", "minute", "second", "half", "zone"]

DATE = re.compile(
    "|".join(re.sub(r"\?P<\w+>", "?:", form.pattern) for form in (*_CLEAR, _NUMERIC)),
    re.IGNORECASE | re.ASCII,
)
# These stay text: the fitter knows their calendar step.
PERIOD = re.compile(r"\d{4}[-: ]?[QMHSW]\d\d?|[QH]\d[- ]?\d{4}|\d{4}[-/]\d\d?", re.IGNORECASE)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?", re.ASCII)


def readings(text: pd.Series[str], order: str | None) -> dict[str, pd.Series[pd.Timestamp]]:
    """The cells as datetimes (NaT where invalid), under each order of day, month and year."""
    if text.str.fullmatch(_ISO).all():
        return {"ymd": pd.to_datetime(text, format="ISO8601", errors="coerce")}
    clear, rest = [], text
    for form in _CLEAR:
        parts = rest.str.extract(form).dropna(subset="year")
        clear.append(parts.reindex(columns=_PARTS).astype(object))
        rest = rest.drop(parts.index)
    numeric = rest.str.extract(_NUMERIC).dropna(subset="a")
    found = {}
    for each in [order] if order else ["dmy", "mdy", "ymd"][: 3 if len(numeric) else 1]:
        named = numeric.rename(columns=dict(zip("abc", map(_FIELDS.get, each), strict=True)))
        parts = pd.concat([*clear, named[_PARTS].astype(object)])
        found[each] = _assemble(parts).reindex(text.index)
    return found


def _assemble(parts: pd.DataFrame) -> pd.Series[pd.Timestamp]:
    def field(name: str, default: str) -> pd.Series[str]:
        return parts[name].where(parts[name].notna(), default).astype(str)

    month = field("month", "").str.lower().replace(_MONTH_NUMBER)
    hour, half = field("hour", "0").astype(int), field("half", "").str.upper()
    hour = hour.where(half == "", hour % 12 + 12 * (half == "PM"))
    stamps = _full_years(field("year", ""))
    for sep, part in (
        ("-", month),
        ("-", field("day", "1")),
        (" ", hour.astype(str).str.zfill(2)),
        (":", field("minute", "00")),
        (":", field("second", "00")),
    ):
        stamps = stamps.str.cat(part, sep=sep)
    local = pd.to_datetime(stamps, format="ISO8601", errors="coerce")
    # Daily stamps keep their hour across a clock change, and UTC would make their steps uneven.
    if parts["zone"].isna().all() or (local - local.dt.normalize()).nunique() == 1:
        return local
    zone = field("zone", "Z").str.upper().replace("UTC", "Z")
    return pd.to_datetime(stamps.str.cat(zone), format="ISO8601", errors="coerce", utc=True)


def _full_years(year: pd.Series[str]) -> pd.Series[str]:
    """Two-digit years as one unbroken span, which starts between 1930 and 2029."""
    short = year.str.len() == 2
    if not short.any():
        return year.where(year.str.len() == 4, "?")
    number = year.astype(int)
    seen = np.unique(number[short])
    start = seen[np.argmax(np.diff(seen, prepend=seen[-1] - 100))]
    full = (number - start) % 100 + start + (2000 if start < 30 else 1900)
    return year.where(year.str.len() == 4, "?").where(~short, full.astype(str))


def from_serials(values: pd.Series[float]) -> pd.Series[pd.Timestamp] | None:
    """Whole numbers that can only be dates: 20200131, or spreadsheet days whole months apart."""
    low, high = values.min(), values.max()
    compact = low >= 1800_01_01 and high <= 2200_12_31
    if not (compact or (low >= 10_000 and high <= 80_000)):
        return None
    codes, distinct = pd.factorize(values)
    if len(distinct) < 3 or np.any(distinct.to_numpy() % 1):
        return None
    whole = distinct.astype(np.int64)
    if compact:
        dates = pd.to_datetime(whole.astype(str), format="%Y%m%d", errors="coerce")
        convincing = not dates.hasnans
    else:
        dates = pd.to_datetime(whole, unit="D", origin="1899-12-30")
        convincing = bool(dates.is_month_end.all() or (dates.day == dates.day[0]).all())
    if not convincing:
        return None
    return pd.Series(dates.array.take(codes, allow_fill=True), index=values.index)
