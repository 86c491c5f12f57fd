"""Starting values for the rank equations: the same model with normal errors, by likelihood."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from statsurv._typing import FloatArray
from statsurv.estimation.location_scale.equation import RankEquation
from statsurv.estimation.optimize import Objective, maximize, take_last_step
from statsurv.estimation.quadratic import DenseQuadratic, Step

MAXITER, TOL = 25, 0.05  # a third of a standard error is near enough
EXACT_FIT = 1e-10  # a spread that is only rounding


class _Normal(NamedTuple):
    """A trial fit, in which `standard` = (residual - mean) × `precision` is standard normal."""

    theta: FloatArray
    precision: float
    gradient: FloatArray  # of the residuals
    standard: FloatArray
    log_survival: FloatArray  # of the censored rows
    loglike: float


class _Objective(Objective[_Normal]):
    """The normal log-likelihood in (theta, log precision, shift), with Gauss-Newton steps."""

    halvings = 10

    def __init__(self, equation: RankEquation) -> None:
        # An entry's negative weight divides the likelihood by the survival until then.
        self.subjects, self.equation = equation, equation.with_entries()

    def value(self, point: _Normal) -> float:
        return point.loglike

    def quadratic(self, point: _Normal) -> DenseQuadratic:
        equation, standard = self.equation, point.standard
        censored, ones = equation.event == 0, np.ones(len(standard))
        beyond = standard[censored]
        hazard = np.exp(-(beyond**2) / 2 - point.log_survival) / np.sqrt(2 * np.pi)
        first, second = standard.copy(), ones.copy()
        first[censored], second[censored] = hazard, np.clip(hazard * (hazard - beyond), 0.0, 1.0)
        self.jacobian = np.vstack([point.precision * point.gradient, standard, ones])
        score = -self.jacobian @ (equation.weight * first)
        information = (self.jacobian * (equation.weight * second)) @ self.jacobian.T
        # An event's density also holds the log of its precision.
        scale, log_precision = slice(equation.n_location, -1), np.vstack([equation.z, ones])
        weighted = log_precision * (equation.weight * equation.event)
        score[scale] += weighted.sum(axis=1)
        information[scale, scale] += weighted @ log_precision.T
        return DenseQuadratic(score, information, len(score))

    def first_length(self, point: _Normal, step: Step) -> float:
        return 1 / max(1.0, np.abs(step.nuisance[self.equation.n_location : -1]).max())

    def move(self, point: _Normal, step: Step, length: float) -> _Normal | None:
        equation, p, change = self.equation, self.equation.n_location, length * step.nuisance
        try:
            precision = point.precision * np.exp(change[-2])
            target = (point.standard + change @ self.jacobian) / precision
            gamma = point.theta[p:] + change[p:-2]
            return _trial(
                equation, *self.subjects.matching(gamma, target[: len(self.subjects.y)]), precision
            )
        except (FloatingPointError, np.linalg.LinAlgError):
            return None


def lognormal_start(equation: RankEquation) -> FloatArray:
    """Maximize from least squares, and stop wherever that gets stuck."""
    theta, mean = equation.matching(np.zeros(len(equation.z)), np.zeros(len(equation.y)))
    spread = np.sqrt(
        np.average((equation.residuals(theta)[0] - mean) ** 2, weights=equation.weight)
    )
    if len(theta) and not spread > EXACT_FIT * np.abs(equation.y).max():
        raise FloatingPointError("The covariates fit the times exactly.")

    def is_unbounded(fit: _Normal) -> bool:  # as a lone event makes the likelihood
        return bool(equation.diverging(fit.theta).any())

    objective = _Objective(equation)
    try:
        start = _trial(objective.equation, theta, mean, 1 / spread)
        found = maximize(objective, start, MAXITER, TOL, give_up=is_unbounded)
    except FloatingPointError:
        return theta
    fit = take_last_step(objective, found).point
    return theta if is_unbounded(fit) else fit.theta


def _trial(equation: RankEquation, theta: FloatArray, mean: float, precision: float) -> _Normal:
    residual, s = equation.residuals(theta)
    standard, censored = (residual - mean) * precision, equation.event == 0
    log_survival = log_ndtr(-standard[censored])
    loglike = (equation.weight * equation.event) @ (np.log(precision * s) - standard**2 / 2)
    loglike += equation.weight[censored] @ log_survival
    return _Normal(
        theta, precision, equation.gradient(residual, s), standard, log_survival, loglike
    )
