"""The numbers at risk and the events, at each event time of each stratum."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from statsurv._core import nonparametric as kernels
from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray

NO_EVENT = -1


@saved("event-kinds")
@dataclass(frozen=True)
class Kinds:
    """What each kind of event does. The states in which rows are spent come first."""

    origin: IntArray
    target: IntArray
    leaves: BoolArray  # False for a recurrence, whose target is the mean count
    n_states: int
    n_risk_states: int = 1

    @classmethod
    def of_causes(cls, n_causes: int) -> "Kinds":
        """State 0 is event-free, and state k + 1 is failure from cause k."""
        causes = np.arange(n_causes, dtype=np.intp)
        return cls(np.zeros_like(causes), causes + 1, np.ones(n_causes, dtype=bool), n_causes + 1)

    @classmethod
    def of_recurrences(cls) -> "Kinds":
        """Kind 0 recurs and kind 1 is death. The states are alive, the mean count and dead."""
        return replace(cls.of_causes(2), leaves=np.array([False, True]))

    def for_each(self, n_groups: int) -> "Kinds":
        """Give each group its own copy: state or kind k of group g is ``k * n_groups + g``."""
        origin, target = (
            np.add.outer(one * n_groups, np.arange(n_groups)).ravel()
            for one in (self.origin, self.target)
        )
        sizes = self.n_states * n_groups, self.n_risk_states * n_groups
        return Kinds(origin, target, self.leaves.repeat(n_groups), *sizes)


@saved("risk-table")
@dataclass(frozen=True)
class RiskTable:
    """Rows at risk on (start, stop], in ticks. *Steps* are the event times of each stratum."""

    start: IntArray
    stop: IntArray
    kind: IntArray  # of the event at `stop`, or NO_EVENT
    stratum: IntArray
    state: IntArray
    weight: FloatArray
    kinds: Kinds
    n_strata: int

    def pooled(self, strata: IntArray | None) -> "RiskTable":
        """Put the strata on common steps, as groups to compare within some other `strata`."""
        group, n_groups = self.stratum, self.n_strata
        return replace(
            self,
            stratum=np.zeros_like(group) if strata is None else strata,
            state=self.state * n_groups + group,
            kind=np.where(self.kind == NO_EVENT, NO_EVENT, self.kind * n_groups + group),
            kinds=self.kinds.for_each(n_groups),
            n_strata=1 if strata is None else int(strata.max()) + 1,
        )

    def focused(self, cause: int | None) -> "RiskTable":
        """Merge the other causes into a second one, or with None all causes into one."""
        if cause is None and len(self.kinds.origin) == 1:
            return self
        merged = np.zeros_like(self.kind) if cause is None else self.kind != cause
        kind = np.where(self.kind == NO_EVENT, NO_EVENT, merged).astype(np.intp)
        return replace(self, kind=kind, kinds=Kinds.of_causes(1 if cause is None else 2))

    @cached_property
    def _layout(self) -> tuple[IntArray, IntArray, IntArray]:
        n = len(self.stop)
        head = np.full(self.stop.max() + 1, -1, dtype=np.intp)
        latest, first = np.full(self.n_strata, -1, np.intp), np.zeros(self.n_strata + 1, np.intp)
        bounds: IntArray = np.zeros(2 * n, dtype=np.intp)
        kernels.number_steps(
            self.start, self.stop, self.kind, self.stratum, head, latest, first[1:], bounds
        )
        first, bounds = np.cumsum(first, dtype=np.intp), bounds.reshape(2, n)
        if self.n_strata > 1:
            bounds += first[self.stratum]
        return first, bounds[1], bounds[0]

    @property
    def first(self) -> IntArray:
        """Stratum s has the steps ``first[s]`` to ``first[s + 1]``."""
        return self._layout[0]

    @property
    def lo(self) -> IntArray:
        """Each row's first step at risk."""
        return self._layout[1]

    @property
    def hi(self) -> IntArray:
        """One past each row's last step at risk."""
        return self._layout[2]

    @property
    def n_steps(self) -> int:
        return int(self.first[-1])

    @cached_property
    def event_rows(self) -> IntArray:
        return np.flatnonzero(self.kind != NO_EVENT)

    @cached_property
    def event_steps(self) -> IntArray:
        return self.hi[self.event_rows] - 1

    @cached_property
    def ticks(self) -> IntArray:
        """The time of each step."""
        ticks = np.empty(self.n_steps, dtype=np.intp)
        ticks[self.event_steps] = self.stop[self.event_rows]
        return ticks

    @cached_property
    def events(self) -> FloatArray:
        """The weight of the events, (steps, kinds)."""
        rows, width = self.event_rows, len(self.kinds.origin)
        cell = self.event_steps * width + self.kind[rows]
        sums = np.bincount(cell, self.weight[rows], self.n_steps * width)
        return sums.astype(float, copy=False).reshape(-1, width)

    @cached_property
    def staying(self) -> FloatArray:
        """The weight that is at risk and does not leave, (steps, states at risk)."""
        hi = self.hi - np.append(self.kinds.leaves, False)[self.kind]
        return self._totals(hi, self.weight)

    def count_at_risk(self, counts: FloatArray) -> FloatArray:
        """Add up other weights than the table's, over all states."""
        return self._totals(self.hi, counts).sum(axis=1)

    def _totals(self, hi: IntArray, weight: FloatArray) -> FloatArray:
        total = np.zeros((self.n_steps + 1, self.kinds.n_risk_states))
        rows = np.zeros(total.shape, dtype=np.intp)
        kernels.risk_totals(self.lo, hi, self.state, weight, rows, total)
        return total[1:]

    @cached_property
    def at_risk(self) -> FloatArray:
        """The weight at risk, (steps, states at risk)."""
        total = self.staying.copy()
        for kind in np.flatnonzero(self.kinds.leaves):
            total[:, self.kinds.origin[kind]] += self.events[:, kind]
        return total

    def over_follow_up(self, values: FloatArray) -> FloatArray:
        """Sum `values`, (steps, states at risk), over the steps at which each row is at risk."""
        running = np.zeros((len(values) + 1, values.shape[1]))
        np.cumsum(values, axis=0, out=running[1:])
        return running[self.hi, self.state] - running[self.lo, self.state]

    def over_later_steps(self, values: FloatArray) -> FloatArray:
        """Sum `values` over the steps that follow each step in its stratum."""
        running = np.cumsum(values, axis=0)
        return running[np.repeat(self.first[1:] - 1, np.diff(self.first))] - running


def ratio(top: FloatArray, bottom: FloatArray, otherwise: float = 0.0) -> FloatArray:
    """Divide where the divisor is positive."""
    out = np.full(np.broadcast_shapes(np.shape(top), np.shape(bottom)), otherwise)
    return np.divide(top, bottom, out=out, where=bottom > 0)
