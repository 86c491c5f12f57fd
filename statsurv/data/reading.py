"""The one place where a model's data are checked, and incomplete rows are dropped."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from statsurv._checks import choice, listing
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.data import columns, histories
from statsurv.data.design import Design
from statsurv.data.levels import encode, factorize, per_group
from statsurv.data.outcome import Label, Times, read_times
from statsurv.data.rank import check_rank
from statsurv.data.sample import Sample
from statsurv.data.schema import Schema
from statsurv.data.source import Equation, Source
from statsurv.data.time_terms import TimeTerms
from statsurv.data.two_phase import Cohort, read_cohort
from statsurv.estimation.follow_up import FollowUp


@dataclass(frozen=True)
class Options:
    """The keywords that all models share."""

    status: Any = None
    entry: Any = None
    strata: Any = None
    offset: Any = None
    weights: Any = None
    freq_weights: Any = None
    subject: Any = None
    start: Any = None
    time: str | None = None
    sampling: Any = None
    missing: str = "drop"


SHARED_OPTIONS = tuple(one.name for one in fields(Options))


@dataclass(frozen=True)
class Needs:
    """What a model asks of its data."""

    label: Label = None  # the meaning of the outcome's third column
    censored: Hashable = 0  # the cause that means no event
    recurrent: bool = False  # a subject may have several events
    gaps: bool = False  # a subject may be out of observation for a while
    # More options, one value for each subject. A subject that lacks one is incomplete.
    extra: Mapping[str, Any] = field(default_factory=dict)


def read_sample(
    source: Source, equations: Mapping[str, Any], options: Options, needs: Needs
) -> Sample:
    """Check everything, drop incomplete rows once for all equations, and build the matrices."""
    choice("missing", options.missing, ("drop", "raise"))
    given = _Given(source, equations, options, needs)
    keep, n_missing, cohort = given.choose_rows()
    position = np.flatnonzero(keep)
    everything = len(position) == len(keep)

    def kept(values: Any) -> Any:
        return values if everything or values is None else values.take(position)

    stratum, strata = np.zeros(len(position), dtype=np.intp), None
    if given.strata:
        stratum, strata = encode([kept(one) for one in given.strata])
        for column, labels in zip(strata.names, strata.by_column(), strict=True):
            columns.check_labels(labels, column)
    subject, ids = None, None
    if given.subject is not None:
        subject, ids = given.subject_codes if everything else factorize(kept(given.subject))
    times = Times(*(kept(getattr(given.times, one.name)) for one in fields(Times)))
    follow_up, order = histories.join(
        times,
        kept(given.start),
        kept(given.entry),
        subject,
        stratum,
        kept(source.frame.index),
        recurrent=needs.recurrent,
        gaps=needs.gaps,
    )
    if follow_up.censored.all() and not follow_up.event.any():
        raise ValueError(f"There are no events in the {len(position)} rows used: all are censored.")
    if order is not None:
        position, everything = position[order], False

    def rows(values: Any) -> Any:
        return values if everything else values.take(position)

    index, first = rows(source.frame.index), follow_up.first_row[:-1]
    frame = _as_frame({name: rows(one.array) for name, one in given.columns.items()}, index)

    def each(values: np.ndarray, what: str) -> np.ndarray:
        if not follow_up.is_long:
            return rows(values)
        return per_group(rows(values), follow_up.subject, first, frame.index, what)

    if given.times.labels is not None and given.start is not None:
        each(given.times.labels.to_numpy(), f"The {needs.label}")
    for name, values in given.extra.items():
        each(values.to_numpy(), name)
    weights = counts = np.ones(len(first))
    if given.counts is not None:
        weights = counts = each(given.counts, "freq_weights")
    if given.weights is not None:
        weights = counts * each(given.weights, "weights")
    if cohort is not None:
        weights = weights / cohort.selection.probability[cohort.selection.selected]
    designs, exog, time_terms = _learn(given.equations, frame, follow_up, options.time)
    for key, design in designs.items():
        check_rank(exog[key], design.names, follow_up, in_time=key in time_terms)
    return Sample(
        Schema(
            designs,
            strata,
            given.offset_name,
            options.offset is not None,
            options.time,
            time_terms,
            from_arrays=source.formula is None,
            outcome=given.outcome,
        ),
        follow_up,
        exog,
        np.zeros(len(position)) if given.offset is None else rows(given.offset),
        _own_copy(frame, designs, exog, is_view=everything),
        position,
        None if given.times.labels is None else columns.plain(rows(given.times.labels)).copy(),
        weights,
        counts,
        frame.index if ids is None else ids,
        {name: columns.plain(rows(values).iloc[first]) for name, values in given.extra.items()},
        source.frame.index,
        is_weighted=options.weights is not None or cohort is not None,
        has_subject=ids is not None,
        cohort=cohort,
        n_missing=n_missing,
        n_weightless=int(given.weightless.sum()),
        warnings=_warnings(follow_up, given, cohort),
        source=source,
    )


class _Given:
    """Every column that a model reads, aligned with the user's rows."""

    def __init__(
        self, source: Source, equations: Mapping[str, Any], options: Options, needs: Needs
    ) -> None:
        self.source, self.options, self.needs = source, options, needs
        self.gaps: dict[Any, BoolArray] = {}  # the rows that lack each variable
        parts, hidden = source.outcome(options.status)
        self.times = read_times(parts, needs.label, needs.censored)
        self.outcome = source.response if source.formula else str(next(iter(parts.values())).name)
        self._check_conflicts(parts)
        for role, series in parts.items():
            if role in ("time", "start", "stop") or (role == "status" and needs.label is None):
                self._require(series)
        self.equations = self._read_equations(equations)
        self.strata = [] if options.strata is None else source.columns(options.strata, "strata")
        self.subject = self._option("subject")
        self.extra = {name: source.column(value, name) for name, value in needs.extra.items()}
        for series in (*hidden, *self.strata, *self.extra.values()):
            self._require(series)
        self.entry, self.start = self._times("entry"), self._times("start")
        self.offset = self._numbers("offset")
        offset = options.offset
        self.offset_name = offset if isinstance(offset, str) else getattr(offset, "name", None)
        self.weights, self.counts = self._weights("weights"), self._weights("freq_weights")
        self.weightless = np.zeros(len(source.frame), dtype=bool)
        for values in (self.weights, self.counts):
            if values is not None:
                self.weightless |= values == 0

    def _check_conflicts(self, parts: dict[str, pd.Series]) -> None:
        options = self.options
        for name in ("entry", "start"):
            if "start" in parts and getattr(options, name) is not None:
                raise ValueError(f"{name}= conflicts with Surv(start, stop, status). Use one.")
        if options.start is not None and options.subject is None:
            raise ValueError("start= describes long data, and needs subject= to join the rows.")

    def _read_equations(self, specs: Mapping[str, Any]) -> dict[str, Equation]:
        time, source = self.options.time, self.source
        if time is not None:
            if not isinstance(time, str):
                raise TypeError("time= must be the name that stands for time in the formula.")
            # The name may also be the outcome's column, which has been read by now.
            source = replace(source, subset=None)
            source.whole = self.source.whole
            source.add(time, 1.0)
        equations = {key: source.equation(spec, key or "exog") for key, spec in specs.items()}
        if time is not None and not any(time in one.variables for one in equations.values()):
            raise ValueError(f"time={time!r} was given, but no term of the formula uses {time!r}.")
        self.variables = {v: source.frame[v] for one in equations.values() for v in one.variables}
        for equation in equations.values():
            for name in equation.required:
                self._require(self.variables[name])
        return equations

    def _require(self, series: pd.Series) -> None:
        gap = columns.is_missing(series)
        if gap.any():
            self.gaps[series.name] = gap | self.gaps.get(series.name, False)

    def _option(self, name: str) -> pd.Series | None:
        value = getattr(self.options, name)
        if value is None:
            return None
        series = self.source.column(value, name)
        self._require(series)
        return series

    def _times(self, name: str) -> FloatArray | None:
        series = self._option(name)
        if series is None:
            return None
        return columns.finite(columns.times(series, name), series, name, "Correct those rows.")

    def _numbers(self, name: str) -> FloatArray | None:
        series = self._option(name)
        if series is None:
            return None
        return columns.finite(columns.numbers(series, name), series, name, "Correct those rows.")

    def _weights(self, name: str) -> FloatArray | None:
        values, index = self._numbers(name), self.source.frame.index
        if values is None:
            return None
        columns.refuse(values < 0, index, f"{name} cannot be negative, but are", "Correct them.")
        if name == "freq_weights":
            problem = "freq_weights are counts, but are not whole numbers"
            advice = "For sampling or inverse-probability weights, use weights=."
            columns.refuse(np.abs(values - values.round()) > 1e-9, index, problem, advice)
        if self.subject is not None:
            codes = self.subject_codes[0]
            known = (codes >= 0) & ~np.isnan(values)
            _, first, group = np.unique(codes[known], return_index=True, return_inverse=True)
            per_group(values[known], group, first, index[known], name)
        return values

    @cached_property
    def subject_codes(self) -> tuple[IntArray, pd.Index]:
        return factorize(self.subject)

    @property
    def columns(self) -> dict[Any, pd.Series]:
        """What a prediction for these same rows would need."""
        strata = {one.name: one for one in self.strata if one.name not in self.variables}
        return self.variables | strata

    def choose_rows(self) -> tuple[BoolArray, int, Cohort | None]:
        """Return the rows to fit, how many are dropped as incomplete, and the two-phase cohort."""
        index, wanted = self.source.frame.index, ~self.weightless
        subject = None if self.subject is None else self.subject_codes[0]
        if self.start is not None and subject is not None:
            unused = histories.after_follow_up(self.times, self.start)
            wanted &= ~(unused & _spread(~unused, subject))
        gaps = {name: gap & wanted for name, gap in self.gaps.items()}
        if self.options.sampling is not None:
            member = np.full(len(index), -1)
            if subject is None:
                member[wanted] = np.arange(wanted.sum())
            else:
                columns.refuse(subject < 0, index, "subject is missing", "Fill it in.")
                member[wanted] = np.unique(subject[wanted], return_inverse=True)[1]
            counts = np.ones(len(index)) if self.counts is None else self.counts
            columns.refuse(np.isnan(counts), index, "freq_weights is missing", "Fill it in.")
            cohort = read_cohort(self.options.sampling, self.source, member, counts, gaps)
            return cohort.selected_rows, 0, cohort
        incomplete = np.zeros(len(index), dtype=bool)
        for name, gap in gaps.items():
            if self.options.missing == "raise":
                advice = "Fill it in, or pass missing='drop'."
                columns.refuse(gap, index, f"Column {name!r} is missing", advice)
            incomplete |= gap
        if subject is not None and not (self.needs.gaps and self.times.start is not None):
            # Dropping one row would stretch its neighbour's covariates over its time.
            incomplete = wanted & _spread(incomplete, subject)
        keep = wanted & ~incomplete
        if not keep.any():
            names = [name for name, gap in gaps.items() if gap[wanted].all()] or gaps
            why = f"a missing value in {listing(names)}" if incomplete.any() else "weights of zero"
            raise ValueError(f"No rows are left: all {len(index)} are dropped, for {why}.")
        return keep, int(incomplete.sum()), None


