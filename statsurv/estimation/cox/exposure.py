"""The risk of each row at each jump, as a matrix that is summed over but never held.

Its cell (i, j) is exp(η_i(t_j) - level_j) if row i is at risk at jump j, and 0 if not. The level
keeps the cells in range; the partial likelihood does not depend on it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from statsurv._core import risk_sets as kernels
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.cox.risk_sets import RiskSets
from statsurv.estimation.predictor import Block, Predictor, Stepwise, Varying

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

    sets: RiskSets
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
    def compensator_scores(self, hazard: FloatArray, hazard_mean: FloatArray) -> FloatArray:
        """Sum each row's cells × (hazard_mean - hazard × ∇η), its score but for its own event."""

    @abstractmethod
    def derivatives(self, hazard: FloatArray, efron_correction: FloatArray | None) -> Derivatives:
        """Take μ as the cells times `hazard`, less `efron_correction` in an event's own cell."""

    def event_sums(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give the part of `total` and of `moment` that is due to each jump's own events."""
        risk, jump = weights * np.exp(self.event_eta), self.sets.event_jump
        shape = self.sets.n_jumps, len(jump)
        adding = sparse.csc_array((risk, jump, np.arange(len(jump) + 1)), shape=shape)
        return self.sets.by_jump(risk), adding @ self.event_x

    def at_own_event(self, efron_correction: FloatArray) -> FloatArray:
        """Multiply each event's own cell by a value of its jump."""
        return np.exp(self.event_eta) * efron_correction[self.sets.event_jump]


class Sweep:
    """A stepwise predictor, laid out in the order of the risk sets' changes."""

    def __init__(self, sets: RiskSets, predictor: Stepwise, weights: FloatArray) -> None:
        self.sets, self.predictor, self.row_weights = sets, predictor, weights
        changes = sets.changes
        self.x = np.empty((predictor.n_params, len(changes.row)))
        kernels.take_transposed(predictor.x, changes.row, self.x)
        self.offset = predictor.offset[changes.row] if predictor.offset.any() else None
        self.weights = _take(weights, changes.row)
        self.weights *= changes.sign
        self.subtracts = bool((changes.sign < 0).any())
        self.is_event = np.zeros(len(self.weights), dtype=bool)
        self.is_event[changes.of_event] = True
        self.event_sum = self.x @ (self.weights * self.is_event)

    @cached_property
    def new_jump(self) -> BoolArray:
        return np.diff(self.sets.changes.jump, prepend=-1) != 0

    @cached_property
    def event_x(self) -> FloatArray:
        return self.predictor.x.take(self.sets.events, axis=0)

    def at(self, params: FloatArray) -> Exposure:
        """Take running sums, unless they would overflow or cancel."""
        eta = params @ self.x
        if self.offset is not None:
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

    def compensator_scores(self, hazard: FloatArray, hazard_mean: FloatArray) -> FloatArray:
        scores = self.times(hazard_mean)
        kernels.subtract_scaled(self.sweep.predictor.x, self.times(hazard[:, None])[:, 0], scores)
        return scores


class _SweptExposure(_StepwiseExposure):
    """Every product takes one pass over the rows and one over the jumps."""

    def __init__(self, sweep: Sweep, params: FloatArray, eta: FloatArray) -> None:
        self.sweep, self.sets, self.params = sweep, sweep.sets, params
        self.level, self.event_eta = 0.0, _take(eta, self.sets.changes.of_event)
        self.risk = np.exp(eta, out=eta)
        self.risk *= sweep.weights
        self.total, self.moment = self._sums(self.risk, sweep.x, self.sets.changes.restart)

    def _sums(
        self, risk: FloatArray, x: FloatArray, restart: BoolArray
    ) -> tuple[FloatArray, FloatArray]:
        total, moment = np.empty(self.sets.n_jumps), np.empty((len(x), self.sets.n_jumps))
        kernels.sweep_changes(self.sets.changes.jump, restart, risk, x, total, moment)
        return total, moment.T

    def removed(self) -> FloatArray:
        """Give what was subtracted on the way to each total."""
        leaving = np.minimum(self.risk, 0.0)
        return -self._sums(leaving, self.sweep.x[:0], self.sets.changes.restart)[0]

    def event_sums(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        return self._sums(self.risk * self.sweep.is_event, self.sweep.x, self.sweep.new_jump)

    @cached_property
    def _row_risk(self) -> FloatArray:
        # A row that is never at risk may have any η.
        return np.exp(np.minimum(self.sweep.predictor.eta(self.params), LARGEST_ETA))

    def times(self, values: FloatArray) -> FloatArray:
        sets, running = self.sets, np.empty(values.shape)
        out = np.empty((len(sets.lo), values.shape[1]))
        kernels.sweep_jumps(sets.lo, sets.hi, sets.opens, self._row_risk, values, running, out)
        return out

    def derivatives(self, hazard: FloatArray, efron_correction: FloatArray | None) -> Derivatives:
        sweep, changes, cumulative = self.sweep, self.sets.changes, np.empty(len(hazard))
        kernels.accumulate(self.sets.opens, np.ascontiguousarray(hazard), cumulative)
        expected = _take(cumulative, changes.jump)
        if efron_correction is not None:
            expected -= _take(efron_correction, changes.jump) * sweep.is_event
        expected *= self.risk
        score = sweep.event_sum - sweep.x @ expected
        return Derivatives(score, weighted_outer(sweep.x.T, expected), 0.0)


class _TreeExposure(_StepwiseExposure):
    """Slower by the logarithm of the number of jumps, but accurate for any η."""

    def __init__(self, sweep: Sweep, params: FloatArray) -> None:
        self.sweep, self.sets, self.eta = sweep, sweep.sets, sweep.predictor.eta(params)
        sets, weights, m = sweep.sets, sweep.row_weights, sweep.sets.n_jumps
        self.levels, tree = np.empty(2 * m), np.zeros((2 * m, 1 + len(params)))
        values = np.column_stack([weights, sweep.predictor.x * weights[:, None]])
        kernels.tree_levels(sets.lo, sets.hi, self.eta, self.levels)
        kernels.tree_rows(sets.lo, sets.hi, self.eta, self.levels, values, tree)
        self.level, self.total, self.moment = self.levels[m:], tree[m:, 0], tree[m:, 1:]
        self.event_eta = self.eta[sets.events] - self.levels[m + sets.event_jump]

    def times(self, values: FloatArray) -> FloatArray:
        sets, (m, k) = self.sets, values.shape
        tree, out = np.zeros((2 * m, k)), np.zeros((len(self.eta), k))
        tree[m:] = values
        kernels.tree_jumps(sets.lo, sets.hi, self.eta, self.levels, tree, out)
        return out

    def derivatives(self, hazard: FloatArray, efron_correction: FloatArray | None) -> Derivatives:
        sweep, x = self.sweep, self.sweep.predictor.x
        expected = self.times(hazard[:, None])[:, 0]
        if efron_correction is not None:
            expected[self.sets.events] -= self.at_own_event(efron_correction)
        expected *= sweep.row_weights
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

    def compensator_scores(self, hazard: FloatArray, hazard_mean: FloatArray) -> FloatArray:
        out = np.zeros((len(self.weights), len(self.params)))
        for rows, jumps, block in self._blocks():
            cells = _exp_above(block, self._level[jumps])
            out[rows] = cells @ hazard_mean[jumps] - block.by_row(cells * hazard[jumps])
        return out

    def derivatives(self, hazard: FloatArray, efron_correction: FloatArray | None) -> Derivatives:
        p, by_row = len(self.params), np.zeros(len(self.weights))
        by_row[self.sets.events] = (
            0.0 if efron_correction is None else self.at_own_event(efron_correction)
        )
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


def _take(values: FloatArray, index: IntArray) -> FloatArray:
    return values.take(index, mode="clip")  # which is twice as fast as checking the bounds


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
