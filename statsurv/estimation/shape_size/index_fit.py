"""The direction of a single index, and how a bootstrap replicate finds it again."""

from dataclasses import dataclass

import numpy as np

from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.estimation.shape_size.sphere import DirectionObjective, Peak, climb, search

WIDEST_GAP = 0.5  # in SDs of the index
SMALLEST_GROUP = 0.1  # share of the subjects on either side of a gap that counts


@saved("shape-size.index-fit")
@dataclass(frozen=True)
class IndexFit:
    """The highest peak of an objective, then any that could beat it under other weights."""

    peaks: list[Peak]
    even: bool  # the objective ignores the sign
    # The index falls into separate groups, so an unknown link absorbs the distance between them.
    split: bool

    @classmethod
    def of(
        cls,
        objective: DirectionObjective,
        start: FloatArray | None,
        guess: FloatArray,
        *,
        even: bool,
        margin: float,
        x: FloatArray,
        counts: FloatArray,
        maxiter: int,
        tol: float,
    ) -> "IndexFit":
        """Climb from `start`, or else search. Keep the peaks within `margin` of the highest."""
        several = len(guess) > 1
        if several and start is not None and start.any():
            peaks = [climb(objective, start, maxiter, tol)]
        else:
            peaks = search(objective, guess, even, maxiter, tol)
        rivals = [peak for peak in peaks[1:] if several and peak.value > peaks[0].value - margin]
        split = several and _has_gap(x @ peaks[0].direction, counts)
        return cls([peaks[0], *rivals], even, split)

    @property
    def best(self) -> Peak:
        return self.peaks[0]

    def again(self, objective: DirectionObjective, maxiter: int, tol: float) -> Peak:
        """Maximize the same objective under other weights."""
        if self.split:
            # The estimate may be a stationary point whatever the weights, and hold a climb there.
            return search(objective, self.best.direction, self.even, maxiter, tol, climbs=2)[0]
        ends = (
            climb(objective, peak.direction, maxiter, tol, peak.inverse_curvature)
            for peak in self.peaks
        )
        return max(ends, key=lambda peak: peak.value)


def _has_gap(index: FloatArray, counts: FloatArray) -> bool:
    order = np.argsort(index)
    below = np.cumsum(counts[order])[:-1] / counts.sum()
    central = np.minimum(below, 1 - below) >= SMALLEST_GROUP
    return bool((np.diff(index[order])[central] > WIDEST_GAP).any())
