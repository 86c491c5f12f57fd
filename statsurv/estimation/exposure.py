"""The risk of each row at each jump, as a matrix that is summed over but never held.

Its cell (i, j) is exp(η_i(t_j) - level_j) if row i is at risk at jump j, and 0 if not. The level
keeps the cells in range; the partial likelihood does not depend on it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from statsurv._core import risk_sets as kernels
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.predictor import Block, Predictor, Stepwise, Varying
from statsurv.estimation.risk_sets import RiskSets

LARGEST_ETA = 100.0  # so that the square of a total is in range too
MOST_CANCELLED = 1e6  # times what is left of a sum, which then keeps ten digits
MOST_BY_KERNEL = 24  # columns; BLAS is faster for more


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
    def derivatives(self, hazard: FloatArray, spared: FloatArray | None) -> Derivatives:
        """Take μ as the cells times `hazard`. Each event's weighted μ is less by `spared`."""


class Sweep:
    """A stepwise predictor, laid out in the order of the risk sets' changes."""

    def __init__(self, sets: RiskSets, predictor: Stepwise, weights: FloatArray) -> None:
        self.sets, self.predictor, self.row_weights = sets, predictor, weights
        changes = sets.changes
        self.x = np.empty((predictor.n_params, len(changes.row)))
        kernels.take_transposed(predictor.x, changes.row, self.x)
        self.offset = predictor.offset[changes.row] if predictor.offset.any() else 0.0
        self.weights = weights[changes.row] * changes.sign
        self.subtracts = bool((changes.sign < 0).any())
        of_events = np.zeros(len(self.weights))
        of_events[changes.of_event] = weights[sets.events]
        self.event_sum = self.x @ of_events

    @cached_property
    def event_x(self) -> FloatArray:
        return self.predictor.x.take(self.sets.events, axis=0)

    def at(self, params: FloatArray) -> Exposure:
        """Take running sums, unless they would overflow or cancel."""
        eta = params @ self.x
        eta += self.offset
        if max(eta.max(), -eta.min()) < LARGEST_ETA:
            swept = _SweptExposure(self, params, eta)
            if not self.subtracts or (swept.removed() <= MOST_CANCELLED * swept.total).all():
                return swept
        return _TreeExposure(self, params)


class _StepwiseExposure(Exposure):
    """Each row has one η."""

    sweep: Sweep

    @property
    def event_x(self) -> FloatArray:
        return self.sweep.event_x

    def x_times(self, hazard: FloatArray) -> FloatArray:
        return self.sweep.predictor.x * self.times(hazard[:, None])


