"""Curves of the location-scale model, and their draws from the sampling distribution.

A row's residual is a line in log time, and every curve is the residuals' distribution read through
that line. A draw reweights the subjects and moves the coefficients as those weights would.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from statsurv._typing import FloatArray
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
class Draws:
    """A batch of draws, or the fit alone. Every result has the draws along its first axis.

    A `change` of the coefficients is applied to the residuals to first order, stretching them
    about `pivot`. Unlike adding it to `theta`, that gives the same draw in any time unit.
    """

    theta: FloatArray  # (draws, k)
    laws: list[ErrorLaw]
    change: FloatArray | None = None  # (draws, k)
    pivot: float = 0.0
    weights: FloatArray | None = None  # (draws, subjects)

    def split(self, cells: int) -> Iterator["Draws"]:
        """Cut the batch so that results with so many cells for each draw stay small."""
        size = max(1, BLOCK_CELLS // max(cells, 1))
        for first in range(0, len(self.laws), size):
            fields = ("theta", "laws", "change", "weights")
            held = {name: getattr(self, name) for name in fields if getattr(self, name) is not None}
            yield replace(self, **{name: one[first : first + size] for name, one in held.items()})

    def lines(self, rows: Profiles) -> tuple[FloatArray, FloatArray]:
        """Give each row's residual as slope × log(time) + level."""
        p = len(rows.x)
        slope = np.exp(np.clip(self.theta[:, p:] @ rows.z, -STEEPEST, STEEPEST))
        level = slope * (rows.shift + self.theta[:, :p] @ rows.x)
        if self.change is None:
            return slope, level
        exponent = np.clip(self.change[:, p:] @ rows.z, -STEEPEST, STEEPEST)
        stretch = np.exp(exponent)
        level = (level - self.pivot) * stretch + self.pivot * (1 + exponent)
        return slope * stretch, level + slope * (self.change[:, :p] @ rows.x)

    def residuals(self, rows: Profiles, log_times: FloatArray) -> FloatArray:
        """Give (draws, rows, times)."""
        slope, level = self.lines(rows)
        return slope[..., None] * log_times + level[..., None]

    def read(self, residuals: FloatArray, which: str) -> FloatArray:
        """Read "cumhaz", "survival" or "cif" at each draw's residuals."""
        pairs = zip(self.laws, residuals, strict=True)
        return np.array([law.curve(which)[law.reached(own)] for law, own in pairs])

    def at(self, rows: Profiles, which: str, points: FloatArray) -> FloatArray:
        """Give (draws, rows, points) of a curve that `predict` names."""
        if which == "quantile":
            with np.errstate(over="ignore"):
                return np.exp(self.log_quantiles(rows, points))
        if which == "rmst":
            each = zip(self.laws, *self.lines(rows), strict=True)
            return np.array([_restricted_means(law, a, b, points) for law, a, b in each])
        return self.read(self.residuals(rows, log_of(points)), which)

    def log_quantiles(self, rows: Profiles, probabilities: FloatArray) -> FloatArray:
        """Give (draws, rows, probabilities) of log time."""
        slope, level = self.lines(rows)
        residuals = np.array([law.quantiles(probabilities) for law in self.laws])
        return (residuals[:, None] - level[..., None]) / slope[..., None]

    def mean(self, rows: Profiles, which: str, times: FloatArray) -> FloatArray:
        """Average the subjects' curves with each draw's weights: (draws, times)."""
        assert self.weights is not None
        shares = self.weights / self.weights.sum(axis=1, keepdims=True)
        size, total = max(1, BLOCK_CELLS // len(times)), np.zeros((len(shares), len(times)))
        for first in range(0, shares.shape[1], size):
            part = slice(first, first + size)
            block = Profiles(*(values[..., part] for values in rows))
            total += (shares[:, None, part] @ self.at(block, which, times))[:, 0]
        return total


def log_of(times: FloatArray) -> FloatArray:
    """Give log times, with -inf for 0."""
    return np.log(times, out=np.full(len(times), -np.inf), where=times > 0)


def _restricted_means(
    law: ErrorLaw, slope: FloatArray, level: FloatArray, times: FloatArray
) -> FloatArray:
    """Add the mean time of the events before each horizon to the horizon times its survival."""
    survival = law.curve("survival")
    reached = law.reached(slope[:, None] * log_of(times) + level[:, None])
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


def draw_curves(estimate: RankEstimate, covariance: Covariance) -> Iterator[Draws]:
    """Give the draws in batches. Nothing is solved again."""
    equation, ends = estimate.equation, estimate.equation.with_entries()
    # These rows carry their own log times, so their lines' levels are their residuals.
    fitted = Profiles(ends.x, ends.z, ends.y)
    pivot = float(np.average(estimate.point.residual, weights=equation.weight * equation.event))
    for theta, change, weights in _draw_coefficients(estimate, covariance):
        batch = Draws(theta, [], change, pivot, weights)
        each = zip(batch.lines(fitted)[1], weights.take(estimate.rows, axis=1), strict=True)
        laws = [ErrorLaw.of(one, ends.event, equation.signed(own)) for one, own in each]
        yield replace(batch, laws=laws)


def _draw_coefficients(
    estimate: RankEstimate, covariance: Covariance
) -> Iterator[tuple[FloatArray, FloatArray | None, FloatArray]]:
    units, plan, refits = covariance.units, covariance.resampling, covariance.replicates
    assert units is not None
    size = max(1, BLOCK_CELLS // len(units.weights))
    if refits is not None:
        numbers = np.flatnonzero(refits.succeeded).tolist()
        for first in range(0, len(numbers), size):
            streams = map(plan.generator, numbers[first : first + size])
            weights = np.array([units.draw(rng) for rng in streams])
            yield refits.values[first : first + size] * estimate.unit, None, weights
    elif np.isfinite(covariance.matrix).all():
        influence, rng = estimate.influence() * estimate.unit, plan.generator(0)
        for first in range(0, plan.n_boot, size):
            weights = np.array([units.draw(rng) for _ in range(min(size, plan.n_boot - first))])
            theta = np.tile(estimate.theta, (len(weights), 1))
            yield theta, (weights - units.weights) @ influence, weights


def spread(centre: FloatArray, batches: Iterable[FloatArray]) -> FloatArray:
    """Give the draws' standard deviation, a batch at a time. Too many NaN draws give NaN."""
    count, total, squares = np.zeros((3, *centre.shape))
    tried = 0
    with np.errstate(all="ignore"):
        for batch in batches:
            known = np.isfinite(batch - centre)
            gaps = np.where(known, batch - centre, 0.0)
            tried += len(batch)
            count += known.sum(axis=0)
            total += gaps.sum(axis=0)
            squares += (gaps**2).sum(axis=0)
        variance = np.maximum(squares - total**2 / count, 0.0) / (count - 1)
        return np.where(count >= max(2, (1 - MOST_MISSING) * tried), np.sqrt(variance), np.nan)
