"""The jumps of all transitions in one stratum, in the order in which the product takes them.

For many curves, neighbouring jumps of a transition are merged into *cells*, so that the work for
a curve does not grow with the sample. The transitions then take turns within a span of time. Spans
come in equal pairs, with opposite orders, which is accurate to second order (Strang's splitting).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.follow_up import count_up_to
from statsurv.inference.curves.accumulation import Steps
from statsurv.inference.curves.steps import thin


@dataclass(frozen=True)
class Transition:
    """One transition's baseline in a stratum."""

    number: int
    origin: int
    target: int
    steps: Steps
    tied: FloatArray | None  # into how many equal parts Efron's rule splits each jump

    @property
    def jumps(self) -> FloatArray:
        return self.steps.baseline.jumps[self.steps.own]


@dataclass(frozen=True)
class Grid:
    """Cells lie transition by transition. `cell` puts them in the order of the product."""

    transitions: list[Transition]  # those that have a cell
    edges: list[IntArray]  # for each, the numbers of its jumps before each cell, and in all
    size: FloatArray  # (cells,) the baseline's hazard
    # In the order of the product; see `statsurv._core.multi_state`.
    cell: IntArray
    spread: FloatArray
    origin: IntArray
    target: IntArray
    first: IntArray
    when: FloatArray  # the mean time of a cell's hazard
    step_times: FloatArray  # the end of each step's span

    @classmethod
    def of(cls, transitions: Sequence[Transition], times: FloatArray, most: int | None) -> Self:
        """Reach the last of `times`, with a span ending at each, and about `most` spans more."""
        ends, direction = _spans(transitions, times, most)
        kept, edges, columns = [], [], [np.empty((7, 0))]
        for k, one in enumerate(transitions):
            counts = np.searchsorted(one.steps.times, ends, side="right")
            span = np.flatnonzero(np.diff(counts, prepend=0))
            if len(span):
                kept.append(one)
                edges.append(np.append(0, counts[span]))
                turn = np.array([0, k, len(transitions) - k])[direction[span]]
                ids = np.broadcast_arrays(span, turn, one.origin, one.target)
                columns.append(np.vstack([*ids, *_merged(one, edges[-1])]))
        table = np.hstack(columns)
        span, turn, origin, target = table[:4].astype(np.intp)
        key = span * (len(transitions) + 1) + turn
        cell = np.argsort(key, kind="stable")
        first = np.flatnonzero(np.diff(key[cell], prepend=-1, append=-1))
        first = first if len(first) else np.zeros(1, dtype=np.intp)
        size, spread, when = table[4:]
        ordered = spread[cell], origin[cell], target[cell], first, when[cell]
        return cls(kept, edges, size, cell, *ordered, ends[span[cell[first[:-1]]]])

    def steps_up_to(self, times: FloatArray) -> IntArray:
        return count_up_to(self.step_times, times)

    def sums(self, n_jumps: int) -> sparse.csc_array:
        """Give the loadings, on the jumps of all baselines, that add up each cell."""
        pairs = zip(self.transitions, self.edges, strict=True)
        return sparse.hstack([one.steps.sums(at, n_jumps) for one, at in pairs], format="csc")


def _spans(
    transitions: Sequence[Transition], times: FloatArray, most: int | None
) -> tuple[FloatArray, IntArray]:
    """Give the last time of each span, and the direction of its turns: 0 if it has one time."""
    pooled = np.concatenate([[], *(one.steps.times for one in transitions)])
    distinct, position = np.unique(pooled, return_inverse=True)
    needed = count_up_to(distinct, times)
    pairs = edges = np.arange(needed.max() + 1)
    if most is not None and len(edges) > most:
        hazard = np.bincount(position, np.concatenate([one.jumps for one in transitions]))
        scales = (np.append(0.0, one[: edges[-1]]) for one in (distinct, hazard.cumsum()))
        pairs = np.union1d(thin(most // 2, np.sqrt(edges), *scales), needed)
        edges = np.union1d(pairs, (pairs[:-1] + pairs[1:]) // 2)
    direction = np.where(np.isin(edges[1:], pairs), -1, 1) * (np.diff(edges) > 1)
    return distinct[edges[1:] - 1], direction


def _merged(transition: Transition, edges: IntArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Give each cell's hazard, spread and mean time.

    Successive hazards δ leave the share Π(1 - δ). To second order that is 1 - h / (1 + spread × h),
    with h = Σδ. A lone jump has no spread.
    """
    jumps, times = transition.jumps[: edges[-1]], transition.steps.times[: edges[-1]]
    size = np.add.reduceat(jumps, edges[:-1])
    shares = jumps / np.where(size > 0, size, 1.0).repeat(np.diff(edges))
    squares = shares**2 if transition.tied is None else shares**2 / transition.tied[: edges[-1]]
    spread = (1 - np.add.reduceat(squares, edges[:-1])) / 2
    return size, spread, np.add.reduceat(shares * times, edges[:-1])
