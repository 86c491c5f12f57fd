"""The conditional pseudo-likelihood of the shape index."""

from dataclasses import dataclass

import numpy as np

from statsurv._core import shape_size as kernels
from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.estimation.shape_size.records import Records
from statsurv.estimation.shape_size.sphere import DirectionObjective

TIME_BINS = 8  # in one bandwidth
# A kernel spans four nodes each way and has variance 16/9. Reading through a spline adds 1/3, so
# this many nodes make a bandwidth of the same variance. Linear binning in time adds 1/3 as well.
NODES_PER_BANDWIDTH = np.sqrt(16 + 3)
BINS_PER_BANDWIDTH = np.sqrt(TIME_BINS**2 + 3)
_TAPS = (1 - (np.arange(TIME_BINS) / TIME_BINS) ** 2) ** 3 * (BINS_PER_BANDWIDTH / TIME_BINS)


def bandwidths(n: float, multiplier: float) -> tuple[float, float]:
    """Give the bandwidths for an index of SD 1, and for time as a rank between 0 and 1."""
    # Smoothing over skewed covariates biases the direction by the square of the first. At this
    # rate the bias falls as fast as the standard error.
    return 4 * multiplier * n ** (-1 / 4), 0.5 * n ** (-2 / 15)


@saved("shape-size.likelihood")
@dataclass(frozen=True)
class ShapeLikelihood:
    """The parts of the objective that do not change with the weights."""

    records: Records
    x: FloatArray  # (records, columns) whitened covariates, in nodes
    when: FloatArray  # (events,) in time bins
    full: bool

    @classmethod
    def of(
        cls, records: Records, x: FloatArray, counts: FloatArray, bandwidth: float, full: bool
    ) -> "ShapeLikelihood":
        """Lay out whitened covariates. Time enters by its rank, so its scale cannot matter."""
        in_index, in_time = bandwidths(counts.sum(), bandwidth)
        when = records.by_event(records.ranks(counts)) * (BINS_PER_BANDWIDTH / in_time)
        scaled = np.asfortranarray(x[records.subject] * (NODES_PER_BANDWIDTH / in_index))
        return cls(records, scaled, when, full)

    def objective(self, weights: FloatArray) -> DirectionObjective:
        """Give the log pseudo-likelihood per event."""
        records, mass = self.records, self.records.mass(weights)
        of_events = mass[records.events]
        total = of_events.sum()

        def evaluate(direction: FloatArray) -> tuple[float, FloatArray]:
            rate, integral, slope = kernels.shape_terms(
                self.x @ direction, mass, records.tied, records.gone, self.when, _TAPS, self.full
            )
            return (of_events @ np.log(rate, out=rate) - integral) / total, slope @ self.x / total

        return evaluate
