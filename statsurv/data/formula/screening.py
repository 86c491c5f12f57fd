"""A first look at a factor on all rows: where it is missing, and whether it reads other rows."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from statsurv._typing import BoolArray, IntArray
from statsurv.data import columns
from statsurv.data.formula import evaluation, missing, transforms, vocabulary
from statsurv.data.formula.evaluation import Findings, aligned, evaluate_despite_gaps, function_of
from statsurv.data.formula.expressions import (
    Builtin,
    Call,
    Column,
    Constant,
    Node,
    calls,
    variables,
)
from statsurv.data.formula.rows import Rows, gaps_in, union

PROBED_ROWS = 200
_ROW_BY_ROW = {"getattr", "fillna", "isna", "notna", "isin", "between", "clip", "astype", "round"}
_ROW_BY_ROW |= {"and", "or", "combine_first", "list", "tuple", *missing.CHOICES}
# Without a gap among the fitted rows, no probe would show that these read other rows.
_FILL_FROM_NEIGHBOURS = {"ffill", "bfill", "interpolate"}
_MEANT_TO_MAKE_GAPS = {"replace", "shift", "diff", "rolling", "pct_change", *missing.CHOICES}


@dataclass(frozen=True)
class Screened:
    """A factor that is ready to be learnt on the complete rows."""

    node: Node
    gaps: dict[Hashable, BoolArray]  # the rows that lack it, by the column or term to blame
    # The value of a factor that reads other rows. It is computed once, and `node` reads it.
    derived: dict[Hashable, pd.Series] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def screen(code: str, node: Node, rows: Rows) -> Screened:
    """Look at the factor `code` on all the user's rows, in their order."""
    names = variables(node)
    if all(map(_is_simple, calls(node))):
        found = {name: gaps_in(rows.data[name]) for name in names}
        return Screened(node, {name: gap for name, gap in found.items() if gap is not None})
    inner = without_coding(node)
    with evaluation.explained(code, {name: rows.data[name] for name in names}):
        learnt, data, gaps, positions = _learn_despite_gaps(inner, rows)
        part = rows if len(positions) == len(rows) else rows.take(positions, names)
        stands_alone = _is_row_by_row(learnt, data, gaps, part)
    if part is not rows:
        data, gaps = evaluation.scattered(data, gaps, positions, rows.index)
    blamed = {} if gaps is None else blame(code, gaps, names, rows)
    warnings = _warnings(code, node, data, blamed, rows) if part is rows else []
    if stands_alone:
        # Learning again could move a cut point, and so leave other rows without a value.
        fixed = _with_inner(node, learnt) if code in blamed else node
        return Screened(fixed, blamed, warnings=warnings)
    if rows.time in names:
        raise ValueError(
            f"The value of {code!r} on a row depends on the other rows, so it cannot be followed "
            f"over time. Make a column of the part that does not use {rows.time!r}."
        )
    reader, derived = as_columns(code, data, rows.index)
    return Screened(_with_inner(node, reader), blamed, derived, warnings)


def blame(
    code: str, gaps: BoolArray, names: list[Hashable], rows: Rows
) -> dict[Hashable, BoolArray]:
    """Put each missing row down to the columns that it lacks, or else to the term."""
    found = {name: gaps & gap for name in names if (gap := rows.value(name).missing) is not None}
    explained = union(found.values())
    found[code] = gaps if explained is None else gaps & ~explained
    return {name: gap for name, gap in found.items() if gap.any()}


def as_columns(
    name: str, data: pd.Series | np.ndarray, index: pd.Index
) -> tuple[Node, dict[Hashable, pd.Series]]:
    """Make columns of a vector or a matrix, and the expression that reads them."""
    if isinstance(data, pd.Series):
        return Column(name), {name: data.rename(name)}
    labels = [f"{name}[{j}]" for j in range(data.shape[1])]
    made: dict[Hashable, pd.Series] = {
        label: pd.Series(data[:, j], index, name=label) for j, label in enumerate(labels)
    }
    return Call("cbind", Builtin("cbind"), tuple(map(Column, labels))), made


def _is_coding(node: Node) -> bool:
    return isinstance(node, Call) and function_of(node) is vocabulary.C and bool(node.args)


def without_coding(node: Node) -> Node:
    """Leave out ``C()``, which says how labels are coded but does not change them."""
    return without_coding(node.args[0]) if isinstance(node, Call) and _is_coding(node) else node


def _with_inner(node: Node, inner: Node) -> Node:
    if isinstance(node, Call) and _is_coding(node):
        return replace(node, args=(_with_inner(node.args[0], inner), *node.args[1:]))
    return inner


def _is_simple(call: Call) -> bool:
    """Tell whether a step needs no trial run: it goes row by row, and passes gaps on."""
    function = function_of(call)
    if function in (vocabulary.C, *vocabulary.SPLINES) or transforms.is_patsys(function):
        return True
    is_own = isinstance(call.function, Builtin) or isinstance(function, np.ufunc)
    is_plain_factor = call.name in ("factor", "as_factor") and len(call.operands) == 1
    return is_own and (is_plain_factor or missing.passes_gaps_on(call.name, function))


