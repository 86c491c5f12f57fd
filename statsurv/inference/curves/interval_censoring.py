"""What interval censoring adds to the uncertainty of a curve.

The information on the jumps that the maximum chose leaves out two things. The data place a jump
only within a gap between visits, so a band must hold the curve with its jumps at either end. And
each level stands for the visits over a stretch of time, across which the true curve rises.
"""

from dataclasses import replace

import numpy as np

from statsurv._typing import FloatArray
from statsurv.estimation.follow_up import RELATIVE_TIE
from statsurv.inference.curves.accumulation import Steps


def latest(steps: Steps, last_seen: float) -> Steps:
    """Place every jump as late as the data allow, and an infinite one never.

    `last_seen` is the last time at which anyone in the stratum was known to be event-free.
    """
    return replace(steps, infinite_from=np.inf, level_sd=_level_sd(steps, last_seen))


def earliest(steps: Steps, last_seen: float) -> Steps:
    """Place every jump as early as the data allow.

    The first goes to time 0. Before it the estimate is 0 with no variance, and the limit of the
    next level is the only bound that is known.
    """
    starts = gap_starts(steps)
    starts[:1] = 0.0
    end = steps.infinite_from
    end = min(float(_just_after(last_seen)), end) if end < np.inf else end
    times = np.minimum(_just_after(starts), steps.times)
    return replace(steps, times=times, infinite_from=end, level_sd=_level_sd(steps, last_seen))


def _just_after(times: FloatArray | float) -> FloatArray:
    """Give the first times that are not tied with these."""
    return np.maximum(times * (1 + 3 * RELATIVE_TIE), np.finfo(float).tiny)


def gap_starts(steps: Steps) -> FloatArray:
    """Give the time after which each jump may lie; its own time if that is exact."""
    earliest = steps.baseline.earliest
    starts = steps.times if earliest is None else earliest[steps.own]
    return np.maximum(starts, np.append(0.0, steps.times[:-1])[: len(starts)])


def _level_sd(steps: Steps, last_seen: float) -> FloatArray:
    """Give the SD of a straight rise across each level's stretch: 0 for visits on a schedule."""
    if not len(steps.times):
        return np.zeros(1)
    ends = np.append(gap_starts(steps)[1:], max(last_seen, steps.times[-1]))
    middles, levels = np.append(0.0, (steps.times + ends) / 2), steps.levels
    after = np.minimum(np.arange(2, len(levels) + 1), len(levels) - 1)
    run = middles[after] - middles[:-1]
    rate = (levels[after] - levels[:-1]) / np.where(run > 0, run, 1.0)
    return np.append(0.0, rate * (ends - steps.times) / np.sqrt(12))


PLACEMENTS = (latest, earliest)
