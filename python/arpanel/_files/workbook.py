"""Excel and OpenDocument workbooks, on calamine."""

from __future__ import annotations

import io
from typing import Any

import pandas as pd

from arpanel._base.lazy import require
from arpanel._errors import InputError, warn
from arpanel._files.columns import Style, cell_text, convert, whole_if_possible
from arpanel._files.layout import SAMPLE_ROWS, columns_of, find_layout, footer_rows, value_columns
from arpanel._files.numbers import shown_mark
from arpanel._files.table import OpenedFile, ReadOptions, Role, matching_columns

_Rows = list[list[Any]]


def open_workbook(data: bytes, options: ReadOptions) -> OpenedFile:
    calamine = require(
        "python_calamine", package="python-calamine", extra="excel", purpose="Reading a workbook"
    )
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    if options.sheet is None:
        visible = calamine.SheetVisibleEnum.Visible
        rows = _first_table(book, [s.name for s in book.sheets_metadata if s.visible == visible])
    else:
        rows = _cells(book, _sheet_name(options.sheet, book.sheet_names))
    layout = find_layout(_text(rows[: SAMPLE_ROWS + (options.header or 0)]), options.header)
    layout.report()
    body = [(i, row) for i, row in enumerate(rows, 1) if i > layout.start]
    if len(layout.names) > 1:
        body = [(i, row) for i, row in body if any(str(cell).strip() for cell in row)]
    tail = _text([row for _, row in body[-SAMPLE_ROWS:]])
    body = body[: len(body) - footer_rows(tail, sum(map(bool, layout.names)))]
    if not body:
        raise InputError("The sheet has column names but no rows of data.")
    grid = pd.DataFrame([row for _, row in body], index=[i for i, _ in body], dtype=object)
    # Only numbers typed as text say anything about the decimal mark.
    typed = [
        [c.strip() if isinstance(c, str) else "" for c in row] for _, row in body[:SAMPLE_ROWS]
    ]
    style = Style(options.decimal or shown_mark(columns_of(typed)))

    def column(j: int, role: Role) -> pd.Series[Any]:
        cells = grid[j]
        plain = role != "text" and not options.na_values
        if plain and pd.api.types.infer_dtype(cells) == "floating":
            return whole_if_possible(cells.astype(float))
        return convert(cells, layout.names[j], role, options, style)

    def load(roles: dict[int, Role]) -> pd.DataFrame:
        return pd.DataFrame({j: column(j, role) for j, role in roles.items()})

    return OpenedFile(layout.names, load)


def _text(rows: _Rows) -> list[list[str]]:
    return [[cell_text(cell).strip() for cell in row] for row in rows]


def _cells(book: Any, name: str) -> _Rows:
    sheet = book.get_sheet_by_name(name)
    rows: _Rows = [] if sheet.start is None else sheet.to_python(skip_empty_area=False)
    # A cell merged down several rows, as pandas writes an index, holds the value of them all.
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        if top and top < len(rows) and left < len(rows[top]):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]
    return rows


def _sheet_name(sheet: str | int, names: list[str]) -> str:
    if isinstance(sheet, str) and (found := matching_columns(sheet, names)):
        return names[found[0]]
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise InputError(
        f"The workbook has no sheet {sheet!r}. Pass sheet= with one of "
        f"{', '.join(map(repr, names))}, or its number counted from 1."
    )


def _first_table(book: Any, names: list[str]) -> _Rows:
    """The first sheet that is a table and not a page of notes."""
    fallback: _Rows = []
    chosen = None
    for name in names:
        rows = _cells(book, name)
        sample = _text(rows[:SAMPLE_ROWS])
        if sum(map(any, sample)) > 3 and value_columns(sample):
            if chosen is not None:
                warn(
                    f"The workbook has several tables, and sheet {chosen!r} is read. "
                    f"Choose another with sheet={name!r}."
                )
                break
            chosen, fallback = name, rows
        fallback = fallback or rows
    return fallback
