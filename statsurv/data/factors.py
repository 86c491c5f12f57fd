"""Building a formula's columns. patsy decides the coding, but it would read labels row by row."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.categorical import guess_categorical

from statsurv._checks import fits_in_memory, listing
from statsurv._typing import FloatArray, IntArray

Data = Mapping[Any, pd.Series]


class _Distinct(patsy.EvalFactor):
    """A factor that shows patsy each of its labels once, while patsy learns the levels."""

    def eval(self, memorize_state: dict[str, Any], data: Data) -> Any:
        value = super().eval(memorize_state, data)
        if not guess_categorical(value):
            return value
        labels = _labels(value)
        levels = getattr(value, "levels", None)
        if levels is None and isinstance(labels.dtype, pd.CategoricalDtype):
            levels = labels.cat.remove_unused_categories().cat.categories.tolist()
        distinct = labels.dropna().drop_duplicates().tolist()
        fits_in_memory(
            f"The term {self.code!r}, with {len(distinct):,} levels,",
            len(distinct) * max(len(labels), len(distinct)),
            "Merge levels, or pass it as strata=.",
        )
        return patsy.builtins.C(
            pd.Series(distinct, dtype=object), getattr(value, "contrast", None), levels
        )


def learn(terms: list[patsy.Term], data: Data, env: patsy.EvalEnvironment) -> patsy.DesignInfo:
    """Learn levels, knots and centres. With an intercept, a factor keeps its reference level."""
    own = [patsy.Term([_Distinct(one.code, one.origin) for one in term.factors]) for term in terms]
    with np.errstate(all="ignore"):
        (info,) = patsy.design_matrix_builders(
            [[patsy.INTERCEPT, *own]], lambda: iter([data]), env, patsy.NAAction(NA_types=[])
        )
    return info


def build(info: patsy.DesignInfo, data: Data, n_rows: int) -> FloatArray:
    """Give patsy's matrix, without the intercept. A missing label gives NaN."""
    width = len(info.column_names) - 1
    fits_in_memory(
        f"A matrix of {n_rows:,} rows by {width:,} columns", n_rows * width, "Use fewer."
    )
    matrix, at = np.empty((n_rows, width), order="F"), 0
    with np.errstate(all="ignore"):
        values = {one: _evaluate(about, data, n_rows) for one, about in info.factor_infos.items()}
        for sub in (one for coding in info.term_codings.values() for one in coding if one.factors):
            parts = [_coded(values[one], sub.contrast_matrices.get(one)) for one in sub.factors]
            for *rest, first in product(*reversed(parts)):  # the first factor varies fastest
                matrix[:, at] = first
                for column in rest:
                    matrix[:, at] *= column
                at += 1
    return matrix


def depends_on_other_rows(info: patsy.DesignInfo, data: Data, n_rows: int) -> list[str]:
    """List the factors, such as ``I(x - x.mean())``, that code the first rows otherwise alone."""
    few, found = min(3, n_rows), []
    head = {name: values.iloc[:few] for name, values in data.items()}
    for factor, about in info.factor_infos.items():
        if factor.code in data or about.state["transforms"]:
            continue
        with np.errstate(all="ignore"):
            try:
                alone = _evaluate(about, head, few)
                same = np.allclose(alone, _evaluate(about, data, n_rows)[:few], 1e-9, 0, True)
            except (patsy.PatsyError, ValueError):
                same = False
        if not same:
            found.append(factor.code)
    return found


def _evaluate(about: patsy.FactorInfo, data: Data, n_rows: int) -> FloatArray | IntArray:
    """Give a factor's columns, or the code of each of its labels."""
    value, code = patsy.EvalFactor.eval(about.factor, about.state, data), about.factor.code
    if about.type == "categorical":
        values: Any = _codes(_labels(value), about.categories, code)
    else:
        values = np.asarray(value, dtype=float)
        values = values[:, None] if values.ndim == 1 else values
    if values.shape[:1] != (n_rows,):
        raise ValueError(
            f"The term {code!r} must give one value for each of the {n_rows} rows used, but has "
            f"shape {values.shape}. Make it a column of the data."
        )
    if about.type != "categorical" and values.shape[1:] != (about.num_columns,):
        raise ValueError(
            f"The term {code!r} had {about.num_columns} columns in the fit, but has shape "
            f"{values.shape} on these rows. Compute its columns before fitting."
        )
    return values


def _labels(value: Any) -> pd.Series:
    boxed = hasattr(value, "contrast") and hasattr(value, "levels")  # by C()
    return pd.Series(value.data if boxed else value)


def _codes(labels: pd.Series, levels: tuple[Any, ...], code: str) -> IntArray:
    codes, seen = pd.factorize(labels)
    position = {level: number for number, level in enumerate(levels)}
    unseen = [label for label in seen if label not in position]
    if unseen:
        raise ValueError(
            f"The level {listing(unseen, 3)} in {code!r} was not seen in the fit, whose levels "
            f"are {listing(levels)}."
        )
    return np.array([*(position[label] for label in seen), -1])[codes]


def _coded(values: Any, contrast: patsy.ContrastMatrix | None) -> FloatArray:
    """Give a factor's columns as rows."""
    if contrast is None:
        return values.T
    return np.pad(contrast.matrix.T, ((0, 0), (0, 1)), constant_values=np.nan).take(values, axis=1)
