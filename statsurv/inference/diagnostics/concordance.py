"""Harrell's C, over the pairs whose order is known."""

from typing import NamedTuple

import numpy as np

from statsurv._core.concordance import count_pairs
from statsurv._progress import slowly
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.hazard import UNKNOWN, HazardEstimate
from statsurv.estimation.predictor import Predictor, Product, Stepwise, Varying, blocks
from statsurv.inference.diagnostics.episodes import combine
from statsurv.inference.diagnostics.fitted import censoring_weights, staying
from statsurv.inference.diagnostics.moving_pairs import TIE, count_in_time


class _Pairs(NamedTuple):
    """A case at `time` comes before each row with start < time <= stop. Strata do not overlap."""

    cases: IntArray  # rows
    time: IntArray
    others: IntArray  # rows
    start: IntArray
    stop: IntArray


def concordance(
    follow_up: FollowUp,
    weights: FloatArray,
    risk: FloatArray,
    counted: BoolArray | None = None,
    spared: BoolArray | None = None,
) -> float:
    """Give the share of pairs in which the earlier event has the higher `risk`, in O(n log n).

    `risk` has a value for each row, and the others for each subject. With competing risks, only the
    `counted` events are cases, and a subject `spared` by another cause comes after all of them.
    """
    pairs, weights = _pairs(follow_up, counted, spared), follow_up.by_row(weights)
    distinct, rank = np.unique(risk, return_inverse=True)
    rows, signed, is_case, _ = _steps(pairs, weights)
    return _share(*count_pairs(rank[rows], signed, is_case, np.zeros(len(distinct) + 1)), weights)


def _steps(pairs: _Pairs, weights: FloatArray) -> tuple[IntArray, FloatArray, BoolArray, IntArray]:
    """Give each step's row, its signed weight and whether it is a case, and the cases' times."""
    # Backwards in time, a row joins at its stop and leaves at its start, before that time's cases.
    leaves = pairs.start >= pairs.time.min(initial=np.iinfo(np.intp).max)
    rows = np.concatenate([pairs.others, pairs.others[leaves], pairs.cases])
    order = np.argsort(
        -np.concatenate([2 * pairs.stop + 1, 2 * pairs.start[leaves] + 1, 2 * pairs.time])
    )
    joined, changes = len(pairs.others), len(rows) - len(pairs.cases)
    signed, is_case = weights[rows], order >= changes
    signed[joined:changes] *= -1
    return rows[order], signed[order], is_case, pairs.time[order[is_case] - changes]


def concordance_of_fit(estimate: HazardEstimate, cause: int) -> float:
    """Rank the subjects by one cause's predictor."""
    problem, counted, spared = estimate.problem, None, None
    if problem.cause is not None:
        counted = problem.cause == cause
        spared = ~problem.follow_up.censored & ~counted & (problem.cause != UNKNOWN)
    if groups := censoring_weights(estimate):
        spared = staying(groups)[problem.follow_up.last_row]
    predictor, params = problem.predictors[cause], estimate.params[problem.columns[cause]]
    return concordance_of_predictor(
        problem.follow_up, problem.weights, predictor, params, counted, spared
    )


def concordance_of_predictor(
    follow_up: FollowUp,
    weights: FloatArray,
    predictor: Predictor,
    params: FloatArray,
    counted: BoolArray | None = None,
    spared: BoolArray | None = None,
) -> float:
    """Rank by η. One that changes within rows is compared at the time of each case."""
    if isinstance(predictor, Stepwise):
        risk = combine(predictor.x, params) + predictor.offset
        return concordance(follow_up, weights, risk, counted, spared)
    assert isinstance(predictor, Varying)
    pairs, weights = _pairs(follow_up, counted, spared), follow_up.by_row(weights)
    if isinstance(predictor, Product):
        rows, signed, is_case, time = _steps(pairs, weights)
        ticks = time % len(follow_up.times)
        return _share(*count_in_time(predictor, params, rows, signed, is_case, ticks), weights)
    concordant = total = 0.0
    for part in slowly(list(blocks(len(pairs.cases), len(pairs.others))), "Concordance"):
        cases, time = pairs.cases[part], pairs.time[part]
        later = (pairs.start[:, None] < time) & (time <= pairs.stop[:, None])
        used = np.flatnonzero(later.any(axis=1))
        rows = np.append(cases, pairs.others[used])
        eta = predictor.block(params, rows, time % len(follow_up.times)).eta
        lead = eta.diagonal() - eta[len(cases) :]
        wins = (lead > TIE) + (np.abs(lead) <= TIE) / 2
        concordant += weights[rows[len(cases) :]] @ (wins * later[used]) @ weights[cases]
        total += weights[rows[len(cases) :]] @ later[used] @ weights[cases]
    return _share(concordant, total, weights)


def _pairs(follow_up: FollowUp, counted: BoolArray | None, spared: BoolArray | None) -> _Pairs:
    is_case = follow_up.event.copy()
    is_case[follow_up.last_row[follow_up.interval_censored]] = True
    start = np.maximum(follow_up.start, follow_up.by_row(follow_up.entry))
    stop = np.minimum(follow_up.stop, follow_up.by_row(follow_up.left)) - follow_up.event
    if counted is not None:
        is_case &= follow_up.by_row(counted)
    if spared is not None:
        stop = np.where(follow_up.by_row(spared), follow_up.stop - follow_up.event, stop)
        stop[follow_up.last_row[spared]] = follow_up.never
    cases, others = np.flatnonzero(is_case), np.flatnonzero(start < stop)
    base = follow_up.by_row(follow_up.stratum) * len(follow_up.times)
    time = (base + follow_up.stop)[cases]
    return _Pairs(cases, time, others, (base + start)[others], (base + stop)[others])


def _share(concordant: float, total: float, weights: FloatArray) -> float:
    if not total > weights.min() ** 2 / 2:
        raise ValueError("There is no pair of subjects whose order of events is known.")
    return float(concordant / total)
