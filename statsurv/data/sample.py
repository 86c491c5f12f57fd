"""The checked data of one model."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.data import columns
from statsurv.data.levels import encode, per_group
from statsurv.data.schema import Schema
from statsurv.data.source import Source
from statsurv.data.two_phase import Cohort
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.predictor import Predictor, Stepwise


@saved("sample")
@dataclass(frozen=True)
class Sample:
    """Complete rows, ordered by subject and time. Rows of zero weight are left out."""

    schema: Schema
    follow_up: FollowUp
    # One value for each row.
    exog: dict[str, FloatArray]  # by equation; terms in time are taken at the row's end
    offset: FloatArray
    frame: pd.DataFrame  # the columns that the equations, strata and offset read
    position: IntArray  # in the user's data
    labels: pd.Series | None  # causes or marks; a subject's is on its last row
    # One value for each subject.
    weights: FloatArray  # sampling weight × count ÷ probability of selection
    counts: FloatArray  # frequency weights
    ids: pd.Index  # from subject=, or else the data's index
    extra: dict[str, pd.Series]
    # About the whole.
    index: pd.Index  # of the user's data, dropped rows included
    is_weighted: bool  # by anything other than counts
    has_subject: bool
    cohort: Cohort | None
    n_missing: int  # rows dropped
    n_weightless: int
    warnings: list[str]
    source: Source | None = field(default=None, compare=False)  # to find groups=; never saved
    # The clusters that the data declare, coded as by `clusters`. They apply without groups=.
    cluster: IntArray | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "source": None}

    def count(self, subjects: BoolArray | None = None) -> int:
        """Count subjects, with their frequency weights."""
        return round(float(self.counts.sum() if subjects is None else self.counts @ subjects))

    def predictor(self, key: str = "") -> Predictor:
        """Make one equation's predictor, for a solver."""
        if key not in self.schema.time_terms:
            return Stepwise(self.exog[key], self.offset)
        terms, times = self.schema.time_terms[key], self.follow_up.times
        return terms.predictor(self.frame, times, self.exog[key], self.offset)

    def refuse(self, subjects: BoolArray, problem: str, advice: str) -> None:
        """Raise if any subject is at fault, naming its rows."""
        if subjects.any():
            columns.refuse(self.follow_up.by_row(subjects), self.frame.index, problem, advice)

    def clusters(self, groups: Any) -> IntArray:
        """Code `groups=` for each subject, or for each member of a two-phase cohort."""
        source = self.source
        if source is None:
            source = Source.of_arrays(pd.Series(0, index=self.index), None)
        given = source.columns(groups, "groups")
        if self.cohort is None:
            rows, unit = self.position, self.follow_up.subject
        else:
            rows = np.flatnonzero(self.cohort.member >= 0)
            unit = self.cohort.member[rows]
        codes, index = encode([one.iloc[rows] for one in given])[0], self.index[rows]
        columns.refuse(codes < 0, index, "groups is missing", "Give every subject a cluster.")
        if codes.max() == 0:
            raise ValueError("groups has one value only; a covariance needs several clusters.")
        return per_group(codes, unit, np.unique(unit, return_index=True)[1], index, "groups")