def _spread(rows: BoolArray, subject: IntArray) -> BoolArray:
    """Mark every row of the subjects who have one of these. The code -1 has the last place."""
    marked = np.zeros(subject.max() + 2, dtype=bool)
    marked[subject[rows]] = True
    return marked[subject]


def _as_frame(arrays: dict[Any, Any], index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(arrays, index, copy=False)


def _own_copy(
    frame: pd.DataFrame, designs: dict[str, Design], exog: dict[str, FloatArray], *, is_view: bool
) -> pd.DataFrame:
    """Part the frame from the user's data. What a matrix holds already is not held twice."""
    held = {
        name: exog[key][:, j]
        for key, design in designs.items()
        for j, name in enumerate(design.variables if design.is_plain else ())
        if frame[name].dtype == np.float64
    }
    for name in frame.columns:
        if name not in held:
            held[name] = frame[name].array.copy() if is_view else frame[name].array
    return _as_frame({name: held[name] for name in frame.columns}, frame.index)


def _learn(
    equations: dict[str, Equation], frame: pd.DataFrame, follow_up: FollowUp, time: str | None
) -> tuple[dict[str, Design], dict[str, FloatArray], dict[str, TimeTerms]]:
    if time is not None:
        # A row censored at 0 is in no risk set, so it must not make log(t) fail.
        ends, positive = follow_up.times[follow_up.stop], follow_up.times[follow_up.times > 0]
        frame = frame.assign(**{time: np.where((ends > 0) | follow_up.event, ends, positive[0])})
    designs, exog, time_terms = {}, {}, {}
    for key, equation in equations.items():
        designs[key], exog[key] = equation.learn(frame)
        if time in equation.variables and time is not None:
            time_terms[key] = TimeTerms.of(designs[key], time, frame, exog[key])
    return designs, exog, time_terms


def _warnings(follow_up: FollowUp, given: _Given, cohort: Cohort | None) -> list[str]:
    found = [] if cohort is None else list(cohort.warnings)
    unjoined = given.subject is None and given.times.start is not None and not given.needs.gaps
    if unjoined and histories.looks_long(follow_up):
        found.append(
            "Rows start where others stop, as in long data, but without subject= each row is "
            "fitted as a subject with delayed entry. If subjects have several rows, pass subject=."
        )
    return found
