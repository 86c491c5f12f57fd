"""The one place where a model's data are checked, and incomplete rows are dropped."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from statsurv._checks import choice, listing
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.data import columns, histories
from statsurv.data.design import Design
from statsurv.data.levels import Levels, encode, factorize, per_group
from statsurv.data.outcome import Label, Times, read_times
from statsurv.data.sample import Sample
from statsurv.data.schema import Schema
from statsurv.data.source import Equation, Source
from statsurv.data.time_terms import TimeTerms
from statsurv.data.two_phase import Cohort, read_cohort
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.linalg import first_dependence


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
    if not len(source.frame):
        raise ValueError("The data have no rows.")
    given = _Given(source, equations, options, needs)
    keep, n_missing, cohort = given.choose_rows()
    position = np.flatnonzero(keep)
    everything = len(position) == len(keep)

    def kept(values: Any) -> Any:
        return values if everything or values is None else values[keep]

    stratum, strata = np.zeros(len(position), dtype=np.intp), None
    if given.strata:
        stratum, strata = encode([kept(one) for one in given.strata])
    subject, ids = (None, None) if given.subject is None else factorize(kept(given.subject))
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

    frame, first = rows(given.frame()), follow_up.first_row[:-1]

    def each(values: np.ndarray, what: str) -> np.ndarray:
        if not follow_up.is_long:
            return rows(values)
        return per_group(rows(values), follow_up.subject, first, frame.index, what)

    if not everything:
        frame = frame.copy()
    if given.times.labels is not None and given.start is not None:
        each(given.times.labels.to_numpy(), f"The {needs.label}")
    for name, values in given.extra.items():
        each(values.to_numpy(), name)
    counts = each(given.counts, "freq_weights")
    weights = counts * each(given.weights, "weights")
    if cohort is not None:
        weights /= cohort.selection.probability[cohort.selection.selected]
    designs, exog, time_terms = _learn(given.equations, frame, follow_up, options.time)
    for key, design in designs.items():
        _check_rank(exog[key], design, follow_up, strata, key in time_terms)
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
        rows(given.offset),
        frame,
        position,
        None if given.times.labels is None else columns.plain(rows(given.times.labels)),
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
        self.offset = self._numbers("offset", 0.0)
        offset = options.offset
        self.offset_name = offset if isinstance(offset, str) else getattr(offset, "name", None)
        self.weights, self.counts = self._weights("weights"), self._weights("freq_weights")
        self.weightless = (self.weights == 0) | (self.counts == 0)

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
        self.variables = source.frame[list({v: 0 for e in equations.values() for v in e.variables})]
        for equation in equations.values():
            for name in equation.required:
                self._require(self.variables[name])
        return equations

    def _require(self, series: pd.Series) -> None:
        gap = series.isna().to_numpy()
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

    def _numbers(self, name: str, default: float) -> FloatArray:
        series = self._option(name)
        if series is None:
            return np.full(len(self.source.frame), default)
        return columns.finite(columns.numbers(series, name), series, name, "Correct those rows.")

    def _weights(self, name: str) -> FloatArray:
        values, index = self._numbers(name, 1.0), self.source.frame.index
        if getattr(self.options, name) is None:
            return values
        columns.refuse(values < 0, index, f"{name} cannot be negative, but are", "Correct them.")
        if name == "freq_weights":
            problem = "freq_weights are counts, but are not whole numbers"
            advice = "For sampling or inverse-probability weights, use weights=."
            columns.refuse(np.abs(values - values.round()) > 1e-9, index, problem, advice)
        if self.subject is not None:
            codes = factorize(self.subject)[0]
            known = (codes >= 0) & ~np.isnan(values)
            _, first, group = np.unique(codes[known], return_index=True, return_inverse=True)
            per_group(values[known], group, first, index[known], name)
        return values

    def frame(self) -> pd.DataFrame:
        """Copy the columns that a prediction for these same rows would need."""
        frame = self.variables.copy()
        for series in self.strata:
            if series.name not in frame.columns:
                frame[series.name] = series.array.copy()
        return frame

    def choose_rows(self) -> tuple[BoolArray, int, Cohort | None]:
        """Return the rows to fit, how many are dropped as incomplete, and the two-phase cohort."""
        index, wanted = self.source.frame.index, ~self.weightless
        subject = None if self.subject is None else factorize(self.subject)[0]
        if self.start is not None and subject is not None:
            unused = histories.after_follow_up(self.times, self.start)
            wanted &= ~(unused & np.isin(subject, subject[~unused]))
        gaps = {name: gap & wanted for name, gap in self.gaps.items()}
        if self.options.sampling is not None:
            member = np.full(len(index), -1)
            if subject is None:
                member[wanted] = np.arange(wanted.sum())
            else:
                columns.refuse(subject < 0, index, "subject is missing", "Fill it in.")
                member[wanted] = np.unique(subject[wanted], return_inverse=True)[1]
            columns.refuse(np.isnan(self.counts), index, "freq_weights is missing", "Fill it in.")
            cohort = read_cohort(self.options.sampling, self.source, member, self.counts, gaps)
            return cohort.selected_rows, 0, cohort
        incomplete = np.zeros(len(index), dtype=bool)
        for name, gap in gaps.items():
            if self.options.missing == "raise":
                advice = "Fill it in, or pass missing='drop'."
                columns.refuse(gap, index, f"Column {name!r} is missing", advice)
            incomplete |= gap
        if subject is not None and not (self.needs.gaps and self.times.start is not None):
            # Dropping one row would stretch its neighbour's covariates over its time.
            incomplete = wanted & np.isin(subject, subject[incomplete])
        keep = wanted & ~incomplete
        if not keep.any():
            why = f"a missing value in {listing(gaps)}" if incomplete.any() else "weights of zero"
            raise ValueError(f"No rows are left: all {len(index)} are dropped, for {why}.")
        return keep, int(incomplete.sum()), None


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


def _check_rank(
    x: FloatArray, design: Design, follow_up: FollowUp, strata: Levels | None, in_time: bool
) -> None:
    """Refuse a column that the others and the baselines span."""
    if not x.shape[1]:
        return
    centre = np.ones(len(x)) @ x / len(x)
    x = x - centre
    spread = np.einsum("ij,ij->j", x, x)
    # Terms in time are seen here at one time only, so the solver has the last word on them.
    constant = (spread <= len(x) * (1e-13 * centre) ** 2) & (not in_time or not centre.any())
    if constant.any():
        raise ValueError(
            f"The covariate {listing(np.array(design.names)[constant])} is constant in the "
            f"{len(x)} rows used. Remove it: the baseline takes the place of an intercept."
        )
    if in_time:
        return
    within = ""
    if strata is not None:
        x, within = _within_strata(x, follow_up), " within the strata that have events"
    dependent = first_dependence(x.T @ x / np.sqrt(np.outer(spread, spread)))
    if dependent:
        *others, name = (design.names[j] for j in dependent)
        fault = f"collinear with {listing(others)}" if others else "constant"
        raise ValueError(
            f"The covariate {name!r} is {fault}{within}, so its effect cannot be estimated. "
            "Remove it. (A full set of dummies or splines is collinear with the baseline.)"
        )


def _within_strata(x: FloatArray, follow_up: FollowUp) -> FloatArray:
    stratum: IntArray = follow_up.by_row(follow_up.stratum)
    events = follow_up.event | follow_up.by_row(~follow_up.censored)
    means = np.column_stack([np.bincount(stratum, values) for values in x.T])
    x = x - (means / np.bincount(stratum)[:, None])[stratum]
    x[np.bincount(stratum, events)[stratum] == 0] = 0.0
    return x


def _warnings(follow_up: FollowUp, given: _Given, cohort: Cohort | None) -> list[str]:
    found = [] if cohort is None else list(cohort.warnings)
    unjoined = given.subject is None and given.times.start is not None and not given.needs.gaps
    if unjoined and histories.looks_long(follow_up):
        found.append(
            "Rows start where others stop, as in long data, but without subject= each row is "
            "fitted as a subject with delayed entry. If subjects have several rows, pass subject=."
        )
    return found
