"""Fits in which a covariate has an extreme value, such as a code of 999.

If such a subject agrees with the others, as by failing first, its risk at the maximum may be e^500
times theirs. That is beyond floating point, but its term of the likelihood reached a limit long
before. So its value is replaced by an offset, which is raised until the fit no longer changes.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy.special import logsumexp

from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.estimate import Settings
from statsurv.estimation.hazard import HazardEstimate, Problem
from statsurv.estimation.predictor import Predictor, Stepwise

EXTREME = 10.0  # times the width of a column's central 90%, from its median
SAMPLED = 500  # rows, from which those are judged
MARGINS = (6.0, 10.0, 14.0, 18.0, 22.0)  # logs of an outlier's risk over that of all the others
UNCHANGED = 1e-3  # in the log-likelihood, for subjects of weight 1
MAXITER = 60  # of a trial fit

Fit = TypeVar("Fit", bound=HazardEstimate)
Solve = Callable[[Problem, Settings], Fit]


def extreme_values(x: FloatArray) -> tuple[BoolArray, FloatArray]:
    """Mark the values that lie far from their column's median, and give the medians."""
    some = np.sort(x[:: max(len(x) // SAMPLED, 1)], axis=0)
    low, median, high = some[[len(some) // 20, len(some) // 2, -1 - len(some) // 20]]
    width = high - low
    for j in np.flatnonzero(width == 0):  # as for a rare level
        width[j] = np.abs(x[x[:, j] != median[j], j] - median[j]).min(initial=np.inf)
    is_extreme = x > median + EXTREME * width
    is_extreme |= x < median - EXTREME * width
    return is_extreme, median


class _Outliers:
    """One cause's extreme values."""

    def __init__(self, predictor: Predictor, problem: Problem) -> None:
        self.predictor, self.rows = predictor, np.empty(0, dtype=np.intp)
        self.excess = np.empty((0, predictor.n_params))  # over the median, in each of `rows`
        if not isinstance(predictor, Stepwise) or not predictor.n_params:
            return
        x = predictor.uncentred
        is_extreme, median = extreme_values(x)
        if is_extreme.any():
            self.rows = np.flatnonzero(is_extreme.any(axis=1))
            excess = (x[self.rows] - median) * is_extreme[self.rows]
            # A subject's extreme rows move together, since their differences may still matter.
            subject = problem.follow_up.subject[self.rows]
            _, first, own = np.unique(subject, return_index=True, return_inverse=True)
            self.excess = excess[first[own]] * is_extreme[self.rows]

    def offsets(self, params: FloatArray, margin: float) -> FloatArray:
        """Give the offset that stands for each row's excess, or 0 where that is not larger."""
        if not len(self.rows):
            return np.empty(0)
        assert isinstance(self.predictor, Stepwise)
        others, eta = np.delete(self.predictor.eta(params), self.rows), self.excess @ params
        # Unequal outliers draw apart, which shows whether their difference matters.
        rank = np.unique(np.abs(eta), return_inverse=True)[1]
        size = logsumexp(others - np.median(others)) + margin * (1 + rank / len(rank) / 4)
        return np.where(np.abs(eta) > size, np.sign(eta) * size, 0.0)

    def replaced(self, offsets: FloatArray | None) -> Predictor:
        """Put offsets in place of the excess. None takes it all away."""
        old = self.predictor
        chosen = np.ones(len(self.rows), dtype=bool) if offsets is None else offsets != 0
        if not (chosen.any() and isinstance(old, Stepwise)):
            return old
        x, offset = old.x + old.mean, old.offset + old.shift
        x[self.rows[chosen]] -= self.excess[chosen]
        offset[self.rows] += 0.0 if offsets is None else offsets
        return Stepwise(x, offset)


def solve_with_outliers(solve: Solve[Fit], problem: Problem, settings: Settings) -> Fit:
    """Solve in the limit, if the maximum lies there. The estimate's problem has the offsets."""
    causes = [_Outliers(one, problem) for one in problem.predictors]
    if settings.maxiter == 0 or not any(len(one.rows) for one in causes):
        return solve(problem, settings)
    trial = replace(settings, method="newton", maxiter=MAXITER)
    try:
        limit = _solve_limit(solve, problem, causes, trial)
    except ValueError:  # a column holds nothing else, or the limit makes the data impossible
        limit = None
    if limit is not None and not np.any(settings.hold):
        # An outlier's term may be bounded, and can then make a second maximum nearer to 0.
        other = solve(problem, replace(trial, start=None))
        limit = None if _gain(limit, other) > 10 * UNCHANGED else limit
    return solve(problem if limit is None else limit.problem, settings)


def _solve_limit(
    solve: Solve[Fit], problem: Problem, causes: list[_Outliers], settings: Settings
) -> Fit | None:
    """Fit with ever larger offsets. Give None unless they stop mattering short of the real ones."""

    def offsets(params: FloatArray, margin: float) -> list[FloatArray]:
        each = zip(causes, problem.columns, strict=True)
        return [one.offsets(params[own], margin) for one, own in each]

    last = solve(replace(problem, predictors=tuple(one.replaced(None) for one in causes)), settings)
    for margin in MARGINS:
        chosen = offsets(last.params, margin)
        signs = np.sign(np.concatenate(chosen))
        if not signs.any():
            return None
        predictors = tuple(map(_Outliers.replaced, causes, chosen))
        found = solve(replace(problem, predictors=predictors), settings)
        if not found.converged:
            return None
        if margin > MARGINS[0] and abs(_gain(last, found)) < UNCHANGED:
            still = np.sign(np.concatenate(offsets(found.params, margin)))
            return found if (still == signs)[signs != 0].all() else None
        last = found
    return None


def _gain(before: HazardEstimate, after: HazardEstimate) -> float:
    assert before.loglike is not None
    assert after.loglike is not None
    problem = before.problem
    return float((after.loglike - before.loglike) * problem.counts.sum() / problem.weights.sum())
