"""Whether a frame in memory has the rows of a fit, in the same order."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from arpanel._base.types import Floats, Ints, Mask
from arpanel._errors import InputError
from arpanel._input.blocks import Codes, as_columns, spans
from arpanel._input.columns.alignment import row_index
from arpanel._input.columns.table import Table
from arpanel._input.entity import EntityCodebook
from arpanel._input.time.encode import TimeAxis
from arpanel._model.memory_rows import MemoryRows
from arpanel._model.names import ModelNames

_NONE = np.iinfo(np.int64).min  # for a key that is missing, or new


def check_same_rows(names: ModelNames, rows: MemoryRows, frame: Any, table: Table) -> None:
    """Compares whatever the fit and the frame both have: the keys, the terms, or else the index."""
    if table.n_rows != len(rows.y):
        raise _other_rows(f"it has {table.n_rows:,} rows, and the fit had {len(rows.y):,}")
    used, spec = rows.used(), names.spec
    identified = _check_keys(names, rows, table, used)
    if spec is None or not all(name in table for name in spec.variables):
        if not identified:
            _check_without_names(rows, frame, table, used)
        return
    if identified and not all(factor.rowwise for factor in spec.factors.values()):
        return  # such a term need not come out the same again, and the keys are proof enough
    # These are the fit's own rows, so no warning is due about terms that read other rows.
    spec = replace(spec, factors={e: replace(f, rowwise=True) for e, f in spec.factors.items()})
    table.timeline = rows.timeline
    try:
        design = spec.apply(table, response=True, exclude=~used)
    except InputError:
        if identified:
            return  # a pickle may lack a function that the formula calls
        raise
    terms, blocks = (*names.terms, names.response), (*design.blocks, design.y)
    for (block, span), fitted in zip(spans(blocks), rows.z, strict=True):
        if isinstance(block, Codes) and isinstance(fitted, Codes):
            _refuse(terms[span.start].partition("[")[0], (block.codes != fitted.codes) & used)
            continue
        for term, new, old in zip(
            terms[span], as_columns([block]), as_columns([fitted]), strict=True
        ):
            _refuse(term, ~np.isclose(new, old, 1e-9, 1e-9 * np.abs(old[used]).mean()) & used)


def _check_keys(names: ModelNames, rows: MemoryRows, table: Table, used: Mask) -> bool:
    """Returns whether the table has keys that tell all the rows apart."""
    number, ticks = rows.placed.row_keys()
    roles: list[tuple[str, Any, Ints, Callable[[Any], Ints]]] = []
    if entity := names.entity:
        roles.append(
            (entity.name, names.entity_key, rows.placed.ids()[number], partial(_codes, entity))
        )
    if time := names.time:
        roles.append((time.name, names.time_key, ticks, partial(_ticks, time)))
    identified = time is not None
    for label, key, old, encode in roles:
        if (values := _key(table, key, label)) is not None:
            _refuse(label, (encode(values) != old) & used)
            continue
        identified = False
        if label in table:  # the key was an array, which may or may not be this column
            try:
                new = encode(table.column(label))
            except InputError:
                continue
            if np.array_equal(np.sort(new[new != _NONE]), np.sort(old[number >= 0])):
                _refuse(label, (new != old) & used)
    return identified


def _codes(codebook: EntityCodebook, values: Any) -> Ints:
    codes, known = codebook.lookup(values)
    return np.where(known, codes, _NONE)


def _ticks(axis: TimeAxis, values: Any) -> Ints:
    ticks, missing = axis.encode(values)
    return ticks if missing is None else np.where(missing, _NONE, ticks)


def _key(table: Table, key: Any, label: str) -> Any:
    """None unless the key was given as columns or as a level of the index, and is still there."""
    if key is None:
        levels = table.index_keys()
        return levels and dict(zip(table.index_labels(), levels, strict=True)).get(label)
    return table.resolve(key, label)[0] if table.named_by(key) else None


def _check_without_names(rows: MemoryRows, frame: Any, table: Table, used: Mask) -> None:
    """Arrays do not say which columns they came from, so look for theirs in another order."""
    index = row_index(frame)
    if index is not None and rows.index is not None and not index.equals(rows.index):
        raise _other_rows("it has another index")
    numbers = [*_numeric_columns(table)]
    sums = [_bit_sum(column) for column in numbers]
    for old in as_columns(b for b in (*rows.x, rows.observed) if not isinstance(b, Codes)):
        own = _bit_sum(old)
        twins = [column for column, total in zip(numbers, sums, strict=True) if total == own]
        if not twins or any(np.array_equal(twin[used], old[used]) for twin in twins):
            continue
        # Two different dummies or counters may well hold the same values.
        if old is rows.observed or 2 * len(np.unique(old)) > len(old):
            raise _other_rows("it has the fitted values of y or X in another order")


def _numeric_columns(table: Table) -> Iterator[Floats]:
    for name in table.names:
        try:
            yield table.floats(name)
        except InputError:
            continue


def _bit_sum(column: Floats) -> int:
    """A number that is the same for the same values in any order, since nothing is rounded."""
    return int(np.add(column[~np.isnan(column)], 0.0).view(np.uint64).sum())


def _refuse(what: str, differs: Mask) -> None:
    if differs.any():
        count, first = int(differs.sum()), int(differs.argmax())
        raise _other_rows(f"{what} differs in {count:,} row(s), first in row {first:,}")


def _other_rows(detail: str) -> InputError:
    return InputError(
        f"The frame does not have the rows of the fit: {detail}. Pass augment the frame as it was "
        "fitted, in the same order, or fit again."
    )
