"""The table of a paper: a line for each level of each variable."""

import re
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from statsurv._checks import suggestion, warn
from statsurv.data.formula.design import Design
from statsurv.models.base.covariates import design_of, has_reference
from statsurv.models.base.fit import Fit

NUMBERS = ["coef", "ci_lower", "ci_upper", "pvalue"]
FACTOR_CALLS = r"C|factor|as\.factor|relevel|(pd\.)?q?cut"  # whose levels say all the rest


def tabulate(
    fit: Fit, equations: list[str], numbers: pd.DataFrame, labels: Any, neutral: float
) -> pd.DataFrame:
    """Give `NUMBERS` their variable, level and counts. A reference level has `neutral`.

    `numbers` has a row for each coefficient of these equations.
    """
    labels, lines, known = read_labels(fit, labels), [], fit.covariates.counts
    left = numbers[NUMBERS].to_numpy(dtype=float)
    for key in equations:
        design = design_of(fit.schema, key)
        own, left = np.split(left, [len(design.names)])
        for term in design.terms:
            variable, counts = _variable(design, term, labels), known.get((key, term))
            for place, level, j in _levels(design, term):
                values = (neutral, np.nan, np.nan, np.nan) if j is None else own[j]
                size = counts[place] if counts else (np.nan, np.nan)
                lines.append((labels.get(key, key), variable, level, *size, *values))
    keys = ["equation", "variable", "level", "subjects", "events"]
    table = pd.DataFrame(lines, columns=[*keys, *NUMBERS])
    return table if len(fit.estimator.data.terms) > 1 else table.drop(columns="equation")


def read_labels(fit: Fit, labels: Any) -> Mapping[Hashable, str]:
    """Check the user's names for columns and terms. One mapping may serve several models."""
    if labels is None:
        return {}
    if not isinstance(labels, Mapping | pd.Series):
        raise TypeError("labels must map columns or terms to names, as in {'arm': 'Treatment'}.")
    designs = fit.schema.designs.values()
    names = [name for one in designs for name in (*one.variables, *one.terms)]
    names += [name for one in designs for term in one.terms for name in one.factor_labels(term)]
    unspaced = {str(name).replace(" ", ""): name for name in names}
    found = {
        key if key in names else unspaced.get(str(key).replace(" ", ""), key): str(value)
        for key, value in labels.items()
    }
    unlabelled = [name for name in names if name not in found]
    for key in found:
        if key not in names and (hint := suggestion(key, unlabelled, cutoff=0.85)):
            warn(f"labels names {key!r}, which the model does not have.{hint}")
    return found


def _variable(design: Design, term: str, labels: Mapping[Hashable, str]) -> str:
    if term in labels:
        return labels[term]
    factors = zip(design.factor_labels(term), design.factor_variables(term), strict=True)
    return " × ".join(_factor(name, read, labels) for name, read in factors)


def _factor(name: str, read: list[Hashable], labels: Mapping[Hashable, str]) -> str:
    if name in labels:
        return labels[name]
    if len(read) == 1:
        column = re.escape(str(read[0]))
        quoted = rf"({column}|`{column}`|Q\(['\"]{column}['\"]\))"
        if re.fullmatch(rf"{quoted}|({FACTOR_CALLS})\({quoted}(,.*)?\)", name):
            return labels.get(read[0], str(read[0]))
    names = {str(one): labels[one] for one in read if one in labels}
    return re.sub(r"(?<![\w.])\w+(?![\w(=])", lambda word: names.get(word[0], word[0]), name)


def _name(level: Hashable) -> str:
    """Show whole numbers as such, though missing values made their column one of floats."""
    return str(level).removesuffix(".0") if isinstance(level, float) else str(level)


def _levels(design: Design, term: str) -> Iterator[tuple[int, str, int | None]]:
    """Give each line's place among the counts, its level, and its column if it has one."""
    columns = design.terms[term]
    if has_reference(design, term) and (factor := design.factor_levels(term)):
        assert factor.reference is not None
        yield factor.reference, _name(factor.levels[factor.reference]), None
        others = [at for at in range(len(factor.levels)) if at != factor.reference]
        yield from (
            (at, _name(factor.levels[at]), j) for at, j in zip(others, columns, strict=True)
        )
        return
    pattern = ":".join(rf"{re.escape(one)}(?:\[(.*?)\])?" for one in design.factor_labels(term))
    for place, j in enumerate(columns):
        found = re.fullmatch(pattern, design.names[j])
        parts = [one.removeprefix("T.") for one in found.groups() if one] if found else None
        yield place, design.names[j] if parts is None else " × ".join(parts), j
