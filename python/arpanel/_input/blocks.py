"""Columns side by side, as the core takes them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arpanel._base.types import Floats, Mask
from arpanel._input.limits import check_design_size


@dataclass(frozen=True)
class Codes:
    """A factor: a code below `levels` for each row. As a block, a dummy for each code but 0."""

    codes: NDArray[np.int32]
    levels: int
    missing: Mask | None = None  # the core does not read this, so such rows must not reach it

    def only(self, columns: Sequence[int]) -> Codes:
        """Some of the dummies."""
        recoded = np.zeros(self.levels, np.int32)
        recoded[np.add(columns, 1)] = np.arange(1, len(columns) + 1)
        return Codes(recoded.take(self.codes), len(columns) + 1, self.missing)

    def take(self, values: Floats) -> Floats:
        """Each row's value, given those of the levels."""
        found = values.take(self.codes)
        return found if self.missing is None else np.where(self.missing, np.nan, found)

    def dense(self, rows: Any = slice(None)) -> Floats:
        codes = self.codes[rows]
        check_design_size(len(codes), self.levels - 1)
        out = np.zeros((len(codes), self.levels), order="F")
        out[np.arange(len(codes)), codes] = 1.0
        if self.missing is not None:
            out[self.missing[rows]] = np.nan
        return out[:, 1:]


Block = Floats | Codes


class Blocks(tuple[Block, ...]):
    """Blocks of one or more columns each, and the factors that a regression on them absorbs."""

    precision: Sequence[float] = ()  # as in `Design`, or shorter
    absorbed: tuple[Codes, ...] = ()

    @classmethod
    def of(
        cls,
        blocks: Iterable[Block],
        precision: Sequence[float] = (),
        absorbed: Iterable[Codes] = (),
    ) -> Blocks:
        self = cls(blocks)
        self.precision, self.absorbed = precision, tuple(absorbed)
        return self


def spans(blocks: Iterable[Block]) -> Iterator[tuple[Block, slice]]:
    """Each block, and where its columns are among all."""
    start = 0
    for block in blocks:
        width = block.levels - 1 if isinstance(block, Codes) else math.prod(block.shape[1:])
        yield block, slice(start, start := start + width)


def pick_blocks(blocks: Sequence[Block], kept: Sequence[int]) -> tuple[Block, ...]:
    """The columns at the ascending positions `kept`: numbers as views, and dummies as codes."""
    found: list[Block] = []
    for block, span in spans(blocks):
        low, high = np.searchsorted(kept, [span.start, span.stop])
        own = [j - span.start for j in kept[low:high]]
        if not isinstance(block, Codes):
            found += [block if block.ndim == 1 else block[:, j] for j in own]
        elif own:
            found.append(block if len(own) == block.levels - 1 else block.only(own))
    return tuple(found)


def as_columns(blocks: Iterable[Block]) -> tuple[Floats, ...]:
    """Single columns: views of the numbers, and the dummies written out."""
    arrays = (block.dense() if isinstance(block, Codes) else block for block in blocks)
    return tuple(column for each in arrays for column in (each.T if each.ndim == 2 else [each]))


def as_matrix(blocks: Iterable[Block], rows: Any = slice(None)) -> Floats:
    return np.column_stack([b.dense(rows) if isinstance(b, Codes) else b[rows] for b in blocks])
