"""Predicted curves, their standard errors, and their averages over a sample.

A curve uses the isotonic regression of S. Its standard error is that of S itself, which is the same
in large samples wherever the true hazard is positive.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.cox_aalen.estimate import Coefficients
from statsurv.inference.cox_aalen.bands import ShiftedLogBand
from statsurv.inference.cox_aalen.hazards import CumulativeHazards
from statsurv.inference.cox_aalen.uncertainty import CELLS, Gradient, Uncertainty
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
SIGNIFICANT_FALL = 4.0  # in standard errors
ERROR_LEVELS = 150  # that their standard errors visit


def _levels(coefficients: Coefficients, most: int) -> tuple[IntArray, FloatArray]:
    """Choose levels of the step grid. Also give a scale on which S is about linear between them."""
    times = coefficients.step_grid[1].clip(0.0)
    order = np.arange(len(times), dtype=float)
    return thin(most, np.sqrt(order), order, times), order


def _most(curves: CumulativeHazards) -> int:
    return max(FEWEST_LEVELS, EXACT_CELLS // len(curves))


@dataclass(frozen=True)
class _Reading:
    """How hazards on a sorted grid of times become one kind of curve at the requested times."""

    which: str
    grid: FloatArray
    read: Areas | IntArray

    @classmethod
    def of(cls, curves: CumulativeHazards, which: str, times: FloatArray, most: int) -> "_Reading":
        if which != "rmst":
            return cls(which, *np.unique(times, return_inverse=True))
        jumps, within = curves.coefficients.step_grid
        areas = Areas.under(jumps, times, *_levels(curves.coefficients, most))
        return cls(which, within[areas.grid], areas)

    def __call__(self, values: FloatArray) -> FloatArray:
        return self.read(values) if isinstance(self.read, Areas) else values[..., self.read]

    def derivative(self, curves: CumulativeHazards) -> FloatArray:
        """Give the derivative in S of what is read from the grid."""
        g, hazards = curves.transformation, curves.at(self.grid).isotonic.clip(max=UNBOUNDED)
        derivative = hazard_derivative(self.which, g(hazards)) * g.derivative(hazards)
        return np.where(hazards < UNBOUNDED, derivative, 0.0)

    def gradient(self, curves: CumulativeHazards, weights: FloatArray) -> Gradient:
        """Differentiate a weighted sum of the curves, at each requested time."""
        increments, matrix = curves.coefficients.increments, self(np.eye(len(self.grid)))
        loadings = np.zeros((*increments.shape, matrix.shape[1]))
        on_params = np.zeros((curves.z.shape[1], matrix.shape[1]))
        width = max(len(curves.x), len(increments)) * increments.shape[1]
        for part in runs(len(self.grid), width, CELLS):
            derivative = _Reading(self.which, self.grid[part], self.read).derivative(curves)
            on_grid = curves.gradient(derivative * weights[:, None], self.grid[part])
            loadings += np.tensordot(on_grid[0], matrix[part], 1)
            on_params += on_grid[1] @ matrix[part]
        return loadings, on_params


def values(curves: CumulativeHazards, which: str, times: FloatArray) -> tuple[FloatArray, float]:
    """Give the estimates, (curves, times), and the largest fall of S that chance cannot explain."""
    reading, g = _Reading.of(curves, which, times, _most(curves)), curves.transformation
    result, fall = np.empty((len(curves), len(times))), 0.0
    for part in runs(len(curves), len(reading.grid) + len(times)):
        found = curves.part(part).at(reading.grid)
        result[part] = reading(from_hazard(which, g(found.isotonic)))
        fell = found.raw < found.isotonic
        gap = found.isotonic[fell] - found.raw[fell]
        fall = gap[gap > SIGNIFICANT_FALL * np.sqrt(found.squares[fell])].max(initial=fall)
    return result, fall


@np.errstate(invalid="ignore")  # where S is infinite
def shifts(curves: CumulativeHazards, times: FloatArray) -> FloatArray:
    """Give the shifts of a `ShiftedLogBand`: (curves, times)."""
    grid, order = np.unique(times, return_inverse=True)
    found, g = curves.at(grid), curves.transformation
    return (g(found.isotonic + 2 * found.decrease) - g(found.isotonic))[:, order]


@np.errstate(over="ignore", invalid="ignore")  # where a fit diverged
def standard_errors(
    curves: CumulativeHazards, which: str, times: FloatArray, uncertainty: Uncertainty
) -> FloatArray:
    """Give the standard errors of `values`."""
    if which != "rmst" and not curves.is_path and len(curves) > curves.x.shape[1]:
        reading = _Reading.of(curves, which, times, 0)
        return reading(
            np.abs(reading.derivative(curves))
            * _errors_of_fixed_rows(curves, reading.grid, uncertainty)
        )
    se = np.empty((len(curves), len(times)))
    for part in runs(len(times), uncertainty.width, CELLS):
        for some in runs(len(curves), uncertainty.width * len(times[part]), CELLS):
            terms = errors(curves.part(some), which, times[part], uncertainty)
            se[some, part] = np.linalg.norm(terms, axis=0)
    return se


@np.errstate(over="ignore", invalid="ignore")
def errors(
    curves: CumulativeHazards, which: str, times: FloatArray, uncertainty: Uncertainty
) -> FloatArray:
    """Give `Curves.errors`."""
    reading = _Reading.of(curves, which, times, ERROR_LEVELS)
    each = (curves.part(slice(c, c + 1)) for c in range(len(curves)))
    factor = uncertainty.factor(_join([reading.gradient(one, np.ones(1)) for one in each]))
    return factor.reshape(len(factor), len(curves), len(times))


def _join(gradients: Sequence[Gradient]) -> Gradient:
    loadings, on_params = zip(*gradients, strict=True)
    return np.concatenate(loadings, axis=2), np.concatenate(on_params, axis=1)


def _errors_of_fixed_rows(
    curves: CumulativeHazards, times: FloatArray, uncertainty: Uncertainty
) -> FloatArray:
    """Serve any number of fixed rows from the covariance of A(t) and β."""
    fit, errors = curves.coefficients, np.empty((len(curves), len(times)))
    (m, q), d = fit.increments.shape, curves.z.shape[1]
    now, ends = fit.position(times), np.unique(curves.stop)
    positions = np.unique(np.minimum(now[:, None], ends))
    of_params = uncertainty.factor((np.zeros((m, q, d)), np.eye(d)))
    for part in runs(len(positions), q * uncertainty.width, CELLS):
        loadings = np.einsum("kt,ij->kitj", fit.accrued(positions[part]), np.eye(q))
        loadings = loadings.reshape(m, q, -1)
        factor = uncertainty.factor((loadings, np.zeros((d, loadings.shape[2]))))
        for j, position in enumerate(positions[part]):
            joint = np.hstack([factor[:, j * q : (j + 1) * q], of_params])
            gradients = np.hstack([curves.x, curves.z * (curves.x @ fit.at(position))[:, None]])
            variance = np.einsum("ci,ci->c", gradients @ (joint.T @ joint), gradients)
            se = np.sqrt(variance.clip(0.0))[:, None]
            errors[np.ix_(curves.stop >= position, now == position)] = se[curves.stop >= position]
            errors[np.ix_(curves.stop == position, now > position)] = se[curves.stop == position]
    return errors


def _first_times(
    curves: CumulativeHazards, hazards: FloatArray, probabilities: FloatArray, levels: IntArray
) -> FloatArray:
    """Give the times at which hazards, known at some levels, reach these probabilities."""
    jumps, within = curves.coefficients.step_grid
    targets = curves.transformation.inverse(-np.log1p(-probabilities))
    order = np.arange(len(within), dtype=float)
    reached = first_reached(hazards.clip(max=UNBOUNDED), targets, levels, order)
    return np.concatenate([[0.0], jumps, [np.inf]])[reached]


def quantiles(curves: CumulativeHazards, probabilities: FloatArray) -> FloatArray:
    """Give the first times at which the incidence reaches each probability; NaN if never."""
    levels = _levels(curves.coefficients, _most(curves))[0]
    grid = curves.coefficients.step_grid[1][levels]
    parts = (curves.part(part) for part in runs(len(curves), len(grid)))
    return finite(
        np.vstack(
            [_first_times(one, one.at(grid).isotonic, probabilities, levels) for one in parts]
        )
    )


def quantile_band(
    curves: CumulativeHazards, probabilities: FloatArray, uncertainty: Uncertainty
) -> InvertedBand:
    """Read intervals for quantiles from those of the cumulative hazard."""
    levels = _levels(curves.coefficients, ERROR_LEVELS)[0]
    grid, g = curves.coefficients.step_grid[1][levels], curves.transformation
    cumhaz = values(curves, "cumhaz", grid)[0]
    wald = WaldBand(cumhaz, standard_errors(curves, "cumhaz", grid, uncertainty), "log")
    band = ShiftedLogBand(wald, shifts(curves, grid))
    estimate = quantiles(curves, probabilities)

    def crossings(alpha: float) -> tuple[FloatArray, FloatArray]:
        late, early = (
            _first_times(curves, g.inverse(limit), probabilities, levels)
            for limit in band.limits(alpha)
        )
        return np.fmin(early, estimate), np.fmax(late, estimate)

    return InvertedBand(estimate, crossings)


def standardized(
    settings: Sequence[CumulativeHazards], which: str, times: FloatArray, uncertainty: Uncertainty
) -> tuple[FloatArray, FloatArray, float]:
    """Average one curve for each subject: (settings, times).

    Also give their covariance, (times, settings, settings), and the fall as in `values`.
    """
    total, count, fall = uncertainty.units.weights.sum(), len(settings), 0.0
    shares = uncertainty.units.weights / total
    means, covariance = np.empty((count, len(times))), np.empty((len(times), count, count))
    for part in runs(len(times), count * uncertainty.width, CELLS):
        found, falls = zip(*(values(one, which, times[part]) for one in settings), strict=True)
        each, fall = np.stack(found, axis=1), max(fall, *falls)
        means[:, part] = np.tensordot(shares, each, 1)
        with np.errstate(invalid="ignore"):  # an infinite cumulative hazard has no error
            direct = (each - means[:, part]).reshape(len(shares), -1) / total
        reading = _Reading.of(settings[0], which, times[part], ERROR_LEVELS)
        gradient = _join([reading.gradient(curves, shares) for curves in settings])
        factor = uncertainty.factor(gradient, direct).reshape(-1, count, each.shape[2])
        covariance[part] = np.einsum("uat,ubt->tab", factor, factor)
    return means, covariance, fall
