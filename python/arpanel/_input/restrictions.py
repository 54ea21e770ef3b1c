"""Linear restrictions on named coefficients, such as "value = 2 * capital", as R b = q."""

from __future__ import annotations

import ast
import difflib
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from arpanel._base.types import Floats
from arpanel._errors import InputError

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def parse_constraints(
    constraints: Any, terms: Sequence[str], groups: Mapping[str, list[int]] | None = None
) -> tuple[Floats, Floats]:
    """From a string, with commas between restrictions, or a list of strings.

    A restriction may chain (a = b = 0); one without "=" is set to 0. `groups` has the places
    of the coefficients of each term of a formula, whose name sets them all to 0.
    """
    texts = [constraints] if isinstance(constraints, str) else constraints
    if (
        not isinstance(texts, (list, tuple))
        or not texts
        or not all(isinstance(t, str) for t in texts)
    ):
        raise InputError('Restrictions must be a string such as "a = b", or a list of them.')
    rows: list[Floats] = []
    for text in (part for whole in texts for part in _parts(whole, terms)):
        if text.strip() not in terms and (columns := _group(text, groups or {})):
            rows += [np.eye(1, len(terms) + 1, j)[0] for j in columns]
            continue
        for restriction in _substitute(text, terms).split(","):
            sides = [_linear(side, len(terms), text) for side in re.split("==?", restriction)]
            rows += [side - sides[-1] for side in sides[:-1]] or sides
    matrix = np.array(rows)
    if not np.isfinite(matrix).all() or not matrix[:, :-1].any(axis=1).all():
        raise InputError(
            f"Each restriction must be finite and involve a coefficient: {constraints!r}."
        )
    return matrix[:, :-1], -matrix[:, -1]


def _parts(text: str, terms: Sequence[str]) -> list[str]:
    """The text cut at the commas outside brackets, unless a name has such a comma."""
    if any(len(_outside(name, ",")) > 1 for name in terms):
        return [text]
    return _outside(text, ",")


def _outside(text: str, separator: str) -> list[str]:
    parts, depth, quoted = [""], 0, False
    for char in text:
        quoted ^= char == "`"
        depth += 0 if quoted else (char in "([") - (char in ")]")
        if char == separator and depth == 0 and not quoted:
            parts.append("")
        else:
            parts[-1] += char
    return parts


def _group(text: str, groups: Mapping[str, list[int]]) -> list[int]:
    """The columns of the term that the text names, or sets to 0. A factor may lack its C()."""

    def factors(term: str, bare: bool) -> set[str]:
        own = {re.sub(r"[\s`]", "", part).replace('"', "'") for part in _outside(term, ":")}
        return {re.sub(r"^C\(([^,()]+)(,.*)?\)$", r"\1", part) for part in own} if bare else own

    text = re.sub(r"\s*==?\s*0\s*$", "", text)
    for bare in (False, True):
        found = [own for term, own in groups.items() if factors(term, bare) == factors(text, False)]
        if len(found) == 1:
            return found[0]
    return []


def _substitute(text: str, terms: Sequence[str]) -> str:
    """Term j becomes bj. Names hold any character, so the longest that fits is taken."""
    places = {name: j for j, name in enumerate(terms)}
    names = "|".join(map(re.escape, sorted(filter(None, terms), key=len, reverse=True))) or "(?!)"
    token = re.compile(rf"\s*(?:`([^`]+)`|({names})(?![\w.\[(:])|({_NUMBER}(?![\w.])|[-+*/=(),]))")
    out, at = [], 0
    while text[at:].strip():
        found = token.match(text, at)
        name = found and (found[1] or found[2])
        if found is None or (name and name not in places):
            word = name or re.split(r"[\s=,]", text[at:].strip())[0]
            close = difflib.get_close_matches(word, terms) or list(terms[:20])
            raise InputError(
                f"The restriction {text!r} names {word!r}, which is not a coefficient. "
                f"Did you mean one of {', '.join(map(repr, close))}?"
            )
        out.append(f" b{places[name]} " if name else found[0])
        at = found.end()
    return "".join(out)


def _linear(source: str, count: int, text: str) -> Floats:
    """The expression's weight on each coefficient, then its constant."""

    def value(node: ast.expr) -> Floats:
        out = np.zeros(count + 1)
        match node:
            case ast.Name(id=name):
                out[int(name[1:])] = 1
                return out
            case ast.Constant(value=int() | float() as constant):
                out[-1] = constant
                return out
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return value(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left=left, op=op, right=right):
                a, b = value(left), value(right)
                if isinstance(op, (ast.Add, ast.Sub)):
                    return a + b if isinstance(op, ast.Add) else a - b
                if isinstance(op, ast.Mult) and not (a[:-1].any() and b[:-1].any()):
                    return np.asarray(a * b[-1] if a[:-1].any() else b * a[-1])
                if isinstance(op, ast.Div) and b[-1] and not b[:-1].any():
                    return np.asarray(a / b[-1])
        raise SyntaxError

    try:
        return value(ast.parse(source.strip(), mode="eval").body)
    except (SyntaxError, RecursionError, OverflowError, MemoryError):
        raise InputError(
            f'The restriction {text!r} is not a linear equation, such as "a + 2 * b = 1".'
        ) from None
