"""The product integral of Nelson-Aalen increments, and its derivatives in the rows' weights.

It is Kaplan-Meier's estimate, Aalen-Johansen's, or the mean number of events, as the kinds of event
decide. A stratum with m steps has m + 1 *levels*; level 0 holds until the first step.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsurv._core import nonparametric as kernels
from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.nonparametric.risk_table import NO_EVENT, RiskTable, ratio


@saved("product-integral")
@dataclass(frozen=True)
class ProductIntegral:
    """The probability of each state after each step of a risk table."""

    table: RiskTable
    # The rows whose states give the initial distribution, or None if each state at risk has 1.
    opening: BoolArray | None = None

    @cached_property
    def hazard(self) -> FloatArray:
        """Nelson-Aalen increments, (steps, kinds)."""
        return ratio(self.table.events, self.table.at_risk[:, self.table.kinds.origin])

    @cached_property
    def _staying(self) -> FloatArray:
        return ratio(self.table.staying, self.table.at_risk, otherwise=1.0)

    @cached_property
    def _opening_weight(self) -> FloatArray:
        """The weight of the opening rows, (strata, states)."""
        table, rows, width = self.table, self.opening, self.table.kinds.n_states
        cell = table.stratum[rows] * width + table.state[rows]
        return np.bincount(cell, table.weight[rows], table.n_strata * width).reshape(-1, width)

    @cached_property
    def initial(self) -> FloatArray:
        """Level 0, (strata, states)."""
        if self.opening is not None:
            return self._opening_weight / self._opening_weight.sum(axis=1, keepdims=True)
        initial = np.zeros((self.table.n_strata, self.table.kinds.n_states))
        initial[:, : self.table.kinds.n_risk_states] = 1.0
        return initial

    @cached_property
    def _values(self) -> FloatArray:
        table, kinds = self.table, self.table.kinds
        values = np.empty((2, table.n_steps, kinds.n_states))
        flow = kinds.origin, kinds.target, self.hazard, self._staying
        kernels.forward(table.first, *flow, self.initial, values[0], values[1])
        return values

    @property
    def before(self) -> FloatArray:
        """The values just before each step, (steps, states)."""
        return self._values[0]

    @property
    def after(self) -> FloatArray:
        """The values at each step, (steps, states)."""
        return self._values[1]

    def steps(self, stratum: int) -> slice:
        return slice(*self.table.first[stratum : stratum + 2])

    def levels(self, stratum: int, state: int) -> FloatArray:
        """Give one curve."""
        return np.append(self.initial[stratum, state], self.after[self.steps(stratum), state])

    @cached_property
    def _share(self) -> FloatArray:
        """The probability that a unit of weight at risk stands for, (steps, states at risk)."""
        return ratio(self.before[:, : self.table.kinds.n_risk_states], self.table.at_risk)

    def _opening_influence(self, rows: IntArray) -> FloatArray:
        """Differentiate the initial distribution in the weights of some opening rows."""
        stratum = self.table.stratum[rows]
        own = np.eye(self.table.kinds.n_states)[self.table.state[rows]]
        return (own - self.initial[stratum]) / self._opening_weight.sum(axis=1)[stratum, None]

    def influence(self, loadings: FloatArray, at_start: FloatArray | None = None) -> FloatArray:
        """Differentiate ``sum(after * loadings + initial * at_start)`` in the rows' weights."""
        table, kinds = self.table, self.table.kinds
        gradient = np.array(loadings, order="C")
        initial = np.zeros_like(self.initial) if at_start is None else at_start.copy()
        flow = kinds.origin, kinds.target, self.hazard, self._staying
        kernels.backward(table.first, *flow, gradient, initial)
        effect = gradient[:, kinds.target] - gradient[:, kinds.origin] * kinds.leaves
        effect *= self._share[:, kinds.origin]
        expected = (effect * self.hazard) @ np.eye(kinds.n_risk_states)[kinds.origin]
        influence = -table.over_follow_up(expected)
        influence[table.event_rows] += effect[table.event_steps, table.kind[table.event_rows]]
        if self.opening is not None:
            rows = np.flatnonzero(self.opening)
            pull = self._opening_influence(rows) * initial[table.stratum[rows]]
            influence[rows] += pull.sum(axis=1)
        return influence

    def greenwood_terms(self, stratum: int) -> FloatArray:
        """Give what each step adds to the variance of log survival; 0 where nobody survives."""
        table, steps = self.table, self.steps(stratum)
        return ratio(self.hazard[steps, 0], table.staying[steps, 0])

    def sum_of_squares(
        self, stratum: int, rows: IntArray, unit: IntArray, scale: FloatArray
    ) -> FloatArray:
        """Give the infinitesimal jackknife's variance at every level, (levels, states).

        `rows` are those of the stratum. Their influence, times `scale`, is summed by `unit`.
        """
        kinds, steps = self.table.kinds, self.steps(stratum)
        level, owner, change = self._changes(rows, steps.start)
        change *= scale[owner, None]
        order, size = np.argsort(level, kind="stable"), change.shape[1]
        unit = np.unique(unit, return_inverse=True)[1]
        n_steps, n_units = steps.stop - steps.start, unit.max() + 1
        variance = np.empty((n_steps + 1, kinds.n_states))
        kernels.sum_of_squares(
            kinds.origin,
            kinds.target,
            kinds.leaves.view(np.uint8),
            self.hazard[steps],
            self._share[steps],
            level[order],
            unit[owner[order]],
            change.take(order, axis=0),
            np.full(n_units, -1, dtype=np.intp),
            np.zeros((n_units, size)),
            np.zeros((kernels.tree_size(n_steps), size, size)),
            np.zeros((size + 1, size)),
            variance,
        )
        return variance

    def _changes(self, rows: IntArray, first: int) -> tuple[IntArray, IntArray, FloatArray]:
        """List what each row does to its influence and its weight at risk, on entry and on exit."""
        table, kinds, n = self.table, self.table.kinds, len(rows)
        own = np.arange(n)
        opens = own[:0] if self.opening is None else np.flatnonzero(self.opening[rows])
        change = np.zeros((2 * n + len(opens), kinds.n_states + kinds.n_risk_states))
        state, hi = table.state[rows], table.hi[rows]
        change[own, kinds.n_states + state], change[n + own, kinds.n_states + state] = 1.0, -1.0
        ends = np.flatnonzero(table.kind[rows] != NO_EVENT)
        kind, share = table.kind[rows[ends]], self._share[hi[ends] - 1, state[ends]]
        change[n + ends, kinds.target[kind]] = share
        change[n + ends, state[ends]] = -share * kinds.leaves[kind]
        if len(opens):
            change[2 * n :, : kinds.n_states] = self._opening_influence(rows[opens])
        level = np.concatenate([table.lo[rows] - first, hi - first, np.zeros_like(opens)])
        return level, np.concatenate([own, own, opens]), change
