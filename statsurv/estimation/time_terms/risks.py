"""The matrix of exp(η) for rows that each cover a range of times, which is never held.

For a product predictor it is cut into *panels* of time, within which no row's η changes by much.
Each panel is interpolated from a few of its times, so that sums over it are running sums.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from statsurv._core import low_rank, matrices
from statsurv._progress import slowly
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.predictor import BLOCK_CELLS, Block, Varying
from statsurv.estimation.time_terms import skeleton
from statsurv.estimation.time_terms.factors import Factors

FEWEST_CELLS = 2**17  # rows × times, below which it is as fast to visit them all
FEWEST_ROWS = 100
WIDEST = 6.0  # the change of a row's η within a panel, by whose exponential errors may grow
FEW_TIMES = 12  # a panel with no more has them all for nodes
MOST_KEPT = 2**25  # values at the nodes; further ones are computed again for each sum
MOST_FEATURES = 3
LARGEST_ETA = 700.0
MOST_BLOCK_ROWS = 1024
ENTRY_BAND = 128  # ranges that begin within this many columns of each other may share a block


def is_worth_interpolating(n_rows: int, n_times: int) -> bool:
    """Tell whether a product predictor has too many cells to visit each."""
    return n_rows >= FEWEST_ROWS and n_rows * n_times >= FEWEST_CELLS


@dataclass(frozen=True)
class Ranges:
    """Range i has the covariates of ``row[i]``, and covers lo[i] <= j < hi[i] in one stratum."""

    row: IntArray
    lo: IntArray
    hi: IntArray
    ticks: IntArray  # of each column j
    opens: BoolArray  # whether a column is the first of its stratum
    in_order: bool = False  # the columns are in order of time, whatever their `ticks`

    @cached_property
    def by_end(self) -> "tuple[IntArray, Ranges]":
        """The order of the ranges that are not empty, by `hi`, and those ranges."""
        order = np.flatnonzero(self.lo < self.hi)
        order = order[np.argsort(self.hi[order], kind="stable")]
        return order, replace(self, row=self.row[order], lo=self.lo[order], hi=self.hi[order])

    @cached_property
    def late(self) -> IntArray:
        """The ranges that begin after their stratum does, ordered by `lo`."""
        late = np.flatnonzero(~self.opens[self.lo])
        return late[np.argsort(self.lo[late], kind="stable")]

    @cached_property
    def by_tick(self) -> IntArray:
        """The columns in order of time."""
        return (
            np.arange(len(self.ticks)) if self.in_order else np.argsort(self.ticks, kind="stable")
        )

    @cached_property
    def tiles(self) -> list[tuple[IntArray, slice]]:
        """Cover the ranges with rectangles. No range is in two."""
        rows = np.flatnonzero(self.lo < self.hi)
        rows = rows[np.lexsort((self.hi[rows], self.lo[rows] // ENTRY_BAND))]
        tiles = []
        while len(rows):
            ahead = rows[:MOST_BLOCK_ROWS]
            lo, hi = np.minimum.accumulate(self.lo[ahead]), np.maximum.accumulate(self.hi[ahead])
            cells = (hi - lo) * np.arange(1, len(ahead) + 1)
            size = min(max(int(cells.searchsorted(BLOCK_CELLS)), 16), len(ahead))
            tiles.append((rows[:size], slice(lo[size - 1], hi[size - 1])))
            rows = rows[size:]
        return tiles


class Risks(ABC):
    """Cell (i, j) is exp(η) of range i at column j, or 0 outside the range."""

    @abstractmethod
    def by_row(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Sum the cells times a value of each column, and the same times ∇η, for each range."""

    @abstractmethod
    def by_time(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Sum the cells times a weight of each range, and the same times ∇η, for each column."""


class RunningRisks(Risks):
    """Risks whose sums are running sums, and so cheap enough to be taken one at a time."""

    @abstractmethod
    def times(self, values: FloatArray) -> FloatArray:
        """Multiply by values of the columns: (columns, k) gives (ranges, k)."""

    @abstractmethod
    def transposed_times(self, weights: FloatArray) -> FloatArray:
        """Multiply the transpose by weights of the ranges: (ranges, k) gives (columns, k)."""

    @abstractmethod
    def ever_added(self, weights: FloatArray) -> FloatArray | None:
        """Give the totals of `by_time` with nothing taken away, which bounds their rounding.

        None says that nothing is taken away.
        """

    @abstractmethod
    def outer(self, weights: FloatArray, values: FloatArray) -> FloatArray:
        """Sum the cells × their range's weight × their column's value × ∇η ∇η'."""

    def curvature(self, weights: FloatArray, values: FloatArray) -> FloatArray | float:
        """Sum the same with ∇²η in place of ∇η ∇η'."""
        return 0.0


@dataclass(frozen=True)
class ExactRisks(Risks):
    """It visits every cell, a block at a time."""

    predictor: Varying
    params: FloatArray
    ranges: Ranges

    def _blocks(self) -> Iterator[tuple[IntArray, slice, Block, FloatArray]]:
        ranges = self.ranges
        for part, columns in slowly(ranges.tiles):
            lo, hi = ranges.lo[part, None], ranges.hi[part, None]
            at = np.arange(columns.start, columns.stop)
            block = self.predictor.block(self.params, ranges.row[part], ranges.ticks[columns])
            yield part, columns, block, np.exp(np.where((lo <= at) & (at < hi), block.eta, -np.inf))

    def by_row(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        n = len(self.ranges.row)
        total, gradient = np.zeros(n), np.zeros((n, len(self.params)))
        for part, columns, block, cells in self._blocks():
            cells *= values[columns]
            total[part], gradient[part] = cells.sum(axis=1), block.by_row(cells)
        return total, gradient

    def by_time(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        m = len(self.ranges.ticks)
        total, moment = np.zeros(m), np.zeros((m, len(self.params)))
        for part, columns, block, cells in self._blocks():
            cells *= weights[part, None]
            total[columns] += cells.sum(axis=0)
            moment[columns] += block.by_time(cells)
        return total, moment


@dataclass(frozen=True)
class Panel:
    """Some columns and the ranges that reach them, as `_core.low_rank` takes them."""

    lo: IntArray
    hi: IntArray
    late: IntArray
    opens: BoolArray
    rows: IntArray
    columns: IntArray
    nodes: IntArray  # among all columns
    basis: FloatArray
    at_nodes: FloatArray | None


class InterpolatedRisks(RunningRisks):
    """Each sum takes a pass over the rows and columns of each panel."""

    def __init__(
        self, factors: Factors, params: FloatArray, ranges: Ranges, most_kept: int = MOST_KEPT
    ) -> None:
        self.factors, self.ranges = factors, ranges
        self.coefficients = factors.coefficients(params, ranges.row)
        self.functions = factors.functions.take(ranges.ticks, axis=0)
        self.panels: list[Panel] = []
        self._stratum, kept = ranges.opens.cumsum(), 0
        waiting = [ranges.by_tick] if len(ranges.ticks) else []
        while waiting:
            by_tick = waiting.pop()
            found = self._panel(by_tick)
            if isinstance(found, Panel):
                kept += len(found.rows) * len(found.nodes)
                self.panels.append(found if kept <= most_kept else replace(found, at_nodes=None))
            elif found is not None:
                waiting += [by_tick[found:], by_tick[:found]]

    def _panel(self, by_tick: IntArray) -> Panel | int | None:
        """Interpolate some columns, or say where to cut them. None if no range reaches them."""
        order, ranges = self.ranges.by_end
        passed = np.zeros(len(ranges.ticks) + 1, dtype=np.intp)
        passed[by_tick + 1] = 1
        columns = np.flatnonzero(passed[1:])
        np.cumsum(passed, out=passed)
        lo, hi = passed[ranges.lo], passed[ranges.hi]
        reaches = lo < hi
        rows = order[reaches]
        if not len(rows):
            return None
        if len(columns) <= FEW_TIMES:
            nodes, basis, at_nodes = columns, np.eye(len(columns)), self.at(rows, columns)
        else:
            found = _skeleton(self.coefficients.take(rows, axis=0), self.functions[by_tick])
            if isinstance(found, int):
                return found
            nodes, at_nodes = by_tick[found.nodes], found.at_nodes
            basis = np.empty_like(found.basis)
            basis[passed[by_tick]] = found.basis
        opens = np.diff(self._stratum[columns], prepend=-1) != 0
        late = ranges.late[reaches[ranges.late]]
        late = (reaches.cumsum(dtype=np.intp) - 1)[late[~opens[lo[late]]]]
        return Panel(lo[reaches], hi[reaches], late, opens, rows, columns, nodes, basis, at_nodes)

    def at(self, rows: IntArray, columns: IntArray) -> FloatArray:
        """Give exp(η) exactly, whether or not the ranges cover the columns."""
        return _exp(self.coefficients.take(rows, axis=0) @ self.functions[columns].T)

    def _product(self, values: FloatArray, by_row: bool, subtract: bool = True) -> FloatArray:
        kernel = low_rank.sum_by_row if by_row else low_rank.sum_by_column
        size = len(self.ranges.row if by_row else self.ranges.ticks)
        values, out = np.ascontiguousarray(values), np.zeros((size, values.shape[1]))
        for one in self.panels if out.size else ():
            at_nodes = self.at(one.rows, one.nodes) if one.at_nodes is None else one.at_nodes
            late, running = (
                one.late[: None if subtract else 0],
                np.empty((out.shape[1], len(one.nodes))),
            )
            layout = one.lo, one.hi, late, one.opens, one.rows, one.columns
            kernel(*layout, at_nodes, one.basis, values, running, out)
        return out

    def times(self, values: FloatArray) -> FloatArray:
        return self._product(values, by_row=True)

    def transposed_times(self, weights: FloatArray) -> FloatArray:
        return self._product(weights, by_row=False)

    def ever_added(self, weights: FloatArray) -> FloatArray | None:
        if not any(len(panel.late) for panel in self.panels):
            return None
        return self._product(weights[:, None], by_row=False, subtract=False)[:, 0]

    def by_row(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        sums = self.times(self.functions * values[:, None])
        return sums[:, 0], self.factors.gradient(self.ranges.row, sums)

    def by_time(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        factors = self.factors
        weighted = np.empty((len(weights), 1 + len(factors.function)))
        weighted[:, 0] = weights
        np.multiply(self._of_row, weights[:, None], out=weighted[:, 1:])
        sums = self.transposed_times(weighted)
        return sums[:, 0], (sums[:, 1:] * self.functions[:, factors.function]) @ factors.adding

    @property
    def _of_row(self) -> FloatArray:
        return self.factors.of_row.take(self.ranges.row, axis=0)

    def outer(self, weights: FloatArray, values: FloatArray) -> FloatArray:
        factors, x = self.factors, self._of_row
        outer, used = np.empty((x.shape[1],) * 2), np.unique(factors.function)
        parts = {k: x[:, factors.products[k]] for k in used}
        for place, a in enumerate(used):
            scaled = self.functions[:, used[place:]] * (self.functions[:, a] * values)[:, None]
            weighted = parts[a].T * weights
            for b, sums in zip(used[place:], self.times(scaled).T, strict=True):
                block = (weighted * sums) @ parts[b]
                outer[np.ix_(factors.products[a], factors.products[b])] = block
                outer[np.ix_(factors.products[b], factors.products[a])] = block.T
        return factors.adding.T @ outer @ factors.adding


def _exp(eta: FloatArray) -> FloatArray:
    risk = np.empty(eta.shape)
    matrices.exp(np.minimum(eta, LARGEST_ETA, out=eta).ravel(), risk.ravel())
    return risk


def _skeleton(coefficients: FloatArray, functions: FloatArray) -> skeleton.Skeleton | int:
    """Interpolate ``exp(coefficients @ functions.T)``, or say where to cut its times."""
    middle = functions[len(functions) // 2]
    slopes, changes = np.ascontiguousarray(coefficients[:, 1:]), (functions - middle)[:, 1:]
    if not np.isfinite(slopes.sum() + changes.sum()):
        return skeleton.Skeleton(
            np.zeros(1, np.intp), np.full((len(slopes), 1), np.nan), np.ones((len(changes), 1))
        )
    of_row, of_time = _features(slopes, changes)
    extreme = np.unique([[0, *one(of_row, axis=0)] for one in (np.argmin, np.argmax)])
    eta = slopes[extreme] @ changes.T
    if (widths := np.ptp(eta, axis=1)).max() > WIDEST:
        moved = np.abs(np.diff(eta[widths.argmax()])).cumsum()
        return int(moved.searchsorted(moved[-1] / 2)) + 1

    def evaluate(rows: IntArray, times: IntArray) -> FloatArray:
        return _exp(slopes.take(rows, axis=0) @ changes.take(times, axis=0).T)

    found = skeleton.interpolate(evaluate, of_row, of_time)
    if found is None:
        return len(functions) // 2
    np.multiply(found.at_nodes, _exp(coefficients @ middle)[:, None], out=found.at_nodes)
    return found


def _features(slopes: FloatArray, changes: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Give the leading singular vectors of ``slopes @ changes.T``, for the rows and the times.

    Each function counts by its range as well, since one that is rarely active has a small norm.
    """
    if slopes.shape[1] < 2:
        return slopes, changes
    roots = []
    for one in (slopes, changes):
        ends = one[np.append(one.argmin(axis=0), one.argmax(axis=0))]
        values, vectors = np.linalg.eigh(one.T @ one / len(one) + ends.T @ ends / len(ends))
        roots.append(vectors * np.sqrt(values.clip(0)))
    left, values, right = np.linalg.svd(roots[0].T @ roots[1])
    kept = np.flatnonzero(values > 1e-6 * values[0])[:MOST_FEATURES]
    of_row, of_time = roots[1] @ right[kept].T, roots[0] @ left[:, kept]
    return (of_row.T @ slopes.T).T, (of_time.T @ changes.T).T
