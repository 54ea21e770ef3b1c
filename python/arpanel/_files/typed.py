"""Parquet and Stata files, whose columns carry their types."""

from __future__ import annotations

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from arpanel._base.lazy import require
from arpanel._errors import InputError, warn
from arpanel._files.columns import Style, cell_text, convert, whole_if_possible
from arpanel._files.table import OpenedFile, ReadOptions, Role, clean_name

# Formats that stay numbers: years, and weeks, which as dates are uneven (Stata has 52 a year).
_STATA_COUNTS = ("ty", "tw")


def open_parquet(source: Path | bytes, options: ReadOptions) -> OpenedFile:
    arrow, parquet = (
        require(module, package="pyarrow", extra="parquet", purpose="Reading Parquet")
        for module in ("pyarrow", "pyarrow.parquet")
    )
    # Converting one period array registers pandas' period type with Arrow.
    arrow.array(pd.array([], dtype=pd.PeriodDtype("M")))
    # A path given as text could be taken for the address of a remote store.
    file = parquet.ParquetFile(
        arrow.BufferReader(source) if isinstance(source, bytes) else arrow.OSFile(str(source))
    )
    fields = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
    names = [clean_name(name) for name in fields]

    def load(roles: dict[int, Role]) -> pd.DataFrame:
        table = file.read(columns=[fields[j] for j in roles], use_pandas_metadata=False)
        columns = {}
        for j, role in roles.items():
            values = table[fields[j]]
            if arrow.types.is_decimal(values.type):
                values = values.cast(arrow.string())
            column = values.to_pandas(date_as_object=False)
            if values.type in (arrow.int64(), arrow.uint64()) and values.null_count:
                # Floats would merge long identifiers.
                exact = pd.arrays.IntegerArray(
                    values.fill_null(0).to_numpy(), column.isna().to_numpy()
                )
                column = pd.Series(exact) if column.abs().max() >= 2**53 else column
            columns[j] = _finish(column, names[j], role, options)
        return pd.DataFrame(columns, copy=False)

    return OpenedFile(names, load)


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

    def load(roles: dict[int, Role]) -> pd.DataFrame:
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
            column = (dates if raw.columns[j] in dated else raw)[raw.columns[j]]
            if column.dtype.kind in "iuf":
                # Stata stores small numbers in bytes, where x**2 would overflow.
                column = whole_if_possible(column.astype(np.float64))
                if labels[j] and role not in ("number", "time"):
                    column = _labelled(column, labels[j])
            elif column.dtype == object:
                column = column.infer_objects()
            columns[j] = _finish(column, names[j], role, options)
        return pd.DataFrame(columns, copy=False)

    return OpenedFile(names, load)


def _labelled(column: pd.Series[Any], labels: dict[float, str]) -> pd.Series[Any]:
    """Categories, if each value has its own label. An age with only 99 labelled stays numbers."""
    codes, values = pd.factorize(column, sort=True)
    found = [labels.get(value) for value in values]
    if None in found or len(set(found)) < len(found):
        return column
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(found)), index=column.index)


def _finish(column: pd.Series[Any], name: str, role: Role, options: ReadOptions) -> pd.Series[Any]:
    column = column.set_axis(pd.RangeIndex(1, len(column) + 1))
    if isinstance(column.dtype, pd.CategoricalDtype):
        if role != "number":
            return column
        column = column.astype(object).infer_objects()
    if role == "text":
        column = column.astype(object).map(cell_text, na_action="ignore")
    if pd.api.types.infer_dtype(column) == "string":
        # Numbers and dates are often stored as text, and then need the checks that a CSV gets.
        return convert(column, name, role, options, Style(options.decimal))
    if options.na_values and column.dtype.kind in "iuf":
        codes = pd.to_numeric(pd.Series(options.na_values), errors="coerce").dropna()
        return column.mask(column.isin(codes))
    return column
