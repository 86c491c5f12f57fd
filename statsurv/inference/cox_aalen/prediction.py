"""Predicted curves, their standard errors, and their averages over a sample.

A curve uses the running maximum of S. Its standard error is that of S itself, which is the same in
large samples wherever the true hazard is positive.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.cox_aalen.estimate import Coefficients
from statsurv.inference.cox_aalen.spread import CELLS, Gradient, Spread
from statsurv.inference.cox_aalen.totals import Totals
from statsurv.inference.curves.accumulation import UNBOUNDED, runs
from statsurv.inference.curves.bands import WaldBand
from statsurv.inference.curves.steps import (
    Areas,
    InvertedBand,
    finite,
    first_reached,
    from_hazard,
    hazard_derivative,
    thin,
)

EXACT_CELLS = 2**24  # curves × levels, up to which areas and quantiles visit every level
FEWEST_LEVELS = 600  # beyond that
SLOPE_LEVELS = 150  # that their standard errors visit


def _levels(coefficients: Coefficients, most: int) -> tuple[IntArray, FloatArray]:
    """Choose levels of the staircase. Also give a scale on which S is about linear between them."""
    times = coefficients.staircase[1].clip(0.0)
    order = np.arange(len(times), dtype=float)
    return thin(most, np.sqrt(order), order, times), order


def _most(curves: Totals) -> int:
    return max(FEWEST_LEVELS, EXACT_CELLS // len(curves))


@dataclass(frozen=True)
class _Reading:
    """How totals on a sorted grid of times become one kind of curve at the requested times."""

    which: str
    grid: FloatArray
    read: Areas | IntArray

    @classmethod
    def of(cls, curves: Totals, which: str, times: FloatArray, most: int) -> "_Reading":
        if which != "rmst":
            return cls(which, *np.unique(times, return_inverse=True))
        jumps, within = curves.coefficients.staircase
        areas = Areas.under(jumps, times, *_levels(curves.coefficients, most))
        return cls(which, within[areas.grid], areas)

    def __call__(self, values: FloatArray) -> FloatArray:
        return self.read(values) if isinstance(self.read, Areas) else values[..., self.read]

    def pull(self, curves: Totals) -> FloatArray:
        """Give the derivative in S of what is read from the grid."""
        g, totals = curves.transformation, curves.at(self.grid)[1].clip(max=UNBOUNDED)
        pull = hazard_derivative(self.which, g(totals)) * g.derivative(totals)
        return np.where(totals < UNBOUNDED, pull, 0.0)

    def gradient(self, curves: Totals, weights: FloatArray) -> Gradient:
        """Differentiate a weighted sum of the curves, at each requested time."""
        increments, matrix = curves.coefficients.increments, self(np.eye(len(self.grid)))
        loadings = np.zeros((*increments.shape, matrix.shape[1]))
        on_params = np.zeros((curves.z.shape[1], matrix.shape[1]))
        width = max(len(curves.x), len(increments)) * increments.shape[1]
        for part in runs(len(self.grid), width, CELLS):
            pull = _Reading(self.which, self.grid[part], self.read).pull(curves)
            on_grid = curves.gradient(pull * weights[:, None], self.grid[part])
            loadings += np.tensordot(on_grid[0], matrix[part], 1)
            on_params += on_grid[1] @ matrix[part]
        return loadings, on_params


def values(curves: Totals, which: str, times: FloatArray) -> tuple[FloatArray, float]:
    """Give the estimates, (curves, times), and the most that holding S changed a probability."""
    reading, g = _Reading.of(curves, which, times, _most(curves)), curves.transformation
    result, change = np.empty((len(curves), len(times))), 0.0
    for part in runs(len(curves), len(reading.grid) + len(times)):
        raw, held = curves.part(part).at(reading.grid)
        result[part] = reading(from_hazard(which, g(held)))
        fell = raw < held
        if fell.any():
            raw, held = raw[fell], held[fell]
            gap = np.exp(-g(raw.clip(0.0))) - np.exp(-g(held)) - raw.clip(max=0.0)
            change = max(change, min(gap.max(), 1.0))
    return result, change


@np.errstate(over="ignore", invalid="ignore")  # where a fit diverged
def standard_errors(curves: Totals, which: str, times: FloatArray, spread: Spread) -> FloatArray:
    """Give the standard errors of `values`."""
    if which != "rmst" and not curves.is_path and len(curves) > curves.x.shape[1]:
        reading = _Reading.of(curves, which, times, 0)
        return reading(
            np.abs(reading.pull(curves)) * _errors_of_totals(curves, reading.grid, spread)
        )
    se = np.empty((len(curves), len(times)))
    for part in runs(len(times), spread.width, CELLS):
        for some in runs(len(curves), spread.width * len(times[part]), CELLS):
            terms = errors(curves.part(some), which, times[part], spread)
            se[some, part] = np.linalg.norm(terms, axis=0)
    return se


@np.errstate(over="ignore", invalid="ignore")
def errors(curves: Totals, which: str, times: FloatArray, spread: Spread) -> FloatArray:
    """Give `Curves.errors`."""
    reading = _Reading.of(curves, which, times, SLOPE_LEVELS)
    each = (curves.part(slice(c, c + 1)) for c in range(len(curves)))
    factor = spread.factor(_join([reading.gradient(one, np.ones(1)) for one in each]))
    return factor.reshape(len(factor), len(curves), len(times))


def _join(gradients: Sequence[Gradient]) -> Gradient:
    loadings, on_params = zip(*gradients, strict=True)
    return np.concatenate(loadings, axis=2), np.concatenate(on_params, axis=1)


def _errors_of_totals(curves: Totals, times: FloatArray, spread: Spread) -> FloatArray:
    """Serve any number of fixed rows from the covariance of A(t) and β."""
    fit, errors = curves.coefficients, np.empty((len(curves), len(times)))
    (m, q), d = fit.increments.shape, curves.z.shape[1]
    now, ends = fit.position(times), np.unique(curves.stop)
    positions = np.unique(np.minimum(now[:, None], ends))
    of_params = spread.factor((np.zeros((m, q, d)), np.eye(d)))
    for part in runs(len(positions), q * spread.width, CELLS):
        loadings = np.einsum("kt,ij->kitj", fit.accrued(positions[part]), np.eye(q))
        loadings = loadings.reshape(m, q, -1)
        factor = spread.factor((loadings, np.zeros((d, loadings.shape[2]))))
        for j, position in enumerate(positions[part]):
            joint = np.hstack([factor[:, j * q : (j + 1) * q], of_params])
            slopes = np.hstack([curves.x, curves.z * (curves.x @ fit.at(position))[:, None]])
            variance = np.einsum("ci,ci->c", slopes @ (joint.T @ joint), slopes)
            se = np.sqrt(variance.clip(0.0))[:, None]
            errors[np.ix_(curves.stop >= position, now == position)] = se[curves.stop >= position]
            errors[np.ix_(curves.stop == position, now > position)] = se[curves.stop == position]
    return errors


def _first_times(
    curves: Totals, totals: FloatArray, probabilities: FloatArray, levels: IntArray
) -> FloatArray:
    """Give the times at which totals, known at some levels, reach these probabilities."""
    jumps, within = curves.coefficients.staircase
    targets = curves.transformation.inverse(-np.log1p(-probabilities))
    order = np.arange(len(within), dtype=float)
    reached = first_reached(totals.clip(max=UNBOUNDED), targets, levels, order)
    return np.concatenate([[0.0], jumps, [np.inf]])[reached]


def quantiles(curves: Totals, probabilities: FloatArray) -> FloatArray:
    """Give the first times at which the incidence reaches each probability; NaN if never."""
    levels = _levels(curves.coefficients, _most(curves))[0]
    grid = curves.coefficients.staircase[1][levels]
    parts = (curves.part(part) for part in runs(len(curves), len(grid)))
    return finite(
        np.vstack([_first_times(one, one.at(grid)[1], probabilities, levels) for one in parts])
    )


def quantile_band(curves: Totals, probabilities: FloatArray, spread: Spread) -> InvertedBand:
    """Read intervals for quantiles from those of the cumulative hazard."""
    levels = _levels(curves.coefficients, SLOPE_LEVELS)[0]
    grid, g = curves.coefficients.staircase[1][levels], curves.transformation
    cumhaz = values(curves, "cumhaz", grid)[0]
    band = WaldBand(cumhaz, standard_errors(curves, "cumhaz", grid, spread), "log")
    estimate = quantiles(curves, probabilities)

    def crossings(alpha: float) -> tuple[FloatArray, FloatArray]:
        late, early = (
            _first_times(curves, g.inverse(limit), probabilities, levels)
            for limit in band.limits(alpha)
        )
        return np.fmin(early, estimate), np.fmax(late, estimate)

    return InvertedBand(estimate, crossings)


def standardized(
    settings: Sequence[Totals], which: str, times: FloatArray, spread: Spread
) -> tuple[FloatArray, FloatArray, float]:
    """Average one curve for each subject: (settings, times).

    Also give their covariance, (times, settings, settings), and the change as in `values`.
    """
    total, count, change = spread.units.weights.sum(), len(settings), 0.0
    shares = spread.units.weights / total
    means, covariance = np.empty((count, len(times))), np.empty((len(times), count, count))
    for part in runs(len(times), count * spread.width, CELLS):
        found, changes = zip(*(values(one, which, times[part]) for one in settings), strict=True)
        each, change = np.stack(found, axis=1), max(change, *changes)
        means[:, part] = np.tensordot(shares, each, 1)
        with np.errstate(invalid="ignore"):  # an infinite cumulative hazard has no error
            direct = (each - means[:, part]).reshape(len(shares), -1) / total
        reading = _Reading.of(settings[0], which, times[part], SLOPE_LEVELS)
        gradient = _join([reading.gradient(curves, shares) for curves in settings])
        factor = spread.factor(gradient, direct).reshape(-1, count, each.shape[2])
        covariance[part] = np.einsum("uat,ubt->tab", factor, factor)
    return means, covariance, change
