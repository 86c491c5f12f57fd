"""S(t) = Σ λ exp(η), summed over a baseline's jumps up to t, for rows that were not fitted."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from statsurv._progress import slowly
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.data.time_terms import ProductPaths
from statsurv.estimation.follow_up import count_up_to
from statsurv.estimation.hazard import Baseline
from statsurv.estimation.time_terms.risks import is_worth_interpolating
from statsurv.inference.curves.steps import thin
from statsurv.inference.curves.time_terms import InterpolatedTotals
from statsurv.transformations import Transformation

CELLS = 2**18  # numbers in a block of work
LARGEST_ETA = 300.0  # so that a variance, of order exp(2η), stays finite
POOLED_ETA = 0.002  # averaging η within this range moves a mean curve by about 1e-7
UNBOUNDED = 1e100  # a total beyond this may have met that cap, and is infinite for all purposes


@dataclass(frozen=True)
class Steps:
    """One stratum's part of a baseline."""

    baseline: Baseline
    stratum: int
    transformation: Transformation
    position: int  # of its first jump, among those of all baselines
    times: FloatArray  # from when each jump counts
    infinite_from: float  # the time of an infinite jump
    level_sd: FloatArray | None = None  # an error in each level, beside that of the jumps

    @classmethod
    def of(cls, baseline: Baseline, stratum: int, jumps_before: int) -> "Steps":
        first, last = baseline.first[stratum : stratum + 2]
        falls = np.inf if baseline.falls is None else baseline.falls[stratum]
        times = baseline.times[first:last]
        return cls(baseline, stratum, baseline.transformation, jumps_before + first, times, falls)

    @property
    def own(self) -> slice:
        """Where it lies in the baseline's arrays."""
        return slice(*self.baseline.first[self.stratum : self.stratum + 2])

    @cached_property
    def levels(self) -> FloatArray:
        return np.append(0.0, np.cumsum(self.baseline.jumps[self.own]))

    @cached_property
    def level_times(self) -> FloatArray:
        """When each level begins, and then when the infinite one does."""
        return np.concatenate([[0.0], self.times, [self.infinite_from]])

    def is_infinite(self, times: FloatArray) -> BoolArray:
        return count_up_to(np.array([self.infinite_from]), times) > 0

    def sums(self, grid: IntArray, n_jumps: int) -> sparse.csc_array:
        """Give the loadings, on all baselines' jumps, that add up those between grid points."""
        jumps = self.position + np.arange(grid[-1])
        return sparse.csc_array((np.ones(len(jumps)), jumps, grid), (n_jumps, len(grid) - 1))

    def grid(self, most: int, until: float = np.inf) -> IntArray:
        """Choose levels that follow any subject's curve well, however early it falls."""
        size = int(np.searchsorted(self.times, until, side="right")) + 1
        starts = np.append(0.0, self.times[: size - 1])
        return thin(most, np.sqrt(np.arange(size)), starts, self.levels[:size])


@dataclass(frozen=True)
class Rows:
    """Rows that hold on (start, stop], with the coefficients of one baseline."""

    # An array, or a function of pairs of a row and one of the baseline's jumps.
    x: FloatArray | Callable[[IntArray, IntArray], FloatArray]
    offset: FloatArray
    start: FloatArray
    stop: FloatArray
    params: FloatArray

    @cached_property
    def _interpolated(self) -> list[InterpolatedTotals]:
        return []

    def interpolated(self, baseline: Baseline) -> InterpolatedTotals:
        """Prepare the sums of terms in time, once for all parts of these rows."""
        assert isinstance(self.x, ProductPaths)
        if not self._interpolated:
            self._interpolated.append(
                InterpolatedTotals(self.x, self.offset, self.params, baseline)
            )
        return self._interpolated[0]


