"""The risk of each row at each jump, as a matrix that is summed over but never held.

Its cell (i, j) is exp(η_i(t_j) - level_j) if row i is at risk at jump j, and 0 if not. The level
keeps the cells in range; the partial likelihood does not depend on it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statsurv._core import risk_sets as kernels
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.predictor import Block, Predictor, Stepwise, Varying
from statsurv.estimation.risk_sets import RiskSets

LARGEST_ETA = 100.0  # so that the square of a total is in range too
MOST_CANCELLED = 1e6  # times what is left of a sum, which then keeps ten digits


class Derivatives(NamedTuple):
    """Weighted sums over all rows and jumps, with δ the events and μ the expected events."""

    score: FloatArray  # (δ - μ) ∇η
    outer: FloatArray  # μ ∇η ∇η'
    curvature: FloatArray | float  # (δ - μ) ∇²η


class Exposure(ABC):
    """The matrix at some coefficients."""

    level: FloatArray | float
    total: FloatArray  # (jumps,) the weighted sum of each column
    moment: FloatArray  # (jumps, params) the same, times ∇η
    event_eta: FloatArray  # (events,) η - level at each event

    @property
    @abstractmethod
    def event_x(self) -> FloatArray:
        """∇η at each event: (events, params)."""

    @abstractmethod
    def times(self, values: FloatArray) -> FloatArray:
        """Multiply the matrix by values of the jumps: (jumps, k) gives (rows, k)."""

    @abstractmethod
    def x_times(self, hazard: FloatArray) -> FloatArray:
        """Sum each row's cells × hazard × ∇η: (rows, params)."""

    @abstractmethod
    def derivatives(self, hazard: FloatArray, spared: FloatArray | float) -> Derivatives:
        """Take μ as the cells times `hazard`, less what each event is `spared` at its own jump."""


class StepwiseExposure(Exposure):
    """Each row has one η, so every product takes a pass over the rows and one over the jumps."""

    def __init__(self, sets: RiskSets, x: FloatArray, eta: FloatArray, weights: FloatArray) -> None:
        self.sets, self.x, self.eta, self.weights = sets, x, eta, weights
        self._levels: FloatArray | None = None
        if self._sweep():
            self.level, self.event_eta = 0.0, eta[sets.events]
        else:
            self.level = self._climb()
            self.event_eta = eta[sets.events] - self.level[sets.event_jump]

    def _sweep(self) -> bool:
        """Find the totals by running sums, and say whether they are accurate."""
        sets, m = self.sets, self.sets.n_jumps
        if not max(self.eta.max(), -self.eta.min()) < LARGEST_ETA:
            return False
        self._risk = np.exp(self.eta)
        self.total, self.moment, removed = np.zeros(m), np.zeros((m, self.x.shape[1])), np.zeros(m)
        risk = self._risk * self.weights
        kernels.sweep_rows(
            sets.lo, sets.hi, sets.opens, risk, self.x, self.total, self.moment, removed
        )
        return bool((removed <= MOST_CANCELLED * self.total).all())

    def _climb(self) -> FloatArray:
        """Find the totals on a tree, which is slower but always accurate. Give their levels."""
        sets, m = self.sets, self.sets.n_jumps
        self._levels, tree = np.empty(2 * m), np.zeros((2 * m, 1 + self.x.shape[1]))
        values = np.column_stack([self.weights, self.x * self.weights[:, None]])
        kernels.tree_levels(sets.lo, sets.hi, self.eta, self._levels)
        kernels.tree_rows(sets.lo, sets.hi, self.eta, self._levels, values, tree)
        self.total, self.moment = tree[m:, 0].copy(), tree[m:, 1:].copy()
        return self._levels[m:]

    @cached_property
    def event_x(self) -> FloatArray:
        return self.x.take(self.sets.events, axis=0)

    def times(self, values: FloatArray) -> FloatArray:
        sets, out = self.sets, np.zeros((len(self.eta), values.shape[1]))
        if self._levels is None:
            running = np.array(values, order="C")
            kernels.sweep_jumps(sets.lo, sets.hi, sets.opens, self._risk, running, out)
        else:
            tree = np.zeros((2 * len(values), values.shape[1]))
            tree[len(values) :] = values
            kernels.tree_jumps(sets.lo, sets.hi, self.eta, self._levels, tree, out)
        return out

    def x_times(self, hazard: FloatArray) -> FloatArray:
        return self.x * self.times(hazard[:, None])

    def derivatives(self, hazard: FloatArray, spared: FloatArray | float) -> Derivatives:
        events = self.sets.events
        expected = self.times(hazard[:, None])[:, 0]
        expected[events] -= spared
        residual = -expected
        residual[events] += 1
        outer = (self.x.T * (expected * self.weights)) @ self.x
        return Derivatives((residual * self.weights) @ self.x, outer, 0.0)


