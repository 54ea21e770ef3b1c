"""The tasks that bring each entity's rows together, and that take figures back to their rows.

A group is a set of whole entities that one task works on. Without a shuffle, group i has the
entities that lie wholly in partition i, and each entity that spans partitions is a further group.
With a shuffle, the hash of an entity's label decides its group.
"""

from __future__ import annotations

import operator
import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa

from arpanel._base.types import Ints
from arpanel._dask.layout import Layout, Slot
from arpanel._dask.parcels import NumberedRows, Piece, join
from arpanel._dask.run import task
from arpanel._input.columns.distinct import Array

Work = Callable[[NumberedRows], Any]
NumberedValues = tuple[Ints, Array]  # row numbers, ascending, and their values


class Groups(NamedTuple):
    results: list[Any]  # delayed, by group; None where a group is empty
    indexes: list[Any]  # delayed, the pandas index of each partition


def over_groups(layout: Layout, work_for: Callable[[int], Work]) -> Groups:
    pairs = list(zip(layout.slots, layout.source.partitions, strict=True))
    if layout.shared is None:
        sent = [task("scatter", _scatter, slot, len(pairs))(part) for slot, part in pairs]
        boxes = _exchange([_item(out, 0) for out in sent])
        results = [task("group", _on_box, work_for(i))(box) for i, box in enumerate(boxes)]
        return Groups(results, [_item(out, 1) for out in sent])

    leaving: list[list[int]] = [[] for _ in pairs]
    for key, holders in layout.shared.items():
        for i in holders:
            leaving[i].append(key)
    # One task splits a partition and does its work, so that nothing holds the partition for long.
    split = [
        task("partition", _split, slot, leaving[i], work_for(i))(part)
        for i, (slot, part) in enumerate(pairs)
    ]
    results = [_item(out, 0) for out in split]
    for key, holders in layout.shared.items():
        pieces = [_item(split[i], 2 + leaving[i].index(key)) for i in holders]
        results.append(task("straddler", _on_pieces, work_for(len(results)))(*pieces))
    return Groups(results, [_item(out, 1) for out in split])


def by_partition(layout: Layout, figures: Sequence[Any], blank: Array) -> list[Any]:
    """The groups' delayed figures as an array for each partition. `blank` is one without rows."""
    slots = layout.slots
    if layout.shared is None:
        starts = np.array([*(slot.start for slot in slots), layout.rows])
        boxes = _exchange([task("return", _return, starts)(part) for part in figures])
        return [task("rows", _place_box, slot, blank)(boxes[slot.number]) for slot in slots]
    inputs = [[part] for part in figures[: len(slots)]]
    for part, holders in zip(figures[len(slots) :], layout.shared.values(), strict=True):
        for i in holders:
            inputs[i].append(part)
    return [task("rows", _place, slot, blank)(*inputs[slot.number]) for slot in slots]


def held_back(layout: Layout) -> list[Any]:
    """The partitions, for tasks that also need their figures.

    After a shuffle no figure is ready until all rows are read. The partitions then wait where the
    shuffle keeps its own rows, so that they do not fill the memory.
    """
    partitions = layout.source.partitions
    if layout.shared is not None:
        return partitions
    boxes = _exchange([task("hold", _hold, i)(part) for i, part in enumerate(partitions)])
    return [task("release", _release)(box) for box in boxes]


def _hold(number: int, partition: pd.DataFrame) -> pd.DataFrame:
    return _pack({number: partition})


def _release(box: pd.DataFrame) -> Any:
    return next(_unpack(box))


def _item(value: Any, position: int) -> Any:
    return task("item", operator.itemgetter(position))(value)


def _split(slot: Slot, leaving: list[int], work: Work, partition: pd.DataFrame) -> tuple[Any, ...]:
    rows, hashes, missing = slot.load(partition)
    masks = [hashes == np.uint64(key) for key in leaving]
    if missing is not None:
        masks = [mask & ~missing for mask in masks]
    pieces = rows.pieces([np.flatnonzero(mask) for mask in masks])
    if masks:
        rows = rows.without(np.logical_or.reduce(masks))
    return (work(rows) if len(rows) else None, partition.index, *pieces)


def _on_pieces(work: Work, *pieces: Piece) -> Any:
    return work(join(pieces)) if pieces else None


def _on_box(work: Work, box: pd.DataFrame) -> Any:
    return _on_pieces(work, *sorted(_unpack(box), key=lambda piece: piece.numbers[0]))


def _scatter(slot: Slot, count: int, partition: pd.DataFrame) -> tuple[pd.DataFrame, Any]:
    rows, hashes, missing = slot.load(partition)
    target = (pd.util.hash_array(hashes) % np.uint64(count)).astype(np.min_scalar_type(count))
    if missing is not None:
        target[missing] = slot.number
    order = np.argsort(target, kind="stable")
    shares = np.split(order, np.searchsorted(target[order], np.arange(1, count)))
    targets = [i for i, share in enumerate(shares) if len(share)]
    pieces = rows.pieces([shares[i] for i in targets])
    return _pack(dict(zip(targets, pieces, strict=True))), partition.index


def _return(starts: Ints, figures: NumberedValues | None) -> pd.DataFrame:
    if figures is None:
        return _pack({})
    cuts = np.searchsorted(figures[0], starts[1:-1])
    shares = zip(np.split(figures[0], cuts), np.split(figures[1], cuts), strict=True)
    return _pack({i: share for i, share in enumerate(shares) if len(share[0])})


def _place(slot: Slot, blank: Array, *parts: NumberedValues | None) -> Array:
    out = np.empty((slot.rows, *blank.shape[1:]), blank.dtype)
    for numbers, values in filter(None, parts):
        own = slice(*np.searchsorted(numbers, [slot.start, slot.start + slot.rows]))
        out[numbers[own] - slot.start] = values[own]
    return out


def _place_box(slot: Slot, blank: Array, box: pd.DataFrame) -> Array:
    return _place(slot, blank, *_unpack(box))


def _pack(parcels: dict[int, Any]) -> pd.DataFrame:
    """A box: a frame with one pickled item for each partition that something is sent to.

    The items are bytes because Dask's shuffles need the same types in every partition.
    """
    packed = pa.array([pickle.dumps(item, 5) for item in parcels.values()], pa.large_binary())
    targets = np.array(list(parcels), np.int64)
    return pd.DataFrame({"to": targets, "parcel": pd.arrays.ArrowExtensionArray(packed)})


def _unpack(box: pd.DataFrame) -> Iterator[Any]:
    return map(pickle.loads, box["parcel"])


def _exchange(boxes: list[Any]) -> list[Any]:
    """Delivers the boxes' items by Dask's shuffle: through the disk, or between workers."""
    frame = dd.from_delayed(boxes, meta=_pack({}))
    moved = frame.set_index("to", divisions=list(range(len(boxes) + 1)))
    return list(moved.to_delayed())
