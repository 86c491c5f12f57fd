"""The right side of a formula: learning its columns, and building them again for new rows."""

import pickle
from collections import OrderedDict
from collections.abc import Mapping
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from statsurv._checks import listing, warn
from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.data import columns, factors
from statsurv.data.expressions import find_uses


@saved("design")
class Design:
    """The columns of one equation. It has no intercept, and holds no data.

    Attributes
    ----------
    names
        One for each column.
    terms
        The columns of each term.
    variables
        The data columns that it reads.
    """

    _unsteady: tuple[str, ...] = ()  # factors whose value on a row depends on the other rows

    def __init__(
        self,
        variables: Mapping[Any, str],
        terms: Mapping[str, list[int]],
        names: list[str],
        info: patsy.DesignInfo | None = None,
    ) -> None:
        self._kinds = dict(variables)  # the dtype kind of each variable
        self.terms, self.names, self._info = dict(terms), names, info

    @property
    def variables(self) -> list[Any]:
        return list(self._kinds)

    @property
    def is_plain(self) -> bool:
        """Whether the columns are the variables themselves."""
        return self._info is None

    @classmethod
    def of_columns(cls, frame: pd.DataFrame, labels: list[Any]) -> tuple["Design", FloatArray]:
        """Use these columns as they are."""
        names = [str(label) for label in labels]
        terms = {name: [j] for j, name in enumerate(names)}
        design = cls(dict.fromkeys(labels, "f"), terms, names)
        return design, design._stack(frame, len(frame))

    @classmethod
    def of_terms(
        cls, terms: list[patsy.Term], frame: pd.DataFrame, env: patsy.EvalEnvironment
    ) -> tuple["Design", FloatArray]:
        """Learn levels, knots and centres from complete rows, and build their matrix."""
        terms = [term for term in terms if term != patsy.INTERCEPT]
        uses = find_uses(factor.code for term in terms for factor in term.factors)
        data = {name: columns.plain(frame[name]) for name in uses.names if name in frame.columns}
        codes = [term.name() for term in terms]
        if all(code in data and data[code].dtype.kind in "fi" for code in codes):
            return cls.of_columns(frame, codes)  # the same as patsy gives, much sooner
        for name, values in data.items():
            columns.check_covariate(values, declared_categorical=name not in uses.bare)
        try:
            info = factors.learn(terms, data, env)
        except patsy.PatsyError as error:
            raise ValueError(f"Cannot build the formula's columns. {error}") from error
        slices = {name: at for name, at in info.term_name_slices.items() if name != "Intercept"}
        for name, at in slices.items():
            if at.start == at.stop:
                raise ValueError(
                    f"The covariate {name!r} is constant: it has one level. Remove it."
                )
        design = cls(
            {name: values.dtype.kind for name, values in data.items()},
            {name: list(range(at.start - 1, at.stop - 1)) for name, at in slices.items()},
            info.column_names[1:],
            info,
        )
        design._unsteady = tuple(factors.depends_on_other_rows(info, data, len(frame)))
        return design, factors.build(info, data, len(frame))

    def term_variables(self, term: str) -> list[Any]:
        """List the data columns that a term reads."""
        if self._info is None:
            return [self.variables[j] for j in self.terms[term]]
        return list(dict.fromkeys(v for one in self.factor_variables(term) for v in one))

    def factor_variables(self, term: str) -> list[list[Any]]:
        """List the data columns that each factor of a term reads."""
        if self._info is None:
            return [self.term_variables(term)]
        parts = self._info.terms[self._info.term_names.index(term)].factors
        return [[v for v in find_uses([one.code]).names if v in self._kinds] for one in parts]

    def is_categorical(self, term: str) -> bool:
        """Whether every factor of a term is categorical."""
        if self._info is None:
            return False
        parts = self._info.terms[self._info.term_names.index(term)].factors
        return all(self._info.factor_infos[one].type == "categorical" for one in parts)

    def build(self, new: pd.DataFrame) -> FloatArray:
        """Build the matrix for new rows. A row with a missing value is NaN throughout."""
        # Checked here, since patsy would fall back on a variable in the caller's scope.
        data = {name: columns.column(new, name, "The prediction") for name in self._kinds}
        complete = np.ones(len(new), dtype=bool)
        for name in data.keys() - self._guarded():
            complete &= data[name].notna().to_numpy()
        if self._unsteady:
            warn(
                f"The value of {listing(self._unsteady)} on a row depends on the other rows, so "
                "new rows are not coded as in the fit. Compute that column before fitting, or "
                "use center() or standardize(), which remember the fitted data."
            )
        if complete.all():
            matrix = self._build_complete(data, len(new))
            check_finite(matrix, self.names, new.index)
            return matrix
        matrix = np.full((len(new), len(self.names)), np.nan)
        if complete.any():
            given = {name: values[complete] for name, values in data.items()}
            matrix[complete] = self._build_complete(given, int(complete.sum()))
            check_finite(matrix[complete], self.names, new.index[complete])
        return matrix

    def _guarded(self) -> set[str]:
        return (
            find_uses(one.code for one in self._info.factor_infos).guarded if self._info else set()
        )

    def _stack(self, data: Any, n_rows: int) -> FloatArray:
        matrix = np.empty((n_rows, len(self._kinds)), order="F")
        for j, name in enumerate(self._kinds):
            matrix[:, j] = columns.numbers(data[name], "This covariate", copy=False)
        return matrix

    def _build_complete(self, data: dict[Any, pd.Series], n_rows: int) -> FloatArray:
        if self._info is None:
            return self._stack(data, n_rows)
        given = {name: self._as_fitted(name, values) for name, values in data.items()}
        try:
            return factors.build(self._info, given, n_rows)
        except (patsy.PatsyError, NotImplementedError) as error:
            raise ValueError(_reword(error)) from error

    def _as_fitted(self, name: Any, values: pd.Series) -> pd.Series:
        values = columns.plain(values)
        if self._kinds[name] in "fi" and values.dtype.kind not in "fi":
            return pd.Series(columns.numbers(values, "This covariate"), index=values.index)
        if self._kinds[name] == "b" and values.dtype.kind != "b" and values.isin([0, 1]).all():
            return values.astype(bool)
        return values

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_info": self._info and _describe(self._info, self._kinds)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _info=state["_info"] and _rebuild(state["_info"]))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Design":
        return self  # never changed, and a local function in it could not be pickled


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


