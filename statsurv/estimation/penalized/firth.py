"""Firth's correction, which adds half the log-determinant of the profile information."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.cox.exact import ExactEstimate
from statsurv.estimation.cox.solution import PartialEstimate
from statsurv.estimation.estimate import Estimate, Settings
from statsurv.estimation.hazard import HazardEstimate
from statsurv.estimation.linalg import invert
from statsurv.estimation.npmle import newton
from statsurv.estimation.npmle.layout import lay_out
from statsurv.estimation.npmle.likelihood import Evaluation
from statsurv.estimation.npmle.proportional import likelihood_of
from statsurv.estimation.npmle.solution import NpmleEstimate
from statsurv.estimation.npmle.start import feasible, first_evaluation
from statsurv.estimation.optimize import Objective, Solution, maximize, take_last_step
from statsurv.estimation.predictor import Stepwise
from statsurv.estimation.quadratic import DenseQuadratic, Step

MAXITER = 50
TOL, HELD_TOL = 1e-10, 1e-7  # a fit that holds coefficients is wanted for its value only
ROUGH = 1e-3  # the gain that may be left where the penalty has a kink
STEP = 1e-5  # of a standardized coefficient, in a difference
CURVATURES = (-0.5, 3.0)  # the range of the penalty's, over the information

Solve = Callable[[Settings], Estimate]


def firth_penalty(estimate: Estimate) -> float:
    """Give what is added to the log-likelihood; -inf where the information is singular."""
    assert isinstance(estimate, HazardEstimate)
    problem = estimate.problem
    try:
        root = np.linalg.cholesky(estimate.information() / np.outer(problem.scale, problem.scale))
    except np.linalg.LinAlgError:
        return -np.inf
    unit = problem.weights.sum() / problem.counts.sum()
    value = float(unit * np.log(root.diagonal()).sum())
    return value if np.isfinite(value) else -np.inf


def solve_firth(solve: Solve, settings: Settings) -> Estimate:
    """Maximize the penalized likelihood. `solve` fits the model without a penalty."""
    if not np.any(settings.hold):
        solve(Settings())  # which names any coefficient without information
    first = solve(Settings(start=settings.start, hold=True))
    assert isinstance(first, HazardEstimate)
    free = settings.free(len(first.params))
    if not free.any():
        return first
    kind = _FullObjective if isinstance(first, NpmleEstimate) else _PartialObjective
    objective = kind(solve, first, free)
    tol = settings.tol or (TOL if free.all() else HELD_TOL)
    with np.errstate(all="ignore"):
        if not np.isfinite((start := objective.start(first)).value):
            raise ValueError("Firth's correction needs a start at which there is information.")
        maxiter = MAXITER if settings.maxiter is None else settings.maxiter
        found = maximize(objective, start, maxiter, tol, free, objective.is_at_kink)
        converged = found.converged or objective.is_at_kink(found.point)
        found = take_last_step(objective, found) if free.all() else found
    estimate = found.point.estimate
    if free.all() and isinstance(estimate, NpmleEstimate):  # as `solve` would finish it
        estimate = solve(Settings(start=estimate.params, hold=True))
    estimate.converged, estimate.iterations = converged and estimate.converged, found.iterations
    return estimate


@dataclass
class _Point:
    estimate: Estimate
    loglike: float  # with any barrier
    penalty: float
    state: Evaluation | None = None
    gradient: FloatArray | None = None  # of the penalty, once it is needed

    @property
    def value(self) -> float:
        return self.loglike + self.penalty


class _FirthObjective(Objective[_Point]):
    """Newton's method, with the penalty's curvature learnt from its gradients."""

    longest_step, halvings = 2.0, 10

    def __init__(self, solve: Solve, first: HazardEstimate, free: BoolArray) -> None:
        self.solve, self.problem, self.free = solve, first.problem, free
        self.scale = self.problem.scale
        self.unit = float(self.problem.weights.sum() / self.problem.counts.sum())
        self.curvature = np.zeros((len(free), len(free)))

    def start(self, first: Estimate) -> _Point:
        return _Point(first, first.loglike or 0.0, firth_penalty(first))

    def value(self, point: _Point) -> float:
        return point.value

    def params(self, point: _Point) -> FloatArray:
        return point.estimate.params

    def is_at_kink(self, point: _Point) -> bool:
        return False

    @abstractmethod
    def _differentiate(self, point: _Point) -> FloatArray:
        """Give the penalty's gradient, at least in the free coefficients."""

    def _gradient(self, point: _Point) -> FloatArray:
        if point.gradient is None:
            point.gradient = self._differentiate(point) * self.free
        return point.gradient

    def quadratic(self, point: _Point) -> DenseQuadratic:
        information, at = point.estimate.information().copy(), np.ix_(self.free, self.free)
        if self.curvature.any() and np.isfinite(self.curvature).all():
            values, vectors = linalg.eigh(self.curvature[at], information[at])
            root = information[at] @ vectors
            self.curvature[at] = (root * values.clip(*CURVATURES)) @ root.T
            information += self.curvature
        return DenseQuadratic(point.estimate.score() + self._gradient(point), information)

    def accept(self, point: _Point, step: Step, new: _Point) -> _Point:
        """Make the least symmetric change to the curvature that fits the last step."""
        moved = self.params(new) - self.params(point)
        if np.abs(moved * self.scale).max() > STEP:
            error = self._gradient(point) - self._gradient(new) - self.curvature @ moved
            along = new.estimate.information() @ moved * self.free
            along /= along @ moved
            half = np.outer(error - (error @ moved) * along / 2, along)
            self.curvature += half + half.T
        return new


