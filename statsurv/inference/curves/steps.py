"""Step curves: their values, areas and quantiles, whichever model made them.

A curve with m jumps has m + 1 *levels*; level 0 holds from time 0 until the first jump. The *grid*
holds the sorted levels, from 0, at which a curve is evaluated. With every level on it all is
exact. With fewer, the curve is taken as linear between them in a guide, such as its baseline.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.follow_up import count_up_to
from statsurv.inference.curves.bands import critical_value

ROUNDING = 1e-12  # a curve this close to a target has reached it


def from_hazard(which: str, cumhaz: FloatArray) -> FloatArray:
    """Turn a cumulative hazard into another curve; for "rmst", into the one to integrate."""
    if which in ("survival", "rmst"):
        return np.exp(-cumhaz)
    return -np.expm1(-cumhaz) if which == "cif" else cumhaz


def hazard_derivative(which: str, cumhaz: FloatArray) -> FloatArray:
    """Give the derivative of `from_hazard`."""
    if which in ("survival", "rmst"):
        return -np.exp(-cumhaz)
    return np.exp(-cumhaz) if which == "cif" else np.ones_like(cumhaz)


def thin(most: int, *scales: FloatArray) -> IntArray:
    """Choose at most `most` positions, both ends included, spread evenly on each rising scale."""
    size = len(scales[0])
    if size <= most:
        return np.arange(size)
    each = (most - 1) // len(scales)
    chosen = [np.searchsorted(one, np.linspace(one[0], one[-1], each)) for one in scales]
    return np.unique(np.concatenate([*chosen, [size - 1]]))


def trace(times: FloatArray, last: float, most: int = 300) -> FloatArray:
    """Choose times that trace a curve with these sorted jumps, from 0 to `last`."""
    shown = times[thin(most - 2, np.arange(len(times), dtype=float), times)]
    return np.unique(np.concatenate([[0.0], shown, [last]]))


@dataclass(frozen=True)
class Heights:
    """Takes a curve's values on the grid, along the last axis, to those at some times."""

    grid: IntArray
    at: IntArray  # the grid point that holds at each time

    @classmethod
    def of(cls, jump_times: FloatArray, times: FloatArray, grid: IntArray) -> "Heights":
        """Add to `grid` those that these times need."""
        levels = count_up_to(jump_times, times)
        grid = np.union1d(grid[grid < levels.max()], np.append(levels, 0))
        return cls(grid, np.searchsorted(grid, levels))

    def __call__(self, values: FloatArray) -> FloatArray:
        return values[..., self.at]

    @cached_property
    def matrix(self) -> FloatArray:
        """The same map, (grid, times)."""
        return self(np.eye(len(self.grid)))


@dataclass(frozen=True)
class Areas(Heights):
    """Takes a curve's values on the grid to its integrals from 0 to some times."""

    # How much of the time between two grid points each of them stands for.
    before: FloatArray
    after: FloatArray
    rest: FloatArray  # from the last jump to each time

    @classmethod
    def under(
        cls, jump_times: FloatArray, times: FloatArray, grid: IntArray, guide: FloatArray
    ) -> "Areas":
        """Add to `grid` those that these times need. `guide` rises, and has every level."""
        heights = Heights.of(jump_times, times, grid)
        grid, starts = heights.grid, np.append(0.0, jump_times[: heights.grid[-1]])
        cell = np.repeat(np.arange(len(grid) - 1), np.diff(grid))
        risen, rise = guide[: len(cell)] - guide[grid][cell], np.diff(guide[grid])[cell]
        later = np.diff(starts) * np.divide(risen, rise, out=np.zeros(len(cell)), where=rise > 0)
        after = np.bincount(cell, later, len(grid) - 1)
        rest = np.maximum(times - starts[grid[heights.at]], 0.0)
        return cls(grid, heights.at, np.diff(starts[grid]) - after, after, rest)

    def __call__(self, values: FloatArray) -> FloatArray:
        areas = np.zeros_like(values)
        cells = values[..., :-1] * self.before + values[..., 1:] * self.after
        np.cumsum(cells, axis=-1, out=areas[..., 1:])
        return areas[..., self.at] + values[..., self.at] * self.rest


def first_reached(
    values: FloatArray, targets: FloatArray, grid: IntArray, guide: FloatArray
) -> IntArray:
    """Find the first level at which each curve reaches each positive target: (curves, targets).

    `values`, (curves, grid), start at 0. A target that is never reached gives ``len(guide)``.
    """
    highest, found = np.fmax.accumulate(values, axis=1), []
    curves = np.arange(len(values))
    for target in targets * (1 - ROUNDING):
        short = (highest < target).sum(axis=1)
        above = np.minimum(short, len(grid) - 1)
        low, high, left, right = (
            values[curves, short - 1],
            values[curves, above],
            grid[short - 1],
            grid[above],
        )
        with np.errstate(all="ignore"):
            needed = guide[left] + (target - low) / (high - low) * (guide[right] - guide[left])
        level = np.clip(np.searchsorted(guide, needed), left + 1, right)
        found.append(np.where(short == len(grid), len(guide), level))
    return np.column_stack(found)


@dataclass(frozen=True)
class InvertedBand:
    """Quantiles, with the times at which the limits of their curve reach the same probability.

    A limit that is never reached is NaN. `se` is the 95% interval's width, in standard errors.
    """

    estimate: FloatArray
    crossings: Callable[[float], tuple[FloatArray, FloatArray]]  # of alpha; inf for never

    @property
    def se(self) -> FloatArray:
        lower, upper = self._usual
        return (upper - lower) / (2 * critical_value(0.05))

    def limits(self, alpha: float) -> tuple[FloatArray, FloatArray]:
        return self._usual if alpha == 0.05 else self._limits(alpha)

    @cached_property
    def _usual(self) -> tuple[FloatArray, FloatArray]:
        return self._limits(0.05)

    def _limits(self, alpha: float) -> tuple[FloatArray, FloatArray]:
        lower, upper = self.crossings(alpha)
        return finite(lower), finite(upper)


def finite(times: FloatArray) -> FloatArray:
    """Show a time that never comes as NaN."""
    return np.where(np.isfinite(times), times, np.nan)
