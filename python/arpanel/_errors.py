"""The exceptions and warnings of the package."""

from __future__ import annotations

import os
import sys
import warnings
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep


class ArpanelError(Exception):
    """Base of every error that arpanel raises."""

    __module__ = "arpanel"


class InputError(ArpanelError, ValueError):
    """The data or the arguments cannot be used as given."""

    __module__ = "arpanel"


class EstimationError(ArpanelError):
    """The input is valid, but the model has no usable estimate on it."""

    __module__ = "arpanel"


class ArpanelWarning(UserWarning):
    """Base of every warning that arpanel gives."""

    __module__ = "arpanel"


class DataFault(InputError):
    """A fault that the core found, by row number, to be put in the user's terms."""

    def __init__(self, message: str, kind: str = "", where: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.kind = kind
        self.where = where


def from_core(name: str, message: str) -> ArpanelError:
    """One of the core's exceptions, with its message made a sentence."""
    kind = InputError if name == "InputError" else EstimationError
    keyword = message.startswith(("rho", "cr3", "variance_ratio"))
    ending = "" if message.endswith("?") else "."
    return kind((message if keyword else message[:1].upper() + message[1:]) + ending)


def caller_frame() -> tuple[FrameType, int]:
    """The nearest frame outside the package, and how far up it is from our caller."""
    frame, depth = sys._getframe(1), 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str) -> None:
    """Give an ArpanelWarning that points at the user's line."""
    warnings.warn(message, ArpanelWarning, stacklevel=caller_frame()[1] + 1)
