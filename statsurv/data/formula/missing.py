"""Which rows lack a value after one step of an expression.

As in R, a gap passes through arithmetic and comparisons, and ends where the code fills it or does
not choose it.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from statsurv._typing import BoolArray
from statsurv.data.formula import vocabulary
from statsurv.data.formula.expressions import Call
from statsurv.data.formula.rows import Operand, Rows, Value, gaps_in, in_order, union

_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite", "isnat", "is_na"}
_FILLS = {"fillna", "combine_first", "coalesce", "nan_to_num", *_TESTS}
# These may fill the gaps that they see, but not those that a comparison has hidden.
_MAY_FILL = {"replace", "fmax", "fmin", "pmin", "pmax", "ffill", "bfill", "interpolate"}
_MAY_FILL |= {"shift", "transform", "nansum", "nanmean", "nanmax", "nanmin"}
_FILLING_KEYWORDS = {"fill_value", "na", "na_value", "dummy_na"}
CHOICES = {"where", "mask", "ifelse", "if_else"}


def passes_gaps_on(name: str, function: object) -> bool:
    """Tell whether a step is arithmetic: missing where an operand is, and nowhere else."""
    is_arithmetic = isinstance(function, np.ufunc) or name in vocabulary.ARITHMETIC
    return is_arithmetic and name not in _FILLS and name not in _MAY_FILL


def after(
    call: Call, function: Callable[..., Operand], operands: list[Value], result: Operand, rows: Rows
) -> BoolArray | None:
    """Find the rows on which a call's result is missing."""
    inherited = union(one.missing for one in operands)
    if passes_gaps_on(call.name, function):
        return inherited  # so the NaN of log(-1) is not dropped, but refused as undefined
    if call.name in ("and", "or"):
        return None if inherited is None else inherited & ~_decided(call.name, operands)
    if not rows.spans(result):
        return inherited
    if call.name in CHOICES and (branches := _branches(call, operands)):
        return _chosen(*branches, len(rows))
    gaps = _shown(result, rows)
    if call.name in _FILLS:
        return gaps
    seen = union(_shown(one.data, rows) for one in operands if rows.spans(one.data))
    if inherited is not None and _may_fill(call, function, operands):
        inherited = union(hidden(one, rows) for one in operands)
        return union([inherited, gaps])
    if gaps is None or any(one.in_time for one in operands):
        return inherited
    return union([inherited, gaps if seen is None else gaps & ~seen])


def _decided(name: str, operands: list[Value]) -> BoolArray:
    """Find where one known operand settles `and` or `or`, at all times."""
    decided = np.zeros(1, dtype=bool)
    for one in operands:
        if not one.in_time:
            known = True if one.missing is None else ~one.missing
            decided = decided | (known & (vocabulary.truth(one.data) == (name == "or")))
    return decided


def _branches(call: Call, operands: list[Value]) -> tuple[Value, Value, Value] | None:
    """Give the condition, and the values where it is true and false."""
    if call.function is not None:
        return (operands[0], operands[1], operands[2]) if len(operands) == 3 else None
    own, condition, other, *_ = *operands, Value(np.nan)
    if callable(condition.data):
        return None
    return (condition, own, other) if call.name == "where" else (condition, other, own)


def _chosen(condition: Value, yes: Value, no: Value, n_rows: int) -> BoolArray | None:
    first, second = (
        np.full(n_rows, pd.isna(one.data) is True) if one.missing is None else one.missing
        for one in (yes, no)
    )
    if condition.in_time:
        gaps = first | second
    else:
        gaps = np.where(vocabulary.truth(condition.data), first, second)
    return union([condition.missing, gaps if gaps.any() else None])


def _may_fill(call: Call, function: Callable[..., Operand], operands: list[Value]) -> bool:
    if call.name in _MAY_FILL or _FILLING_KEYWORDS & call.kwargs.keys():
        return True
    if call.name == "map" and not callable(operands[-1].data):
        return True
    # Any other function may hide a gap, as a comparison does, unless its code looks for gaps.
    for one in (function, *(one.data for one in operands)):
        is_library = str(getattr(one, "__module__", "")).startswith(vocabulary.LIBRARIES)
        if not is_library and hasattr(one, "__code__") and _FILLS & set(one.__code__.co_names):
            return True
    return False


def _shown(data: Operand, rows: Rows) -> BoolArray | None:
    """Find the rows whose data are NaN, in whatever order a step has left them."""
    gaps = gaps_in(data)
    if gaps is None or not isinstance(data, pd.Series | pd.DataFrame):
        return gaps
    return gaps_in(in_order(data, rows.index))


def hidden(value: Value, rows: Rows) -> BoolArray | None:
    """Find the rows that are missing although their data do not show it."""
    if value.missing is None or not rows.spans(value.data):
        return None
    shown = _shown(value.data, rows)
    return value.missing if shown is None else value.missing & ~shown
