"""Exact and right-censored times: Ning's estimating equations.

With g the posterior mean of a subject's frailty, the jump of A at each event time is the least
squares regression of the events on x, with weights g·exp(β'z), and β leaves the residuals
orthogonal to z. The solver iterates on β and each subject's S = ∫ exp(β'z) x'dA.

The equations are not the gradient of any objective, so they have their own loops.
"""

from functools import cached_property
from typing import Self

import numpy as np

from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.cox_aalen.estimate import (
    AdditiveEstimate,
    AdditiveProblem,
    Coefficients,
    check_identified,
    uninformed,
)
from statsurv.estimation.cox_aalen.risk_sets import RiskSets
from statsurv.estimation.cox_aalen.sandwich import Linearization, frailty, frailty_derivative
from statsurv.estimation.estimate import Settings
from statsurv.estimation.optimize import FAR

TOLERANCE = 1e-9  # on the change in standardized β and in log(1 + S)
MAXITER = {"newton": 500, "em": 10_000}
DEPTH = 8  # of Anderson's acceleration


class _Anderson:
    """Extrapolates a fixed-point iteration from its latest steps."""

    def __init__(self, size: int) -> None:
        self.images, self.residuals = np.empty((2, DEPTH, size))  # their differences
        self.gram = np.zeros((DEPTH, DEPTH))
        self.count, self.norm = 0, np.inf
        self.last: tuple[FloatArray, FloatArray] | None = None

    def __call__(self, image: FloatArray, residual: FloatArray) -> FloatArray:
        last, before = self.last, self.norm
        self.last, self.norm = (image, residual), np.sqrt(residual @ residual)
        if last is None or self.norm > 2 * before:
            self.count = 0
            return image
        at, self.count = self.count % DEPTH, self.count + 1
        used = min(self.count, DEPTH)
        np.subtract(image, last[0], out=self.images[at])
        np.subtract(residual, last[1], out=self.residuals[at])
        self.gram[at, :used] = self.gram[:used, at] = self.residuals[:used] @ self.residuals[at]
        unit = np.sqrt(np.diag(self.gram)[:used]) + np.finfo(float).eps * self.norm
        scaled = self.gram[:used, :used] / np.outer(unit, unit)
        mix = np.linalg.lstsq(scaled, self.residuals[:used] @ residual / unit, rcond=1e-12)[0]
        return image - (mix / unit) @ self.images[:used]


class _Sweep:
    """One pass: the jumps for given β and g, and a Newton step in β with the jumps profiled out."""

    def __init__(self, problem: AdditiveProblem, rows: RiskSets, free: BoolArray) -> None:
        self.rows, self.transformation = rows, problem.transformation
        self.weights, self.events = problem.weights, rows.event_sums(problem.weights)
        self.row_weights = problem.weights[rows.subject]
        self.observed = problem.weights[rows.event_subject] @ rows.event_z
        self.n_events = self.events[:, 0].sum()
        self.free = free.copy()
        self.checked = False

    def weigh(self, cumhaz: FloatArray) -> None:
        """Take the expectation step."""
        mean = frailty(self.transformation, cumhaz, self.rows.failed)
        self.row_weights = (self.weights * mean)[self.rows.subject]

    def step(self, params: FloatArray) -> tuple[FloatArray, float]:
        """Give the step, and the size of the score."""
        step, rows = np.zeros(len(params)), self.rows
        if not self.free.any():
            return step, 0.0
        weight = self.row_weights * rows.risk(params)
        fitted = rows.regress(weight, self.events)
        expected = rows.hazard(weight, fitted.jumps)
        score = (self.observed - expected @ rows.z) / self.n_events
        jacobian = ((rows.z.T * expected) @ rows.z - fitted.explained) / self.n_events
        if not np.isfinite(jacobian).all():
            return step + np.nan, np.inf
        if not self.checked and not params.any():
            check_identified(jacobian)
        self.checked, free = True, self.free
        jacobian = jacobian[np.ix_(free, free)]
        flat = uninformed(jacobian)  # the information has vanished on the way here
        if flat.any():
            free[free] = ~flat
            return self.step(params)
        step[free] = np.linalg.solve(jacobian, score[free])
        return step / max(1.0, np.abs(step).max()), float(np.linalg.norm(score[free]))

    def cumhaz(self, params: FloatArray) -> FloatArray:
        """Give each subject's S after refitting the jumps."""
        risk = self.rows.risk(params)
        jumps = self.rows.regress(self.row_weights * risk, self.events, with_z=False).jumps
        return self.rows.by_subject(self.rows.hazard(risk, jumps)).clip(0.0)


def _newton(
    sweep: _Sweep, params: FloatArray, maxiter: int, tol: float
) -> tuple[FloatArray, int, bool]:
    """Solve under proportional hazards, where g is 1."""
    step, size = sweep.step(params)
    for iteration in range(1, maxiter + 1):
        if not np.isfinite(step).all():
            return params, iteration, False
        if np.abs(step).max(initial=0.0) ** 2 < tol / 100:  # the next step would be its square
            return params + step, iteration, True
        for _ in range(5):
            following, smaller = sweep.step(params + step)
            if smaller < size:
                break
            step = step / 2
        else:
            following, smaller = sweep.step(params + step)
        params, step, size = params + step, following, smaller
    return params, maxiter, False


