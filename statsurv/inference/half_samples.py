"""A bootstrap that keeps each unit with probability one half."""

from dataclasses import dataclass

import numpy as np

from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.inference.units import Units

TRACE = 0.01  # the weight of a unit that is left out, so that every replicate has an estimate


@saved("half-samples")
@dataclass(frozen=True)
class HalfSamples(Units):
    """Units whose bootstrap weights are about 0 or 2, with mean and variance 1 like Exp(1).

    Like the jackknife, this shows what happens without an influential unit. Exponential weights
    seldom do, and give too small a variance where a few units sway the estimate.
    """

    def draw(self, rng: np.random.Generator) -> FloatArray:
        kept = rng.binomial(self.copies.round().astype(np.int64), 0.5)
        return self._reweighted(TRACE * self.copies + 2 * (1 - TRACE) * kept)
