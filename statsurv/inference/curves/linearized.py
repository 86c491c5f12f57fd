"""One kind of curve at some times, and its derivatives in the coefficients and the jumps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from statsurv._typing import FloatArray, IntArray
from statsurv.inference.curves.accumulation import UNBOUNDED, Accumulation, Steps
from statsurv.inference.curves.steps import Areas, Heights, from_hazard, hazard_slope, thin

MOST_KNOTS = 300  # for derivatives, beside those of the requested times
EXACT_CELLS = 2**25  # curves × jumps, up to which a restricted mean visits every jump
FEWEST_AREA_KNOTS = 600  # beyond that


@dataclass(frozen=True)
class Reading:
    """How one baseline's totals at some knots become a curve at some times."""

    steps: Steps
    which: str
    times: FloatArray
    read: Heights

    @classmethod
    def of(cls, steps: Steps, which: str, times: FloatArray, knots: IntArray) -> "Reading":
        if which != "rmst":
            return cls(steps, which, times, Heights.of(steps.times, times, knots))
        horizons = np.minimum(times, steps.falls)
        return cls(steps, which, times, Areas.under(steps.times, horizons, knots, steps.levels))

    @classmethod
    def for_values(cls, curves: Accumulation, which: str, times: FloatArray) -> "Reading":
        knots = np.zeros(1, dtype=np.intp)
        if which == "rmst":
            most = max(FEWEST_AREA_KNOTS, EXACT_CELLS // len(curves.rows))
            knots = curves.steps.knots(most, times.max())
        return cls.of(curves.steps, which, times, knots)

    @classmethod
    def for_slopes(cls, curves: Accumulation, which: str, times: FloatArray) -> "Reading":
        steps, bends = curves.steps, curves.bends
        bends = bends[steps.times[bends - 1] <= times.max()]
        knots = bends[thin(MOST_KNOTS, bends.astype(float), steps.levels[bends])]
        if which == "rmst":
            knots = np.union1d(knots, steps.knots(MOST_KNOTS, times.max()))
        return cls.of(steps, which, times, knots)

    @property
    def n_cells(self) -> int:
        """The number of runs of jumps between the knots."""
        return len(self.read.knots) - 1

    def values(self, totals: FloatArray) -> FloatArray:
        """Give the curves, (curves, times), from their totals at the knots."""
        values = self.read(from_hazard(self.which, self._cumhaz(totals)))
        if self.which != "rmst" and np.isfinite(self.steps.falls):
            values[:, self.steps.has_fallen(self.times)] = from_hazard(self.which, np.array(np.inf))
        return values

    def linearize(self, curves: Accumulation) -> "Linearized":
        totals, slopes = curves.with_slopes(self.read.knots)
        pull = hazard_slope(self.which, self._cumhaz(totals))
        if not self.steps.transformation.is_identity:
            pull *= self.steps.transformation.derivative(np.minimum(totals, UNBOUNDED))
        return Linearized(self, totals, slopes, pull)

    def _cumhaz(self, totals: FloatArray) -> FloatArray:
        if totals[:, -1].max() > UNBOUNDED:
            totals = np.where(totals > UNBOUNDED, np.inf, totals)
        return self.steps.transformation(totals)


@dataclass(frozen=True)
class Linearized:
    """Some curves at a reading's knots. Jumps between two knots are taken to err together."""

    reading: Reading
    totals: FloatArray  # (curves, knots)
    slopes: FloatArray  # (params, curves, knots)
    pull: FloatArray  # (curves, knots) the derivative of the curve in the total

    @cached_property
    def _risks(self) -> FloatArray:
        """The mean of exp(η) between each pair of knots."""
        rise = np.diff(self.reading.steps.levels[self.reading.read.knots])
        return np.diff(self.totals, axis=1) / np.where(rise > 0, rise, 1.0)

    def gradient(self) -> FloatArray:
        """Give derivatives in the coefficients, then the cells: (curves, times, params + cells)."""
        read, p = self.reading.read, len(self.slopes)
        gradient = np.empty((len(self.totals), len(read.at), p + self.reading.n_cells))
        gradient[..., :p] = np.moveaxis(read(self.slopes * self.pull), 0, 2)
        from_end = self.pull[:, None, :0:-1] * read.matrix.T[:, :0:-1]
        np.multiply(from_end.cumsum(axis=2)[..., ::-1], self._risks[:, None], out=gradient[..., p:])
        return gradient

    def summed_gradient(self, weights: FloatArray) -> FloatArray:
        """Give the derivatives of a weighted sum, not yet read: (params + cells, knots)."""
        pull = self.pull * weights[:, None]
        in_params = np.einsum("pck,ck->pk", self.slopes, pull)
        return np.vstack([in_params, np.triu(self._risks.T @ pull, 1)])

    def blur(self) -> FloatArray:
        """Give the error of each curve that comes from that of the baseline's level."""
        read, blur = self.reading.read, self.reading.steps.blur
        error = np.zeros_like(self.totals)
        if blur is not None and self.reading.which != "rmst":  # in an area it averages out
            error[:, 1:] = self.pull[:, 1:] * self._risks * blur[read.knots[1:]]
        return error[:, read.at]
