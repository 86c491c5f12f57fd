"""Which variables the Python code in a formula reads, and how it reads them."""

import ast
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache

_HANDLES_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_COMPARES = {"isin", "eq", "ne", "gt", "ge", "lt", "le", "between"}


@dataclass(frozen=True)
class Uses:
    """Variables by use. Dictionaries keep them in the order of the formula."""

    names: dict[str, None] = field(default_factory=dict)  # read as values, so they may be columns
    called: set[str] = field(default_factory=set)
    bare: set[str] = field(default_factory=set)  # a whole factor, or a whole part of the outcome
    compared: set[str] = field(default_factory=set)  # a comparison hides that it is missing
    guarded: set[str] = field(default_factory=set)  # the code deals with its missing values


def find_uses(codes: Iterable[str]) -> Uses:
    """Scan the code of some factors. The answer is shared, so do not change it."""
    return _find_uses(tuple(codes))


@lru_cache(maxsize=256)
def _find_uses(codes: tuple[str, ...]) -> Uses:
    uses = Uses()
    for code in codes:
        try:
            tree = ast.parse(code, mode="eval").body
        except SyntaxError:
            raise ValueError(
                f"Cannot read {code!r} in the formula. Write a column name that holds spaces or "
                'symbols as Q("the name").'
            ) from None
        nodes = list(ast.walk(tree))
        functions = [node.func for node in nodes if isinstance(node, ast.Call)]
        values = _variables(node for node in nodes if node not in functions)
        local = _local_names(nodes)
        uses.names.update(dict.fromkeys(name for name in values if name not in local))
        uses.called.update(_variables(functions))
        uses.bare.update(_variables([tree]))
        for node in nodes:
            _note_use(node, uses)
    return uses


def _note_use(node: ast.AST, uses: Uses) -> None:
    match node:
        case ast.Compare():
            uses.compared.update(_variables(ast.walk(node)))
        case ast.Call(func=ast.Name(id="Surv" | "Interval"), args=args):
            uses.bare.update(_variables(args))
        case ast.Call(func=ast.Attribute(attr=method, value=owner), args=args):
            if method in _HANDLES_MISSING:
                uses.guarded.update(_variables([owner, *args[:1]]))
            elif method in _COMPARES:
                uses.compared.update(_variables([owner, *args[:1]]))


def _local_names(nodes: list[ast.AST]) -> set[str]:
    """Find the names that a lambda or a comprehension binds."""
    stored = (n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store))
    return {*stored, *(node.arg for node in nodes if isinstance(node, ast.arg))}


def _variables(nodes: Iterable[ast.AST]) -> list[str]:
    found = []
    for node in nodes:
        match node:
            case ast.Name(id=name):
                found.append(name)
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                found.append(name)
    return found
