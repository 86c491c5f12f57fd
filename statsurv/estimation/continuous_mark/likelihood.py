"""The log-likelihood of the continuous-mark model, with its first two derivatives.

Every term is the log of an incidence, or of 1 less one. Subjects are taken a block at a time, so
the work stays in the processor's cache.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.continuous_mark.sieve import Nodes, Sieve
from statsurv.estimation.continuous_mark.surface import (
    Curvature,
    Incidence,
    Periods,
    Surface,
    kronecker_sum,
    outer_rows,
)
from statsurv.estimation.follow_up import FollowUp

BLOCK = 1024  # subjects
NEARBY_CELLS = 8


@dataclass
class Evaluation:
    """A sum of weighted terms at one θ."""

    value: float
    gradient: FloatArray
    information: FloatArray  # the negative Hessian
    event_free: FloatArray  # 1 - P at the end of each subject's follow-up
    scores: FloatArray | None  # each subject's gradient, without its weight


class MarkedEvents:
    """Events with a known mark, and the periods in which they may have happened."""

    def __init__(self, sieve: Sieve, periods: Periods, marks: FloatArray) -> None:
        lengths = periods.exposure.read(sieve.accumulator)
        reached = np.flatnonzero(lengths.any(axis=0))
        self._periods, self._lengths = periods, lengths.T[reached]
        self._time, self._basis = (
            sieve.cell_basis[reached],
            sieve.mark(marks[periods.owner]).T.copy(),
        )

    def add_to(self, total: Evaluation, theta: FloatArray, weights: FloatArray) -> None:
        """Add the log incidences. Their derivatives are a mean and variance over the interval.

        Periods run along the last axis, where NumPy's loops are quickest.
        """
        periods, time, basis = self._periods, self._time, self._basis
        at_marks, d = theta @ basis, periods.z.shape[1]
        mass = time @ at_marks[d:]
        np.exp(mass, out=mass)
        mass *= self._lengths
        mean, square = time.T @ mass, outer_rows(time, time).T @ mass
        within = mean.sum(axis=0)  # the time splines add up to 1
        mean /= within
        variance = square / within - _outer_columns(mean, mean)
        part = within * np.exp((periods.z.T * at_marks[:d]).sum(axis=0) + periods.offset)
        chance, weight = periods.add_up(part), weights[periods.owners]
        share = part / periods.spread(chance)
        pull = periods.spread(weight) * share
        score = own = _outer_columns(np.vstack([periods.z.T, mean]), basis).T
        if periods.is_long:
            score = periods.add_up(share[:, None] * own)
            between = own - periods.spread(score)
            total.information -= between.T @ (pull[:, None] * between)
        total.value += float(weight @ np.log(chance))
        total.gradient += weight @ score
        in_baseline = total.information[d * len(basis) :, d * len(basis) :]
        in_baseline -= kronecker_sum(variance, _outer_columns(basis * pull, basis).T)
        if total.scores is not None:
            total.scores[periods.owners] += score


def _outer_columns(left: FloatArray, right: FloatArray) -> FloatArray:
    return (left[:, None] * right).reshape(-1, left.shape[1])


@saved("continuous-mark.likelihood")
@dataclass(frozen=True)
class MarkLikelihood:
    """The data of a fit."""

    sieve: Sieve
    follow_up: FollowUp
    marks: FloatArray  # of each subject; NaN if censored or unknown
    z: FloatArray  # of each row
    offset: FloatArray
    stride: int = 1  # only one subject in so many is used

    @cached_property
    def _whole(self) -> list[Periods]:
        """Everyone's follow-up from time 0."""
        seen = self.follow_up
        return list(self._blocks(np.arange(seen.n_rows), seen.start, np.zeros_like(seen.event)))

    @cached_property
    def _unmarked(self) -> list[Periods]:
        return list(self._brackets(~self.follow_up.censored & np.isnan(self.marks)))

    @cached_property
    def _marked(self) -> list[MarkedEvents]:
        blocks = self._brackets(~np.isnan(self.marks))
        return [MarkedEvents(self.sieve, periods, self.marks) for periods in blocks]

    def _brackets(self, subjects: BoolArray) -> Iterator[Periods]:
        """Give the periods that hold these subjects' events."""
        seen, edges = self.follow_up, self.sieve.edges
        left, right = seen.by_row(seen.left), seen.by_row(seen.right)
        rows = np.flatnonzero(seen.by_row(subjects) & ((seen.stop > left) | seen.event))
        # Neighbours in this order reach much the same cells, so a block can skip the others.
        first, last = (np.searchsorted(edges, seen.times[end[rows]]) for end in (left, right))
        rows = rows[np.argsort(first // NEARBY_CELLS * len(edges) + last, kind="stable")]
        return self._blocks(rows, np.maximum(seen.start, left), seen.event)

    def _blocks(self, rows: IntArray, start: IntArray, instant: BoolArray) -> Iterator[Periods]:
        seen, times = self.follow_up, np.maximum(self.follow_up.times, 0.0)
        rows = rows[seen.subject[rows] % self.stride == 0]
        first = np.flatnonzero(np.diff(seen.subject[rows], prepend=-1))
        for at in np.split(rows, first[::BLOCK])[1:]:
            exposure = self.sieve.exposure(times[start[at]], times[seen.stop[at]], instant[at])
            yield Periods(seen.subject[at], self.z[at], self.offset[at], exposure)

    def incidence(self, theta: FloatArray, nodes: Nodes) -> FloatArray:
        """Give P at the end of each subject's follow-up."""
        surface = Surface(self.sieve, theta, nodes)
        return np.concatenate([surface.incidence(periods) for periods in self._whole])

    def evaluate(
        self,
        theta: FloatArray,
        weights: FloatArray,
        barrier: float,
        floor: FloatArray | float = 0.0,
        scores: bool = False,
    ) -> Evaluation | None:
        """Add up the terms, or return None unless they are finite and each 1 - P tops its `floor`.

        Each subject with an event also counts as censored just then, with `barrier` times its
        weight. That keeps its P below 1, which nothing else would.
        """
        n, size = len(weights), theta.size
        each = np.zeros((n, size)) if scores else None
        total = Evaluation(0.0, np.zeros(size), np.zeros((size, size)), np.ones(n), each)
        surface = Surface(self.sieve, theta, self.sieve.nodes)
        curvature, floor = Curvature(surface), np.broadcast_to(floor, n)
        shares = np.where(self.follow_up.censored, 1.0, barrier)

        def add_log(
            chance: FloatArray,
            sign: int,
            periods: Periods,
            found: Incidence,
            share: FloatArray | float,
        ) -> None:
            """Add `share` of the log of `chance`, which rises by `sign` with the incidence."""
            weight, slope = weights[periods.owners] * share, sign / chance
            total.value += float(weight @ np.log(chance))
            total.gradient += (weight * slope) @ found.gradient
            scaled = found.gradient * (np.sqrt(weight) * slope)[:, None]
            total.information += scaled.T @ scaled
            curvature.add(periods, found, weight * slope)
            if total.scores is not None:
                total.scores[periods.owners] += (share * slope)[:, None] * found.gradient

        for periods in self._whole:
            found = surface.differentiate(periods)
            total.event_free[periods.owners] = event_free = 1 - found.value
            if not (event_free > floor[periods.owners]).all():
                return None
            add_log(event_free, -1, periods, found, shares[periods.owners])
        for periods in self._unmarked:
            found = surface.differentiate(periods)
            add_log(found.value, 1, periods, found, 1.0)
        for events in self._marked:
            events.add_to(total, theta, weights)
        total.information -= curvature.matrix()
        return total if np.isfinite(total.value + total.information.sum()) else None
