"""Pickles that later releases can open.

A pickle names only `load`, which must stay at this path, and holds builtins and NumPy arrays.
To change what a class stores, raise FORMAT and convert the older states in `load`.
"""

from __future__ import annotations

import importlib
from typing import Any

from arpanel._errors import ArpanelError

FORMAT = 2


class Stored:
    """An immutable public class that pickles as its name, the format and a plain state."""

    def _to_state(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        return load, (type(self).__name__, FORMAT, self._to_state())

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable: {name!r} cannot be set.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable: {name!r} cannot be deleted.")

    def __copy__(self) -> Any:
        return self

    def __deepcopy__(self, memo: Any) -> Any:
        return self


def load(name: str, version: int, state: dict[str, Any]) -> Any:
    """The object that a pickle stands for. `name` is that of a public class."""
    arpanel = importlib.import_module("arpanel")
    if version > FORMAT:
        raise ArpanelError(
            f"This {name} was stored in format {version}, and arpanel {arpanel.__version__} reads "
            f"formats up to {FORMAT}. Upgrade arpanel."
        )
    if version < 2 and name in ("PanelResult", "NonlinearResult"):
        _drop_hidden_constant(state)
    return getattr(arpanel, name)._from_state(state)


def _drop_hidden_constant(state: dict[str, Any]) -> None:
    """In format 1, fixed effects with Baltagi and Li's rho kept a constant as the first column."""
    options, names, estimate = state["settings"], state["labels"], state["estimate"]
    hidden = (options["effects"], options["rho_method"]) == ("fixed", "baltagi-li")
    if not hidden or names["terms"][:1] not in (("",), ("Intercept",)):
        return
    estimate["kept"] = tuple(j - 1 for j in estimate["kept"])
    by_column = [(estimate, "shift"), (estimate, "map"), (names, "terms"), (state["data"], "x")]
    for part, key in [*by_column, (names["spec"], "names"), (names["spec"], "products")]:
        if part and key in part:
            part[key] = part[key][1:]
