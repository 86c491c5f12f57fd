"""What tables and effects need to know of the covariates. It describes no single subject."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from statsurv._saved import saved
from statsurv._typing import BoolArray
from statsurv.data import columns
from statsurv.data.formula.design import Design, FactorLevels
from statsurv.data.sample import Sample
from statsurv.data.schema import Schema
from statsurv.inference.covariance import NO_DATA

PERCENTILES = (0.01, 0.5, 0.99)
MOST_LABELS = 30  # more, in a column that is no factor of the model, may identify subjects


class Counted(NamedTuple):
    """The rows that an equation describes, and those of them that end in its event."""

    at_risk: BoolArray | bool
    events: BoolArray


@saved("covariates.values")
class Values(NamedTuple):
    """A column's levels, with the reference first, or its `PERCENTILES`."""

    values: list[Hashable]
    is_discrete: bool
    is_factor: bool = False  # so that the design lists these values too

    @property
    def typical(self) -> Hashable:
        return self.values[0 if self.is_discrete else 1]


@saved("covariates")
@dataclass(frozen=True)
class Covariates:
    # Subjects and events, by equation and term: for each level of a factor, or else each column.
    counts: dict[tuple[str, str], list[tuple[int, int]]]
    columns: dict[Hashable, Values]

    @classmethod
    def of(
        cls,
        sample: Sample,
        equations: Iterable[str],
        counted: Callable[[str], Counted],
        with_values: bool,
    ) -> Self:
        seen, counts = sample.follow_up, {}
        for key in equations:
            at_risk, events = counted(key)
            events = events * seen.by_row(sample.counts)
            for term in design_of(sample.schema, key).terms:
                counts[key, term] = [
                    (sample.count(seen.by_subject(rows * at_risk * 1) > 0), round(events @ rows))
                    for rows in _groups(sample, key, term)
                ]
        return cls(counts, _typical_values(sample) if with_values else {})

    def anonymous(self) -> Self:
        """Copy it for a result without data."""
        kept = {
            name: one
            for name, one in self.columns.items()
            if one.is_factor or len(one.values) <= MOST_LABELS
        }
        return replace(self, columns=kept)

    def any_value(self, name: Hashable, design: Design) -> Hashable:
        """Give a value that a design accepts, for a column that cancels from a ratio."""
        if name in self.columns:
            return self.columns[name].typical
        if design.types[name].kind not in "fi":
            raise ValueError(NO_DATA)
        return 1.0


def design_of(schema: Schema, equation: str) -> Design:
    """Give an equation's design, which it may share with the others."""
    return schema.designs.get(equation) or next(iter(schema.designs.values()))


def has_reference(design: Design, term: str) -> bool:
    """Tell whether a term is a factor whose coefficients compare each other level with one."""
    factor = design.factor_levels(term)
    if factor is None or factor.reference is None:
        return False
    others = np.delete(factor.contrast, factor.reference, axis=0)
    return np.array_equal(others, np.eye(len(others)))


def _groups(sample: Sample, key: str, term: str) -> Iterable[BoolArray]:
    """Mark the rows that each line of a term's table describes."""
    design = design_of(sample.schema, key)
    if has_reference(design, term) and (factor := design.factor_levels(term)):
        codes = design.level_codes(term, _rows(sample))
        return (codes == code for code in range(len(factor.levels)))
    x = sample.exog.get(key, next(iter(sample.exog.values())))[:, design.terms[term]]
    if design.is_categorical(term) and np.isin(x, (0, 1)).all():
        return x.T == 1
    return np.ones(x.T.shape, dtype=bool)


def _rows(sample: Sample) -> pd.DataFrame:
    time, seen = sample.schema.time, sample.follow_up
    return sample.frame.assign(**{time: seen.times[seen.stop]}) if time else sample.frame


def _typical_values(sample: Sample) -> dict[Hashable, Values]:
    factors = {
        read[0]: factor
        for design in sample.schema.designs.values()
        for term in design.terms
        if (factor := design.factor_levels(term)) and len(read := design.term_variables(term)) == 1
    }
    named = [name for name in sample.schema.variables if name in sample.frame.columns]
    return {name: _values(sample, name, factors.get(name)) for name in named}


def _values(sample: Sample, name: Hashable, factor: FactorLevels | None) -> Values:
    series = columns.plain(sample.frame[name]).dropna()
    distinct = series.drop_duplicates()
    if factor is not None and set(factor.levels) == set(distinct):
        first = factor.levels[factor.reference or 0]
        return Values([first, *(one for one in factor.levels if one != first)], True, True)
    if len(distinct) <= 2 or series.dtype.kind not in "fiMm":
        return Values(pd.Categorical(distinct).remove_unused_categories().categories.tolist(), True)
    order = series.argsort().to_numpy()
    counts = sample.follow_up.by_row(sample.counts)[sample.frame[name].notna().to_numpy()]
    reached = counts[order].cumsum()
    at = order[reached.searchsorted(np.multiply(PERCENTILES, reached[-1]))]
    return Values(series.iloc[at].tolist(), False)
