"""A factor's code as a tree, whose parts can be replaced by what a fit has learnt of them."""

import pickle
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from importlib import import_module
from typing import TypeAlias

from statsurv._saved import saved

_SMOOTH = frozenset(
    {"I", "+", "-", "*", "/", "**", "negative", "power", "square", "sqrt", "sin", "cos", "tanh"}
    | {"log", "log2", "log10", "log1p", "exp", "expm1", "center", "scale", "standardize", "poly"}
)
_CHOICES = frozenset({"ifelse", "if_else", "where"})


@saved("formula.column")
@dataclass(frozen=True)
class Column:
    """A column of the data."""

    name: Hashable


@saved("formula.constant")
@dataclass(frozen=True, eq=False)
class Constant:
    """A literal, one of the user's own objects, or a summary of the fitted rows."""

    value: object
    name: str | None = None  # in the user's scope

    def check_savable(self) -> None:
        """Refuse an object of the user's that a file cannot hold.

        Pickling itself must not check: a dask worker passes on functions that it cannot import.
        """
        try:
            pickle.dumps(self.value if self.name else None)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise ValueError(
                f"The formula uses {self.name!r}, which cannot be saved. Define it at the top "
                "level of a module, or compute the column before fitting."
            ) from error


@saved("formula.builtin")
@dataclass(frozen=True)
class Builtin:
    """An operator, or a function that every formula may use."""

    name: str


@saved("formula.imported")
@dataclass(frozen=True)
class Imported:
    """A module or one of its members, held by its public name so that saved results last."""

    module: str
    path: tuple[str, ...] = ()

    @property
    def value(self) -> object:
        return reduce(getattr, self.path, import_module(self.module))


@saved("formula.call")
@dataclass(frozen=True, eq=False)
class Call:
    """A function applied to operands. Without a `function`, it is a method of the first one."""

    name: str
    function: "Constant | Builtin | Imported | None"
    args: tuple["Node", ...]
    kwargs: dict[str, "Node"] = field(default_factory=dict)

    @property
    def operands(self) -> tuple["Node", ...]:
        return (*self.args, *self.kwargs.values())

    def mapped(self, change: Callable[["Node"], "Node"]) -> "Call":
        """Give the same call with each operand changed."""
        args = tuple(map(change, self.args))
        return replace(self, args=args, kwargs={k: change(v) for k, v in self.kwargs.items()})


Node: TypeAlias = Column | Constant | Builtin | Imported | Call


@saved("formula.code")
@dataclass(frozen=True)
class Code:
    """Python that is run whole, such as a lambda, as a function of the names that it reads."""

    source: str

    def __call__(self, /, **names: object) -> object:
        return eval(self.source, names)


@saved("formula.unpacked")
@dataclass(frozen=True, eq=False)
class Unpacked:
    """The arguments that ``*values`` stands for."""

    items: Iterable[object]


def walk(node: Node) -> Iterator[Node]:
    """Yield a node and all below it."""
    yield node
    if isinstance(node, Call):
        for operand in node.operands:
            yield from walk(operand)


def calls(node: Node) -> list[Call]:
    """List the calls in an expression."""
    return [one for one in walk(node) if isinstance(one, Call)]


def variables(node: Node) -> list[Hashable]:
    """List the columns that an expression reads, in order."""
    if isinstance(node, Column):
        return [node.name]
    return list(dict.fromkeys(one.name for one in walk(node) if isinstance(one, Column)))


def is_smooth_in(node: Node, name: Hashable) -> bool:
    """Tell whether every step or kink in one column lies where it does whatever the others are."""
    if _is_unmixed(node, name):
        return True
    assert isinstance(node, Call)
    is_fixed_choice = node.name in _CHOICES and node.args and _is_unmixed(node.args[0], name)
    is_smooth = node.function is not None and (node.name in _SMOOTH or bool(is_fixed_choice))
    return is_smooth and all(is_smooth_in(one, name) for one in node.operands)


def _is_unmixed(node: Node, name: Hashable) -> bool:
    read = variables(node)
    return name not in read or len(read) == 1
