"""Columns side by side, as the core takes them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from arpanel._base.types import Floats


class Blocks(tuple[Floats, ...]):
    """Arrays of one or more columns each. `precision` is as in `Design`, or shorter."""

    precision: Sequence[float] = ()

    @classmethod
    def of(cls, blocks: Iterable[Floats], precision: Sequence[float]) -> Blocks:
        self = cls(blocks)
        self.precision = precision
        return self


def pick_columns(blocks: Sequence[Floats], kept: Sequence[int] | None = None) -> tuple[Floats, ...]:
    """Views of single columns: those at the positions `kept`, or all."""
    columns = [column for block in blocks for column in (block.T if block.ndim == 2 else [block])]
    return tuple(columns if kept is None else (columns[j] for j in kept))
