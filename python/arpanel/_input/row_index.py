"""The caller's pandas index, which per-row frames carry so that they align with the data."""

from __future__ import annotations

from typing import Any

from arpanel._base.lazy import pd
from arpanel._errors import InputError
from arpanel._input.entity import EntityCodebook, encode_entity


def index_to_state(index: Any) -> dict[str, Any] | None:
    """The index without pandas' own classes, whose pickles are tied to its version."""
    if index is None:
        return None
    if isinstance(index, pd.RangeIndex):
        return {"names": [index.name], "range": (index.start, index.stop, index.step)}
    levels = []
    for j in range(index.nlevels):
        try:
            found = encode_entity(index.get_level_values(j), "index")
        except InputError:
            return None
        levels.append((found.codes, found.missing, found.codebook.to_state()))
    return {"names": list(index.names), "levels": levels}


def index_from_state(state: dict[str, Any] | None) -> Any:
    if state is None:
        return None
    if "range" in state:
        return pd.RangeIndex(*state["range"]).set_names(state["names"])
    levels = []
    for codes, missing, codebook in state["levels"]:
        labels = EntityCodebook.from_state(codebook).labels(codes)
        levels.append(labels if missing is None else labels.where(~missing))
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return index.set_names(state["names"])
