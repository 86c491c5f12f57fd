"""The predictor that a marker induces: the mean of exp(βX) for normal X has the log βμ + β²v/2."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from statsurv._core import measurement_error as kernels
from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.measurement_error.calibration import Calibration, Populations
from statsurv.estimation.measurement_error.interpolated import InducedInterpolation, Layouts
from statsurv.estimation.predictor import Block, Stepwise
from statsurv.estimation.time_terms.interpolation import Interpolation, Smooth
from statsurv.estimation.time_terms.risks import Ranges

FEWEST_TIMES = 500  # in a stratum, below which it is as fast to visit them all


@saved("measurement-error.predictor")
class Induced(Smooth):
    """η = βμ + β²v/2 + γ'Z + offset, with β first among the coefficients."""

    def __init__(
        self, calibration: Calibration, subject: IntArray, x: FloatArray, offset: FloatArray
    ) -> None:
        """`subject`, `x` and `offset` have one value for each row."""
        self.calibration, self.subject, self.rows = calibration, subject, Stepwise(x, offset)
        spread = calibration.measurements.table[:, -1].std()
        self.scale, self.shift = np.append(spread, self.rows.scale), self.rows.shift

    def under(self, populations: Populations) -> "Induced":
        """Copy the predictor with other mixed models."""
        other = copy.copy(self)
        other.layouts = self.layouts
        other.calibration = replace(self.calibration, populations=populations)
        return other

    @cached_property
    def layouts(self) -> Layouts:
        return Layouts(self.calibration, self.subject, self.scale[0])

    def is_worth_interpolating(self, n_times: float) -> bool:
        return self.calibration.times is not None and n_times >= FEWEST_TIMES

    def interpolation(self, ranges: Ranges, rows: IntArray, ticks: IntArray) -> Interpolation:
        return InducedInterpolation(self.calibration, self.layouts, self.rows, ranges, rows, ticks)

    def centre(self, times: IntArray) -> FloatArray:
        return np.append(self.calibration.measurements.centre, self.rows.mean)[None, :]

    def block(self, params: FloatArray, rows: IntArray, times: IntArray) -> Block:
        slope, variance = self.calibration.moments(self.subject[rows], times)
        eta, x = np.empty_like(slope), self.rows.x[rows]
        kernels.induce(params[0], x @ params[1:] + self.rows.offset[rows], variance, slope, eta)
        return _InducedBlock(eta, slope, variance, x)


@dataclass
class _InducedBlock(Block):
    eta: FloatArray
    slope: FloatArray  # of η in β
    variance: FloatArray
    x: FloatArray

    def by_row(self, weights: FloatArray) -> FloatArray:
        marker = np.einsum("rt,rt->r", weights, self.slope)
        return np.column_stack([marker, self.x * (weights @ np.ones(weights.shape[1]))[:, None]])

    def by_time(self, weights: FloatArray) -> FloatArray:
        return np.column_stack([np.einsum("rt,rt->t", weights, self.slope), weights.T @ self.x])

    def outer(self, weights: FloatArray) -> FloatArray:
        result = np.empty((1 + self.x.shape[1],) * 2)
        result[0, 0] = np.einsum("rt,rt,rt->", weights, self.slope, self.slope)
        result[1:] = self.x.T @ self.by_row(weights)
        result[0, 1:] = result[1:, 0]
        return result

    def curvature(self, weights: FloatArray) -> FloatArray:
        result = np.zeros((1 + self.x.shape[1],) * 2)
        result[0, 0] = np.vdot(weights, self.variance)
        return result
