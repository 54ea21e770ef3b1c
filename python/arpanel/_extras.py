"""Lazy imports of optional dependencies."""

from __future__ import annotations

import importlib
from types import ModuleType

from ._errors import ArpanelError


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
