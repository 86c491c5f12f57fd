"""Curves in time from a continuous-mark fit, with their derivatives in its coefficients."""

from collections.abc import Iterator

import numpy as np

from statsurv._typing import FloatArray
from statsurv.data.schema import NewRows
from statsurv.estimation.continuous_mark.sieve import Nodes
from statsurv.estimation.continuous_mark.solver import MarkEstimate
from statsurv.estimation.continuous_mark.surface import Periods, Surface

BLOCK = 2048  # curves
BISECTIONS = 50
SLOPE_STEP = 1e-6  # relative


class MarkCurves:
    """Some rows' incidence P, over the marks that `nodes` cover. It is flat after the data."""

    def __init__(self, estimate: MarkEstimate, nodes: Nodes, rows: NewRows) -> None:
        self._sieve, self._rows = estimate.sieve, rows
        self._surface = Surface(estimate.sieve, estimate.theta, nodes)
        self._z = np.where(rows.valid[rows.curve, None], rows.exog[""] - estimate.centre, 0.0)
        self._n_curves, self._last = len(rows.index), estimate.sieve.edges[-1]

    def _periods(self, times: FloatArray, lost: bool = False) -> Iterator[Periods]:
        """Cut each curve's rows off at its own time. With `lost`, they integrate P up to it."""
        rows = self._rows
        cuts = np.searchsorted(rows.curve, np.arange(0, self._n_curves + BLOCK, BLOCK))
        for at in map(slice, cuts, cuts[1:]):
            horizon = times[rows.curve[at]]
            stop = np.minimum(rows.stop[at], horizon).clip(0.0, self._last)
            start = rows.start[at].clip(0.0, stop)
            sieve = self._sieve
            exposure = (
                sieve.time_lost(start, stop, horizon) if lost else sieve.exposure(start, stop)
            )
            yield Periods(rows.curve[at], self._z[at], rows.offset[at], exposure)

    def _at(self, times: FloatArray, lost: bool = False) -> FloatArray:
        return np.concatenate([self._surface.incidence(one) for one in self._periods(times, lost)])

    def incidence(self, times: FloatArray) -> FloatArray:
        """Give P, which may exceed 1: (curves, times)."""
        if self._rows.is_path:
            return np.column_stack([self._at(np.full(self._n_curves, time)) for time in times])
        exposure = self._sieve.exposure(np.zeros(len(times)), np.minimum(times, self._last))
        ratios = self._surface.ratios(self._z, self._rows.offset)
        return ratios @ exposure.read(self._surface.table).T

    def values(self, which: str, points: FloatArray) -> FloatArray:
        """Give any kind of curve, (curves, points)."""
        if which == "quantile":
            return np.column_stack([self._reaching(level) for level in points])
        if which == "rmst":
            horizons = np.fmin(points[:, None], self._reaching(1.0))
            return np.column_stack([one - self._at(one, lost=True) for one in horizons])
        chance = np.minimum(self.incidence(points), 1.0)
        if which == "cumhaz":
            return -np.log1p(-chance)
        return 1 - chance if which == "survival" else chance

    def gradients(self, which: str, points: FloatArray, values: FloatArray) -> Iterator[FloatArray]:
        """Differentiate these `values` at each point in turn: (curves, coefficients).

        "density" is P itself. Any other curve has no slope where it is clipped at P = 1.
        """
        end = np.inf if which in ("density", "quantile") else self._reaching(1.0)
        for point, value in zip(points, values.T, strict=True):
            times = np.full(self._n_curves, point)
            slope = np.full(self._n_curves, 1.0 if which in ("cif", "density") else -1.0)
            if which == "quantile":
                times, step = np.nan_to_num(value), SLOPE_STEP * value
                slope *= step / (point - self._at(np.nan_to_num(value - step)))
            elif which == "rmst":
                times = np.fmin(times, end)
            else:
                slope = np.exp(value) if which == "cumhaz" else slope
                slope[point > end] = 0.0
            blocks = self._periods(times, lost=which == "rmst")
            gradient = np.vstack([self._surface.differentiate(one).gradient for one in blocks])
            yield gradient * slope[:, None]

    def _reaching(self, level: float) -> FloatArray:
        """Find when each P reaches a level; NaN if it never does."""
        low, high = np.zeros(self._n_curves), np.full(self._n_curves, self._last)
        reached = self._at(high) >= level
        for _ in range(BISECTIONS if reached.any() else 0):
            middle = (low + high) / 2
            above = self._at(middle) >= level
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return np.where(reached, high, np.nan)
