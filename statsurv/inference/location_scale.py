"""Curves of the location-scale model, and their draws from the sampling distribution.

A row's residual is a line in log time, and every curve is the residuals' distribution read through
that line. A draw reweights the subjects and moves the coefficients as those weights would.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.location_scale.estimate import ErrorLaw, RankEstimate
from statsurv.inference.covariance import Covariance

MOST_MISSING = 0.05  # share of the draws that may fail to reach a quantile
BLOCK_CELLS = 2**18
STEEPEST = 100.0  # bounds the log of a line's slope, for rows far outside the data


class Profiles(NamedTuple):
    """Rows in the units of the rank equations, with covariates as (columns, rows)."""

    x: FloatArray
    z: FloatArray
    shift: FloatArray  # offset - log(reference time)

    @classmethod
    def of(cls, estimate: RankEstimate, columns: FloatArray, shift: FloatArray) -> "Profiles":
        """Convert (rows, coefficients) in the user's units."""
        scaled = (columns / estimate.unit - estimate.centre).T
        return cls(scaled[: estimate.n_location], scaled[estimate.n_location :], shift)


@dataclass(frozen=True)
class Curves:
    """Coefficients with a distribution of the residuals: the fit, or one draw.

    A `change` of the coefficients is applied to the residuals to first order, stretching them
    about `pivot`. Unlike adding it to `theta`, that gives the same draw in any time unit.
    """

    theta: FloatArray
    law: ErrorLaw
    change: FloatArray | None = None
    pivot: float = 0.0

    def at(self, rows: Profiles, which: str, points: FloatArray) -> FloatArray:
        """Give (rows, points) of a curve that `predict` names."""
        if which == "quantile":
            with np.errstate(over="ignore"):
                return np.exp(self.log_quantiles(rows, points))
        log_times = np.log(points, out=np.full(len(points), -np.inf), where=points > 0)
        reached = self.reached(rows, log_times)
        if which == "rmst":
            return _restricted_means(self.law, *self.lines(rows), points, reached)
        return self.law.curve(which)[reached]

    def mean(
        self, rows: Profiles, weights: FloatArray, which: str, times: FloatArray
    ) -> FloatArray:
        """Average the rows' curves."""
        size, total = max(1, BLOCK_CELLS // len(times)), np.zeros(len(times))
        for first in range(0, len(weights), size):
            block = Profiles(*(values[..., first : first + size] for values in rows))
            total += weights[first : first + size] @ self.at(block, which, times)
        return total / weights.sum()

    def log_quantiles(self, rows: Profiles, probabilities: FloatArray) -> FloatArray:
        """Give (rows, probabilities) of log time."""
        slope, level = self.lines(rows)
        return (self.law.quantiles(probabilities) - level[:, None]) / slope[:, None]

    def reached(self, rows: Profiles, log_times: FloatArray) -> IntArray:
        """Count the law's steps that each row has passed at each time."""
        slope, level = self.lines(rows)
        return self.law.reached(slope[:, None] * log_times + level[:, None])

    def beyond(self, rows: Profiles, time: float) -> BoolArray:
        """Find the rows whose residual at this time is past the largest one seen."""
        slope, level = self.lines(rows)
        log_time = np.log(time) if time > 0 else -np.inf
        return slope * log_time + level > self.law.last + self.law.allowance

    def lines(self, rows: Profiles) -> tuple[FloatArray, FloatArray]:
        """Give each row's residual as slope × log(time) + level."""
        return _lines(rows, self.theta, self.change, self.pivot)


def _lines(
    rows: Profiles, theta: FloatArray, change: FloatArray | None, pivot: float
) -> tuple[FloatArray, FloatArray]:
    p = len(rows.x)
    slope = np.exp(np.minimum(np.maximum(theta[p:] @ rows.z, -STEEPEST), STEEPEST))
    if change is None:
        return slope, slope * (rows.shift + theta[:p] @ rows.x)
    exponent = np.minimum(np.maximum(change[p:] @ rows.z, -STEEPEST), STEEPEST)
    stretch, level = np.exp(exponent), slope * (rows.shift + theta[:p] @ rows.x)
    level = (level - pivot) * stretch + pivot * (1 + exponent) + slope * (change[:p] @ rows.x)
    return slope * stretch, level


def _restricted_means(
    law: ErrorLaw, slope: FloatArray, level: FloatArray, times: FloatArray, reached: IntArray
) -> FloatArray:
    """Add the mean time of the events before each horizon to the horizon times its survival."""
    survival = law.curve("survival")
    means, mass, top = times * survival[reached], -np.diff(survival), law.steps[-1]
    # Rows with one slope share their sums, up to a factor.
    slopes, group = np.unique(slope, return_inverse=True)
    size = max(1, BLOCK_CELLS // len(mass))
    for first in range(0, len(slopes), size):
        block = slopes[first : first + size, None]
        sums = np.zeros((len(block), len(survival)))
        np.cumsum(np.exp((law.steps - top) / block) * mass, axis=1, out=sums[:, 1:])
        rows = np.flatnonzero((group >= first) & (group < first + size))
        with np.errstate(divide="ignore"):
            log_sums = np.log(sums[group[rows, None] - first, reached[rows]])
        means[rows] += np.exp(log_sums + ((top - level[rows]) / slope[rows])[:, None])
    return means


def draw_curves(
    estimate: RankEstimate, covariance: Covariance
) -> Iterator[tuple[Curves, FloatArray]]:
    """Give each draw with its subjects' weights. Nothing is solved again."""
    equation, units = estimate.equation, covariance.units
    assert units is not None
    # These rows carry their own log times, so their lines' levels are their residuals.
    fitted = Profiles(equation.x, equation.z, equation.y)
    pivot = float(np.average(estimate.point.residual, weights=equation.weight * equation.event))
    for weights, theta, change in _draw_coefficients(estimate, covariance):
        residual = _lines(fitted, theta, change, pivot)[1]
        law = ErrorLaw.of(residual, equation.event, weights[estimate.rows])
        yield Curves(theta, law, change, pivot), weights


def _draw_coefficients(
    estimate: RankEstimate, covariance: Covariance
) -> Iterator[tuple[FloatArray, FloatArray, FloatArray | None]]:
    units, plan, refits = covariance.units, covariance.resampling, covariance.replicates
    assert units is not None
    if refits is not None:
        for number, params in zip(np.flatnonzero(refits.succeeded), refits.values, strict=True):
            yield units.draw(plan.generator(int(number))), params * estimate.unit, None
    elif np.isfinite(covariance.matrix).all():
        influence, rng = estimate.influence() * estimate.unit, plan.generator(0)
        for _ in range(plan.n_boot):
            weights = units.draw(rng)
            yield weights, estimate.theta, (weights - units.weights) @ influence


def spread(centre: FloatArray, draws: Iterable[FloatArray]) -> FloatArray:
    """Give the draws' standard deviation, one draw at a time. Too many NaN draws give NaN."""
    count, total, squares, tried = *np.zeros((3, *centre.shape)), 0
    with np.errstate(all="ignore"):
        for draw in draws:
            gap = draw - centre
            known = np.isfinite(gap)
            gap[~known] = 0.0
            count, total, squares, tried = count + known, total + gap, squares + gap**2, tried + 1
        variance = np.maximum(squares - total**2 / count, 0.0) / (count - 1)
    return np.where(count >= max(2, (1 - MOST_MISSING) * tried), np.sqrt(variance), np.nan)
