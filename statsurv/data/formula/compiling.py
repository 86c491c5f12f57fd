"""From a factor's code to its tree: finding what each name stands for."""

import ast
import builtins
from collections.abc import Hashable
from functools import lru_cache
from itertools import pairwise
from types import ModuleType
from typing import Protocol

import numpy as np
import pandas as pd

from statsurv.data.formula import evaluation, vocabulary
from statsurv.data.formula.expressions import Builtin, Call, Code, Column, Constant, Imported, Node
from statsurv.data.formula.rows import Operand
from statsurv.data.formula.scope import Scope
from statsurv.data.formula.syntax import to_python

_OPERATORS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//", ast.Mod: "%"},
    **{ast.Pow: "**", ast.USub: "negative", ast.UAdd: "I", ast.Invert: "~", ast.Not: "not"},
    **{ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="},
    **{ast.In: "in", ast.NotIn: "not in", ast.And: "and", ast.Or: "or"},
    **{ast.List: "list", ast.Tuple: "tuple"},
}
_MODULES = {"np": Imported("numpy"), "pd": Imported("pandas")}
# Other built-in names, such as `id` and `type`, are more likely columns that the data lack.
_BUILTIN_VALUES = {"int", "float", "str", "bool", "object", "abs", "len", "min", "max", "sum"}
_ABSENT = object()


class Table(Protocol):
    """The data on which a formula is read."""

    @property
    def labels(self) -> pd.Index:
        """The names of its columns."""

    def lookup(self, name: Hashable) -> pd.Series:
        """Give a column, or say that the formula needs it."""

    def adopt(self, name: str, value: object) -> Node | None:
        """Take in a value from outside the data, if it has one entry for each row."""

    def has_rows(self, value: object) -> bool:
        """Tell whether a value from outside the data has one entry for each row."""


def compile_factor(code: str, table: Table, scope: Scope) -> Node:
    """Read a factor as it was typed. Columns come first, then the user's names, then ours."""
    if code in table.labels:
        return Column(code)
    return compile_python(to_python(code, table.labels), table, scope, code)


def compile_python(source: str, table: Table, scope: Scope, code: str) -> Node:
    """Read Python's spelling of the factor `code`."""
    tree = _parsed(source)
    if tree is None:
        raise ValueError(
            f"Cannot read {code!r} in the formula. Write a column name that holds spaces or "
            'symbols as `the name` or Q("the name").'
        )
    compiler = _Compiler(table, scope, code)
    node = compiler.by_row(compiler.node(tree), tree)
    if isinstance(node, Column | Call) or isinstance(tree, ast.Call):
        return node
    table.lookup(code)  # only a number or a function has this name
    return Column(code)


@lru_cache(maxsize=256)
def _parsed(source: str) -> ast.expr | None:
    try:
        return ast.parse(source, mode="eval").body
    except SyntaxError:
        return None