@dataclass(frozen=True)
class Accumulation(ABC):
    """The totals S of some curves in one stratum."""

    steps: Steps
    source: Rows
    rows: IntArray  # in `source`, ordered by curve
    first_row: IntArray  # (curves + 1,) in `rows`

    @staticmethod
    def of(steps: Steps, source: Rows, rows: IntArray, first_row: IntArray) -> "Accumulation":
        size = len(source.offset), len(steps.baseline.jumps)
        if isinstance(source.x, ProductPaths) and is_worth_interpolating(*size):
            return _ByNode(steps, source, rows, first_row)
        varies = callable(source.x) or len(steps.baseline.centre) != 1
        return (_ByJump if varies else _ByRow)(steps, source, rows, first_row)

    @abstractmethod
    def totals(self, grid: IntArray) -> FloatArray:
        """Give S at these levels: (curves, grid)."""

    @abstractmethod
    def with_gradients(self, grid: IntArray) -> tuple[FloatArray, FloatArray]:
        """Give `totals`, and their derivatives in the coefficients: (params, curves, grid)."""

    @property
    @abstractmethod
    def breakpoints(self) -> IntArray:
        """The levels between which every S is linear in the baseline."""

    def at_levels(self, levels: IntArray) -> FloatArray | None:
        """Give each curve's S at its own level, or None if that is no cheaper than `totals`."""
        return None

    def part(self, curves: slice) -> Self:
        """Keep a run of the curves."""
        ends = self.first_row[curves.start : curves.stop + 1]
        return replace(self, rows=self.rows[ends[0] : ends[-1]], first_row=ends - ends[0])

    def pooled(self, weights: FloatArray) -> tuple["Accumulation", IntArray]:
        """Merge curves that hardly differ, if that is easy. Also give what each has become."""
        return self, np.arange(len(weights))

    @property
    def _is_path(self) -> bool:
        return len(self.rows) >= len(self.first_row)

    @cached_property
    def _span(self) -> tuple[IntArray, IntArray]:
        """The levels at which each row begins and ends."""
        times, source = self.steps.baseline.times[self.steps.own], self.source
        return count_up_to(times, source.start[self.rows]), count_up_to(
            times, source.stop[self.rows]
        )

    def _own_levels(self, levels: IntArray) -> IntArray:
        """Give each row its curve's level, within its own span."""
        return levels.repeat(np.diff(self.first_row)).clip(*self._span)

    def _by_curve(self, values: FloatArray) -> FloatArray:
        return np.add.reduceat(values, self.first_row[:-1], axis=-2) if self._is_path else values

    def _risk(self, x: FloatArray, offset: FloatArray) -> FloatArray:
        eta = x @ self.source.params + (offset - self.steps.baseline.shift)
        return np.exp(np.minimum(eta, LARGEST_ETA, out=eta), out=eta)


class _ByRow(Accumulation):
    """η is constant on each row, so its total is a difference of the baseline's levels."""

    def totals(self, grid: IntArray) -> FloatArray:
        return self._by_curve(self._of_rows(grid)[1])

    def with_gradients(self, grid: IntArray) -> tuple[FloatArray, FloatArray]:
        x, totals = self._of_rows(grid)
        return self._by_curve(totals), self._by_curve(np.einsum("rp,rk->prk", x, totals, order="C"))

    def at_levels(self, levels: IntArray) -> FloatArray:
        assert not callable(self.source.x)
        x, reached = self.source.x[self.rows] - self.steps.baseline.centre, self.steps.levels
        gained = reached[self._own_levels(levels)] - reached[self._span[0]]
        return np.add.reduceat(
            self._risk(x, self.source.offset[self.rows]) * gained, self.first_row[:-1]
        )

    @cached_property
    def breakpoints(self) -> IntArray:
        changes = self._span[0] if self._is_path else np.empty(0, dtype=np.intp)
        return np.unique(changes[changes > 0])

    def pooled(self, weights: FloatArray) -> tuple[Accumulation, IntArray]:
        if self._is_path:
            return super().pooled(weights)
        source = self.source
        assert not callable(source.x)
        x, offset = source.x[self.rows], source.offset[self.rows]
        bins = np.rint((x @ source.params + offset) / POOLED_ETA)
        first, member = np.unique(bins, return_index=True, return_inverse=True)[1:]
        shares = weights / np.bincount(member, weights)[member]
        mean = sparse.csc_array((shares, member, np.arange(len(member) + 1)))
        start, stop = source.start[self.rows[first]], source.stop[self.rows[first]]
        means = Rows(mean @ x, mean @ offset, start, stop, source.params)
        return _ByRow(self.steps, means, np.arange(len(first)), np.arange(len(first) + 1)), member

    def _of_rows(self, grid: IntArray) -> tuple[FloatArray, FloatArray]:
        assert not callable(self.source.x)
        x, levels = self.source.x[self.rows] - self.steps.baseline.centre, self.steps.levels
        gained = levels[grid]
        if self._is_path:
            low, high = (levels[ends, None] for ends in self._span)
            gained = np.clip(gained, low, high) - low
        return x, self._risk(x, self.source.offset[self.rows])[:, None] * gained


