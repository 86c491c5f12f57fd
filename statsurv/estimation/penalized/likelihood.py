"""The profile log-likelihood as a function of each row's linear predictor."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.cox.solution import PartialEstimate
from statsurv.estimation.estimate import Settings
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.hazard import HazardEstimate, Problem
from statsurv.estimation.npmle import newton
from statsurv.estimation.npmle.layout import lay_out
from statsurv.estimation.npmle.likelihood import Evaluation, Likelihood
from statsurv.estimation.npmle.proportional import likelihood_of
from statsurv.estimation.npmle.solution import solve_npmle
from statsurv.estimation.npmle.start import feasible, first_evaluation
from statsurv.estimation.npmle.systems import sum_from_start
from statsurv.estimation.predictor import Stepwise

SHIFT = 1e-4  # of every predictor, over which the score's slope is taken
NO_PARAMS = np.zeros(0)


@dataclass(frozen=True)
class Expansion:
    """The likelihood about some predictors. Arrays are (causes, rows)."""

    eta: FloatArray  # without the offset
    value: float  # what is maximized; -inf where the data are impossible
    loglike: float  # the same without any barrier
    score: FloatArray
    curvature: FloatArray  # with the baseline held, which about bounds that of the profile
    jumps: FloatArray | None = None  # from which to start nearby


class RowLikelihood(ABC):
    """A model's likelihood, with the covariates' part of the predictors as its argument."""

    def __init__(self, problem: Problem, offset: FloatArray) -> None:
        self.problem, self.offset = problem, offset

    @staticmethod
    def of(null: HazardEstimate, offset: FloatArray) -> "RowLikelihood":
        """Take the likelihood from the model's fit without covariates."""
        if isinstance(null, PartialEstimate):
            return _Partial(null, null.problem, offset)
        return _Full(null.problem, offset)

    def _posed(self, eta: FloatArray) -> Problem:
        none = np.empty((len(self.offset), 0))
        return replace(self.problem, predictors=tuple(Stepwise(none, self.offset + e) for e in eta))

    @abstractmethod
    def at(self, eta: FloatArray, near: Expansion | None) -> Expansion:
        """Maximize over the baselines."""

    @abstractmethod
    def among(self, subjects: BoolArray) -> "RowLikelihood":
        """Give the likelihood of some subjects. It still takes and gives values for all rows."""

    @abstractmethod
    def estimate(self, eta: FloatArray) -> HazardEstimate:
        """Fit the baselines, with these predictors as part of the offset."""


class _Partial(RowLikelihood):
    def __init__(self, null: PartialEstimate, problem: Problem, offset: FloatArray) -> None:
        super().__init__(problem, offset)
        self.null, self.weights = null, problem.follow_up.by_row(problem.weights)
        self.events = self.weights * problem.follow_up.event

    def at(self, eta: FloatArray, near: Expansion | None) -> Expansion:
        found = self.estimate(eta)
        value, expected = float(found.loglike or 0.0), (self.weights * found.expected())[None]
        return Expansion(eta, value, value, self.events - expected, expected)

    def among(self, subjects: BoolArray) -> RowLikelihood:
        problem = replace(self.problem, weights=self.problem.weights * subjects)
        return _Partial(self.null, problem, self.offset)

    def estimate(self, eta: FloatArray) -> PartialEstimate:
        return self.null.resolve(self._posed(eta))


class _Full(RowLikelihood):
    def __init__(self, problem: Problem, offset: FloatArray, rows: BoolArray | None = None) -> None:
        super().__init__(problem, offset)
        self.layout, self.rows = lay_out(problem), slice(None) if rows is None else rows

    def at(self, eta: FloatArray, near: Expansion | None) -> Expansion:
        likelihood = likelihood_of(self._posed(eta[:, self.rows]), self.layout)
        score, curvature = np.zeros((2, *eta.shape))
        point = self._start(likelihood, eta, near)
        if point.value == -np.inf:
            return Expansion(eta, -np.inf, -np.inf, score, curvature)
        point = newton.maximize(likelihood, point, np.zeros(0, dtype=bool))[0].point
        lowered = likelihood.at(NO_PARAMS, point.jumps * np.exp(-SHIFT))
        score[:, self.rows] = own = _row_scores(likelihood, point)
        curvature[:, self.rows] = np.abs(_row_scores(likelihood, lowered) - own) / SHIFT
        values = likelihood.unit * point.value, likelihood.unit * likelihood.without_barrier(point)
        return Expansion(eta, *values, score, curvature, point.jumps)

    def _start(self, likelihood: Likelihood, eta: FloatArray, near: Expansion | None) -> Evaluation:
        if near is not None and near.jumps is not None:
            # To first order, each baseline offsets the mean change in its predictor.
            change = eta - near.eta
            level = (change * near.curvature).sum(axis=1) / near.curvature.sum(axis=1)
            level -= change[:, self.rows].mean(axis=1)  # as predictors are centred
            jumps = near.jumps * np.exp(-level).repeat(np.diff(likelihood.edges))
            if (point := feasible(likelihood, NO_PARAMS, jumps)).value > -np.inf:
                return point
        return first_evaluation(likelihood, NO_PARAMS, everywhere=False)

    def among(self, subjects: BoolArray) -> RowLikelihood:
        whole, rows = self.problem, self.problem.follow_up.by_row(subjects)
        problem = replace(
            whole,
            follow_up=_subset(whole.follow_up, subjects),
            weights=whole.weights[subjects],
            counts=whole.counts[subjects],
            cause=None if whole.cause is None else whole.cause[subjects],
        )
        return _Full(problem, self.offset[rows], rows)

    def estimate(self, eta: FloatArray) -> HazardEstimate:
        return solve_npmle(self._posed(eta[:, self.rows]), Settings())


def _row_scores(likelihood: Likelihood, point: Evaluation) -> FloatArray:
    """Differentiate in each row's predictors, with the jumps held."""
    scores = np.empty((len(likelihood.layout), likelihood.problem.follow_up.n_rows))
    for k, (spans, state) in enumerate(zip(likelihood.layout, point.states, strict=True)):
        predictor = likelihood.problem.predictors[k]
        assert isinstance(predictor, Stepwise)
        load = state.gradient * state.sums
        if len(spans.row) > len(spans.subject):  # some spans lie on several rows
            gained = np.diff(sum_from_start(spans.origin, state.jumps)[spans.ends.T], axis=0)
            risk = np.exp(predictor.offset[spans.row])
            load = state.gradient.repeat(np.diff(spans.first), axis=1) * gained * risk
        load = load.sum(axis=0)
        load[spans.event_piece] += likelihood.event_weights[k]
        scores[k] = np.bincount(spans.row, load, scores.shape[1])
    return scores * likelihood.unit


def _subset(seen: FollowUp, subjects: BoolArray) -> FollowUp:
    rows, sizes = seen.by_row(subjects), np.diff(seen.first_row)[subjects]
    return replace(
        seen,
        entry=seen.entry[subjects],
        left=seen.left[subjects],
        right=seen.right[subjects],
        stratum=np.unique(seen.stratum[subjects], return_inverse=True)[1],
        first_row=np.append(0, sizes.cumsum()),
        subject=np.arange(len(sizes), dtype=np.intp).repeat(sizes),
        start=seen.start[rows],
        stop=seen.stop[rows],
        event=seen.event[rows],
    )
