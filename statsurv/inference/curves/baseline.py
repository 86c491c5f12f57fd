"""Step baselines and their smoothed rates, as tidy frames."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from statsurv._checks import fits_in_memory, warn
from statsurv._typing import FloatArray
from statsurv.inference.covariance import NO_COVARIANCE
from statsurv.inference.curves import hazard_curves
from statsurv.inference.curves.accumulation import UNBOUNDED, Accumulation, Rows, Steps
from statsurv.inference.curves.bands import Band, Bounded, Envelope, WaldBand, as_index, tidy
from statsurv.inference.curves.baseline_rate import BaselineRate
from statsurv.inference.curves.hazard import HazardCurves
from statsurv.inference.curves.hazard_band import HazardBand
from statsurv.inference.curves.hazard_curves import Group
from statsurv.inference.curves.smoothing import RateBand
from statsurv.transformations import Logarithmic

MOST_BASELINE_TIMES = 1000
NO_INTERVALS = "The baseline has no intervals, since remove_data() has removed the data."


def cumulative(curves: HazardCurves, times: FloatArray | None, alpha: float) -> pd.DataFrame:
    """Tabulate each baseline at covariates and offset zero."""
    if times is not None:
        curves.check_times(times)
    groups = [_at_zero(curves, *key) for key in _keys(curves, times)]
    grids = [_own_times(group.causes[0].steps) if times is None else times for group in groups]

    def values(groups: list[Group]) -> FloatArray:
        pairs = zip(groups, grids, strict=True)
        return np.hstack([hazard_curves.values(group, "cumhaz", at) for group, at in pairs])

    def errors(groups: list[Group]) -> FloatArray:
        return np.hstack(
            hazard_curves.standard_errors(groups, "cumhaz", grids, curves.delta_method)
        )

    if curves.covariance.units is None:
        if curves.covariance.kind != NO_COVARIANCE:
            warn(NO_INTERVALS)
        estimate = values(groups)
        return _frame(curves, grids, WaldBand(estimate, estimate * np.nan), alpha)
    versions = curves.versions(groups, times)
    bands = [WaldBand(values(one), errors(one), "log") for one in versions]
    band: Band = Envelope(values(groups), bands) if len(bands) > 1 else bands[0]
    if curves.has_few_uncertain_jumps(groups):
        band = Bounded(band, partial(_bounds, HazardBand.of(versions, curves.delta_method), grids))
    return _frame(curves, grids, band, alpha)


def smoothed(
    curves: HazardCurves,
    times: FloatArray | None,
    bandwidth: float | None,
    kernel: str,
    alpha: float,
) -> pd.DataFrame:
    """Tabulate each baseline's rate."""
    rates = _rates(curves, _keys(curves, times))
    grids = [rate.default_times() if times is None else times for rate in rates]
    smoothers = [rate.smoother(kernel, bandwidth) for rate in rates]
    bands = list(map(BaselineRate.band, rates, smoothers, grids))
    band = RateBand(*np.hstack([(one.estimate, one.se, one.nearby) for one in bands]))
    if np.isnan(band.estimate).any():
        warn("The smoothed hazard is NaN at times outside follow-up.")
    frame = _frame(curves, grids, band, alpha)
    frame.attrs["bandwidths"] = [smoother.bandwidth for smoother in smoothers]
    return frame


def _keys(curves: HazardCurves, times: FloatArray | None = None) -> list[tuple[int, int]]:
    """List each baseline's cause and stratum, if that many curves at these times fit."""
    baselines = curves.estimate.baselines
    strata, causes = range(len(baselines[0].first) - 1), range(len(baselines))
    cells = 8 * len(strata) * len(causes) * (1 if times is None else len(times))
    fits_in_memory("This table", cells, "Ask for fewer times.")
    return [(cause, stratum) for stratum in strata for cause in causes]


def _at_zero(curves: HazardCurves, cause: int, stratum: int) -> Group:
    steps = replace(curves.stratum_steps(cause, stratum), transformation=Logarithmic(0.0))
    params, only, zero = curves.params[steps.baseline.columns], np.arange(1), np.zeros(1)
    source = Rows(np.zeros((1, len(params))), zero, zero - np.inf, zero + np.inf, params)
    return Group(only, [Accumulation.of(steps, source, only, np.arange(2))])


def _rates(curves: HazardCurves, keys: list[tuple[int, int]]) -> list[BaselineRate]:
    delta_method, seen = curves.delta_method, curves.estimate.problem.follow_up
    stop = (
        np.minimum(seen.stop, seen.by_row(seen.left)) if curves.is_interval_censored else seen.stop
    )
    begun = seen.observed_from
    start, stop = np.maximum(seen.times[[begun, np.maximum(stop, begun)]], 0.0)
    weights, spans = seen.by_row(delta_method.units.weights), {}
    for stratum, _, rows, _ in hazard_curves.by_stratum(seen.stratum, seen.subject):
        observed = rows[seen.stop[rows] > begun[rows]]
        spans[stratum] = start[observed], stop[observed], weights[observed]
    return [BaselineRate(curves.stratum_steps(*key), delta_method, *spans[key[1]]) for key in keys]


def _frame(curves: HazardCurves, grids: list[FloatArray], band: Band, alpha: float) -> pd.DataFrame:
    """Lay out the baselines, whose values at their own times lie end to end in `band`."""
    for baseline in curves.estimate.baselines:
        eta = baseline.centre @ curves.params[baseline.columns] + baseline.shift
        if np.abs(eta).max(initial=0.0) > np.log(UNBOUNDED) - 30:
            warn(
                "Covariates of zero lie so far from the data that the baseline may overflow "
                "to 0 or infinity. Centre them, or use predict()."
            )
    frame = tidy({}, "time", np.concatenate(grids), band, alpha)
    causes, strata = np.repeat(_keys(curves), list(map(len, grids)), axis=0).T
    if curves.cause_labels is not None:
        frame.insert(0, "cause", as_index(curves.cause_labels)[causes])
    if curves.schema.strata is not None:
        frame.insert(0, "stratum", as_index(curves.schema.strata.labels)[strata])
    return frame


def _own_times(steps: Steps) -> FloatArray:
    """Give the times of a stratum's jumps, or 0 if it has none."""
    times = steps.times[steps.grid(MOST_BASELINE_TIMES + 1)[1:] - 1]
    times = np.append(times, steps.infinite_from) if np.isfinite(steps.infinite_from) else times
    return times if len(times) else np.zeros(1)


def _bounds(
    hazards: list[HazardBand], grids: list[FloatArray], alpha: float
) -> tuple[FloatArray, FloatArray]:
    pairs = zip(hazards, grids, strict=True)
    lower, upper = np.concatenate([one.bounds("cumhaz", at, alpha) for one, at in pairs], axis=2)
    return lower, upper
