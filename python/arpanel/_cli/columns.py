"""The columns of a file that a model uses, under the names that the user typed."""

from __future__ import annotations

import argparse
import builtins
import re

import pandas as pd

from arpanel._errors import warn
from arpanel._files.numbers import MISSING
from arpanel._files.read import all_columns, forced_roles, load_columns, open_table
from arpanel._files.table import OpenedFile, ReadOptions, Role, find_column, matching_columns
from arpanel._input.formula.code import compile_code, transforms
from arpanel._input.formula.parse import Atom, parse_formula

_REST = "every other column"  # stands in for what "." expands to


def read_model_columns(args: argparse.Namespace) -> pd.DataFrame:
    """Read the columns that the model uses, indexed by their row numbers in the file."""
    response, terms = parse_formula(args.formula, (_REST,))
    atoms = [response, *(atom for term in terms for atom in term.atoms)]
    markers = tuple(marker.strip() for marker in args.na_values or ())
    options = ReadOptions(
        args.sep, args.decimal, args.encoding, args.header_row, args.sheet, args.date_order, markers
    )
    table = open_table(args.file, options)
    labels = [name for name in (*(args.entity or ()), args.cluster) if name is not None]
    keys = {name: find_column(name, table.names) for name in labels}
    roles: dict[int, Role] = dict.fromkeys(keys.values(), "label")
    if args.time is not None:
        keys[args.time] = find_column(args.time, table.names)
        roles[keys[args.time]] = "time"
    roles |= forced_roles(table, args.text or (), args.numbers or ())
    variables, categories = _variables(atoms, table.names)
    if Atom(_REST) in atoms:
        variables |= _rest(args.formula, table, keys | variables)
    frame = load_columns(table, keys | variables, roles)
    for name, j in variables.items():
        if j not in roles and name != response.expr:
            _question_categories(frame[name], name, declared=name in categories)
    return frame


def model_columns(args: argparse.Namespace, names: list[str]) -> dict[str, int]:
    """Where each column that the model uses is among `names`."""
    response, terms = parse_formula(args.formula, (_REST,))
    atoms = [response, *(atom for term in terms for atom in term.atoms)]
    keys = [name for name in (*(args.entity or ()), args.time, args.cluster) if name is not None]
    found = {name: find_column(name, names) for name in keys} | _variables(atoms, names)[0]
    if Atom(_REST) in atoms:
        found |= _rest(args.formula, OpenedFile(names, lambda roles: pd.DataFrame()), found)
    return found


def _variables(atoms: list[Atom], names: list[str]) -> tuple[dict[str, int], set[str]]:
    """The columns that the atoms read, and those among them that are inside C()."""
    found, categories = {}, set()
    for atom in atoms:
        if not atom.is_code:
            if atom.expr != _REST:
                found[atom.expr] = find_column(atom.expr, names)
            continue
        for slot in compile_code(atom.expr).slots.values():
            if slot.role == "call" and not slot.quoted:
                continue
            is_python = slot.name in transforms() or hasattr(builtins, slot.name)
            if slot.quoted or not is_python or matching_columns(slot.name, names):
                found[slot.name] = find_column(slot.name, names)
            if slot.role == "category":
                categories.add(slot.name)
    return found, categories


def _rest(formula: str, table: OpenedFile, used: dict[str, int]) -> dict[str, int]:
    """The columns that "." stands for. One that the formula names keeps that spelling."""
    spelled = {
        find_column(name, table.names): name
        for ticked, word in re.findall(r"`([^`]+)`|([^\W\d][\w.]*)(?![\w.(])", formula)
        if matching_columns(name := ticked or word, table.names)
    }
    return {
        spelled.get(j, name): j
        for name, j in all_columns(table).items()
        if table.names[j] and j not in used.values()
    }


def _question_categories(column: pd.Series[str], name: str, *, declared: bool) -> None:
    """Text in a formula becomes dummies, which is not always what its author meant."""
    if pd.api.types.infer_dtype(column) != "string":
        return
    levels = pd.Series(column.dropna().unique(), dtype=object)
    if len(markers := levels[levels.isin(MISSING)]):
        warn(
            f"Column {name!r} has a category called {markers.iloc[0]!r}. "
            f"Pass na_values={markers.iloc[0]!r} if it means missing."
        )
    if not declared and levels.str.match(r"\W?\d").mean() > 0.5:
        warn(
            f"Column {name!r} is text, with {len(levels):,} values such as {levels.iloc[0]!r}. "
            f"Pass numbers={name!r} if it holds numbers, or write C({name}) for categories."
        )