class _Compiler:
    def __init__(self, table: Table, scope: Scope, code: str) -> None:
        self.table, self.names, self.code = table, scope.namespace, code
        self._done: dict[ast.expr, Node] = {}

    def node(self, tree: ast.expr) -> Node:
        if tree not in self._done:
            self._done[tree] = self._compile(tree)
        return self._done[tree]

    def _compile(self, tree: ast.expr) -> Node:
        match tree:
            case ast.Constant(value=value):
                return Constant(value)
            case ast.Name(id=name):
                return self._name(name)
            case ast.Attribute():
                return self._attribute(tree)
            case ast.Starred(value=items):
                return self._operator("unpack", items)
            case ast.Call(keywords=keywords) if all(one.arg for one in keywords):
                return self._call(tree)
            case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
                return self._operator(_OPERATORS[type(op)], left, right)
            case ast.UnaryOp(op=op, operand=operand):
                return self._operator(_OPERATORS[type(op)], operand)
            case ast.BoolOp(op=op, values=[*others, last]):
                first = others[0] if len(others) == 1 else ast.BoolOp(op, others)
                return self._operator(_OPERATORS[type(op)], first, last)
            case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
                return self._comparison(tree)
            case ast.List(elts=listed) | ast.Tuple(elts=listed):
                return self._operator(_OPERATORS[type(tree)], *listed)
            case ast.Subscript(value=owner, slice=key):
                return self._operator("getitem", owner, key)
            case ast.Slice(lower=lower, upper=upper, step=step):
                ends = (one or ast.Constant(None) for one in (lower, upper, step))
                return self._operator("slice", *ends)
        return self._whole(tree)

    def by_row(self, node: Node, tree: ast.expr) -> Node:
        """Make a column of a constant that has one entry for each row, such as ``data.age``."""
        if isinstance(node, Constant) and self.table.has_rows(node.value):
            return self.table.adopt(ast.unparse(tree), node.value) or node
        return node

    def _name(self, name: str) -> Node:
        if name in self.table.labels:
            return Column(name)
        value = self.names.get(name, _ABSENT)
        if isinstance(value, ModuleType):
            return Imported(value.__name__)
        if value is not _ABSENT:
            return Constant(value, name)
        if name in _MODULES:
            return _MODULES[name]
        if name in vocabulary.VALUES:
            return Builtin(name)
        if name in _BUILTIN_VALUES:
            return Imported("builtins", (name,))
        self.table.lookup(name)
        return Column(name)

    def _attribute(self, tree: ast.Attribute) -> Node:
        path = ast.unparse(tree)
        root = path.partition(".")[0]
        known = (self.table.labels, self.names, _MODULES)
        if path.replace(".", "").isidentifier() and not any(root in one for one in known):
            if (name := path.replace(".", "_")) in vocabulary.VALUES:
                return Builtin(name)
            self.table.lookup(path)  # a dotted name, misspelt
        owner = self.node(tree.value)
        if isinstance(owner, Imported):
            member = Imported(owner.module, (*owner.path, tree.attr))
            if not hasattr(owner.value, tree.attr):
                self.table.lookup(path)
            return member
        return self._operator("getattr", tree.value, ast.Constant(tree.attr))

    def _call(self, tree: ast.Call) -> Node:
        args, kwargs = tree.args, {str(one.arg): one.value for one in tree.keywords}
        match tree.func:
            case ast.Name(id="Q") if len(args) == 1:
                return self._quoted(args[0])
            case ast.Name(id=name):
                return self._applied(name, self._function(name), args, kwargs)
            case ast.Attribute(value=value, attr=name):
                owner = self.node(value)
                if not isinstance(owner, Imported):
                    return self._applied(name, None, [value, *args], kwargs)
                if (nested := _as_nested_where(owner, name, args, kwargs)) is not None:
                    return self.node(nested)
                return self._applied(
                    name, Imported(owner.module, (*owner.path, name)), args, kwargs
                )
        return self._applied("__call__", None, [tree.func, *args], kwargs)

    def _quoted(self, tree: ast.expr) -> Column:
        """Read the name in ``Q(name)``, where a variable wins over a column."""
        if isinstance(tree, ast.Name) and tree.id in self.names:
            name = self.names[tree.id]
        else:
            node = self.node(tree)
            if not isinstance(node, Constant):
                raise ValueError(f'Q() takes a name in quotes, as in Q("age"); got {self.code!r}.')
            name = node.value
        if name not in self.table.labels and isinstance(name, str):
            outside = self.table.adopt(name, self.names.get(name))
            if isinstance(outside, Column):
                return outside
        self.table.lookup(name)
        return Column(name)

    def _function(self, name: str) -> Constant | Builtin | Imported:
        """Find a function. As in R, a variable of that name that is none does not hide it."""
        own = self.names.get(name)
        if callable(own):
            is_ours = own is vocabulary.FUNCTIONS.get(name)
            return Builtin(name) if is_ours else Constant(own, name)
        if name in vocabulary.FUNCTIONS:
            return Builtin(name)
        if hasattr(builtins, name):
            return Imported("builtins", (name,))
        raise ValueError(f"Cannot compute {self.code!r}. {vocabulary.remedy(name)}")

    def _comparison(self, tree: ast.Compare) -> Node:
        sides = [tree.left, *tree.comparators]
        if all(isinstance(one, ast.Constant) for one in sides):
            raise ValueError(f"{self.code!r} compares two constants. Check its parentheses.")
        if len(tree.ops) == 1:
            return self._operator(_OPERATORS[type(tree.ops[0])], *sides)
        pairs = zip(pairwise(sides), tree.ops, strict=True)
        return self.node(ast.BoolOp(ast.And(), [ast.Compare(a, [op], [b]) for (a, b), op in pairs]))

    def _whole(self, tree: ast.expr) -> Node:
        """Keep any other syntax in one piece."""
        inside = list(ast.walk(tree))
        bound = {one.arg for one in inside if isinstance(one, ast.arg)}
        used = [one for one in inside if isinstance(one, ast.Name)]
        bound |= {one.id for one in used if isinstance(one.ctx, ast.Store)}
        called = {id(one.func) for one in inside if isinstance(one, ast.Call)}
        names: dict[str, Node] = {}
        for one in used:
            if one.id not in bound:
                names[one.id] = self._function(one.id) if id(one) in called else self._name(one.id)
        call = Call("code", Constant(Code(ast.unparse(tree))), (), names)
        is_constant = not any(isinstance(one, Column) for one in names.values())
        has_lambda = any(isinstance(one, ast.Lambda) for one in inside)  # which cannot be pickled
        return self._folded(call) if is_constant and not has_lambda else call

    def _operator(self, name: str, *operands: ast.expr) -> Node:
        return self._applied(name, Builtin(name), list(operands), {})

    def _applied(
        self,
        name: str,
        function: Constant | Builtin | Imported | None,
        args: list[ast.expr],
        kwargs: dict[str, ast.expr],
    ) -> Node:
        given = {key: self.node(one) for key, one in kwargs.items()}
        call = Call(name, function, tuple(map(self.node, args)), given)
        if not any(isinstance(one, Column | Call) for one in call.operands):
            values: list[Operand] = [
                one.value for one in call.operands if isinstance(one, Constant)
            ]
            has_vector = any(self.table.has_rows(one) and np.ndim(one) == 1 for one in values)
            if not (has_vector and evaluation.needs_rows(call)):
                folded = self._folded(call)
                if not (has_vector and self.table.has_rows(folded.value)):
                    return folded
        if name in ("map", "isin", "in", "not in", "replace"):  # the others are lookup tables
            return Call(name, function, (self.by_row(call.args[0], args[0]), *call.args[1:]), given)
        adopted = tuple(map(self.by_row, call.args, args))
        return Call(name, function, adopted, {k: self.by_row(given[k], kwargs[k]) for k in given})

    def _folded(self, call: Call) -> Constant:
        """Compute now what reads no column, so that only the answer is kept, not its sources."""
        with evaluation.explained(self.code, {}):
            return Constant(evaluation.constant(call))


def _as_nested_where(
    owner: Imported, name: str, args: list[ast.expr], kwargs: dict[str, ast.expr]
) -> ast.expr | None:
    """Rewrite ``np.select``, so that a row is missing only if the choice made for it is."""
    if (owner, name) != (_MODULES["np"], "select"):
        return None
    match args:
        case [ast.List(elts=tests), ast.List(elts=choices), *rest] if len(tests) == len(choices):
            nested = rest[0] if rest else kwargs.get("default", ast.Constant(0))
            for test, choice in zip(tests[::-1], choices[::-1], strict=True):
                nested = ast.Call(ast.Name("if_else"), [test, choice, nested], [])
            return nested
    return None
