"""Sums over time of functions that are smooth in time, at a cost that is free of the jumps.

Time is cut into *panels*, on each of which a function is interpolated at a few of the panel's own
times. A sum over any range of jumps is then a few values of the function, with weights that are
differences of running sums.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from statsurv._core import panels as kernels
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation import chebyshev

REDUNDANT = 1e-13  # of a time's Lagrange values, the part that the chosen times do not give


@dataclass(frozen=True)
class Panel:
    """A function's values at some sorted times are about ``weights @ values[chosen]``."""

    chosen: IntArray  # (size,)
    weights: FloatArray  # (times, size)

    @classmethod
    def of(cls, times: FloatArray, size: int) -> Self:
        """Choose the times that best stand in for Chebyshev's points. With few, it is exact."""
        chosen, weights = np.zeros(size, dtype=np.intp), np.zeros((len(times), size))
        if len(times) <= size:
            chosen[: len(times)] = np.arange(len(times))
            return cls(chosen, np.eye(len(times), size))
        basis = chebyshev.basis(times, size, times[0], times[-1])
        triangle, order = linalg.qr(basis.T, mode="r", pivoting=True, check_finite=False)
        rank = np.count_nonzero(np.abs(triangle.diagonal()) > REDUNDANT)
        chosen[:rank] = order[:rank]
        weights[order, :rank] = triangle[:rank].T @ np.linalg.inv(triangle[:rank, :rank]).T
        return cls(chosen, weights)


def halve(times: FloatArray) -> int:
    """Count the sorted times that lie in the first half of their range."""
    return int(times.searchsorted((times[0] + times[-1]) / 2).clip(1, len(times) - 1))


@dataclass(frozen=True)
class Ranges:
    """Ranges of points, each within a panel. See `_core.panels`."""

    point: IntArray
    weights: FloatArray
    low: IntArray
    high: IntArray

    @classmethod
    def of(
        cls,
        points: IntArray,
        sizes: IntArray,
        weights: FloatArray,
        ranges: Sequence[IntArray],
    ) -> Self:
        """Take the points and weights of panels of these sizes, laid end to end.

        `ranges` holds each one's panel, and where it begins and ends among the panel's points.
        """
        (panel, begin, end), starts = ranges, sizes.cumsum() - sizes
        opening = (starts + np.arange(len(sizes)))[panel]
        padded = np.insert(weights, starts, 0.0, axis=0)
        indices = np.insert(points, starts, -1), opening + begin, opening + end
        point, low, high = (one.astype(np.intp, copy=False) for one in indices)
        return cls(point, padded, low, high)

    @cached_property
    def from_opening(self) -> Self:
        """The ranges, each begun where its panel does."""
        openings = np.flatnonzero(self.point < 0)
        return replace(self, low=openings[openings.searchsorted(self.low, "right") - 1])

    def sums(self, values: FloatArray) -> FloatArray:
        """Sum a value of each point, times its weights, over each range: (ranges, size)."""
        out, work = np.empty((len(self.low), self.weights.shape[1])), np.empty_like(self.weights)
        values = np.ascontiguousarray(values)
        kernels.sum_ranges(self.point, self.weights, self.low, self.high, values, work, out)
        return out

    def spread(self, values: FloatArray, n_points: int) -> FloatArray:
        """Interpolate each range's values at its points, and add up the ranges."""
        out, work = np.zeros(n_points), np.empty_like(self.weights)
        values = np.ascontiguousarray(values)
        kernels.spread_ranges(self.point, self.weights, self.low, self.high, values, work, out)
        return out


def expand_runs(first: IntArray, sizes: IntArray) -> tuple[IntArray, IntArray]:
    """List the members of runs of consecutive numbers: the run of each, and its number."""
    run = np.repeat(np.arange(len(sizes)), sizes)
    return run, np.arange(len(run)) + (first - sizes.cumsum() + sizes)[run]
