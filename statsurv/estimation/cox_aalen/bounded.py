"""Maximum likelihood for binned rates, with the hazard positive over the whole range of x.

The increment of x'A over bin k is Σ_l φ_l(x) b_kl with b ≥ 0, for functions φ that are positive on
the data. There may be more of them than columns of x, so b need not be unique, but A is.
"""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.cox_aalen.bins import BinnedLikelihood
from statsurv.estimation.cox_aalen.estimate import (
    AdditiveEstimate,
    AdditiveProblem,
    Coefficients,
    check_identified,
)
from statsurv.estimation.estimate import Settings
from statsurv.estimation.linalg import invert
from statsurv.estimation.optimize import Objective, maximize, take_last_step
from statsurv.estimation.quadratic import BoundedQuadratic, Step, diagonal_units

TOLERANCE = 1e-9  # on the gain that is left, for subjects of weight 1
MAXITER = 300
INFINITE = 1e7  # an increment beyond this rises no further, or its rounding would spoil the rest
FLAT = 1e-13  # of a subject's information
REDUNDANT = 1e-9  # an eigenvalue of the information in b, at unit diagonal


class _Evaluation(NamedTuple):
    point: FloatArray
    value: float
    hazards: FloatArray


class _Objective(Objective[_Evaluation]):
    """The log-likelihood in the flattened b, and standardized β."""

    longest_step = 1.0

    def __init__(self, estimate: "BinnedEstimate") -> None:
        problem, self.estimate = estimate.problem, estimate
        self.likelihood, self.weights = estimate.likelihood, problem.weights
        self.scale = np.ones(problem.predictor.n_params)
        self.unit = float(np.mean(problem.weights / problem.counts))

    def at(self, point: FloatArray) -> _Evaluation:
        params, levels = self.estimate.split(point)
        hazards = self.likelihood.hazards(self.likelihood.risk(params), levels)
        return _Evaluation(point, self.likelihood.value(hazards, self.weights), hazards)

    def value(self, point: _Evaluation) -> float:
        return point.value

    def params(self, point: _Evaluation) -> FloatArray:
        return point.point[self.estimate.size :]

    def derivatives(self, at: _Evaluation) -> tuple[FloatArray, FloatArray]:
        """Give the gradient and the information."""
        chain, parts = self.estimate.chain, self.estimate.split(at.point)
        gradient, hessian = self.likelihood.derivatives(*parts, at.hazards, self.weights)
        return gradient @ chain, -chain.T @ hessian @ chain

    def quadratic(self, point: _Evaluation) -> BoundedQuadratic:
        gradient, information = self.derivatives(point)
        # Where the likelihood is flat, its derivatives are rounding error and must not move b.
        information += np.diag(FLAT * self.weights.sum() / (1 + np.abs(point.point)) ** 2)
        return BoundedQuadratic(gradient, information, point.point[: self.estimate.size], INFINITE)

    def move(self, point: _Evaluation, step: Step, length: float) -> _Evaluation | None:
        trial = self.at(point.point + length * np.append(step.nuisance, step.params))
        # Newton's method takes long to come back from an event that is nearly impossible.
        before, after = (self.likelihood.masses(one.hazards) for one in (point, trial))
        return trial if (after > before / 100).all() else None


