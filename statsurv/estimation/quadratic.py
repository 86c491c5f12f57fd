"""An objective to second order about one point, and the Newton step that maximizes it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.linalg import definite_root

INDEFINITE = -1e-6  # an eigenvalue below this, at unit diagonal, is not rounding error
LEAST_DAMPING = 1e-8  # of a bounded step, whose parameters may be redundant


class NotConcaveError(np.linalg.LinAlgError):
    """The quadratic has no maximum at this damping."""


class Step(NamedTuple):
    """A Newton step."""

    nuisance: FloatArray  # the change in the other parameters, such as a baseline's jumps
    params: FloatArray  # the change in the coefficients
    derivative: float  # of the objective along the step
    curvature: float  # the damped information along it
    conclusive: bool = True  # whether a small gain would prove a maximum


class Quadratic(ABC):
    """A gradient, a solve with the Hessian, and bounds. The matrix need never be formed."""

    @property
    @abstractmethod
    def score(self) -> FloatArray:
        """The gradient in the coefficients."""

    @abstractmethod
    def step(self, free: BoolArray, damping: float) -> Step:
        """Maximize within the bounds, over the nuisance parameters and the `free` coefficients.

        `damping` is the share of its diagonal, or of a like metric, added to the information.
        """

    @abstractmethod
    def add(self, score: FloatArray, information: FloatArray) -> None:
        """Add a term in the coefficients, such as a penalty."""


@dataclass
class DenseQuadratic(Quadratic):
    """For few parameters, of which the coefficients are the last.

    Along an axis on which the objective is convex, the step goes uphill.
    """

    gradient: FloatArray
    information: FloatArray  # the negative Hessian
    n_nuisance: int = 0
    units: FloatArray | None = None  # of the gradient; by default, the roots of the diagonal
    redundant: float = 0.0  # no step is taken along an axis with less information than this

    @property
    def score(self) -> FloatArray:
        return self.gradient[self.n_nuisance :]

    def add(self, score: FloatArray, information: FloatArray) -> None:
        self.gradient = self.gradient + np.pad(score, (self.n_nuisance, 0))
        self.information = self.information + np.pad(information, (self.n_nuisance, 0))

    def step(self, free: BoolArray, damping: float) -> Step:
        m, change = self.n_nuisance, np.zeros(len(self.gradient))
        units = diagonal_units(self.information) if self.units is None else self.units
        is_plain = all(free.tolist()) and len(change) and not (damping or self.redundant)
        if is_plain and (root := definite_root(self.information, units * units)) is not None:
            change = linalg.lapack.dpotrs(root, self.gradient)[0]
            derivative = float(self.gradient @ change)
            return Step(change[:m], change[m:], derivative, derivative)
        at = np.append(np.ones(m, dtype=bool), free)
        units = units[at]
        scaled = self.information[at][:, at] / (units[:, None] * units)
        if not np.isfinite(scaled.sum()):
            raise NotConcaveError
        values, vectors = np.linalg.eigh(scaled)
        along, size = self.gradient[at] / units @ vectors, np.abs(values)
        if self.redundant:
            along[size <= self.redundant] = 0.0
        change[at] = vectors @ (along / np.maximum(size + damping, 1e-15)) / units
        derivative = float(self.gradient @ change)
        return Step(change[:m], change[m:], derivative, derivative, bool(values[0] > INDEFINITE))


class BoundedQuadratic(DenseQuadratic):
    """The same, for nuisance parameters that must stay at or above 0."""

    def __init__(
        self, gradient: FloatArray, information: FloatArray, nuisance: FloatArray, upper: float
    ) -> None:
        """`nuisance` holds their values now. Those beyond `upper` rise no further."""
        super().__init__(gradient, information, len(nuisance))
        self.nuisance = nuisance
        self.movable = np.where(gradient[: len(nuisance)] > 0, nuisance < upper, nuisance > 0)

    def step(self, free: BoolArray, damping: float) -> Step:
        at, change = np.append(self.movable, free), np.zeros(len(self.gradient))
        gradient, information = self.gradient[at], self.information[np.ix_(at, at)]
        if not np.isfinite(information).all():
            raise NotConcaveError
        try:
            change[at] = _bounded_step(
                gradient, information, self.nuisance[self.movable], max(damping, LEAST_DAMPING)
            )
        except (np.linalg.LinAlgError, RuntimeError):
            raise NotConcaveError from None
        m, derivative = self.n_nuisance, float(self.gradient @ change)
        return Step(change[:m], change[m:], derivative, derivative)


def diagonal_units(information: FloatArray) -> FloatArray:
    """Give the units in which a matrix has a diagonal of 1."""
    units = np.sqrt(np.abs(information.diagonal()))
    units[~(units > 0)] = 1.0
    return units


def _bounded_step(
    gradient: FloatArray, information: FloatArray, slack: FloatArray, damping: float
) -> FloatArray:
    """Maximize, where each leading coordinate may fall by its `slack` at most."""
    from scipy.optimize import nnls

    size = len(slack)
    floor = np.abs(gradient) / np.append(1 + slack, np.ones(len(gradient) - size))
    unit = np.sqrt(np.maximum(np.abs(np.diag(information)), floor))
    unit[unit == 0] = 1.0
    scaled = information / np.outer(unit, unit) + damping * np.eye(len(unit))
    # Reversed, so that the unbounded coordinates are eliminated first.
    root = linalg.cholesky(scaled[::-1, ::-1], check_finite=False)[::-1, ::-1]
    target = linalg.solve_triangular(root.T, gradient / unit, check_finite=False)
    step = linalg.solve_triangular(root, target, lower=True, check_finite=False)
    least = -slack * unit[:size]
    if not (step[:size] < least).any():
        return step / unit
    block = root[:size, :size]
    above = nnls(block, target[:size] - block @ least, maxiter=30 * size)[0]
    rest = target[size:] - root[size:, :size] @ (above + least)
    step = np.append(above, np.linalg.solve(root[size:, size:], rest)) / unit
    step[:size] -= slack  # exactly to 0 at a bound
    return step
