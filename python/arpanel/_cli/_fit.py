"""`arpanel fit`: check the outputs, read, fit, write."""

from __future__ import annotations

import argparse
import json
import re
from typing import Any

import pandas as pd

import arpanel as ap

from .._errors import InputError
from .._progress import Progress
from ._arguments import FIT_KEYWORDS
from ._console import QUOTED
from ._data import read_model_columns
from ._outputs import Outputs


def run(args: argparse.Namespace) -> str:
    """Write the output files, and return the text for standard output."""
    outputs = Outputs(args)
    result, keys = _fit_file(args)
    text = json.dumps(result.to_dict(), indent=2) if args.json else str(result.summary()).rstrip()
    outputs.write(result, keys)
    return text


def fit_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `fit` that were given, so that its defaults stay the only ones."""
    given = {name: value for name in FIT_KEYWORDS if (value := getattr(args, name)) is not None}
    if len(given.get("entity", ())) == 1:
        given["entity"] = given["entity"][0]
    return given


def _fit_file(args: argparse.Namespace) -> tuple[Any, pd.DataFrame]:
    """The fit of a file held in memory, and the columns that identify its rows."""
    with Progress("Reading"):
        frame = read_model_columns(args)
    try:
        with Progress("Fitting"):
            result = ap.fit(args.formula, frame, **fit_keywords(args))
    except InputError as error:
        raise InputError(_with_file_rows(str(error), frame.index)) from error
    keys = dict.fromkeys([*(args.entity or ()), args.time])
    return result, frame[[name for name in keys if name is not None]]


def _with_file_rows(message: str, rows: pd.Index[int]) -> str:
    """The library names positions from 0, and the user looks for rows in the file."""

    def renumber(match: re.Match[str]) -> str:
        if match[0][0] in "'\"":
            return match[0]
        return re.sub(r"\d+", lambda n: str(rows[min(int(n[0]), len(rows) - 1)]), match[0])

    return re.sub(rf"(?<!\w){QUOTED}|\brow \d+|\brows \d+ and \d+", renumber, message)
