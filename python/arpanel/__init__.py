"""Panel regression with an individual effect and AR(1) errors."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from arpanel._errors import ArpanelError, ArpanelWarning, EstimationError, InputError

if TYPE_CHECKING:
    from arpanel import datasets
    from arpanel._diagnostics.first_observation import FirstObservation
    from arpanel._embed import get_cmake_dir, get_include
    from arpanel._files import read_table
    from arpanel._fit import fit, fit_arrays
    from arpanel._kernels import leverage, transform
    from arpanel._many import fit_many
    from arpanel._nonlinear.fit import fit_nonlinear
    from arpanel._nonlinear.result import NonlinearResult
    from arpanel._results.hypothesis import HypothesisTest
    from arpanel._results.panel import PanelResult
    from arpanel._results.report import Summary
    from arpanel._systems.gnr import StackedGNR
    from arpanel._systems.linear import fit_system
    from arpanel._systems.nonlinear import fit_nonlinear_system
    from arpanel._systems.result import SystemResult

__version__ = "0.1.0"

__all__ = [
    "ArpanelError",
    "ArpanelWarning",
    "EstimationError",
    "FirstObservation",
    "HypothesisTest",
    "InputError",
    "NonlinearResult",
    "PanelResult",
    "StackedGNR",
    "Summary",
    "SystemResult",
    "datasets",
    "fit",
    "fit_arrays",
    "fit_many",
    "fit_nonlinear",
    "fit_nonlinear_system",
    "fit_system",
    "get_cmake_dir",
    "get_include",
    "leverage",
    "read_table",
    "transform",
]

# Each name is imported on first use, which keeps `import arpanel` quick.
_HOMES = {
    "FirstObservation": "_diagnostics.first_observation",
    "HypothesisTest": "_results.hypothesis",
    "NonlinearResult": "_nonlinear.result",
    "PanelResult": "_results.panel",
    "StackedGNR": "_systems.gnr",
    "Summary": "_results.report",
    "SystemResult": "_systems.result",
    "fit": "_fit",
    "fit_arrays": "_fit",
    "fit_many": "_many",
    "fit_nonlinear": "_nonlinear.fit",
    "fit_nonlinear_system": "_systems.nonlinear",
    "fit_system": "_systems.linear",
    "get_cmake_dir": "_embed",
    "get_include": "_embed",
    "leverage": "_kernels",
    "read_table": "_files",
    "transform": "_kernels",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "datasets":
            return importlib.import_module("arpanel.datasets")
        if name not in _HOMES:
            raise AttributeError(f"module 'arpanel' has no attribute {name!r}")
        value = globals()[name] = getattr(importlib.import_module(f"arpanel.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
