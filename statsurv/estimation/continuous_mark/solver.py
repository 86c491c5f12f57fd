"""Penalized maximum likelihood for the continuous-mark model, by Newton's method."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.continuous_mark.likelihood import Evaluation, MarkLikelihood
from statsurv.estimation.continuous_mark.sieve import Sieve
from statsurv.estimation.estimate import Estimate, Settings
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.linalg import invert
from statsurv.estimation.optimize import Objective, Solution, maximize
from statsurv.estimation.penalty import Penalized, Ridge
from statsurv.estimation.quadratic import DenseQuadratic, Step

MAXITER = 300
TOLERANCE = 1e-9
STAGE_TOLERANCE = 1e-2
LONGEST_STEP = 5.0  # in any coefficient, on the log scale
NEAR_BARRIER = 0.05  # of 1 - P
PILOT_EVENTS = 700  # at least, in a subsample that gives a large fit its start
LEAST_STRIDE, MOST_STRIDE = 4, 16
PILOT_ITERATIONS, PILOT_TOLERANCE = 15, 1.0
QUADRATURE_ERROR = 1e-4  # relative, in any subject's P
MOST_NODES = 80  # in a knot span


@saved("continuous-mark.problem")
@dataclass(frozen=True)
class MarkProblem:
    """A likelihood in standardized covariates, with its weights and penalty."""

    likelihood: MarkLikelihood
    weights: FloatArray
    centre: FloatArray
    scale: FloatArray
    n_events: float
    unit: float  # an event's mean weight, against which the penalty and tolerance are measured
    penalty: FloatArray  # the quadratic form

    @classmethod
    def of(
        cls,
        sieve: Sieve,
        follow_up: FollowUp,
        marks: FloatArray,
        x: FloatArray,
        offset: FloatArray,
        weights: FloatArray,
        counts: FloatArray,
        penalty: float,
    ) -> "MarkProblem":
        """Standardize, so that the penalty depends neither on coding nor on how rows are split."""
        share = follow_up.by_row(weights) / weights.sum()
        if follow_up.is_long:
            times = np.maximum(follow_up.times, 0.0)
            length = np.maximum(times[follow_up.stop] - times[follow_up.start], 1e-300)
            share *= length / follow_up.by_row(follow_up.by_subject(length))
        centre = share @ x
        z = x - centre
        scale = np.sqrt(share @ z**2)
        events = ~follow_up.censored
        n_events = float(counts @ events)
        unit = float(weights @ events) / n_events
        likelihood = MarkLikelihood(sieve, follow_up, marks, z / scale, offset)
        form = penalty * unit * sieve.roughness(x.shape[1])
        return cls(likelihood, weights, centre, scale, n_events, unit, form)

    def start(self, params: FloatArray | None) -> FloatArray:
        """Give θ with these coefficients, and a flat baseline that keeps every P well below 1."""
        sieve, d = self.likelihood.sieve, len(self.scale)
        theta = np.zeros((d + sieve.time.size, sieve.mark.size))
        if params is not None:
            theta[:d] = params.reshape(d, sieve.mark.size) * self.scale[:, None]
        with np.errstate(all="ignore"):
            incidence = self.likelihood.incidence(theta, sieve.nodes)
            matching = self.n_events * self.unit / (self.weights @ incidence)
            theta[d:] = np.log(min(matching, 0.5 / incidence.max()))
        return theta


class _Point(NamedTuple):
    theta: FloatArray
    at: Evaluation


class _Objective(Objective[_Point]):
    """The log-likelihood with a barrier. All of θ counts as coefficients, for the penalty."""

    longest_step = LONGEST_STEP

    def __init__(self, problem: MarkProblem, barrier: float) -> None:
        self.problem, self.barrier = problem, barrier
        self.scale, self.unit = np.ones(len(problem.penalty)), problem.unit

    def at(self, theta: FloatArray, floor: FloatArray | float = 0.0) -> _Point | None:
        problem = self.problem
        with np.errstate(all="ignore"):
            found = problem.likelihood.evaluate(theta, problem.weights, self.barrier, floor)
        return None if found is None else _Point(theta, found)

    def value(self, point: _Point) -> float:
        return point.at.value

    def params(self, point: _Point) -> FloatArray:
        return point.theta.ravel()

    def quadratic(self, point: _Point) -> DenseQuadratic:
        return DenseQuadratic(point.at.gradient, point.at.information, units=self.scale)

    def move(self, point: _Point, step: Step, length: float) -> _Point | None:
        # A step that lands hard against the barrier takes very many to slide along it.
        moved = point.theta + length * step.params.reshape(point.theta.shape)
        return self.at(moved, point.at.event_free / 4)


def _solve_stage(
    problem: MarkProblem,
    theta: FloatArray,
    barrier: float,
    free: BoolArray | None,
    maxiter: int,
    tol: float,
    margin: float = 0.0,
) -> Solution[_Point]:
    """Maximize under one barrier, but give up if some 1 - P falls below `margin`."""
    plain = _Objective(problem, barrier)
    start = plain.at(theta)
    if start is None:
        raise ValueError(
            "The likelihood overflows at the starting coefficients. Check the scale of the "
            "offset, and of any coefficients that were given."
        )
    objective = Penalized(plain, Ridge(problem.penalty))
    return maximize(
        objective, start, maxiter, tol, free, lambda point: point.at.event_free.min() < margin
    )


def _maximize(problem: MarkProblem, theta: FloatArray, settings: Settings) -> Solution[_Point]:
    """Go straight for the maximum. If that nears the barrier, approach it in stages instead."""
    free, n_params = np.ones(theta.size, dtype=bool), len(problem.scale) * theta.shape[1]
    free[:n_params] = settings.free(n_params)
    maxiter = MAXITER if settings.maxiter is None else settings.maxiter
    tol, last = settings.tol or TOLERANCE, 1 / problem.n_events
    found = _solve_stage(problem, theta, last, free, maxiter, tol, NEAR_BARRIER)
    spent = found.iterations
    if found.converged or spent == maxiter:
        return found
    stages = [(10.0**-k, STAGE_TOLERANCE) for k in range(1, int(np.log10(problem.n_events)) + 1)]
    for barrier, gain in [*stages, (last, tol)]:
        found = _solve_stage(problem, found.point.theta, barrier, free, maxiter - spent, gain)
        spent += found.iterations
    return replace(found, iterations=spent)


def _first_guess(problem: MarkProblem, params: FloatArray | None) -> FloatArray:
    """Start a large fit from that of a subsample, if that is safely inside the barrier."""
    flat, likelihood = problem.start(params), problem.likelihood
    stride = min(int(np.isfinite(likelihood.marks).sum()) // PILOT_EVENTS, MOST_STRIDE)
    if params is not None or stride < LEAST_STRIDE:
        return flat
    pilot = replace(problem, likelihood=replace(likelihood, stride=stride))
    barrier = stride / problem.n_events
    found = _solve_stage(
        pilot, flat, barrier, None, PILOT_ITERATIONS, PILOT_TOLERANCE, NEAR_BARRIER
    )
    with np.errstate(all="ignore"):
        highest = likelihood.incidence(found.point.theta, likelihood.sieve.nodes).max()
    # A rare level with no events in the subsample has run off, and Newton would overshoot back.
    is_near = np.abs(found.point.theta - flat).max() < 2 * LONGEST_STEP
    return found.point.theta if found.converged and is_near and highest < 1 - NEAR_BARRIER else flat


def solve_marks(problem: MarkProblem, settings: Settings) -> "MarkEstimate":
    """Fit, and fit again with more nodes for as long as they change the integrals over marks."""
    while True:
        found = _maximize(problem, _first_guess(problem, settings.start), settings)
        likelihood = problem.likelihood
        finer = replace(likelihood.sieve, nodes_per_span=2 * likelihood.sieve.nodes_per_span)
        with np.errstate(all="ignore"):
            closer = likelihood.incidence(found.point.theta, finer.nodes)
        if np.allclose(closer, 1 - found.point.at.event_free, rtol=QUADRATURE_ERROR, atol=1e-12):
            return MarkEstimate(problem, found, settings)
        if finer.nodes_per_span > MOST_NODES:
            return MarkEstimate(problem, replace(found, converged=False), settings)
        problem = replace(problem, likelihood=replace(likelihood, sieve=finer))


@saved("continuous-mark.estimate")
class MarkEstimate(Estimate):
    """A fit. Its *coefficients* are `params` followed by those of the baseline.

    Attributes
    ----------
    theta
        The coefficients as a matrix, for covariates less `centre` in the user's units.
    sampling_covariance
        Of the coefficients, if the model holds and subjects are independent.
    smoothing_covariance
        What to add to any sampling covariance, so that intervals allow for the penalty's bias.
    """

    def __init__(self, problem: MarkProblem, found: Solution[_Point], settings: Settings) -> None:
        self._problem: MarkProblem | None = problem
        self._standardized, self._settings = found.point.theta, settings
        self.sieve, self.centre = problem.likelihood.sieve, problem.centre
        self.converged, self.iterations = found.converged, found.iterations
        self.highest_incidence = float(1 - found.point.at.event_free.min())
        self.loglike = _loglike(problem, found)

        rows = np.append(1 / problem.scale, np.ones(self.sieve.time.size))
        self._units = rows.repeat(self.sieve.mark.size)
        self.theta = found.point.theta * rows[:, None]
        self.params = self.theta[: len(self.centre)].ravel()
        self._diverging = found.diverging[: len(self.params)]
        gradient = found.point.at.gradient - problem.penalty @ found.point.theta.ravel()
        self._score = gradient / self._units

        inverse = self._inverse = invert(found.point.at.information + problem.penalty)
        units = np.outer(self._units, self._units)
        shrinkage = inverse @ problem.penalty
        self.effective_df = float(len(inverse) - np.trace(shrinkage))
        self.sampling_covariance = (inverse - shrinkage @ inverse) * units
        self.smoothing_covariance = problem.unit * shrinkage @ inverse * units

    @property
    def diverging(self) -> BoolArray:
        return self._diverging

    @cached_property
    def full_influence(self) -> FloatArray:
        """The derivative of all coefficients in each subject's weight."""
        problem = self._problem
        assert problem is not None
        with np.errstate(all="ignore"):
            found = problem.likelihood.evaluate(
                self._standardized, problem.weights, 1 / problem.n_events, scores=True
            )
        assert found is not None
        assert found.scores is not None
        return found.scores @ (self._inverse * self._units)

    def influence(self) -> FloatArray:
        return self.full_influence[:, : len(self.params)]

    def refit(self, weights: FloatArray) -> FloatArray | None:
        assert self._problem is not None
        problem = replace(self._problem, weights=weights)
        found = _maximize(problem, self._standardized, self._settings)
        return found.point.theta.ravel() * self._units if found.converged else None

    def score(self) -> FloatArray:
        return self._score[: len(self.params)]

    def information(self) -> FloatArray:
        k = len(self.params)
        return invert(self._inverse[:k, :k]) / np.outer(self._units[:k], self._units[:k])

    def without_data(self) -> "MarkEstimate":
        slim = copy.copy(self)
        slim._problem = None
        vars(slim).pop("full_influence", None)
        return slim


def _loglike(problem: MarkProblem, found: Solution[_Point]) -> float:
    """Take the barrier out of the objective, and give densities the user's units."""
    data, weights = problem.likelihood, problem.weights
    barrier = (
        (weights * ~data.follow_up.censored) @ np.log(found.point.at.event_free) / problem.n_events
    )
    in_marks = weights @ ~np.isnan(data.marks) * np.log(data.sieve.mark.width)
    in_time = weights @ data.follow_up.exact * np.log(data.sieve.time.width)
    return float(found.point.at.value - barrier - in_marks - in_time)
