"""The checked data of one model."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from statsurv._checks import listing
from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.data import columns, frames
from statsurv.data.formula.design import Design
from statsurv.data.formula.rows import Rows
from statsurv.data.levels import encode, per_group
from statsurv.data.rank import check_rank
from statsurv.data.schema import Schema
from statsurv.data.source import Source
from statsurv.data.two_phase import Cohort
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.predictor import Predictor, Stepwise


@saved("sample.pieces")
@dataclass(frozen=True)
class Pieces:
    """How histories were cut where a weight or a stratum changes. Solvers see each piece alone."""

    whole: FollowUp  # of the real subjects
    subject: IntArray  # of each piece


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
    pieces: Pieces | None = None  # if given, a "subject" above is a piece of one

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "source": None}

    @property
    def histories(self) -> FollowUp:
        """The follow-up of the real subjects, however it was cut."""
        return self.follow_up if self.pieces is None else self.pieces.whole

    def count(self, subjects: BoolArray | None = None) -> int:
        """Count real subjects, with their frequency weights. One with a marked piece counts."""
        if self.pieces is None:
            return round(float(self.counts.sum() if subjects is None else self.counts @ subjects))
        if subjects is not None and len(subjects) == len(self.pieces.subject):
            subjects = np.bincount(self.pieces.subject, subjects) > 0
        return self.pieces.whole.n_subjects if subjects is None else int(subjects.sum())

    def predictor(self, key: str = "") -> Predictor:
        """Make one equation's predictor, for a solver."""
        if key not in self.schema.time_terms:
            return Stepwise(self.exog[key], self.offset)
        terms, times = self.schema.time_terms[key], self.follow_up.times
        return terms.predictor(self.frame, times, self.exog[key], self.offset)

    def check_rank(self) -> None:
        """Refuse covariates whose effects cannot be told apart."""
        for key, design in self.schema.designs.items():
            in_time = key in self.schema.time_terms
            check_rank(self.exog[key], design.names, self.follow_up, in_time=in_time)

    def refuse(self, subjects: BoolArray, problem: str, advice: str) -> None:
        """Raise if any subject is at fault, naming its rows."""
        if subjects.any():
            columns.refuse(self.follow_up.by_row(subjects), self.frame.index, problem, advice)

    def by_subject(self, values: FloatArray) -> pd.DataFrame:
        """Label a row of values for each subject, adding up those of its pieces."""
        table = pd.DataFrame(values, self.ids)
        return table if self.pieces is None else table.groupby(level=0, sort=False).sum()

    def with_values(self, changes: Mapping[Hashable, object]) -> tuple[pd.DataFrame, FloatArray]:
        """Give the fitted rows with some columns set to one value, and their offset."""
        if changes and self.pieces is not None:
            raise ValueError(
                "Curves cannot be averaged over subjects whose weights or strata change. Use "
                "predict() with the covariates of interest."
            )
        read = [one.types for one in self.schema.designs.values()]
        for types in (*read, *(one.types for one in self.schema.computed)):
            for term, variable in types.items():
                if changed := [name for name in variable.sources if name in changes]:
                    raise ValueError(
                        f"{listing(changed)} cannot be set, since the value of {term!r} on a row "
                        "depends on the other rows."
                    )
        frame, offset = self.frame.copy(), self.offset
        for name, value in changes.items():
            frame[name] = value
        if any(
            one.code == self.schema.offset and one.types.keys() & changes.keys()
            for one in self.schema.computed
        ):
            offset = self.schema.read_offset(frame)
        return frame, offset

    def column(self, value: Any, option: str) -> pd.Series:
        """Read an option that is given after the model is built, for all the user's rows."""
        return self._source_of(value, option).column(value, option)

    def columns(self, value: Any, option: str) -> list[pd.Series]:
        """Do as `column` does, for an option that may be several columns."""
        return self._source_of(value, option).columns(value, option)

    def _source_of(self, value: Any, option: str) -> Source:
        if self.source is not None and self.source.formula is not None:
            return self.source
        source = self.source or Source(pd.DataFrame(index=self.index))
        several = isinstance(value, list | tuple) and len(value) != len(self.index)
        names = list(value) if several else [value]
        if absent := [one for one in names if isinstance(one, str) and one not in source.labels]:
            why = "was copied or loaded, and no longer has the frame"
            raise ValueError(
                f"{option}= names the column {listing(absent)}, but this model "
                f"{'was built from arrays' if self.schema.from_arrays else why}. Pass the values "
                f"instead, as in {option}=data[{absent[0]!r}]."
            )
        return source

    def clusters(self, groups: Any) -> IntArray:
        """Code `groups=` for each subject, or for each member of a two-phase cohort."""
        given = self.columns(groups, "groups")
        if self.cohort is None:
            codes = self.code_clusters(given, self.position, self.histories.subject)
            codes = codes if self.pieces is None else codes[self.pieces.subject]
        else:
            rows = np.flatnonzero(self.cohort.member >= 0)
            codes = self.code_clusters(given, rows, self.cohort.member[rows])
        is_declared = self.source is not None and self.source.cluster and self.cluster is not None
        if is_declared and not np.array_equal(codes, np.asarray(self.cluster)):
            raise ValueError("groups= conflicts with cluster() in the formula. Use one.")
        return codes

    def code_clusters(self, given: list[pd.Series], rows: IntArray, unit: IntArray) -> IntArray:
        """Code the cluster of each unit, from the user's `rows` and the unit of each."""
        codes, index = encode([one.iloc[rows] for one in given])[0], self.index[rows]
        columns.refuse(codes < 0, index, "groups is missing", "Give every subject a cluster.")
        if codes.max() == 0:
            raise ValueError("groups has one value only; a covariance needs several clusters.")
        return per_group(codes, unit, np.unique(unit, return_index=True)[1], index, "groups")


def own_copy(
    rows: Rows, designs: dict[str, Design], exog: dict[str, FloatArray], *, is_view: bool
) -> pd.DataFrame:
    """Part the columns from the user's data. What a matrix holds already is not held twice."""
    held: dict[Hashable, np.ndarray | pd.api.extensions.ExtensionArray] = {}
    for key, design in designs.items():
        names = design.variables if design.is_plain else []
        are_floats = [rows.data[name].dtype == np.float64 for name in names]
        if names == list(rows.data) and all(are_floats):
            return pd.DataFrame(exog[key], rows.index, frames.column_index(names), copy=False)
        held |= {name: exog[key][:, j] for j, name in enumerate(names) if are_floats[j]}
    for name, series in rows.data.items():
        if name not in held:
            values = series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array
            held[name] = values.copy() if is_view else values
    return pd.DataFrame({name: held[name] for name in rows.data}, rows.index, copy=False)
