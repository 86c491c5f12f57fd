"""Curves averaged over the sample, with the error of the fit and that of the sample itself."""

from collections.abc import Sequence

import numpy as np

from statsurv._typing import FloatArray
from statsurv.inference.accumulation import runs
from statsurv.inference.delta import INFLUENCE_CELLS, Uncertainty
from statsurv.inference.hazard_curves import Group, combine, values
from statsurv.inference.linearized import Reading

MOST_COLUMNS = 256  # settings × times in one covariance


def means(
    groups: Sequence[Group], which: str, times: FloatArray, weights: FloatArray
) -> FloatArray:
    """Average one curve for each subject."""
    total = np.zeros(len(times))
    for part in runs(len(times), len(weights), 4 * INFLUENCE_CELLS):
        for group in groups:
            total[part] += weights[group.curves] @ values(group, which, times[part])
    return total / weights.sum()


def covariances(
    settings: Sequence[Sequence[Group]], which: str, times: FloatArray, uncertainty: Uncertainty
) -> FloatArray:
    """Give the covariance of the settings' `means` at each time: (times, settings, settings)."""
    count, order = len(settings), np.argsort(times)
    longest = max(len(uncertainty.units.weights), uncertainty.n_jumps)
    result = np.empty((len(times), count, count))
    for part in runs(len(times), count, min(MOST_COLUMNS, 2 * INFLUENCE_CELLS // longest)):
        chosen = order[part]
        size = len(chosen)
        slopes, loadings, direct, blur = (
            np.concatenate(parts, axis=1)
            for parts in zip(
                *(_derivatives(groups, which, times[chosen], uncertainty) for groups in settings),
                strict=True,
            )
        )
        whole = uncertainty.covariance(slopes, loadings, direct) + blur.T @ blur
        result[chosen] = np.einsum("atbt->tab", whole.reshape(count, size, count, size))
    return result


def _derivatives(
    groups: Sequence[Group], which: str, times: FloatArray, uncertainty: Uncertainty
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """Differentiate one setting's mean, with a column for each time.

    The rows are the coefficients, the jumps, the subjects' weights, and the baselines' blur.
    """
    estimate, total = uncertainty.estimate, uncertainty.units.weights.sum()
    shares, n_strata = uncertainty.units.weights / total, len(estimate.baselines[0].first) - 1
    slopes = np.zeros((len(estimate.params), len(times)))
    loadings = np.zeros((uncertainty.n_jumps, len(times)))
    curves = np.empty((len(shares), len(times)))
    blur = np.zeros((len(groups[0].causes), n_strata, len(times)))
    for group in groups:
        readings = [Reading.for_slopes(cause, which, times) for cause in group.causes]
        in_cells = [np.zeros((reading.n_cells, len(times))) for reading in readings]
        for part, causes in group.parts((len(slopes) + 1) * sum(r.n_cells + 1 for r in readings)):
            subjects, of_causes = group.curves[part], []
            for k, (reading, cause) in enumerate(zip(readings, causes, strict=True)):
                line, steps = reading.linearize(cause), reading.steps
                in_params, in_own_cells = line.summed_gradient(shares[subjects])
                slopes[steps.baseline.columns] += in_params
                in_cells[k] += in_own_cells
                if steps.blur is not None:
                    blur[k, steps.stratum] += shares[subjects] @ line.blur()
                of_causes.append(reading.values(line.totals))
            curves[subjects] = combine(which, times, of_causes)
        for reading, gradient in zip(readings, in_cells, strict=True):
            first, knots = reading.steps.position, reading.read.knots
            loadings[first : first + knots[-1]] = gradient.repeat(np.diff(knots), axis=0)
    curves -= shares @ curves
    curves /= total
    return slopes, loadings, curves, blur.reshape(-1, len(times))
