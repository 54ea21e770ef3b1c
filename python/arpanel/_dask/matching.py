"""Finds each row's figures by a hash of the row's values, whatever order the rows come in."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from arpanel._dask.parcels import Hashes, Key, entity_hashes
from arpanel._dask.source import Opener
from arpanel._errors import InputError


def row_hashes(opener: Opener, partition: pd.DataFrame) -> Hashes:
    """A number for each row, made from the opener's columns."""
    hashes = np.zeros(len(partition), np.uint64)
    if len(partition):
        frame = opener(partition)
        for name in opener.columns:
            own, missing = entity_hashes(frame, Key((name,), str(name)))
            # A missing value has the hash of 0 until here.
            hashes = pd.util.hash_array(hashes + (own if missing is None else own + missing))
    return hashes


def look_up(
    opener: Opener, keep_columns: bool, partition: pd.DataFrame, figures: pd.DataFrame
) -> pd.DataFrame:
    """The figures of the partition's rows. `figures` is indexed by `row_hashes`."""
    wanted = row_hashes(opener, partition)
    if not np.array_equal(wanted, figures.index):
        # Rows that look alike can be matched only if their figures are alike too.
        alike = figures[figures.index.duplicated(keep=False)].reset_index().drop_duplicates()
        figures = figures[~figures.index.duplicated()]
        places = figures.index.get_indexer(pd.Index(wanted))
        if (places < 0).any() or alike.iloc[:, 0].duplicated().any():
            names = ", ".join(map(str, opener.columns)) or "position"
            raise unmatched(f"a partition's rows are not those that were fitted, going by {names}")
        figures = figures.take(places)
    figures = figures.set_axis(partition.index)
    return pd.concat([partition, figures], axis=1) if keep_columns else figures


def rows_between(start: int, stop: int, *parts: pd.DataFrame) -> pd.DataFrame:
    return pd.concat(parts).iloc[start:stop]


def overlaps(lengths: Sequence[int], wanted: Sequence[int]) -> list[tuple[slice, int, int]]:
    """How to cut parts of some lengths into others: the parts to join, and the rows to take."""
    starts, cuts = np.cumsum([0, *lengths]), np.cumsum([0, *wanted])
    firsts = np.minimum(np.searchsorted(starts, cuts[:-1], "right") - 1, len(lengths) - 1)
    ends = np.maximum(np.searchsorted(starts, cuts[1:]), firsts + 1)
    spans: Any = np.column_stack([firsts, ends, cuts[:-1] - starts[firsts], wanted]).tolist()
    return [(slice(first, end), skip, skip + count) for first, end, skip, count in spans]


def unmatched(reason: str) -> InputError:
    return InputError(
        f"The figures cannot be put beside their rows: {reason}. Use result.augment(), which "
        "gives the fitted frame with its figures, and make any further changes to that."
    )
