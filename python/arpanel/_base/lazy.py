"""Libraries that are imported when first used: a fit of arrays needs neither pandas nor SciPy."""

from __future__ import annotations

import functools
import importlib
from types import ModuleType
from typing import TYPE_CHECKING, Any

from arpanel._errors import ArpanelError

__all__ = ["pd", "require", "special"]

_imported = functools.cache(importlib.import_module)


class _Module:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        return getattr(_imported(self._name), attribute)


if TYPE_CHECKING:
    import pandas as pd
    from scipy import special
else:
    pd, special = _Module("pandas"), _Module("scipy.special")


class MissingExtraError(ArpanelError, ImportError):
    """An optional dependency is not installed."""


def require(module: str, *, package: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which command installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'{purpose} needs {package}. Install it with: pip install "{package}" '
            f'(or, in a clone of arpanel: pip install ".[{extra}]")'
        ) from error
