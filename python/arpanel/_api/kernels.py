"""The transform and the leverages, NumPy in and out."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from arpanel import _core
from arpanel._base.checks import correlation, one_of
from arpanel._base.machine import thread_count
from arpanel._base.types import Floats
from arpanel._errors import DataFault, InputError, warn
from arpanel._input.keys import Keys
from arpanel._input.matrices import as_design
from arpanel._input.missing import complete_rows
from arpanel._model.options import ErrorModel, read_options

LEVERAGE_KINDS = ("individual", "pooled")

_Kernel = Callable[[_core.Panel, tuple[Floats, ...], ErrorModel, int], Floats]


def transform(
    Z: ArrayLike,
    entity: Any = None,
    time: Any = None,
    *,
    rho: float,
    variance_ratio: float | None = None,
    effects: str = "random",
    time_step: Any = None,
    threads: int | None = None,
) -> Floats:
    """P Z: the transform under which the errors are uncorrelated, with variance sigma_eps^2.

    Least squares on the transformed columns is GLS. The result has the shape and row order of
    `Z`. `variance_ratio` defaults to 0; `effects="fixed"` is its limit at infinity.
    """
    out = _run(
        _core.transform, Z, "Z", entity, time, rho, variance_ratio, effects, time_step, threads
    )
    return out[:, 0] if np.ndim(Z) == 1 else out


def leverage(
    X: ArrayLike,
    entity: Any = None,
    time: Any = None,
    *,
    rho: float,
    variance_ratio: float | None = None,
    kind: str = "individual",
    effects: str = "random",
    time_step: Any = None,
    threads: int | None = None,
) -> Floats:
    """The hat diagonal of P X, one value for each row of the untransformed `X`.

    `kind="individual"` projects each entity onto its own rows; `"pooled"` uses the whole panel.
    """
    pooled = one_of(kind, "kind", LEVERAGE_KINDS) == "pooled"
    kernel: _Kernel = (
        _core.design_leverage if pooled else lambda *a: _core.individual_leverage(*a)[0]
    )
    return _run(kernel, X, "X", entity, time, rho, variance_ratio, effects, time_step, threads)


def _run(
    kernel: _Kernel,
    values: ArrayLike,
    name: str,
    entity: Any,
    time: Any,
    rho: float,
    variance_ratio: float | None,
    effects: str,
    time_step: Any,
    threads: int | None,
) -> Floats:
    options = read_options(effects=effects, variance_ratio=variance_ratio)
    model = ErrorModel(correlation(rho), options.variance_ratio or 0.0, options.effects)
    count = thread_count(threads)
    matrix = as_design(values, name)
    if matrix.shape[1] == 0:
        raise InputError(f"{name} has no columns.")
    keys = Keys.of_arrays(len(matrix), entity, time, time_step=time_step)
    panel = keys.panel("raise", count)
    for note in keys.advice(panel):
        warn(note)
    try:
        return kernel(panel, (matrix,), model, count)
    except DataFault as fault:
        reason = str(fault)
    names = [f"Column {j} of {name}" for j in range(matrix.shape[1])]
    complete_rows(panel, (matrix,), names, "raise", count)
    raise InputError(reason)
