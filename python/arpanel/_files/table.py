"""What every file format provides, and the options that they share."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from arpanel._errors import InputError

# What a column is wanted as. A "label" is an entity or cluster: it becomes numbers only if that
# keeps different labels apart, as it would not for 007 and 7.
Role = Literal["auto", "text", "number", "label", "time"]

DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True)
class ReadOptions:
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    date_order: str | None = None
    na_values: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        sep, header = self.sep, self.header
        if sep is not None and not (
            isinstance(sep, str) and len(sep) == 1 and sep.isascii() and sep not in '"\r\n\0'
        ):
            raise InputError(f"sep= must be one ASCII character, such as ';', not {sep!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal= must be '.' or ',', not {self.decimal!r}.")
        if self.date_order not in (None, *DATE_ORDERS):
            raise InputError(f"date_order= must be dmy, mdy or ymd, not {self.date_order!r}.")
        if header is not None and (type(header) is not int or header < 1):
            raise InputError(
                f"header_row= must be the row of the column names, counted from 1, not {header!r}."
            )


@dataclass(frozen=True)
class OpenedFile:
    """An opened file whose columns are parsed on demand.

    `load` takes {position: role} and returns those columns, labelled by position and indexed by
    the row numbers that a spreadsheet or Stata would show.
    """

    names: list[str]
    load: Callable[[dict[int, Role]], pd.DataFrame]


def clean_name(name: object) -> str:
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").split())


def _loose(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def matching_columns(wanted: str, names: Sequence[str]) -> list[int]:
    """Positions with this name; failing that, those that differ only in case, spaces or _."""
    for key in (clean_name, lambda name: clean_name(name).casefold(), _loose):
        target = key(wanted)
        if found := [j for j, name in enumerate(names) if key(name) == target]:
            return found
    return []


def find_column(wanted: str, names: Sequence[str]) -> int:
    found = matching_columns(wanted, names)
    if len(found) > 1:
        both = " and ".join(f"{names[j]!r} (column {j + 1})" for j in found[:2])
        raise InputError(f"The name {wanted!r} fits both {both}. Rename one in the file.")
    if not found:
        close = difflib.get_close_matches(wanted, names, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        listed = ", ".join(repr(name[:40]) for name in names[:20])
        more = f" and {len(names) - 20} more" if len(names) > 20 else ""
        raise InputError(f"The file has no column {wanted!r}.{hint} It has {listed}{more}.")
    return found[0]
