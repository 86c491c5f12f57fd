"""Weights from a Cox model for censoring, after He, Eriksson, Scheike and Zhang.

A subject whose relative risk of censoring is r has the weight exp(-r (Λ(t-) - Λ(T-))). For one r
that is a subject's part times a jump's part. So the weight is interpolated between a few values of
log r, which keeps the work linear in the rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation import chebyshev
from statsurv.estimation.censoring.weights import Censoring, CensoringWeights, after_event
from statsurv.estimation.cox.exposure import LARGEST_ETA
from statsurv.estimation.cox.risk_sets import RiskSets
from statsurv.estimation.cox.solution import PartialEstimate, solve_partial
from statsurv.estimation.estimate import Settings, UnidentifiedError
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.hazard import Problem
from statsurv.estimation.predictor import Stepwise

PANEL = 3.0  # the widest range of log r on which one polynomial is used
TOL = 1e-6  # of a weight, which is at most 1


class CensoringModelError(np.linalg.LinAlgError):
    """The Cox model for censoring has no usable estimate."""


@saved("censoring.regression")
@dataclass(frozen=True)
class CoxCensoring(Censoring):
    """Its strata are those of censoring, and its events are the ends of follow-up without one."""

    follow_up: FollowUp
    predictor: Stepwise
    stays: BoolArray
    sets: RiskSets  # of the model of interest

    @classmethod
    def of(
        cls,
        seen: FollowUp,
        sets: RiskSets,
        fails: BoolArray,
        stays: BoolArray,
        stratum: IntArray,
        exog: FloatArray,
    ) -> Self:
        event, stop = np.zeros(seen.n_rows, dtype=bool), seen.stop.copy()
        event[seen.last_row] = ~fails
        stop[seen.last_row] -= fails  # an event comes before censoring at the same time
        own = replace(seen, stratum=stratum, stop=stop, event=event)
        return cls(own, Stepwise(exog, np.zeros(len(exog))), stays, sets)

    def _solve(self, problem: Problem) -> PartialEstimate:
        # Under Efron's rule exp(-Λ) stays near Kaplan-Meier's curve when many leave at once.
        own = replace(problem, follow_up=self.follow_up, predictors=(self.predictor,), efron=True)
        try:
            estimate = solve_partial(own, Settings())
        except UnidentifiedError:
            raise CensoringModelError(
                "The effects in censoring= cannot be estimated: a term is constant, or collinear "
                "with others, among those at risk of censoring. Give it fewer terms."
            ) from None
        if not estimate.converged or abs(self.predictor.eta(estimate.params)).max() >= LARGEST_ETA:
            raise CensoringModelError(
                "The terms of censoring= all but determine the time of censoring, so its Cox "
                "model has no finite estimate. Group them, and pass them as censoring_strata=."
            )
        return estimate

    def fit(self, problem: Problem) -> Iterator[CensoringWeights]:
        estimate, seen = self._solve(problem), self.follow_up
        log_risk = self.predictor.eta(estimate.params)[seen.last_row]
        for stratum in np.unique(seen.stratum[self.stays]):
            own = np.flatnonzero(self.stays & (seen.stratum == stratum))
            last = problem.follow_up.left[seen.stratum == stratum].max()
            curve = _Curve(estimate, stratum, self.sets.ticks, last)
            for panel, nodes, basis in interpolate(log_risk[own]):
                who, stays = own[panel], np.zeros(seen.n_subjects, dtype=bool)
                stays[who] = True
                after = after_event(problem.follow_up, self.sets, stays)
                ended = curve.steps_before(problem.follow_up.left[who])
                subjects = _Subjects(who, ended, self.predictor.x[seen.last_row[who]], after)
                for node, share in zip(nodes, basis.T, strict=True):
                    yield CoxWeights(curve, subjects, np.exp(node), share)


def interpolate(values: FloatArray) -> Iterator[tuple[IntArray, FloatArray, FloatArray]]:
    """Cut values of log r into panels. Give each one's positions, nodes and Lagrange basis."""
    order = np.argsort(values)
    while len(order):
        inside, order = np.split(order, [np.searchsorted(values[order], values[order[0]] + PANEL)])
        distinct = np.unique(own := values[inside])
        # For any Λ, exp(-exp(u) Λ) is bounded by 1 within π/2 of the real line, which sets the
        # rate at which its interpolants converge.
        count = int(np.ceil(-np.log(TOL) / np.arcsinh(np.pi / max(np.ptp(own), TOL))))
        if len(distinct) <= count:
            yield from (
                (inside[own == u], u[None], np.ones((np.sum(own == u), 1))) for u in distinct
            )
        else:
            ends = count, distinct[0], distinct[-1]
            yield inside, chebyshev.nodes(*ends), chebyshev.basis(own, *ends)


class _Curve:
    """One stratum's baseline hazard of censoring."""

    def __init__(self, estimate: PartialEstimate, stratum: int, ticks: IntArray, last: int) -> None:
        baseline, self.estimate = estimate.baselines[0], estimate
        self.own = slice(*baseline.first[stratum : stratum + 2])
        self.ticks = baseline.ticks[self.own]
        self.cumulative = np.append(0.0, np.cumsum(baseline.jumps[self.own]))
        self.jump_before, self.is_known = self.steps_before(ticks), ticks <= last

    def steps_before(self, ticks: IntArray) -> IntArray:
        return np.searchsorted(self.ticks, ticks)


@dataclass(frozen=True)
class _Subjects:
    """Those of one panel."""

    who: IntArray
    before: IntArray  # the steps of the curve before each one's event
    x: FloatArray
    after: RiskSets


class CoxWeights(CensoringWeights):
    """The term of one node, whose relative risk is `risk`."""

    members = slice(None)

    def __init__(self, curve: _Curve, subjects: _Subjects, risk: float, share: FloatArray) -> None:
        self.curve, self.subjects, self.risk, self.after = curve, subjects, risk, subjects.after
        self.of_subject = np.zeros(curve.estimate.problem.follow_up.n_subjects)
        self.of_subject[subjects.who] = share * np.exp(risk * curve.cumulative[subjects.before])
        self.log_of_jump = np.where(curve.is_known, -self.cumhaz, -np.inf)

    @property
    def cumhaz(self) -> FloatArray:
        """Of censoring, just before each jump."""
        return self.risk * self.curve.cumulative[self.curve.jump_before]

    def effect(self, by_subject: FloatArray, by_jump: FloatArray) -> FloatArray:
        """Leave out what `effect_of_cumhaz` gives."""
        curve, own, size = self.curve, self.subjects, len(self.curve.cumulative)
        by_subject = by_subject[own.who]
        loadings = np.zeros((len(curve.estimate.baselines[0].jumps), by_jump.shape[1]))
        for column, of_subject, of_jump in zip(loadings.T, by_subject.T, by_jump.T, strict=True):
            # A step at u bears on the pairs with T <= u < t. From the end, the tail is exactly 0.
            net = np.bincount(curve.jump_before, of_jump, size)
            net -= np.bincount(own.before, of_subject, size)
            column[curve.own] = self.risk * np.cumsum(net[:0:-1])[::-1]
        at_event = self.risk * curve.cumulative[own.before]
        effect = curve.estimate.baseline_influence(loadings)
        effect -= curve.estimate.influence() @ (own.x.T * at_event @ by_subject)
        return effect

    def effect_of_cumhaz(self, by_subject: FloatArray) -> FloatArray:
        """Give the rest, through each one's r, from the margin of the terms times `cumhaz`."""
        own = self.subjects
        return self.curve.estimate.influence() @ (own.x.T @ by_subject[own.who])
