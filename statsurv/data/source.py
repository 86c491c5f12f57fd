"""Where a model's columns come from: a formula and a frame, or arrays."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_number

from statsurv._typing import BoolArray
from statsurv.data import columns, frames
from statsurv.data.formula import syntax
from statsurv.data.formula.compiling import compile_factor
from statsurv.data.formula.equation import Computed, Equation
from statsurv.data.formula.expressions import Column, Node, variables
from statsurv.data.formula.response import read_response
from statsurv.data.formula.scope import Scope, scope_of
from statsurv.data.formula.screening import as_columns
from statsurv.data.formula.syntax import Term
from statsurv.data.outcome import Outcome

_SPECIALS = ("strata", "offset", "cluster")


@dataclass
class Source:
    """The user's rows, with the means to find the outcome, equations and options among them."""

    frame: pd.DataFrame
    env: Scope = field(default_factory=lambda: scope_of({}))
    response: Any = None  # code in a formula; otherwise an Outcome or an array of times
    main: list[Term] | Equation = field(default_factory=list)  # the main equation
    formula: str | None = None
    labelled: bool = True  # False if the frame was made from bare arrays
    subset: BoolArray | None = None  # the rows of `whole` that `frame` holds
    cluster: list[Hashable] = field(default_factory=list)  # the columns in cluster()
    computed: dict[Hashable, Computed] = field(default_factory=dict)  # for strata() and the like
    warnings: list[str] = field(default_factory=list)
    whole: pd.DataFrame = field(init=False)

    def __post_init__(self) -> None:
        self.whole = self.frame
        if self.subset is not None:
            self.frame = self.frame[self.subset]

    @classmethod
    def of_formula(cls, formula: str, data: Any, env: Scope, subset: Any = None) -> "Source":
        """Split a formula. `options` must then take its ``strata()`` and the like."""
        frame, parsed = frames.as_frame(data), syntax.parse(formula)
        if len(parsed.left) != 1 or len(parsed.left[0]) != 1:
            raise ValueError(
                "The formula needs one outcome on its left side, such as Surv(time, status) or "
                f"Interval(left, right); got {formula!r}."
            )
        rows = None if subset is None else frames.read_subset(subset, frame)
        source = cls(frame, env, parsed.left[0][0], list(parsed.right), formula, subset=rows)
        source.warnings += [
            f"In a formula, {name}** crosses {name} with itself, which adds nothing. For a power, "
            f"write I({name}**2)."
            for name in parsed.idle_powers
        ]
        return source._with_rows()

    @classmethod
    def of_arrays(cls, endog: Any, exog: Any) -> "Source":
        """Gather arrays. The first pandas object among them gives the index."""
        parts = list(endog.parts.values()) if isinstance(endog, Outcome) else [endog]
        labelled = [one for one in (exog, *parts) if isinstance(one, pd.Series | pd.DataFrame)]
        index = labelled[0].index if labelled else columns.as_series(parts[0], "endog").index
        source = cls(pd.DataFrame(index=index), response=endog, labelled=bool(labelled))
        source.main = source.equation([] if exog is None else exog, "exog", prefix="x")
        return source._with_rows()

    def _with_rows(self) -> "Source":
        if not len(self.frame):
            where = " in subset=" if len(self.whole) else ""
            raise ValueError(f"The data have no rows{where}.")
        return self

    def options(self, options: dict[str, Any]) -> dict[str, Any]:
        """Move the formula's ``strata()`` and ``offset()`` to a model's options.

        This also notes ``cluster()``, and lets "." stand for the columns that nothing else uses.
        """
        if self.formula is None or isinstance(self.main, Equation):
            return options
        if syntax.parse(self.formula).has_dot:
            self.main = list(syntax.parse(self.formula, self._unused(options)).right)
        found = self._specials(self.main)
        self.main = [term for term in self.main if len(term) > 1 or term[0] not in found]
        given: dict[str, list[str]] = {name: [] for name in _SPECIALS}
        for code, name in found.items():
            if name != "strata" and any(code in term for term in self.main):
                raise ValueError(f"{code} must be a term of its own, not part of an interaction.")
            given[name] += _special_arguments(code)
        if len(given["offset"]) > 1:
            given["offset"] = [" + ".join(f"({one})" for one in given["offset"])]
        merged = dict(options)
        for name in ("strata", "offset"):
            if given[name] and options.get(name) is not None:
                raise ValueError(f"{name}= conflicts with {name}() in the formula. Use one.")
            if labels := [self._compute(code, options) for code in dict.fromkeys(given[name])]:
                merged[name] = labels if len(labels) > 1 else labels[0]
        self.cluster = [self._compute(code, options) for code in given["cluster"]]
        return merged

    def _specials(self, terms: Iterable[Term]) -> dict[str, str]:
        """Find the factors that call a special function, unless the user has one of that name."""
        called = {code: syntax.function_name(code) for term in terms for code in term}
        return {
            code: name
            for code, name in called.items()
            if name in _SPECIALS and not callable(self.env.namespace.get(name))
        }

    def _unused(self, options: Mapping[str, Any]) -> tuple[Hashable, ...]:
        assert isinstance(self.main, list)
        codes = [one for code in self._specials(self.main) for one in _special_arguments(code)]
        used = set(self.variables([self.response, *codes]))
        for option in ("status", "entry", "start", "strata", "offset", "subject", *_WEIGHTS):
            value = options.get(option)
            named = value if isinstance(value, list | tuple) else [getattr(value, "name", value)]
            used |= {one for one in named if isinstance(one, str)}
        unused = tuple(name for name in self.whole.columns if name not in used)
        if not unused:
            raise ValueError("The formula's . stands for no column: the model uses them all.")
        return unused

    def _compute(self, code: str, options: Mapping[str, Any]) -> Hashable:
        """Make a column of an argument of ``strata()`` or the like, and give its name."""
        node = compile_factor(code, self, self.env)
        if isinstance(options.get("time"), str) and options["time"] in variables(node):
            raise ValueError(f"{code!r} cannot change with time. Split the subjects' rows instead.")
        if isinstance(node, Column):
            return node.name
        self.computed[code], values = self._computed(code)
        self.add(code, values)
        return code

    def _computed(self, code: str) -> tuple[Computed, pd.Series]:
        equation = Equation.of_terms([(code,)], self, self.env)
        self.warnings += equation.warnings
        for name in equation.sources:
            self.add(name, equation.columns[name])
        return Computed.learn(code, equation)

    def variables(self, codes: Iterable[str]) -> list[Hashable]:
        """List the columns that some factors of a formula read."""
        return [name for code in codes for name in variables(compile_factor(code, self, self.env))]

    def evaluate(self, code: str) -> pd.Series:
        """Give one factor of a formula on every row, with NaN where it is missing."""
        return self.lookup(code) if code in self.labels else self._computed(code)[1]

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

    def outcome(self, status: Any) -> tuple[dict[str, pd.Series], dict[Hashable, BoolArray]]:
        """Return the outcome's columns by role, and the gaps that a comparison has hidden."""
        response, hidden = self.response, {}
        if self.formula is not None:
            found = read_response(response, self, self.env)
            response, hidden = found.value, found.gaps
            self.warnings += [one for one in found.warnings if one not in self.warnings]
        if not isinstance(response, Outcome):
            response = Outcome("Surv", {"time": response})
        elif status is not None:
            raise ValueError(f"status= conflicts with {response.kind}(), which already holds it.")
        given = response.parts if status is None else {**response.parts, "status": status}
        parts = {
            role: self.column(np.full(len(self.frame), one) if is_number(one) else one, role)
            for role, one in given.items()
        }
        return response.completed(parts), hidden

    def equation(
        self, spec: Any, option: str, prefix: str | None = None, time: str | None = None
    ) -> Equation:
        """Read a right side: terms, a formula without a left side, or columns of numbers."""
        if isinstance(spec, Equation):
            return spec
        if isinstance(spec, str):
            parsed = syntax.parse(spec)
            if parsed.left or parsed.has_dot or self._specials(parsed.right):
                raise ValueError(
                    f"{option}= takes the right side of a formula only, without ., strata(), "
                    f"offset() or cluster(); got {spec!r}."
                )
            spec = list(parsed.right)
        if isinstance(spec, list) and all(map(_is_term, spec)):
            return Equation.of_terms(spec, self, self.env, time)
        if (whole := self._whole_matrix(spec, prefix or option)) is not None:
            self.frame = whole
            return Equation.of_columns(dict(whole.items()))
        given = {}
        for name, values in frames.named_columns(spec, prefix or option).items():
            aligned = self.column(values, option)
            if name in self.frame.columns and not aligned.equals(self.frame[name]):
                raise ValueError(
                    f"{option} has a column {name!r} that differs from the data's own."
                )
            given[name] = aligned if aligned.name == name else aligned.rename(name)
        if new := {name: one.array for name, one in given.items() if name not in self.labels}:
            added = pd.DataFrame(new, self.frame.index, copy=False)
            self.frame = pd.concat([self.frame, added], axis=1) if len(self.labels) else added
        return Equation.of_columns(given)

    def _whole_matrix(self, spec: Any, prefix: str) -> pd.DataFrame | None:
        """Take a first matrix of plain numbers at once, since it may have very many columns."""
        index = self.frame.index
        if len(self.labels) or getattr(spec, "ndim", 0) != 2 or len(spec) != len(index):
            return None
        if type(spec) is np.ndarray and spec.dtype.kind in "fi":
            names = [f"{prefix}{j + 1}" for j in range(spec.shape[1])]
            spec = pd.DataFrame(spec, index, names, copy=False)
        if not (isinstance(spec, pd.DataFrame) and spec.index.equals(index)):
            return None
        is_plain = all(isinstance(one, np.dtype) and one.kind in "fi" for one in set(spec.dtypes))
        if not (is_plain and spec.columns.is_unique) or columns.SAS_ZERO in spec.to_numpy():
            return None
        return frames.as_frame(spec)

    def add(self, name: Hashable, values: pd.Series | np.ndarray) -> None:
        """Add a column, leaving the user's frame as it is."""
        self.frame = self.frame.copy(deep=False)
        self.frame[name] = values.array if isinstance(values, pd.Series) else values

    # What a formula asks of its data: see `statsurv.data.formula.compiling.Table`.

    @property
    def labels(self) -> pd.Index:
        return self.frame.columns

    def lookup(self, name: Hashable) -> pd.Series:
        return columns.column(self.frame, name, "The formula")

    def has_rows(self, value: Any) -> bool:
        is_array = isinstance(value, pd.Series | pd.Index | pd.Categorical | np.ndarray)
        is_array |= isinstance(value, pd.DataFrame | list) and len(value) > _LONGEST_LITERAL
        return is_array and np.ndim(value) > 0 and len(value) in (len(self.frame), len(self.whole))

    def adopt(self, name: str, value: Any) -> Node | None:
        if not self.has_rows(value):
            return None
        if np.ndim(value) == 1:
            series = self.column(value, name)
            if not name.isidentifier() and series.equals(self.frame.get(series.name)):
                return Column(series.name)  # data.age, or R's data$age
            self.add(name, series)
            return Column(name)
        parts = [self.column(one, name) for one in frames.named_columns(value, name).values()]
        if isinstance(value, pd.DataFrame) and any(one.dtype.kind not in "fiub" for one in parts):
            return None
        matrix = np.column_stack([columns.numbers(one, name) for one in parts])
        node, made = as_columns(name, matrix, self.frame.index)
        for label, values in made.items():
            self.add(label, values)
        return node


_WEIGHTS = ("weights", "freq_weights")
_LONGEST_LITERAL = 12  # a shorter list is taken for knots or levels, even beside as few rows


def _is_term(value: object) -> bool:
    return isinstance(value, tuple) and all(isinstance(one, str) for one in value)


def _special_arguments(code: str) -> list[str]:
    found = [one for one in syntax.arguments(code) if not one.startswith(("shortlabel", "sep="))]
    if not found or any(one.startswith("na.group") for one in found):
        raise ValueError(f"{code} must name columns only. Fill missing values with .fillna().")
    return found
