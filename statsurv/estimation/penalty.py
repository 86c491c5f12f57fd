"""A penalty on the coefficients, which wraps any objective."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from statsurv._typing import FloatArray
from statsurv.estimation.optimize import Objective, Point
from statsurv.estimation.quadratic import Quadratic, Step


class Penalty(Protocol):
    """What is subtracted from a log-likelihood, in the units of its coefficients and weights."""

    def value(self, params: FloatArray) -> float:
        """Give the penalty."""

    def subtract_from(self, quadratic: Quadratic, params: FloatArray) -> Quadratic:
        """Penalize an expansion. A penalty that is not smooth returns one with its own `step`."""


@dataclass(frozen=True)
class Ridge:
    """β'Mβ / 2."""

    matrix: FloatArray

    @cached_property
    def _root(self) -> FloatArray:
        """R, with R'R = M. Under a heavy penalty β'Mβ is lost to cancellation, but |Rβ|² is not."""
        factor, pivots, rank, _ = lapack.dpstrf(self.matrix)
        return np.triu(factor)[:rank, np.argsort(pivots)]

    def value(self, params: FloatArray) -> float:
        return float(np.square(self._root @ params).sum()) / 2

    def subtract_from(self, quadratic: Quadratic, params: FloatArray) -> Quadratic:
        quadratic.add(-self._root.T @ (self._root @ params), self.matrix)
        return quadratic


class Penalized(Objective[Point]):
    """An objective less a penalty. Its points are the objective's own."""

    def __init__(self, objective: Objective[Point], penalty: Penalty) -> None:
        self.objective, self.penalty = objective, penalty
        self.scale, self.unit = objective.scale, objective.unit
        self.halvings = objective.halvings

    def value(self, point: Point) -> float:
        return self.objective.value(point) - self.penalty.value(self.params(point))

    def quadratic(self, point: Point) -> Quadratic:
        return self.penalty.subtract_from(self.objective.quadratic(point), self.params(point))

    def params(self, point: Point) -> FloatArray:
        return self.objective.params(point)

    def move(self, point: Point, step: Step, length: float) -> Point | None:
        return self.objective.move(point, step, length)

    def first_length(self, point: Point, step: Step) -> float:
        return self.objective.first_length(point, step)

    def curved_path(self, point: Point, step: Step) -> Iterable[Point]:
        return self.objective.curved_path(point, step)

    def accept(self, point: Point, step: Step, new: Point) -> Point:
        return self.objective.accept(point, step, new)


def penalized(objective: Objective[Point], penalty: Penalty | None) -> Objective[Point]:
    """Wrap an objective, if there is a penalty."""
    return objective if penalty is None else Penalized(objective, penalty)