class VaryingExposure(Exposure):
    """η changes at every jump, so every product evaluates it again, a block at a time."""

    def __init__(
        self, sets: RiskSets, predictor: Varying, params: FloatArray, weights: FloatArray
    ) -> None:
        self.sets, self.predictor, self.params, self.weights = sets, predictor, params, weights
        m, p = sets.n_jumps, len(params)
        self._is_event = np.zeros(len(weights), dtype=bool)
        self._is_event[sets.events] = True
        self.total, self.moment = np.zeros(m), np.zeros((m, p))
        level = np.full(m, -np.finfo(float).max)
        eta, x = np.empty(len(weights)), np.empty((len(weights), p))
        for rows, jumps, block in self._blocks():
            own, cells = self._event_cells(rows, jumps), np.zeros_like(block.eta)
            cells[own] = 1.0
            eta[rows[own[0]]], x[rows] = block.eta[own], block.by_row(cells)
            raised = np.maximum(level[jumps], block.eta.max(axis=0))
            shrink = np.exp(level[jumps] - raised)
            level[jumps] = raised
            cells = _exp_above(block, raised)
            cells *= weights[rows, None]
            self.total[jumps] = self.total[jumps] * shrink + cells.sum(axis=0)
            self.moment[jumps] = self.moment[jumps] * shrink[:, None] + block.by_time(cells)
        self.level = self._level = level
        self.event_eta, self._event_x = eta[sets.events] - level[sets.event_jump], x[sets.events]

    def _blocks(self) -> Iterator[tuple[IntArray, slice, Block]]:
        """Evaluate η on each tile, with -inf where a row is not at risk."""
        sets = self.sets
        for rows, jumps in sets.tiles:
            block = self.predictor.block(self.params, rows, sets.ticks[jumps])
            lo, hi = sets.lo[rows, None] - jumps.start, sets.hi[rows, None] - jumps.start
            entered, staying = lo.max(), hi.min()
            early: BoolArray = np.arange(entered) < lo
            late: BoolArray = np.arange(staying, block.eta.shape[1]) >= hi
            block.eta[:, :entered][early] = -np.inf
            block.eta[:, staying:][late] = -np.inf
            yield rows, jumps, block

    def _event_cells(self, rows: IntArray, jumps: slice) -> tuple[IntArray, IntArray]:
        among = np.flatnonzero(self._is_event[rows])
        return among, self.sets.hi[rows[among]] - 1 - jumps.start

    @property
    def event_x(self) -> FloatArray:
        return self._event_x

    def times(self, values: FloatArray) -> FloatArray:
        out = np.zeros((len(self.weights), values.shape[1]))
        for rows, jumps, block in self._blocks():
            out[rows] = _exp_above(block, self._level[jumps]) @ values[jumps]
        return out

    def x_times(self, hazard: FloatArray) -> FloatArray:
        out = np.zeros((len(self.weights), len(self.params)))
        for rows, jumps, block in self._blocks():
            out[rows] = block.by_row(_exp_above(block, self._level[jumps]) * hazard[jumps])
        return out

    def derivatives(self, hazard: FloatArray, spared: FloatArray | float) -> Derivatives:
        p, by_row = len(self.params), np.zeros(len(self.weights))
        by_row[self.sets.events] = spared
        score, outer, curvature = np.zeros(p), np.zeros((p, p)), np.zeros((p, p))
        for rows, jumps, block in self._blocks():
            own, cells = self._event_cells(rows, jumps), _exp_above(block, self._level[jumps])
            events = rows[own[0]]
            cells *= hazard[jumps]
            cells[own] -= by_row[events]
            cells *= self.weights[rows, None]
            outer += block.outer(cells)
            cells[own] -= self.weights[events]
            score -= block.by_row(cells).sum(axis=0)
            curvature -= block.curvature(cells)
        return Derivatives(score, outer, curvature)


def _exp_above(block: Block, level: FloatArray) -> FloatArray:
    block.eta -= level
    return np.exp(block.eta, out=block.eta)


def expose(
    sets: RiskSets, predictor: Predictor, params: FloatArray, weights: FloatArray
) -> Exposure:
    """Make the matrix for any predictor. `weights` has one value for each row."""
    if isinstance(predictor, Stepwise):
        return StepwiseExposure(sets, predictor.x, predictor.eta(params), weights)
    assert isinstance(predictor, Varying)
    return VaryingExposure(sets, predictor, params, weights)
