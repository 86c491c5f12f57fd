"""Regressing the projected counts on whitened covariates, through either link."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from statsurv._core import shape_size as kernels
from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.estimation.optimize import Objective, maximize
from statsurv.estimation.quadratic import DenseQuadratic, Step
from statsurv.estimation.shape_size.sphere import DirectionObjective

# Below this share of its events, a subject's projected count is so noisy that its weight falls in
# proportion. Capping the projection instead would bias the size downwards.
FULL_SHARE = 0.1
LEAST_SHARE = 0.01


@saved("shape-size.log-linear")
@dataclass(frozen=True)
class LogLinear:
    """A solution of Poisson regression's equations."""

    intercept: float
    slopes: FloatArray
    converged: bool

    def __call__(self, x: FloatArray) -> FloatArray:
        return np.exp(self.intercept + x @ self.slopes)


@saved("shape-size.monotone")
@dataclass(frozen=True)
class Monotone:
    """An increasing function of an index: linear between knots, and flat beyond them."""

    slopes: FloatArray
    knots: FloatArray
    values: FloatArray
    span: tuple[float, float]  # of the fitted subjects' index

    def __call__(self, x: FloatArray) -> FloatArray:
        return np.interp(x @ self.slopes, self.knots, self.values)


@dataclass(frozen=True)
class Projected:
    """The counts that subjects would have reached by the end of follow-up."""

    x: FloatArray
    y: FloatArray
    trust: FloatArray  # 1, or less for a subject who was seen briefly
    weights: FloatArray  # times the trust

    @classmethod
    def of(
        cls, x: FloatArray, n_events: FloatArray, seen: FloatArray, weights: FloatArray
    ) -> "Projected":
        """Divide each count by the share of the subject's events that its follow-up covers."""
        seen = np.maximum(seen, LEAST_SHARE)
        trust = np.minimum(seen / FULL_SHARE, 1.0)
        return cls(x, n_events / seen, trust, weights * trust)

    def scores(self) -> FloatArray:
        """Give each subject's term of the covariance of `x` with `y`."""
        share = self.weights / self.weights.sum()
        return (self.trust * (self.y - share @ self.y))[:, None] * (self.x - share @ self.x)

    def log_linear(self, start: FloatArray, maxiter: int, tol: float) -> LogLinear:
        """Solve Poisson regression's equations, to about `tol` in each slope."""
        objective = _Poisson(self)
        found = maximize(objective, objective.at(start), maxiter, tol**2 * objective.total / 2)
        converged = found.converged and not found.diverging.any()
        return LogLinear(found.point.intercept, found.point.slopes, converged)

    def rank_objective(self) -> DirectionObjective:
        """Give the covariance of `y` with the rank of an index of SD 1.

        Ranks are blurred over n^(-1/3), which makes them smooth for a bias of order n^(-2/3).
        """
        n = self.weights.sum()
        share, spacing = self.weights / n, n ** (-1 / 3)
        outcome = share * (self.y / (share @ self.y) - 1)

        def evaluate(direction: FloatArray) -> tuple[float, FloatArray]:
            value, slope = kernels.smoothed_rank_sum(self.x @ (direction / spacing), share, outcome)
            return value, slope @ self.x / spacing

        return evaluate

    def monotone(self, slopes: FloatArray) -> Monotone:
        """Fit the link by isotonic regression, with a knot at the centre of each of its steps."""
        index, group = np.unique(self.x @ slopes, return_inverse=True)
        mass = np.bincount(group, self.weights)
        fit = isotonic_regression(np.bincount(group, self.weights * self.y) / mass, weights=mass)
        starts = fit.blocks[:-1]
        knots = np.add.reduceat(mass * index, starts) / fit.weights
        return Monotone(slopes, knots, fit.x[starts], (index[0], index[-1]))


class _PoissonFit(NamedTuple):
    slopes: FloatArray
    intercept: float
    share: FloatArray  # of the expected count, for each subject


class _Poisson(Objective[_PoissonFit]):
    """Poisson regression's log-likelihood, with the intercept profiled out."""

    def __init__(self, data: Projected) -> None:
        self.x, self.scale = data.x, np.ones(data.x.shape[1])
        self.weights, counts = data.weights, data.weights * data.y
        self.total, self.observed = float(counts.sum()), counts @ data.x

    def at(self, slopes: FloatArray) -> _PoissonFit:
        eta = self.x @ slopes
        top = eta.max()
        expected = self.weights * np.exp(eta - top)
        size = expected.sum()
        return _PoissonFit(slopes, np.log(self.total / size) - top, expected / size)

    def value(self, point: _PoissonFit) -> float:
        return float(self.observed @ point.slopes + self.total * point.intercept)

    def params(self, point: _PoissonFit) -> FloatArray:
        return point.slopes

    def quadratic(self, point: _PoissonFit) -> DenseQuadratic:
        mean = point.share @ self.x
        covariance = (self.x.T * point.share) @ self.x - mean[:, None] * mean
        return DenseQuadratic(self.observed - self.total * mean, self.total * covariance)

    def move(self, point: _PoissonFit, step: Step, length: float) -> _PoissonFit:
        return self.at(point.slopes + length * step.params)