def _iterate(
    sweep: _Sweep, params: FloatArray, cumhaz: FloatArray, settings: Settings
) -> tuple[FloatArray, FloatArray, int, bool]:
    """Alternate expectation and solving, with acceleration unless the method is "em"."""
    maxiter = MAXITER[settings.method] if settings.maxiter is None else settings.maxiter
    tol, d = settings.tol or TOLERANCE, len(params)
    if sweep.transformation.is_identity:
        params, iterations, converged = _newton(sweep, params, maxiter, tol)
        return params, cumhaz, iterations, converged
    state = best = np.concatenate([params, np.log1p(cumhaz)])
    accelerate = _Anderson(len(state))
    for iteration in range(1, maxiter + 1):
        sweep.weigh(np.expm1(state[d:].clip(0.0)))
        params = state[:d] + sweep.step(state[:d])[0]
        image = np.concatenate([params, np.log1p(sweep.cumhaz(params))])
        change = np.abs(image - state).max()
        if change < tol:
            return params, np.expm1(image[d:]), iteration, True
        if np.isfinite(change):
            state, best = (
                image if settings.method == "em" else accelerate(image, image - state),
                image,
            )
            state[:d] = np.where(sweep.free, state[:d].clip(params - 1, params + 1), params)
        elif state is best:
            return best[:d], np.expm1(best[d:]), iteration, False
        else:
            state, accelerate = best, _Anderson(len(state))
    return best[:d], np.expm1(best[d:]), maxiter, False


@saved("cox-aalen.equation-estimate")
class EquationEstimate(AdditiveEstimate):
    """The solution of the estimating equations."""

    cumhaz: FloatArray

    def __init__(
        self, problem: AdditiveProblem, settings: Settings, near: "EquationEstimate | None" = None
    ) -> None:
        self.problem, self.settings = problem, settings
        if near is not None:
            self.rows = near.rows
        rows, predictor = self.rows, problem.predictor
        start = settings.start if near is None else near.params
        params = np.zeros(predictor.n_params) if start is None else start * predictor.scale
        free = settings.free(len(params))
        sweep = _Sweep(problem, rows, free)
        cumhaz = np.ones(rows.n_subjects) if near is None else near.cumhaz
        with np.errstate(all="ignore"):
            params, self.cumhaz, self.iterations, self.converged = _iterate(
                sweep, params, cumhaz, settings
            )
            lost = (np.abs(params) > FAR) & (not self.converged)
            self._diverging = (~sweep.free | lost) & free
            self.params = params / predictor.scale
            self.loglike, self._loglike_full = self.linear.loglikes()
        jumps = self.linear.fitted.jumps.copy()
        undetermined = (
            rows.null_spaces(self.linear.fitted.rank)
            if near is None
            else near.coefficients.undetermined
        )
        for space in undetermined:  # of all solutions, keep the one that moves no other direction
            jumps[space.first : space.stop] -= jumps[space.first : space.stop] @ space.null
        self.coefficients = Coefficients(
            rows.times, jumps, rows.basis, predictor.mean, predictor.shift, undetermined
        )

    @cached_property
    def rows(self) -> RiskSets:
        return RiskSets(self.problem)

    @cached_property
    def linear(self) -> Linearization:
        params = self.params * self.problem.predictor.scale
        return Linearization(self.problem, self.rows, params, self.cumhaz)

    @cached_property
    @np.errstate(all="ignore")  # a fit that diverged has been reported
    def _on_params(self) -> tuple[FloatArray, FloatArray]:
        """The adjoint solution for β, which `influence` and `information` share."""
        unit = np.diag(1 / self.problem.predictor.scale)
        return self.linear.adjoint(np.zeros((*self.coefficients.increments.shape, len(unit))), unit)

    def influence(self) -> FloatArray:
        return self.linear.influence(*self._on_params)

    def joint_influence(self, loadings: FloatArray, on_params: FloatArray) -> FloatArray:
        for space in self.coefficients.undetermined:
            loadings = loadings.copy() if space is self.coefficients.undetermined[0] else loadings
            loadings[space.first : space.stop] -= space.null @ loadings[space.first : space.stop]
        on_params = on_params / self.problem.predictor.scale[:, None]
        return self.linear.influence(*self.linear.adjoint(loadings, on_params))

    def term_derivatives(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        first, second = np.zeros((2, 3, len(self.cumhaz)))
        first[0] = -self.linear.frailty
        second[0] = -frailty_derivative(self.problem.transformation, self.cumhaz, self.rows.failed)
        return first, second, np.zeros(len(self.cumhaz))

    def score(self) -> FloatArray:
        return self.linear.score() * self.problem.predictor.scale

    def information(self) -> FloatArray:
        return np.linalg.inv(self._on_params[1] / self.problem.predictor.scale[:, None])

    def resolve(self, problem: AdditiveProblem) -> Self:
        return type(self)(problem, Settings(tol=self.settings.tol), self)
