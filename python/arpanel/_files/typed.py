"""Parquet, Feather and Stata files, whose columns carry their types."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from arpanel._base.lazy import require
from arpanel._errors import InputError, warn
from arpanel._files.columns import Style, cell_text, convert, whole_if_possible
from arpanel._files.formats import check_expansion
from arpanel._files.names import clean_name
from arpanel._files.table import OpenedFile, ReadOptions, Role

# Formats that stay numbers: years, and weeks, which as dates are uneven (Stata has 52 a year).
_STATA_COUNTS = ("ty", "tw")


def open_parquet(source: Path | bytes, options: ReadOptions) -> OpenedFile:
    arrow = _arrow("pyarrow", "Parquet")
    # A path given as text could be taken for the address of a remote store.
    stream = arrow.BufferReader(source) if isinstance(source, bytes) else arrow.OSFile(str(source))
    file = _arrow("pyarrow.parquet", "Parquet").ParquetFile(stream)
    rows = file.metadata.num_rows

    def read(fields: list[str]) -> Any:
        check_expansion(rows * len(fields), stream.size(), "fit its folder through Dask", "cells")
        return file.read(columns=fields, use_pandas_metadata=False)

    return _open_arrow(arrow, file.schema_arrow, rows, read, options)


def open_feather(data: bytes, options: ReadOptions) -> OpenedFile:
    arrow = _arrow("pyarrow", "Feather")
    if data.startswith(b"ARROW1"):
        file = arrow.ipc.open_file(data)
        batches = map(file.get_batch, range(file.num_record_batches))
    else:
        file = batches = arrow.ipc.open_stream(data)
    kept, cells = [], 0
    for batch in batches:
        kept.append(batch)
        cells += batch.num_rows * batch.num_columns
        check_expansion(cells, len(data), "save it without compression", "cells")
    table = arrow.Table.from_batches(kept, file.schema)
    return _open_arrow(arrow, table.schema, len(table), table.select, options)


def _arrow(module: str, kind: str) -> Any:
    found = require(module, package="pyarrow", extra="parquet", purpose=f"Reading {kind}")
    if module == "pyarrow":
        # Converting one period array registers pandas' period type with Arrow.
        found.array(pd.array([], dtype=pd.PeriodDtype("M")))
    return found


def _open_arrow(
    arrow: Any, schema: Any, rows: int, read: Callable[[list[str]], Any], options: ReadOptions
) -> OpenedFile:
    fields = [name for name in schema.names if not name.startswith("__index_level_")]
    ranges = _range_indexes(schema, rows)
    fields += list(ranges)
    names = [clean_name(name) for name in fields]

    def column(values: Any, name: str, role: Role) -> pd.Series[Any]:
        if arrow.types.is_decimal(values.type):
            # By way of text, so that long whole numbers stay exact.
            digits = _numbered(values.cast(arrow.string()).to_pandas())
            return convert(digits, name, role, replace(options, decimal="."), Style())
        found = values.to_pandas(date_as_object=False)
        if values.null_count and values.type in (arrow.int64(), arrow.uint64()):
            # Floats would merge long identifiers.
            exact = pd.arrays.IntegerArray(values.fill_null(0).to_numpy(), found.isna().to_numpy())
            found = pd.Series(exact) if found.abs().max() >= 2**53 else found
        return _finish(found, name, role, options)

    def load(roles: dict[int, Role]) -> dict[int, pd.Series[Any]]:
        table = read([fields[j] for j in roles if fields[j] not in ranges])
        values = {name: arrow.array(np.arange(*bounds)) for name, bounds in ranges.items()}
        return {
            j: column((values if fields[j] in ranges else table)[fields[j]], names[j], role)
            for j, role in roles.items()
        }

    return OpenedFile(names, load)


def _range_indexes(schema: Any, rows: int) -> dict[str, tuple[int, int, int]]:
    """pandas saves an evenly spaced index, such as years, as its bounds and not as a column."""
    found = {}
    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["name"] not in (None, *schema.names):
            bounds = (index["start"], index["stop"], index["step"])
            if len(range(*bounds)) == rows:  # if not, rows were removed after pandas wrote it
                found[str(index["name"])] = bounds
    return found


def open_stata(data: bytes, options: ReadOptions) -> OpenedFile:
    def read(**settings: Any) -> tuple[pd.DataFrame, Any]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            reader: Any = pd.read_stata(io.BytesIO(data), iterator=True)
            with reader:
                frame = reader.read(convert_categoricals=False, **settings)
                reader.value_labels()
        if any(issubclass(each.category, UnicodeWarning) for each in caught):
            warn("Some text in the file is not UTF-8, and is read as Latin-1.")
        return frame, reader

    raw, reader = read(convert_dates=False)
    if raw.empty:
        raise InputError("The file has no rows of data.")
    # pandas has no public view of a variable's format, or of which labels it uses. Its own
    # conversions are no substitute: they refuse repeated labels, and make dates of %ty and %tw.
    if not (hasattr(reader, "_fmtlist") and hasattr(reader, "_lbllist")):
        raise InputError(
            f"arpanel cannot get a Stata file's dates and labels from pandas {pd.__version__}. "
            "Upgrade arpanel, or read the file with pandas.read_stata and fit that frame."
        )
    formats = [each.lstrip("%-") for each in reader._fmtlist]
    labels = [reader.value_labels().get(name) for name in reader._lbllist]
    names = [clean_name(name) for name in raw.columns]

    def load(roles: dict[int, Role]) -> dict[int, pd.Series[Any]]:
        dated = [
            raw.columns[j]
            for j, role in roles.items()
            if formats[j].startswith(("t", "d"))
            and not formats[j].startswith(_STATA_COUNTS)
            and role != "number"
        ]
        dates = read(convert_dates=True, columns=dated)[0] if dated else raw
        columns = {}
        for j, role in roles.items():
            column = (dates if raw.columns[j] in dated else raw)[raw.columns[j]].copy(deep=False)
            if column.dtype.kind in "iuf":
                # Stata stores small numbers in bytes, where x**2 would overflow.
                column = whole_if_possible(column.astype(np.float64))
                if labels[j] and role not in ("number", "time"):
                    column = _labelled(column, labels[j])
            elif column.dtype == object:
                column = column.infer_objects()
            columns[j] = _finish(column, names[j], role, options)
        return columns

    return OpenedFile(names, load)


def _labelled(column: pd.Series[Any], labels: dict[float, str]) -> pd.Series[Any]:
    """Categories, if each value has its own label. An age with only 99 labelled stays numbers."""
    codes, values = pd.factorize(column, sort=True)
    found = [labels.get(value) for value in values]
    if None in found or len(set(found)) < len(found):
        return column
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(found)), index=column.index)


def _numbered(column: pd.Series[Any]) -> pd.Series[Any]:
    column.index = pd.RangeIndex(1, len(column) + 1)
    return column


def _finish(column: pd.Series[Any], name: str, role: Role, options: ReadOptions) -> pd.Series[Any]:
    column = _numbered(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        if role != "number":
            return column
        column = column.astype(object).infer_objects()
    if role == "text":
        column = column.astype(object).map(cell_text, na_action="ignore")
    if pd.api.types.infer_dtype(column) == "string":
        return _from_text(column, name, role, options)
    if options.na_values and column.dtype.kind in "iuf":
        codes = pd.to_numeric(pd.Series(options.na_values), errors="coerce").dropna()
        return column.mask(column.isin(codes))
    return column


def _from_text(
    column: pd.Series[Any], name: str, role: Role, options: ReadOptions
) -> pd.Series[Any]:
    """Stored text stays text, unless the user's role or keyword says that it is something else."""
    read = partial(convert, column, name, options=options, style=Style(options.decimal))
    if role == "auto" and (options.date_order or options.decimal):
        found = read("auto")
        if options.date_order and found.dtype.kind == "M":
            return found
        if options.decimal and found.dtype.kind == "f" and (found % 1 > 0).any():
            return found
    return read(role if role in ("number", "time") else "text")
