"""Where a curve or its confidence limits cannot be trusted."""

from collections.abc import Iterator

import numpy as np

from statsurv._typing import FloatArray
from statsurv.data.histories import looks_long
from statsurv.data.sample import Sample
from statsurv.estimation.follow_up import RELATIVE_TIE
from statsurv.estimation.hazard import HazardEstimate
from statsurv.estimation.nonparametric.risk_table import RiskTable
from statsurv.estimation.npmle.solution import NpmleEstimate
from statsurv.inference.nonparametric.at_risk import AtRisk
from statsurv.inference.nonparametric.protocol import GroupCurves
from statsurv.inference.units import Units
from statsurv.models.survfit.groups import Groups
from statsurv.models.survfit.reading import Events

FEW_UNITS = 30  # robust errors from fewer clusters, or equally weighted subjects, are too small
FEW_AT_RISK = 5


def of_fit(
    sample: Sample, events: Events, table: RiskTable, groups: Groups, is_clustered: bool
) -> Iterator[str]:
    """Give the warnings that the data call for, whatever is asked of them later."""
    unobserved = np.bincount(table.stratum, table.start < table.stop, len(groups)) == 0
    if unobserved.any():
        raise ValueError(
            f"Nobody is at risk{groups.where(np.flatnonzero(unobserved))}. Leave those rows out, "
            "or set an earlier start_time=."
        )
    if (sample.is_weighted or events.compete) and not is_clustered and may_be_long(sample):
        yield (
            "Rows start where others stop, as in long data, but without subject= the standard "
            "errors take each row for a subject. If subjects have several rows, pass subject=."
        )
    if table.start.any() and not sample.follow_up.interval_censored.any():
        yield from _thin_start(sample, table, groups)


def few_units(
    sample: Sample, events: Events, units: Units, groups: Groups, is_clustered: bool
) -> Iterator[str]:
    """Warn of a group whose robust errors rest on few independent units."""
    group, weights, counts = sample.follow_up.stratum, units.weights, units.counts
    if sample.pieces is not None:  # so that a subject does not weigh more for having more pieces
        weights = weights / np.bincount(sample.pieces.subject)[sample.pieces.subject]
    if units.cluster is not None:
        cluster = (
            units.cluster if units.selection is None else units.cluster[units.selection.selected]
        )
        cells, cell = np.unique(cluster * len(groups) + group, return_inverse=True)
        group, weights, counts = (
            cells % len(groups),
            np.bincount(cell, weights),
            np.ones(len(cells)),
        )
    # Kish's effective number, which is the actual one if all weigh the same.
    effective = np.bincount(group, weights) ** 2 / np.bincount(group, weights**2 / counts)
    if len(few := np.flatnonzero(effective.round() < FEW_UNITS)):
        what = "clusters" if is_clustered else "subjects"
        model = "ProportionalRateModel" if events.is_recurrent else "TransformationModel"
        yield (
            f"The robust standard errors rest on as few as {effective.min():.0f} {what} of equal "
            f"weight{groups.where(few)}. With under {FEW_UNITS}, confidence intervals and p-values "
            f"tend to be too small. Merge groups, or compare them by {model}, fitted with "
            "cov_type='jackknife', use_t=True."
        )


def _thin_start(sample: Sample, table: RiskTable, groups: Groups) -> Iterator[str]:
    """Find events among a handful at risk, before most of the group has entered."""
    follow_up, found = sample.follow_up, {}
    at_risk = table.count_at_risk(follow_up.by_row(sample.counts))
    for group in range(len(groups)):
        steps = slice(*table.first[group : group + 2])
        most = np.maximum.accumulate(at_risk[steps][::-1])[::-1]
        is_thin = (at_risk[steps] < FEW_AT_RISK) & (most >= 4 * FEW_AT_RISK)
        if table.kinds.n_risk_states == 1:  # a fall to 0 is for good
            is_thin |= (table.staying[steps, 0] == 0) & (np.arange(len(most)) < len(most) - 1)
        if is_thin.any():
            found[group] = follow_up.times[table.ticks[steps][is_thin][-1]]
    if found:
        latest = max(found.values())
        yield (
            f"Events occur while fewer than {FEW_AT_RISK} have entered{groups.where(list(found))}, "
            f"as late as time {latest:g}. They distort the whole curve. Condition on being at risk "
            f"later, with start_time={latest:g} or more."
        )


def of_intervals(estimate: HazardEstimate) -> list[str]:
    """Give the warnings about a nonparametric maximum likelihood estimate."""
    notes = []
    if not estimate.converged:
        notes.append("The likelihood's maximum was not reached, so the curves may be inaccurate.")
    if isinstance(estimate, NpmleEstimate) and len(estimate.unseen):
        notes.append(
            f"With this delayed entry nobody is known to have survived time "
            f"{estimate.unseen.max():g}. The curves leave that step out, and assume survival."
        )
    return notes


def may_be_long(sample: Sample) -> bool:
    """Guess whether rows that no `subject` joins are pieces of longer histories."""
    follow_up = sample.follow_up
    return not sample.has_subject and bool(follow_up.start.any()) and looks_long(follow_up)


def beyond(
    times: FloatArray, at_risk: AtRisk, curves: GroupCurves, events: Events, groups: Groups
) -> str | None:
    """Warn of times after a group's follow-up, unless everyone had failed by then."""
    late = [
        group
        for group in np.flatnonzero(times.max() > at_risk.last_time * (1 + RELATIVE_TIE)).tolist()
        if events.states or curves.values(group, 0, at_risk.last_time[[group]])[0] > 0
    ]
    if not late:
        return None
    return (
        f"Some times lie beyond the last observed time, {at_risk.last_time[late].min():g}"
        f"{groups.where(late)}. The data say nothing there, and the curve is held flat."
    )


def no_events_yet(groups: Groups, flat: list[int], alpha: float) -> str:
    return (
        f"Some times come before the first event{groups.where(sorted(set(flat)))}, so the "
        "confidence interval there has no width. With no event among n at risk, the exact upper "
        f"limit of the risk is 1 - {alpha / 2:g} ** (1 / n)."
    )
