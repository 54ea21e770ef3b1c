"""`read_table`: a local file, recognised by its content, as a pandas frame."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from arpanel._errors import ArpanelError, InputError, warn
from arpanel._files.columns import from_serials
from arpanel._files.delimited import open_delimited
from arpanel._files.table import OpenedFile, ReadOptions, Role, find_column
from arpanel._files.typed import open_parquet, open_stata
from arpanel._files.workbook import open_workbook

MAX_COLUMNS = 100_000

_COMPRESSED = (
    (rb"\x1f\x8b", gzip.decompress),
    (rb"BZh\d1AY&SY", bz2.decompress),
    (rb"\xfd7zXZ\x00", lzma.decompress),
)
# Before release 117 a Stata file opens with its release, its byte order and a 1.
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01")
_PARQUET = re.compile(rb"PAR1[\x00-\x08\x15-\x1f]")
_DATE_NAME = re.compile(r"(.*[ _])?(date|datum|day|month|quarter|year|period|time)", re.IGNORECASE)
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: str | Iterable[str] | None = None,
    text: str | Iterable[str] = (),
    numbers: str | Iterable[str] = (),
    na_values: str | Iterable[str] = (),
    sep: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a local CSV, TSV, Parquet, Stata or Excel file.

    The format, encoding, separator, header and number style are worked out from the content.
    Where the content leaves a doubt, an InputError or a warning names the keyword that settles it.

    Parameters
    ----------
    columns
        Read and check only these. Names match in spite of letter case, spaces and underscores,
        and the result uses the spelling given here.
    text, numbers
        Columns to keep as they are written, and columns that must be numbers (007 is then 7, and
        a Stata variable gives its codes and not their labels).
    na_values
        More cell contents that mean missing, in any column.
    sep, decimal, encoding
        The separator, the decimal mark ("." or ",") and the encoding of a text file.
    date_order
        "dmy", "mdy" or "ymd", for dates such as 01/02/2020.
    header_row, sheet
        The row of the column names, and a sheet's name or number. Both count from 1.
    """
    markers = tuple(marker.strip() for marker in _listed(na_values))
    options = ReadOptions(sep, decimal, encoding, header_row, sheet, date_order, markers)
    table = open_table(path, options)
    roles = forced_roles(table, _listed(text), _listed(numbers))
    if columns is not None:
        wanted = {name: find_column(name, table.names) for name in _listed(columns)}
        if not wanted:
            raise InputError("columns= is empty. Name at least one column.")
        return load_columns(table, wanted, roles).reset_index(drop=True)
    frame = load_columns(table, all_columns(table), roles)
    spare = [name for name, j in all_columns(table, quiet=True).items() if not table.names[j]]
    frame = frame.drop(columns=[name for name in spare if frame[name].isna().all()])
    return frame.reset_index(drop=True)


def _listed(value: object) -> list[str]:
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [str(each) for each in value]
    return [] if value is None else [str(value)]


def forced_roles(table: OpenedFile, text: Iterable[str], numbers: Iterable[str]) -> dict[int, Role]:
    roles: dict[int, Role] = {find_column(name, table.names): "text" for name in text}
    for name in numbers:
        if roles.setdefault(find_column(name, table.names), "number") != "number":
            raise InputError(f"Column {name!r} is in both text= and numbers=. Choose one.")
    return roles


def all_columns(table: OpenedFile, quiet: bool = False) -> dict[str, int]:
    """Every column under a name of its own."""
    found: dict[str, int] = {}
    taken = set(table.names)
    for j, name in enumerate(table.names):
        if not name or name in found:
            name = f"{name or 'column'}_{j + 1}"
            while name in taken:
                name += "_"
            taken.add(name)
        found[name] = j
    repeated = [name for name, count in Counter(table.names).items() if name and count > 1]
    if repeated and not quiet:
        warn(f"Several columns are called {repeated[0]!r}. The later ones get their number added.")
    return found


def load_columns(table: OpenedFile, wanted: dict[str, int], roles: dict[int, Role]) -> pd.DataFrame:
    """The columns at these positions under these names, indexed by their row in the file."""
    roles = {j: roles.get(j, "auto") for j in wanted.values()}
    with _damage_reported():
        frame = table.load(roles)
    for j, role in roles.items():
        timed = role == "time" or (role == "auto" and _DATE_NAME.fullmatch(table.names[j]))
        if timed and frame[j].dtype.kind in "if" and (dates := from_serials(frame[j])) is not None:
            warn(
                f"Column {table.names[j]!r} is read as dates: {frame[j].min():.0f} is "
                f"{dates.min():%Y-%m-%d}. Pass numbers={table.names[j]!r} to keep its numbers."
            )
            frame[j] = dates
    return pd.DataFrame({name: frame[j] for name, j in wanted.items()}, copy=False)


def local_path(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path must be a string or a Path, not {type(path).__name__}.")
    if re.match(r"[A-Za-z][\w+.-]+://", os.fsdecode(path)):
        raise InputError(f"Only local files are read, and {path!r} is an address. Download it.")
    return Path(os.path.expanduser(os.fsdecode(path)))


def open_table(path: str | os.PathLike[str], options: ReadOptions) -> OpenedFile:
    file = local_path(path)
    try:
        if file.is_dir():
            raise InputError(f"{str(file)!r} is a folder. Name a file in it.")
        with file.open("rb", buffering=0) as stream:
            # Parquet is read by column, so a wide file need not fit in memory.
            columnar = file.is_file() and _PARQUET.match(stream.read(5))
            if file.is_file():
                stream.seek(0)
            data = None if columnar else stream.read()
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {str(file)!r}: {cause}.") from None
    with _damage_reported():
        table = open_parquet(file, options) if data is None else _open(_unpack(data), options)
    if len(table.names) > MAX_COLUMNS:
        raise InputError(
            f"The file has {len(table.names):,} columns, and the limit is {MAX_COLUMNS:,}."
        )
    return table


def _unpack(data: bytes) -> bytes:
    for magic, decompress in _COMPRESSED:
        if re.match(magic, data):
            return decompress(data)
    if not data.startswith(_ZIP):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [name for name in archive.namelist() if not re.search(r"^__MACOSX/|/$", name)]
        if "[Content_Types].xml" in names or "mimetype" in names:
            return data
        if len(names) != 1:
            raise InputError(f"The archive holds {len(names)} files. Unpack it and name one.")
        return archive.read(names[0])


def _open(data: bytes, options: ReadOptions) -> OpenedFile:
    if data.startswith((_ZIP, _OLD_EXCEL)):
        return open_workbook(data, options)
    if _PARQUET.match(data):
        return open_parquet(data, options)
    if _STATA.match(data):
        return open_stata(data, options)
    if re.match(rb"\s*(<!doctype|<html|<\?xml|<table|%PDF|\[?\s*\{\s*\")", data[:200], re.I):
        raise InputError(
            "The file is a web page, XML, JSON or PDF. Save it as CSV, Parquet, .dta or .xlsx."
        )
    return open_delimited(data, options)


@contextmanager
def _damage_reported() -> Iterator[None]:
    """Turn a reader's failure into an InputError. Calamine's panics are BaseExceptions."""
    try:
        yield
    except (ArpanelError, Warning, MemoryError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:
        raise InputError(
            f"The file cannot be read ({type(error).__name__}: {str(error)[:200]}). "
            "It may be damaged, cut short or protected by a password. Save it again."
        ) from error
