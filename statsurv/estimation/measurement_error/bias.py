"""The relative biases of the marker's coefficient, which the induced hazard only approximates."""

import numpy as np

from statsurv.estimation.measurement_error.induced import InducedEstimate
from statsurv.estimation.time_terms.risks import ExactRisks, Ranges

MOST_EVENTS = 256  # that are averaged over
INFLATION = 0.3  # from simulations with 2 to 8 examinations


def attenuation(estimate: InducedEstimate) -> float:
    """Estimate the share that is lost by ignoring that survivors are a selected group.

    What the measurements leave unknown of the marker acts as an omitted frailty, whose log has the
    variance β²v. At a cumulative hazard H that divides a log hazard ratio by about 1 + β²vH.
    """
    seen, predictor, (baseline,) = (
        estimate.problem.follow_up,
        estimate.predictor,
        estimate.baselines,
    )
    failed = np.flatnonzero(~seen.censored)
    chosen = failed[np.argsort(seen.right[failed], kind="stable")][
        :: 1 + len(failed) // MOST_EVENTS
    ]
    rows = np.flatnonzero(np.isin(seen.subject, chosen))
    size, subject = len(seen.times), seen.subject[rows]
    keys, first = baseline.stratum * size + baseline.ticks, seen.stratum[subject] * size
    lo, hi = (keys.searchsorted(first + end[rows], "right") for end in (seen.start, seen.stop))
    opens = np.diff(baseline.stratum, prepend=-1) != 0
    cells = ExactRisks(predictor, estimate.params, Ranges(rows, lo, hi, baseline.ticks, opens))
    hazard = np.bincount(subject, cells.by_row(baseline.jumps)[0])[chosen]
    variance = predictor.calibration.at_pairs(chosen, seen.right[chosen])[1]
    excess = estimate.params[0] ** 2 * variance * hazard
    return float(np.average(excess / (1 + excess), weights=estimate.problem.weights[chosen]))


def inflation(estimate: InducedEstimate) -> float:
    """Estimate the share that is gained by updating the marker within the events' intervals.

    It grows with the share of events whose interval holds several measurements, and with the share
    of the marker's variance that the measurements leave unknown.
    """
    seen, calibration = estimate.problem.follow_up, estimate.predictor.calibration
    failed = np.flatnonzero(~seen.censored)
    subject = np.repeat(np.arange(len(seen.left)), np.diff(calibration.measurements.first))
    is_inside = (seen.left[subject] <= calibration.seen) & (calibration.seen < seen.right[subject])
    is_wide = np.bincount(subject, is_inside)[failed] > 1
    if not is_wide.any():
        return 0.0
    wide = failed[is_wide][:: 1 + is_wide.sum() // MOST_EVENTS]
    mean, variance = calibration.at_pairs(wide, seen.right[wide])
    return float(INFLATION * is_wide.mean() * variance.mean() / (variance.mean() + mean.var()))
