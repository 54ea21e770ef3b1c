"""A formula as terms. Sums of plain names are read here; all else goes to formulaic."""

from __future__ import annotations

import ast
import functools
import re
from typing import Any, NamedTuple

from arpanel._errors import InputError
from arpanel._input.limits import MAX_COLUMNS

_ATOM = r"`[^`]+`|[^\W\d][\w.]*"
_PLAIN = re.compile(rf"\s*({_ATOM})\s*~(.*)", re.DOTALL)
_SUMMAND = re.compile(rf"\s*([-+]?)\s*({_ATOM}|[01](?![\w.]))\s*")
_MAX_EXPANSION = 200 * MAX_COLUMNS  # factors that formulaic multiplies before it drops repeats


class Atom(NamedTuple):
    """A factor as written: the name of a variable, or Python code."""

    expr: str
    is_code: bool = False


class Term(NamedTuple):
    """A product of factors; the intercept has none."""

    atoms: tuple[Atom, ...]
    scale: float = 1.0


def parse_formula(formula: str, columns: tuple[Any, ...]) -> tuple[Atom, tuple[Term, ...]]:
    """The response and the terms, in formulaic's order. `columns` are what `.` stands for."""
    if not isinstance(formula, str):
        raise InputError(
            f'The formula must be a string such as "y ~ x1 + x2", not {type(formula).__name__}.'
        )
    return _plain(formula) or _general(formula, columns if "." in formula else ())


@functools.lru_cache(maxsize=256)
def _plain(formula: str) -> tuple[Atom, tuple[Term, ...]] | None:
    if (match := _PLAIN.fullmatch(formula)) is None:
        return None
    right, position, intercept, names = match[2], 0, True, []
    while position == 0 or position < len(right):
        summand = _SUMMAND.match(right, position)
        if summand is None or (position > 0 and not summand[1]):
            return None
        sign, word = summand.groups()
        if word in ("0", "1"):
            intercept = (word == "1") != (sign == "-")
        elif sign == "-":
            return None
        else:
            names.append(word.strip("`"))
        position = summand.end()
    terms = [Term((Atom(name),)) for name in dict.fromkeys(names)]
    return Atom(match[1].strip("`")), (*([Term(())] if intercept else []), *terms)


@functools.lru_cache(maxsize=256)
def _general(formula: str, columns: tuple[Any, ...]) -> tuple[Atom, tuple[Term, ...]]:
    from formulaic import Formula, SimpleFormula
    from formulaic.parser import DefaultFormulaParser

    names = [name for name in columns if isinstance(name, str)]
    context = {"__formulaic_variables_available__": names}
    try:
        _check_expansion(DefaultFormulaParser().get_ast(formula, context=dict(context)), len(names))
        parsed: Any = Formula(formula, _context=context)
        sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
        left, right = ([*map(_term, s)] if isinstance(s, SimpleFormula) else None for s in sides)
    except InputError:
        raise
    except Exception as error:
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error)).strip()
        raise InputError(f"The formula {formula!r} cannot be read: {cause}") from None
    if left is None or right is None or len(left) != 1 or len(left[0].atoms) != 1:
        raise InputError(
            f'The formula {formula!r} must have one response and one set of terms, as in "y ~ x1 '
            '+ x2". Put arithmetic in I(...); for entity effects pass effects=, not "|".'
        )
    if left[0].scale != 1:
        raise InputError(f"Write the response of {formula!r} as I(...) to scale it.")
    return left[0].atoms[0], tuple(right)


def _term(term: Any) -> Term:
    atoms, scale = [], 1.0
    for factor in term.factors:
        if factor.eval_method.value == "literal":
            scale *= float(ast.literal_eval(factor.expr))
        else:
            atoms.append(Atom(factor.expr, factor.eval_method.value == "python"))
    return Term(tuple(atoms), scale)


def _check_expansion(root: Any, n_columns: int) -> None:
    """Bound the terms from the syntax tree, as expanding a*b*c*... takes exponential time."""
    nodes = [root]
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    sizes: dict[int, int] = {}
    for node in reversed(nodes):
        parts = [sizes[id(arg)] for arg in getattr(node, "args", ())]
        symbol = node.operator.symbol if hasattr(node, "operator") else None
        size = n_columns if symbol == "." else max(sum(parts), 1)
        limit = 2 * MAX_COLUMNS
        if symbol in (":", "*") and len(parts) == 2:
            size = parts[0] * parts[1] + (size if symbol == "*" else 0)
        elif symbol in ("**", "^") and (power := str(getattr(node.args[1], "token", ""))).isdigit():
            size = max(parts[0], 2) ** min(int(power), 64)
            limit = _MAX_EXPANSION // max(int(power), 1)
        if size > limit and symbol in (":", "*", "**", "^"):
            raise InputError(
                f"The interactions of the formula expand to too many terms; the limit is "
                f"{MAX_COLUMNS:,} columns. Use fewer factors, or a lower power."
            )
        sizes[id(node)] = min(size, MAX_COLUMNS)
