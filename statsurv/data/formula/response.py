"""The left side of a formula."""

from collections.abc import Hashable
from dataclasses import dataclass

import pandas as pd

from statsurv._typing import BoolArray
from statsurv.data import labels
from statsurv.data.formula import evaluation, missing
from statsurv.data.formula.compiling import Table, compile_factor
from statsurv.data.formula.evaluation import Findings
from statsurv.data.formula.expressions import (
    Builtin,
    Call,
    Column,
    Constant,
    Imported,
    Node,
    variables,
)
from statsurv.data.formula.rows import Operand, Rows
from statsurv.data.formula.scope import Scope
from statsurv.data.formula.screening import blame
from statsurv.data.outcome import Interval, Outcome, Surv


@dataclass(frozen=True)
class Response:
    """An outcome as the formula gives it."""

    value: Operand  # an Outcome, or the times
    gaps: dict[Hashable, BoolArray]  # missing values that a comparison has hidden, by column
    warnings: list[str]


def read_response(code: str, table: Table, scope: Scope) -> Response:
    """Evaluate the left side on all rows."""
    node = compile_factor(code, table, scope)
    data = {name: table.lookup(name) for name in variables(node)}
    function: Operand = evaluation.function_of(node) if isinstance(node, Call) else None
    is_outcome = isinstance(node, Call) and (function is Surv or function is Interval)
    for one in node.args if isinstance(node, Call) and is_outcome else ():
        if isinstance(one, Constant | Imported) and not isinstance(one.value, str):
            name = one.name if isinstance(one, Constant) else one.module
            if name and not pd.api.types.is_list_like(one.value):
                table.lookup(name)  # the user's variable of this name is no column
    gaps: dict[Hashable, BoolArray] = {}
    findings = Findings()

    def part(one: Node) -> Operand:
        if isinstance(one, Column):  # as it is, since its type says how to read it
            return data[one.name]
        rows = Rows(data, next(iter(data.values())).index if data else pd.RangeIndex(0))
        value = evaluation.learn(one, rows, findings)[1]
        lacking = missing.hidden(value, rows)
        if lacking is not None and function is not Interval:  # where a missing end is an open one
            for name, gap in blame(code, lacking, variables(one), rows).items():
                gaps[name] = gap | gaps.get(name, False)
        return value.data

    with evaluation.explained(code, data):
        if isinstance(node, Call) and is_outcome:
            args, kwargs = map(part, node.args), {k: part(v) for k, v in node.kwargs.items()}
            value = function(*args, **kwargs)
        else:
            value = part(node)
    if isinstance(node, Call) and node.function == Builtin("cbind"):
        raise ValueError("Write an interval-censored outcome as Interval(left, right).")
    warnings = findings.labels
    if isinstance(value, Outcome) and any(value.parts.get("status") is v for v in data.values()):
        warnings += labels.doubts_of_status_name(value.parts["status"])
    return Response(value, gaps, list(dict.fromkeys(warnings)))
