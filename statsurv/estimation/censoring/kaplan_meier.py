"""Fine and Gray's weights, from the Kaplan-Meier curve of censoring. All are seen from time 0."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.censoring.weights import Censoring, CensoringWeights, after_event
from statsurv.estimation.cox.risk_sets import RiskSets
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.hazard import Problem


@saved("fine-gray.censoring-group")
@dataclass(frozen=True)
class KaplanMeier(Censoring):
    """The subjects who share a censoring curve. It steps down whenever one is censored."""

    members: IntArray
    censored: BoolArray  # of each member
    passed: IntArray  # the number of steps at or before each member's time
    before: IntArray  # the number strictly before it
    jump_passed: IntArray  # the same two for each jump
    jump_before: IntArray
    n_steps: int
    after: RiskSets

    @classmethod
    def of(cls, seen: FollowUp, sets: RiskSets, stays: BoolArray, inside: BoolArray) -> Self:
        members = np.flatnonzero(inside)
        censored, ticks = (seen.censored & ~stays)[members], seen.left[members]
        is_step = np.zeros(len(seen.times), dtype=bool)
        is_step[ticks[censored]] = True
        passed = np.cumsum(is_step, dtype=np.intp)
        # The curve is not known beyond the group's last time. As in R's crr, it is 0 there.
        after = after_event(seen, sets, stays & inside, ticks.max())
        counts = passed[ticks], passed[ticks - 1], passed[sets.ticks], passed[sets.ticks - 1]
        return cls(members, censored, *counts, int(passed[-1]), after)

    def fit(self, problem: Problem) -> Iterator[CensoringWeights]:
        yield _Weights(self, problem.weights)


class _Weights(CensoringWeights):
    """As in R's crr, an event at a step is still at risk of censoring."""

    def __init__(self, group: KaplanMeier, weights: FloatArray) -> None:
        self.group, self.members, self.after = group, group.members, group.after
        own, size = weights[group.members], group.n_steps + 1
        at_risk = np.bincount(group.passed, own, size)[:0:-1].cumsum()[::-1]
        self.at_risk = np.where(at_risk > 0, at_risk, 1.0)
        self.hazard = np.bincount(group.passed, own * group.censored, size)[1:] / self.at_risk
        curve = np.append(1.0, np.cumprod(1 - self.hazard))
        self.of_subject = np.zeros(len(weights))
        reached = curve[group.before]  # 0 only for a subject of weight 0
        self.of_subject[group.members] = 1 / np.where(reached > 0, reached, np.inf)
        with np.errstate(divide="ignore"):
            self.log_of_jump = np.log(curve)[group.jump_before]

    def effect(self, by_subject: FloatArray, by_jump: FloatArray) -> FloatArray:
        # As in Fine and Gray's variance, a step at u bears on the pairs with T < u <= t: those
        # with T < u, less those with t < u.
        group, size = self.group, self.group.n_steps + 1
        effect = np.empty((by_subject.shape[1], len(group.members)))
        margins = by_subject[group.members].T, by_jump.T
        for column, of_subject, of_jump in zip(effect, *margins, strict=True):
            begun = np.bincount(group.passed, of_subject, size)
            ended = np.bincount(group.jump_passed, of_jump, size)
            share = np.cumsum(begun - ended)[:-1] / self.at_risk
            column[:] = np.append(0.0, share)[group.passed] * group.censored
            column -= np.append(0.0, np.cumsum(share * self.hazard))[group.passed]
        return effect.T
