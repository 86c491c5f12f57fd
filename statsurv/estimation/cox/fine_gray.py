"""Fine and Gray's estimator: a partial likelihood in which competing events stay at risk.

After a competing event at T, a subject counts at time t with the weight G(t-) / G(T-), where G is
the Kaplan-Meier curve of censoring in its group. That is a row's part times a jump's part, so these
subjects add up by running sums like the others, but forwards in time.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.cox.exposure import Derivatives, Exposure
from statsurv.estimation.cox.likelihood import Evaluation, PartialLikelihood
from statsurv.estimation.cox.risk_sets import RiskSets
from statsurv.estimation.cox.solution import PartialEstimate
from statsurv.estimation.cox.varying import exposures
from statsurv.estimation.estimate import Settings
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.hazard import Problem


def solve_fine_gray(
    problem: Problem, competing: BoolArray, group: IntArray, settings: Settings
) -> "FineGrayEstimate":
    """Fit the cause whose events are not `competing`. Each subject has one row, from time 0."""
    seen = problem.follow_up
    own = replace(
        seen, event=seen.event & ~competing, right=np.where(competing, seen.never, seen.right)
    )
    sets = RiskSets.of(own)
    groups = [
        _Group.of(seen, sets, competing, group == code) for code in np.unique(group[competing])
    ]
    return FineGrayEstimate(replace(problem, follow_up=own), sets, groups, settings)


@saved("fine-gray.censoring-group")
@dataclass(frozen=True)
class _Group:
    """The subjects who share a censoring curve. It steps down whenever one is censored."""

    members: IntArray
    censored: BoolArray  # of each member
    passed: IntArray  # the number of steps at or before each member's time
    before: IntArray  # the number strictly before it
    jump_passed: IntArray  # the same two for each jump
    jump_before: IntArray
    n_steps: int
    after: RiskSets  # from each competing event to the group's last time, with time reversed

    @classmethod
    def of(
        cls, seen: FollowUp, sets: RiskSets, competing: BoolArray, inside: BoolArray
    ) -> "_Group":
        members, m = np.flatnonzero(inside), sets.n_jumps
        censored, ticks = seen.censored[members], seen.stop[members]
        is_step = np.zeros(len(seen.times), dtype=bool)
        is_step[ticks[censored]] = True
        passed = np.cumsum(is_step, dtype=np.intp)
        # The curve is not known beyond the group's last time. As in R's crr, it is 0 there.
        covered = np.append(0, np.cumsum(sets.ticks <= ticks.max()))[sets.first]
        lo = (m - sets.first[:-1] - np.diff(covered))[seen.stratum]
        hi = np.where(competing & inside, m - sets.hi, lo)
        after = RiskSets(m - sets.first[::-1], sets.ticks[::-1], lo, hi, sets.events[:0])
        counts = passed[ticks], passed[ticks - 1], passed[sets.ticks], passed[sets.ticks - 1]
        return cls(members, censored, *counts, int(passed[-1]), after)


class _Censoring:
    """One group's Kaplan-Meier curve of censoring. An event at a step is still at risk of it."""

    def __init__(self, group: _Group, weights: FloatArray) -> None:
        self.group, own, size = group, weights[group.members], group.n_steps + 1
        at_risk = np.bincount(group.passed, own, size)[:0:-1].cumsum()[::-1]
        self.at_risk = np.where(at_risk > 0, at_risk, 1.0)
        self.hazard = np.bincount(group.passed, own * group.censored, size)[1:] / self.at_risk
        curve = np.append(1.0, np.cumprod(1 - self.hazard))
        self.of_row = np.zeros(len(weights))
        reached = curve[group.before]  # 0 only for a subject of weight 0
        self.of_row[group.members] = 1 / np.where(reached > 0, reached, np.inf)
        with np.errstate(divide="ignore"):
            self.log_of_jump = np.log(curve)[group.jump_before]

    def effect(self, by_row: FloatArray, by_jump: FloatArray) -> FloatArray:
        """Give each member's effect, through the curve, on a sum that its weights reduce.

        The sum has a term for each pair of a competing event and a later jump, and the arguments
        are its margins. As in Fine and Gray's variance, a step at u bears on the pairs with
        T < u <= t: those with T < u, less those with t < u.
        """
        group, size = self.group, self.group.n_steps + 1
        effect = np.empty((by_row.shape[1], len(group.members)))
        for column, of_row, of_jump in zip(effect, by_row[group.members].T, by_jump.T, strict=True):
            begun = np.bincount(group.passed, of_row, size)
            ended = np.bincount(group.jump_passed, of_jump, size)
            share = np.cumsum(begun - ended)[:-1] / self.at_risk
            column[:] = np.append(0.0, share)[group.passed] * group.censored
            column -= np.append(0.0, np.cumsum(share * self.hazard))[group.passed]
        return effect.T


class _AfterCompeting:
    """The part of the exposure that follows one group's competing events."""

    def __init__(self, censoring: _Censoring, reversed_part: Exposure, level: FloatArray) -> None:
        self.censoring, self.part = censoring, reversed_part
        self.of_jump = np.exp(_level(censoring, reversed_part) - level)
        self.total = reversed_part.total[::-1] * self.of_jump
        self.moment = reversed_part.moment[::-1] * self.of_jump[:, None]

    def times(self, values: FloatArray) -> FloatArray:
        sums = self.part.times((values * self.of_jump[:, None])[::-1])
        return sums * self.censoring.of_row[:, None]

    def compensator_scores(self, hazard: FloatArray, hazard_mean: FloatArray) -> FloatArray:
        scores = self.part.compensator_scores(
            (hazard * self.of_jump)[::-1], (hazard_mean * self.of_jump[:, None])[::-1]
        )
        scores *= self.censoring.of_row[:, None]
        return scores

    def derivatives(self, hazard: FloatArray) -> Derivatives:
        return self.part.derivatives((hazard * self.of_jump)[::-1], None)