@saved("cox-aalen.binned-estimate")
class BinnedEstimate(AdditiveEstimate):
    """The maximum. `point` holds the flattened b, then standardized β."""

    point: FloatArray

    def __init__(
        self,
        problem: AdditiveProblem,
        settings: Settings,
        cuts: FloatArray,
        functions: FloatArray,
        near: "BinnedEstimate | None" = None,
    ) -> None:
        """`functions` holds the φ in the orthonormal basis of x."""
        self.problem, self.settings, self.cuts, self.functions = problem, settings, cuts, functions
        self.size, predictor = (len(cuts) - 1) * len(functions), problem.predictor
        if near is not None:
            self.likelihood, self.chain = near.likelihood, near.chain
        with np.errstate(all="ignore"):
            objective = _Objective(self)
            self._maximize(objective, self._start(objective) if near is None else near.point)
        self.params = self.point[self.size :] / predictor.scale
        self.coefficients = Coefficients(
            cuts[1:],
            self.point[: self.size].reshape(-1, len(functions)) @ functions,
            self.likelihood.basis,
            self.likelihood.centre,
            predictor.shift,
            self.likelihood.null_spaces() if near is None else near.coefficients.undetermined,
            origin=cuts[0],
        )
        if self.converged and not (np.any(settings.hold) or self._diverging.any()):
            check_identified(self._profile[2] / (problem.weights @ ~problem.follow_up.censored))

    @property
    def unbounded(self) -> BoolArray:
        """The bins in which some subjects' rate runs to infinity."""
        infinite = (self.point[: self.size] >= INFINITE).reshape(-1, len(self.functions))
        return np.asarray(infinite.any(axis=1))

    @cached_property
    def likelihood(self) -> BinnedLikelihood:
        return BinnedLikelihood(self.problem, self.cuts)

    @cached_property
    def chain(self) -> FloatArray:
        """Maps a point to the likelihood's flattened levels and β."""
        to_levels = np.kron(np.tri(len(self.cuts) - 1), self.functions.T)
        return linalg.block_diag(to_levels, np.eye(self.problem.predictor.n_params))

    def split(self, point: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give β and the levels of A."""
        b = point[: self.size].reshape(-1, len(self.functions))
        return point[self.size :], np.cumsum(b, axis=0) @ self.functions

    def _start(self, objective: _Objective) -> FloatArray:
        """Take a constant rate, the same for all, that gives about the events that were seen."""
        problem, start = self.problem, self.settings.start
        scale, seen = problem.predictor.scale, problem.follow_up
        b = np.diff(self.cuts).repeat(len(self.functions)) / np.ptp(self.cuts)
        point = np.append(b, np.zeros(len(scale)) if start is None else start * scale)
        left, right = objective.at(point).hazards[: 2 * seen.n_subjects].reshape(-1, 2).T
        exposure = problem.weights @ np.where(seen.interval_censored, (left + right) / 2, left)
        events, total = problem.weights @ ~seen.censored, problem.weights.sum()
        point[: self.size] *= problem.transformation.inverse(events / total) * total / exposure
        return point

    def _maximize(self, objective: _Objective, point: FloatArray) -> None:
        settings, start = self.settings, objective.at(point)
        if not np.isfinite(start.value):
            raise ValueError("The likelihood is 0 at the start. Check start_params and offset.")
        maxiter = MAXITER if settings.maxiter is None else settings.maxiter
        free = settings.free(len(objective.scale))
        found = maximize(objective, start, maxiter, settings.tol or TOLERANCE, free)
        found = take_last_step(objective, found)
        last = found.point
        self.point, self.loglike, self._loglike_full = last.point, last.value, last.value
        self.gradient, self.curvature = objective.derivatives(last)
        self.converged, self.iterations = found.converged, found.iterations
        self._diverging = found.diverging

    @cached_property
    def _profile(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """A root of the covariance of b for known β, its derivative in β, and β's information.

        Each b that is 0 is held there: the information is often indefinite without that.
        """
        size, b = self.size, self.point[: self.size]
        free = np.flatnonzero((b > 0) & (b < INFINITE))
        block = np.nan_to_num(self.curvature[np.ix_(free, free)])
        unit = diagonal_units(block)
        values, vectors = np.linalg.eigh(block / np.outer(unit, unit))
        kept = values > REDUNDANT
        root = np.zeros((size, kept.sum()))
        root[free] = vectors[:, kept] / np.sqrt(values[kept]) / unit[:, None]
        mixed = root.T @ self.curvature[:size, size:]
        return root, -root @ mixed, self.curvature[size:, size:] - mixed.T @ mixed

    def score(self) -> FloatArray:
        return self.gradient[self.size :] * self.problem.predictor.scale

    def information(self) -> FloatArray:
        scale = self.problem.predictor.scale
        return self._profile[2] * np.outer(scale, scale)

    def profile(self, loadings: FloatArray) -> tuple[FloatArray, FloatArray]:
        root, jacobian, _ = self._profile
        on_b = (self.functions @ loadings).reshape(self.size, loadings.shape[2])
        return self.problem.predictor.scale[:, None] * (jacobian.T @ on_b), root.T @ on_b

    def influence(self) -> FloatArray:
        unit = np.eye(len(self.params))
        return self.joint_influence(
            np.zeros((*self.coefficients.increments.shape, len(unit))), unit
        )

    def joint_influence(self, loadings: FloatArray, on_params: FloatArray) -> FloatArray:
        (root, jacobian, information), (through, known) = self._profile, self.profile(loadings)
        beta = invert(information) @ ((on_params + through) / self.problem.predictor.scale[:, None])
        directions = self.chain @ np.vstack([root @ known + jacobian @ beta, beta])
        with np.errstate(all="ignore"):
            return self.likelihood.scores(*self.split(self.point), directions)

    @np.errstate(all="ignore")
    def term_derivatives(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        likelihood, n, (params, levels) = self.likelihood, self.likelihood.n, self.split(self.point)
        flat = likelihood.term_derivatives(likelihood.hazards(likelihood.risk(params), levels))
        table = np.zeros((3, 3, n))
        table[:, :2] = flat[:, : 2 * n].reshape(3, n, 2).transpose(0, 2, 1)
        table[:, 1, likelihood.exact] = 0.0  # these hold the derivatives in the rate
        table[:, 2, likelihood.entered] = flat[:, 2 * n :]
        return table[0], table[1], table[2, 1]

    def resolve(self, problem: AdditiveProblem) -> Self:
        return type(self)(problem, Settings(tol=self.settings.tol), self.cuts, self.functions, self)
