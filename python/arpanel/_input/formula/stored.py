"""How the caller's objects that a formula uses are stored in a pickle."""

from __future__ import annotations

import functools
import importlib
import sys
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from arpanel._errors import InputError


@dataclass(frozen=True)
class ImportPath:
    """An object of the caller after pickling: where to import it from, if that is possible."""

    module: str | None = None
    path: str = ""

    def load(self, name: str) -> Any:
        try:
            if self.module is not None:
                parts = self.path.split(".") if self.path else []
                return functools.reduce(getattr, parts, importlib.import_module(self.module))
        except (ImportError, AttributeError):
            pass
        raise InputError(
            f"The formula uses {name!r}, which was not saved with the model and cannot be "
            "imported. Define it in a module, or put its result in a column, and fit again."
        )


def plain(value: Any) -> Any:
    """A copy made of builtins and NumPy arrays alone; TypeError if there is none."""
    if value is None or type(value) in (bool, int, float, str, bytes, range):
        return value
    if isinstance(value, np.generic):
        return np.array(value) if value.dtype.kind in "Mm" else value.item()
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return value.copy()
    if type(value) in (list, tuple, set, frozenset):
        return type(value)(map(plain, value))
    if type(value) is dict:
        return {plain(key): plain(item) for key, item in value.items()}
    raise TypeError(type(value).__name__)


def store(value: Any) -> dict[str, Any]:
    """The value itself if it is plain, or else the arguments of its ImportPath."""
    try:
        return {"value": plain(value)}
    except (TypeError, RecursionError):
        pass
    if isinstance(value, ImportPath):
        return {"module": value.module, "path": value.path}
    if isinstance(value, ModuleType):
        return {"module": value.__name__}
    path = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
    homes = [getattr(value, "__module__", None)]
    for module in [*homes, "numpy", "scipy.special"] if isinstance(path, str) else []:
        if isinstance(module, str) and getattr(sys.modules.get(module), str(path), None) is value:
            return {"module": module, "path": path}
    return {}


def restore(state: dict[str, Any]) -> Any:
    return state["value"] if "value" in state else ImportPath(**state)
