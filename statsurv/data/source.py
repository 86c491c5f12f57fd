"""Where a model's columns come from: a formula and a frame, or arrays."""

import builtins
import re
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy

from statsurv._typing import BoolArray, FloatArray
from statsurv.data import columns
from statsurv.data.design import Design, check_finite
from statsurv.data.expressions import Uses, find_uses
from statsurv.data.outcome import Interval, Outcome, Surv

_ALWAYS_IN_SCOPE = {"Surv": Surv, "Interval": Interval, "np": np}


@dataclass
class Equation:
    """A right side that has not yet seen the data."""

    terms: list[patsy.Term] | None  # None: use the columns as they are
    variables: list[Any]
    required: list[Any]  # a row is incomplete if one of these is missing
    env: patsy.EvalEnvironment

    def learn(self, frame: pd.DataFrame) -> tuple[Design, FloatArray]:
        """Build the design on complete rows."""
        if self.terms is None:
            design, matrix = Design.of_columns(frame, self.variables)
        else:
            design, matrix = Design.of_terms(self.terms, frame, self.env)
        check_finite(matrix, design.names, frame.index)
        return design, matrix


@dataclass
class Source:
    """The user's rows, with the means to find the outcome, equations and options among them."""

    frame: pd.DataFrame
    env: patsy.EvalEnvironment
    response: Any  # code in a formula; otherwise an Outcome or an array of times
    main: Any  # the main equation's terms, or its columns
    formula: str | None = None
    labelled: bool = True  # False if the frame was made from bare arrays
    subset: BoolArray | None = None  # the rows of `whole` that `frame` holds
    whole: pd.DataFrame = field(init=False)

    def __post_init__(self) -> None:
        self.whole = self.frame
        if self.subset is not None:
            self.frame = self.frame[self.subset]

    @classmethod
    def of_formula(
        cls, formula: str, data: Any, env: patsy.EvalEnvironment, subset: Any = None
    ) -> "Source":
        """Split a formula. The user's own names win over `Surv`, `Interval` and `np`."""
        frame, description = columns.as_frame(data), parse(formula)
        left = description.lhs_termlist
        if len(left) != 1 or len(left[0].factors) != 1:
            raise ValueError(
                "The formula needs one outcome on its left side, such as Surv(time, status) or "
                f"Interval(left, right); got {formula!r}."
            )
        return cls(
            frame,
            env.with_outer_namespace(_ALWAYS_IN_SCOPE),
            left[0].factors[0].code,
            description.rhs_termlist,
            formula,
            subset=None if subset is None else _read_subset(subset, frame),
        )._with_rows()

    @classmethod
    def of_arrays(cls, endog: Any, exog: Any) -> "Source":
        """Gather arrays. The first pandas object among them gives the index."""
        parts = list(endog.parts.values()) if isinstance(endog, Outcome) else [endog]
        labelled = [one for one in (exog, *parts) if isinstance(one, pd.Series | pd.DataFrame)]
        index = labelled[0].index if labelled else columns.as_series(parts[0], "endog").index
        env = patsy.EvalEnvironment([_ALWAYS_IN_SCOPE])
        source = cls(pd.DataFrame(index=index), env, endog, [], labelled=bool(labelled))
        source.main = source.equation([] if exog is None else exog, "exog", prefix="x")
        return source._with_rows()

    def options(self, options: dict[str, Any]) -> dict[str, Any]:
        """Add the formula's ``strata()`` and ``offset()`` to a model's options."""
        merged = dict(options)
        for term in list(self.main) if self.formula else []:
            if found := re.fullmatch(r"(strata|offset)\((\w+)\)", term.name()):
                if merged.get(found[1]) is not None:
                    raise ValueError(f"{found[1]}= conflicts with {term.name()} in the formula.")
                merged[found[1]] = found[2]
                self.main = [other for other in self.main if other != term]
        return merged

    def _with_rows(self) -> "Source":
        if not len(self.frame):
            where = " in subset=" if len(self.whole) else ""
            raise ValueError(f"The data have no rows{where}.")
        return self

    def column(self, value: Any, option: str) -> pd.Series:
        """Read an option that is a column name or an array."""
        if self.subset is None or isinstance(value, str):
            return columns.resolve(value, self.frame, option, labelled=self.labelled)
        if len(columns.as_series(value, option)) == len(self.whole):
            return columns.resolve(value, self.whole, option)[self.subset]
        return columns.resolve(value, self.frame, option)

    def columns(self, value: Any, option: str) -> list[pd.Series]:
        """Read an option that may be several columns, which are to be crossed."""
        if isinstance(value, pd.DataFrame):
            return [self.column(value[name], option) for name in value]
        several = isinstance(value, list | tuple) and len(value) > 0
        if several and all(isinstance(one, str) for one in value):
            if len(value) != len(self.frame) or all(one in self.frame.columns for one in value):
                return [self.column(name, option) for name in value]
        elif several and np.ndim(value[0]) == 1:
            return [self.column(one, option) for one in value]
        return [self.column(value, option)]

    def outcome(self, status: Any) -> tuple[dict[str, pd.Series], list[pd.Series]]:
        """Return the outcome's columns by role, and those whose gaps a comparison has hidden."""
        response, hidden = self.response, []
        if self.formula is not None:
            uses = find_uses([response])
            variables = self._variables(uses)
            hidden = [self.frame[v] for v in variables if v in uses.compared - uses.guarded]
            scope = {**vars(patsy.builtins), **{v: _comparable(self.frame[v]) for v in variables}}
            try:
                response = self.env.eval(response, inner_namespace=scope)
            except (TypeError, ValueError, AttributeError) as error:
                kinds = ", ".join(f"{v!r} is {self.frame[v].dtype}" for v in variables)
                raise TypeError(f"Cannot compute {response}, where {kinds}. {error}") from error
        if not isinstance(response, Outcome):
            time = self.column(response, "time")
            everyone = pd.Series(1, index=time.index, name="status")
            event = everyone if status is None else self.column(status, "status")
            return {"time": time, "status": event}, hidden
        if status is not None:
            raise ValueError(f"status= conflicts with {response.kind}(), which already holds it.")
        parts = {role: self.column(values, role) for role, values in response.parts.items()}
        return parts, hidden if response.kind == "Surv" else []

    def equation(self, spec: Any, option: str, prefix: str | None = None) -> Equation:
        """Read a right side: terms, a formula without a left side, or columns of numbers."""
        if isinstance(spec, Equation):
            return spec
        if isinstance(spec, str):
            description = parse(spec)
            if description.lhs_termlist:
                raise ValueError(f"{option}= takes the right side of a formula only, not {spec!r}.")
            spec = description.rhs_termlist
        if isinstance(spec, list) and all(isinstance(one, patsy.Term) for one in spec):
            uses = find_uses(factor.code for term in spec for factor in term.factors)
            variables = self._variables(uses)
            required = [name for name in variables if name not in uses.guarded]
            return Equation(spec, variables, required, self.env)
        given = _named_columns(spec, prefix or option)
        for name, values in given.items():
            aligned = self.column(values, option)
            if name in self.frame.columns and not aligned.equals(self.frame[name]):
                raise ValueError(
                    f"{option} has a column {name!r} that differs from the data's own."
                )
            self.add(name, aligned)
        return Equation(None, list(given), list(given), self.env)

    def add(self, name: Any, values: Any) -> None:
        """Add a column, leaving the user's frame as it is."""
        self.frame = self.frame.copy(deep=False)
        self.frame[name] = values.array if isinstance(values, pd.Series) else values

    def _variables(self, uses: Uses) -> list[str]:
        """Keep the names that are columns, bringing in those that the caller holds as arrays."""
        found = []
        for name in uses.names:
            if name not in self.frame.columns:
                value = self.env.namespace.get(name)
                if self._is_column(value):
                    self.add(name, self.column(value, name))
                elif self._is_other_value(name, bare=name in uses.bare):
                    continue
            columns.column(self.frame, name, "The formula")
            found.append(name)
        return found

    def _is_column(self, value: Any) -> bool:
        is_vector = isinstance(value, pd.Series | np.ndarray) and value.ndim == 1
        return is_vector and len(value) in (len(self.frame), len(self.whole))

    def _is_other_value(self, name: str, *, bare: bool) -> bool:
        """Tell knots or a matrix in the caller's scope from, say, a missing column `id`."""
        if name in self.env.namespace:
            return not bare or np.ndim(self.env.namespace[name]) > 0
        return not bare and (hasattr(patsy.builtins, name) or hasattr(builtins, name))


