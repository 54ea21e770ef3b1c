"""Trials on a few rows, for what the code of a term does not reveal."""

from __future__ import annotations

from typing import Any

import numpy as np

from arpanel._base.types import Ints
from arpanel._errors import InputError
from arpanel._input.formula.code import Category
from arpanel._input.formula.scope import Scope


def extreme_rows(expr: str, scope: Scope, rows: Ints | None) -> Ints:
    """Positions among `rows`: the middle one, and where each input is least and greatest."""
    count = scope.count(rows)
    few = [count // 2]
    for name in filter(scope.variables.is_1d, scope.inputs(expr)):
        column = scope.variables.column(name).take(rows)
        values = column.values if column.codes is None else column.codes
        few += [int(values.argmin()), int(values.argmax())]
    return np.unique(few if len(few) > 1 else [0, *few, count - 1])


def reads_digits(expr: str, scope: Scope, rows: Ints | None) -> bool:
    """Whether the code gives text, or other numbers for 12 than for 12.0.

    The comparison is with Python's integers, so that an overflow cannot pass for a difference.
    """

    def run(*how: Any) -> Any:
        found = scope.evaluate(expr, few if rows is None else rows[few], {}, *how)
        return np.asarray(found.data if isinstance(found, Category) else found)

    try:
        few = extreme_rows(expr, scope, rows)
        floats = run("as-needed")
        if any(isinstance(item, (str, bytes)) for item in floats.flat):
            return True
        exact = run("in-calls", object).astype(float)
        return not np.allclose(floats.astype(float), exact, rtol=1e-9, atol=0, equal_nan=True)
    except (InputError, TypeError, ValueError, OverflowError):
        return False
