"""Maximum likelihood for binned rates, with the hazard positive over the whole range of x.

The increment of x'A over bin k is Σ_l φ_l(x) b_kl with b ≥ 0, for functions φ that are positive on
the data. There may be more of them than columns of x, so b need not be unique, but A is.
"""

from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.cox_aalen.bins import BinnedLikelihood
from statsurv.estimation.cox_aalen.estimate import (
    FAR,
    AdditiveEstimate,
    AdditiveProblem,
    Coefficients,
    check_identified,
)
from statsurv.estimation.estimate import Settings
from statsurv.estimation.linalg import invert

TOLERANCE = 1e-9  # on the gain that is left, for subjects of weight 1
MAXITER, MOST_HALVINGS = 300, 30
INFINITE = 1e7  # an increment beyond this rises no further, or its rounding would spoil the rest
LEAST_DAMPING, MOST_DAMPING = 1e-8, 1e12  # as shares of the diagonal
FLAT = 1e-13  # of a subject's information
REDUNDANT = 1e-9  # an eigenvalue of the information in b, at unit diagonal


def _bounded_step(
    gradient: FloatArray, information: FloatArray, room: FloatArray, damping: float
) -> FloatArray | None:
    """Maximize a damped quadratic, where each leading coordinate may fall by its `room` at most.

    Return None if the quadratic has no maximum.
    """
    from scipy.optimize import nnls

    size = len(room)
    floor = np.abs(gradient) / np.append(1 + room, np.ones(len(gradient) - size))
    unit = np.sqrt(np.maximum(np.abs(np.diag(information)), floor))
    unit[unit == 0] = 1.0
    scaled = information / np.outer(unit, unit) + damping * np.eye(len(unit))
    try:
        # Reversed, so that the unbounded coordinates are eliminated first.
        root = linalg.cholesky(scaled[::-1, ::-1], check_finite=False)[::-1, ::-1]
        target = linalg.solve_triangular(root.T, gradient / unit, check_finite=False)
        step = linalg.solve_triangular(root, target, lower=True, check_finite=False)
        least = -room * unit[:size]
        if (step[:size] < least).any():
            block = root[:size, :size]
            above = nnls(block, target[:size] - block @ least, maxiter=30 * size)[0]
            rest = target[size:] - root[size:, :size] @ (above + least)
            step = np.append(above, np.linalg.solve(root[size:, size:], rest)) / unit
            step[:size] -= room  # exactly to 0 at a bound
            return step
    except (np.linalg.LinAlgError, RuntimeError):
        return None
    return step / unit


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
            self.point = self._start() if near is None else near.point
            self._maximize()
        self.params = self.point[self.size :] / predictor.scale
        self.coefficients = Coefficients(
            cuts[1:],
            self.point[: self.size].reshape(-1, len(functions)) @ functions,
            self.likelihood.basis,
            self.likelihood.centre,
            predictor.shift,
            self.likelihood.blind_spots() if near is None else near.coefficients.blind,
            origin=cuts[0],
        )
        if self.converged and not (settings.hold or self.runaway.any()):
            check_identified(self._profile[2] / (problem.weights @ ~problem.follow_up.censored))

    @property
    def unbounded(self) -> BoolArray:
        """The bins in which some subjects' rate runs to infinity."""
        endless = (self.point[: self.size] >= INFINITE).reshape(-1, len(self.functions))
        return np.asarray(endless.any(axis=1))

    @cached_property
    def likelihood(self) -> BinnedLikelihood:
        return BinnedLikelihood(self.problem, self.cuts)

    @cached_property
    def chain(self) -> FloatArray:
        """Maps a point to the likelihood's flattened levels and β."""
        to_levels = np.kron(np.tri(len(self.cuts) - 1), self.functions.T)
        return linalg.block_diag(to_levels, np.eye(self.problem.predictor.n_params))

    def _split(self, point: FloatArray) -> tuple[FloatArray, FloatArray]:
        b = point[: self.size].reshape(-1, len(self.functions))
        return point[self.size :], np.cumsum(b, axis=0) @ self.functions

    def _evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        params, levels = self._split(point)
        totals = self.likelihood.totals(self.likelihood.risk(params), levels)
        return self.likelihood.value(totals, self.problem.weights), totals

    def _derivatives(self, totals: FloatArray) -> tuple[FloatArray, FloatArray]:
        gradient, hessian = self.likelihood.derivatives(
            *self._split(self.point), totals, self.problem.weights
        )
        return gradient @ self.chain, -self.chain.T @ hessian @ self.chain

    def _start(self) -> FloatArray:
        """Take a constant rate, the same for all, that gives about the events that were seen."""
        problem, start = self.problem, self.settings.start
        scale, seen = problem.predictor.scale, problem.follow_up
        b = np.diff(self.cuts).repeat(len(self.functions)) / np.ptp(self.cuts)
        point = np.append(b, np.zeros(len(scale)) if start is None else start * scale)
        left, right = self._evaluate(point)[1][: 2 * seen.n_subjects].reshape(-1, 2).T
        exposure = problem.weights @ np.where(seen.interval_censored, (left + right) / 2, left)
        events, total = problem.weights @ ~seen.censored, problem.weights.sum()
        point[: self.size] *= problem.transformation.inverse(events / total) * total / exposure
        return point

    def _maximize(self) -> None:
        settings, problem, size = self.settings, self.problem, self.size
        tol = (settings.tol or TOLERANCE) * np.mean(problem.weights / problem.counts)
        maxiter = MAXITER if settings.maxiter is None else settings.maxiter
        self.full, totals = self._evaluate(self.point)
        if not np.isfinite(self.full):
            raise ValueError("The likelihood is 0 at the start. Check start_params and offset.")
        self.gradient, self.curvature = self._derivatives(totals)
        self.converged, self.iterations, damping = False, 0, LEAST_DAMPING
        while not self.converged and self.iterations < maxiter and damping <= MOST_DAMPING:
            self.iterations += 1
            enough = max(tol, 1e-15 * abs(self.full))  # a long sum is known only to its rounding
            step, gain, damping = self._step(damping)
            if gain < enough:
                step, gain, damping = self._step(LEAST_DAMPING)
                self.converged = gain < enough
            totals, halvings = self._advance(step, gain, totals, enough / 10)
            self.gradient, self.curvature = self._derivatives(totals)
            damping = max(damping * 10 ** (min(halvings, 3) - 1), LEAST_DAMPING)
        self.loglike = self.full
        if self.converged:
            self.runaway = np.abs(step[size:]) > 1e-2  # a long step that gains nothing
        else:
            self.runaway = (np.abs(self.point[size:]) > FAR) & (not settings.hold)

    def _advance(
        self, step: FloatArray, gain: float, totals: FloatArray, slack: float
    ) -> tuple[FloatArray, int]:
        """Move by as much of a step as climbs. Return the totals, and how often it was halved."""
        length = 1 / max(1.0, np.abs(step[self.size :]).max(initial=0.0))
        # Newton's method takes long to climb back from an event that is nearly impossible.
        floor = self.likelihood.masses(totals) / 100
        for halvings in range(1 if self.converged else MOST_HALVINGS):
            point = self.point + length * step
            value, moved = self._evaluate(point)
            is_inside = (self.likelihood.masses(moved) > floor).all()
            if is_inside and value >= self.full + 1e-4 * length * gain - slack:
                self.point, self.full = point, value
                return moved, halvings
            length /= 2
        return totals, MOST_HALVINGS

    def _step(self, damping: float) -> tuple[FloatArray, float, float]:
        """Give a step, the gain that it predicts, and the damping that it needed."""
        b, step = self.point[: self.size], np.zeros(len(self.point))
        free = np.full(len(step), not self.settings.hold)
        free[: self.size] = np.where(self.gradient[: self.size] > 0, b < INFINITE, b > 0)
        # Where the likelihood is flat, its derivatives are rounding error and must not move b.
        ridge = FLAT * self.problem.weights.sum() / (1 + np.abs(self.point)) ** 2
        gradient = self.gradient[free]
        information = (self.curvature + np.diag(ridge))[np.ix_(free, free)]
        while damping <= MOST_DAMPING and np.isfinite(information).all():
            found = _bounded_step(gradient, information, b[free[: self.size]], damping)
            if found is not None:
                step[free] = found
                return step, float(gradient @ found) / 2, damping
            damping *= 10
        return step, np.nan, damping

    @cached_property
    def _profile(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """A root of the covariance of b for known β, its slope in β, and β's information.

        Each b that is 0 is held there: the information is often indefinite without that.
        """
        size, b = self.size, self.point[: self.size]
        free = np.flatnonzero((b > 0) & (b < INFINITE))
        block = np.nan_to_num(self.curvature[np.ix_(free, free)])
        unit = np.sqrt(np.abs(np.diag(block)))
        unit[unit == 0] = 1.0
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
        root, slope, _ = self._profile
        on_b = (self.functions @ loadings).reshape(self.size, loadings.shape[2])
        return self.problem.predictor.scale[:, None] * (slope.T @ on_b), root.T @ on_b

    def influence(self) -> FloatArray:
        unit = np.eye(len(self.params))
        return self.joint_influence(
            np.zeros((*self.coefficients.increments.shape, len(unit))), unit
        )

    def joint_influence(self, loadings: FloatArray, on_params: FloatArray) -> FloatArray:
        (root, slope, information), (through, known) = self._profile, self.profile(loadings)
        beta = invert(information) @ ((on_params + through) / self.problem.predictor.scale[:, None])
        directions = self.chain @ np.vstack([root @ known + slope @ beta, beta])
        with np.errstate(all="ignore"):
            return self.likelihood.scores(*self._split(self.point), directions)

    def resolve(self, problem: AdditiveProblem) -> Self:
        return type(self)(problem, Settings(tol=self.settings.tol), self.cuts, self.functions, self)