class _ByJump(Accumulation):
    """η changes at every jump, so each row is evaluated at each, a block of rows at a time."""

    def totals(self, grid: IntArray) -> FloatArray:
        totals = np.zeros((len(self.rows), len(grid)))
        for part, _, gains in self._blocks(grid[-1]):
            totals[part, 1:] = _running(gains, grid)
        return self._by_curve(totals)

    def with_gradients(self, grid: IntArray) -> tuple[FloatArray, FloatArray]:
        totals = np.zeros((len(self.rows), len(grid)))
        gradients = np.zeros((len(self.source.params), *totals.shape))
        for part, x, gains in self._blocks(grid[-1]):
            totals[part, 1:] = _running(gains, grid)
            gradients[:, part, 1:] = _running(np.moveaxis(x, 2, 0) * gains, grid)
        return self._by_curve(totals), self._by_curve(gradients)

    @property
    def breakpoints(self) -> IntArray:
        return np.arange(1, len(self.steps.levels))

    def _blocks(self, count: int) -> Iterator[tuple[slice, FloatArray, FloatArray]]:
        """Give rows' centred covariates and λ exp(η) at the first `count` jumps."""
        source, baseline, order = self.source, self.steps.baseline, np.arange(count)
        jumps = self.steps.own.start + order
        centre = baseline.centre if len(baseline.centre) == 1 else baseline.centre[jumps]
        for part in slowly(list(runs(len(self.rows) if count else 0, count * len(source.params)))):
            rows = self.rows[part]
            if callable(source.x):
                x = source.x(rows.repeat(count), np.tile(jumps, len(rows)))
                x = x.reshape(len(rows), count, -1) - centre
            else:
                x = source.x[rows, None] - centre
            gains = self._risk(x, source.offset[rows, None]) * baseline.jumps[jumps]
            if self._is_path:
                gains *= (self._span[0][part, None] <= order) & (order < self._span[1][part, None])
            yield part, x, gains


class _ByNode(_ByJump):
    """For many rows with terms in time, whose risks are interpolated from a few times."""

    @cached_property
    def _shared(self) -> InterpolatedTotals:
        return self.source.interpolated(self.steps.baseline)

    @cached_property
    def _at_nodes(self) -> FloatArray | None:
        """None if a risk is so large that it must be capped, jump by jump."""
        risks = self._shared.at_nodes(self.rows)
        return risks if risks.max() < UNBOUNDED and self._shared.is_moderate else None

    def totals(self, grid: IntArray) -> FloatArray:
        if self._at_nodes is None:
            return super().totals(grid)
        return self._by_curve(self._sums(grid, gradients=False)[0])

    def with_gradients(self, grid: IntArray) -> tuple[FloatArray, FloatArray]:
        if self._at_nodes is None:
            return super().with_gradients(grid)
        sums = self._sums(grid, gradients=True)
        return self._by_curve(sums[0]), self._by_curve(self._shared.gradients(self.rows, sums))

    def at_levels(self, levels: IntArray) -> FloatArray | None:
        if self._at_nodes is None:
            return None
        totals = self._up_to(self._own_levels(levels), gradients=False)
        if self._is_path:
            totals -= self._up_to(self._span[0], gradients=False)
        return np.add.reduceat(totals[0], self.first_row[:-1])

    def _up_to(self, levels: IntArray, gradients: bool) -> FloatArray:
        """Sum up to a level of each row's own: (values, rows)."""
        assert self._at_nodes is not None
        table = self._shared.table(self.steps.own, None, gradients)
        return np.einsum("vrk,rk->vr", table[:, levels], self._at_nodes)

    def _sums(self, grid: IntArray, gradients: bool) -> FloatArray:
        assert self._at_nodes is not None
        sums = self._at_nodes @ self._shared.table(self.steps.own, grid, gradients).swapaxes(1, 2)
        if not self._is_path:
            return sums
        low, high = (self._up_to(ends, gradients)[:, :, None] for ends in self._span)
        sums = np.where(grid < self._span[1][:, None], sums, high) - low
        return np.where(grid > self._span[0][:, None], sums, 0.0)


def _running(gains: FloatArray, grid: IntArray) -> FloatArray:
    return np.add.reduceat(gains, grid[:-1], axis=-1).cumsum(axis=-1)


def runs(count: int, width: int, cells: int = CELLS) -> Iterator[slice]:
    """Cut `count` items of `width` numbers each into runs of about `cells` numbers."""
    size = max(1, cells // max(width, 1))
    return (slice(at, min(at + size, count)) for at in range(0, count, size))
