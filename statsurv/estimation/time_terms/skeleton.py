"""Interpolate a function of a row and a time from its values at a few of the times.

This is an interpolative decomposition. A pivoted QR factorization of a sample of rows chooses the
times, or *nodes*, and the weights. It needs no smoothness in time, so steps and knots cost nothing.
The result is checked at every time on the sample, and on every row at the times furthest from the
nodes. Whatever fails joins the sample.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from statsurv._typing import FloatArray, IntArray
from statsurv.estimation import chebyshev
from statsurv.estimation.predictor import blocks

# Errors, as shares of a row's largest value.
TARGET = 1e-13  # on the sample, which leaves a margin for the rows between
TOLERANCE = 3e-12
MOST_NODES = 48
ROUNDS = 6
PROBES = 4  # times at which every row is checked
SAMPLED = 28  # rows or times along each feature
BINS = 512
SCATTERED, FEWEST_SCATTERED = 4, 20_000  # cells that are checked in each row, and in all
GOLDEN = (5**0.5 - 1) / 2  # whose multiples spread evenly

Evaluate = Callable[[IntArray, IntArray], FloatArray]  # some rows at some times: (rows, times)


class Skeleton(NamedTuple):
    """The function is ``at_nodes @ basis.T``."""

    nodes: IntArray
    at_nodes: FloatArray  # (rows, nodes)
    basis: FloatArray  # (times, nodes)

    def holds_throughout(self, at_pairs: Callable[[IntArray, IntArray], FloatArray]) -> bool:
        """Check each row at times of its own, given the function at pairs of a row and a time.

        A sharp bend that moves with the row can lie between probes that all rows share.
        """
        n, size = len(self.at_nodes), _largest(self.at_nodes)[:, 0]
        for part in blocks(max(SCATTERED * n, FEWEST_SCATTERED), self.basis.shape[1]):
            steps = np.arange(part.start, part.stop)
            rows, times = steps % n, (steps * GOLDEN % 1 * len(self.basis)).astype(np.intp)
            errors = np.einsum("ik,ik->i", self.at_nodes[rows], self.basis[times])
            errors -= at_pairs(rows, times)
            if not (np.abs(errors) <= 10 * TOLERANCE * size[rows]).all():
                return False
        return True


def interpolate(evaluate: Evaluate, of_row: FloatArray, of_time: FloatArray) -> Skeleton | None:
    """Find a skeleton, or None if it would take too many nodes or the values are not finite.

    Rows, or times, that are close in their features `of_row` or `of_time` must be alike.
    """
    rows, times = spread_over(of_row), spread_over(of_time)
    for _ in range(ROUNDS):
        sample = evaluate(rows, times)
        if not np.isfinite(sample).all():
            return None
        size = _largest(sample)
        q, r, order = linalg.qr(sample / size, mode="economic", pivoting=True, check_finite=False)
        rank = max(int((np.abs(r.diagonal()) > TARGET).sum()), 1)
        if rank > MOST_NODES:
            return None
        fit = _Fit(evaluate, rows, times[order[:rank]], q[:, :rank] / size, r[:rank, :rank], size)
        probes = times[_furthest(of_time[times], order[:rank])]
        at_nodes, errors = fit.on_all_rows(len(of_row), probes)
        if len(failed := _failures(errors)):
            rows = np.union1d(rows, failed)
            continue
        basis, errors = fit.at_all_times(len(of_time))
        if not len(failed := _failures(errors)):
            return Skeleton(fit.nodes, at_nodes, basis)
        times = np.union1d(times, failed)
    return None


class _Fit(NamedTuple):
    """Least squares of the sampled rows at any time, on the same rows at the nodes."""

    evaluate: Evaluate
    rows: IntArray
    nodes: IntArray
    q: FloatArray
    r: FloatArray
    size: FloatArray  # (rows, 1)

    def _weights(self, values: FloatArray) -> FloatArray:
        if not self.r[0, 0]:  # the function is 0
            return np.zeros((values.shape[1], 1))
        return linalg.blas.dtrsm(1.0, self.r, (self.q.T @ values).T, side=1, trans_a=1)

    def on_all_rows(self, n_rows: int, probes: IntArray) -> tuple[FloatArray, FloatArray]:
        """Give every row at the nodes, and its error at the probes."""
        rank, both = len(self.nodes), np.append(self.nodes, probes)
        to_errors = np.hstack(
            [self._weights(self.evaluate(self.rows, probes)), -np.eye(len(probes))]
        )
        at_nodes, errors = np.empty((n_rows, rank)), np.empty(n_rows)
        for part in blocks(n_rows, len(both)):
            values = self.evaluate(np.arange(part.start, part.stop), both)
            at_nodes[part] = values[:, :rank]
            errors[part] = np.abs(to_errors @ values.T).max(axis=0) / _largest(values)[:, 0]
        return at_nodes, errors

    def at_all_times(self, n_times: int) -> tuple[FloatArray, FloatArray]:
        """Give the weights for every time, and its error on the sampled rows."""
        at_nodes = self.evaluate(self.rows, self.nodes)
        basis, errors = np.empty((n_times, len(self.nodes))), np.empty(n_times)
        for part in blocks(n_times, len(self.rows)):
            values = self.evaluate(self.rows, np.arange(part.start, part.stop))
            basis[part] = self._weights(values)
            values -= at_nodes @ basis[part].T
            values /= self.size
            errors[part] = np.abs(values, out=values).max(axis=0)
        return basis, errors


def spread_over(features: FloatArray) -> IntArray:
    """Choose items near the Chebyshev points of each feature's range, and some at equal steps."""
    chosen = [np.linspace(0, len(features) - 1, SAMPLED // 2).astype(np.intp)]
    items, wanted = np.arange(len(features)), chebyshev.nodes(SAMPLED, 0, BINS)
    for values in features.T:
        ends = np.array([values.argmin(), values.argmax()])
        low, high = values[ends]
        if 0 < high - low < np.inf:
            table = np.full(BINS + 1, -1, dtype=np.intp)
            table[((values - low) / (high - low) * BINS).astype(np.intp)] = items
            filled = np.flatnonzero(table >= 0)
            chosen += [ends, table[filled[np.abs(filled - wanted[:, None]).argmin(axis=1)]]]
    return np.unique(np.concatenate(chosen))


def _largest(values: FloatArray) -> FloatArray:
    size = np.abs(values.T, order="C").max(axis=0)  # NumPy is slow to reduce short rows
    return np.where(size == 0, 1.0, size)[:, None]


def _furthest(points: FloatArray, taken: IntArray) -> IntArray:
    """Choose points one by one, each as far as possible from those already taken."""
    distance, chosen = np.abs(points[:, None] - points[taken]).sum(axis=2).min(axis=1), []
    for _ in range(PROBES):
        chosen.append(distance.argmax())
        distance = np.minimum(distance, np.abs(points - points[chosen[-1]]).sum(axis=1))
    return np.array(chosen)


def _failures(errors: FloatArray) -> IntArray:
    """Choose some of the items whose error is too large: the worst, and others throughout."""
    failed = np.flatnonzero(~(errors <= TOLERANCE))
    if len(failed) <= 2 * SAMPLED:
        return failed
    worst = np.argpartition(errors[failed], -SAMPLED)[-SAMPLED:]
    return np.append(failed[worst], failed[:: len(failed) // SAMPLED])
