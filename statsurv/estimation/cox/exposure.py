"""The risk of each row at each jump, as a matrix that is summed over but never held.

Its cell (i, j) is exp(η_i(t_j) - level_j) if row i is at risk at jump j, and 0 if not. The level
keeps the cells in range; the partial likelihood does not depend on it.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from statsurv._core import risk_sets as kernels
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.cox.risk_sets import RiskSets
from statsurv.estimation.predictor import Stepwise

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


def _take(values: FloatArray, index: IntArray) -> FloatArray:
    return values.take(index, mode="clip")  # which is twice as fast as checking the bounds


def weighted_outer(x: FloatArray, weights: FloatArray) -> FloatArray:
    """Sum weights × x x' over the rows of x, which is fastest in Fortran order."""
    if x.shape[1] > MOST_BY_KERNEL:
        return (x.T * weights) @ x
    outer = np.zeros((x.shape[1], x.shape[1]))
    kernels.add_outer(np.ascontiguousarray(x.T), weights, outer)
    return outer
