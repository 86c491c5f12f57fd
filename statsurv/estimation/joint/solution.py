"""The maximum of the joint model's likelihood."""

from dataclasses import replace

import numpy as np

from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.estimation.estimate import Settings
from statsurv.estimation.joint.likelihood import JointLikelihood
from statsurv.estimation.joint.outlook import given_measurements
from statsurv.estimation.joint.problem import JointProblem
from statsurv.estimation.measurement_error.calibration import Populations
from statsurv.estimation.npmle import newton
from statsurv.estimation.npmle.likelihood import Likelihood
from statsurv.estimation.npmle.start import first_evaluation
from statsurv.estimation.optimize import FAR
from statsurv.estimation.predictor import Stepwise
from statsurv.estimation.random_effects.likelihood import (
    MarginalLikelihood,
    MarginalSolution,
    maximize,
)
from statsurv.estimation.random_effects.solution import MarginalEstimate

FIRST_STEPS = 6


def solve_joint(problem: JointProblem, settings: Settings) -> "JointEstimate":
    """Maximize the likelihood. `settings` describes the coefficients alone."""
    likelihood, p = JointLikelihood(problem), problem.parameters.n_coefficients
    params, free = np.zeros(len(problem.parameters)), np.ones(len(problem.parameters), dtype=bool)
    free[:p] = settings.free(p)
    maxiter = newton.MAXITER if settings.maxiter is None else settings.maxiter
    with np.errstate(all="ignore"):  # an impossible point has the value -inf, and is refused
        params[:p], jumps = _start(likelihood, settings)
        start = likelihood.at(params, jumps)
        if start.value == -np.inf:
            raise ValueError(
                "The likelihood cannot be computed at the start: the offset, or start_params, "
                "makes the hazards too extreme. Check their units."
            )
        found = maximize(likelihood, start, free, maxiter, settings.tol or newton.TOL)
    estimate = JointEstimate(likelihood, found)
    if maxiter and free[:p].any():
        estimate.check_identified(free & (np.arange(len(free)) < p))
    return estimate


def _start(likelihood: JointLikelihood, settings: Settings) -> tuple[FloatArray, FloatArray]:
    """Fit roughly, with each subject's marker a fixed distance from the mean curve."""
    joint, spans, rows = likelihood.joint, likelihood.fixed.spans, likelihood.fixed.rows
    data, seen, starts = joint.measurements, likelihood.problem.follow_up, joint.parameters.starts
    theta = given_measurements(starts, data.group, data.factors)[:, :, 0]
    mean, x = theta.mean(axis=0), rows.x.copy()
    x[:, 0] = seen.by_row((theta - mean) @ joint.basis[spans.ticks[~spans.origin]].mean(axis=0))
    problem = replace(likelihood.problem, predictors=(Stepwise(x, rows.offset),))
    plain, p = Likelihood(problem, [spans]), rows.n_params
    params = np.zeros(p) if settings.start is None else settings.start
    point = first_evaluation(plain, params, everywhere=False)
    if settings.start is None and settings.maxiter != 0 and point.value > -np.inf:
        found = newton.maximize(plain, point, settings.free(p), FIRST_STEPS, 0.1)[0].point
        point = found if np.abs(found.params * plain.scale).max() < FAR else point
    return point.params, point.jumps * np.exp(-point.params[0] * joint.basis[spans.ticks] @ mean)


@saved("joint.estimate")
class JointEstimate(MarginalEstimate):
    """Its baselines are those given the true marker."""

    _likelihood: JointLikelihood

    def __init__(self, likelihood: MarginalLikelihood, found: MarginalSolution) -> None:
        assert isinstance(likelihood, JointLikelihood)
        super().__init__(likelihood, found)
        self.joint = likelihood.joint

    @property
    def populations(self) -> Populations:
        return self.joint.parameters.populations(self.params)

    def likelihood(self, weights: FloatArray | None = None) -> JointLikelihood:
        if weights is None:
            return JointLikelihood(self.joint)
        reweighted = replace(self.joint, given_marker=replace(self.problem, weights=weights))
        return JointLikelihood(reweighted, self._likelihood)

    def restart(self) -> FloatArray:
        """Step away from a variance of 0, where the score is 0 whatever the weights are."""
        params, parameters = self.params.copy(), self.joint.parameters
        for own, start, now in zip(
            parameters.steps, parameters.starts, self.populations, strict=True
        ):
            if now.rank < len(now.mean):
                params[own] = start.step_to(now.off_boundary())
        return params

    def martingale(self) -> FloatArray:
        """Give each row's events, less their posterior expectation."""
        with np.errstate(all="ignore"):
            return self._likelihood.martingale(self._point)
