"""The jackknife covariance, which allows for subjects or clusters that sway the fit."""

from dataclasses import replace

import numpy as np

from statsurv._typing import FloatArray
from statsurv.estimation.estimate import Estimate
from statsurv.inference.resampling import attempt
from statsurv.inference.units import Units

TRACE = 1e-8  # the weight of a unit that is left out: the solvers need positive weights


def covariance(estimate: Estimate, units: Units, n_refits: int) -> tuple[FloatArray, Units]:
    """Sum the squared changes from leaving out each unit, or give NaN if a refit fails.

    The most influential units are refitted. For the others the change is their influence, which
    is accurate when it is small. Also give the units, inflated so that curves share the correction.
    """
    if not len(estimate.params):
        return np.empty((0, 0)), units
    terms, copies = units.contributions(estimate.influence()), units.copies
    changes, sandwich = terms / np.sqrt(copies)[:, None], terms.T @ terms
    se = np.sqrt(np.diag(sandwich))
    if not (se > 0).all():
        return sandwich * (1 - 1 / copies.sum()), units
    precision = np.linalg.pinv(sandwich / np.outer(se, se), hermitian=True)
    linear = _cooks_distances(changes / se, precision)
    for unit in np.argsort(-linear, kind="stable")[:n_refits]:
        found = _refit(estimate, units.without(unit, TRACE))
        if (abs(found - estimate.params) > 2 * se).any():
            # If the trace alone keeps a coefficient finite, a larger trace moves it.
            again = _refit(estimate, units.without(unit, 100 * TRACE))
            found[abs(found - again) > se / 10] = np.nan
        changes[unit] = estimate.params - found
    matrix: FloatArray = changes.T @ (copies[:, None] * changes)
    # A unit with next to no influence says nothing of its leverage.
    floor = np.average(linear, weights=copies) / 10
    ratios = (_cooks_distances(changes / se, precision) + floor) / (linear + floor)
    inflated = replace(units, inflation=np.sqrt(np.fmax(ratios, 1.0)))
    return matrix * (1 - 1 / copies.sum()), inflated


def _cooks_distances(changes: FloatArray, precision: FloatArray) -> FloatArray:
    """Measure each unit's change in a way that does not depend on how terms are coded."""
    return np.einsum("ij,ij->i", changes @ precision, changes)


def _refit(estimate: Estimate, weights: FloatArray) -> FloatArray:
    k, found = len(estimate.params), attempt(estimate.refit, weights)
    return np.full(k, np.nan) if found is None else found[:k].copy()
