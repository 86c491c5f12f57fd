"""Evaluating an expression, and learning from the fitted rows what must not change later."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd
from pandas.api.types import pandas_dtype

from statsurv.data import columns, labels
from statsurv.data.formula import missing, vocabulary
from statsurv.data.formula.categories import Recoding
from statsurv.data.formula.expressions import (
    Builtin,
    Call,
    Column,
    Constant,
    Node,
    Unpacked,
    variables,
)
from statsurv.data.formula.rows import ARRAYS, Operand, Rows, Value, in_order
from statsurv.data.formula.splines import BSpline

_NO_ROWS = Rows({}, pd.RangeIndex(0))
_COMPARES_LABELS = {"==", "!=", "in", "not in", "isin", "eq", "ne"}


@dataclass
class Findings:
    """What was noticed on the way, for the caller to report."""

    labels: list[str] = field(default_factory=list)  # doubts about the labels in comparisons
    beyond_knots: bool = False
    has_undefined_summary: bool = False


@contextmanager
def explained(code: str, data: Mapping[Hashable, pd.Series]) -> Iterator[None]:
    """Name the term, and the types of its columns, in any error that its code raises."""
    try:
        with np.errstate(all="ignore"):
            yield
    except MemoryError:
        raise
    except Exception as error:
        kinds = ", ".join(f"{name!r} is {values.dtype}" for name, values in data.items())
        reason = str(error) if isinstance(error, ValueError | TypeError) else repr(error)
        where = f", where {kinds}" if kinds else ""
        raise TermError(f"Cannot compute {code}{where}. {reason.rstrip('.')}.") from error


class TermError(TypeError, ValueError):
    """A term's code failed, for a column's type or its values. Callers may catch either base."""


def constant(node: Node) -> Operand:
    """Evaluate an expression that reads no column."""
    return evaluate(node, _NO_ROWS, Findings()).data


def function_of(call: Call) -> Operand:
    """Give the function that is called, or None for a method."""
    if isinstance(call.function, Builtin):
        return vocabulary.FUNCTIONS[call.function.name]
    return None if call.function is None else call.function.value


def needs_rows(call: Call) -> bool:
    """Tell whether a call describes columns, rather than computing something from them."""
    function = function_of(call)
    return vocabulary.learner(function) is not None or function in vocabulary.DESCRIPTIONS


def evaluate(node: Node, rows: Rows, findings: Findings) -> Value:
    """Evaluate an expression that has been learnt."""
    match node:
        case Column(name=name):
            return rows.value(name)
        case Builtin(name=name):
            return Value(vocabulary.VALUES.get(name, vocabulary.FUNCTIONS.get(name)))
        case Call():
            operands = [evaluate(one, rows, findings) for one in node.operands]
            return _apply(node, operands, rows, findings)
    return Value(node.value)


def learn(node: Node, rows: Rows, findings: Findings) -> tuple[Node, Value]:
    """Evaluate an expression, and fix its summaries, knots and categories at what they are here."""
    if not isinstance(node, Call):
        return node, evaluate(node, rows, findings)
    if not node.args and "x" in node.kwargs:  # transforms take their column by position
        others = {name: one for name, one in node.kwargs.items() if name != "x"}
        is_transform = vocabulary.learner(function_of(node)) is not None
        node = replace(node, args=(node.kwargs["x"],), kwargs=others) if is_transform else node
    learnt = [learn(one, rows, findings) for one in node.operands]
    nodes, operands = iter(one for one, _ in learnt), [value for _, value in learnt]
    call = node.mapped(lambda _: next(nodes))
    if (fit := vocabulary.learner(function_of(call))) is not None:
        fitted = _run(fit, call, [one.data for one in operands])
        call = call if fitted is None else replace(call, function=Constant(fitted))
    if call.name in _COMPARES_LABELS and len(operands) == 2:
        labels.refuse_mixed_comparison(operands[0].data, operands[1].data)
        findings.labels += labels.doubts_of_comparison(operands[0].data, operands[1].data)
    value = _apply(call, operands, rows, findings)
    if _is_summary(value.data, rows):
        if isinstance(value.data, float | np.ndarray) and np.any(pd.isna(value.data)):
            findings.has_undefined_summary |= bool(variables(call))
        return Constant(value.data), Value(value.data)
    dtype = getattr(value.data, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype) and call.name in ("astype", "Categorical"):
        fixed = Recoding.of(dtype)
        return Call("factor", Constant(fixed), (call,)), value
    return call, value


def _is_summary(data: Operand, rows: Rows) -> bool:
    """Tell a mean or a table of quantiles from a column, and from a step such as ``x.str``."""
    if isinstance(data, list | tuple):
        return len(data) != len(rows) and all(_is_summary(one, rows) for one in data)
    if isinstance(data, ARRAYS):
        return not rows.spans(data)
    return pd.api.types.is_scalar(data) or isinstance(data, dict | set)


def _apply(call: Call, operands: list[Value], rows: Rows, findings: Findings) -> Value:
    function = function_of(call) or partial(_method, call.name)
    given = [one.data for one in operands]
    result = _run(function, call, given)
    if isinstance(function, BSpline) and function.exceeds(given[0]):
        findings.beyond_knots = True
    gaps = missing.after(call, function, operands, result, rows) if len(rows) else None
    return Value(result, gaps, any(one.in_time for one in operands))


def _method(name: str, owner: Operand, /, *args: Operand, **kwargs: Operand) -> Operand:
    kind = owner.dtype.kind if isinstance(owner, pd.Series) else None
    if name == "fillna" and kind == "f" and args and isinstance(args[0], bool):
        args = (float(args[0]), *args[1:])  # booleans with gaps are held as floats
    to_boolean = name == "astype" and args and (args[0] is bool or args[0] == "bool")
    if to_boolean and kind == "O" and any(isinstance(one, str) for one in owner.unique()):
        raise TypeError(
            'As a boolean any text is True, even "No". Compare it with a label instead.'
        )
    return getattr(owner, name)(*args, **kwargs)


def _run(function: Callable[..., Operand], call: Call, given: list[Operand]) -> Operand:
    """Call a function, with durations in days unless it needs them as they are."""

    def with_operands(values: list[Operand]) -> Operand:
        named = dict(zip(call.kwargs, values[len(call.args) :], strict=True))
        groups = (
            one.items if isinstance(one, Unpacked) else [one] for one in values[: len(call.args)]
        )
        return function(*chain.from_iterable(groups), **named)

    if not any(map(_is_duration, given)) or _keeps_durations(call, given):
        return with_operands(given)
    try:
        return with_operands([in_days(one) for one in given])
    except (TypeError, AttributeError):
        return with_operands(given)


def _keeps_durations(call: Call, given: list[Operand]) -> bool:
    units = [one for one in given if isinstance(one, str | np.dtype)]
    converts = call.name == "astype" and any(pandas_dtype(one).kind == "m" for one in units[:1])
    return converts or call.name in ("getattr", "to_timedelta", "Surv", "Interval")


def _is_duration(data: Operand) -> bool:
    if isinstance(data, timedelta):
        return True
    kind = getattr(getattr(data, "dtype", None), "kind", None)
    return kind == "m"


def in_days(data: Operand) -> Operand:
    """Count a duration in days, whatever its resolution. Anything else is left as it is."""
    if not _is_duration(data):
        return data
    if isinstance(data, pd.Series):
        return columns.plain(data)
    return (np.timedelta64(data) if isinstance(data, timedelta) else data) / np.timedelta64(1, "D")


def aligned(data: Operand, index: pd.Index) -> pd.Series | np.ndarray:
    """Give a term's value in the order of the rows: a column, or a matrix of numbers."""
    if isinstance(data, pd.Series | pd.DataFrame) and len(data) == len(index):
        data = in_order(data, index)
    if not isinstance(data, ARRAYS):
        data = np.asarray(data, dtype=None if np.ndim(data) == 2 else object)
    if data.ndim not in (1, 2) or len(data) != len(index):
        raise ValueError(
            f"It must give one value for each of the {len(index)} rows, but has shape "
            f"{data.shape}. Make it a column of the data."
        )
    if data.ndim == 2:
        if np.iscomplexobj(data):
            raise TypeError("It gives complex numbers.")
        return np.asarray(data, dtype=float)
    series = data if isinstance(data, pd.Series) else pd.Series(data, index, copy=False)
    return columns.as_labels(series, drop_unused=False)


