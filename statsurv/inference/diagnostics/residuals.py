"""Residuals of each row. Where a partial likelihood has its own, they are used."""

import numpy as np
from scipy.special import xlogy

from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.cox.solution import PartialEstimate
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.hazard import UNKNOWN, HazardEstimate
from statsurv.estimation.predictor import Varying
from statsurv.estimation.time_terms.interpolation import risks
from statsurv.inference.diagnostics.fitted import LEFT, RIGHT, Fitted


def martingale(estimate: HazardEstimate) -> FloatArray:
    """Give observed less expected events: (rows, causes)."""
    follow_up = estimate.problem.follow_up
    if isinstance(estimate, PartialEstimate):
        return (follow_up.event - estimate.expected())[:, None]
    fitted, columns = Fitted(estimate), []
    derivative = fitted.hazard_derivative
    for k, (episodes, g) in enumerate(
        zip(fitted.episodes, estimate.problem.transformations, strict=True)
    ):
        gained = g(episodes.cumhaz_at_end) - g(episodes.cumhaz_at_end - episodes.cumhaz)
        expected = derivative[episodes.subject, k, episodes.stage] * gained
        columns.append(fitted.events(k) + np.bincount(episodes.row, expected, follow_up.n_rows))
    return np.column_stack(columns)


def deviance(estimate: HazardEstimate, *, by_subject: bool) -> FloatArray:
    """Give the signed root of twice what rescaling its hazard could gain each row or subject."""
    problem, residual = estimate.problem, martingale(estimate)
    follow_up, events = problem.follow_up, problem.follow_up.event[:, None] * 1.0
    if problem.cause is not None:
        events = events * follow_up.by_row(problem.cause[:, None] == np.arange(residual.shape[1]))
    whole = by_subject or follow_up.interval_censored.any()
    if whole:
        residual, events = follow_up.by_subject(residual), follow_up.by_subject(events)
    gain = xlogy(events, events) - xlogy(events, events - residual) - residual
    if follow_up.interval_censored.any():
        fitted = Fitted(estimate)
        inside = fitted.possible & follow_up.interval_censored[:, None]
        if problem.cause is not None:
            unknown = follow_up.interval_censored & (problem.cause == UNKNOWN)
            gain[unknown], inside[unknown] = np.nan, False
        gain[inside] = _interval_gain(*fitted.hazards[inside][:, [LEFT, RIGHT]].T)
    values = np.sign(residual) * np.sqrt(2 * np.maximum(gain, 0.0))
    return on_last_row(follow_up, values) if whole and not by_subject else values


def _interval_gain(low: FloatArray, high: FloatArray) -> FloatArray:
    """The best factor for both hazards is log(high / low) / (high - low)."""
    ratio = low / high
    best = xlogy(ratio, ratio) / (1 - ratio) + np.log1p(-ratio)
    return best + low - np.log(-np.expm1(low - high))


def score(estimate: HazardEstimate) -> FloatArray:
    """Give the efficient scores, unweighted: (rows, params)."""
    if isinstance(estimate, PartialEstimate):
        return estimate.score_rows()
    return on_last_row(estimate.problem.follow_up, estimate.influence() @ estimate.information())


def schoenfeld(estimate: HazardEstimate, cause: int) -> tuple[BoolArray, FloatArray]:
    """Mark a cause's events, and give their covariates less the mean over the expected events."""
    follow_up = estimate.problem.follow_up
    if isinstance(estimate, PartialEstimate):
        return follow_up.event, estimate.schoenfeld()
    fitted = Fitted(estimate)
    episodes, grid = fitted.episodes[cause], fitted.grids[cause]
    weights = fitted.weighted_derivative(cause)
    sums = np.zeros((len(grid.ticks), 1 + episodes.x.shape[1]))
    predictor, x = estimate.problem.predictors[cause], episodes.gradient.copy()
    if isinstance(predictor, Varying):
        params = estimate.params[estimate.problem.columns[cause]]
        jumps, events = np.flatnonzero(~grid.is_origin), np.flatnonzero(episodes.event)
        cells = risks(predictor, params, grid.ranges(episodes, jumps))
        sums[jumps] = np.column_stack(cells.by_time(weights))
        x[events] = predictor.gradient(
            params, episodes.row[events], grid.ticks[episodes.hi[events]]
        )
    else:
        terms = np.column_stack([np.ones(len(x)), x]) * (weights * episodes.rate)[:, None]
        sums[~grid.is_origin] = grid.add_up(episodes, terms)
    own = sums[episodes.hi[episodes.event]]
    return fitted.events(cause), x[episodes.event] - own[:, 1:] / own[:, :1]


def on_last_row(follow_up: FollowUp, values: FloatArray) -> FloatArray:
    """Put each subject's values on its last row, and zeros on its others."""
    rows = np.zeros((follow_up.n_rows, values.shape[1]))
    rows[follow_up.last_row] = values
    return rows
