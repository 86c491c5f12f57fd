"""A Cox model for each transition. They share the rows, and their partial likelihoods add up."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.cox.likelihood import Evaluation, PartialLikelihood
from statsurv.estimation.cox.newton import MAXITER, TOL, PartialObjective
from statsurv.estimation.cox.risk_sets import RiskSets
from statsurv.estimation.cox.solution import PartialEstimate, solve_partial
from statsurv.estimation.estimate import Settings, UnidentifiedError
from statsurv.estimation.follow_up import ORIGIN, FollowUp
from statsurv.estimation.hazard import HazardEstimate, Loadings, Problem
from statsurv.estimation.optimize import Objective, maximize
from statsurv.estimation.penalty import penalized
from statsurv.estimation.quadratic import DenseQuadratic, Step, diagonal_units
from statsurv.estimation.scores import Scores, TimeBasis

FEW_AT_RISK = 5


def of_transition(seen: FollowUp, at_risk: BoolArray, event: BoolArray) -> FollowUp:
    """Give the follow-up for one transition. The rows spent in other states keep no length."""
    stop = seen.stop if at_risk.all() else np.where(at_risk, seen.stop, seen.start)
    right = np.where(event[seen.last_row], seen.left, seen.never)
    return replace(seen, right=right, stop=stop, event=event)


def last_thin_event(sets: RiskSets, counts: FloatArray) -> int:
    """Give the last tick of an event among a handful, before many more are at risk; or ORIGIN."""
    size = sets.n_jumps + 1
    at_risk = np.cumsum(np.bincount(sets.lo, counts, size) - np.bincount(sets.hi, counts, size))[
        :-1
    ]
    lowered = np.cumsum(sets.opens) * counts.sum()  # so that each stratum has its own maximum
    most_later = np.maximum.accumulate((at_risk - lowered)[::-1])[::-1] + lowered
    is_thin = (at_risk < FEW_AT_RISK) & (most_later >= 4 * FEW_AT_RISK)
    return int(sets.ticks[is_thin].max(initial=ORIGIN))


def solve_multi_state(
    problem: Problem, follow_ups: Sequence[FollowUp], settings: Settings
) -> "MultiStateEstimate":
    """Fit each of the problem's predictors to its own follow-up."""
    own = [replace(_part(problem, k), follow_up=seen) for k, seen in enumerate(follow_ups)]
    if settings.penalty is not None:
        return _solve_together(problem, own, settings)
    parts, hold = [], ~settings.free(len(problem.scale))
    for one, columns in zip(own, problem.columns, strict=True):
        start = None if settings.start is None else settings.start[columns]
        try:
            parts.append(solve_partial(one, replace(settings, start=start, hold=hold[columns])))
        except UnidentifiedError as error:
            raise UnidentifiedError([columns.start + j for j in error.columns]) from None
    return MultiStateEstimate(problem, parts)


def _part(problem: Problem, k: int) -> Problem:
    own = slice(k, k + 1)
    return replace(
        problem, predictors=problem.predictors[own], transformations=problem.transformations[own]
    )


class _Together(Objective[list[Evaluation]]):
    """The sum of the likelihoods, for a penalty that may tie the transitions together."""

    def __init__(self, problem: Problem, likelihoods: list[PartialLikelihood]) -> None:
        self.columns, self.scale = problem.columns, problem.scale
        self.unit = float(problem.weights.sum() / problem.counts.sum())
        self.parts = [PartialObjective(one, self.unit) for one in likelihoods]

    def at(self, params: FloatArray) -> list[Evaluation]:
        return [
            one.likelihood.at(params[at]) for one, at in zip(self.parts, self.columns, strict=True)
        ]

    def value(self, point: list[Evaluation]) -> float:
        return sum(one.loglike for one in point)

    def params(self, point: list[Evaluation]) -> FloatArray:
        return np.concatenate([one.params for one in point])

    def quadratic(self, point: list[Evaluation]) -> DenseQuadratic:
        units = diagonal_units(block_diag(*(one.derivatives.outer for one in point)))
        score = np.concatenate([one.score for one in point])
        return DenseQuadratic(score, block_diag(*(one.fisher for one in point)), units=units)

    def move(self, point: list[Evaluation], step: Step, length: float) -> list[Evaluation]:
        return self.at(self.params(point) + length * step.params)


