"""Which variables the Python code in a formula reads, and how it reads them."""

import ast
from collections.abc import Iterable
from dataclasses import dataclass, field

_HANDLES_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}


@dataclass
class Uses:
    """Variables by use. Dictionaries keep them in the order of the formula."""

    names: dict[str, None] = field(default_factory=dict)
    bare: set[str] = field(default_factory=set)  # a whole factor, so patsy guesses its type
    compared: set[str] = field(default_factory=set)  # a comparison hides that it is missing
    guarded: set[str] = field(default_factory=set)  # the code deals with its missing values


def _variable(node: ast.AST) -> str | None:
    match node:
        case ast.Name(id=name):
            return name
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


def find_uses(codes: Iterable[str]) -> Uses:
    """Scan the code of some factors."""
    uses = Uses()
    for code in codes:
        try:
            tree = ast.parse(code, mode="eval").body
        except SyntaxError:
            raise ValueError(
                f"Cannot read {code!r} in the formula. Write a column name that holds spaces or "
                'symbols as Q("the name").'
            ) from None
        uses.bare.update(_variables([tree]))
        for node in ast.walk(tree):
            uses.names.update(dict.fromkeys(_variables([node])))
            match node:
                case ast.Compare():
                    uses.compared.update(_variables(ast.walk(node)))
                case ast.Call(func=ast.Attribute(attr=method, value=owner), args=args):
                    if method in _HANDLES_MISSING:
                        uses.guarded.update(_variables([owner, *args[:1]]))
                    elif method in ("isin", "eq", "ne", "gt", "ge", "lt", "le", "between"):
                        uses.compared.update(_variables([owner, *args[:1]]))
    return uses


def _variables(nodes: Iterable[ast.AST]) -> list[str]:
    return [name for name in map(_variable, nodes) if name is not None]
