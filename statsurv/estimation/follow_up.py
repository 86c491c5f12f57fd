"""Who was observed when: the checked outcome that every solver reads."""

from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from statsurv._core import ticks as kernels
from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray

RELATIVE_TIE = 1e-10  # times this close differ by rounding only
ORIGIN = 0  # the tick before all times, so that an event at time 0 has a risk set


@saved("follow-up")
@dataclass(frozen=True)
class FollowUp:
    """Subjects, and the rows on which their covariates are constant.

    Times are held as *ticks*, positions in `times`, so ties are decided once and nothing needs
    sorting again. ``times[ticks]`` gives them back. Rows are ordered by subject, then time.
    """

    times: FloatArray  # -inf, every distinct time in order, +inf
    # One value for each subject.
    entry: IntArray  # under observation after this; ORIGIN without delayed entry
    left: IntArray  # last seen event-free; ORIGIN if left-censored
    right: IntArray  # first seen with the event; `never` if censored; `left` if exact
    stratum: IntArray
    first_row: IntArray  # (subjects + 1,) subject i has rows first_row[i] to first_row[i + 1]
    # One value for each row, which covers (start, stop].
    subject: IntArray
    start: IntArray
    stop: IntArray
    event: BoolArray  # an event was seen exactly at `stop`

    @property
    def never(self) -> int:
        """The tick after all times."""
        return len(self.times) - 1

    @property
    def n_subjects(self) -> int:
        return len(self.left)

    @property
    def n_rows(self) -> int:
        return len(self.stop)

    @property
    def n_strata(self) -> int:
        return int(self.stratum.max()) + 1

    @property
    def censored(self) -> BoolArray:
        return self.right == self.never

    @property
    def exact(self) -> BoolArray:
        return self.left == self.right

    @property
    def interval_censored(self) -> BoolArray:
        """Subjects whose event is left- or interval-censored."""
        return ~self.censored & ~self.exact

    @property
    def is_long(self) -> bool:
        """Whether some subject has several rows."""
        return self.n_rows > self.n_subjects

    @property
    def last_row(self) -> IntArray:
        return self.first_row[1:] - 1

    @property
    def observed_from(self) -> IntArray:
        """Where each row joins the risk sets. Covariates may be given from before entry."""
        if not self.entry.any():
            return self.start
        return np.minimum(np.maximum(self.start, self.by_row(self.entry)), self.stop)

    @property
    def is_followed(self) -> BoolArray:
        """The rows after which the same subject has another."""
        return np.append(np.diff(self.subject) == 0, False)

    def without_events(self, rows: BoolArray) -> "FollowUp":
        """Take these rows as censored."""
        right = np.where(rows[self.last_row], self.never, self.right)
        return replace(self, event=self.event & ~rows, right=right)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Repeat each subject's value on its rows."""
        return values[self.subject] if self.is_long else values

    def by_subject(self, values: np.ndarray) -> np.ndarray:
        """Add up each subject's rows."""
        return np.add.reduceat(values, self.first_row[:-1], axis=0) if self.is_long else values


def to_ticks(*columns: FloatArray) -> tuple[FloatArray, list[IntArray]]:
    """Number the distinct times in all columns together, tying those that differ by rounding."""
    pooled = np.concatenate(columns, dtype=float)
    mask, order = (1 << len(pooled).bit_length()) - 1, np.empty(len(pooled), dtype=np.int64)
    order = order[: kernels.pack(pooled, mask, order)]
    order.sort()
    times = np.empty(len(order) + 2)
    ordered = times[1:-1]
    if not kernels.unpack(pooled, mask, order, ordered):  # some differ in their last bits only
        exact = ordered.argsort(kind="stable")
        order, ordered[:] = order[exact], ordered[exact]
    # A time near 0 that is a difference of larger ones carries their rounding error.
    floor = RELATIVE_TIE / 100 * ordered[len(ordered) // 2] if len(ordered) else 0.0
    ticks = np.zeros(len(pooled), dtype=np.intp)  # ORIGIN
    never = 1 + kernels.number(order, ordered, RELATIVE_TIE, floor, ticks)
    times = times[: never + 1].copy() if 2 * never < len(times) else times[: never + 1]
    times[ORIGIN], times[never] = -np.inf, np.inf
    if len(order) < len(pooled):
        ticks[pooled == np.inf] = never
    edges = accumulate(map(len, columns), initial=0)
    return times, [ticks[begin:end] for begin, end in pairwise(edges)]


def count_up_to(steps: FloatArray, times: FloatArray) -> IntArray:
    """Count the sorted `steps` at or before each time, allowing for rounding."""
    return np.searchsorted(steps, times * (1 + RELATIVE_TIE), side="right")
