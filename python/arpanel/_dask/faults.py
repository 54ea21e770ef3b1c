"""What one group finds wrong with its rows, restated for the whole frame.

A group is checked by the code that checks data in memory, whose messages count and number the
group's own rows. Here the numbers become the frame's, and the counts of all groups are added.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from arpanel._base.types import Ints
from arpanel._errors import InputError

_COUNT = re.compile(
    r"\d[\d,]*(?= (?:duplicate row|missing value|infinite value|row|gap|place)\(s\)| of them;)"
)
_ROWS = re.compile(r"(?:at row|is row|in rows) \d+(?: and \d+)?")
_PLACE = re.compile(r" in [\d,]+ (?:row|place)\(s\)|(?:, first)? at row \d+")
_NUMBER = re.compile(r"\d+")


@dataclass(frozen=True)
class Fault:
    rank: int  # in the order of the checks
    row: int
    kind: str
    count: int | None
    before: str  # the message, on either side of the count
    after: str

    @classmethod
    def of(cls, error: InputError, numbers: Ints, openings: Sequence[str]) -> Fault:
        """`openings` are how the messages start, in the order in which the checks are made."""
        text, row = str(error), int(numbers[0])
        if places := list(_ROWS.finditer(text)):
            place = places[-1]
            if all(int(local) < len(numbers) for local in _NUMBER.findall(place[0])):
                renumbered = _NUMBER.sub(lambda local: str(numbers[int(local[0])]), place[0])
                text = text[: place.start()] + renumbered + text[place.end() :]
                row = int(_NUMBER.findall(renumbered)[-1])
        count, before, after = None, text, ""
        if found := _COUNT.search(text):
            count = int(found[0].replace(",", ""))
            before, after = text[: found.start()], text[found.end() :]
        blank = f"{before}#{after}"
        for rank, opening in enumerate(openings):
            if blank.startswith(opening):
                return cls(rank, row, blank[: len(opening) + 6], count, before, after)
        return cls(-1, row, before, count, before, after)

    def error(self) -> InputError:
        count = "" if self.count is None else f"{self.count:,}"
        return InputError(self.before + count + self.after)


def first_fault(left: Fault | None, right: Fault | None) -> Fault | None:
    """The one that a check of all the rows at once would report."""
    if left is None or right is None:
        return left or right
    first = min(left, right, key=lambda fault: (fault.rank, fault.count is None, fault.row))
    if left.kind != right.kind or left.count is None or right.count is None:
        return first
    return replace(first, count=left.count + right.count)


def without_rows(error: InputError) -> InputError:
    """An error about a selection of rows, less the counts and numbers that only fit those."""
    return InputError(_PLACE.sub("", str(error)))


class ChangedError(InputError):
    """A pass found other rows than an earlier one."""


def changed(detail: str) -> InputError:
    return ChangedError(
        f"The Dask frame changed between two passes over it: {detail}. Every pass must give the "
        "same rows: leave the files as they are, or persist() the frame, and fit again."
    )