def _solve_together(
    problem: Problem, own: list[Problem], settings: Settings
) -> "MultiStateEstimate":
    likelihoods = [PartialLikelihood(one, RiskSets.of(one.follow_up)) for one in own]
    objective = _Together(problem, likelihoods)
    start = np.zeros(len(problem.scale)) if settings.start is None else settings.start
    events = sum(one.mass.sum() for one in likelihoods) / objective.unit
    found = maximize(
        penalized(objective, settings.penalty),
        objective.at(np.array(start, dtype=float)),
        MAXITER if settings.maxiter is None else settings.maxiter,
        TOL * max(events / 100, 1) if settings.tol is None else settings.tol,
        settings.free(len(start)),
    )
    parts = [
        PartialEstimate(one, point.sets, Settings(start=point.params, hold=True))
        for one, point in zip(own, found.point, strict=True)
    ]
    estimate = MultiStateEstimate(problem, parts, found.diverging)
    estimate.converged, estimate.iterations = found.converged, found.iterations
    return estimate


@saved("multi-state.estimate")
class MultiStateEstimate(HazardEstimate):
    """The transitions' estimates, laid end to end.

    In `problem`, a row's event is any transition. Each of `parts` has the problem of its own.
    """

    def __init__(
        self, problem: Problem, parts: list[PartialEstimate], diverging: BoolArray | None = None
    ) -> None:
        self.problem, self.parts = problem, parts
        self.params = np.concatenate([one.params for one in parts])
        self.converged = all(one.converged for one in parts)
        self.iterations = max(one.iterations for one in parts)
        self.loglike = sum(one.loglike or 0.0 for one in parts)
        each = np.concatenate([one.diverging for one in parts])
        self._diverging = each if diverging is None else diverging
        self.baselines = [
            replace(one.baselines[0], columns=columns)
            for one, columns in zip(parts, problem.columns, strict=True)
        ]

    @property
    def loglike_full(self) -> float:
        return sum(one.loglike_full or 0.0 for one in self.parts)

    @property
    def diverging(self) -> BoolArray:
        return self._diverging

    def score(self) -> FloatArray:
        return np.concatenate([one.score() for one in self.parts])

    def information(self) -> FloatArray:
        return block_diag(*(one.information() for one in self.parts))

    def influence(self) -> FloatArray:
        return np.hstack([one.influence() for one in self.parts])

    def time_scores(self, basis: TimeBasis) -> Scores:
        each = [one.time_scores(basis) for one in self.parts if len(one.params)]
        # They come by transition, and are wanted by function of time.
        functions = np.arange(basis(np.zeros(1)).shape[1])
        function = np.concatenate([functions.repeat(len(one.params)) for one in self.parts])
        order = np.argsort(function, kind="stable")
        return Scores(
            np.concatenate([one.score for one in each])[order],
            block_diag(*(one.information for one in each))[np.ix_(order, order)],
            lambda: np.hstack([one.terms() for one in each])[:, order],
        )

    def _split(self, loadings: Loadings) -> list[tuple[PartialEstimate, Loadings]]:
        rows = loadings if isinstance(loadings, np.ndarray) else sparse.csr_array(loadings)
        ends = pairwise(accumulate((len(one.jumps) for one in self.baselines), initial=0))
        return [(one, rows[slice(*at)]) for one, at in zip(self.parts, ends, strict=True)]

    def baseline_influence(self, loadings: Loadings) -> FloatArray:
        influence = np.zeros((len(self.problem.weights), loadings.shape[1]))
        for one, own in self._split(loadings):
            used = np.flatnonzero(abs(own).sum(axis=0))
            if len(used) == loadings.shape[1]:
                influence += one.baseline_influence(own)
            elif len(used):
                influence[:, used] += one.baseline_influence(own[:, used])
        return influence

    def baseline_jacobian(self, loadings: Loadings) -> FloatArray:
        return np.hstack([one.baseline_jacobian(own) for one, own in self._split(loadings)])

    def baseline_covariance(self, loadings: Loadings) -> FloatArray:
        return np.sum([one.baseline_covariance(own) for one, own in self._split(loadings)], axis=0)

    def _problems(self, problem: Problem) -> list[tuple[PartialEstimate, Problem]]:
        return [
            (one, replace(_part(problem, k), follow_up=one.problem.follow_up))
            for k, one in enumerate(self.parts)
        ]

    def resolve(self, problem: Problem) -> "MultiStateEstimate":
        parts = [one.resolve(own) for one, own in self._problems(problem)]
        return MultiStateEstimate(problem, parts)

    def response(self, problem: Problem) -> tuple[FloatArray, FloatArray]:
        params, jumps = zip(
            *(one.response(own) for one, own in self._problems(problem)), strict=True
        )
        return np.concatenate(params), np.concatenate(jumps)