def _reword(error: Exception) -> str:
    origin = getattr(error, "origin", None)
    term = f" in {origin.relevant_code()!r}" if origin else ""
    message = getattr(error, "message", str(error))
    if "outermost knots" in message:
        return (
            f"A new value{term} lies outside the range on which the spline was fitted. Predict "
            "within it, or set lower_bound and upper_bound in bs()."
        )
    return f"Cannot build the columns for the new rows{term}: {message}"


# patsy's DesignInfo cannot be pickled, and running the formula again on loading would need the
# data. So we save what it learnt.


def _describe(info: patsy.DesignInfo, variables: Mapping[Any, str]) -> dict[str, Any]:
    saved = {}
    for factor, about in info.factor_infos.items():
        state = dict(about.state)
        namespace, transforms = state.pop("eval_env").namespace, state.pop("transforms")
        uses = find_uses([state["eval_code"]])
        used = sorted(uses.called | (uses.names.keys() - variables))
        outside = {n: namespace[n] for n in used if n in namespace}
        saved[factor.code] = {
            "shape": (about.type, about.num_columns, about.categories),
            "state": state,
            "transforms": {name: (type(one), vars(one)) for name, one in transforms.items()},
            "modules": {n: v.__name__ for n, v in outside.items() if isinstance(v, ModuleType)},
            "values": _picklable(
                {n: v for n, v in outside.items() if not isinstance(v, ModuleType)}
            ),
        }
    terms = [
        (
            [factor.code for factor in term.factors],
            [
                (
                    [factor.code for factor in sub.factors],
                    {
                        f.code: (c.matrix, c.column_suffixes)
                        for f, c in sub.contrast_matrices.items()
                    },
                    sub.num_columns,
                )
                for sub in subterms
            ],
        )
        for term, subterms in info.term_codings.items()
    ]
    return {"columns": info.column_names, "factors": saved, "terms": terms}


def _picklable(values: dict[str, Any]) -> dict[str, Any]:
    for name, value in values.items():
        try:
            pickle.dumps(value)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise ValueError(
                f"The formula uses {listing([name])}, which cannot be saved. Define it at the top "
                "level of a module, or compute the column before fitting."
            ) from error
    return values


def _rebuild(saved: dict[str, Any]) -> patsy.DesignInfo:
    factor = {code: patsy.EvalFactor(code) for code in saved["factors"]}
    infos = {}
    for code, about in saved["factors"].items():
        transforms = {}
        for name, (kind, learnt) in about["transforms"].items():
            transforms[name] = kind.__new__(kind)
            vars(transforms[name]).update(learnt)
        modules = {name: import_module(module) for name, module in about["modules"].items()}
        env = patsy.EvalEnvironment([{**about["values"], **modules}])
        state = {**about["state"], "transforms": transforms, "eval_env": env}
        kind, width, categories = about["shape"]
        infos[factor[code]] = patsy.FactorInfo(factor[code], kind, state, width, categories)
    codings = OrderedDict(
        (
            patsy.Term([factor[code] for code in codes]),
            [
                patsy.SubtermInfo(
                    [factor[code] for code in used],
                    {factor[code]: patsy.ContrastMatrix(*one) for code, one in contrasts.items()},
                    width,
                )
                for used, contrasts, width in subterms
            ],
        )
        for codes, subterms in saved["terms"]
    )
    return patsy.DesignInfo(saved["columns"], infos, codings)