def evaluate_despite_gaps(
    node: Node, rows: Rows, findings: Findings
) -> tuple[pd.Series | np.ndarray, np.ndarray | None]:
    """Give a learnt term's value and its missing rows, even if its code cannot take NaN."""
    names = variables(node)
    try:
        value = evaluate(node, rows, findings)
    except (ValueError, TypeError, AttributeError):
        if (gaps := rows.gaps(names)) is None:
            raise
        if gaps.all():
            return np.full((len(rows), 1), np.nan), gaps
        complete = np.flatnonzero(~gaps)
        data, more = evaluate_despite_gaps(node, rows.take(complete, names), findings)
        return scattered(data, more, complete, rows.index)
    return aligned(vocabulary.unboxed(value.data), rows.index), value.missing


def scattered(
    data: pd.Series | np.ndarray, gaps: np.ndarray | None, positions: np.ndarray, index: pd.Index
) -> tuple[pd.Series | np.ndarray, np.ndarray]:
    """Spread the value of some rows over all. The others are missing, and hold any value."""
    source, is_missing = np.zeros(len(index), dtype=np.intp), np.ones(len(index), dtype=bool)
    source[positions], is_missing[positions] = np.arange(len(positions)), gaps is not None and gaps
    spread = data.take(source).set_axis(index) if isinstance(data, pd.Series) else data[source]
    return spread, is_missing
