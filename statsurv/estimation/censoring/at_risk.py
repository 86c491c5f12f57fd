"""Weights that allow for delayed entry and gaps as well as for censoring.

Of those who are event-free at t, the share under observation is proportional to Y(t) / S(t-), with
Y the number at risk and S the Kaplan-Meier curve of all events. That equals Geskus's product of the
censoring curve and the distribution of entry. Without covariates it gives Aalen and Johansen's
incidence, or Ghosh and Lin's mean count, exactly.
"""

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


class RiskCounts:
    """One group's weight at risk at each tick, and the part of it that does not fail there."""

    def __init__(
        self, seen: FollowUp, weights: FloatArray, fails: BoolArray, members: IntArray
    ) -> None:
        inside = np.zeros(seen.n_subjects, dtype=bool)
        inside[members] = True
        rows, size = np.flatnonzero(seen.by_row(inside)), len(seen.times)
        self.start, self.stop = seen.observed_from[rows], seen.stop[rows]
        self.first_row = np.append(0, np.cumsum(np.diff(seen.first_row)[members]))
        self.fails = np.zeros(len(rows), dtype=bool)
        self.fails[self.first_row[1:] - 1] = fails[members]
        own, last = seen.by_row(weights)[rows], self.stop - self.fails

        def total(values: FloatArray) -> FloatArray:
            steps = np.bincount(last, values, size) - np.bincount(self.start, values, size)
            return np.cumsum(steps[::-1])[::-1]

        # Sums of weights leave a rounding error where nobody is at risk.
        self.surviving = np.where(total(np.sign(own)) > 0, total(own), 0.0)
        self.failing = np.bincount(self.stop, own * self.fails, size).astype(float)
        self.at_risk = self.surviving + self.failing
        # Where all fail, S would fall to 0. No subject who stays spans such a time.
        self.per_survivor = 1 / np.where(self.surviving > 0, self.surviving, np.inf)
        steps = np.log1p(self.failing * self.per_survivor)
        with np.errstate(divide="ignore"):
            self.log_share = np.log(self.at_risk) + np.cumsum(steps) - steps  # log(Y / S)


@saved("censoring.at-risk")
@dataclass(frozen=True)
class AtRisk(Censoring):
    """The subjects who share a probability of being under observation."""

    members: IntArray
    fails: BoolArray  # of every subject: an event of any kind ends its follow-up
    stays: BoolArray  # of every subject: it is a member, and stays at risk after that event
    after: RiskSets

    @classmethod
    def of(
        cls, seen: FollowUp, sets: RiskSets, fails: BoolArray, stays: BoolArray, inside: BoolArray
    ) -> Self:
        own = stays & inside
        return cls(np.flatnonzero(inside), fails, own, after_event(seen, sets, own))

    def fit(self, problem: Problem) -> Iterator[CensoringWeights]:
        yield _Weights(self, problem)


class _Weights(CensoringWeights):
    def __init__(self, group: AtRisk, problem: Problem) -> None:
        seen, self.members, self.after = problem.follow_up, group.members, group.after
        self.counts = counts = RiskCounts(seen, problem.weights, group.fails, group.members)
        self.stays, self.ends = np.flatnonzero(group.stays), seen.left[group.stays]
        self.ticks = group.after.ticks[::-1]
        self.per_subject = 1 / np.where(counts.at_risk > 0, counts.at_risk, np.inf)
        log_share = counts.log_share - counts.log_share.max(initial=0.0)
        self.log_of_jump, self.of_subject = log_share[self.ticks], np.zeros(seen.n_subjects)
        reached = np.where(problem.weights[self.stays] > 0, log_share[self.ends], np.inf)
        self.of_subject[self.stays] = np.exp(-reached)

    def effect(self, by_subject: FloatArray, by_jump: FloatArray) -> FloatArray:
        counts, size = self.counts, len(self.per_subject)
        effect = np.empty((by_jump.shape[1], len(counts.stop)))
        hazard = counts.failing * self.per_subject
        margins = by_subject[self.stays].T, by_jump.T
        for column, of_subject, of_jump in zip(effect, *margins, strict=True):
            # The sum's derivatives in log(Y / S) at each tick, and in each step of -log S.
            here: FloatArray = np.subtract(
                np.bincount(self.ticks, of_jump, size), np.bincount(self.ends, of_subject, size)
            )
            later = (np.cumsum(here[::-1])[::-1] - here) * counts.per_survivor
            running = np.cumsum(later * hazard - here * self.per_subject)
            column[:] = running[counts.stop] - running[counts.start]
            column -= later[counts.stop] * counts.fails
        return np.add.reduceat(effect, counts.first_row[:-1], axis=1).T
