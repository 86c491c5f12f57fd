"""The right side of a formula: learning its columns, and building them again for new rows."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from statsurv._checks import warn
from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.data import columns, labels, memory
from statsurv.data.formula import coding, evaluation, vocabulary
from statsurv.data.formula.categories import Recoding
from statsurv.data.formula.coding import Block, Factor
from statsurv.data.formula.evaluation import Findings
from statsurv.data.formula.expressions import Column, Node, is_smooth_in, variables
from statsurv.data.formula.rows import Operand, Rows, union
from statsurv.data.formula.screening import without_coding
from statsurv.data.formula.syntax import Term, label

BeyondKnots = Literal["warn", "raise", "ignore"]
MANY_COLUMNS = 20  # which pandas gives faster at once than one by one


@saved("formula.variable")
@dataclass(frozen=True)
class Variable:
    """The type of a fitted column, to which new rows are converted."""

    kind: str = "f"  # as in NumPy
    categories: Recoding | None = None  # for code such as stage.cat.codes or stage >= "II"
    unit: str | None = None  # of dates
    sources: tuple[Hashable, ...] = ()  # of a term that reads other rows, and was computed once

    @classmethod
    def of(cls, values: pd.Series, *, in_code: bool, sources: Sequence[Hashable]) -> "Variable":
        """Describe a column as expressions saw it."""
        dtype = values.dtype
        is_categorical = in_code and isinstance(dtype, pd.CategoricalDtype)
        categories = Recoding.of(dtype) if is_categorical else None
        unit = values.dt.unit if dtype.kind == "M" and hasattr(values.array, "unit") else None
        return cls(dtype.kind, categories, unit, tuple(sources))

    def read(self, new: pd.DataFrame, name: Hashable) -> pd.Series:
        """Find the column among new rows."""
        if self.sources and name not in new.columns:
            raise ValueError(
                f"The value of {name!r} on a row depends on the other rows, so it cannot be found "
                "for new ones. Make it a column before fitting. Summaries such as x.mean(), and "
                "standardize(x) and pd.qcut(x, 4), do keep what they found in the fit."
            )
        values = columns.for_expression(columns.column(new, name, "The prediction"))
        kind = values.dtype.kind
        are_long_integers = kind == "O" and pd.api.types.infer_dtype(values) == "integer"
        if self.categories is not None:
            with evaluation.explained(repr(name), {}):
                return self.categories(values)
        if self.unit is not None and kind not in "fib":
            with evaluation.explained(repr(name), {}):
                return pd.to_datetime(values, format="ISO8601").dt.as_unit(self.unit)
        if kind == self.kind or self.kind in "Mm" or (are_long_integers and values.hasnans):
            return values
        if self.kind == "O":
            return values.astype(object)
        numbers = pd.Series(columns.numbers(values, "This covariate"), values.index, name=name)
        if self.kind == "b" and numbers.isin([0, 1]).all():
            return numbers.astype(bool)
        return (
            numbers.astype(np.int64) if self.kind == "i" and (numbers % 1 == 0).all() else numbers
        )


@dataclass(frozen=True)
class FactorLevels:
    """The levels of a categorical term, in order."""

    levels: list[Hashable]
    contrast: FloatArray  # (levels, the term's columns)

    @property
    def reference(self) -> int | None:
        """The position of the level whose columns are all 0, if there is one."""
        zero = np.flatnonzero(~self.contrast.any(axis=1))
        return int(zero[0]) if len(zero) else None


@saved("design")
@dataclass(eq=False)
class Design:
    """The columns of one equation. It has no intercept, and holds no data."""

    types: dict[Hashable, Variable]  # of the data columns that it reads
    terms: dict[str, list[int]]  # the columns of each term
    names: list[str]
    factors: dict[str, Factor] | None = None  # None: the columns are the variables themselves
    term_factors: dict[str, Term] | None = None
    blocks: list[Block] | None = None
    warning: str | None = None  # given at each prediction

    @property
    def variables(self) -> list[Hashable]:
        """The data columns that it reads."""
        return list(self.types)

    @property
    def is_plain(self) -> bool:
        """Whether the columns are the variables themselves."""
        return self.factors is None

    @classmethod
    def of_names(cls, labels: list[Hashable]) -> "Design":
        """Describe columns of numbers that are used as they are."""
        names = [str(one) for one in labels]
        return cls(dict.fromkeys(labels, _NUMBERS), {n: [j] for j, n in enumerate(names)}, names)

    @classmethod
    def of_columns(cls, rows: Rows, labels: list[Hashable]) -> tuple["Design", FloatArray]:
        """Use these columns as they are."""
        design = cls.of_names(labels)
        memory.check_fit(len(rows), len(labels), len(labels))
        return design, design._stack(rows.data, len(rows))

    @classmethod
    def of_terms(
        cls,
        terms: Sequence[Term],
        nodes: Mapping[str, Node],
        rows: Rows,
        *,
        sources: Mapping[Hashable, Sequence[Hashable]],
        time: Hashable = None,
        stratum: IntArray | None = None,
    ) -> tuple["Design", FloatArray]:
        """Learn levels, knots and summaries from complete rows, and build their matrix.

        Columns that a baseline in `time` and `stratum` absorbs are left out of interactions.
        """
        if not sources and (plain := _numeric_columns(terms, nodes, rows)) is not None:
            return cls.of_columns(rows, plain)
        learnt, data, outlines = {}, {}, {}
        for code, node in nodes.items():
            learnt[code], value, data[code] = learn_factor(code, node, rows)
            _check_labels(code, node, value, data[code])
            outlines[code] = coding.outline(value, data[code], code)
        crossed = {code for term in terms if len(term) > 1 for code in term}
        absorbed = {c for c in crossed if _is_absorbed(learnt[c], data[c], time, stratum)}
        chosen = coding.choose(terms, outlines, absorbed)
        names = {":".join(map(label, term)): term for term in chosen.columns}
        for name, term in names.items():
            if not chosen.columns[term]:
                raise ValueError(
                    f"The covariate {name!r} is constant: it has one level. Remove it."
                )
        factors = {
            code: Factor(node, None, chosen.levels[code])
            if code in chosen.levels
            else Factor(node, data[code].size // len(rows))
            for code, node in learnt.items()
        }
        columns_of = {name: chosen.columns[term] for name, term in names.items()}
        types = describe_variables(list(learnt.values()), rows, sources)
        design = cls(types, columns_of, chosen.names, factors, names, chosen.blocks)
        memory.check_fit(len(rows), len(design.names), len(types))
        return design, design._assemble(data, len(rows))

    def term_variables(self, term: str) -> list[Hashable]:
        """List the data columns that a term reads."""
        return list(dict.fromkeys(name for one in self.factor_variables(term) for name in one))

    def factor_variables(self, term: str) -> list[list[Hashable]]:
        """List the data columns that each factor of a term reads."""
        if self.is_plain:
            return [[self.variables[j] for j in self.terms[term]]]
        return [variables(one.node) for one in self._factors_of(term).values()]

    def is_smooth_in(self, term: str, name: Hashable) -> bool:
        """Whether a term joins this data column to the others by smooth functions only."""
        return all(is_smooth_in(one.node, name) for one in self._factors_of(term).values())

    def factor_labels(self, term: str) -> list[str]:
        """Name the factors of a term."""
        return [label(code) for code in self._factors_of(term)] or [term]

    def is_categorical(self, term: str) -> bool:
        """Whether every factor of a term is categorical."""
        factors = self._factors_of(term).values()
        return bool(factors) and all(one.levels is not None for one in factors)

    def factor_levels(self, term: str) -> FactorLevels | None:
        """Describe a term that is one categorical factor. Any other term gives None."""
        factors = self._factors_of(term)
        if len(factors) != 1 or not self.is_categorical(term):
            return None
        ((code, factor),) = factors.items()
        contrast = next(b.contrasts[code] for b in self.blocks or () if [*b.contrasts] == [code])
        assert factor.levels is not None
        assert contrast is not None
        return FactorLevels(list(factor.levels), contrast)

    def level_codes(self, term: str, frame: pd.DataFrame) -> IntArray:
        """Give each row's position among the term's `factor_levels`, or -1 if it is missing."""
        ((code, factor),) = self._factors_of(term).items()
        types = {name: self.types[name] for name in variables(factor.node)}
        data, gaps = evaluate_factor(code, factor.node, read_rows(types, frame), Findings())
        codes, known = np.full(len(frame), -1, dtype=np.intp), _complete(gaps, len(frame))
        codes[known] = factor.read(data[known], code)
        return codes

    def build(self, new: pd.DataFrame, beyond_knots: BeyondKnots = "warn") -> FloatArray:
        """Build the matrix for new rows. A row with a missing value is NaN throughout."""
        if self.warning:
            warn(self.warning)
        if self.factors is None:
            matrix = self._plain_matrix(new)
            if not np.isfinite(matrix).all():
                complete = ~np.isnan(matrix).any(axis=1)
                check_finite(matrix[complete], self.names, new.index[complete])
                matrix[~complete] = np.nan
            return matrix
        memory.check_matrix(len(new), len(self.names))
        data, gaps = self._evaluate(read_rows(self.types, new), beyond_knots)
        if gaps is None:
            matrix = self._assemble(data, len(new))
            check_finite(matrix, self.names, new.index)
            return matrix
        matrix, complete = np.full((len(new), len(self.names)), np.nan), ~gaps
        if complete.any():
            part = {code: values[complete] for code, values in data.items()}
            matrix[complete] = self._assemble(part, int(complete.sum()))
            check_finite(matrix[complete], self.names, new.index[complete])
        return matrix

    def _factors_of(self, term: str) -> dict[str, Factor]:
        if self.factors is None or self.term_factors is None:
            return {}
        return {code: self.factors[code] for code in self.term_factors[term]}

    def _evaluate(
        self, rows: Rows, beyond_knots: BeyondKnots
    ) -> tuple[dict[str, pd.Series | np.ndarray], BoolArray | None]:
        data, gaps = {}, None
        for code, factor in (self.factors or {}).items():
            findings = Findings()
            data[code], lacking = evaluate_factor(code, factor.node, rows, findings)
            gaps = union([gaps, lacking])
            if findings.beyond_knots and beyond_knots != "ignore":
                problem = f"A value in {code!r} lies outside the range of the fitted spline"
                if beyond_knots == "raise":
                    raise ValueError(f"{problem}.")
                warn(f"{problem}, which is extended. That soon becomes unreliable; ns() is safer.")
        return data, gaps

    def _plain_matrix(self, new: pd.DataFrame) -> FloatArray:
        names = self.variables
        if len(names) > MANY_COLUMNS and new.columns.is_unique:
            at = new.columns.get_indexer(names)
            if at.min() >= 0 and set(new.dtypes.iloc[at]) <= {np.dtype(float), np.dtype(int)}:
                return new.iloc[:, at].to_numpy(float, copy=True)
        given = {name: columns.column(new, name, "The prediction") for name in names}
        return self._stack(given, len(new))

    def _stack(self, data: Mapping[Hashable, pd.Series], n_rows: int) -> FloatArray:
        matrix = np.empty((n_rows, len(self.types)), order="F")
        for j, name in enumerate(self.types):
            matrix[:, j] = columns.numbers(data[name], "This covariate", copy=False)
        return matrix

    def _assemble(self, data: Mapping[str, pd.Series | np.ndarray], n_rows: int) -> FloatArray:
        values = {code: one.read(data[code], code) for code, one in (self.factors or {}).items()}
        matrix = np.empty((n_rows, len(self.names)), order="F")
        with np.errstate(all="ignore"):
            coding.fill(matrix, self.blocks or [], values)
        return matrix

    def __deepcopy__(self, memo: object) -> "Design":
        return self  # never changed, and a local function in it could not be pickled


_NUMBERS = Variable()


def learn_factor(code: str, node: Node, rows: Rows) -> tuple[Node, Operand, pd.Series | np.ndarray]:
    """Give a factor as it is learnt on these rows, its raw value, and that value by row."""
    findings = Findings()
    with evaluation.explained(code, {name: rows.data[name] for name in variables(node)}):
        learnt, value = evaluation.learn(node, rows, findings)
        data = evaluation.aligned(vocabulary.unboxed(value.data), rows.index)
    for doubt in findings.labels:
        warn(doubt)
    return without_coding(learnt), value.data, data


def evaluate_factor(
    code: str, node: Node, rows: Rows, findings: Findings
) -> tuple[pd.Series | np.ndarray, BoolArray | None]:
    """Give a learnt factor's value on new rows, and the rows on which it is missing."""
    with evaluation.explained(code, {name: rows.data[name] for name in variables(node)}):
        return evaluation.evaluate_despite_gaps(node, rows, findings)


