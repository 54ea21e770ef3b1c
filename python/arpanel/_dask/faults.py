"""What one group finds wrong with its rows, restated for the whole frame.

A group is checked by the code that checks data in memory, whose errors count and number the
group's own rows. Here the numbers become the frame's, and the counts of all groups are added.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from arpanel._base.types import Ints
from arpanel._errors import InputError, renumbered
from arpanel._input.keys import ROLES

# In the order in which data in memory are checked. An error that is not about rows comes first.
_CHECKS = (
    *(
        "",
        "non-finite",
        "time-range",
        *(f"no-{role}" for role in ROLES),
        "not-numbers",
        "stray-text",
        "negative",
    ),
    *("all-text", "no-category", "new-category", "term-not-finite", "missing-variable"),
    *("duplicate", "off-step", "split-rho", "split-entity", "infinite", "missing"),
)


class Fault(NamedTuple):
    stage: tuple[int, int]  # the check, and which column or term it was made on
    row: int
    error: InputError

    @classmethod
    def of(cls, error: InputError, numbers: Ints, subjects: Sequence[str]) -> Fault:
        """`numbers` are the group's rows in the frame, and `subjects` are in the order checked."""
        subject = subjects.index(error._subject) if error._subject in subjects else -1
        error = renumbered(error, numbers[[*error.rows]])
        return cls((_CHECKS.index(error.check), subject), max([numbers[0], *error.rows]), error)


def first_fault(left: Fault | None, right: Fault | None) -> Fault | None:
    """The one that a check of all the rows at once would report."""
    if left is None or right is None:
        return left or right
    first = min(left, right, key=lambda fault: fault[:2])
    if (left.stage, left.error._subject) != (right.stage, right.error._subject):
        return first
    count = left.error.count + right.error.count
    return first._replace(error=renumbered(first.error, first.error.rows, count))


def without_rows(error: InputError) -> InputError:
    """The error without its count and row numbers, which came from a sample of the rows."""
    return renumbered(error, (), 0)


class ChangedError(InputError):
    """A pass found other rows than an earlier one."""


def changed(detail: str) -> InputError:
    return ChangedError(
        f"The Dask frame changed between two passes over it: {detail}. Every pass must give the "
        "same rows: leave the files as they are, or persist() the frame, and fit again."
    )
