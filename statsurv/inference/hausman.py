"""Hausman's comparison of the joint fit of competing causes with a fit of each cause alone.

A cause's own fit needs no model for the others. So if the two differ by more than chance allows,
another cause's model is wrong and has moved this one's coefficients.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, ndtri

from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.censoring.design import CensoringDesign
from statsurv.estimation.competing_risks import share_overfull
from statsurv.estimation.cox.fine_gray import solve_fine_gray
from statsurv.estimation.estimate import Settings, UnidentifiedError
from statsurv.estimation.follow_up import ORIGIN, FollowUp
from statsurv.estimation.hazard import UNKNOWN, HazardEstimate, Problem
from statsurv.estimation.linalg import invert
from statsurv.estimation.predictor import Stepwise
from statsurv.estimation.solve import solve
from statsurv.inference.units import Units
from statsurv.transformations import Logarithmic

LEVEL = 0.01  # of all the comparisons together
MATERIAL = 0.5  # standard errors: a bias this large takes a 95% interval's coverage to 0.92
FEW_EVENT_FREE = 0.25
TOLERANCE = 1e-3  # of a log-likelihood, which leaves an error of 0.05 standard errors at most
CENSORING_GROUPS, GROUP_SIZE = 8, 40


@dataclass(frozen=True)
class Distortion:
    """A coefficient on which the two fits disagree."""

    column: int
    cause: int
    alone: float


def distortions(joint: HazardEstimate, units: Units, se: FloatArray) -> list[Distortion]:
    """Find the coefficients that differ from their own fit's, significantly and materially.

    There is no own fit under delayed entry, with unknown causes or with time-varying covariates.
    """
    problem, seen = joint.problem, joint.problem.follow_up
    if problem.cause is None or (problem.cause == UNKNOWN).any():
        return []
    if seen.is_long or (seen.entry != ORIGIN).any():
        return []
    comparison, found = _Comparison(joint, units, se), []
    for cause, columns in enumerate(problem.columns):
        try:
            found += comparison.of(cause) if columns.start < columns.stop else []
        except (np.linalg.LinAlgError, UnidentifiedError):
            continue  # the cause cannot be fitted alone
    return found


@dataclass(frozen=True)
class _Comparison:
    joint: HazardEstimate
    units: Units
    se: FloatArray

    @cached_property
    def _most_fail(self) -> bool:
        """Only the censored tie the causes together, and only firmly where they are few."""
        seen, weights = self.joint.problem.follow_up, self.joint.problem.weights
        event_free = _kaplan_meier(seen.stop, ~seen.censored, weights)[-1]
        return event_free < FEW_EVENT_FREE or share_overfull(self.joint) > 0

    def of(self, cause: int) -> list[Distortion]:
        problem, columns = self.joint.problem, self.joint.problem.columns[cause]
        start, margin = self.joint.params[columns], MATERIAL * self.se[columns]
        together = np.zeros(problem.follow_up.n_subjects, dtype=np.intp)
        if _suits_fine_gray(problem, cause):
            # One Newton step from the joint fit shows whether more is worth computing.
            held = fit_alone(problem, cause, together, Settings(start=start, hold=True))
            if (np.abs(invert(held.information()) @ held.score()) < margin).all():
                return []
        elif not self._most_fail:
            return []
        # The joint fit allows censoring to depend on the covariates, so the other must too.
        groups = _censoring_groups(problem, cause)
        own = fit_alone(problem, cause, groups, Settings(start=start, tol=TOLERANCE))
        difference = np.abs(own.params - start)
        if not own.converged or own.diverging.any() or (difference < margin).all():
            return []
        covariance = self.units.covariance(self.joint.influence()[:, columns] - own.influence())
        critical = -ndtri(LEVEL / 2 / len(self.se))
        differs = difference > np.maximum(margin, critical * np.sqrt(covariance.diagonal()))
        return [
            Distortion(columns.start + j, cause, own.params[j]) for j in np.flatnonzero(differs)
        ]


def _suits_fine_gray(problem: Problem, cause: int) -> bool:
    is_exact = not problem.follow_up.interval_censored.any()
    return is_exact and problem.transformations[cause].is_identity


def fit_alone(problem: Problem, cause: int, group: IntArray, settings: Settings) -> HazardEstimate:
    """Fit one cause. Those with another stay at risk for as long as their group is followed."""
    assert problem.cause is not None
    competing = ~problem.follow_up.censored & (problem.cause != cause)
    own = replace(
        problem,
        predictors=(problem.predictors[cause],),
        transformations=(problem.transformations[cause],),
        cause=None,
        barrier=False,
    )
    if _suits_fine_gray(problem, cause):
        return solve_fine_gray(own, competing, CensoringDesign(group, group.max() + 1), settings)
    seen = own.follow_up
    last = _imputed_censoring(seen, problem.weights, competing, group)
    return solve(replace(own, follow_up=_censored_at(seen, competing, last)), settings)


def _censored_at(seen: FollowUp, chosen: BoolArray, ticks: IntArray) -> FollowUp:
    return replace(
        seen,
        left=np.where(chosen, ticks, seen.left),
        right=np.where(chosen, seen.never, seen.right),
        stop=np.where(chosen, ticks, seen.stop),
        event=seen.event & ~chosen,
    )


def _imputed_censoring(
    seen: FollowUp, weights: FloatArray, competing: BoolArray, group: IntArray
) -> IntArray:
    """Give each competing event a later time from its group's Kaplan-Meier curve of censoring.

    The quantiles follow the golden ratio, so that they are evenly spread and need no seed.
    """
    last = seen.stop.copy()
    for code in np.unique(group[competing]):
        inside = group == code
        curve = _kaplan_meier(seen.stop[inside], seen.censored[inside], weights[inside])
        who = np.flatnonzero(inside & competing)
        who = who[np.argsort(seen.stop[who], kind="stable")]
        shares = (np.arange(1, len(who) + 1) * (np.sqrt(5) - 1) / 2) % 1
        last[who] = np.searchsorted(-curve[:-1], -shares * curve[seen.stop[who] - 1])
    return last


def _kaplan_meier(ticks: IntArray, event: BoolArray, weights: FloatArray) -> FloatArray:
    """Give the curve at every tick up to the last."""
    at_risk = np.bincount(ticks, weights)[::-1].cumsum()[::-1]
    return np.cumprod(1 - np.bincount(ticks, weights * event) / at_risk)


def _censoring_groups(problem: Problem, cause: int) -> IntArray:
    """Group the subjects by stratum, and by their risk of censoring if the covariates affect it."""
    seen, predictor = problem.follow_up, problem.predictors[cause]
    most = min(CENSORING_GROUPS, seen.n_subjects // GROUP_SIZE)
    group = seen.stratum * (seen.n_strata <= most)
    count = most // (group.max() + 1)
    if count < 2 or seen.censored.sum() < GROUP_SIZE or not isinstance(predictor, Stepwise):
        return group
    ended = np.where(seen.censored, seen.stop, seen.never)
    reverse = replace(seen, left=seen.stop, right=ended, event=seen.censored)
    posed = Problem(reverse, problem.weights, problem.counts, (predictor,), (Logarithmic(0),))
    fitted = solve(posed, Settings(tol=TOLERANCE))
    if chdtrc(len(fitted.params), fitted.params @ fitted.information() @ fitted.params) > 0.1:
        return group
    risk = predictor.x @ fitted.params
    cuts = np.quantile(risk, np.arange(1, count) / count)
    return group * count + np.searchsorted(cuts, risk)
