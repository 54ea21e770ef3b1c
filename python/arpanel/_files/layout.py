"""Where the table is in a grid of cells: below titles and units, above totals and notes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import zip_longest
from typing import Any, TypeVar

from arpanel._errors import InputError, warn
from arpanel._files.names import clean_name, shortened
from arpanel._files.numbers import MISSING, marks_of
from arpanel._input.time.dates import looks_like_date

Grid = Sequence[Sequence[str]]
_Row = TypeVar("_Row", bound=Sequence[Any])

SAMPLE_ROWS = 200
_SAMPLE_CELLS = 20_000
# Periods such as 2020Q1 stay text, from which the fitter learns their calendar step.
PERIOD = re.compile(r"\d{4}[-: ]?[QMHSW]\d\d?|[QH]\d[- ]?\d{4}|\d{4}[-/]\d\d?", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?totals?|sum|summe|gesamt|totale|totaal|average|mean", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    names: list[str]  # "" where the header's cell is empty
    header: int  # the row of the names, from 0
    start: int  # the first row of data
    units: int | None  # the row of units that was passed over

    def report(self) -> None:
        if self.units is not None:
            warn(f"Row {self.units + 1}, under the column names, has no numbers and is skipped.")


@lru_cache(maxsize=4096)
def is_value(cell: str) -> bool:
    return bool(marks_of(cell) or looks_like_date(cell) or PERIOD.fullmatch(cell))


def columns_of(rows: Grid) -> list[tuple[str, ...]]:
    return list(zip_longest(*rows, fillvalue=""))


def thinned(rows: Sequence[_Row]) -> Sequence[_Row]:
    """Fewer rows of a wide table, so that judging its cells one by one stays quick."""
    return rows[: max(_SAMPLE_CELLS // max([1, *map(len, rows)]), 3)]


def second_table(row: int) -> InputError:
    return InputError(
        f"Row {row} repeats the column names, so the file holds more than one table. Keep one "
        "table in a file; or, if the rows below continue the first table, delete that row."
    )


def value_columns(rows: Grid) -> list[int]:
    """The columns that hold mostly numbers or dates, judged below any titles."""
    filled = [row for row in rows if any(row)]
    found = []
    for j, column in enumerate(columns_of(thinned(filled[len(filled) // 2 :][-20:]))):
        cells = [cell for cell in column if cell not in MISSING]
        if sum(map(is_value, cells)) > len(cells) / 2:
            found.append(j)
    return found


def find_layout(rows: Grid, header: int | None) -> Layout:
    """Find the names and the data in a file's first rows. `header` is the user's, from 1."""
    if not any(map(any, rows)):
        raise InputError("The file is empty.")
    numeric = value_columns(rows)
    if header is None:
        at = _find_header(rows, numeric)
    elif header > len(rows) or not any(rows[header - 1]):
        raise InputError(f"Row {header}, which header_row= names, is empty.")
    else:
        at = header - 1
    start, units = at + 1, None
    if start + 1 < len(rows) and not any(map(is_value, rows[start])):
        words = [cell for cell in _pick(rows[start], numeric) if cell not in MISSING]
        # Units are several words, or one that is alone or in brackets. Any other is a bad cell.
        alone = _filled(rows[start]) == 1 < len(rows[start])
        if len(words) > 1 or (words and (alone or words[0][0] in "([")):
            start, units = start + 1, start
    while start < len(rows) and not any(rows[start]) and len(rows[at]) > 1:
        start += 1
    names = [clean_name(cell) for cell in rows[at]]
    return Layout([names[0].removeprefix("# "), *names[1:]], at, start, units)


def _pick(row: Sequence[str], columns: list[int]) -> list[str]:
    return [row[j] for j in columns if j < len(row)]


def _filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def _find_header(rows: Grid, numeric: list[int]) -> int:
    counts = [count for count in map(_filled, rows) if count]
    usual = Counter(reversed(counts[len(counts) // 2 :])).most_common(1)[0][0]
    wide = [i for i, row in enumerate(rows) if _filled(row) > usual / 2]
    wide = [i for i in wide if not (rows[i][0].startswith("# ") and _filled(rows[i]) < usual)]

    def is_data(i: int) -> bool:
        # "Exported,2020-01-31" above the table is shorter than the rows of data.
        full = _filled(rows[i]) >= usual
        return full and any(map(is_value, _pick(rows[i], numeric)))

    first = next(filter(is_data, wide), None)
    if first is None:
        return wide[0]
    above = [i for i in wide if i < first and not any(map(is_value, _pick(rows[i], numeric)))]
    if above:
        # Among the adjacent rows just above the data, the header has the most distinct cells.
        block = [above.pop()]
        while above and above[-1] == block[0] - 1:
            block.insert(0, above.pop())
        best = max(block, key=lambda i: len(set(rows[i]) - MISSING))
        if _filled(rows[best]) >= usual - 1 or not _names_some(rows[first], numeric):
            return best
    if _names_some(rows[first], numeric) or _years_across(rows[first]):
        return first
    raise InputError(
        f"The file has no column names: row {first + 1} already holds data. Add a row of names, "
        "or pass the right header_row= or sep=."
    )


def _names_some(row: Sequence[str], numeric: list[int]) -> bool:
    """Whether a row with some values can still be the header, as firm,year,2020 can."""
    cells = [cell for cell in _pick(row, numeric) if cell not in MISSING]
    values = list(filter(is_value, cells))
    return 2 * len(values) <= len(cells) and all(map(str.isdigit, values))


def _years_across(row: Sequence[str]) -> bool:
    years = [cell for cell in row if is_value(cell)]
    return len(years) > 1 and all(re.match(r"(19|20)\d\d($|[-QM])", cell) for cell in years)


def footer_rows(rows: Grid, width: int) -> int:
    """How many of a file's last rows are not data: blanks, notes, a legend and a row of totals."""
    end, notes = len(rows), []
    while end:
        row = rows[end - 1]
        cells = [cell for cell in row if cell]
        apart = end > 1 and not any(rows[end - 2])
        if len(cells) == 1 and not is_value(cells[0]):
            # With two columns, a lone word may be a row whose number is missing.
            if not (width > 2 or (width == 2 and (apart or len(row) == 1))):
                break
        elif cells and not (_is_legend(rows[:end], width) or _is_total(rows[:end], width)):
            break
        notes += cells[:1]
        end -= 1
    if notes := [note for note in notes if not note.startswith("```")]:
        warn(f"Totals or notes below the table are skipped, starting at {shortened(notes[-1])!r}.")
    return len(rows) - end


def _is_legend(rows: Grid, width: int) -> bool:
    """Whether the last row is words under a table of numbers, such as ": not available"."""
    last = next((i for i in reversed(range(len(rows))) if any(map(is_value, rows[i]))), None)
    if last is None or last == len(rows) - 1:
        return False
    row = rows[-1]
    words = set(_pick(row, value_columns(rows[: last + 1]))) - MISSING
    # With no blank row above it, a full row that starts with a name is data with a bad cell.
    unlike_data = _filled(row) < width or not row[0][:1].isalnum()
    return not all(map(any, rows[last:])) or (bool(words) and unlike_data)


def _is_total(rows: Grid, width: int) -> bool:
    *above, row = rows
    label = next((cell for cell in row if cell and not is_value(cell)), "")
    # A firm may be called Total. It then has other rows, or is as complete as the row above.
    if not _TOTAL.fullmatch(label.rstrip(":")) or any(label in other for other in above):
        return False
    previous = next((other for other in reversed(above) if any(other)), row)
    if _filled(row) < min(width, _filled(previous)):
        return True
    warn(f"The last row, {label!r}, is read as data. Delete it if it sums up the others.")
    return False
