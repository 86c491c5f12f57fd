"""The one place where a model's data are checked, and incomplete rows are dropped."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from statsurv._allocator import reuse_freed_memory
from statsurv._checks import choice
from statsurv._typing import FloatArray, IntArray
from statsurv.data import columns, histories, labels, losses
from statsurv.data.formula.design import Design
from statsurv.data.formula.equation import Equation
from statsurv.data.formula.rows import Rows
from statsurv.data.inputs import SHARED_OPTIONS, Inputs, Needs, Options
from statsurv.data.levels import Levels, encode, factorize, per_group
from statsurv.data.outcome import Times
from statsurv.data.plain import read_plain
from statsurv.data.sample import Pieces, Sample, own_copy
from statsurv.data.schema import OutcomeColumns, Schema
from statsurv.data.source import Source
from statsurv.data.time_terms import TimeTerms
from statsurv.data.two_phase import Cohort
from statsurv.estimation.follow_up import FollowUp

__all__ = ["SHARED_OPTIONS", "Needs", "Options", "read_sample"]

OUTCOME_OPTIONS = ("status", "entry", "start", "subject", "weights", "freq_weights")
ByRow = TypeVar("ByRow")

reuse_freed_memory()


class _Selection:
    """Some of the user's rows, in some order. While they are all of them, nothing is copied."""

    def __init__(self, position: IntArray, is_everything: bool) -> None:
        self.position, self.is_everything = position, is_everything

    def __call__(self, values: ByRow) -> ByRow:
        if self.is_everything or values is None:
            return values
        return values.take(self.position)  # type: ignore[attr-defined]


def read_sample(
    source: Source, equations: Mapping[str, Any], options: Options, needs: Needs
) -> Sample:
    """Check everything, drop incomplete rows once for all equations, and build the matrices."""
    choice("missing", options.missing, ("drop", "raise"))
    is_main = len(equations) == 1 and equations.get("") is source.main
    sample = read_plain(source, options, needs) if is_main else None
    sample = sample or _read_any(source, equations, options, needs)
    if needs.full_rank:
        sample.check_rank()
    return sample


def _read_any(
    source: Source, equations: Mapping[str, Any], options: Options, needs: Needs
) -> Sample:
    given = Inputs(source, equations, options, needs)
    keep, n_missing, cohort = given.choose_rows()
    follow_up, pick, strata, ids, pieces = _follow(
        given, _Selection(np.flatnonzero(keep), bool(keep.all()))
    )
    index, first = pick(source.frame.index), follow_up.first_row[:-1]

    def each(values: np.ndarray, what: str) -> np.ndarray:
        if not follow_up.is_long:
            return pick(values)
        return per_group(pick(values), follow_up.subject, first, index, what)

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
        weights = weights / cohort.selection.probability[each(cohort.member, "groups")]
    rows = Rows({name: pick(values) for name, values in given.columns.items()}, index)
    designs, exog, time_terms = _learn(given.equations, rows, follow_up, options.time)
    schema = Schema(
        designs,
        strata,
        given.offset_name,
        options.offset is not None,
        options.time,
        time_terms,
        from_arrays=source.formula is None,
        outcome=given.outcome,
        computed=given.computed,
        response=_outcome_columns(source, options, needs),
    )
    causes = None if given.times.labels is None else columns.plain(pick(given.times.labels)).copy()
    sample = Sample(
        schema,
        follow_up,
        exog,
        np.zeros(len(index)) if given.offset is None else pick(given.offset),
        own_copy(rows, designs, exog, is_view=pick.is_everything),
        pick.position,
        causes,
        weights,
        counts,
        index if ids is None else ids,
        {name: columns.plain(pick(values).iloc[first]) for name, values in given.extra.items()},
        source.frame.index,
        is_weighted=options.weights is not None or cohort is not None,
        has_subject=ids is not None,
        cohort=cohort,
        n_missing=n_missing,
        n_weightless=int(given.weightless.sum()),
        warnings=_warnings(follow_up, given, cohort, causes),
        source=source,
        cluster=None if pieces is None or given.cluster else pieces.subject,
        pieces=pieces,
    )
    if needs.cluster is not None:
        cluster = sample.code_clusters(given.cluster, sample.position, follow_up.subject)
        return replace(sample, cluster=cluster)
    return replace(sample, cluster=sample.clusters(given.cluster)) if given.cluster else sample


