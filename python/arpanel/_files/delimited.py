"""CSV and its relatives: the separator, the header and the extent of the data, from a sample."""

from __future__ import annotations

import io
import re
from functools import cache
from itertools import islice

from arpanel._errors import InputError
from arpanel._files.columns import Style
from arpanel._files.encoding import to_utf8
from arpanel._files.layout import (
    SAMPLE_ROWS,
    columns_of,
    find_layout,
    footer_rows,
    is_value,
    second_table,
    thinned,
)
from arpanel._files.numbers import shown_mark
from arpanel._files.parser import Parser, records
from arpanel._files.table import OpenedFile, ReadOptions

_SEPARATORS = "\t;|,"  # a tie goes to the earlier: a comma may be a decimal mark
_JUDGED = 100  # columns that the choice of a separator looks at
_DECLARED = re.compile(rb'"?sep=([ -~\t])"?[,;\t]*\n', re.IGNORECASE)


def open_delimited(data: bytes, options: ReadOptions) -> OpenedFile:
    data, sep = to_utf8(data, options.encoding), options.sep
    if declared := _DECLARED.match(data):
        sep, data = sep or declared[1].decode(), data[declared.end() - 1 :]
    sep = sep or _find_separator(data)
    rows, ends = _sample(data, sep, SAMPLE_ROWS + (options.header or 0))
    layout = find_layout(rows, options.header)
    layout.report()
    names, sample = layout.names, rows[layout.start :]
    start = ends[layout.start - 1]
    if data.startswith(b'"', start) and all(len(r) == len(names) + 1 and r[-1] for r in sample):
        names = ["", *names]  # R's write.table gives its quoted row names no heading
    end = _end_of_data(data, start, sep, sum(map(bool, names)))
    if end <= start:
        raise InputError("The file has column names but no rows of data.")
    header = data[([0, *ends])[layout.header] : ends[layout.header]]
    if len(names) > 1 and (again := data.find(b"\n" + header, start - 1, end)) >= 0:
        before = records(map(bytes.decode, io.BytesIO(data[: again + 1])), sep)
        raise second_table(sum(1 for _ in before) + 1)
    # pandas takes the number of columns from the first line, so give it a complete one.
    heading = sep.join(map(str, range(len(names)))).encode() + b"\n"
    body = b"".join([heading, memoryview(data)[start:end]])
    columns = columns_of(thinned(sample))
    style = Style(options.decimal or shown_mark(columns), sep)
    return OpenedFile(
        names, Parser(body, sep, names, layout.start + 1, columns, options, style).load
    )


def _sample(data: bytes, sep: str, count: int) -> tuple[list[list[str]], list[int]]:
    """The first rows, trimmed, and the offset at which each ends."""
    stream, rows, ends = io.BytesIO(data), [], []
    for row in islice(records(map(bytes.decode, stream), sep), count):
        rows.append([cell.strip() for cell in row])
        ends.append(stream.tell())
    return rows, ends


def _find_separator(data: bytes) -> str:
    """The separator that splits most rows, and yields the most cells that are numbers or dates."""

    @cache
    def score(sep: str) -> tuple[bool, int]:
        sample = islice(records(map(bytes.decode, io.BytesIO(data)), sep), SAMPLE_ROWS)
        rows = [row[:_JUDGED] for row in sample if len(row) > 1 or "".join(row).strip()]
        rows = rows[len(rows) // 2 :][-20:]
        splits = sum(len(row) > 1 for row in rows) >= len(rows) / 3
        return splits, sum(is_value(cell.strip()) for row in rows for cell in row)

    sep = max(_SEPARATORS, key=score)
    if score(sep)[0]:
        return sep
    return " " if score(" ")[0] and score(" ")[1] > score(",")[1] else ","


def _end_of_data(body: bytes, first: int, sep: str, width: int) -> int:
    """The offset at which the blank rows, notes and totals at the end of the file start."""
    end = min(len(body.rstrip(b"\n")) + 1, len(body))
    while True:
        lines: list[bytes] = []
        start = end
        while start > first and len(lines) < SAMPLE_ROWS:
            stop, start = start, body.rfind(b"\n", 0, start - 1) + 1
            if body.count(b'"', start, stop) % 2:  # part of a cell with a line break
                break
            lines.insert(0, body[start:stop])
        rows = [[cell.strip() for cell in row] for row in records(map(bytes.decode, lines), sep)]
        footer = footer_rows(rows, width)
        end -= sum(map(len, lines[len(lines) - footer :]))
        if footer < SAMPLE_ROWS:
            return end
