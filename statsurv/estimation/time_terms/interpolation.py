"""The choice between visiting every cell of the risks and interpolating them."""

from abc import ABC, abstractmethod

import numpy as np

from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.predictor import Predictor, Product, Varying
from statsurv.estimation.time_terms.factors import Factors
from statsurv.estimation.time_terms.risks import (
    ExactRisks,
    InterpolatedRisks,
    Ranges,
    Risks,
    RunningRisks,
    is_worth_interpolating,
)


class Interpolation(ABC):
    """A predictor, laid out on some ranges and at some events."""

    @abstractmethod
    def risks(self, params: FloatArray) -> RunningRisks:
        """Give exp(η) on the ranges."""

    @abstractmethod
    def events(self, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give η and ∇η at the events."""

    def event_curvature(self, weights: FloatArray) -> FloatArray | float:
        """Sum weights × ∇²η over the events."""
        return 0.0


class Smooth(Varying):
    """A predictor that is no product, and has its own way to interpolate."""

    @abstractmethod
    def is_worth_interpolating(self, n_times: float) -> bool:
        """Tell whether that is the faster, for strata with so many times each."""

    @abstractmethod
    def interpolation(self, ranges: Ranges, rows: IntArray, ticks: IntArray) -> Interpolation:
        """Lay out the ranges, and the events of these rows at these ticks."""


class _ProductInterpolation(Interpolation):
    def __init__(self, predictor: Product, ranges: Ranges, rows: IntArray, ticks: IntArray) -> None:
        self.factors, self.ranges = Factors.of(predictor), ranges
        self.x, self.offset = self.factors.at(rows, ticks), self.factors.offset[rows]

    def risks(self, params: FloatArray) -> RunningRisks:
        return InterpolatedRisks(self.factors, params, self.ranges)

    def events(self, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self.x @ params + self.offset, self.x


def interpolates(predictor: Predictor, n_rows: int, n_times: int, n_strata: int) -> bool:
    """Tell whether a predictor can be interpolated, and has too many cells to visit each."""
    if isinstance(predictor, Smooth):
        return predictor.is_worth_interpolating(n_times / max(n_strata, 1))
    return isinstance(predictor, Product) and is_worth_interpolating(n_rows, n_times)


def interpolation(
    predictor: Predictor, ranges: Ranges, rows: IntArray, ticks: IntArray
) -> Interpolation:
    """Lay out a predictor that `interpolates`, with the events of these rows at these ticks."""
    if isinstance(predictor, Smooth):
        return predictor.interpolation(ranges, rows, ticks)
    assert isinstance(predictor, Product)
    return _ProductInterpolation(predictor, ranges, rows, ticks)


def risks(predictor: Varying, params: FloatArray, ranges: Ranges) -> Risks:
    """Choose the faster way to sum."""
    if interpolates(predictor, len(ranges.row), len(ranges.ticks), int(ranges.opens.sum())):
        none = np.empty(0, dtype=np.intp)
        return interpolation(predictor, ranges, none, none).risks(params)
    return ExactRisks(predictor, params, ranges)
