"""`survfit`: read the data, choose the estimator, and say where the data are thin."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from statsurv._checks import choice, listing, positive, suggestion, warn
from statsurv._typing import BoolArray, IntArray
from statsurv.data.causes import CENSORED
from statsurv.data.formula.scope import Scope, capture
from statsurv.data.reading import Options
from statsurv.data.sample import Sample
from statsurv.data.source import Source
from statsurv.estimation.follow_up import ORIGIN, count_up_to
from statsurv.estimation.nonparametric.product_integral import ProductIntegral
from statsurv.estimation.nonparametric.risk_table import NO_EVENT, RiskTable
from statsurv.estimation.nonparametric.turnbull import solve_curves, with_point_masses
from statsurv.inference.nonparametric.exact import ExactCurves
from statsurv.inference.nonparametric.intervals import IntervalCurves
from statsurv.inference.nonparametric.protocol import GroupCurves
from statsurv.inference.units import Units
from statsurv.models.survfit import cautions, reading
from statsurv.models.survfit.groups import Groups
from statsurv.models.survfit.reading import Events
from statsurv.models.survfit.results import SurvfitResults

_NO_COVARIATES = "it fits no covariates. Use TransformationModel"
_REFUSED = {
    "strata": "the right side names the groups. For a stratified test, use test(strata=...)",
    "offset": _NO_COVARIATES,
    "time": _NO_COVARIATES,
    "start": "it fits no covariates, so pass one row for each subject",
    "transformation": "for a test that suits proportional odds, use test(rho=1)",
    "ties": "tied events share one step",
    "cov_type": "standard errors are robust with weights=, groups= or sampling=",
    "cause": "it estimates every cause. Pass cause= to summary_frame, test or plot",
    "unknown": "events of unknown cause need CompetingRisksModel",
}
_ALIASES = {"id": "subject", "cluster": "groups", "istate": "state"}


def survfit(
    formula: str,
    data: Any,
    *,
    status: Any = None,
    entry: Any = None,
    subject: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    groups: Any = None,
    sampling: Any = None,
    censored: Hashable = 0,
    state: Any = None,
    recurrent: bool = False,
    terminal: Any = None,
    start_time: float | None = None,
    subset: Any = None,
    missing: str = "drop",
    eval_env: int | Scope = 0,
    **unknown: Any,
) -> SurvfitResults:
    """Estimate survival, cumulative incidence or the mean number of events, by group.

    The outcome chooses the estimator: Kaplan-Meier for ``Surv(time, status)``, Aalen-Johansen for
    ``Surv(time, cause)``, Turnbull for ``Interval(left, right)``, and the joint nonparametric
    maximum likelihood estimate for ``Interval(left, right, cause)``. ``Surv(start, stop, ...)``
    gives delayed entry, long data, recurrent events or multi-state histories.

    Parameters
    ----------
    formula : str
        The right side names the groups, numeric or not: ``~ arm``, ``~ arm + sex``,
        ``~ I(age > 60)``, or ``~ 1`` for one curve. It runs as Python code.
    data : DataFrame
        pandas or polars. It is never changed.
    status, entry : str or array_like, optional
        The status, when the left side is a plain time, and the time of delayed entry.
    subject : str or array_like, optional
        Joins the rows of one subject.
    weights, freq_weights : str or array_like, optional
        Sampling or inverse-probability weights, which make errors and tests robust; and counts.
    groups : str or array_like, optional
        Clusters of subjects that may be correlated.
    sampling : TwoPhase, optional
        How the rows were selected from the cohort in `data`.
    censored : label, default 0
        The label for no event.
    state : str or array_like, optional
        For ``Surv(start, stop, to)`` with `subject`: the state in which each row is spent.
    recurrent : bool
        Estimate the mean number of events from ``Surv(start, stop, event)``, with `subject`.
    terminal : label or list, optional
        With `recurrent`, the status of a death, after which no event can occur.
    start_time : float, optional
        Condition on being at risk at this time. With delayed entry, it skips the early times at
        which few are observed.
    subset : array_like, optional
        The rows to use, as booleans or index labels.
    missing : {"drop", "raise"}
    eval_env : int or patsy.EvalEnvironment
        Where the formula finds names that are not columns. 0 is the caller.

    Returns
    -------
    SurvfitResults

    Examples
    --------
    >>> import statsurv as ss
    >>> curves = ss.survfit("Surv(time, status == 2) ~ sex", ss.datasets.load("lung"))
    >>> curves
    Kaplan-Meier estimate of Surv(time, status == 2)
         subjects  events  median  ci_lower  ci_upper
    sex
    1         138     112     270       210       306
    2          90      53     426       345       524
    >>> round(curves.test().pvalue, 4)
    0.0013
    """
    _refuse(unknown)
    choice("recurrent", recurrent, (True, False))
    if terminal is not None and not recurrent:
        raise ValueError("terminal= names the event that stops recurrences: add recurrent=True.")
    if recurrent and state is not None:
        raise ValueError("recurrent=True conflicts with state=. Count events, or follow states.")
    source = Source.of_formula(formula, data, capture(eval_env, reference=1), subset)
    given = {"status": status, "entry": entry, "subject": subject}
    given |= {"weights": weights, "freq_weights": freq_weights}
    strata = reading.read_groups(source, given) or None
    options = Options(**given, strata=strata, sampling=sampling, missing=missing)
    if state is not None:
        sample, events = reading.read_transitions(source, options, censored, state)
    elif recurrent:
        sample, events = reading.read_recurrences(source, options, censored, terminal)
    else:
        sample, events = reading.read_first_events(source, options, censored)
    reading.check_groups(sample)
    origin = None if start_time is None else positive("start_time", start_time, or_zero=True)
    return _fit(sample, events, groups, origin)


def _refuse(unknown: dict[str, Any]) -> None:
    valid = [name for name in survfit.__kwdefaults__ or () if name != "eval_env"]
    for name in unknown:
        if name in _REFUSED:
            raise ValueError(f"survfit does not take {name}=: {_REFUSED[name]}.")
        hint = suggestion(_ALIASES.get(name, name), valid)
        raise TypeError(f"survfit has no option {name!r}.{hint} It has {listing(valid, 20)}.")


def _fit(sample: Sample, events: Events, clusters: Any, origin: float | None) -> SurvfitResults:
    follow_up, groups = sample.follow_up, Groups.of(sample)
    cluster = sample.cluster if clusters is None else sample.clusters(clusters)
    selection = None if sample.cohort is None else sample.cohort.selection
    units = Units(sample.weights, sample.counts, cluster, selection)
    # The pieces of a subject who changes group are a cluster, but one event needs no sandwich.
    is_clustered = clusters is not None or bool(sample.source and sample.source.cluster)
    is_robust = sample.is_weighted or is_clustered
    table = RiskTable(
        *_after(sample, events, origin),
        np.ascontiguousarray(follow_up.by_row(follow_up.stratum), dtype=np.intp),
        events.state,
        follow_up.by_row(sample.weights),
        events.kinds,
        len(groups),
    )
    notes = [*sample.warnings, *cautions.of_fit(sample, events, table, groups, is_clustered)]
    if is_robust or events.is_recurrent:
        notes += cautions.few_units(sample, events, units, groups, is_clustered)
    curves: GroupCurves
    if follow_up.interval_censored.any():
        curves = _fit_intervals(sample, events, units, is_robust, origin)
        notes += cautions.of_intervals(curves.estimate)
    else:
        integral = ProductIntegral(table, _opening(table, sample) if events.states else None)
        curves = ExactCurves(integral, follow_up.times, follow_up.subject, units, is_robust)
    for note in notes:
        warn(note)
    return SurvfitResults(sample, events, groups, curves, table, origin or 0.0, notes)


def _fit_intervals(
    sample: Sample, events: Events, units: Units, is_robust: bool, origin: float | None
) -> IntervalCurves:
    seen = sample.follow_up
    if origin is not None:
        raise ValueError(
            "survfit does not take start_time= with intervals. Keep the subjects who were seen "
            "event-free after that time, and set entry= to their first such visit."
        )
    if events.compete:
        sample.refuse(
            seen.entry != ORIGIN,
            "survfit does not take entry= with competing risks in intervals. A subject enters late",
            "Use CompetingRisksModel, with the groups as strata=.",
        )
    cause = np.where(seen.censored, CENSORED, events.kind)
    estimate = solve_curves(with_point_masses(seen), sample.weights, sample.counts, cause)
    designs = {str(k): sample.schema.designs[""] for k in range(len(estimate.baselines))}
    return IntervalCurves(estimate, replace(sample.schema, designs=designs), units, is_robust)


def _after(
    sample: Sample, events: Events, origin: float | None
) -> tuple[IntArray, IntArray, IntArray]:
    """Give the rows' starts, stops and events, with all that precedes `start_time` left out."""
    follow_up = sample.follow_up
    start, stop, kind = follow_up.start, follow_up.stop, events.kind
    if origin is not None:
        tick = int(count_up_to(follow_up.times, np.array(origin))) - 1
        start, kind = np.clip(tick, start, stop), np.where(stop > tick, kind, NO_EVENT)
    start, stop, kind = (np.ascontiguousarray(one, np.intp) for one in (start, stop, kind))
    return start, stop, kind


def _opening(table: RiskTable, sample: Sample) -> BoolArray:
    """Find the rows whose states give each group's initial distribution.

    They are the first rows if all enter together, and otherwise those at risk at the first event.
    """
    observed, group = table.start < table.stop, table.stratum
    earliest = np.full(table.n_strata, sample.follow_up.never)
    np.minimum.at(earliest, group[observed], table.start[observed])
    follows = np.append(False, observed[:-1] & (np.diff(sample.histories.subject) == 0))
    is_late = observed & ~follows & (table.start > earliest[group])
    is_staggered = (np.bincount(group, is_late) > 0) & (np.diff(table.first) > 0)
    at_first_event = (table.lo == table.first[group]) & (table.hi > table.lo)
    return np.where(
        is_staggered[group], at_first_event, observed & (table.start == earliest[group])
    )
