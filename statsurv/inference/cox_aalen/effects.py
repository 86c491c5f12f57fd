"""One additive term's effect over time: its cumulative coefficient, its rate, and tests."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsurv._typing import BoolArray, FloatArray, Seed
from statsurv.estimation.cox_aalen.estimate import Coefficients
from statsurv.estimation.follow_up import RELATIVE_TIE
from statsurv.inference.cox_aalen.bands import ShiftedLogBand
from statsurv.inference.cox_aalen.uncertainty import Gradient, Uncertainty
from statsurv.inference.curves.bands import WaldBand
from statsurv.inference.curves.smoothing import Smoother
from statsurv.inference.supremum import SupremumTest, supremum_test


@dataclass(frozen=True)
class Effect:
    """A_j at a reference z, over exp(β'z): the factor is left out since it may overflow."""

    coefficients: Coefficients
    direction: FloatArray
    reference: FloatArray  # centred
    first_time: float  # of the follow-up
    last_time: float

    @cached_property
    def _counted(self) -> BoolArray:
        return self.coefficients.determined(self.direction)

    @cached_property
    def _edges(self) -> FloatArray:
        """Increment k may accrue between edges k and k + 1."""
        return np.append(self.first_time, self.coefficients.knots)

    @property
    def start(self) -> float:
        """The time until which the data say nothing of this term."""
        return float(self._edges[self._counted.argmax()])

    @cached_property
    def end(self) -> float:
        """The last time at which the term is known."""
        fit, direction = self.coefficients, self.direction[None]
        known_to, end = fit.last_determined(direction)[0], self.last_time * (1 + RELATIVE_TIE)
        if known_to < len(fit.knots) and fit.origin is None:
            end = fit.knots[known_to] * (1 - 2 * RELATIVE_TIE) - np.finfo(float).tiny
        elif known_to < len(fit.knots):
            end = self._edges[known_to] * (1 + RELATIVE_TIE)
        return min(end, fit.infinite_from(direction)[0] * (1 - RELATIVE_TIE))

    def cumulative(self, times: FloatArray) -> FloatArray:
        return self.coefficients.accrued(self.coefficients.position(times))

    def smoothed(self, times: FloatArray, bandwidth: float) -> FloatArray:
        """Weigh the increments by a kernel. The weights are NaN before the term is known."""
        places, m = self.coefficients.step_grid[0], len(self.coefficients.knots)
        if self.end <= self.start:
            return np.full((m, len(times)), np.nan)
        smoother = Smoother(places, self.start, self.end, bandwidth)
        weights = smoother.weights(np.maximum(times, self.start), local_linear=False)
        weights[:, places > self.end] = 0.0
        weights[times < self.start] = np.nan
        return weights.reshape(len(times), m, -1).mean(axis=2).T

    def estimate(self, weights: FloatArray) -> FloatArray:
        return (self._counted * (self.coefficients.increments @ self.direction)) @ weights

    def log_band(self, times: FloatArray, estimate: FloatArray, se: FloatArray) -> ShiftedLogBand:
        """Give intervals for an intercept's cumulative coefficient, on the log scale.

        It may decrease, so the log is shifted where it is within a standard error of 0, or below.
        """
        fit = self.coefficients
        decreases = np.maximum(-(self._counted * (fit.increments @ self.direction)), 0.0)
        total = np.append(0.0, np.cumsum(decreases))
        shift = 2 * np.interp(fit.position(times), np.arange(len(total)), total)
        return ShiftedLogBand(
            WaldBand(estimate, se, "log"), shift * ~(estimate > se), least=-np.inf
        )

    def gradient(self, weights: FloatArray) -> Gradient:
        loadings = (self._counted[:, None] * self.direction)[:, :, None] * weights[:, None, :]
        return loadings, np.outer(self.reference, self.estimate(weights))

    def tests(
        self, grid: FloatArray, uncertainty: Uncertainty, n_sim: int, seed: Seed
    ) -> tuple[SupremumTest, SupremumTest]:
        """Test that the rate is zero, and that it is constant."""
        grid = grid[(grid > self.start) & (grid <= self.end)]
        if not len(grid):
            return SupremumTest(np.nan, np.nan), SupremumTest(np.nan, np.nan)
        weights = self.cumulative(grid)
        estimate = self.estimate(weights)
        covariance = uncertainty.covariance(lambda part: self.gradient(weights[:, part]), len(grid))
        bridge = np.eye(len(grid))[:-1]
        bridge[:, -1] -= (grid[:-1] - self.start) / (grid[-1] - self.start)
        return (
            supremum_test(estimate, covariance, n_sim=n_sim, seed=seed),
            supremum_test(
                bridge @ estimate, bridge @ covariance @ bridge.T, n_sim=n_sim, seed=seed
            ),
        )
