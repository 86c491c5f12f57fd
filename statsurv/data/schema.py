"""What a fit remembers of its columns, so that it can read new rows."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from statsurv._checks import listing
from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.data import columns, frames
from statsurv.data.formula.design import Design
from statsurv.data.formula.equation import Computed
from statsurv.data.levels import Levels, factorize, per_group
from statsurv.data.outcome import Label
from statsurv.data.time_terms import TimeTerms


@dataclass(frozen=True)
class NewRows:
    """Rows to predict for. With covariate paths, several rows make one curve."""

    index: pd.Index  # one label for each curve
    valid: BoolArray  # (curves,) nothing is missing
    stratum: IntArray  # (curves,)
    curve: IntArray  # for each row, in order, the curve that it belongs to
    start: FloatArray  # a row's covariates hold on (start, stop]
    stop: FloatArray
    exog: dict[str, FloatArray]  # 0 on the rows of a curve that is not valid
    offset: FloatArray
    frame: pd.DataFrame
    is_path: bool = False


@saved("outcome-columns")
@dataclass(frozen=True)
class OutcomeColumns:
    """How a fit read its outcome, so that it can read that of other data."""

    code: str | None  # the formula's left side
    label: Label
    censored: Hashable
    options: dict[str, str | None]  # the column of each that was given; None for an array


@saved("schema")
@dataclass(frozen=True)
class Schema:
    """The designs, strata and offset of a model. It holds no data."""

    designs: dict[str, Design]
    strata: Levels | None = None
    offset: Hashable = None  # its column's name, if it was given by name
    has_offset: bool = False
    time: str | None = None
    time_terms: dict[str, TimeTerms] = field(default_factory=dict)
    from_arrays: bool = False
    outcome: str = "time"  # the left side, for the summary
    computed: tuple[Computed, ...] = ()  # strata and offsets that the formula makes from columns
    response: OutcomeColumns | None = None  # format 1 did not keep it

    @property
    def variables(self) -> list[Hashable]:
        """The columns that the equations read."""
        used = (name for design in self.designs.values() for name in design.variables)
        return [name for name in dict.fromkeys(used) if name != self.time]

    def frame(self, new: Any) -> pd.DataFrame:
        """Read new data as a frame. A model fitted to arrays takes an array as well."""
        if isinstance(new, pd.Series):
            new = new.to_frame() if [new.name] == self.variables else new.to_frame().T
        if isinstance(new, dict) and all(np.ndim(value) == 0 for value in new.values()):
            new = pd.DataFrame(new, index=[0])
        if self.from_arrays and isinstance(new, np.ndarray | list | tuple):
            width = len(self.variables)
            array = (
                np.reshape(new, (-1, 1)) if width == 1 and np.ndim(new) < 2 else np.atleast_2d(new)
            )
            if array.shape[1:] != (width,):
                raise ValueError(
                    f"The new rows need {width} columns ({listing(self.variables)}), but have "
                    f"shape {array.shape}."
                )
            new = pd.DataFrame(array, columns=self.variables)
        return frames.as_frame(new, "The new data")

    def read(
        self,
        new: Any,
        *,
        strata: Any = None,
        offset: Any = None,
        subject: Any = None,
        start: Any = None,
    ) -> NewRows:
        """Check new rows and build their matrices."""
        frame = self.frame(new)
        if not len(frame):
            raise ValueError("The new data have no rows.")
        stratum, shift = self._strata(frame, strata), self.read_offset(frame, offset)
        index, curve = frame.index, np.arange(len(frame), dtype=np.intp)
        begin, end = np.full(len(frame), -np.inf), np.full(len(frame), np.inf)
        is_path = subject is not None or start is not None
        if is_path:
            index, order, curve, begin, end = _read_paths(frame, subject, start)
            frame, shift = frame.iloc[order], shift[order]
            first = np.flatnonzero(np.isinf(begin))
            stratum = per_group(stratum[order], curve, first, frame.index, "The stratum")
        exog = {}
        for key, design in self.designs.items():
            # Terms in time are built again at each jump; any time shows which rows are complete.
            varying = self.time_terms.get(key)
            rows = frame.assign(**{varying.time: varying.span[1]}) if varying else frame
            exog[key] = design.build(rows)
        missing = np.isnan(shift + sum(x.sum(axis=1) for x in exog.values()))
        valid = (np.bincount(curve, missing) == 0) & (stratum >= 0)
        for values in (shift, *exog.values()):
            values[~valid[curve]] = 0.0
        stratum = np.maximum(stratum, 0)
        return NewRows(index, valid, stratum, curve, begin, end, exog, shift, frame, is_path)

    def _column(self, frame: pd.DataFrame, name: Hashable, purpose: str) -> pd.Series:
        for one in self.computed:
            if one.code == name and name not in frame.columns:
                return one.on(frame)
        return columns.column(frame, name, purpose)

    def _strata(self, frame: pd.DataFrame, given: Any) -> IntArray:
        if self.strata is None:
            if given is not None:
                raise ValueError("strata= was given, but the model was fitted without strata.")
            return np.zeros(len(frame), dtype=np.intp)
        if given is None:
            purpose = "The model has strata, so a prediction without strata="
            values = [self._column(frame, name, purpose) for name in self.strata.names]
        else:
            several = given if len(self.strata.names) > 1 else [given]
            several = (
                [given[name] for name in given] if isinstance(given, pd.DataFrame) else several
            )
            values = [columns.resolve(one, frame, "strata") for one in several]
        return self.strata.find(values, "stratum")

    def read_offset(self, frame: pd.DataFrame, given: Any = None) -> FloatArray:
        """Give the offset of new rows."""
        if given is None and not self.has_offset:
            return np.zeros(len(frame))
        if given is None:
            name = "offset" if self.offset is None else self.offset
            series = self._column(
                frame, name, "The model has an offset, so a prediction without offset="
            )
        else:
            given = np.full(len(frame), given) if isinstance(given, int | float) else given
            series = columns.resolve(given, frame, "offset")
        return columns.finite(columns.numbers(series, "offset"), series, "offset", "Correct it.")


def _read_paths(
    frame: pd.DataFrame, subject: Any, start: Any
) -> tuple[pd.Index, IntArray, IntArray, FloatArray, FloatArray]:
    if start is None:
        raise ValueError("A covariate path needs start=, the time from which each row holds.")
    begin = columns.times(columns.resolve(start, frame, "start"), "start")
    curve, labels = np.zeros(len(frame), dtype=np.intp), pd.Index([0])
    if subject is not None:
        curve, labels = factorize(columns.resolve(subject, frame, "subject"))
    problem = "A covariate path needs subject and start, but one is missing"
    columns.refuse((curve < 0) | ~np.isfinite(begin), frame.index, problem, "Fill it in.")
    order = np.lexsort((begin, curve))
    curve, begin, index = curve[order], begin[order], frame.index[order]
    is_first = np.diff(curve, prepend=-1) != 0
    columns.refuse(
        np.where(is_first, begin > 0, begin == np.roll(begin, 1)),
        index,
        "A covariate path must begin at 0 and its rows cannot overlap, but start breaks this",
        "Give each path a row that starts at 0, and each later row its own start.",
    )
    end = np.where(np.roll(is_first, -1), np.inf, np.roll(begin, -1))
    return labels, order, curve, np.where(is_first, -np.inf, begin), end
