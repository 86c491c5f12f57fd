"""Observed less expected events."""

import numpy as np
from scipy.special import exprel

from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.cox_aalen.estimate import AdditiveEstimate
from statsurv.estimation.follow_up import ORIGIN


def martingale(estimate: AdditiveEstimate) -> FloatArray:
    """Give each row's residual. What happens within an interval is expected, on the last row."""
    problem, fit = estimate.problem, estimate.coefficients
    seen, g, x = problem.follow_up, problem.transformation, fit.basis(problem.x)
    predictor, first = problem.predictor, seen.first_row[:-1]
    risk = np.exp(predictor.eta(estimate.params) + (predictor.mean - fit.centre) @ estimate.params)
    position, start = fit.position(seen.times), seen.start.copy()
    start[first] = ORIGIN

    def gained(until: IntArray) -> FloatArray:
        stop = np.clip(until, start, seen.stop)
        return risk * np.einsum("rq,rq->r", x, fit.at(position[stop]) - fit.at(position[start]))

    whole = gained(seen.stop)
    before = np.cumsum(whole) - whole
    before -= seen.by_row(before[first])

    def cumhaz(until: IntArray) -> FloatArray:
        inner = before + gained(until)
        return inner if g.is_identity else g(inner.clip(0.0))

    entry, left = np.maximum(seen.start, seen.by_row(seen.entry)), seen.by_row(seen.left)
    entered, survived = cumhaz(entry), cumhaz(np.maximum(left, entry))
    residual = seen.event - (survived - entered)
    last = seen.last_row[seen.interval_censored]
    within = seen.by_subject(cumhaz(seen.stop) - survived)[seen.interval_censored]
    is_certain = seen.times[seen.stop[last]] >= fit.infinite_from(x[last])
    residual[last] += np.where(is_certain, 0.0, 1 / exprel(within))
    return residual
