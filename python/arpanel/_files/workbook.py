"""Excel and OpenDocument workbooks, on calamine."""

from __future__ import annotations

import io
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from arpanel._base.lazy import require
from arpanel._errors import InputError, warn
from arpanel._files.columns import Style, cell_text, convert, whole_if_possible
from arpanel._files.extent import check_extent, xlsx_extent
from arpanel._files.layout import (
    SAMPLE_ROWS,
    Layout,
    columns_of,
    find_layout,
    footer_rows,
    second_table,
    thinned,
    value_columns,
)
from arpanel._files.names import NameIndex, shown_name
from arpanel._files.numbers import shown_mark
from arpanel._files.table import OpenedFile, ReadOptions, Role

_Rows = list[list[Any]]


def open_workbook(data: bytes, options: ReadOptions) -> OpenedFile:
    calamine = require(
        "python_calamine", package="python-calamine", extra="excel", purpose="Reading a workbook"
    )
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    cells = partial(_cells, book, data)
    if options.sheet is None:
        visible = calamine.SheetVisibleEnum.Visible
        rows = _first_table(cells, [s.name for s in book.sheets_metadata if s.visible == visible])
    else:
        rows = cells(_sheet_name(options.sheet, book.sheet_names))
    layout = find_layout(_text(rows[: SAMPLE_ROWS + (options.header or 0)]), options.header)
    layout.report()
    body = _body(rows, layout)
    if not body:
        raise InputError("The sheet has column names but no rows of data.")
    index, grid = pd.Index(list(body)), np.array(list(body.values()), dtype=object)
    sample = thinned(list(body.values())[:SAMPLE_ROWS])
    # Only numbers typed as text say anything about the decimal mark.
    typed = [[c.strip() if isinstance(c, str) else "" for c in row] for row in sample]
    style = Style(options.decimal or shown_mark(columns_of(typed)))
    has_numbers = any(isinstance(cell, float) for row in sample for cell in row)
    empty = pd.Series(np.nan, index)

    def column(j: int, role: Role) -> pd.Series[Any]:
        filled = grid[:, j] != ""
        kind = pd.api.types.infer_dtype(grid[filled, j])
        if kind == "empty":
            return empty.copy()
        if kind == "floating" and role != "text" and not options.na_values:
            values = np.where(filled, grid[:, j], np.nan).astype(float)
            return whole_if_possible(pd.Series(values, index))
        # Digits stored as text throughout are codes, unless the sheet stores every number so.
        if kind == "string" and role == "auto" and has_numbers:
            role = "text" if all(map(str.isdecimal, grid[filled, j])) else role
        cells = pd.Series(grid[:, j], index, dtype=object)
        return convert(cells, shown_name(layout.names, j), role, options, style)

    return OpenedFile(layout.names, lambda roles: {j: column(j, roles[j]) for j in roles})


def _body(rows: _Rows, layout: Layout) -> dict[int, list[Any]]:
    """The rows of data, by their number in the sheet."""
    blank = [""] * len(rows[0])
    numbers = range(layout.start + 1, len(rows) + 1)
    if len(layout.names) > 1:  # in a lone column, a blank row is a missing value
        filled = (i for i in numbers if rows[i - 1] != blank)
        kept = [i for i in filled if any(str(cell).strip() for cell in rows[i - 1])]
    else:
        kept = list(numbers)
    # The row above each is included, since a blank one sets notes apart from the table.
    tail = sorted({i - up for i in kept[-SAMPLE_ROWS:] for up in (0, 1) if i - up in numbers})
    footer = footer_rows(_text([rows[i - 1] for i in tail]), sum(map(bool, layout.names)))
    body = {i: rows[i - 1] for i in kept if not footer or i < tail[-footer]}
    for i, row in body.items():
        if len(row) > 1 and row == rows[layout.header]:
            raise second_table(i)
    return body


def _text(rows: _Rows) -> list[list[str]]:
    return [["" if cell == "" else cell_text(cell).strip() for cell in row] for row in rows]


def _cells(book: Any, data: bytes, name: str) -> _Rows:
    # calamine makes room for every cell up to the last, so an .xlsx sheet is measured first.
    check_extent(name, *xlsx_extent(data, name), len(data))
    sheet = book.get_sheet_by_name(name)
    if sheet.start is None:
        return []
    check_extent(name, sheet.end[0] + 1, sheet.end[1] + 1, len(data))
    rows: _Rows = sheet.to_python(skip_empty_area=False)
    # A cell merged down several rows, as pandas writes an index, holds the value of them all.
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        if top and top < len(rows) and left < len(rows[top]):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]
    return rows


def _sheet_name(sheet: str | int, names: list[str]) -> str:
    if isinstance(sheet, str) and (found := NameIndex(names).matching(sheet)):
        return names[found[0]]
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise InputError(
        f"The workbook has no sheet {sheet!r}. Pass sheet= with one of "
        f"{', '.join(map(repr, names))}, or its number counted from 1."
    )


def _first_table(cells: Callable[[str], _Rows], names: list[str]) -> _Rows:
    """The first sheet that is a table and not a page of notes."""
    fallback: _Rows = []
    chosen = None
    for name in names:
        try:
            rows = cells(name)
            sample = _text(rows[:SAMPLE_ROWS])
            is_table = sum(map(any, sample)) > 3 and bool(value_columns(sample))
        except InputError:
            if chosen is None:
                raise
            is_table = True  # too large to look at, which matters only if the user wants it
        if is_table:
            if chosen is not None:
                warn(
                    f"The workbook has several tables, and sheet {chosen!r} is read. "
                    f"Choose another with sheet={name!r}."
                )
                break
            chosen, fallback = name, rows
        fallback = fallback or rows
    return fallback
