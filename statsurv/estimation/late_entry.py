"""How much it matters that nobody was watched from time 0.

The baseline has no jumps before the first subjects enter. That cancels in Cox's model. In any
other, a subject's hazard depends on all that it has accumulated, so the coefficients are biased.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from statsurv._typing import FloatArray
from statsurv.estimation.follow_up import ORIGIN
from statsurv.estimation.hazard import HazardEstimate

WATCHED = 5  # subjects, from whose entry on the baseline is taken to be seen
LARGEST_STRATA = 20  # that are looked at
STEEPEST = 50.0  # of the powers of time that are tried


@dataclass(frozen=True)
class UnseenStart:
    until: float
    bias: float  # relative, in the coefficients


def unseen_start(estimate: HazardEstimate) -> UnseenStart:
    """Extrapolate the baselines back to time 0, and judge the bias from leaving that part out."""
    problem, seen = estimate.problem, estimate.problem.follow_up
    if problem.is_proportional or (seen.entry == ORIGIN).all():
        return UnseenStart(0.0, 0.0)
    sizes = np.bincount(seen.stratum, problem.counts)
    strata = np.argsort(-sizes, kind="stable")[:LARGEST_STRATA]
    starts, biases = np.zeros((2, len(strata)))
    for i, stratum in enumerate(strata):
        inside = seen.stratum == stratum
        entered = np.bincount(seen.entry[inside], problem.counts[inside]).cumsum()
        starts[i] = max(seen.times[np.searchsorted(entered, min(WATCHED, entered[-1]))], 0.0)
        events = seen.times[seen.right[inside & ~seen.censored]]
        events = events[events > starts[i]]
        if not (starts[i] > 0 and len(events)):
            continue
        times = np.append(starts[i], np.quantile(events, [0.25, 0.75]))
        for baseline in estimate.baselines:
            own = slice(*baseline.first[stratum : stratum + 2])
            reached = np.append(0.0, baseline.jumps[own].cumsum())
            levels = reached[np.searchsorted(baseline.times[own], times, "right")]
            missed = max(_power_law_level(times, levels) - levels[0], 0.0)
            g = baseline.transformation
            # Covariates act on the selection of survivors, through G or through the other causes.
            several = len(estimate.baselines) > 1
            biases[i] += g(missed) if several else abs(np.log(g.derivative(missed)))
    worst = np.argmax(biases * sizes[strata])
    return UnseenStart(float(starts[worst]), float(np.average(biases, weights=sizes[strata])))


def _power_law_level(times: FloatArray, levels: FloatArray) -> float:
    """Give c t^k at the first of three times, where it rises as `levels` do, with k ≥ 1."""
    logs, rises = np.log(times / times[2]), levels[1:] - levels[0]
    if not rises[1] > 0:
        return 0.0

    def excess(power: float) -> float:
        first, second, _ = np.exp(power * logs)
        return float((second - first) / (1 - first) - rises[0] / rises[1])

    power = 1.0
    if excess(power) > 0:
        power = STEEPEST if excess(STEEPEST) >= 0 else brentq(excess, 1.0, STEEPEST, xtol=1e-3)
    first = np.exp(power * logs[0])
    return float(rises[1] * first / (1 - first))
