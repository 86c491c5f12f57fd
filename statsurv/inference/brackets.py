"""What interval censoring adds to the uncertainty of a curve.

The information on the jumps that the maximum chose leaves out two things. The data place a jump
only within a gap between visits, so a band must hold the curve with its jumps at either end. And
each level stands for the visits over a stretch of time, across which the true curve rises.
"""

from dataclasses import replace

import numpy as np

from statsurv._typing import FloatArray
from statsurv.estimation.follow_up import RELATIVE_TIE
from statsurv.inference.accumulation import Steps

# A level's added variance, as a share of the square of the curve's rise across its stretch.
BLUR = 1 / 12


def latest(steps: Steps, last_seen: float) -> Steps:
    """Place every jump as late as the data allow, and an infinite one never.

    `last_seen` is the last time at which anyone in the stratum was known to be event-free.
    """
    return replace(steps, falls=np.inf, blur=_blur(steps, last_seen))


def earliest(steps: Steps, last_seen: float) -> Steps:
    """Place every jump as early as the data allow."""
    times = np.minimum(just_after(gap_starts(steps)), steps.times)
    falls = min(float(just_after(np.array(last_seen))), steps.falls)
    falls = falls if np.isfinite(steps.falls) else np.inf
    return replace(steps, times=times, falls=falls, blur=_blur(steps, last_seen))


def just_after(times: FloatArray) -> FloatArray:
    """Give the first times that are not tied with these."""
    return np.maximum(times * (1 + 3 * RELATIVE_TIE), np.finfo(float).tiny)


def gap_starts(steps: Steps) -> FloatArray:
    """Give the time after which each jump may lie; its own time if that is exact."""
    earliest = steps.baseline.earliest
    starts = steps.times if earliest is None else earliest[steps.own]
    return np.maximum(starts, np.append(0.0, steps.times[:-1])[: len(starts)])


def _blur(steps: Steps, last_seen: float) -> FloatArray:
    """Give the standard deviation to add to each level. It is 0 for visits on a schedule."""
    if not len(steps.times):
        return np.zeros(1)
    ends = np.append(gap_starts(steps)[1:], max(last_seen, steps.times[-1]))
    middles, levels = np.append(0.0, (steps.times + ends) / 2), steps.levels
    after = np.minimum(np.arange(2, len(levels) + 1), len(levels) - 1)
    run = middles[after] - middles[:-1]
    rate = (levels[after] - levels[:-1]) / np.where(run > 0, run, 1.0)
    return np.append(0.0, np.sqrt(BLUR) * rate * (ends - steps.times))
