"""Signs that a column's labels do not group its rows as their author meant."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from arpanel._base.lazy import pd

_IGNORED = re.compile(r"['\"`\u00b4\u02bb\u02bc\u2018-\u201f\u2032\u00ab\u00bb\u200b\ufeff]")


def near_twins(labels: Sequence[str]) -> tuple[str, str] | None:
    """Two of these distinct labels that differ only in case, spacing, quotes or a final dot."""
    # Working on one long string is several times quicker than a call for each label.
    text = "\0".join(labels)
    if text.count("\0") >= len(labels):
        text = "\0".join(label.replace("\0", "\1") for label in labels)
    text = unicodedata.normalize("NFKC", _IGNORED.sub("", text)).casefold()
    parts = ("".join(text.split()) + "\0").replace(".\0", "\0").split("\0")[:-1]
    if len(set(parts)) < len(labels):
        first: dict[str, str] = {}
        for key, label in zip(parts, labels, strict=True):
            if first.setdefault(key, label) != label:
                return first[key], label
    return None


def written_once(column: pd.Series[Any], name: str) -> str | None:
    """What to tell the user if each label heads a run of empty cells, as in a printed table."""
    filled = column.notna().to_numpy()
    if not filled[:1].any() or (~filled).sum() < max(filled.sum(), 3):
        return None
    labels = column[filled].to_numpy()
    if (labels[1:] == labels[:-1]).any():
        return None
    return (
        f"Column {name!r} seems to be filled in only on the first row of each group: "
        f"{(~filled).sum():,} of its {len(filled):,} cells are empty, and so missing. Repeat each "
        "value on all of its rows, with Fill Down in a spreadsheet or ffill() in pandas."
    )
