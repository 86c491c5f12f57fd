"""Every column that a model reads, and the choice of the rows that it can use."""

from collections.abc import Hashable, Mapping
from copy import copy
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from statsurv._checks import listing
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.data import columns, histories, labels, losses
from statsurv.data.formula.equation import Computed, Equation
from statsurv.data.levels import encode, factorize, per_group
from statsurv.data.outcome import Label, read_times
from statsurv.data.source import Source
from statsurv.data.two_phase import Cohort, read_cohort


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
    # The column of clusters, for a model of them. A two-phase design then selects whole clusters.
    cluster: Any = None
    full_rank: bool = True  # False leaves the check to `fit`, since a penalized fit needs none


class Inputs:
    """Every column that a model reads, aligned with the user's rows."""

    def __init__(
        self, source: Source, equations: Mapping[str, Any], options: Options, needs: Needs
    ) -> None:
        self.source, self.options, self.needs = source, options, needs
        parts, hidden = source.outcome(options.status)
        self.gaps = dict(hidden)  # the rows that lack each variable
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
        self.cluster = self._read_cluster()
        for series in (*self.strata, *self.extra.values()):
            self._require(series)
        self.blank = self._find_blank_rows(parts)
        self.warnings = [
            *source.warnings,
            *(w for e in self.equations.values() for w in e.warnings),
        ]
        if isinstance(options.status, str) and needs.label is None:
            self.warnings += labels.doubts_of_status_name(parts["status"])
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
            source, left = copy(source), self.times.left
            source.add(time, np.where(left > 0, left, 1.0))
        equations = {
            key: source.equation(spec, key or "exog", time=time) for key, spec in specs.items()
        }
        if time is not None and not any(time in one.variables for one in equations.values()):
            raise ValueError(f"time={time!r} was given, but no term of the formula uses {time!r}.")
        self.variables = {k: v for one in equations.values() for k, v in one.columns.items()}
        for equation in equations.values():
            for name, gap in equation.gaps.items():
                self._note_gap(name, gap)
        return equations

    def _read_cluster(self) -> list[pd.Series]:
        source, own = self.source, self.needs.cluster
        if own is not None and source.cluster:
            raise ValueError(
                "This model has its own clusters, so remove cluster() from the formula."
            )
        found = (
            [*map(source.lookup, source.cluster)] if own is None else source.columns(own, "groups")
        )
        for series in found:
            self._require(series)
        return found

    def _find_blank_rows(self, parts: dict[str, pd.Series]) -> BoolArray:
        """Find the rows with no time and no covariate, as spreadsheets leave them."""
        blank = np.isnan(self.times.left)
        if not blank.any():
            return blank
        endless = blank.copy()
        others = [one for name, one in self.variables.items() if name != self.options.time]
        for series in others or [one for _, one in self.source.frame.items()]:
            blank &= columns.is_missing(series)
        if "left" in parts:
            names = parts["left"].name, parts["right"].name
            columns.refuse(
                endless & ~blank,
                self.source.frame.index,
                "An interval needs at least one end, but both {!r} and {!r} are missing".format(
                    *names
                ),
                "Remove those rows: they say nothing about the event.",
            )
            self._note_gap(names[0], blank)
        elif self.needs.label is None:
            blank &= columns.is_missing(parts["status"])
        return blank

    def _require(self, series: pd.Series) -> None:
        self._note_gap(series.name, columns.is_missing(series))

    def _note_gap(self, name: Hashable, gap: BoolArray) -> None:
        if gap.any():
            self.gaps[name] = gap | self.gaps.get(name, False)

    @property
    def may_split(self) -> bool:
        """Whether weights and strata may change between a subject's rows.

        They may in Cox's model and in rates, where each row enters the likelihood by itself.
        """
        options, needs = self.options, self.needs
        by_subject = (options.freq_weights, options.sampling, needs.extra or None)
        has_rows = self.subject is not None and self.times.start is not None
        return has_rows and needs.gaps and all(one is None for one in by_subject)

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
        if self.subject is not None and not self.may_split:
            codes = self.subject_codes[0]
            known = (codes >= 0) & ~np.isnan(values)
            _, first, group = np.unique(codes[known], return_index=True, return_inverse=True)
            per_group(values[known], group, first, index[known], name)
        return values

    @cached_property
    def subject_codes(self) -> tuple[IntArray, pd.Index]:
        return factorize(self.subject)

    @property
    def columns(self) -> dict[Hashable, pd.Series]:
        """What a prediction for these same rows would need."""
        source = self.source
        strata = {one.name: one for one in self.strata if one.name not in source.computed}
        read = {name: source.lookup(name) for one in self.computed for name in one.types}
        return self.variables | {
            k: v for k, v in (strata | read).items() if k not in self.variables
        }

    @property
    def computed(self) -> tuple[Computed, ...]:
        """The strata and offset that the formula computes."""
        names = [*(one.name for one in self.strata), self.offset_name]
        return tuple(one for name, one in self.source.computed.items() if name in names)

    def choose_rows(self) -> tuple[BoolArray, int, Cohort | None]:
        """Return the rows to fit, how many are dropped as incomplete, and the two-phase cohort."""
        index, wanted = self.source.frame.index, ~self.weightless
        subject = None if self.subject is None else self.subject_codes[0]
        if self.start is not None and subject is not None:
            unused = histories.after_follow_up(self.times, self.start)
            wanted &= ~(unused & _spread(~unused, subject))
        gaps = {name: gap & wanted for name, gap in self.gaps.items()}
        if self.options.sampling is not None:
            cohort = self._read_cohort(wanted & ~self.blank, gaps)
            return cohort.selected_rows, int(self.blank.sum()), cohort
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
        if gaps:
            self.warnings += losses.doubts_of_dropping(
                incomplete & ~self.blank, keep, self.times, gaps
            )
        return keep, int(incomplete.sum()), None

    def _read_cohort(self, wanted: BoolArray, gaps: dict[Hashable, BoolArray]) -> Cohort:
        index = self.source.frame.index
        unit, role = np.arange(len(index)), "subject"
        if self.needs.cluster is not None:
            unit, role = encode(self.cluster)[0], "groups"
        elif self.subject is not None:
            unit = self.subject_codes[0]
        columns.refuse(wanted & (unit < 0), index, f"{role} is missing", "Fill it in.")
        member = np.full(len(index), -1, dtype=np.intp)
        member[wanted] = np.cumsum(np.bincount(unit[wanted]) > 0)[unit[wanted]] - 1
        counts = np.ones(len(index)) if self.counts is None else self.counts
        columns.refuse(wanted & np.isnan(counts), index, "freq_weights is missing", "Fill it in.")
        has_event = np.isfinite(self.times.right)
        given = self.options.sampling, self.source, member, counts, gaps, has_event
        return read_cohort(*given, of_clusters=self.needs.cluster is not None)


def _spread(rows: BoolArray, subject: IntArray) -> BoolArray:
    """Mark every row of the subjects who have one of these. The code -1 has the last place."""
    marked = np.zeros(subject.max() + 2, dtype=bool)
    marked[subject[rows]] = True
    return marked[subject]
