"""Terms that have been found in the data, before any row is dropped."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.data import columns
from statsurv.data.formula import design as designs
from statsurv.data.formula.categories import Recoding
from statsurv.data.formula.compiling import Table, compile_factor
from statsurv.data.formula.design import Design, Variable, check_finite
from statsurv.data.formula.evaluation import Findings
from statsurv.data.formula.expressions import Call, Constant, Node, calls, variables
from statsurv.data.formula.rows import Rows, gaps_in
from statsurv.data.formula.scope import Scope
from statsurv.data.formula.screening import screen
from statsurv.data.formula.syntax import Term
from statsurv.data.formula.vocabulary import is_boxed


@dataclass
class Equation:
    """A right side, with the columns that it reads."""

    terms: list[Term] | None  # None: use the columns as they are
    nodes: dict[str, Node] = field(default_factory=dict)
    columns: dict[Hashable, pd.Series] = field(default_factory=dict)
    # The rows that lack a term, by the column or the term to blame.
    gaps: dict[Hashable, BoolArray] = field(default_factory=dict)
    # For each column that holds a term which reads other rows, the columns that it came from.
    sources: dict[Hashable, list[Hashable]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of_columns(cls, given: dict[Hashable, pd.Series]) -> "Equation":
        """Take columns of numbers."""
        found = {name: gaps_in(values) for name, values in given.items()}
        return cls(None, {}, given, {name: gap for name, gap in found.items() if gap is not None})

    @classmethod
    def of_terms(
        cls, terms: Iterable[Term], table: Table, scope: Scope, time: Hashable = None
    ) -> "Equation":
        """Find each factor's columns, and the rows on which it has no value."""
        equation = cls(list(terms))
        for code in dict.fromkeys(code for term in equation.terms or () for code in term):
            node = compile_factor(code, table, scope)
            data = {name: equation._column(name, table) for name in variables(node)}
            if not data:
                raise ValueError(f"The term {code!r} reads no column, so it is constant.")
            equation._add(code, node, Rows(data, next(iter(data.values())).index, time))
        return equation

    @property
    def variables(self) -> list[Hashable]:
        """The names of the columns."""
        return list(self.columns)

    def _column(self, name: Hashable, table: Table) -> pd.Series:
        return self.columns[name] if name in self.columns else table.lookup(name)

    def _add(self, code: str, node: Node, rows: Rows) -> None:
        screened = screen(code, node, rows)
        self.nodes[code] = screened.node
        self.columns.update(screened.derived or rows.data)
        self.sources |= {name: list(rows.data) for name in screened.derived}
        self.warnings += screened.warnings
        for name, gap in screened.gaps.items():
            self.gaps[name] = gap | self.gaps.get(name, False)
            compared = (variables(one) for one in calls(node) if one.name in ("<", "<=", ">", ">="))
            if any(name in one and rows.time in one for one in compared):
                self.warnings.append(
                    f"{name!r} is missing in {columns.where(gap, rows.index)}, which are dropped "
                    f"for lack of {code!r}. If a gap means 'never', that biases the fit: fill it, "
                    "as in .fillna(np.inf)."
                )

    def rows(self, positions: IntArray, index: pd.Index) -> Rows:
        """Select rows by their positions in the data, whose index is given."""
        return Rows(self.columns, index).take(positions, self.columns)

    def learn(
        self, rows: Rows | pd.DataFrame, time: Hashable = None, stratum: IntArray | None = None
    ) -> tuple[Design, FloatArray]:
        """Build the design on complete rows, for a model with a baseline in time and stratum."""
        rows = rows if isinstance(rows, Rows) else Rows.of(rows, self.columns)
        if self.terms is None:
            design, matrix = Design.of_columns(rows, self.variables)
        else:
            design, matrix = Design.of_terms(
                self.terms, self.nodes, rows, sources=self.sources, time=time, stratum=stratum
            )
        check_finite(matrix, design.names, rows.index)
        return design, matrix


@saved("formula.computed")
@dataclass(frozen=True)
class Computed:
    """A column that the formula computes for an option, as in ``offset(log(years))``."""

    code: str
    node: Node
    types: dict[Hashable, Variable]

    @classmethod
    def learn(cls, code: str, equation: Equation) -> tuple["Computed", pd.Series]:
        """Learn an equation's one factor. Also give its value on all rows."""
        frame = pd.DataFrame(equation.columns)
        lacking = np.any([np.zeros(len(frame), dtype=bool), *equation.gaps.values()], axis=0)
        if lacking.all():
            raise ValueError(f"{code!r} is missing in all {len(frame)} rows.")
        rows = equation.rows(np.flatnonzero(~lacking), frame.index)
        node, value, _ = designs.learn_factor(code, equation.nodes[code], rows)
        if is_boxed(value) and value.levels is not None:
            node = Call("factor", Constant(Recoding([*value.levels], [*value.levels])), (node,))
        computed = cls(code, node, designs.describe_variables([node], rows, equation.sources))
        return computed, computed.on(frame).mask(lacking)

    def on(self, frame: pd.DataFrame) -> pd.Series:
        """Compute the column for any rows."""
        rows = designs.read_rows(self.types, frame)
        data, gaps = designs.evaluate_factor(self.code, self.node, rows, Findings())
        series = columns.as_series(data, self.code).set_axis(frame.index).rename(self.code)
        return series if gaps is None else series.mask(gaps)
