"""y and X as the array functions take them."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from arpanel._base.types import Floats
from arpanel._errors import InputError
from arpanel._input.columns.alignment import Alignment, row_index
from arpanel._input.columns.arrays import as_floats, precisions
from arpanel._input.columns.column import refuse_dask
from arpanel._input.limits import check_design_size


def as_response(y: Any, name: str = "y") -> Floats:
    values = as_floats(y, name, ndim=(1, 2))
    if values.ndim == 2 and values.shape[1] != 1:
        raise InputError(f"{name} must be one column, but has shape {values.shape}.")
    return values[:, 0] if values.ndim == 2 else values


def as_design(x: Any, name: str = "X", rows: int | None = None) -> Floats:
    refuse_dask(x, name)
    shape: Any = getattr(x, "shape", ())
    if len(shape) == 2 and (rows is None or shape[0] == rows):
        check_design_size(*shape, allocated=0 if getattr(x, "dtype", None) == np.float64 else None)
    values = as_floats(x, name, ndim=(1, 2))
    if rows is not None and len(values) != rows:
        raise InputError(
            f"{name} has shape {values.shape}, but y has {rows:,} rows. "
            "Pass one row of regressors for each."
        )
    design = values[:, None] if values.ndim == 1 else values
    check_design_size(*design.shape, allocated=0)
    return design


def name_of(values: Any, otherwise: str) -> str:
    """The name of a series, if it has one in text."""
    name = getattr(values, "name", None)
    return name if isinstance(name, str) and name else otherwise


def column_names(x: Any, count: int, names: Any = None) -> tuple[str, ...]:
    if names is None:
        names = getattr(x, "column_names", None) or getattr(x, "columns", None)
    if names is None:
        name = getattr(x, "name", None)
        return (name,) if isinstance(name, str) and name else tuple(f"x{j}" for j in range(count))
    if isinstance(names, str) or not hasattr(names, "__len__") or len(names) != count:
        raise InputError(f"names must list one name for each of the {count:,} columns of X.")
    found = tuple(map(str, names))
    if len(set(found)) < count:
        raise InputError(f"The name {Counter(found).most_common(1)[0][0]!r} is used twice.")
    return found


def shared_index(**arrays: Any) -> Any:
    """The index of the pandas arguments. Rows match by position, so it must not be permuted."""
    alignment = Alignment()
    for name, values in arrays.items():
        if values is not None and type(values) is not np.ndarray:
            alignment.add(name, row_index(values))
    return next(iter(alignment.indexes.values()), None)


def precision_of(y: Any, x: Any) -> tuple[float, ...]:
    """`Design.precision` for y and X as the caller gave them. It reads their types alone."""
    if all(type(each) is np.ndarray and each.dtype.char == "d" for each in (y, x)):
        return ()
    found = (*precisions(x), *(() if y is None else precisions(y)))
    return found if any(found) else ()
