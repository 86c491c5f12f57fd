"""The negative Hessian in (jumps on the support, coefficients), and solves with it.

Damping adds a metric that is diagonal in the cumulative baseline. That mends negative curvature,
which lies in smooth directions, and leaves the moves of mass between neighbours free.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from statsurv._core import chains
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.quadratic import NotConcaveError

MOST_PRODUCTS = 2000
FLAT = 1e-10  # of its neighbours' curvature, a level's own is rounding error
# Shares of the jumps that are at exact times, and the jumps beyond which conjugate gradients then
# beat a Cholesky factor. Exact times help their preconditioner.
LARGEST_DENSE = (0.0, 0.5, 1.0), (1000, 500, 150)

Operator = Callable[[FloatArray], FloatArray]
Solver = Callable[[FloatArray, float], FloatArray]  # of a right side and a relative accuracy


class Rows(NamedTuple):
    """Σ weight u u' over the rows u of a CSR matrix, in the cumulative baseline."""

    starts: IntArray
    columns: IntArray
    values: FloatArray
    weight: FloatArray


def sum_from_start(origin: BoolArray, jumps: FloatArray) -> FloatArray:
    """Accumulate each baseline."""
    out = np.empty(len(origin))
    chains.sum_from_start(origin, np.ascontiguousarray(jumps), out)
    return out


def sum_from_end(origin: BoolArray, values: FloatArray) -> FloatArray:
    """Turn derivatives in the cumulative baselines into those in the jumps, in place."""
    if values.size:
        chains.sum_from_end(origin, values.reshape(len(origin), -1))
    return values


def conjugate_gradients(times: Operator, preconditioner: Operator) -> Solver:
    """Solve iteratively. SciPy's cg cannot report negative curvature, which calls for damping."""

    def solve(target: FloatArray, accuracy: float) -> FloatArray:
        solved, residual = np.zeros(len(target)), np.array(target)
        direction = preconditioner(residual)
        size = residual @ direction
        enough = accuracy**2 * size
        for _ in range(MOST_PRODUCTS):
            if size <= enough:
                return solved
            image = times(direction)
            curvature = direction @ image
            if not curvature > 0:
                break
            solved += size / curvature * direction
            residual -= size / curvature * image
            smoothed, before = preconditioner(residual), size
            size = residual @ smoothed
            direction = smoothed + size / before * direction
        raise NotConcaveError

    return solve


@dataclass
class System(ABC):
    """What both forms share."""

    origin: BoolArray
    own: FloatArray  # the exact events' part: diagonal in the jumps
    border: FloatArray  # (jumps, params)
    corner: FloatArray  # (params, params)
    score: FloatArray  # the gradient in the coefficients
    metric: FloatArray  # diagonal in the cumulative baseline, then in the coefficients
    jump_metric: FloatArray  # more of the metric: diagonal in the jumps

    flat: BoolArray = field(init=False, repr=False)  # levels of the baseline with no curvature

    def __post_init__(self) -> None:
        """Give flat levels their neighbours' metric, so that damping reaches every direction."""
        metric = self.metric[: len(self.origin)]
        nearby = np.maximum(np.append(metric[1:], 0.0), np.append(0.0, metric[:-1]))
        self.flat = (metric <= FLAT * nearby) & ~self.origin & (self.own == 0)
        curved = np.flatnonzero(~(self.flat | self.origin))
        if self.flat.any() and len(curved):
            metric[self.flat] = np.interp(np.flatnonzero(self.flat), curved, metric[curved])

    @abstractmethod
    def times(self, vector: FloatArray, damping: float) -> FloatArray:
        """Multiply by the damped matrix."""

    @abstractmethod
    def solver(self, free: BoolArray, damping: float) -> Solver:
        """Prepare to solve on the `free` coordinates, with the others at 0."""

    def preconditioner(self, free: BoolArray, damping: float) -> Operator:
        """Prepare a cheap solve, which may be rough."""
        solve = self.solver(free, damping)
        return lambda target: solve(target, 0.0)

    def add_to_corner(self, information: FloatArray) -> None:
        """Add information on the coefficients, before any solve."""
        self.corner += information
        self.metric[len(self.origin) :] += np.abs(information.diagonal())

    def solve_columns(self, solver: Solver, targets: FloatArray, accuracy: float) -> FloatArray:
        """Solve for each column."""
        solved = np.empty(targets.shape, order="F")
        for j, target in enumerate(targets.T):
            solved[:, j] = solver(target, accuracy)
        return solved