def _follow(
    given: Inputs, pick: _Selection
) -> tuple[FollowUp, _Selection, Levels | None, pd.Index | None, Pieces | None]:
    """Join the chosen rows into histories. Also give their order, strata, subjects and pieces."""
    n_rows, needs = len(pick.position), given.needs
    stratum = one_stratum = np.zeros(n_rows, dtype=np.intp)
    strata = subject = ids = None
    if given.strata:
        stratum, strata = encode([pick(one) for one in given.strata])
        for name, found in zip(strata.names, strata.by_column(), strict=True):
            labels.check_labels(found, name)
    if given.subject is not None:
        subject, ids = given.subject_codes if pick.is_everything else factorize(pick(given.subject))
    follow_up, order = histories.join(
        Times(*(pick(getattr(given.times, one.name)) for one in fields(Times))),
        pick(given.start),
        pick(given.entry),
        subject,
        one_stratum if given.may_split else stratum,
        pick(given.source.frame.index),
        recurrent=needs.recurrent,
        gaps=needs.gaps,
    )
    if not follow_up.event.any() and follow_up.censored.all():
        raise ValueError(_no_events(given, n_rows))
    if order is not None:
        pick, stratum = _Selection(pick.position[order], False), stratum[order]
    if not given.may_split or ids is None:
        return follow_up, pick, strata, ids, None
    begins = np.diff(follow_up.subject, prepend=-1) != 0
    for values in (stratum, pick(given.weights)):
        if values is not None:
            begins[1:] |= values[1:] != values[:-1]
    whole = replace(follow_up, stratum=stratum[follow_up.first_row[:-1]])
    if begins.sum() == whole.n_subjects:
        return whole, pick, strata, ids, None
    pieces = Pieces(whole, whole.subject[begins])
    return histories.split(whole, begins, stratum), pick, strata, ids[pieces.subject], pieces


def _outcome_columns(source: Source, options: Options, needs: Needs) -> OutcomeColumns:
    given = {name: getattr(options, name) for name in OUTCOME_OPTIONS}
    named = {
        name: value if isinstance(value, str) else None
        for name, value in given.items()
        if value is not None
    }
    code = None if source.formula is None else source.response
    return OutcomeColumns(code, needs.label, needs.censored, named)


def _no_events(given: Inputs, n_rows: int) -> str:
    message = f"There are no events in the {n_rows} rows used: all are censored."
    if blamed := losses.blamed(given.gaps, ~np.isinf(given.times.right)):
        message += f" The rows with events lack {blamed}."
    return " ".join([message, *given.source.warnings])


def _learn(
    equations: dict[str, Equation], rows: Rows, follow_up: FollowUp, time: str | None
) -> tuple[dict[str, Design], dict[str, FloatArray], dict[str, TimeTerms]]:
    if time is not None:
        # A row censored at 0 is in no risk set, so it must not make log(t) fail.
        ends, positive = follow_up.times[follow_up.stop], follow_up.times[follow_up.times > 0]
        ends = np.where((ends > 0) | follow_up.event, ends, positive[0])
        rows = Rows({**rows.data, time: pd.Series(ends, rows.index, name=time)}, rows.index)
    stratum = follow_up.by_row(follow_up.stratum) if follow_up.n_strata > 1 else None
    designs, exog, time_terms = {}, {}, {}
    for key, equation in equations.items():
        designs[key], exog[key] = equation.learn(rows, time, stratum)
        if time is not None and time in designs[key].types:
            frame = pd.DataFrame({k: v.array for k, v in rows.data.items()}, copy=False)
            time_terms[key] = TimeTerms.of(designs[key], time, frame, exog[key])
    return designs, exog, time_terms


def _warnings(
    follow_up: FollowUp, given: Inputs, cohort: Cohort | None, causes: pd.Series | None
) -> list[str]:
    found, needs = [*given.warnings, *(cohort.warnings if cohort else ())], given.needs
    if needs.label == "cause" and causes is not None:
        none_censored = not needs.recurrent and bool(follow_up.exact.all())
        found += losses.doubts_of_causes(causes, needs.censored, none_censored)
    unjoined = given.subject is None and given.times.start is not None and not needs.gaps
    if unjoined and histories.looks_long(follow_up):
        found.append(
            "Rows start where others stop, as in long data, but without subject= each row is "
            "fitted as a subject with delayed entry. If subjects have several rows, pass subject=."
        )
    return list(dict.fromkeys(found))
