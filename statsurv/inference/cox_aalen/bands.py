"""Confidence intervals for a cumulative hazard whose increments have both signs."""

from dataclasses import dataclass

import numpy as np

from statsurv._typing import FloatArray
from statsurv.inference.curves.bands import WaldBand


@dataclass(frozen=True)
class ShiftedLogBand:
    """Normal intervals on the scale of log(cumulative hazard + shift).

    A sum of positive increments is skewed, and the log scale suits it. One in which they cancel is
    nearly symmetric, and may be estimated as 0. The shift is what has cancelled, so the scale is
    the log of the sum of the increments' sizes, and moves between those two cases.
    """

    wald: WaldBand  # the intervals without a shift
    shift: FloatArray
    least: float = 0.0  # that the cumulative hazard can be

    @property
    def estimate(self) -> FloatArray:
        return self.wald.estimate

    @property
    def se(self) -> FloatArray:
        return self.wald.se

    @np.errstate(all="ignore")
    def limits(self, alpha: float) -> tuple[FloatArray, FloatArray]:
        scale, top, cumhaz, se = self.wald.scale, self.wald.top, self.estimate, self.se
        if scale != "log":
            survival = cumhaz / top if scale == "survival" else 1 - cumhaz / top
            cumhaz, se = -np.log(survival), se / (top * survival)
        shifted = np.array(WaldBand(cumhaz + self.shift, se, "log").limits(alpha))
        ends = np.maximum(shifted - self.shift, self.least)
        if scale != "log":
            ends = top * (np.exp(-ends[::-1]) if scale == "survival" else -np.expm1(-ends))
        lower, upper = np.where(
            (self.shift > 0) & np.isfinite(cumhaz), ends, self.wald.limits(alpha)
        )
        return np.minimum(lower, self.estimate), np.maximum(upper, self.estimate)