class _PartialObjective(_FirthObjective):
    def _at(self, params: FloatArray) -> _Point:
        return self.start(self.solve(Settings(start=params, hold=True)))

    def move(self, point: _Point, step: Step, length: float) -> _Point:
        return self._at(self.params(point) + length * step.params)

    def _differentiate(self, point: _Point) -> FloatArray:
        estimate, (predictor,) = point.estimate, self.problem.predictors
        is_breslow = not (self.problem.efron or isinstance(estimate, ExactEstimate))
        if is_breslow and isinstance(estimate, PartialEstimate) and isinstance(predictor, Stepwise):
            return self.unit * _breslow_gradient(estimate, predictor.x)
        gradient = np.zeros(len(self.free))
        for j in np.flatnonzero(self.free):
            change = STEP / self.scale * (np.arange(len(gradient)) == j)
            ahead, behind = (self._at(estimate.params + one).penalty for one in (change, -change))
            gradient[j] = (ahead - behind) / (2 * change[j])
        return gradient


def _breslow_gradient(estimate: PartialEstimate, x: FloatArray) -> FloatArray:
    """Sum E[(x - m)'V(x - m) (x - m)] / 2 over the events' risk sets, whose means are m."""
    seen, inverse = estimate.problem.follow_up, invert(estimate.information())
    weights, expected = seen.by_row(estimate.problem.weights), estimate.expected()
    away = estimate.schoenfeld()
    means = x[seen.event] - away
    # Each row's sum of m over the risk sets, weighted by its expected events in them.
    met = estimate.score_rows() + x * expected[:, None]
    met[seen.event] -= away
    scaled = x @ inverse
    own, crossed = (weights * np.einsum("ij,ij->i", scaled, one) for one in (x, met))
    of_means = weights[seen.event] * np.einsum("ij,ij->i", means @ inverse, means)
    return ((own * expected - 2 * crossed) @ x - own @ met) / 2 + of_means @ means


class _FullObjective(_FirthObjective):
    """The baseline's jumps follow the coefficients.

    With intervals the information changes abruptly as jumps come and go, so the penalty is not
    continuous. The estimate is then the root of the score on the support where it lies, and steps
    are judged by integrating that.
    """

    def __init__(self, solve: Solve, first: HazardEstimate, free: BoolArray) -> None:
        super().__init__(solve, first, free)
        self.likelihood = likelihood_of(self.problem, lay_out(self.problem))
        self.is_rough = bool(self.problem.follow_up.interval_censored.any())
        self.gains = list[float]()

    def start(self, first: Estimate) -> _Point:
        return self._profiled(first_evaluation(self.likelihood, first.params, everywhere=False))

    def _profiled(self, state: Evaluation) -> _Point:
        found, quadratic = newton.maximize(self.likelihood, state, np.zeros_like(self.free))
        estimate = NpmleEstimate(self.likelihood, found, quadratic)
        penalty = firth_penalty(estimate) if found.converged else -np.inf
        return _Point(estimate, self.unit * found.point.value, penalty, found.point)

    def _along_profile(self, point: _Point, changes: FloatArray) -> FloatArray:
        """Give the jumps after each row of changes in the coefficients, on the same support."""
        assert point.state is not None
        assert isinstance(point.estimate, NpmleEstimate)
        jumps, on = np.tile(point.state.jumps, (len(changes), 1)), point.state.jumps > 0
        slopes = point.estimate.baseline_jacobian(sparse.eye_array(on.sum(), format="csc"))
        jumps[:, on] *= np.exp((changes @ slopes.T / jumps[:, on]).clip(-2, 2))
        return jumps

    def move(self, point: _Point, step: Step, length: float) -> _Point | None:
        change = length * step.params
        (jumps,) = self._along_profile(point, change[None])
        state = feasible(self.likelihood, self.params(point) + change, jumps)
        if state.value == -np.inf:
            return None
        new = self._profiled(state)
        if self.is_rough and np.isfinite(new.penalty):
            new.penalty = point.penalty + (self._gradient(point) + self._gradient(new)) @ change / 2
        return new

    def _differentiate(self, point: _Point) -> FloatArray:
        params, changes = self.params(point), np.diag(STEP / self.scale)[self.free]
        none, values = np.zeros_like(self.free), []
        changes = np.vstack([0 * params, changes])
        for change, jumps in zip(changes, self._along_profile(point, changes), strict=True):
            moved = Solution(self.likelihood.at(params + change, jumps), True, 0, none)
            values.append(firth_penalty(NpmleEstimate(self.likelihood, moved, None)))
        gradient = np.zeros(len(params))
        gradient[self.free] = (np.array(values[1:]) - values[0]) / STEP * self.scale[self.free]
        return gradient

    def accept(self, point: _Point, step: Step, new: _Point) -> _Point:
        self.gains.append(step.derivative / (2 * self.unit))
        return super().accept(point, step, new)

    def is_at_kink(self, point: _Point) -> bool:
        """Tell whether small steps have stopped shrinking, as where the score leaps over 0."""
        last = self.gains[-4:]
        return self.is_rough and len(last) == 4 and last[0] / 10 < last[-1] and min(last) < ROUGH
