"""The cumulative hazard at covariates and offset zero, and its smoothed rate."""

import numpy as np
import pandas as pd

from statsurv._checks import warn
from statsurv._typing import FloatArray
from statsurv.inference.curves.bands import WaldBand, tidy
from statsurv.inference.curves.baseline import NO_INTERVALS
from statsurv.inference.curves.baseline_rate import FEW_AT_RISK, N_TIMES
from statsurv.inference.curves.smoothing import RateBand, Smoother, choose_bandwidth
from statsurv.inference.location_scale.curves import LocationScaleCurves, thinned
from statsurv.inference.location_scale.draws import spread

RATE_BINS = 1000


def _baseline_times(curves: LocationScaleCurves, residual: FloatArray) -> FloatArray:
    """Give the times at which a subject with covariates of zero has these residuals."""
    log_times = curves.estimate.uncentred(residual) + np.log(curves.reference_time)
    if np.abs(log_times).max() > np.log(np.finfo(float).max) / 4:
        raise ValueError(
            "Covariates of zero lie so far from the data that the baseline is out of range. "
            "Centre them, or use get_prediction."
        )
    return np.exp(log_times)


def _count_from(ordered: FloatArray, times: FloatArray) -> FloatArray:
    return (len(ordered) - ordered.searchsorted(times)).astype(float)


def cumulative(curves: LocationScaleCurves, times: FloatArray | None, alpha: float) -> pd.DataFrame:
    row = curves.at_zero(-np.log(curves.reference_time))
    curves.check_start(row)
    if times is None:
        points = _baseline_times(curves, thinned(curves.estimate.law.steps))
    else:
        points = times
        curves.check_reach(row, points.max())
    if curves.covariance.units is None:
        warn(NO_INTERVALS)
        estimate = curves.fitted.at(row, "cumhaz", points)[0]
        return tidy({}, "time", points, WaldBand(estimate, estimate * np.nan), alpha)
    band = curves.hazard_band(lambda draws: draws.at(row, "cumhaz", points), "cumhaz")
    return tidy({}, "time", points, band, alpha)


def smoothed(
    curves: LocationScaleCurves,
    times: FloatArray | None,
    bandwidth: float | None,
    kernel: str,
    alpha: float,
) -> pd.DataFrame:
    width = np.nan if bandwidth is None else bandwidth
    draws, row = curves.draws(RATE_BINS), curves.at_zero(-np.log(curves.reference_time))
    ends = _baseline_times(curves, np.sort(curves.estimate.point.residual))
    last = ends[-FEW_AT_RISK if len(ends) > 4 * FEW_AT_RISK else -1]
    first = float(curves.first_times(row)[0]) if curves.estimate.truncation.matters else 0.0
    points = np.linspace(first, last, N_TIMES) if times is None else times
    # Each draw jumps at its own times, so all are gathered into the same narrow bins.
    edges = np.linspace(first, last, RATE_BINS + 1)
    jumps = np.diff(curves.fitted.at(row, "cumhaz", edges)[0, 0])
    drawn = np.vstack(
        [np.empty((0, len(edges))), *(b.at(row, "cumhaz", edges)[:, 0] for b in draws)]
    )
    smoother = Smoother((edges[1:] + edges[:-1]) / 2, first, last, width, kernel)
    if bandwidth is None:
        if len(drawn) < 2:
            raise ValueError("Choosing a bandwidth needs standard errors. Pass bandwidth=.")
        entries = np.exp(curves.estimate.uncentred(np.sort(curves.estimate.point.entry_residual)))
        entries *= curves.reference_time
        smoother = choose_bandwidth(
            smoother,
            jumps,
            lambda at: _count_from(ends, at) - _count_from(entries, at),
            lambda cuts: np.cov(np.diff(drawn[:, cuts]), rowvar=False),
        )
    inside = (first <= points) & (points <= last)
    if not inside.all():
        span = f"before {first:g} and after {last:g}" if first else f"after {last:g}"
        warn(f"The smoothed hazard is NaN {span}, where few subjects are at risk.")
    rate, se, nearby = np.full((3, len(points)), np.nan)
    nearby[inside], rate[inside] = smoother.rates(jumps, points[inside])
    se[inside] = spread(rate[inside], [np.diff(drawn) @ smoother.weights(points[inside]).T])
    frame = tidy({}, "time", points, RateBand(np.maximum(rate, 0.0), se, nearby), alpha)
    frame.attrs["bandwidths"] = [smoother.bandwidth]
    return frame
