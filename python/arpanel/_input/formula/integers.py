"""Integers and booleans in a formula's code: where they stay exact, and how they avoid overflow.

An integer column arrives as floats, which cannot wrap around, except where its digits matter:
in text, indices, comparisons, remainders and differences. Arithmetic is then checked.
"""

from __future__ import annotations

import ast
import functools
import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from arpanel._input.columns.column import library

# Where integer columns stay integers. "in-calls" adds the arguments of any function. "direct" is
# the rule of pickle format 1, which stored terms keep: it has no checks, and True + True is True.
Integers = Literal["as-needed", "in-calls", "direct"]

# Methods that look at the digits, and functions or methods that pass integers through unharmed.
READ_DIGITS = {"astype", "map", "apply", "isin", "eq", "ne", "mod", "floordiv", "floor_divide"}
KEEP_INTEGERS = {
    *("I", "abs", "absolute", "clip", "copy", "mask", "max", "maximum", "min", "minimum"),
    *("replace", "round", "select", "sign", "to_numpy", "values", "where"),
}
# Operations that can overflow, or that treat booleans as logic, by the names that they go under.
OPERATIONS: dict[Any, str] = {
    **{ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "pow"},
    **{ast.FloorDiv: "floordiv", ast.Mod: "mod", ast.USub: "neg"},
    **{np.add: "add", np.subtract: "sub", np.multiply: "mul", np.power: "pow", np.mod: "mod"},
    **{np.floor_divide: "floordiv", np.negative: "neg"},
    np.square: "square",
}


def called_name(node: ast.Call) -> str:
    return str(getattr(node.func, "id", None) or getattr(node.func, "attr", ""))


def is_numpy(node: ast.AST) -> bool:
    """Whether the node is np.something."""
    return isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "np"


def always_exact(node: ast.AST, rule: Integers) -> Sequence[ast.AST]:
    """The parts of a node that need integers as integers, whatever becomes of its value."""
    match node:
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            return node.left, node.right
        case ast.Subscript():
            return (node.slice,)
        case ast.Call(func=ast.Attribute(attr="astype", value=column)):
            return (column,)
        case _ if rule == "direct":
            return ()
        case ast.Compare():
            return node.left, *node.comparators
        case ast.FormattedValue():
            return (node.value,)
        case ast.comprehension(iter=ast.Name()):  # a series yields Python's unbounded integers
            return (node.iter,)
        case ast.comprehension(iter=ast.Call(func=ast.Name(id="zip"), args=columns)):
            return [column for column in columns if isinstance(column, ast.Name)]
        case ast.Call(func=ast.Name(id="C")):
            return node.args[:1]
        case ast.Call() if rule == "in-calls":
            return _inputs(node)
        # In n.map(np.square), NumPy would compute with its own, bounded integers.
        case ast.Call() if called_name(node) in READ_DIGITS and not any(map(is_numpy, node.args)):
            return _inputs(node)
    return ()


def passed_through(node: ast.AST) -> Sequence[ast.AST]:
    """The parts of a node that must be integers for its value to be one."""
    match node:
        case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Pow()):
            return node.left, node.right
        case ast.BinOp(op=ast.FloorDiv() | ast.Mod()):
            return node.left, node.right
        case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
            return (node.operand,)
        case ast.List() | ast.Tuple():
            return node.elts
        case ast.Subscript() | ast.Attribute(attr="values" | "iloc"):
            return (node.value,)
        case ast.Call() if called_name(node) in KEEP_INTEGERS:
            return _inputs(node)
    return ()


def _inputs(node: ast.Call) -> list[ast.AST]:
    owner = [node.func.value] if isinstance(node.func, ast.Attribute) else []
    return [*owner, *node.args, *(keyword.value for keyword in node.keywords)]


def _kind(value: Any) -> str:
    """NumPy's letter for the type of an array or series; "?" for anything else."""
    known = library(value) in ("numpy", "pandas")
    return str(getattr(getattr(value, "dtype", None), "kind", "?")) if known else "?"


def as_real(value: Any) -> Any:
    """An array of integers or booleans as floats; anything else as it is."""
    return value.astype(np.float64) if _kind(value) in "biu" else value


def widened(operation: str, operands: Sequence[Any]) -> Sequence[Any]:
    """The operands in a type that holds the result: int64 if it is sure to fit, or else floats."""
    kinds = [_kind(value) for value in operands]
    whole = [k in "biu" or type(v) in (int, bool) for k, v in zip(kinds, operands, strict=True)]
    if not all(whole) or set(kinds) == {"?"} or (operation == "mul" and set(kinds) == {"b"}):
        return operands
    try:
        if _fits(operation, operands):
            # A remainder cannot overflow, and uint64 may hold more than int64 does.
            keep = (np.int64, np.uint64) if operation in ("floordiv", "mod") else (np.int64,)
            return [
                value if kind == "?" or value.dtype in keep else value.astype(np.int64)
                for kind, value in zip(kinds, operands, strict=True)
            ]
    except (TypeError, ValueError):  # no rows, or a nullable type with missing values
        pass
    return [as_real(value) for value in operands]


def _fits(operation: str, operands: Sequence[Any]) -> bool:
    def span(value: Any) -> tuple[int, int]:
        if isinstance(value, int):
            return value, value
        array = np.asarray(value)
        return int(array.min()), int(array.max())

    if operation == "truediv":
        return False
    low, high = span(operands[-1])
    if operation in ("floordiv", "mod"):  # NumPy's integers give 0 for a division by zero
        return low > 0 and high < 2**63
    b = max(-low, high, 1)
    a = b if len(operands) == 1 else max(*map(abs, span(operands[0])), 1)
    if operation == "pow":
        return low >= 0 and b * math.log2(max(a, 2)) < 62.9
    return (a * b if operation in ("mul", "square") else a + b) < 2**63


@functools.lru_cache(maxsize=256)
def _gives_half_floats(ufunc: np.ufunc) -> bool:
    return "e->e" in ufunc.types and "b->b" not in ufunc.types


def checked_call(function: Any, args: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
    """np.add(a, b) and a.add(b) get the care that a + b gets."""
    if type(function) is np.ufunc and len(args) == function.nin:
        if function in OPERATIONS:
            return function, widened(OPERATIONS[function], args)
        if _gives_half_floats(function):
            return function, [as_real(value) for value in args]  # np.exp(True) is a float16
    elif len(args) == 1 and _kind(owner := getattr(function, "__self__", None)) in "biu":
        name = function.__name__
        if (operation := name.removeprefix("r")) in OPERATIONS.values():
            order = 1 if name == operation else -1
            owner, other = widened(operation, (owner, *args)[::order])[::order]
            return getattr(owner, name), (other,)
    return function, args
