"""What the joint likelihood of competing risks needs, to have a maximum near the truth.

Only censored subjects hold the sum of the incidences below 1, so follow-up must end with enough
of them. And an exact time of unknown cause would let one cause claim the event by a jump of its
own, so it is widened to an interval.
"""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.follow_up import ORIGIN, FollowUp
from statsurv.estimation.hazard import HazardEstimate
from statsurv.estimation.predictor import Stepwise

FEW_CENSORED = 0.1  # of the last subjects
LAST_AT_LEAST = 10


def _strata(seen: FollowUp, by: IntArray, chosen: BoolArray | None = None) -> Iterator[IntArray]:
    """Give each stratum's chosen subjects, ordered by some ticks."""
    who = np.arange(seen.n_subjects) if chosen is None else np.flatnonzero(chosen)
    who = who[np.lexsort((by[who], seen.stratum[who]))]
    yield from np.split(who, np.searchsorted(seen.stratum[who], np.arange(1, seen.n_strata)))


def find_horizons(seen: FollowUp, counts: FloatArray) -> IntArray:
    """Give each stratum the last event tick that ⌈√n⌉ subjects outlive; `never` if all are."""
    horizons = np.full(seen.n_strata, seen.never)
    for stratum, who in enumerate(_strata(seen, 2 * seen.left + seen.censored)):
        later = counts[who].sum() - counts[who].cumsum()
        tick, failed = seen.left[who], ~seen.censored[who]
        closes = failed & np.append((tick[1:] > tick[:-1]) | ~failed[1:], True)
        enough = later[closes] >= np.ceil(np.sqrt(counts[who].sum()))
        if enough.any() and not enough.all():
            horizons[stratum] = tick[closes][enough][-1]
    return horizons


def censor_at(seen: FollowUp, horizon: IntArray) -> FollowUp:
    """End each subject's follow-up at its tick of `horizon`, which no interval may straddle."""
    left = np.minimum(seen.left, horizon)
    right = np.where(seen.right > horizon, seen.never, seen.right)
    return _with_outcome(replace(seen, entry=np.minimum(seen.entry, horizon)), left, right)


def _with_outcome(seen: FollowUp, left: IntArray, right: IntArray) -> FollowUp:
    """Change the outcome. Rows that now begin after the end stay, with no length."""
    end = np.where(right == seen.never, left, right)
    start, stop = (np.minimum(one, seen.by_row(end)) for one in (seen.start, seen.stop))
    stop[seen.last_row] = end
    event = seen.event & seen.by_row(left == right)
    return replace(seen, left=left, right=right, start=start, stop=stop, event=event)


def coarsen(seen: FollowUp, counts: FloatArray, unknown: BoolArray) -> FollowUp:
    """Widen exact times of unknown cause to bins of about √(known events) known events each."""
    left, right = seen.left.copy(), seen.right.copy()
    known = _strata(seen, seen.right, ~seen.censored & ~unknown)
    for sure, unsure in zip(known, _strata(seen, seen.right, unknown & seen.exact), strict=True):
        if not len(unsure):
            continue
        reached, ticks = counts[sure].cumsum(), seen.right[sure]
        total = reached[-1] if len(sure) else 0.0
        shares = np.linspace(0, total, max(round(np.sqrt(total)), 1) + 1)[1:-1]
        cuts = ticks[np.searchsorted(reached, shares)]
        last = max(ticks.max(initial=ORIGIN), seen.right[unsure].max())
        edges = np.unique([ORIGIN, *cuts, last])
        found = np.searchsorted(edges, seen.right[unsure])
        left[unsure], right[unsure] = np.maximum(edges[found - 1], seen.entry[unsure]), edges[found]
    return _with_outcome(seen, left, right)


def share_overfull(estimate: HazardEstimate, time: float = np.inf) -> float:
    """Give the share of subjects whose fitted incidences sum to more than 1 by some time.

    It is judged at their first covariates, and not for terms in time.
    """
    problem, seen = estimate.problem, estimate.problem.follow_up
    total = np.zeros(seen.n_subjects)
    for predictor, baseline in zip(problem.predictors, estimate.baselines, strict=True):
        if not isinstance(predictor, Stepwise):
            return 0.0
        jumps = baseline.jumps * (baseline.times <= time)
        reached = np.bincount(baseline.stratum, jumps, seen.n_strata)[seen.stratum]
        eta = predictor.eta(estimate.params[baseline.columns])[seen.first_row[:-1]]
        total -= np.expm1(-baseline.transformation(reached * np.exp(eta.clip(max=300))))
    return float(np.average(total > 1, weights=problem.counts))


def first_overfull(estimate: HazardEstimate, share: float) -> float:
    """Give the first time at which `share_overfull` reaches a share, which it must do."""
    times = np.sort(np.concatenate([baseline.times for baseline in estimate.baselines]))
    return float(times[bisect_left(times, share, key=partial(share_overfull, estimate))])


def needs_barrier(seen: FollowUp, counts: FloatArray) -> bool:
    """Tell whether, in some stratum, next to none of the last ⌈√n⌉ subjects is censored."""
    end = np.where(seen.censored, seen.left, seen.right)
    for who in _strata(seen, 2 * end + seen.censored):
        wanted = max(np.ceil(np.sqrt(counts[who].sum())), LAST_AT_LEAST)
        among_last = np.diff(counts[who[::-1]].cumsum().clip(max=wanted), prepend=0)
        if among_last @ seen.censored[who[::-1]] < FEW_CENSORED * among_last.sum():
            return True
    return False