def _level(censoring: _Censoring, reversed_part: Exposure) -> FloatArray:
    return (censoring.log_of_jump[::-1] + reversed_part.level)[::-1]


class _Subdistribution(Exposure):
    """The exposure of those still under observation, and of those with a competing event."""

    def __init__(
        self, sets: RiskSets, main: Exposure, parts: list[tuple[_Censoring, Exposure]]
    ) -> None:
        level = np.full(sets.n_jumps, main.level)
        for part in parts:
            np.maximum(level, _level(*part), out=level)
        self.sets, self.main, self.level, lowered = sets, main, level, main.level - level
        self.of_jump, self.after_competing = (
            np.exp(lowered),
            [_AfterCompeting(*one, level) for one in parts],
        )
        self.event_eta = main.event_eta + lowered[sets.event_jump]
        self.total, self.moment = main.total * self.of_jump, main.moment * self.of_jump[:, None]
        for one in self.after_competing:
            self.total += one.total
            self.moment += one.moment

    @property
    def event_x(self) -> FloatArray:
        return self.main.event_x

    def times(self, values: FloatArray) -> FloatArray:
        observed = self.main.times(values * self.of_jump[:, None])
        return sum((one.times(values) for one in self.after_competing), observed)

    def compensator_scores(self, hazard: FloatArray, hazard_mean: FloatArray) -> FloatArray:
        observed = self.main.compensator_scores(
            hazard * self.of_jump, hazard_mean * self.of_jump[:, None]
        )
        return sum(
            (one.compensator_scores(hazard, hazard_mean) for one in self.after_competing), observed
        )

    def derivatives(self, hazard: FloatArray, efron_correction: FloatArray | None) -> Derivatives:
        parts = [one.derivatives(hazard) for one in self.after_competing]
        efron_correction = None if efron_correction is None else efron_correction * self.of_jump
        observed = self.main.derivatives(hazard * self.of_jump, efron_correction)
        return Derivatives._make(sum(terms) for terms in zip(observed, *parts, strict=True))


class _Likelihood(PartialLikelihood):
    def __init__(self, problem: Problem, sets: RiskSets, groups: list[_Group]) -> None:
        super().__init__(problem, sets)
        self.parts = [
            (curve, exposures(curve.group.after, self.predictor, self.weights * curve.of_row))
            for curve in (_Censoring(group, self.weights) for group in groups)
        ]

    def expose(self, params: FloatArray) -> Exposure:
        parts = [(curve, part(params)) for curve, part in self.parts]
        return _Subdistribution(self.sets, super().expose(params), parts)


class CensoringWeights(NamedTuple):
    """After its competing event, subject i counts at jump j with ``of_row[i] * of_jump[j]``."""

    of_row: FloatArray  # 0 outside the group, and for whoever has no competing event
    of_jump: FloatArray
    members: IntArray
    effect: Callable[[FloatArray, FloatArray], FloatArray]  # see `_Censoring.effect`


@saved("fine-gray.estimate")
class FineGrayEstimate(PartialEstimate):
    """Its influence includes the part that comes through the censoring curves.

    In `problem`, a subject with a competing event appears as censored then.
    """

    def __init__(
        self, problem: Problem, sets: RiskSets, groups: list[_Group], settings: Settings
    ) -> None:
        self.groups = groups
        super().__init__(problem, sets, settings)

    def _likelihood(self, problem: Problem) -> PartialLikelihood:
        return _Likelihood(problem, self.sets, self.groups)

    def resolve(self, problem: Problem) -> "FineGrayEstimate":
        problem = replace(problem, follow_up=self.problem.follow_up)
        return FineGrayEstimate(problem, self.sets, self.groups, Settings(start=self.params))

    @property
    def loglike_full(self) -> None:
        return None

    @property
    def _after_competing(self) -> list[_AfterCompeting]:
        exposure = self._point.exposure
        assert isinstance(exposure, _Subdistribution)
        return exposure.after_competing

    def censoring_weights(self) -> list[CensoringWeights]:
        """Give each group's weights, for the checks of the model."""
        found = []
        for one in self._after_competing:
            curve, group = one.censoring, one.censoring.group
            known = self.sets.ticks <= self.problem.follow_up.stop[group.members].max()
            of_row = curve.of_row * (group.after.lo < group.after.hi)
            of_jump = np.exp(curve.log_of_jump) * known
            found.append(CensoringWeights(of_row, of_jump, group.members, curve.effect))
        return found

    def _score_influence(self, point: Evaluation) -> FloatArray:
        scores, hazard, hazard_mean = point.score_rows(), point.hazard, point.hazard_mean
        for one in self._after_competing:
            by_row = one.compensator_scores(hazard, hazard_mean) * -self.problem.weights[:, None]
            by_jump = one.moment * hazard[:, None] - hazard_mean * one.total[:, None]
            scores[one.censoring.group.members] += one.censoring.effect(by_row, by_jump)
        return scores

    def _jump_influence(self, loadings: FloatArray) -> FloatArray:
        influence = super()._jump_influence(loadings)
        hazard_mean = loadings * self._point.variance[:, None]
        for one in self._after_competing:
            by_row = one.times(hazard_mean) * self.problem.weights[:, None]
            effect = one.censoring.effect(by_row, hazard_mean * one.total[:, None])
            influence[one.censoring.group.members] += effect
        return influence