class _SweptExposure(_StepwiseExposure):
    """Every product takes one pass over the rows and one over the jumps."""

    def __init__(self, sweep: Sweep, params: FloatArray, eta: FloatArray) -> None:
        self.sweep, self.sets, self.params = sweep, sweep.sets, params
        self.level, self.event_eta = 0.0, eta.take(self.sets.changes.of_event)
        self.risk = np.exp(eta, out=eta)
        self.risk *= sweep.weights
        self.total, self.moment = self._sums(self.risk, sweep.x)

    def _sums(self, risk: FloatArray, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        changes, m = self.sets.changes, self.sets.n_jumps
        total, moment = np.empty(m), np.empty((len(x), m))
        kernels.sweep_changes(changes.jump, changes.restart, risk, x, total, moment)
        return total, moment.T

    def removed(self) -> FloatArray:
        """Give what was subtracted on the way to each total."""
        return -self._sums(np.minimum(self.risk, 0.0), self.sweep.x[:0])[0]

    @cached_property
    def _row_risk(self) -> FloatArray:
        # A row that is never at risk may have any η.
        return np.exp(np.minimum(self.sweep.predictor.eta(self.params), LARGEST_ETA))

    def times(self, values: FloatArray) -> FloatArray:
        sets, running = self.sets, np.array(values, order="C")
        out = np.empty((len(sets.lo), values.shape[1]))
        kernels.sweep_jumps(sets.lo, sets.hi, sets.opens, self._row_risk, running, out)
        return out

    def derivatives(self, hazard: FloatArray, spared: FloatArray | None) -> Derivatives:
        sweep, changes, cumulative = self.sweep, self.sets.changes, np.empty(len(hazard))
        kernels.accumulate(self.sets.opens, np.ascontiguousarray(hazard), cumulative)
        expected = cumulative.take(changes.jump)
        expected *= self.risk
        if spared is not None:
            expected[changes.of_event] -= spared
        score = sweep.event_sum - sweep.x @ expected
        return Derivatives(score, weighted_outer(sweep.x.T, expected), 0.0)


class _TreeExposure(_StepwiseExposure):
    """Slower by the logarithm of the number of jumps, but accurate for any η."""

    def __init__(self, sweep: Sweep, params: FloatArray) -> None:
        self.sweep, self.eta = sweep, sweep.predictor.eta(params)
        sets, weights, m = sweep.sets, sweep.row_weights, sweep.sets.n_jumps
        self.levels, tree = np.empty(2 * m), np.zeros((2 * m, 1 + len(params)))
        values = np.column_stack([weights, sweep.predictor.x * weights[:, None]])
        kernels.tree_levels(sets.lo, sets.hi, self.eta, self.levels)
        kernels.tree_rows(sets.lo, sets.hi, self.eta, self.levels, values, tree)
        self.level, self.total, self.moment = self.levels[m:], tree[m:, 0], tree[m:, 1:]
        self.event_eta = self.eta[sets.events] - self.levels[m + sets.event_jump]

    def times(self, values: FloatArray) -> FloatArray:
        sets, (m, k) = self.sweep.sets, values.shape
        tree, out = np.zeros((2 * m, k)), np.zeros((len(self.eta), k))
        tree[m:] = values
        kernels.tree_jumps(sets.lo, sets.hi, self.eta, self.levels, tree, out)
        return out

    def derivatives(self, hazard: FloatArray, spared: FloatArray | None) -> Derivatives:
        sweep, x = self.sweep, self.sweep.predictor.x
        expected = self.times(hazard[:, None])[:, 0] * sweep.row_weights
        if spared is not None:
            expected[sweep.sets.events] -= spared
        return Derivatives(sweep.event_sum - expected @ x, weighted_outer(x, expected), 0.0)


class _VaryingExposure(Exposure):
    """η changes at every jump, so every product evaluates it again, a block at a time."""

    def __init__(
        self, sets: RiskSets, predictor: Varying, weights: FloatArray, params: FloatArray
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

    def derivatives(self, hazard: FloatArray, spared: FloatArray | None) -> Derivatives:
        p, by_row = len(self.params), np.zeros(len(self.weights))
        by_row[self.sets.events] = 0.0 if spared is None else spared
        score, outer, curvature = np.zeros(p), np.zeros((p, p)), np.zeros((p, p))
        for rows, jumps, block in self._blocks():
            own, cells = self._event_cells(rows, jumps), _exp_above(block, self._level[jumps])
            events = rows[own[0]]
            cells *= hazard[jumps]
            cells *= self.weights[rows, None]
            cells[own] -= by_row[events]
            outer += block.outer(cells)
            cells[own] -= self.weights[events]
            score -= block.by_row(cells).sum(axis=0)
            curvature -= block.curvature(cells)
        return Derivatives(score, outer, curvature)


def _exp_above(block: Block, level: FloatArray) -> FloatArray:
    block.eta -= level
    return np.exp(block.eta, out=block.eta)


def exposures(
    sets: RiskSets, predictor: Predictor, weights: FloatArray
) -> Callable[[FloatArray], Exposure]:
    """Give the matrix as a function of the coefficients. `weights` has a value for each row."""
    if isinstance(predictor, Stepwise):
        return Sweep(sets, predictor, weights).at
    assert isinstance(predictor, Varying)
    return partial(_VaryingExposure, sets, predictor, weights)


def weighted_outer(x: FloatArray, weights: FloatArray) -> FloatArray:
    """Sum weights × x x' over the rows of x, which is fastest in Fortran order."""
    if x.shape[1] > MOST_BY_KERNEL:
        return (x.T * weights) @ x
    outer = np.zeros((x.shape[1], x.shape[1]))
    kernels.add_outer(np.ascontiguousarray(x.T), weights, outer)
    return outer
