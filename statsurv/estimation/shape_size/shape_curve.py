"""The cumulative shape F(t, x): the share of a subject's events that is expected by time t."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from statsurv._core import shape_size as kernels
from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.follow_up import RELATIVE_TIE, count_up_to
from statsurv.estimation.shape_size.records import Records

MOST_KNOTS = 1000  # with more event times, F is kept only where it has risen by about 1 / this
NEIGHBOURS, REACH = 20, 1.5  # a bandwidth spans REACH × the distance to so many subjects
NODES_PER_BANDWIDTH = 4
# This much of an event is kept in every risk set. Without it, a first event in the last subject
# still followed near some index would make F zero there at all earlier times.
PRIOR = 0.25


@saved("shape-size.curve")
@dataclass(frozen=True)
class ShapeCurve:
    """F on a grid. It steps in time, and is linear in the index."""

    times: FloatArray
    nodes: FloatArray
    table: FloatArray  # (times + 1, nodes); the first row is before any event
    span: tuple[float, float]  # of the fitted subjects' index

    def at(self, times: FloatArray) -> FloatArray:
        """Give F at the nodes, (nodes, times)."""
        return self.table[count_up_to(self.times, times)].T

    def slope(self, times: FloatArray, window: float, horizon: float) -> FloatArray:
        """Give F's slope under a triangular kernel that is cut to the follow-up, (nodes, times).

        That is the second difference of F's integral, over the same for a slope of 1.
        """
        moments = np.zeros_like(self.table)
        np.cumsum(np.diff(self.table, axis=0) * self.times[:, None], axis=0, out=moments[1:])
        inside = (times >= 0) & (times <= horizon * (1 + RELATIVE_TIE))
        rise, run = np.zeros((len(self.nodes), len(times))), np.zeros(len(times))
        for factor, shift in [(1, -window), (-2, 0.0), (1, window)]:
            at = times.clip(0.0, horizon) + shift
            rows, within = np.searchsorted(self.times, at), at.clip(0.0, horizon)
            rise += factor * (at * self.table[rows].T - moments[rows].T)
            run += factor * within * (at - within / 2)
        return np.maximum(rise, 0.0) * (inside / run)

    def interpolator(self, index: FloatArray) -> sparse.csr_array:
        """Give the matrix that carries values at the nodes to these indices."""
        position = np.interp(index.clip(*self.span), self.nodes, np.arange(len(self.nodes)))
        left = np.minimum(position.astype(np.intp), len(self.nodes) - 2)
        weights = np.column_stack([left + 1 - position, position - left]).ravel()
        columns = np.column_stack([left, left + 1]).ravel()
        layout = weights, columns, 2 * np.arange(len(index) + 1)
        return sparse.csr_array(layout, shape=(len(index), len(self.nodes)))


@saved("shape-size.smoother")
@dataclass(frozen=True)
class ShapeSmoother:
    """The parts of F's estimate that change with neither the index nor the weights."""

    records: Records
    bandwidth: float  # the least
    knots: IntArray  # positions in the event times
    row_at_exit: IntArray  # each subject's row of the table
    neighbours: IntArray  # the subjects with events, repeated as they are counted

    @classmethod
    def of(cls, records: Records, counts: FloatArray) -> "ShapeSmoother":
        knots = _knots(records, counts)
        active = records.subject[records.exits]
        neighbours = np.repeat(active, np.minimum(counts[active], NEIGHBOURS).round().astype(int))
        rows = np.searchsorted(knots, records.n_seen)
        return cls(records, 2 * counts.sum() ** (-2 / 7), knots, rows, neighbours)

    def fit(self, index: FloatArray, weights: FloatArray) -> tuple[ShapeCurve, FloatArray]:
        """Estimate F along an index of SD 1. Also return it at each subject's own exit."""
        records, spacing = self.records, self.bandwidth / NODES_PER_BANDWIDTH
        nodes, left, beyond = _occupied_nodes(index, spacing)
        reach = np.maximum(self.bandwidth, REACH * _distance(nodes, index[self.neighbours]))
        # For each gap between nodes, the run of nodes that holds all that reach into it.
        first = np.searchsorted(np.maximum.accumulate(nodes + reach), nodes[:-1], side="right")
        last = np.searchsorted(np.minimum.accumulate((nodes - reach)[::-1])[::-1], nodes[1:])
        gap = left[records.subject]
        table = kernels.product_limit(
            index[records.subject],
            records.mass(weights),
            records.tied,
            records.gone,
            first[gap],
            last[gap],
            nodes,
            1 / reach,
            self.knots,
            PRIOR,
        )
        # Take out the share of the prior, as if it were an event before time 0.
        table -= table[0].copy()
        table /= table[-1].copy()
        rows = self.row_at_exit
        at_exit = (1 - beyond) * table[rows, left] + beyond * table[rows, left + 1]
        span = float(index.min()), float(index.max())
        return ShapeCurve(records.times[self.knots], nodes, table, span), at_exit


def _knots(records: Records, counts: FloatArray) -> IntArray:
    if len(records.times) <= MOST_KNOTS:
        return np.arange(len(records.times), dtype=np.intp)
    mass = records.mass(counts)
    factors = 1 - records.occurring(mass) / (records.at_risk(mass) + PRIOR)
    pooled = np.append(np.cumprod(factors[:0:-1])[::-1], 1.0)
    return np.flatnonzero(np.diff(np.floor(pooled * MOST_KNOTS), prepend=-1))


def _occupied_nodes(index: FloatArray, spacing: float) -> tuple[FloatArray, IntArray, FloatArray]:
    """Give the grid's nodes that flank a subject, each subject's left one, and its way past it."""
    position = index / spacing
    whole = np.floor(position)
    origin = whole.min()
    cell = (whole - origin).astype(np.intp)
    used = np.zeros(cell.max() + 2, dtype=bool)
    used[cell] = True
    used[1:] |= used[:-1].copy()
    return (np.flatnonzero(used) + origin) * spacing, (np.cumsum(used) - 1)[cell], position - whole


def _distance(nodes: FloatArray, points: FloatArray) -> FloatArray:
    """Give the distance from each node within which it has NEIGHBOURS of the points."""
    points, k = np.sort(points), min(NEIGHBOURS, len(points))
    runs = (np.searchsorted(points, nodes)[:, None] - np.arange(k + 1)).clip(0, len(points) - k)
    below, above = nodes[:, None] - points[runs], points[runs + k - 1] - nodes[:, None]
    return np.maximum(below, above).min(axis=1)
