"""Which entities lie in more than one partition, and so which rows have to move."""

from __future__ import annotations

import functools
import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from arpanel._base.types import Ints, Mask
from arpanel._dask.faults import changed
from arpanel._dask.parcels import Hashes, Key, NumberedRows, entity_hashes
from arpanel._dask.run import reduce, task
from arpanel._dask.source import Opener, Source
from arpanel._input.entity import encode_entity

_SKETCH = 16

Shared = dict[int, tuple[int, ...]]  # an entity's hash, and the partitions that hold it


@dataclass(frozen=True)
class Outline:
    """Enough about a partition's entities to tell whether it may share any with another."""

    rows: int
    checksum: int  # the sum of the rows' entity hashes
    span: tuple[Any, Any] | None = None  # the lowest and the highest label
    ends: tuple[int, ...] = ()  # their hashes
    sketch: tuple[int, ...] = ()  # the smallest hashes: a sample that partitions can compare

    @classmethod
    def of(cls, frame: pd.DataFrame, entity: Key | None) -> Outline:
        hashes, missing = entity_hashes(frame, entity)
        found = entity and encode_entity(*entity.of(frame))
        rows = _run_starts(found.codes if found else hashes, missing)
        if len(rows) == 0:
            return cls(len(frame), 0)
        span, ends = (0, 0), rows[:1]
        if found:
            codes = found.codes[rows]
            ends = rows[[codes.argmin(), codes.argmax()]]
            low, high = found.codebook.labels(found.codes[ends]).tolist()
            span = (low, high)
        sketch = np.sort(pd.unique(hashes[rows]))[:_SKETCH].tolist()
        return cls(len(frame), int(hashes.sum()), span, tuple(hashes[ends].tolist()), tuple(sketch))


@dataclass(frozen=True)
class Slot:
    """A partition's place in the frame, and what later passes check it against."""

    number: int
    start: int
    rows: int
    checksum: int
    open: Opener
    entity: Key | None

    def load(self, partition: pd.DataFrame) -> tuple[NumberedRows, Hashes, Mask | None]:
        if len(partition) != self.rows:
            raise changed(
                f"partition {self.number} had {self.rows:,} rows, and now has {len(partition):,}"
            )
        frame = self.open(partition) if self.rows else pd.DataFrame()
        hashes, missing = entity_hashes(frame, self.entity if self.rows else None)
        if int(hashes.sum()) != self.checksum:
            raise changed(f"partition {self.number} has other entities")
        return NumberedRows(frame, np.arange(self.start, self.start + self.rows)), hashes, missing


@dataclass(frozen=True)
class Layout:
    source: Source
    slots: tuple[Slot, ...]
    shared: Shared | None  # None if so many entities span partitions that a shuffle is needed

    @property
    def rows(self) -> int:
        return self.slots[-1].start + self.slots[-1].rows


def find_layout(
    source: Source, entity: Key | None, outlines: Sequence[Outline], threads: int
) -> Layout:
    starts = [0, *itertools.accumulate(outline.rows for outline in outlines)]
    slots = tuple(
        Slot(i, starts[i], outline.rows, outline.checksum, source.open, entity)
        for i, outline in enumerate(outlines)
    )
    if _in_order(outlines):
        return Layout(source, slots, _shared([outline.ends for outline in outlines]))
    shared = _shared([outline.sketch for outline in outlines])
    if shared is not None and any(len(outline.sketch) == _SKETCH for outline in outlines):
        assert entity is not None  # a single series passes _in_order
        shared = _compare_all(source.narrowed(entity.columns), entity, threads)
    return Layout(source, slots, shared)


def _in_order(outlines: Sequence[Outline]) -> bool:
    """Whether the partitions' ranges of labels meet at their ends at most."""
    try:
        spans = sorted(outline.span for outline in outlines if outline.span is not None)
        return all(left[1] <= right[0] for left, right in itertools.pairwise(spans))
    except TypeError:  # labels of several kinds
        return False


def _shared(hashes: Sequence[Sequence[int]]) -> Shared | None:
    """The entities that several partitions hold, or None if the rows must be shuffled.

    If each entity's rows are together, a partition shares at most its first and its last entity.
    """
    holders: dict[int, list[int]] = {}
    for partition, own in enumerate(hashes):
        for key in set(own):
            holders.setdefault(key, []).append(partition)
    shared = {key: tuple(holders[key]) for key in sorted(holders) if len(holders[key]) > 1}
    counts = Counter(itertools.chain.from_iterable(shared.values()))
    return shared if max(counts.values(), default=0) <= 2 else None


def _run_starts(keys: Ints | Hashes, missing: Mask | None) -> Ints:
    """The first row of each run of equal keys. If an entity's rows are together, they are few."""
    starts = np.ones(len(keys), bool)
    starts[1:] = keys[1:] != keys[:-1]
    if missing is not None:
        starts[1:] |= missing[:-1]
        starts &= ~missing
    return np.flatnonzero(starts)


@dataclass(frozen=True)
class _Holdings:
    """Which partitions hold which entities, sorted by the entity's hash.

    Once so many entities span partitions that a shuffle is certain, it is `scattered` and empty.
    """

    hashes: Hashes
    partitions: Ints
    covered: int  # how many partitions have been merged into it
    scattered: bool = False

    def repeated(self) -> Mask:
        same = self.hashes[1:] == self.hashes[:-1]
        mask = np.zeros(len(self.hashes), bool)
        mask[1:] = same
        mask[:-1] |= same
        return mask


def _compare_all(source: Source, entity: Key, threads: int) -> Shared | None:
    """`_shared` from all the entities, in a pass of its own: unsorted labels give no shortcut."""
    leaves = [
        task("entities", _holdings, source.open, entity, i)(partition)
        for i, partition in enumerate(source.partitions)
    ]
    count = len(leaves)
    found = reduce("Locating entities", leaves, functools.partial(_merge, count), threads)
    if found.scattered:
        return None
    return _shared([found.hashes[found.partitions == i].tolist() for i in range(count)])


def _holdings(opener: Opener, entity: Key, number: int, partition: pd.DataFrame) -> _Holdings:
    hashes = np.empty(0, np.uint64)
    if len(partition):
        hashes, missing = entity_hashes(opener(partition), entity)
        hashes = np.sort(pd.unique(hashes[_run_starts(hashes, missing)]))
    return _Holdings(hashes, np.full(len(hashes), number), 1)


def _merge(count: int, left: _Holdings, right: _Holdings) -> _Holdings:
    covered = left.covered + right.covered
    hashes = np.concatenate([left.hashes, right.hashes])
    order = np.argsort(hashes, kind="stable")
    partitions = np.concatenate([left.partitions, right.partitions])
    both = _Holdings(hashes[order], partitions[order], covered)
    repeated = both.repeated()
    scattered = left.scattered or right.scattered or repeated.sum() > 2 * covered
    if not scattered and covered < count:
        return both
    kept = repeated & (not scattered)  # the last merge needs only the shared entities
    return _Holdings(both.hashes[kept], both.partitions[kept], covered, bool(scattered))
