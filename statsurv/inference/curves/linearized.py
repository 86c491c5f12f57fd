"""One kind of curve at some times, and its derivatives in the coefficients and the jumps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsurv._typing import FloatArray, IntArray
from statsurv.inference.curves.accumulation import UNBOUNDED, Accumulation, Steps
from statsurv.inference.curves.steps import Areas, Heights, from_hazard, hazard_derivative, thin

MAX_GRID = 300  # for derivatives, beside those of the requested times
EXACT_CELLS = 2**25  # curves × jumps, up to which a restricted mean visits every jump
MIN_AREA_GRID = 600  # beyond that


@dataclass(frozen=True)
class Functional:
    """How one baseline's totals on a grid become a curve at some times."""

    steps: Steps
    which: str
    times: FloatArray
    read: Heights

    @classmethod
    def of(cls, steps: Steps, which: str, times: FloatArray, grid: IntArray) -> "Functional":
        if which != "rmst":
            return cls(steps, which, times, Heights.of(steps.times, times, grid))
        horizons = np.minimum(times, steps.infinite_from)
        return cls(steps, which, times, Areas.under(steps.times, horizons, grid, steps.levels))

    @classmethod
    def for_values(cls, curves: Accumulation, which: str, times: FloatArray) -> "Functional":
        grid = np.zeros(1, dtype=np.intp)
        if which == "rmst":
            most = max(MIN_AREA_GRID, EXACT_CELLS // len(curves.rows))
            grid = curves.steps.grid(most, times.max())
        return cls.of(curves.steps, which, times, grid)

    @classmethod
    def for_gradients(cls, curves: Accumulation, which: str, times: FloatArray) -> "Functional":
        steps, breakpoints = curves.steps, curves.breakpoints
        breakpoints = breakpoints[steps.times[breakpoints - 1] <= times.max()]
        grid = breakpoints[thin(MAX_GRID, breakpoints.astype(float), steps.levels[breakpoints])]
        if which == "rmst":
            grid = np.union1d(grid, steps.grid(MAX_GRID, times.max()))
        return cls.of(steps, which, times, grid)

    @property
    def n_cells(self) -> int:
        """The number of runs of jumps between the grid points."""
        return len(self.read.grid) - 1

    def values(self, totals: FloatArray) -> FloatArray:
        """Give the curves, (curves, times), from their totals on the grid."""
        values = self.read(from_hazard(self.which, self._cumhaz(totals)))
        if self.which != "rmst" and np.isfinite(self.steps.infinite_from):
            values[:, self.steps.is_infinite(self.times)] = from_hazard(
                self.which, np.array(np.inf)
            )
        return values

    def linearize(self, curves: Accumulation) -> "Linearized":
        totals, gradients = curves.with_gradients(self.read.grid)
        derivative = hazard_derivative(self.which, self._cumhaz(totals))
        if not self.steps.transformation.is_identity:
            derivative *= self.steps.transformation.derivative(np.minimum(totals, UNBOUNDED))
        return Linearized(self, totals, gradients, derivative)

    def _cumhaz(self, totals: FloatArray) -> FloatArray:
        if totals[:, -1].max() > UNBOUNDED:
            totals = np.where(totals > UNBOUNDED, np.inf, totals)
        return self.steps.transformation(totals)


@dataclass(frozen=True)
class Linearized:
    """Some curves on a functional's grid. Jumps between two of its points err together."""

    functional: Functional
    totals: FloatArray  # (curves, grid)
    gradients: FloatArray  # (params, curves, grid)
    derivative: FloatArray  # (curves, grid) the derivative of the curve in the total

    @cached_property
    def _risks(self) -> FloatArray:
        """The mean of exp(η) between each pair of grid points."""
        rise = np.diff(self.functional.steps.levels[self.functional.read.grid])
        return np.diff(self.totals, axis=1) / np.where(rise > 0, rise, 1.0)

    def gradient(self) -> FloatArray:
        """Give derivatives in the coefficients, then the cells: (curves, times, params + cells)."""
        read, p = self.functional.read, len(self.gradients)
        gradient = np.empty((len(self.totals), len(read.at), p + self.functional.n_cells))
        gradient[..., :p] = np.moveaxis(read(self.gradients * self.derivative), 0, 2)
        from_end = self.derivative[:, None, :0:-1] * read.matrix.T[:, :0:-1]
        np.multiply(from_end.cumsum(axis=2)[..., ::-1], self._risks[:, None], out=gradient[..., p:])
        return gradient

    def summed_gradient(self, weights: FloatArray) -> FloatArray:
        """Give the derivatives of a weighted sum, not yet read: (params + cells, grid)."""
        derivative = self.derivative * weights[:, None]
        in_params = np.einsum("pck,ck->pk", self.gradients, derivative)
        return np.vstack([in_params, np.triu(self._risks.T @ derivative, 1)])

    def level_error(self) -> FloatArray:
        """Give the error of each curve that comes from that of the baseline's level."""
        read, level_sd = self.functional.read, self.functional.steps.level_sd
        error = np.zeros_like(self.totals)
        if level_sd is not None and self.functional.which != "rmst":  # in an area it averages out
            error[:, 1:] = self.derivative[:, 1:] * self._risks * level_sd[read.grid[1:]]
        return error[:, read.at]
