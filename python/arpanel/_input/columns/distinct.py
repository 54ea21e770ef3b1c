"""Sorted distinct values of a NumPy array, without sorting its rows."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arpanel._base.types import Ints, Mask

Array = NDArray[Any]

_SMALL = 2_000  # up to here a plain sort is quickest
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def distinct(values: Array) -> tuple[Array, Ints]:
    """(levels, codes) with levels ascending and levels[codes] == values. No NaN, no objects."""
    kind = values.dtype.kind
    if len(values) <= _SMALL:
        return _by_sorting(values)
    if kind in "Mm":
        levels, codes = distinct(values.view(np.int64))
        return levels.view(values.dtype), codes
    if kind in "US":
        return _of_text(values)
    if kind in "bi" or (kind == "u" and values.itemsize < 8):
        low, high = int(values.min()), int(values.max())
        if high - low <= 4 * len(values):
            present, codes = compact(np.subtract(values, low, dtype=np.int64), high - low + 1)
            return (present + low).astype(values.dtype), codes
    if (values[1:] > values[:-1]).all():
        return values.copy(), np.arange(len(values), dtype=np.int64)
    if values.itemsize > 8:
        return _by_sorting(values)
    # Values are grouped by their bits, and adding zero turns -0.0 into 0.0.
    wide = np.add(values, 0.0, dtype=np.float64) if kind == "f" else values.astype(np.int64)
    rows, codes = group(wide.view(np.uint64))
    return _in_order(values[rows], codes)


def compact(codes: Ints, size: int) -> tuple[Ints, Ints]:
    """Which of the codes 0..size-1 occur, and the codes renumbered among those."""
    seen = np.zeros(size, dtype=bool)
    seen[codes] = True
    present = np.flatnonzero(seen)
    if len(present) == size:
        return present, codes
    return present, (np.cumsum(seen, dtype=np.int64) - 1).take(codes)


def ranks(order: Ints) -> Ints:
    """The inverse of a permutation."""
    inverse = np.empty(len(order), dtype=np.int64)
    inverse[order] = np.arange(len(order))
    return inverse


def places(ids: Ints, codes: Ints, known: Mask) -> Ints:
    """Each code's place in the ascending ids, or -1 if it is not there or not `known`."""
    if len(ids) == 0:
        return np.full(len(codes), -1, np.int64)
    place = np.minimum(np.searchsorted(ids, codes), len(ids) - 1)
    return np.where(known & (ids[place] == codes), place, -1).astype(np.int64)


def _by_sorting(values: Array) -> tuple[Array, Ints]:
    levels, codes = np.unique(values, return_inverse=True)
    return levels, codes.astype(np.int64, copy=False)


def _in_order(levels: Array, codes: Ints) -> tuple[Array, Ints]:
    order = np.argsort(levels)
    return levels[order], ranks(order).take(codes)


def group(keys: NDArray[np.uint64]) -> tuple[Ints, Ints]:
    """One row of each distinct key, and each row's group, in no particular order."""
    if (pandas := sys.modules.get("pandas")) is not None and hasattr(pandas, "factorize"):
        codes, found = pandas.factorize(keys, size_hint=_SMALL)
    else:
        ordered = np.sort(keys)
        found = ordered[np.concatenate(([True], ordered[1:] != ordered[:-1]))]
        # A hash table with no probing: the rows that collide are found by bisection.
        bits = min(len(found).bit_length() + 3, 24)
        shift = np.uint64(64 - bits)
        table = np.zeros(1 << bits, dtype=np.int32 if len(found) < 2**31 else np.int64)
        table[((found * _MIXER) >> shift).view(np.int64)] = np.arange(len(found))
        codes = table.take(((keys * _MIXER) >> shift).view(np.int64)).astype(np.int64)
        collided = np.flatnonzero(found.take(codes) != keys)
        codes[collided] = np.searchsorted(found, keys[collided])
    rows = np.empty(len(found), dtype=np.int64)
    rows[codes] = np.arange(len(keys))
    return rows, codes


def _of_text(values: Array) -> tuple[Array, Ints]:
    """Group fixed-width text by a hash of its characters, then verify the groups."""
    values = np.ascontiguousarray(values)
    characters: Array = values.view(np.uint32 if values.dtype.kind == "U" else np.uint8)
    characters = characters.reshape(len(values), -1)
    weights: Array = np.cumprod(np.full(characters.shape[1], _MIXER))
    rows, codes = group(np.einsum("ij,j->i", characters, weights))
    levels = values[rows]
    if not np.array_equal(characters[rows].take(codes, axis=0), characters):
        return _by_sorting(values)
    return _in_order(levels, codes)
