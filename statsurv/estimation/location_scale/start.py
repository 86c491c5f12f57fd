"""Starting values for the rank equations: the same model with normal errors, by likelihood."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from statsurv._typing import FloatArray
from statsurv.estimation.location_scale.equation import RankEquation

MAX_STEPS = 25
MAX_HALVINGS = 10
EXACT_FIT = 1e-10  # a spread that is only rounding
CLOSE_ENOUGH = 0.1  # squared distance from the maximum, in standard errors


class _Normal(NamedTuple):
    """A trial fit, in which `standard` = (residual - mean) × `precision` is standard normal."""

    theta: FloatArray
    precision: float
    gradient: FloatArray  # of the residuals
    standard: FloatArray
    log_survival: FloatArray  # of the censored rows
    loglike: float


def lognormal_start(equation: RankEquation) -> FloatArray:
    """Climb from least squares by Gauss-Newton steps, and stop wherever that gets stuck."""
    p, gamma, zeros = equation.n_location, np.zeros(len(equation.z)), np.zeros(len(equation.y))
    theta, mean = equation.matching(gamma, zeros)
    least_squares = theta
    spread = np.sqrt(
        np.average((equation.residuals(theta)[0] - mean) ** 2, weights=equation.weight)
    )
    if len(theta) and not spread > EXACT_FIT * np.abs(equation.y).max():
        raise FloatingPointError("The covariates fit the times exactly.")
    try:
        fit = _trial(equation, theta, mean, 1 / spread)
        for _ in range(MAX_STEPS):
            step, move, distance = _direction(equation, fit)
            for length in 0.5 ** np.arange(MAX_HALVINGS) / max(1.0, np.abs(step[p:-1]).max()):
                precision = fit.precision * np.exp(length * step[-2])
                target = (fit.standard + length * move) / precision
                gamma = fit.theta[p:] + length * step[p:-2]
                trial = _trial(equation, *equation.matching(gamma, target), precision)
                if trial.loglike > fit.loglike:
                    break
            else:
                break
            if equation.runaway(trial.theta).any():  # a lone event makes the likelihood unbounded
                return least_squares
            fit, theta = trial, trial.theta
            if distance < CLOSE_ENOUGH:
                break
    except (FloatingPointError, np.linalg.LinAlgError):
        pass
    return theta


def _trial(equation: RankEquation, theta: FloatArray, mean: float, precision: float) -> _Normal:
    residual, s = equation.residuals(theta)
    standard, censored = (residual - mean) * precision, equation.event == 0
    log_survival = log_ndtr(-standard[censored])
    loglike = (equation.weight * equation.event) @ (np.log(precision * s) - standard**2 / 2)
    loglike += equation.weight[censored] @ log_survival
    return _Normal(
        theta, precision, equation.gradient(residual, s), standard, log_survival, loglike
    )


def _direction(equation: RankEquation, fit: _Normal) -> tuple[FloatArray, FloatArray, float]:
    """Give the step in (theta, log precision, shift), its move of `standard`, and its length²."""
    censored, ones = equation.event == 0, np.ones(len(equation.y))
    beyond = fit.standard[censored]
    hazard = np.exp(-(beyond**2) / 2 - fit.log_survival) / np.sqrt(2 * np.pi)
    pull, curvature = fit.standard.copy(), ones.copy()
    pull[censored], curvature[censored] = hazard, np.clip(hazard * (hazard - beyond), 0.0, 1.0)
    jacobian = np.vstack([fit.precision * fit.gradient, fit.standard, ones])
    score = -jacobian @ (equation.weight * pull)
    information = (jacobian * (equation.weight * curvature)) @ jacobian.T
    # An event's density also holds the log of its precision.
    scale, log_precision = slice(equation.n_location, -1), np.vstack([equation.z, ones])
    weighted = log_precision * (equation.weight * equation.event)
    score[scale] += weighted.sum(axis=1)
    information[scale, scale] += weighted @ log_precision.T
    step = np.linalg.solve(information, score)
    return step, step @ jacobian, float(step @ score)
