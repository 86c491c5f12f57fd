"""Quantiles of a step curve, with limits from its pointwise ones."""

import numpy as np

from statsurv._typing import FloatArray
from statsurv.inference.curves.bands import Band
from statsurv.inference.curves.steps import InvertedBand, finite

FLAT = 1e-8  # a curve this near to a probability lies on it


def inverted(
    curve: tuple[FloatArray, FloatArray],
    band: tuple[FloatArray, Band],
    probabilities: FloatArray,
    last: float,
    *,
    falls: bool,
) -> InvertedBand:
    """Invert a curve and its band, each given with its times. Follow-up ends at `last`."""

    def reached(times: FloatArray, values: FloatArray) -> FloatArray:
        """Where the curve lies flat on a probability, give the middle of that stretch."""
        highest = np.maximum.accumulate(np.nan_to_num(1 - values if falls else values))
        reaches = np.append(times, np.inf)[np.searchsorted(highest, probabilities * (1 - FLAT))]
        passes = np.append(times, last)[np.searchsorted(highest, probabilities * (1 + FLAT))]
        return (reaches + passes) / 2

    estimate = reached(*curve)

    def crossings(alpha: float) -> tuple[FloatArray, FloatArray]:
        lower, upper = (reached(band[0], limit) for limit in band[1].limits(alpha))
        early, late = (lower, upper) if falls else (upper, lower)
        return np.minimum(early, estimate), np.maximum(late, estimate)

    return InvertedBand(finite(estimate), crossings)
