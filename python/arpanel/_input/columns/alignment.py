"""Rows are matched by position, so pandas indexes must not say that they match otherwise."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from arpanel._errors import InputError
from arpanel._input.columns.column import library


def row_index(data: Any) -> Any:
    """The index of a pandas object, or the one that the series in a dict share; or else None."""
    if library(data) == "pandas":
        return getattr(data, "index", None)
    if not isinstance(data, Mapping):
        return None
    found = [it.index for it in data.values() if library(it) == "pandas" and hasattr(it, "index")]
    return found[0] if found and all(index.equals(found[0]) for index in found[1:]) else None


def is_reordered(index: Any, other: Any) -> bool:
    """Whether `index` has the labels of `other`, but not in the same places."""
    if len(index) != len(other) or index.nlevels != other.nlevels:
        return False
    names = list(other.names)
    if list(index.names) != names and set(index.names) == set(names) and None not in names:
        index = index.reorder_levels(names)
    return not index.equals(other) and bool(index.isin(other).all())


class Alignment:
    """The distinct indexes of the arrays that one call matches by position."""

    def __init__(self) -> None:
        self.indexes: dict[str, Any] = {}

    def add(self, name: str, index: Any) -> None:
        if index is None or any(index.equals(other) for other in self.indexes.values()):
            return
        for owner, other in self.indexes.items():
            if is_reordered(index, other):
                raise InputError(
                    f"{name} has the index of {owner} in another order. Align them, or pass "
                    ".to_numpy() to match the rows by position."
                )
        self.indexes[name] = index
