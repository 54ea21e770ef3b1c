"""Missing and infinite values in the columns, looked for only once the core has met one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from arpanel import _core
from arpanel._base.types import Mask
from arpanel._errors import InputError, row_error
from arpanel._input.blocks import Block, Codes, spans


def screened(
    panel: _core.Panel, blocks: Sequence[Block], names: Sequence[str], missing: str, threads: int
) -> tuple[Mask, list[tuple[str, int, int]]]:
    """The panel's rows that have no NaN, and the name, count and first row of each column's NaN.

    Infinity is an error, and so is NaN unless dropped.
    """
    numeric = [(block, span) for block, span in spans(blocks) if not isinstance(block, Codes)]
    names = [name for _, span in numeric for name in names[span]]
    complete, absent, infinite = _core.screen(panel, tuple(b for b, _ in numeric), threads)
    for name, (count, first) in zip(names, infinite, strict=True):
        if count:
            raise _infinite_values(name, count, first)
    lacking = [(name, *cells) for name, cells in zip(names, absent, strict=True) if cells[0]]
    if lacking and missing != "drop":
        raise missing_values(*lacking[0])
    return complete, lacking


def complete_rows(
    panel: _core.Panel, blocks: Sequence[Block], names: Sequence[str], missing: str, threads: int
) -> Mask:
    """The rows without NaN, for data whose sums were not finite. Without any, they overflowed."""
    complete, lacking = screened(panel, blocks, names, missing, threads)
    if not lacking:
        raise overflow()
    if not complete.any():
        raise no_complete_row(panel.rows, {name: count for name, count, _ in lacking[:10]})
    return complete


def no_complete_row(rows: int, lacking: Mapping[str, int]) -> InputError:
    counts = ", ".join(f"{name} lacks {count:,}" for name, count in lacking.items() if count)
    return InputError(
        f"No rows are left: each of the {rows:,} has a missing value "
        f"({counts or 'in the entity or the time'}). Leave out the empty columns."
    )


def overflow() -> InputError:
    return InputError(
        "The data has values too large to square in double precision. Rescale the columns."
    )


def refuse_infinite(name: str, infinite: Mask) -> None:
    if infinite.any():
        raise _infinite_values(name, int(infinite.sum()), int(infinite.argmax()))


def _infinite_values(name: str, count: int, first: int) -> InputError:
    template = (
        "{subject} is not finite: it has {count:,} infinite value(s)<, the first at row {rows[0]}>."
        " Correct them, or set them to NaN to have those rows dropped."
    )
    return row_error("infinite", name, template, count, [first])


def missing_values(name: str, count: int, first: int, check: str = "missing") -> InputError:
    template = (
        "{subject} has {count:,} missing value(s) (NaN or null)<; the first is at row {rows[0]}>. "
        'Fill or remove them; a fit can also leave such rows out, with missing="drop".'
    )
    return row_error(check, name, template, count, [first])
