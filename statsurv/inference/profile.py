"""The likelihood as a function of the transformation's parameter, one for each cause."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import isnan

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from statsurv._typing import FloatArray

Point = tuple[float, ...]
PRECISION = 1e-3  # of a parameter, as a share of the space between two values of the grid


@dataclass
class Profile:
    """Explores a log-likelihood, which is NaN where it cannot be found, over a sorted grid."""

    loglike: Callable[[Point], float]
    grid: FloatArray
    n_causes: int
    seen: dict[Point, float] = field(default_factory=dict)

    def at(self, point: Point) -> float:
        """Give the log-likelihood, or -inf. No point is fitted twice."""
        if point not in self.seen:
            self.seen[point] = self.loglike(point)
        return -np.inf if isnan(self.seen[point]) else self.seen[point]

    def best(self) -> Point:
        """Give the highest point on the grid that has been seen."""
        on_grid = list(filter(set(self.grid.tolist()).issuperset, self.seen))
        return max(on_grid, key=self.at) if on_grid else (float(self.grid[0]),) * self.n_causes

    def of(self, cause: int, value: float) -> float:
        """Give the highest value with one cause's parameter held, climbing along the others'."""
        if self.n_causes == 1:
            return self.at((value,))
        point = _with(self.best(), cause, value)
        while True:
            near = [
                _with(point, other, step)
                for other in range(self.n_causes)
                if other != cause
                for step in self._around(point[other])
            ]
            higher = max(near, key=self.at)
            if not self.at(higher) > self.at(point):
                return self.at(point)
            point = higher

    def curve(self, cause: int) -> FloatArray:
        """Give one cause's profile over the grid."""
        return np.array([self.of(cause, float(value)) for value in self.grid])

    def peak(self, cause: int) -> tuple[float, float]:
        """Give the place and height of one cause's maximum, which need not be on the grid."""
        centre = self.best()[cause]
        around = self._around(centre)
        low, high = around[0], around[-1]
        found = minimize_scalar(
            lambda value: min(-self.of(cause, float(value)), np.finfo(float).max ** 0.25),
            bounds=(low, high),
            options={"xatol": 10 * PRECISION * (high - low)},
        )
        height, place = max((self.of(cause, one), one) for one in (centre, float(found.x)))
        return place, height

    def interval(self, cause: int, drop: float) -> tuple[float, float]:
        """Give the outermost values within `drop` of the maximum. NaN lies beyond the grid."""
        place, height = self.peak(cause)

        def excess(value: float) -> float:
            return max(self.of(cause, float(value)) - (height - drop), -100 * drop)

        # A value whose fit failed is no evidence against it.
        values = np.union1d(self.grid[np.isfinite(self.curve(cause))], place)
        inside = np.flatnonzero([excess(value) >= 0 for value in values])

        def limit(within: int, beyond: int) -> float:
            if not 0 <= beyond < len(values):
                return 0.0 if beyond < 0 and values[0] == 0 else np.nan
            ends = values[within], values[beyond]
            return brentq(excess, *ends, xtol=PRECISION * abs(ends[1] - ends[0]))

        return limit(inside[0], inside[0] - 1), limit(inside[-1], inside[-1] + 1)

    def _around(self, value: float) -> list[float]:
        at = int(np.searchsorted(self.grid, value))
        return self.grid[max(at - 1, 0) : at + 2].tolist()


def _with(point: Point, cause: int, value: float) -> Point:
    return (*point[:cause], value, *point[cause + 1 :])