def _learn_despite_gaps(
    node: Node, rows: Rows
) -> tuple[Node, pd.Series | np.ndarray, BoolArray | None, IntArray]:
    """Learn on all rows or, if gaps spoil that, on the complete ones. Also give their positions."""
    names, findings = variables(node), Findings()
    lacking = rows.gaps(names)
    can_retry = lacking is not None and not lacking.all()
    try:
        learnt, value = evaluation.learn(node, rows, findings)
        data = aligned(vocabulary.unboxed(value.data), rows.index)
    except (ValueError, TypeError, AttributeError):
        if not can_retry:
            raise
    else:
        nothing_left = value.missing is not None and value.missing.all()
        if not (can_retry and (nothing_left or findings.has_undefined_summary)):
            return learnt, data, value.missing, np.arange(len(rows))
    assert lacking is not None
    complete = np.flatnonzero(~lacking)
    return *_learn_despite_gaps(node, rows.take(complete, names))[:3], complete


def _is_row_by_row(
    node: Node, data: pd.Series | np.ndarray, gaps: BoolArray | None, rows: Rows
) -> bool:
    """Tell whether rows get the same value when they are taken apart from the others."""
    steps = calls(node)
    if any(call.name in _FILL_FROM_NEIGHBOURS or _holds_a_frame(call, rows) for call in steps):
        return False
    if all(_is_known(call) for call in steps):
        return True
    names = variables(node)
    known = np.ones(len(rows), dtype=bool) if gaps is None else ~gaps
    for probe in _probes(data, names, rows):
        try:
            alone, lacking = evaluate_despite_gaps(node, rows.take(probe, names), Findings())
        except Exception:  # the user's code may fail in any way on so few rows
            return False
        has_value = np.ones(len(probe), dtype=bool) if lacking is None else ~lacking
        if (has_value != known[probe]).any():
            return False
        expected = np.asarray(data.take(probe, axis=0))[has_value]
        if has_value.any() and not _agree(np.asarray(alone)[has_value], expected):
            return False
    return True


def _is_known(call: Call) -> bool:
    function = function_of(call)
    if isinstance(function, transforms.Transform | np.ufunc):
        return True
    if isinstance(call.function, Builtin):
        return call.name not in vocabulary.READ_OTHER_ROWS
    is_library = function is None or str(function.__class__.__module__).startswith("numpy")
    has_function = any(isinstance(one, Constant) and callable(one.value) for one in call.operands)
    return is_library and call.name in _ROW_BY_ROW and not has_function


def _holds_a_frame(call: Call, rows: Rows) -> bool:
    """Find a frame of subjects among the operands, which a saved file must not hold."""
    held = (one.value for one in call.operands if isinstance(one, Constant))
    return any(isinstance(one, pd.DataFrame) and len(one) >= len(rows) for one in held)


def _probes(data: pd.Series | np.ndarray, names: list[Hashable], rows: Rows) -> Iterator[IntArray]:
    """Yield a scattering of rows, and then the extreme and incomplete ones alone."""
    yield np.arange(len(rows))[:: -max(3, len(rows) // PROBED_ROWS)]
    single = {0}
    for values in (data, *(rows.value(name).data for name in names)):
        if (gaps := gaps_in(values)) is not None:
            single.add(int(gaps.argmax()))
        if values.ndim == 1 and values.dtype.kind in "fib" and (gaps is None or not gaps.all()):
            single |= {int(np.nanargmin(values)), int(np.nanargmax(values))}
    yield from (np.array([row, row]) for row in single)  # twice, so that no axis is squeezed


def _agree(found: np.ndarray, expected: np.ndarray) -> bool:
    if found.shape != expected.shape:
        return False
    if found.dtype.kind == expected.dtype.kind == "f":
        size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
        return np.allclose(found, expected, rtol=1e-9, atol=1e-12 * size, equal_nan=True)
    return bool((found == expected).all())


def _compares(test: Node, name: Hashable) -> bool:
    return any(one.name in vocabulary.ARITHMETIC and name in variables(one) for one in calls(test))


def _warnings(
    code: str,
    node: Node,
    data: pd.Series | np.ndarray,
    blamed: dict[Hashable, BoolArray],
    rows: Rows,
) -> list[str]:
    """Warn of dropped rows that the user may have expected to keep."""
    found, steps = [], {call.name for call in calls(node)}
    if code in blamed and not steps & _MEANT_TO_MAKE_GAPS:
        found.append(
            f"The term {code!r} has no value in {columns.where(blamed[code], rows.index)}, which "
            "are dropped although they lack no column. Check that it covers every value."
        )
    shown = gaps_in(data)
    choices = [call for call in calls(node) if call.name in ("where", "mask") and call.args]
    tests = [one for call in choices for one in call.args[call.function is None :][:1]]
    for name, gap in blamed.items():
        hidden = gap if shown is None else gap & ~shown
        if hidden.any() and any(_compares(one, name) for one in tests):
            found.append(
                f"The condition in {code!r} is unknown where {name!r} is missing, so "
                f"{columns.where(hidden, rows.index)} are dropped. To keep them, fill the gaps "
                "with .fillna()."
            )
    return found
