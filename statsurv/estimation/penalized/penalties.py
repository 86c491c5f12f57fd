"""Penalties on standardized coefficients, for each subject."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from statsurv._typing import FloatArray, IntArray

SCAD_END = 3.7  # Fan and Li's a: the penalty is flat beyond so many times its first slope


@dataclass(frozen=True)
class ElasticNet:
    """Σ lasso |b| + ridge b² / 2. An infinite `lasso` holds a coefficient at 0."""

    lasso: FloatArray
    ridge: FloatArray

    events_for_term: ClassVar[float] = 1.0  # with fewer, a fit without ridge is saturated

    def times(self, alpha: float) -> Self:
        return replace(self, lasso=self.lasso * alpha, ridge=self.ridge * alpha)

    def part(self, columns: IntArray) -> Self:
        return replace(self, lasso=self.lasso[columns], ridge=self.ridge[columns])

    def value(self, params: FloatArray) -> float:
        return self._sparse_value(np.abs(params)) + float(self.ridge @ params**2) / 2

    def slopes(self, params: FloatArray) -> FloatArray:
        """Give the lasso that touches the penalty at `params`, and lies nowhere below it."""
        return self.lasso

    def _sparse_value(self, size: FloatArray) -> float:
        return float(self.lasso @ size)


class Scad(ElasticNet):
    """The lasso's part levels off, so that large coefficients are not shrunk."""

    events_for_term = 4.0  # since unshrunk terms soon separate the events

    def slopes(self, params: FloatArray) -> FloatArray:
        falling = (SCAD_END * self.lasso - np.abs(params)) / (SCAD_END - 1)
        return falling.clip(0.0, self.lasso)

    def _sparse_value(self, size: FloatArray) -> float:
        size = np.minimum(size, SCAD_END * self.lasso)
        beyond = np.maximum(size - self.lasso, 0.0)
        return float(self.lasso @ size - beyond @ beyond / (2 * (SCAD_END - 1)))