@dataclass
class DenseSystem(System):
    """For few jumps, or a predictor that changes at each."""

    among: FloatArray  # (jumps, jumps), without `own`

    def __post_init__(self) -> None:
        super().__post_init__()
        m, p = self.border.shape
        whole = np.empty((m + p, m + p))
        whole[:m, :m], whole[m:, m:] = self.among, self.corner
        whole[:m, m:], whole[m:, :m] = self.border, self.border.T
        np.einsum("ii->i", whole)[:m] += self.own
        self.among, self.corner = whole[:m, :m], whole[m:, m:]
        self._plain, self._last = whole, (0.0, whole)

    def _matrix(self, damping: float) -> FloatArray:
        if damping != self._last[0]:
            m, matrix = len(self.origin), self._plain.copy()
            later = sum_from_end(self.origin, damping * self.metric[:m])
            baseline = self.origin.cumsum()
            matrix[:m, :m] += np.minimum.outer(later, later) * np.equal.outer(baseline, baseline)
            np.einsum("ii->i", matrix)[:] += damping * np.append(self.jump_metric, self.metric[m:])
            self._last = damping, matrix
        return self._last[1]

    def times(self, vector: FloatArray, damping: float) -> FloatArray:
        return self._matrix(damping) @ vector

    def solver(self, free: BoolArray, damping: float) -> Solver:
        at = np.flatnonzero(free)
        part = self._matrix(damping).take(at, axis=0).take(at, axis=1)
        root, failed = lapack.dpotrf(part.T, lower=True, clean=False, overwrite_a=True)
        if failed or not np.isfinite(root.trace()):
            raise NotConcaveError

        def solve(target: FloatArray, accuracy: float) -> FloatArray:
            solved = np.zeros(target.shape)
            if len(at) and target.size:
                solved[at] = lapack.dpotrs(root, target[at], lower=True)[0]
            return solved

        return solve

    def solve_columns(self, solver: Solver, targets: FloatArray, accuracy: float) -> FloatArray:
        return solver(targets, accuracy)


@dataclass
class SparseSystem(System):
    """For many jumps: conjugate gradients, preconditioned by a bordered tridiagonal matrix."""

    node: FloatArray  # diagonal in the cumulative baseline
    rows: list[Rows]
    approximate_edge: FloatArray  # a tridiagonal matrix like `rows`
    approximate_node: FloatArray

    def __post_init__(self) -> None:
        super().__post_init__()
        self.border = np.asfortranarray(self.border)  # BLAS is slow on short rows

    def times(self, vector: FloatArray, damping: float) -> FloatArray:
        m = len(self.origin)
        jumps, params = vector[:m], vector[m:]
        cumulative, out = sum_from_start(self.origin, jumps), np.empty(len(vector))
        node = self.node + damping * self.metric[:m] if damping else self.node
        np.multiply(node, cumulative, out=out[:m])
        for rows in self.rows:
            chains.add_product(*rows, cumulative, out[:m])
        sum_from_end(self.origin, out[:m])
        out[:m] += (self.own + damping * self.jump_metric if damping else self.own) * jumps
        out[:m] += self.border @ params
        out[m:] = jumps @ self.border + self.corner @ params + damping * self.metric[m:] * params
        return out

    def solver(self, free: BoolArray, damping: float) -> Solver:
        times = partial(self.times, damping=damping)
        return conjugate_gradients(times, self.preconditioner(free, damping))

    def preconditioner(self, free: BoolArray, damping: float) -> Operator:
        m, origin = len(self.origin), self.origin
        edge = self.own + self.approximate_edge + damping * self.jump_metric
        node, pivots = (
            self.node + self.approximate_node + damping * self.metric[:m],
            np.empty((m, 2)),
        )
        if not (
            chains.factor(origin, free[:m], edge, node, pivots)
            or chains.factor(origin, free[:m], edge + 1e-8 * self.jump_metric, node.clip(0), pivots)
        ):
            raise NotConcaveError
        moving = np.flatnonzero(free[m:])
        through = np.empty((len(moving), m))
        for out, j in zip(through, moving, strict=True):
            chains.solve(origin, pivots, self.border[:, j], out)
        corner = (self.corner + np.diag(damping * self.metric[m:]))[np.ix_(moving, moving)]
        size = np.sqrt(np.outer(self.metric[m:][moving], self.metric[m:][moving]))
        schur = (corner - (through @ self.border)[:, moving]) / size
        if not np.isfinite(schur).all():
            raise NotConcaveError
        values, vectors = np.linalg.eigh(schur)
        inverse = (vectors / np.abs(values).clip(1e-10)) @ vectors.T / size

        def guess(target: FloatArray) -> FloatArray:
            out = np.zeros(len(target))
            chains.solve(origin, pivots, target[:m], out[:m])
            out[m + moving] = params = inverse @ (target[m + moving] - through @ target[:m])
            out[:m] -= params @ through
            return out

        return guess


class SystemParts(NamedTuple):
    """The fields of a `System`, whose metric still lacks the cumulative baseline's part."""

    origin: BoolArray
    own: FloatArray
    border: FloatArray
    corner: FloatArray
    score: FloatArray
    metric: FloatArray
    jump_metric: FloatArray

    @property
    def are_few(self) -> bool:
        """Whether the dense form is the faster."""
        m = len(self.origin)
        return bool(m <= np.interp(np.count_nonzero(self.own) / m, *LARGEST_DENSE))

    def dense(self, among: FloatArray, diagonal: FloatArray) -> DenseSystem:
        """Add the jumps' block, with its diagonal in the cumulative baseline."""
        self.metric[: len(diagonal)] = np.abs(diagonal)
        return DenseSystem(*self, among)

    def sparse(self, node: FloatArray, rows: list[Rows]) -> SparseSystem:
        """Add the jumps' block, as a diagonal and sparse rows in the cumulative baseline."""
        m = len(node)
        tridiagonal, self.metric[:m] = (np.zeros(m), np.zeros(m)), np.abs(node)
        for some in rows:
            chains.add_tridiagonal(*some, int(np.sqrt(m)), *tridiagonal, self.metric[:m])
        return SparseSystem(*self, node, rows, *tridiagonal)