def parse(formula: str) -> patsy.ModelDesc:
    """Parse a formula."""
    if not isinstance(formula, str):
        raise TypeError(f"The formula must be a string, not {type(formula).__name__}.")
    return _parse(formula)


@lru_cache(maxsize=64)  # simulations fit one formula many times, and nothing changes the answer
def _parse(formula: str) -> patsy.ModelDesc:
    try:
        return patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot read the formula: {error}") from error


def _comparable(values: pd.Series) -> pd.Series:
    """Let arithmetic work on any numeric type. Times keep theirs, which says how to read them."""
    return columns.plain(values) if values.dtype.kind in "iuO" else values


def _named_columns(matrix: Any, prefix: str) -> dict[Any, Any]:
    if isinstance(matrix, pd.Series):
        return {f"{prefix}1" if matrix.name is None else matrix.name: matrix}
    if isinstance(matrix, pd.DataFrame) or type(matrix).__module__.startswith("polars"):
        frame = columns.as_frame(matrix)
        keep = (lambda s: s) if isinstance(matrix, pd.DataFrame) else (lambda s: s.array)
        return {name: keep(columns.column(frame, name, prefix)) for name in frame.columns}
    array = np.asanyarray(matrix)
    if array.ndim not in (1, 2):
        raise ValueError(
            f"Covariates must be a matrix of rows by columns, not of shape {array.shape}."
        )
    array = array[:, None] if array.ndim == 1 else array
    return {f"{prefix}{j + 1}": array[:, j] for j in range(array.shape[1])}


def _read_subset(subset: Any, frame: pd.DataFrame) -> BoolArray:
    """Read `subset=`, as statsmodels does: booleans, or index labels."""
    if isinstance(subset, str) or columns.plain(pd.Series(subset).dropna()).dtype == bool:
        return columns.numbers(columns.resolve(subset, frame, "subset"), "subset") == 1
    labels = pd.Index(subset)
    if not (labels.is_unique and labels.isin(frame.index).all()):
        raise ValueError("subset must be booleans, or labels of the data's index with no repeats.")
    return frame.index.isin(labels)
