"""Which rows are at risk at each event time of each stratum."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from statsurv._core import risk_sets as kernels
from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.follow_up import FollowUp


@saved("cox.risk-set-changes")
class Changes(NamedTuple):
    """The rows as they join and leave the risk set, going back in time."""

    row: IntArray
    jump: IntArray
    sign: IntArray  # +1 to join, -1 to leave, and 0 for a jump at which nothing changes
    restart: BoolArray  # the first change of its stratum
    of_event: IntArray  # where each event's row joins


@saved("cox.risk-sets")
@dataclass(frozen=True)
class RiskSets:
    """The jumps, ordered by stratum and time. Row i is at risk at lo[i] <= j < hi[i]."""

    first: IntArray  # (strata + 1,) stratum s has jumps first[s] to first[s + 1]
    ticks: IntArray
    lo: IntArray
    hi: IntArray
    events: IntArray  # the rows that end in an event, in order

    @classmethod
    def of(cls, follow_up: FollowUp) -> Self:
        events, n_ticks = np.flatnonzero(follow_up.event), len(follow_up.times)
        n_strata = follow_up.n_strata
        edges = np.arange(n_strata + 1) * n_ticks
        start, stop = follow_up.observed_from, follow_up.stop
        if n_strata > 1:
            base = follow_up.by_row(follow_up.stratum) * n_ticks
            start, stop = start + base, stop + base
        if edges[-1] <= 8 * len(stop):  # a table of all strata and ticks is faster than sorting
            is_jump = np.zeros(edges[-1], dtype=bool)
            is_jump[stop[events]] = True
            keys, passed = np.flatnonzero(is_jump), is_jump.astype(np.intp)
            np.cumsum(passed, out=passed)
            lo, hi = passed[start], passed[stop]
        else:
            keys = np.sort(stop[events])
            keys = keys[np.diff(keys, prepend=-1) > 0]
            lo, hi = _count_up_to(keys, start), _count_up_to(keys, stop)
        ticks = keys % n_ticks if n_strata > 1 else keys
        return cls(keys.searchsorted(edges), ticks, lo, hi, events)

    @property
    def n_jumps(self) -> int:
        return len(self.ticks)

    @cached_property
    def opens(self) -> BoolArray:
        """Whether each jump is the first of its stratum."""
        opens = np.zeros(self.n_jumps + 1, dtype=bool)
        opens[self.first] = True
        return opens[:-1]

    @cached_property
    def event_jump(self) -> IntArray:
        return self.hi[self.events] - 1

    def by_jump(self, values: FloatArray) -> FloatArray:
        """Add up a value of each event over the events that are tied."""
        return np.asarray(np.bincount(self.event_jump, values, self.n_jumps), dtype=float)

    @cached_property
    def changes(self) -> Changes:
        capacity, ends = 2 * len(self.lo) + self.n_jumps, np.zeros(self.n_jumps, dtype=np.intp)
        row, jump = np.empty(capacity, dtype=np.intp), np.empty(capacity, dtype=np.intp)
        sign, joins = np.empty(capacity, dtype=np.int8), np.empty_like(self.lo)
        size = kernels.lay_out(self.lo, self.hi, self.opens, ends, row, jump, sign, joins)
        row, jump, sign, restart = row[:size], jump[:size], sign[:size], np.zeros(size + 1, bool)
        restart[0] = restart[ends[self.opens]] = True
        return Changes(row, jump, sign, restart[:size], joins[self.events])


def _count_up_to(keys: IntArray, values: IntArray) -> IntArray:
    """Search in sorted order, which saves more in the cache than the sorting costs."""
    order, counts = np.argsort(values), np.empty_like(values)
    counts[order] = keys.searchsorted(values[order], "right")
    return counts
