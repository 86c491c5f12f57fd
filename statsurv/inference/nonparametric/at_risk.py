"""Who is under observation in each group, for tables and figures."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.data.sample import Sample
from statsurv.estimation.follow_up import RELATIVE_TIE
from statsurv.estimation.nonparametric.risk_table import NO_EVENT, RiskTable


@dataclass(frozen=True)
class AtRisk:
    """Rows known to be at risk on (start, stop]. Sampling weights play no part."""

    start: FloatArray  # -inf for a row that is at risk from the origin
    stop: FloatArray
    group: IntArray
    counts: FloatArray
    is_lost: BoolArray  # the subject's follow-up ends with this row, by censoring
    last_time: FloatArray  # of each group's follow-up
    origin: float

    @classmethod
    def of(cls, sample: Sample, table: RiskTable, origin: float) -> "AtRisk":
        """Take a subject whose event is in an interval as at risk until it was last seen well."""
        follow_up, counts = sample.histories, sample.follow_up.by_row(sample.counts)
        clock, last_time = follow_up.times, np.zeros(table.n_strata)
        start, stop = clock[table.start], clock[table.stop]
        np.maximum.at(last_time, table.stratum, stop)
        rows = np.flatnonzero(table.start < table.stop)
        if origin:
            start[start <= origin] = -np.inf
        if follow_up.interval_censored.any():
            stop = np.maximum(follow_up.by_row(clock[follow_up.left]), 0.0)
        is_lost = np.zeros(len(stop), dtype=bool)
        is_lost[follow_up.last_row] = table.kind[follow_up.last_row] == NO_EVENT
        if not follow_up.is_long:  # unjoined pieces of long data end where the next one starts
            is_lost[:-1] &= table.stop[:-1] != table.start[1:]
        group, counts = table.stratum[rows], counts[rows]
        return cls(start[rows], stop[rows], group, counts, is_lost[rows], last_time, origin)

    @cached_property
    def _rows(self) -> list[IntArray]:
        sizes = np.bincount(self.group, minlength=len(self.last_time))
        return np.split(np.argsort(self.group, kind="stable"), np.cumsum(sizes)[:-1])

    def count(self, group: int, times: FloatArray) -> IntArray:
        """Count those who entered before each time and had not left before it."""
        rows, just_before = self._rows[group], times * (1 - RELATIVE_TIE)

        def earlier(ends: FloatArray) -> FloatArray:
            order = np.argsort(ends)
            running = np.append(0.0, np.cumsum(self.counts[rows][order]))
            return running[np.searchsorted(ends[order], just_before)]

        return (earlier(self.start[rows]) - earlier(self.stop[rows])).round().astype(np.int64)

    def losses(self, group: int) -> FloatArray:
        """Give the distinct times of censoring."""
        rows = self._rows[group]
        return np.unique(self.stop[rows[self.is_lost[rows]]])

    def first_time(self, group: int) -> float:
        return max(float(self.start[self._rows[group]].min()), self.origin)
