"""The jackknife covariance, which allows for subjects or clusters that sway the fit."""

import numpy as np

from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.estimate import Estimate
from statsurv.inference.resampling import attempt
from statsurv.inference.units import Units

TRACE = 1e-8  # the weight of a unit that is left out: the solvers need positive weights


def covariance(estimate: Estimate, units: Units, n_refits: int) -> FloatArray:
    """Sum the squared changes from leaving out each unit, or give NaN if a refit fails.

    The most influential units are refitted. For the others the change is their influence, which
    is accurate when it is small.
    """
    if not len(estimate.params):
        return np.empty((0, 0))
    terms, copies = units.contributions(estimate.influence()), units.copies
    changes, sandwich = terms / np.sqrt(copies)[:, None], terms.T @ terms
    se = np.sqrt(np.diag(sandwich))
    for unit in _most_influential(changes, sandwich, se)[:n_refits]:
        found = _refit(estimate, units.without(unit, TRACE))
        if (abs(found - estimate.params) > 2 * se).any():
            # If the trace alone keeps a coefficient finite, a larger trace moves it.
            again = _refit(estimate, units.without(unit, 100 * TRACE))
            found[abs(found - again) > se / 10] = np.nan
        changes[unit] = estimate.params - found
    matrix: FloatArray = changes.T @ (copies[:, None] * changes)
    return matrix * (1 - 1 / copies.sum())


def _most_influential(changes: FloatArray, sandwich: FloatArray, se: FloatArray) -> IntArray:
    """Order the units by Cook's distance, which does not depend on how terms are coded."""
    if not (se > 0).all():
        return np.empty(0, dtype=np.intp)
    scaled = changes / se
    precision = np.linalg.pinv(sandwich / np.outer(se, se), hermitian=True)
    return np.argsort(-np.einsum("ij,ij->i", scaled @ precision, scaled), kind="stable")


def _refit(estimate: Estimate, weights: FloatArray) -> FloatArray:
    k, found = len(estimate.params), attempt(estimate.refit, weights)
    return np.full(k, np.nan) if found is None else found[:k].copy()
