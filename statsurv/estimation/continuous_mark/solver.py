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

MAXITER = 300
TOLERANCE = 1e-9
STAGE_TOLERANCE = 1e-2
LONGEST_STEP = 5.0  # in any coefficient, on the log scale
HALVINGS = 30
NEAR_BARRIER = 0.05  # of 1 - P
PILOT_EVENTS = 700  # at least, in a subsample that gives a large fit its start
LEAST_STRIDE, MOST_STRIDE = 4, 16
PILOT_ITERATIONS, PILOT_TOLERANCE = 15, 1.0
QUADRATURE_ERROR = 1e-4  # relative, in any subject's P
MOST_NODES = 80  # in a knot span
RUNAWAY_VARIANCE = 1e4  # of a coefficient, per SD of its covariate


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

    def objective(
        self, theta: FloatArray, barrier: float, floor: FloatArray | float = 0.0
    ) -> Evaluation | None:
        """Evaluate the penalized log-likelihood, or return None where it is not defined."""
        with np.errstate(all="ignore"):
            found = self.likelihood.evaluate(theta, self.weights, barrier, floor)
        if found is not None:
            pull = self.penalty @ theta.ravel()
            found.value -= float(pull @ theta.ravel()) / 2
            found.gradient -= pull
            found.information += self.penalty
        return found

    def start(self, params: FloatArray | None) -> FloatArray:
        """Give θ with these coefficients, and a flat baseline that keeps every P well below 1."""
        sieve, d = self.likelihood.sieve, len(self.scale)
        theta = np.zeros((d + sieve.time.size, sieve.mark.size))
        if params is not None:
            theta[:d] = params.reshape(d, sieve.mark.size) * self.scale[:, None]
        with np.errstate(all="ignore"):
            chance = self.likelihood.incidence(theta, sieve.nodes)
            matching = self.n_events * self.unit / (self.weights @ chance)
            theta[d:] = np.log(min(matching, 0.5 / chance.max()))
        return theta


class Ascent(NamedTuple):
    """Where Newton's method stopped."""

    theta: FloatArray
    at: Evaluation
    iterations: int
    converged: bool


def _direction(gradient: FloatArray, information: FloatArray) -> FloatArray:
    """Give Newton's step, turned uphill along any axis on which the objective is convex."""
    values, vectors = np.linalg.eigh(information)
    curvature = np.maximum(np.abs(values), 1e-15 * np.abs(values).max())
    return vectors @ (gradient @ vectors / curvature)


def _ascend(
    problem: MarkProblem,
    theta: FloatArray,
    barrier: float,
    free: slice,
    maxiter: int,
    tol: float,
    margin: float = 0.0,
) -> Ascent:
    """Climb until less than `tol` is left to gain, or some 1 - P falls below `margin`."""
    at = problem.objective(theta, barrier)
    if at is None:
        raise ValueError(
            "The likelihood overflows at the starting coefficients. Check the scale of the "
            "offset, and of any coefficients that were given."
        )
    for iteration in range(maxiter + 1):
        step = np.zeros(theta.size)
        step[free] = _direction(at.gradient[free], at.information[free, free])
        if step @ at.gradient / 2 < tol * problem.unit:
            return Ascent(theta, at, iteration, True)
        if iteration == maxiter or at.event_free.min() < margin:
            break
        step *= min(1.0, LONGEST_STEP / np.abs(step).max())
        for halving in range(HALVINGS):
            moved = theta + step.reshape(theta.shape) / 2**halving
            # A step that lands hard against the barrier takes very many to slide along it.
            trial = problem.objective(moved, barrier, at.event_free / 4)
            if trial is not None and trial.value >= at.value - 1e-13 * abs(at.value):
                theta, at = moved, trial
                break
        else:
            break
    return Ascent(theta, at, iteration, False)


def _maximize(problem: MarkProblem, theta: FloatArray, settings: Settings) -> Ascent:
    """Go straight for the maximum. If that nears the barrier, approach it in stages instead."""
    free = slice(len(problem.scale) * theta.shape[1] if settings.hold else 0, None)
    maxiter = MAXITER if settings.maxiter is None else settings.maxiter
    tol, last = settings.tol or TOLERANCE, 1 / problem.n_events
    found = _ascend(problem, theta, last, free, maxiter, tol, NEAR_BARRIER)
    spent = found.iterations
    if found.converged or spent == maxiter:
        return found
    stages = [(10.0**-k, STAGE_TOLERANCE) for k in range(1, int(np.log10(problem.n_events)) + 1)]
    for barrier, gain in [*stages, (last, tol)]:
        found = _ascend(problem, found.theta, barrier, free, maxiter - spent, gain)
        spent += found.iterations
    return found._replace(iterations=spent)


