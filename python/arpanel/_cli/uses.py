"""Whether a formula treats a column as numbers or as labels."""

from __future__ import annotations

import ast
import re
from collections.abc import Container, Iterator
from typing import Literal

from arpanel._cli.console import QUOTED

Use = Literal["numbers", "labels"]

_NAME_OR_TEXT = re.compile(rf"`([^`]*)`|\bQ\(\s*({QUOTED})\s*\)|{QUOTED}")


def uses(code: str, numeric: Container[str]) -> Iterator[tuple[str, Use]]:
    """The uses in a term's code that need one or the other. C(x) and x.isna() take either.

    `numeric` holds the names of the columns that are numbers.
    """
    spelled: dict[str, str] = {}

    def as_identifier(match: re.Match[str]) -> str:
        if not (match[1] or match[2]):
            return match[0]
        spelled[key := f"__quoted{len(spelled)}"] = match[1] or ast.literal_eval(match[2])
        return key

    def name_of(node: ast.AST) -> str | None:
        return spelled.get(node.id, node.id) if isinstance(node, ast.Name) else None

    tree = ast.parse(_NAME_OR_TEXT.sub(as_identifier, code).strip(), mode="eval")
    parents = {child: node for node in ast.walk(tree) for child in ast.iter_child_nodes(node)}
    for node, context in parents.items():
        if (name := name_of(node)) is None:
            continue
        if name in numeric:
            if _is_compared_with_text(context, parents):
                yield name, "labels"
            continue
        method = isinstance(context, ast.Attribute)
        if method and not isinstance(context := parents[context], ast.Call):
            yield name, "labels"  # x.str or x.cat
            continue
        around = list(ast.walk(context))
        constants = {type(each.value) for each in around if isinstance(each, ast.Constant)}
        if str in constants:
            yield name, "labels"
            continue
        # Arithmetic needs numbers. These contexts need them only if a number takes part.
        takes_either = method or isinstance(context, ast.Compare) or re.match(r"C\s*\(", code)
        meets_number = constants & {int, float, bool} or any(name_of(n) in numeric for n in around)
        if meets_number or not takes_either:
            yield name, "numbers"


def _is_compared_with_text(context: ast.AST, parents: dict[ast.AST, ast.AST]) -> bool:
    """Whether a name in this context is part of x == "a" or x.isin(["a"])."""
    if isinstance(context, ast.Compare):
        others = [context.left, *context.comparators]
    elif isinstance(context, ast.Attribute) and context.attr in ("isin", "eq", "ne"):
        others = getattr(parents[context], "args", [])
    else:
        return False
    values = (item for other in others for item in getattr(other, "elts", [other]))
    return any(isinstance(each, ast.Constant) and isinstance(each.value, str) for each in values)
