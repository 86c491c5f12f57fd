"""The delta method for the probabilities of states, and for their averages over the sample."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.multi_state import MultiStateEstimate
from statsurv.inference.curves.accumulation import runs
from statsurv.inference.curves.delta import INFLUENCE_CELLS, Uncertainty
from statsurv.inference.curves.protocol import TIMES_AT_ONCE, covariance_root
from statsurv.inference.multi_state.product import Product

EXACT_CELLS = 2**23  # curves × times × subjects, up to which each error is found by itself
ERROR_SPANS = 64  # beyond that, the jumps in so many spans of time are taken to err together
MOST_DIFFERENTIATED = 2048  # subjects of a stratum; the derivatives of an average need no more


def terms(product: Product, times: FloatArray, uncertainty: Uncertainty) -> Iterator[
    tuple[IntArray, FloatArray]
]:
    """Give blocks of curves with their `Curves.errors`, at rising times."""
    grid, estimate = product.grid(times, None), uncertainty.estimate
    if not grid.transitions:
        return
    assert isinstance(estimate, MultiStateEstimate)
    sums, p = grid.sums(uncertainty.n_jumps), len(estimate.params)
    longest = max(uncertainty.n_jumps, len(uncertainty.units.weights))
    for part in runs(len(product.curves), longest * len(times), INFLUENCE_CELLS):
        for curves, gradient in product.take(part).gradients(grid, times, p):
            flat = gradient.reshape(-1, gradient.shape[2]).T
            slopes, loadings = flat[:p], sums @ flat[p:]
            if uncertainty.model_based is None:
                influence = estimate.influence() @ slopes + estimate.baseline_influence(loadings)
                found = uncertainty.units.contributions(influence)
            else:
                total = slopes + estimate.baseline_jacobian(loadings).T
                of_jumps = np.sqrt(estimate.jump_variances())[:, None] * loadings
                found = np.vstack([covariance_root(uncertainty.model_based) @ total, of_jumps])
            yield curves, found.reshape(len(found), len(curves), len(times))


def standard_errors(
    products: Iterable[Product], n_curves: int, times: FloatArray, uncertainty: Uncertainty
) -> FloatArray:
    """Give (curves, times)."""
    longest = max(uncertainty.n_jumps, len(uncertainty.units.weights))
    is_few = n_curves * len(times) <= max(EXACT_CELLS // longest, TIMES_AT_ONCE)
    variance, order = np.zeros((n_curves, len(times))), np.argsort(times)
    for product in products:
        for part in runs(len(times), 1, TIMES_AT_ONCE):
            at = order[part]
            if is_few:
                for curves, found in terms(product, times[at], uncertainty):
                    variance[np.ix_(curves, at)] = np.einsum("kct,kct->ct", found, found)
            elif (grid := product.grid(times[at], ERROR_SPANS)).transitions:
                covariance = uncertainty.joint(grid.sums(uncertainty.n_jumps))
                p = len(uncertainty.estimate.params)
                for curves, gradient in product.gradients(grid, times[at], p):
                    flat = gradient.reshape(-1, len(covariance))
                    found = np.einsum("ik,ik->i", flat @ covariance, flat)
                    variance[np.ix_(curves, at)] = found.reshape(len(curves), -1)
    return np.sqrt(np.maximum(variance, 0.0))


def covariance_of_means(
    settings: Sequence[Sequence[Product]],
    each: FloatArray,
    times: FloatArray,
    uncertainty: Uncertainty,
) -> FloatArray:
    """Give (times, settings, settings), from each subject's curves: (subjects, settings, times)."""
    weights, shape = uncertainty.units.weights, each.shape[1:]
    shares, p = weights / weights.sum(), len(uncertainty.estimate.params)
    slopes, loadings = np.zeros((p, *shape)), np.zeros((uncertainty.n_jumps, *shape))
    for number, products in enumerate(settings):
        for whole in products:
            product, own = _representatives(whole, shares, each[:, number, -1])
            cells = len(product.curves) * len(times) * product.n_jumps
            grid = product.grid(times, None if cells <= EXACT_CELLS else ERROR_SPANS)
            if grid.transitions:
                blocks = product.gradients(grid, times, p)
                total = np.sum([np.tensordot(own[at], one, 1) for at, one in blocks], axis=0).T
                slopes[:, number] += total[:p]
                loadings[:, number] += grid.sums(uncertainty.n_jumps) @ total[p:]
    direct = (each - np.tensordot(shares, each, 1)) / weights.sum()
    flat = (one.reshape(len(one), shape[0] * shape[1]) for one in (slopes, loadings, direct))
    return np.einsum("atbt->tab", uncertainty.covariance(*flat).reshape(shape * 2))


def _representatives(
    product: Product, shares: FloatArray, values: FloatArray
) -> tuple[Product, FloatArray]:
    """Take a systematic sample by `values`, if there are many curves. Also give their shares."""
    if len(product.curves) <= MOST_DIFFERENTIATED:
        return product, shares
    order = np.argsort(values[product.curves], kind="stable")
    reached = np.cumsum(shares[product.curves[order]])
    each = reached[-1] / MOST_DIFFERENTIATED
    drawn = order[np.searchsorted(reached, (np.arange(MOST_DIFFERENTIATED) + 0.5) * each)]
    return product.take(np.unique(drawn)), each * np.bincount(product.curves[drawn])
