"""Numbers as spreadsheets display them: either decimal mark, grouped digits, signs and units."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from arpanel._base.types import Floats, Mask

# Missing in any column.
BLANKS = frozenset(
    {"", ".", "#N/A", "#NV", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!", "<NA>"}
)
# Missing among numbers and dates only: NA is also Namibia, and Nan a province.
MISSING = BLANKS | {
    *("NA", "na", "N/A", "n/a", "N.A.", "n.a.", "#NA", "NaN", "nan", "NAN", "-nan", "NaT"),
    *("NULL", "null", "None", "\\N", "..", "...", ":"),
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),
}

_UNITS = "$€£¥₹%"
_SPELLING = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\uff0e": ".", "\uff0c": ",", "\uff0d": "-"}
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | {chr(0xFF10 + digit): str(digit) for digit in range(10)}
)


def _pattern(mark: str) -> re.Pattern[str]:
    point, group = (r"\.", "[, ']") if mark == "." else (",", r"[. ']")
    # The last alternative is Indian grouping: 12,34,567.
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+"
    whole += r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    size = rf"(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?"
    before, after = rf"(?:[{_UNITS}] ?)?", rf"(?: ?[{_UNITS}])?"
    amount = before + size + after
    return re.compile(
        rf"[+-]?{amount}|{before}-{size}|{amount}-|{before}\({amount}\)|[+-]?(?i:inf|infinity)",
        re.ASCII,
    )


_NUMBER = {mark: _pattern(mark) for mark in ".,"}
_NUMBERISH = re.compile(
    rf"[-+(\d.,'\seE){_UNITS}\u2212\u2013\u2019\uff0c-\uff0e]+|[+-]?(?i:inf\w*)"
)


def marks_of(cell: str) -> str:
    """The decimal marks under which the cell is a number: "", ".", "," or ".,"."""
    cell = cell.translate(_SPELLING)
    return "".join(mark for mark in ".," if _NUMBER[mark].fullmatch(cell))


def shown_mark(columns: Iterable[Iterable[str]]) -> str | None:
    """The decimal mark that a sample's number columns prove, if they agree."""
    proven = set()
    for column in columns:
        marks = [marks_of(cell) for cell in set(column) - MISSING]
        if marks.count("") <= len(marks) / 2:
            proven |= set(marks) & {".", ","}
    return proven.pop() if len(proven) == 1 else None


def readable(text: pd.Series[str]) -> dict[str, Mask]:
    """For each decimal mark, which cells are numbers under it."""
    maybe = text.str.fullmatch(_NUMBERISH).to_numpy(bool)
    plain = _respell(text[maybe])
    found = {mark: np.zeros(len(text), bool) for mark in ".,"}
    for mark, pattern in _NUMBER.items():
        found[mark][maybe] = plain.str.fullmatch(pattern).to_numpy(bool)
    return found


def units(text: pd.Series[str]) -> pd.Series[str]:
    """The currency or percent sign of each cell, or ""."""
    if not re.search(f"[{_UNITS}]", "".join(text.tolist())):
        return pd.Series("", index=text.index, dtype=object)
    return text.str.replace(f"[^{_UNITS}]", "", regex=True)


def to_floats(text: pd.Series[str], mark: str) -> Floats:
    """Cells that are `readable` under `mark`. 12% is 0.12, which is what a spreadsheet holds."""
    if text.empty:
        return np.empty(0)
    lines = "\n".join(text.tolist()).translate(_SPELLING) + "\n"
    dropped = _UNITS + " ')" + ("," if mark == "." else ".")
    lines = lines.translate(str.maketrans({mark: ".", "(": "-"} | dict.fromkeys(dropped, "")))
    if "-\n" in lines:
        lines = re.sub(r"(?m)^(.+)-$", r"-\1", lines)
    values = np.array(lines.split(), dtype=object).astype(np.float64)
    return np.where(units(text) == "%", values / 100, values)


def _respell(text: pd.Series[str]) -> pd.Series[str]:
    return text if "".join(text.tolist()).isascii() else text.str.translate(_SPELLING)
