"""The Python code inside a formula: the names that it reads, and its value."""

from __future__ import annotations

import ast
import builtins
import functools
import re
from dataclasses import dataclass
from types import CodeType
from typing import Any

import numpy as np

from arpanel._errors import InputError
from arpanel._input.limits import check_design_size

_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_WIDTH_ARGUMENT = {"poly": "degree", "bs": "df", "cr": "df", "cs": "df", "cc": "df"}


@dataclass(frozen=True)
class Category:
    """What C(...) gives: values to be coded, and how."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


@dataclass(frozen=True)
class Slot:
    """One use of a name. The role is "call", "category" (all that C is given), "exact" (where
    integers must stay integers) or "value"."""

    name: str
    role: str
    quoted: bool


@dataclass(frozen=True)
class Code:
    """A compiled expression, in which each name is replaced by the key of its slot."""

    compiled: CodeType
    slots: dict[str, Slot]

    def run(self, values: dict[str, Any], state: dict[int, Any]) -> Any:
        """Evaluate; a stateful transform keeps what it learns in state[number of the call]."""

        def call(number: int, function: Any, /, *args: Any, **kwargs: Any) -> Any:
            if getattr(function, "__is_stateful_transform__", False):
                kwargs["_state"] = state.setdefault(number, {})
            return function(*args, **kwargs)

        with np.errstate(all="ignore"):
            return eval(self.compiled, {"__builtins__": builtins, "__call": call, **values})


@functools.lru_cache(maxsize=1024)
def compile_code(expr: str) -> Code:
    quoted: dict[str, str] = {}

    def unquote(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        quoted[key := f"__quoted{len(quoted)}"] = match[2]
        return key

    try:
        tree = ast.parse(_QUOTED.sub(unquote, expr).strip(), mode="eval")
        rewriter = _Rewriter(tree, quoted)
        tree = ast.fix_missing_locations(rewriter.visit(tree))
        return Code(compile(tree, "<formula>", "eval"), rewriter.slots)
    except (SyntaxError, ValueError, RecursionError) as error:
        raise InputError(f"The term {expr} is not valid Python: {error}") from None


class _Rewriter(ast.NodeTransformer):
    def __init__(self, tree: ast.AST, quoted: dict[str, str]) -> None:
        self.slots: dict[str, Slot] = {}
        self._quoted = quoted
        self._calls = 0
        self._local: set[str] = set()
        self._roles: dict[ast.AST, str] = {}
        for node in ast.walk(tree):
            self._note(node)

    def _note(self, node: ast.AST) -> None:
        if isinstance(node, ast.arg):
            self._local.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            self._local.add(node.id)
        elif isinstance(node, ast.Call):
            self._roles[node.func] = "call"
            if getattr(node.func, "id", None) == "C" and node.args:
                self._roles[node.args[0]] = "category"
        elif isinstance(node, ast.Attribute):
            if getattr(node.value, "id", None) in ("np", "contr"):
                self._roles[node.value] = "call"
            elif node.attr == "astype":
                self._roles[node.value] = "exact"
        elif isinstance(node, ast.Subscript):
            self._roles[node.slice] = "exact"
        elif isinstance(node, ast.BinOp) and isinstance(node.op, (ast.BitAnd, ast.BitOr)):
            self._roles[node.left] = self._roles[node.right] = "exact"

    def _slot(self, node: ast.AST, name: str, quoted: bool) -> ast.Name:
        slot = Slot(name, self._roles.get(node, "value"), quoted)
        key = next((k for k, s in self.slots.items() if s == slot), f"__slot{len(self.slots)}")
        self.slots[key] = slot
        return ast.Name(key, ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._local:
            return node
        return self._slot(node, self._quoted.get(node.id, node.id), node.id in self._quoted)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        first = node.args[0] if node.args else None
        if getattr(node.func, "id", None) == "Q" and isinstance(first, ast.Constant):
            return self._slot(node, str(first.value), True)
        number, self._calls = self._calls, self._calls + 1
        self.generic_visit(node)
        arguments = [ast.Constant(number), node.func, *node.args]
        return ast.Call(ast.Name("__call", ast.Load()), arguments, node.keywords)


def _lag(*args: Any, **kwargs: Any) -> None:
    raise InputError(
        "lag() in a formula would shift rows across entities and gaps. Add the lagged column to "
        "the data instead, by joining on the entity and the previous time."
    )


def _bounded(name: str, transform: Any) -> Any:
    """The transform, refusing a basis that is too wide before it is allocated."""

    @functools.wraps(transform)
    def checked(data: Any, *args: Any, **kwargs: Any) -> Any:
        width = args[0] if args else kwargs.get(_WIDTH_ARGUMENT[name])
        if isinstance(width, (int, np.integer)):
            check_design_size(len(data), int(width), widest=f"{name}(...)")
        return transform(data, *args, **kwargs)

    return checked


@functools.cache
def transforms() -> dict[str, Any]:
    """The functions that every formula can use."""
    from formulaic.transforms import TRANSFORMS

    known: dict[str, Any] = dict(TRANSFORMS)
    known.update({name: _bounded(name, known[name]) for name in _WIDTH_ARGUMENT})
    # formulaic 1.2 takes exp10(x) to be x**10.
    return {**known, "C": Category, "lag": _lag, "exp10": lambda x: np.power(10.0, x)}
