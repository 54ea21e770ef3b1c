"""The caller's Dask frame, as delayed partitions of the columns in use."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from arpanel._dask.parcels import Key
from arpanel._errors import InputError
from arpanel._input.columns.table import Table, as_table
from arpanel._input.keys import find_keys


@dataclass(frozen=True)
class Roles:
    entity: Key | None
    time: Key | None
    cluster: Key | None

    @classmethod
    def of(cls, table: Table, entity: Any, time: Any, cluster: Any) -> Roles:
        """`table` has the frame's names and no rows."""
        given = {"entity": entity, "time": time, "cluster": cluster}
        named = {role: _key(table, key, role) for role, key in given.items()}
        for role, found in zip(("entity", "time"), find_keys(table, entity, time), strict=True):
            if named[role] is None and found is not None:  # a level of an (entity, time) index
                named[role] = Key((found[1],), found[1])
        if named["time"] is not None and len(named["time"].columns) > 1:
            raise InputError(
                f"The time ({named['time'].name}) must be one column. Combine its parts into dates."
            )
        return cls(**named)

    @property
    def columns(self) -> tuple[Any, ...]:
        keys = (self.entity, self.time, self.cluster)
        return tuple(dict.fromkeys(name for key in keys if key for name in key.columns))


def _key(table: Table, key: Any, role: str) -> Key | None:
    if key is None:
        return None
    names = tuple(key) if isinstance(key, (list, tuple)) else (key,)
    if not 0 < len(names) <= len(table.names) + 2 or not all(
        isinstance(name, (str, int)) for name in names
    ):
        raise InputError(
            f"With a Dask frame, {role} must name columns, not be a {type(key).__name__} of "
            "values. Add it to the frame with .assign(), and pass its name."
        )
    for name in names:
        table.column(name)
    return Key(names, ", ".join(map(str, names)))


@dataclass(frozen=True)
class Opener:
    """Makes a partition a frame of just these columns, some of which may be in its index."""

    columns: tuple[Any, ...]

    def __call__(self, partition: pd.DataFrame) -> pd.DataFrame:
        if tuple(partition.columns) == self.columns:
            frame = partition.copy(deep=False)
            frame.index = pd.RangeIndex(len(frame))
            return frame
        table, index = as_table(partition), pd.RangeIndex(len(partition))
        levels = table.index_keys()
        unnamed = {} if levels is None else dict(zip(table.index_labels(), levels, strict=True))
        columns = {}
        for name in self.columns:
            values = unnamed[name] if name in unnamed and name not in table else table.column(name)
            array = getattr(values, "array", values)
            columns[name] = pd.Series(array, index, values.dtype, copy=False)
        return pd.DataFrame(columns, index, copy=False)


class Source:
    def __init__(self, frame: Any, columns: Iterable[Any], *, narrows: bool = True) -> None:
        self.open = Opener(tuple(dict.fromkeys(columns)))
        names = [name for name in self.open.columns if name in frame.columns]
        projected = frame[names or list(frame.columns[:1])].simplify()
        # Dask's later stages would join small files, differently for each choice of columns.
        self.partitions: list[Any] = projected.to_delayed(optimize_graph=False)
        self.divisions = projected.divisions if projected.known_divisions else None
        self.empty_index: pd.Index[Any] = frame._meta.index
        self.narrows = narrows
        self._frame = frame

    def narrowed(self, columns: Iterable[Any]) -> Source:
        """The same partitions with fewer columns."""
        if not self.narrows:
            return self
        narrow = Source(self._frame, columns)
        return narrow if len(narrow.partitions) == len(self.partitions) else self