def describe_variables(
    nodes: list[Node], rows: Rows, sources: Mapping[Hashable, Sequence[Hashable]]
) -> dict[Hashable, Variable]:
    """Note the type of each column that some learnt expressions read."""
    in_code = {name for one in nodes if not isinstance(one, Column) for name in variables(one)}
    return {
        name: Variable.of(
            rows.value(name).data, in_code=name in in_code, sources=sources.get(name, ())
        )
        for name in dict.fromkeys(name for one in nodes for name in variables(one))
    }


def read_rows(types: Mapping[Hashable, Variable], new: pd.DataFrame) -> Rows:
    """Convert new rows to the types of the fitted ones."""
    return Rows({name: one.read(new, name) for name, one in types.items()}, new.index)


def check_finite(matrix: FloatArray, names: list[str], index: pd.Index) -> None:
    """Refuse infinite covariates, and NaN made by a transform."""
    if np.isfinite(matrix).all():
        return
    for name, values in zip(names, matrix.T, strict=True):
        columns.refuse(
            ~np.isfinite(values),
            index,
            f"The covariate {name!r} is infinite or undefined",
            "Correct those values, or change the transform that makes them.",
        )


def _complete(gaps: BoolArray | None, n_rows: int) -> BoolArray:
    return np.ones(n_rows, dtype=bool) if gaps is None else ~gaps


