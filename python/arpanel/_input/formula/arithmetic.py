"""Code that is only arithmetic and NumPy's functions of single numbers, as in np.log(x / 100).

It works row by row, and gives the same on arrays as on series, so it needs no tracing and no
pandas. Its form is judged once. What its names stand for is judged in every call.
"""

from __future__ import annotations

import ast
import functools
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np


class Operand(NamedTuple):
    """A use of a name, or of an attribute of one."""

    key: str  # of the name's slot
    attribute: str | None
    arguments: int | None  # how many, if it is called

    def accepts(self, value: Any, identity: Any) -> bool:
        """Whether the code is arithmetic if the name stands for `value`, which is no column."""
        if self.attribute is not None:
            value = vars(value).get(self.attribute) if isinstance(value, ModuleType) else None
        if self.arguments is None:
            return type(value) in (int, float, np.int64, np.float64)
        return value is identity or (type(value) is np.ufunc and _arity(value) == self.arguments)


def operands(tree: ast.Expression) -> tuple[Operand, ...] | None:
    """Those of code that `compile_code` has rewritten. None if it has another form."""
    found = [*_operands(tree.body)]
    return None if None in found else tuple(filter(None, found))


def _operands(node: ast.AST, arguments: int | None = None) -> Iterator[Operand | None]:
    parts: list[ast.expr] = []
    match node:
        case ast.Name(id=key):
            yield Operand(key, None, arguments)
        case ast.Attribute(value=ast.Name(id=key), attr=attribute):
            yield Operand(key, attribute, arguments)
        case _ if arguments is not None:
            yield None
        case ast.Call(func=ast.Name(id="__call"), args=[_, function, *parts], keywords=[]):
            yield from _operands(function, len(parts))
        case ast.Call(func=ast.Name(id="__operate"), args=[_, *parts]):
            pass
        case ast.Call(func=ast.Name(id="__real"), args=parts):
            pass
        case ast.Compare(ops=[ast.Lt() | ast.LtE() | ast.Gt() | ast.GtE()]):
            parts = [node.left, *node.comparators]
        case ast.Constant(value=int() | float()):
            pass
        case _:
            yield None
    for part in parts:
        yield from _operands(part)


@functools.lru_cache(maxsize=256)
def _arity(ufunc: np.ufunc) -> int:
    """-1 unless it maps floats to one value. pandas has its own rules for the bitwise ones."""
    takes_floats = any(types.startswith("d" * ufunc.nin) for types in ufunc.types)
    return ufunc.nin if takes_floats and ufunc.nout == 1 and ufunc.signature is None else -1
