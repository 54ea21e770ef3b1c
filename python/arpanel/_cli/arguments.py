"""The flags. Those of the model and the reader are the library's keywords, with hyphens."""

from __future__ import annotations

import argparse
from contextlib import suppress
from typing import Any, NoReturn

from arpanel._errors import InputError

PLOT_KINDS = ("leverage", "leverage_path", "influence", "residuals", "likelihood")
_COVARIANCES = ("classical", "robust", "cluster", "cr3", "driscoll-kraay", "pcse")
_RHO_METHODS = ("dw", "regress", "freg", "tscorr", "theil", "nagar", "onestep", "baltagi-li")


def _step(text: str) -> int | float | str:
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return text


def _separator(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def _flag(metavar: str, help: str, **settings: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": help, **settings}


def _choice(choices: tuple[str, ...], help: str) -> dict[str, Any]:
    return _flag("NAME", f"{', '.join(choices)}: {help}", choices=choices, type=str.lower)


FIT_KEYWORDS = {
    "entity": _flag(
        "COLUMN", "who each row is about; repeat for a key of several columns", action="append"
    ),
    "time": _flag("COLUMN", "years, dates or periods (default: rows are consecutive)"),
    "effects": _choice(("random", "fixed", "none"), "default random, or none without --entity"),
    "method": _choice(("reml", "ml", "fgls"), "default reml"),
    "rho": _flag("NUMBER", "hold the AR(1) coefficient at this value", type=float),
    "variance_ratio": _flag("NUMBER", "hold var(effect) / var(innovation) fixed", type=float),
    "rho_method": _choice(_RHO_METHODS, "how fgls estimates rho"),
    "first_observation": _choice(("keep", "drop"), "drop needs --method fgls or --rho"),
    "cov": _choice(_COVARIANCES, "the standard errors, default classical"),
    "cluster": _flag("COLUMN", "groups of whole entities (default: the entity)"),
    "bandwidth": _flag("LAGS", "for --cov driscoll-kraay", type=int),
    "time_step": _flag("STEP", "a number, a calendar unit or 'observed'", type=_step),
    "missing": _choice(("drop", "raise"), "what a row with a missing value gets, default drop"),
    "threads": _flag("COUNT", "default: the CPUs available", type=int),
}

READER_KEYWORDS = {
    "sep": _flag("CHARACTER", "the separator; also 'tab' or 'space'", type=_separator),
    "decimal": _flag("MARK", "the decimal mark, '.' or ','"),
    "date_order": _choice(("dmy", "mdy", "ymd"), "for dates such as 01/02/2020"),
    "encoding": _flag("NAME", "such as cp1251 or shift_jis"),
    "header_row": _flag("ROW", "the row of the column names, from 1", type=int),
    "sheet": _flag("SHEET", "a workbook's sheet, by name or number from 1"),
    "na_values": _flag("TEXT", "a cell that means missing; repeatable", action="append"),
    "text": _flag("COLUMN", "keep as labels; repeatable", action="append"),
    "numbers": _flag("COLUMN", "read as numbers; repeatable", action="append"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized") and ("~" in message or " + " in message):
            message += ". Put the formula in quotes"
        raise InputError(f"{message}. See {self.prog} --help.")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="arpanel", description="Panel regression with an individual effect and AR(1) errors."
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    parser.add_argument("--cmakedir", action="store_true", help="print the CMake package's folder")
    parser.add_argument("--includedir", action="store_true", help="print the C++ headers' folder")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    commands.add_parser("demo", help="fit the built-in Grunfeld data")
    fit = commands.add_parser(
        "fit",
        help="fit a model to a file",
        allow_abbrev=False,
        usage="arpanel fit FILE FORMULA [--entity COLUMN] [--time COLUMN] [options]",
        epilog='example: arpanel fit firms.csv "inv ~ value + capital" --entity firm --time year',
    )
    fit.add_argument(
        "file",
        metavar="FILE",
        help="a CSV, TSV, Parquet, .dta or .xlsx file, or a folder of Parquet",
    )
    fit.add_argument("formula", metavar="FORMULA", help='such as "y ~ log(x) + C(year)"')
    for title, flags in (("model", FIT_KEYWORDS), ("reading the file", READER_KEYWORDS)):
        group = fit.add_argument_group(title)
        for keyword, settings in flags.items():
            group.add_argument("--" + keyword.replace("_", "-"), **settings)
    fit.add_argument("--scheduler", metavar="ADDRESS", help="fit Parquet on this Dask cluster")
    output = fit.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print JSON instead of the summary")
    output.add_argument("--diagnostics", metavar="OUT.csv", help="write diagnostics for each row")
    output.add_argument("--plot", metavar="OUT.png", help="write a plot (.png, .svg, .pdf)")
    output.add_argument("--plot-kind", **_choice(PLOT_KINDS, "default leverage"))
    return parser
