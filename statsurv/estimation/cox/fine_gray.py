"""A partial likelihood in which subjects stay at risk, with censoring weights, after some events.

With competing events it is Fine and Gray's estimator, and with deaths that stop recurrent events it
is Ghosh and Lin's.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.censoring.design import CensoringDesign
from statsurv.estimation.censoring.regression import CoxWeights
from statsurv.estimation.censoring.weights import Censoring, CensoringWeights
from statsurv.estimation.cox.exposure import Derivatives, Exposure
from statsurv.estimation.cox.likelihood import Evaluation, PartialLikelihood
from statsurv.estimation.cox.risk_sets import RiskSets
from statsurv.estimation.cox.solution import PartialEstimate
from statsurv.estimation.cox.varying import exposures
from statsurv.estimation.estimate import Settings
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.hazard import Problem


def solve_fine_gray(
    problem: Problem,
    stays: BoolArray,
    censoring: CensoringDesign,
    settings: Settings,
    *,
    recurrent: bool = False,
) -> "FineGrayEstimate":
    """Fit the events other than the last of each subject who `stays`, with its last covariates."""
    seen = problem.follow_up
    seen = seen.without_events(seen.by_row(stays) & ~seen.is_followed)
    sets = RiskSets.of(seen)
    groups = censoring.models(seen, sets, stays, recurrent)
    return FineGrayEstimate(replace(problem, follow_up=seen), sets, groups, settings)


class _AfterCompeting:
    """The part of the exposure that one term of the censoring weights gives."""

    def __init__(
        self,
        censoring: CensoringWeights,
        reversed_part: Exposure,
        seen: FollowUp,
        level: FloatArray,
    ) -> None:
        self.censoring, self.part, self.seen = censoring, reversed_part, seen
        self.of_jump = np.exp(_level(censoring, reversed_part) - level)
        self.total = reversed_part.total[::-1] * self.of_jump
        self.moment = reversed_part.moment[::-1] * self.of_jump[:, None]

    @property
    def of_row(self) -> FloatArray:
        return self.seen.by_row(self.censoring.of_subject)

    def times(self, values: FloatArray) -> FloatArray:
        sums = self.part.times((values * self.of_jump[:, None])[::-1])
        return sums * self.of_row[:, None]

    def compensator_scores(self, hazard: FloatArray, hazard_mean: FloatArray) -> FloatArray:
        scores = self.part.compensator_scores(
            (hazard * self.of_jump)[::-1], (hazard_mean * self.of_jump[:, None])[::-1]
        )
        scores *= self.of_row[:, None]
        return scores

    def derivatives(self, hazard: FloatArray) -> Derivatives:
        return self.part.derivatives((hazard * self.of_jump)[::-1], None)


def _level(censoring: CensoringWeights, reversed_part: Exposure) -> FloatArray:
    return (censoring.log_of_jump[::-1] + reversed_part.level)[::-1]


class _Subdistribution(Exposure):
    """The exposure of those still under observation, and of those with a competing event."""

    def __init__(
        self,
        sets: RiskSets,
        main: Exposure,
        seen: FollowUp,
        parts: list[tuple[CensoringWeights, Exposure]],
    ) -> None:
        level = np.full(sets.n_jumps, main.level)
        for part in parts:
            np.maximum(level, _level(*part), out=level)
        self.sets, self.main, self.level, lowered = sets, main, level, main.level - level
        self.of_jump, self.after_competing = (
            np.exp(lowered),
            [_AfterCompeting(*one, seen, level) for one in parts],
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
    def __init__(self, problem: Problem, sets: RiskSets, groups: list[Censoring]) -> None:
        super().__init__(problem, sets)
        self.seen = seen = problem.follow_up
        self.parts = [
            (one, exposures(one.after, self.predictor, self.weights * seen.by_row(one.of_subject)))
            for group in groups
            for one in group.fit(problem)
        ]

    def expose(self, params: FloatArray) -> Exposure:
        parts = [(one, part(params)) for one, part in self.parts]
        return _Subdistribution(self.sets, super().expose(params), self.seen, parts)


@saved("fine-gray.estimate")
class FineGrayEstimate(PartialEstimate):
    """Its influence includes the part that comes through the censoring curves.

    In `problem`, a subject who stays at risk appears as censored then.
    """

    def __init__(
        self, problem: Problem, sets: RiskSets, groups: list[Censoring], settings: Settings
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
        """Give the terms of the weights, for the checks of the model."""
        return [one.censoring for one in self._after_competing]

    def _score_influence(self, point: Evaluation) -> FloatArray:
        scores = super()._score_influence(point)
        hazard, hazard_mean = point.hazard, point.hazard_mean

        def by_row(one: _AfterCompeting, factor: FloatArray) -> FloatArray:
            return one.compensator_scores(hazard * -factor, hazard_mean * -factor[:, None])

        for one in self._after_competing:
            by_jump = one.moment * hazard[:, None] - hazard_mean * one.total[:, None]
            self._add_effect(scores, one, by_row, by_jump)
        return scores

    def _jump_influence(self, loadings: FloatArray) -> FloatArray:
        influence = super()._jump_influence(loadings)
        values = loadings * self._point.variance[:, None]

        def by_row(one: _AfterCompeting, factor: FloatArray) -> FloatArray:
            return one.times(values * factor[:, None])

        for one in self._after_competing:
            self._add_effect(influence, one, by_row, values * one.total[:, None])
        return influence

    def _add_effect(
        self,
        influence: FloatArray,
        one: _AfterCompeting,
        by_row: Callable[[_AfterCompeting, FloatArray], FloatArray],
        by_jump: FloatArray,
    ) -> None:
        """Add what comes through the weights. `by_row` sums the terms, each jump's scaled."""
        problem, weights = self.problem, one.censoring

        def by_subject(factor: FloatArray) -> FloatArray:
            return problem.follow_up.by_subject(by_row(one, factor)) * problem.weights[:, None]

        influence[weights.members] += weights.effect(by_subject(np.ones(len(by_jump))), by_jump)
        if isinstance(weights, CoxWeights):
            influence += weights.effect_of_cumhaz(by_subject(weights.cumhaz))
