"""The caller's frame, with the figures per row as further columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from arpanel._base.lazy import pd
from arpanel._diagnostics import influence
from arpanel._diagnostics.same_rows import check_same_rows
from arpanel._errors import InputError
from arpanel._input.columns.column import library
from arpanel._input.columns.distinct import Array
from arpanel._input.columns.table import Table, as_table
from arpanel._model.memory_rows import MemoryRows
from arpanel._model.record import FitRecord
from arpanel._model.rows import LazyRows


def augment(fit: FitRecord, data: Any, prefix: str) -> Any:
    if not isinstance(prefix, str):
        raise InputError(f"prefix must be text, not {type(prefix).__name__}.")
    rows, (of, kinds) = fit.data.checked(), influence.row_figures(fit)
    kinds = {prefix + name: kind for name, kind in kinds.items()}
    if not isinstance(rows, MemoryRows):
        if data is not None:
            raise InputError(
                "A fit on a Dask frame augments that frame: call augment() without data."
            )
        lazy = cast("LazyRows", rows)
        _refuse_taken(as_table(lazy.empty_frame), [*kinds])
        return lazy.augmented(of, kinds)
    if data is None and rows.frame is None:
        raise InputError(
            "This result holds no frame, since it was fitted on arrays or loaded from a pickle. "
            "Pass the frame, with its rows in the order of the fit: result.augment(data)."
        )
    frame = _collected(rows.frame if data is None else data)
    table = as_table(frame)
    _refuse_taken(table, [*kinds])
    check_same_rows(fit.labels, rows, frame, table)
    columns = zip(kinds.items(), of(rows).T, strict=True)
    return _with_columns(frame, {name: values.astype(kind) for (name, kind), values in columns})


def _refuse_taken(table: Table, names: Sequence[str]) -> None:
    if taken := [name for name in names if name in table]:
        raise InputError(
            f"The data already has {len(taken):,} of the columns that augment adds; the first is "
            f'{taken[0]!r}. Give the new ones other names, as with augment(prefix="fit_").'
        )


def _collected(data: Any) -> Any:
    """A lazy frame is run once, so that the rows that are checked are those that are returned."""
    if library(data) in ("pandas", "pyarrow", "numpy", "dask") or isinstance(data, Mapping):
        return data
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame) and not frame.implementation.is_dask():
        return frame.collect() if library(data) == "narwhals" else frame.collect().to_native()
    return data


def _with_columns(frame: Any, columns: dict[str, Array]) -> Any:
    source = library(frame)
    if source == "pandas":
        return pd.concat([frame, pd.DataFrame(columns, frame.index, copy=False)], axis=1)
    if isinstance(frame, Mapping):
        return {**frame, **columns}
    if source == "numpy":
        old = {name: frame[name] for name in frame.dtype.names}
        fields = old | columns
        dtype = [(name, it.dtype, it.shape[1:]) for name, it in fields.items()]
        return np.rec.fromarrays([*fields.values()], dtype).view(type(frame))
    if source == "pyarrow":
        import pyarrow as pa

        arrays = [*frame.columns, *map(pa.array, columns.values())]
        added = [pa.field(name, pa.from_numpy_dtype(it.dtype)) for name, it in columns.items()]
        schema = pa.schema([*frame.schema, *added], frame.schema.metadata)
        return type(frame).from_arrays(arrays, schema=schema)
    import narwhals as nw

    wrapped = nw.from_native(frame, eager_only=True)
    backend = wrapped.implementation
    wider = wrapped.with_columns(nw.new_series(*pair, backend=backend) for pair in columns.items())
    return wider if source == "narwhals" else wider.to_native()
