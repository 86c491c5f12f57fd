"""Cox's model for exact and right-censored times, where the baseline has a closed form."""

from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.cox.likelihood import Evaluation, PartialLikelihood
from statsurv.estimation.cox.newton import maximize_partial
from statsurv.estimation.cox.risk_sets import RiskSets
from statsurv.estimation.cox.score_tests import Scan, time_scores
from statsurv.estimation.estimate import Settings
from statsurv.estimation.hazard import Baseline, HazardEstimate, Loadings, Problem
from statsurv.estimation.linalg import invert
from statsurv.estimation.scores import Scores, TimeBasis

LOWEST_LEVEL = -300.0  # a risk set below this, as under separation, would have an infinite jump
FAR_LEVEL = 200.0  # a stratum this far from the others gets a centre of its own


def solve_partial(problem: Problem, settings: Settings) -> "PartialEstimate":
    """Maximize the partial likelihood."""
    return PartialEstimate(problem, RiskSets.of(problem.follow_up), settings)


@saved("cox.estimate")
class PartialEstimate(HazardEstimate):
    """The maximum of the partial likelihood, with Breslow's or Efron's baseline."""

    def __init__(self, problem: Problem, sets: RiskSets, settings: Settings) -> None:
        self.problem, self.sets = problem, sets
        unit = float(problem.weights.sum() / problem.counts.sum())
        found = maximize_partial(self._likelihood(problem), unit, settings)
        point, self._diverging = found.point, found.diverging
        self.converged, self.iterations = found.converged, found.iterations
        self._point, self.params, self.loglike = point, point.params, point.loglike
        predictor = problem.predictors[0]
        self._moved = _move_centre(point, predictor.scale)
        self.baselines = [
            Baseline(
                first=sets.first,
                ticks=sets.ticks,
                times=problem.follow_up.times[sets.ticks],
                jumps=point.hazard * self._unit(point),
                centre=predictor.centre(sets.ticks) + self._moved,
                shift=predictor.shift,
                columns=problem.columns[0],
                transformation=problem.transformations[0],
            )
        ]

    def _likelihood(self, problem: Problem) -> PartialLikelihood:
        return PartialLikelihood(problem, self.sets)

    @cached_property
    def _point(self) -> Evaluation:
        return self._likelihood(self.problem).at(self.params)

    def _unit(self, point: Evaluation) -> FloatArray:
        """Give what turns each jump from the units of the exposure to those of the baseline."""
        level = point.exposure.level - self._moved @ self.params
        return np.full(self.sets.n_jumps, np.exp(-np.maximum(level, LOWEST_LEVEL)))

    @property
    def loglike_full(self) -> float | None:
        return self._point.loglike_full

    @property
    def diverging(self) -> BoolArray:
        return self._diverging

    def score(self) -> FloatArray:
        return self._point.score.copy()

    def information(self) -> FloatArray:
        return self._point.information

    def expected(self) -> FloatArray:
        """Give each row's expected events. Its event less this is its martingale residual."""
        return self._point.expected()

    def score_rows(self) -> FloatArray:
        """Give the score residuals, the derivative of the score in each row's weight."""
        return self._point.score_rows()

    def schoenfeld(self) -> FloatArray:
        """Give ∇η less its mean over the risk set, for each row with an event, in row order."""
        return self._point.schoenfeld()

    def influence(self) -> FloatArray:
        return self._influence

    @cached_property
    def _influence(self) -> FloatArray:
        influence = self._score_influence(self._point) @ invert(self.information())
        influence.flags.writeable = False
        return influence

    def _score_influence(self, point: Evaluation) -> FloatArray:
        return self.problem.follow_up.by_subject(point.score_rows())

    def time_scores(self, basis: TimeBasis) -> Scores:
        by_jump = basis(self.baselines[0].times)
        return time_scores(self._point, self.problem.follow_up, by_jump, self._score_influence)

    def scan(self) -> Scan | None:
        """Give the quick way to test many columns, if there is one."""
        return Scan(self._point) if Scan.applies(self._point) else None

    def baseline_influence(self, loadings: Loadings) -> FloatArray:
        dense = loadings if isinstance(loadings, np.ndarray) else loadings.toarray()
        influence = self._jump_influence(dense * self._unit(self._point)[:, None])
        influence += self.influence() @ self.baseline_jacobian(loadings).T
        return influence

    def _jump_influence(self, loadings: FloatArray) -> FloatArray:
        return self.problem.follow_up.by_subject(self._point.jump_rows(loadings))

    def baseline_jacobian(self, loadings: Loadings) -> FloatArray:
        return loadings.T @ self._jump_jacobian

    @cached_property
    def _jump_jacobian(self) -> FloatArray:
        jacobian = self._point.hazard_mean * -self._unit(self._point)[:, None]
        return (
            jacobian + self.baselines[0].jumps[:, None] * self._moved
            if self._moved.any()
            else jacobian
        )

    def baseline_covariance(self, loadings: Loadings) -> FloatArray:
        variance = self._point.variance * self._unit(self._point) ** 2
        covariance = loadings.T @ (sparse.diags_array(variance) @ loadings)
        return covariance.toarray() if sparse.issparse(covariance) else covariance

    def resolve(self, problem: Problem) -> Self:
        return type(self)(problem, self.sets, Settings(start=self.params))

    def response(self, problem: Problem) -> tuple[FloatArray, FloatArray]:
        moved = self._likelihood(problem).at(self.params)
        change = invert(self.information()) @ (moved.score - self._point.score)
        jumps = moved.hazard * self._unit(moved) - self.baselines[0].jumps
        return change, jumps + self._jump_jacobian @ change


def _move_centre(point: Evaluation, scale: FloatArray) -> FloatArray:
    """Find what to add to the centre, so that no stratum's jumps are all out of range."""
    level, first, direction = point.exposure.level, point.sets.first, point.params * scale**2
    if isinstance(level, np.ndarray) and len(first) > 2 and direction.any():
        typical = level[np.repeat((first[:-1] + first[1:]) // 2, np.diff(first))]
        far = np.abs(typical) > FAR_LEVEL
        if far.any():
            return np.outer(typical * far, direction / (direction @ point.params))
    return np.zeros((1, len(scale)))
