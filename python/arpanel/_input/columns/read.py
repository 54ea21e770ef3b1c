"""Any array-like as a `Column`. pandas, polars and Arrow are read by their own fast routines."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Set
from dataclasses import replace
from typing import Any

import numpy as np

from arpanel._base.types import Ints
from arpanel._errors import InputError
from arpanel._input.columns.column import (
    Column,
    any_or_none,
    from_codes,
    from_numpy,
    library,
    refuse_dask,
)
from arpanel._input.columns.distinct import Array, distinct, group, ranks


def as_array(values: Any, name: str) -> Array:
    """np.asarray, refusing what it would misread, and keeping mixed lists as objects."""
    if isinstance(values, np.ndarray):
        return np.asarray(values)
    refuse_dask(values, name)
    if hasattr(values, "toarray") or hasattr(values, "todense"):
        raise InputError(f"{name} is a sparse matrix. Pass a dense array, such as its .toarray().")
    if values is None or isinstance(values, (str, bytes, Mapping, Set)):
        raise InputError(f"{name} must be an array of values, not {type(values).__name__}.")
    try:
        array = np.asarray(values)
        # NumPy turns [1, "1"] into text, and [2**63 + 1, -1] into rounded floats.
        if isinstance(values, (list, tuple)) and (
            array.dtype.kind in "US" or (array.dtype.kind == "f" and (abs(array) >= 2**53).any())
        ):
            return np.array(values, dtype=object)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{name} is not a rectangular array: give every row the same length. ({error})"
        ) from None
    return array


def read_column(values: Any, name: str) -> Column:
    """Any one-dimensional array-like as a Column. `name` is how messages refer to it."""
    if isinstance(values, Column):
        return values
    source = library(values)
    if source == "narwhals":
        return read_column(values.to_native(), name)
    is_series = source in _READERS and len(getattr(values, "shape", (0,))) == 1
    if is_series and (column := _READERS[source](values, name)) is not None:
        return column
    array = as_array(values, name)
    mask = np.ma.getmaskarray(values) if type(values).__name__ == "MaskedArray" else None
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"{name} must hold one value per row, but has shape {array.shape}.")
    return from_numpy(array, name, None if mask is None else any_or_none(mask.ravel()))


def _pandas(values: Any, name: str) -> Column:
    import pandas as pd

    dtype = values.dtype
    if isinstance(dtype, np.dtype):
        return from_numpy(values.to_numpy(), name)
    array = getattr(values, "array", values)
    if isinstance(dtype, pd.CategoricalDtype):
        column = from_codes(read_column(array.categories, name), array.codes, keep_order=True)
        return replace(column, categorical=True, ordered=bool(dtype.ordered))
    if isinstance(array, pd.arrays.ArrowExtensionArray):
        return _arrow(array.__arrow_array__(), name)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return replace(from_numpy(array.tz_convert(None).to_numpy(), name), zone=dtype.tz)
    if isinstance(dtype, pd.PeriodDtype):
        return Column(array.asi8, missing=any_or_none(array.isna()), freq=array.freqstr)
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
        filled = array.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return from_numpy(filled, name, any_or_none(np.asarray(array.isna())))
    return from_numpy(np.asarray(array), name)


def _polars(values: Any, name: str) -> Column | None:
    import polars as pl

    if not isinstance(values, pl.Series):
        return None
    dtype = values.dtype
    missing = values.is_null().to_numpy() if values.null_count() else None
    if isinstance(dtype, pl.Enum):
        codes = values.to_physical().fill_null(0).to_numpy().astype(np.int64)
        levels = dtype.categories.to_numpy()
        return Column(levels, codes, missing, categorical=True, declared=True, ordered=True)
    if dtype in (pl.String, pl.Categorical):
        return Column(*_polars_text(values), missing, categorical=dtype != pl.String)
    if isinstance(dtype, pl.Datetime):
        return replace(from_numpy(values.to_numpy(), name), zone=dtype.time_zone)
    if dtype == pl.Boolean:
        return Column(values.fill_null(False).to_numpy(), missing=missing)
    if dtype.is_integer() and "128" not in str(dtype):
        return Column(
            (values if missing is None else values.fill_null(0)).to_numpy(), missing=missing
        )
    if dtype.is_float() or dtype in (pl.Date, pl.Duration):
        return from_numpy(values.to_numpy(), name)
    return from_numpy(np.fromiter(values.to_list(), dtype=object, count=len(values)), name)


def _polars_text(values: Any) -> tuple[Array, Ints]:
    """Group by hash and verify, which is several times quicker than a cast to an Enum."""
    if values.null_count() == len(values):
        return np.empty(0, dtype=object), np.zeros(len(values), dtype=np.int64)
    if values.null_count():
        values = values.fill_null(values.drop_nulls()[0])
    rows, codes = group(values.hash().to_numpy())
    levels = values.gather(rows)
    if not (levels.gather(codes) == values).all():
        return distinct(values.cast(str).to_numpy().astype(str))
    levels = levels.cast(str)
    order = levels.arg_sort()
    return levels.gather(order).to_numpy(), ranks(order.to_numpy()).take(codes)


def _arrow(values: Any, name: str) -> Column:
    import pyarrow as pa
    import pyarrow.compute as pc

    if isinstance(values, pa.ChunkedArray):
        try:
            values = values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            if not pa.types.is_dictionary(values.type):
                raise
            values = _joined_dictionaries(values)
    kind, types = values.type, pa.types
    if types.is_dictionary(kind):
        codes = values.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        column = from_codes(_arrow(values.dictionary, name), codes, keep_order=kind.ordered)
        return replace(column, categorical=True, ordered=kind.ordered)
    missing = values.is_null().to_numpy(zero_copy_only=False) if values.null_count else None
    if str(kind) == "string_view":
        return _arrow(values.cast(pa.large_string()), name)
    if types.is_string(kind) or types.is_large_string(kind):
        if values.null_count == len(values):
            return Column(np.empty(0, dtype=object), np.zeros(len(values), np.int64), missing)
        encoded = values.dictionary_encode()
        order = pc.sort_indices(encoded.dictionary)
        levels = encoded.dictionary.take(order).to_numpy(zero_copy_only=False)
        codes = ranks(order.to_numpy()).take(encoded.indices.fill_null(0).to_numpy())
        return Column(levels, codes, missing)
    if types.is_integer(kind) or types.is_boolean(kind):
        if missing is not None:
            values = values.fill_null(pa.scalar(0).cast(kind))
        return Column(values.to_numpy(zero_copy_only=False), missing=missing)
    if getattr(kind, "extension_name", None) == "pandas.period":
        return replace(_arrow(values.storage, name), freq=kind.freq)
    column = from_numpy(values.to_numpy(zero_copy_only=False), name)
    return replace(column, zone=kind.tz) if types.is_timestamp(kind) else column


def _joined_dictionaries(values: Any) -> Any:
    """Chunks that Arrow cannot join: their categories outgrow the index type, or include null."""
    import pyarrow as pa
    import pyarrow.compute as pc

    categories = pa.concat_arrays([chunk.dictionary for chunk in values.chunks]).unique()
    codes = [pc.index_in(part.dictionary, categories).take(part.indices) for part in values.chunks]
    ordered = values.type.ordered
    return pa.DictionaryArray.from_arrays(pa.concat_arrays(codes), categories, ordered=ordered)


_READERS: dict[str, Callable[[Any, str], Column | None]] = {
    "pandas": _pandas,
    "polars": _polars,
    "pyarrow": _arrow,
}