def _numeric_columns(
    terms: Sequence[Term], nodes: Mapping[str, Node], rows: Rows
) -> list[Hashable] | None:
    """List the columns, if every term is just the name of one that holds numbers."""
    names: list[Hashable] = []
    for code, *others in terms:
        node = nodes[code]
        if others or not isinstance(node, Column) or node.name != label(code):
            return None
        if columns.plain(rows.data[node.name]).dtype.kind not in "fi":
            return None
        names.append(node.name)
    return names


def _check_labels(code: str, node: Node, value: Operand, data: pd.Series | np.ndarray) -> None:
    if isinstance(data, pd.Series) and data.dtype.kind not in "fib":
        read = variables(node)
        named = data.rename(read[0] if len(read) == 1 else code)
        labels.check_covariate(named, declared_categorical=vocabulary.is_boxed(value))


def _is_absorbed(
    node: Node, data: pd.Series | np.ndarray, time: Hashable, stratum: IntArray | None
) -> bool:
    """Tell whether a factor depends on time alone, or on the stratum alone."""
    if time is not None and time in variables(node):
        return variables(node) == [time]
    if stratum is None:
        return False
    values = pd.factorize(data)[0] if isinstance(data, pd.Series) else data
    example = np.zeros(stratum.max() + 1, dtype=np.intp)
    example[stratum] = np.arange(len(stratum))
    return bool((values == values[example[stratum]]).all())
