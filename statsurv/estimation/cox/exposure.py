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
from statsurv._core import sweeps
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.cox.risk_sets import RiskSets
from statsurv.estimation.linalg import MOST_BY_KERNEL, weighted_moments, weighted_outer
from statsurv.estimation.predictor import Stepwise

LARGEST_ETA = 100.0  # so that the square of a total is in range too
MOST_CANCELLED = 1e6  # times what is left of a sum, which then keeps ten digits


class Derivatives(NamedTuple):
    """Weighted sums over all rows and jumps, with δ the events and μ the expected events."""

    score: FloatArray  # (δ - μ) ∇η
    outer: FloatArray  # μ ∇η ∇η'
    curvature: FloatArray | float  # (δ - μ) ∇²η

    def less(self, mean_outer: FloatArray) -> FloatArray:
        """Give Fisher's information, from the events' squared means of ∇η over their risk sets."""
        fisher = self.outer - mean_outer
        return (fisher + fisher.T) / 2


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

    def event_eta_sum(self, weights: FloatArray) -> float:
        """Add up `event_eta`, given the events' weights."""
        return float(weights @ self.event_eta)

    def breslow(self, mass: FloatArray, total: FloatArray) -> tuple[Derivatives, FloatArray]:
        """Give the derivatives and Fisher's information, for jumps of `mass` over `total`."""
        hazard = mass / total
        found = self.derivatives(hazard, None)
        return found, found.less(weighted_outer(self.moment, hazard / total))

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
        self.sets, self.predictor, changes = sets, predictor, sets.changes
        self.x = predictor.by_column(changes.row)
        self.offset = predictor.offset[changes.row] if predictor.has_offset else None
        self.is_event = np.zeros(len(changes.row), dtype=bool)
        self.is_event[changes.of_event] = True
        self.row_weights, self.weights = weights, _take(weights, changes.row)
        self.weights *= changes.sign
        of_events = self.weights * self.is_event
        self.event_sum = self.x @ of_events
        self.event_offset = 0.0 if self.offset is None else float(self.offset @ of_events)

    @cached_property
    def new_jump(self) -> BoolArray:
        return np.diff(self.sets.changes.jump, prepend=-1) != 0

    @cached_property
    def event_x(self) -> FloatArray:
        return self.predictor.x.take(self.sets.events, axis=0)

    def eta(self, params: FloatArray) -> FloatArray:
        """Give the predictor at each change."""
        eta = params @ self.x
        if self.offset is not None:
            eta += self.offset
        return eta

    def at(self, params: FloatArray) -> Exposure:
        """Take running sums, unless they would overflow or cancel."""
        changes, risk, total = self.sets.changes, self.eta(params), np.empty(self.sets.n_jumps)
        given = changes.jump, changes.restart, self.weights
        if sweeps.add_up_risks(*given, risk, total, LARGEST_ETA, MOST_CANCELLED):
            return _SweptExposure(self, params, risk, total)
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

    def __init__(
        self, sweep: Sweep, params: FloatArray, risk: FloatArray, total: FloatArray
    ) -> None:
        self.sweep, self.sets, self.params = sweep, sweep.sets, params
        self.level, self.risk, self.total = 0.0, risk, total

    @cached_property
    def event_eta(self) -> FloatArray:  # type: ignore[override]
        return _take(self.sweep.eta(self.params), self.sets.changes.of_event)

    @cached_property
    def moment(self) -> FloatArray:  # type: ignore[override]
        return self._moments(self.risk, self.sweep.x, self.sets.changes.restart)

    def _moments(self, risk: FloatArray, x: FloatArray, restart: BoolArray) -> FloatArray:
        moment = np.empty((len(x), self.sets.n_jumps))
        sweeps.add_up_moments(self.sets.changes.jump, restart, risk, x, moment)
        return moment.T

    def event_eta_sum(self, weights: FloatArray) -> float:
        return float(self.params @ self.sweep.event_sum) + self.sweep.event_offset

    def breslow(self, mass: FloatArray, total: FloatArray) -> tuple[Derivatives, FloatArray]:
        changes, p = self.sets.changes, len(self.params)
        if not 0 < p <= MOST_BY_KERNEL:
            return super().breslow(mass, total)
        work = np.empty(len(mass) + len(self.risk) + p * (sweeps.BLOCK_LENGTH + 1))
        out, given = np.zeros((2 * p + 1, p)), (changes.jump, changes.restart, self.risk)
        sweeps.breslow_sums(*given, self.sweep.x, mass, total, work, out)
        return Derivatives(self.sweep.event_sum - out[0], out[1 : p + 1], 0.0), out[p + 1 :]

    def event_sums(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        risk = self.risk * self.sweep.is_event
        total = np.add.reduceat(risk, np.flatnonzero(self.sweep.new_jump))[::-1]
        return total, self._moments(risk, self.sweep.x, self.sweep.new_jump)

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
        sweep, changes, expected = self.sweep, self.sets.changes, np.empty(len(self.risk))
        hazard = np.ascontiguousarray(hazard)
        sweeps.expect_events(changes.jump, changes.restart, self.risk, hazard, expected)
        if efron_correction is not None:
            expected -= _take(efron_correction, changes.jump) * sweep.is_event * self.risk
        first, outer = weighted_moments(sweep.x.T, expected)
        return Derivatives(sweep.event_sum - first, outer, 0.0)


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
