"""The operators of a formula, applied to sets of terms, with a record of what they discard.

The results are formulaic's. Its own evaluation takes quadratic time, and discards in silence.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from arpanel._errors import InputError
from arpanel._input.limits import MAX_COLUMNS

_MAX_WORK = 200 * MAX_COLUMNS  # factors multiplied, as a*b*c*... grows exponentially


class Atom(NamedTuple):
    """A factor as written: the name of a variable, or Python code."""

    expr: str
    is_code: bool = False


class Doubt(NamedTuple):
    """A warning that the terms may not be what the user meant."""

    message: str
    if_numeric: tuple[str, ...] = ()  # it applies only if these factors are all numbers
    unless_column: str | None = None  # it does not apply if the data has this name


Factors = tuple[Atom | str, ...]  # a string is a literal, such as the 2 of 2:x
Terms = dict[frozenset[Atom | str], Factors]  # keyed so that a:b and b:a are one term
INTERCEPT: frozenset[Atom | str] = frozenset("1")


def label(factors: Factors) -> str:
    return ":".join(f if isinstance(f, str) else f.expr for f in factors)


def _terms(products: Iterable[Factors]) -> Terms:
    found: Terms = {}
    for factors in products:
        found.setdefault(frozenset(factors), factors)
    return found


class Expansion:
    """Expands one side of a formula. `rest` are the names that "." stands for."""

    def __init__(self, rest: Sequence[str] = ()) -> None:
        self.doubts: list[Doubt] = []
        self.repeats = False  # some sum has a term twice
        self.missed_intercept = False  # a "- 1" or "0" found no intercept to remove
        self._rest = rest
        self._atoms: dict[str, Atom] = {}
        self._work = 0

    def expand(self, root: Any) -> Terms:
        """From formulaic's syntax tree, which for a long sum is too deep for recursion."""
        nodes = [root]
        for node in nodes:
            nodes.extend(getattr(node, "args", ()))
        done: dict[int, list[tuple[Terms, bool]]] = {}  # a list, as all "1" tokens are one object
        for node in reversed(nodes):
            if hasattr(node, "operator"):
                parts = [done[id(arg)].pop() for arg in node.args]
                has_dot = node.operator.symbol == "." or any(dot for _, dot in parts)
                found = self._apply(node.operator.symbol, [terms for terms, _ in parts], has_dot)
            else:
                found, has_dot = _terms([(self._factor(node),)]), False
            done.setdefault(id(node), []).append((found, has_dot))
        return done[id(root)][0][0]

    def _factor(self, token: Any) -> Atom | str:
        if token.kind.value == "value":
            return str(token.token)
        return self._atoms.setdefault(token.token, Atom(token.token, token.kind.value == "python"))

    def _apply(self, symbol: str, parts: list[Terms], has_dot: bool) -> Terms:
        if symbol == ".":
            self._spend(len(self._rest))
            return _terms((Atom(name),) for name in self._rest)
        left, right = parts if len(parts) == 2 else ({}, parts[0])
        if symbol == "+":
            self.repeats |= any(key in left for key in right)
            return _joined(left, right)
        if symbol == "-":
            for key, factors in right.items():
                if left.pop(key, None) is None:
                    self._nothing_to_remove(factors, has_dot)
            return left
        if symbol in ("**", "^"):
            return self._power(left, right, symbol, has_dot)
        if symbol == "in":
            left, right = right, left
        elif symbol not in (":", "*", "/"):
            raise ValueError(f'"{symbol}" has no meaning there.')
        if symbol == "/" and left and right:
            self._question_ratio(left, right)
        # Between two sums, or with ".", a shared variable is the usual way to ask for all pairs.
        if min(len(left), len(right)) == 1 and not has_dot:
            self._question_square(left, right)
        if symbol in (":", "*"):
            product = self._product(left, right)
            return product if symbol == ":" else _joined(_joined(left, right), product)
        if not left:
            raise ValueError("There is no term to nest in.")
        return _joined(left, self._product(_terms([_all_factors(left)]), right))

    def _product(self, left: Terms, right: Terms) -> Terms:
        self._spend(len(left) * sum(map(len, right)) + len(right) * sum(map(len, left)))
        return _terms(tuple(dict.fromkeys(a + b)) for a in left.values() for b in right.values())

    def _power(self, base: Terms, exponent: Terms, symbol: str, has_dot: bool) -> Terms:
        power = " + ".join(map(label, exponent.values()))
        if not power.isdecimal() or int(power) == 0:
            raise ValueError(
                f"Outside I(...), {symbol} asks for interactions up to a whole order. For a "
                "power, write I(x**0.5)."
            )
        if len(base) == 1 and int(power) > 1 and not has_dot:
            (factors,) = base.values()
            name = _in_python(factors)
            self.doubts.append(
                Doubt(
                    f"In a formula {symbol} asks for interactions, so {name}{symbol}{power} is "
                    f"just {label(factors)}. For the power, write I({name}**{power})."
                )
            )
        found = base
        for _ in range(min(int(power), len(base)) - 1):
            found = self._product(found, base)
        return found

    def _spend(self, work: int) -> None:
        self._work += work
        if self._work > _MAX_WORK:
            raise InputError(
                f"The interactions of the formula expand to too many terms; the limit is "
                f"{MAX_COLUMNS:,} columns. Use fewer factors, or a lower power."
            )

    def _nothing_to_remove(self, factors: Factors, has_dot: bool) -> None:
        if factors == ("1",):
            self.missed_intercept = True
            return
        name = label(factors)
        message = (
            f'"- {name}" does nothing: a minus removes a term, and {name} is not among those '
            f"before it. For a difference, write I(x - {_in_python(factors)})."
        )
        # "." passes over the response and the index, so taking them away again is no mistake.
        passed_over = has_dot and name not in self._rest
        self.doubts.append(Doubt(message, unless_column=name if passed_over else None))

    def _question_square(self, left: Terms, right: Terms) -> None:
        others = set(_all_factors(right))
        for factor in _all_factors(left):
            if factor in others and factor != "1":
                name = _in_python((factor,))
                message = f"In a formula {name} times itself is just {name}."
                self.doubts.append(Doubt(f"{message} For the square, write I({name}**2)."))

    def _question_ratio(self, left: Terms, right: Terms) -> None:
        top, bottom = (" + ".join(map(_in_python, side.values())) for side in (left, right))
        top, bottom = (f"({it})" if " + " in it else it for it in (top, bottom))
        factors = (*_all_factors(left), *_all_factors(right))
        message = (
            f"In a formula / nests, so {top}/{bottom} gives {top} and a product. For the ratio, "
            f'write I({top} / {bottom}); for the product, use ":".'
        )
        self.doubts.append(Doubt(message, tuple(f.expr for f in factors if isinstance(f, Atom))))


def _joined(left: Terms, right: Terms) -> Terms:
    """Adds to `left` in place, so that a long sum takes linear time."""
    for key, factors in right.items():
        left.setdefault(key, factors)
    return left


def _all_factors(terms: Terms) -> Factors:
    return tuple(dict.fromkeys(factor for factors in terms.values() for factor in factors))


def _in_python(factors: Factors) -> str:
    """A term as it would be written inside I(...)."""
    names = [
        f if isinstance(f, str) else f.expr if f.is_code or f.expr.isidentifier() else f"`{f.expr}`"
        for f in factors
    ]
    return names[0] if len(names) == 1 else f"({' * '.join(names)})"