def _first_guess(problem: MarkProblem, params: FloatArray | None) -> FloatArray:
    """Start a large fit from that of a subsample, if that is safely inside the barrier."""
    flat, likelihood = problem.start(params), problem.likelihood
    stride = min(int(np.isfinite(likelihood.marks).sum()) // PILOT_EVENTS, MOST_STRIDE)
    if params is not None or stride < LEAST_STRIDE:
        return flat
    pilot = replace(problem, likelihood=replace(likelihood, stride=stride))
    barrier = stride / problem.n_events
    found = _ascend(
        pilot, flat, barrier, slice(None), PILOT_ITERATIONS, PILOT_TOLERANCE, NEAR_BARRIER
    )
    with np.errstate(all="ignore"):
        highest = likelihood.incidence(found.theta, likelihood.sieve.nodes).max()
    # A rare level with no events in the subsample has run off, and Newton would overshoot back.
    tame = np.abs(found.theta - flat).max() < 2 * LONGEST_STEP
    return found.theta if found.converged and tame and highest < 1 - NEAR_BARRIER else flat


def solve_marks(problem: MarkProblem, settings: Settings) -> "MarkEstimate":
    """Fit, and fit again with more nodes for as long as they change the integrals over marks."""
    while True:
        found = _maximize(problem, _first_guess(problem, settings.start), settings)
        likelihood = problem.likelihood
        finer = replace(likelihood.sieve, nodes_per_span=2 * likelihood.sieve.nodes_per_span)
        with np.errstate(all="ignore"):
            closer = likelihood.incidence(found.theta, finer.nodes)
        if np.allclose(closer, 1 - found.at.event_free, rtol=QUADRATURE_ERROR, atol=1e-12):
            return MarkEstimate(problem, found, settings)
        if finer.nodes_per_span > MOST_NODES:
            return MarkEstimate(problem, found._replace(converged=False), settings)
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

    def __init__(self, problem: MarkProblem, found: Ascent, settings: Settings) -> None:
        self._problem: MarkProblem | None = problem
        self._standardized, self._settings = found.theta, settings
        self.sieve, self.centre = problem.likelihood.sieve, problem.centre
        self.converged, self.iterations = found.converged, found.iterations
        self.highest_incidence = float(1 - found.at.event_free.min())
        self.loglike = _loglike(problem, found)

        rows = np.append(1 / problem.scale, np.ones(self.sieve.time.size))
        self._units = rows.repeat(self.sieve.mark.size)
        self.theta = found.theta * rows[:, None]
        self.params = self.theta[: len(self.centre)].ravel()
        self._score = found.at.gradient / self._units

        inverse, units = invert(found.at.information), np.outer(self._units, self._units)
        shrinkage = inverse @ problem.penalty
        self._inverse, self._variance = inverse, problem.unit * np.diag(inverse)
        self.effective_df = float(len(inverse) - np.trace(shrinkage))
        self.sampling_covariance = (inverse - shrinkage @ inverse) * units
        self.smoothing_covariance = problem.unit * shrinkage @ inverse * units

    @property
    def diverging(self) -> BoolArray:
        return np.abs(self._variance[: len(self.params)]) > RUNAWAY_VARIANCE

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
        return found.theta.ravel() * self._units if found.converged else None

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


def _loglike(problem: MarkProblem, found: Ascent) -> float:
    """Take the penalty and barrier out of the objective, and give densities the user's units."""
    data, theta, weights = problem.likelihood, found.theta.ravel(), problem.weights
    barrier = (weights * ~data.follow_up.censored) @ np.log(found.at.event_free) / problem.n_events
    in_marks = weights @ ~np.isnan(data.marks) * np.log(data.sieve.mark.width)
    in_time = weights @ data.follow_up.exact * np.log(data.sieve.time.width)
    return float(
        found.at.value + theta @ problem.penalty @ theta / 2 - barrier - in_marks - in_time
    )
