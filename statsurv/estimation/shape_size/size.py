"""Regressing the projected counts on whitened covariates, through either link."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from statsurv._core.shape_size import smoothed_rank_sum
from statsurv._typing import FloatArray
from statsurv.estimation.shape_size.sphere import Objective

RANK_BLUR = 1.0


@dataclass(frozen=True)
class LogLinear:
    """A solution of Poisson regression's equations."""

    intercept: float
    slopes: FloatArray
    converged: bool

    def __call__(self, x: FloatArray) -> FloatArray:
        return np.exp(self.intercept + x @ self.slopes)


@dataclass(frozen=True)
class Monotone:
    """An increasing function of an index: linear between knots, and flat beyond them."""

    slopes: FloatArray
    knots: FloatArray
    values: FloatArray
    span: tuple[float, float]  # of the fitted subjects' index

    def __call__(self, x: FloatArray) -> FloatArray:
        return np.interp(x @ self.slopes, self.knots, self.values)


def scores(x: FloatArray, y: FloatArray, weights: FloatArray) -> FloatArray:
    """Give each subject's term of the covariance of `x` with `y`."""
    share = weights / weights.sum()
    return (y - share @ y)[:, None] * (x - share @ x)


def fit_log_linear(
    x: FloatArray, y: FloatArray, weights: FloatArray, start: FloatArray, maxiter: int, tol: float
) -> LogLinear:
    """Take damped Newton steps, with the intercept profiled out."""
    total = weights @ y
    target = (weights * y) @ x / total

    def profile(slopes: FloatArray) -> tuple[float, float, FloatArray]:
        eta = x @ slopes
        top = eta.max()
        tilted = weights * np.exp(eta - top)
        scale = tilted.sum()
        log_scale = top + np.log(scale)
        return target @ slopes - log_scale, np.log(total) - log_scale, tilted / scale

    slopes = start
    value, intercept, share = profile(slopes)
    for _ in range(maxiter):
        mean = share @ x
        step = np.linalg.solve((x.T * share) @ x - mean[:, None] * mean, target - mean)
        if not np.isfinite(step).all():
            break
        while np.abs(step).max() >= tol:
            trial = profile(slopes + step)
            if trial[0] >= value:
                break
            step /= 2
        else:
            return LogLinear(intercept, slopes, True)
        slopes, (value, intercept, share) = slopes + step, trial
    return LogLinear(intercept, slopes, False)


def rank_objective(x: FloatArray, y: FloatArray, weights: FloatArray) -> Objective:
    """Give the covariance of `y` with the rank of an index of SD 1.

    Ranks are blurred over n^(-1/3). That makes them differentiable, for a bias of order n^(-2/3).
    """
    n = weights.sum()
    share, spacing = weights / n, RANK_BLUR * n ** (-1 / 3)
    outcome = share * (y / (share @ y) - 1)

    def evaluate(direction: FloatArray) -> tuple[float, FloatArray]:
        value, slope = smoothed_rank_sum(x @ (direction / spacing), share, outcome)
        return value, slope @ x / spacing

    return evaluate


def fit_monotone(x: FloatArray, y: FloatArray, weights: FloatArray, slopes: FloatArray) -> Monotone:
    """Fit the link by isotonic regression, with a knot at the centre of each of its steps."""
    index, group = np.unique(x @ slopes, return_inverse=True)
    mass = np.bincount(group, weights)
    fit = isotonic_regression(np.bincount(group, weights * y) / mass, weights=mass)
    starts = fit.blocks[:-1]
    knots = np.add.reduceat(mass * index, starts) / fit.weights
    return Monotone(slopes, knots, fit.x[starts], (index[0], index[-1]))
