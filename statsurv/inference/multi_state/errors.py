"""Sandwich errors of the probabilities of states, and of their averages over the sample."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from statsurv._typing import FloatArray, IntArray
from statsurv.inference.curves.accumulation import runs
from statsurv.inference.curves.delta import INFLUENCE_CELLS, DeltaMethod
from statsurv.inference.curves.protocol import TIMES_AT_ONCE
from statsurv.inference.multi_state.product import Product

EXACT_CELLS = 2**23  # curves × times × subjects, up to which each error is found by itself
ERROR_SPANS = 64  # beyond that, the jumps in so many spans of time are taken to err together
MOST_DIFFERENTIATED = 2048  # subjects of a stratum; the derivatives of an average need no more


def terms(
    product: Product, times: FloatArray, delta_method: DeltaMethod
) -> Iterator[tuple[IntArray, FloatArray]]:
    """Give blocks of curves with their `Curves.errors`, at rising times."""
    grid, estimate = product.grid(times, None), delta_method.estimate
    if not grid.transitions:
        return
    sums, p = grid.sums(delta_method.n_jumps), len(estimate.params)
    longest = max(delta_method.n_jumps, len(delta_method.units.weights))
    for part in runs(len(product.curves), longest * len(times), INFLUENCE_CELLS):
        for curves, gradient in product.take(part).gradients(grid, times, p):
            flat = gradient.reshape(-1, gradient.shape[2]).T
            influence = estimate.influence() @ flat[:p]
            influence += estimate.baseline_influence(sums @ flat[p:])
            found = delta_method.units.contributions(influence)
            yield curves, found.reshape(len(found), len(curves), len(times))


def standard_errors(
    products: Iterable[Product], n_curves: int, times: FloatArray, delta_method: DeltaMethod
) -> FloatArray:
    """Give (curves, times)."""
    longest = max(delta_method.n_jumps, len(delta_method.units.weights))
    is_few = n_curves * len(times) <= max(EXACT_CELLS // longest, TIMES_AT_ONCE)
    variance, order = np.zeros((n_curves, len(times))), np.argsort(times)
    for product in products:
        for part in runs(len(times), 1, TIMES_AT_ONCE):
            at = order[part]
            if is_few:
                for curves, found in terms(product, times[at], delta_method):
                    variance[np.ix_(curves, at)] = np.einsum("kct,kct->ct", found, found)
            elif (grid := product.grid(times[at], ERROR_SPANS)).transitions:
                covariance = delta_method.joint(grid.sums(delta_method.n_jumps))
                p = len(delta_method.estimate.params)
                for curves, gradient in product.gradients(grid, times[at], p):
                    flat = gradient.reshape(-1, len(covariance))
                    found = np.einsum("ik,ik->i", flat @ covariance, flat)
                    variance[np.ix_(curves, at)] = found.reshape(len(curves), -1)
    return np.sqrt(np.maximum(variance, 0.0))


def terms_of_mean(products: Iterable[Product], shares: FloatArray, times: FloatArray) -> FloatArray:
    """Give the subjects' curves, for their mean: (subjects, times).

    Many curves are taken in few spans, and shifted by the error that this makes in a sample.
    """
    found = np.empty((len(shares), len(times)))
    for product in products:
        curves, count = product.curves, len(product.curves)
        if count <= MOST_DIFFERENTIATED or count * product.n_jumps <= EXACT_CELLS:
            found[curves] = product.values(times, product.spans(count))
            continue
        found[curves] = product.values(times, ERROR_SPANS)
        few, own = _representatives(product, shares, found[:, -1])
        error = few.values(times, few.spans(len(few.curves))) - found[few.curves]
        found[curves] += np.average(error, axis=0, weights=own[few.curves])
    return found


def covariance_of_means(
    settings: Sequence[Sequence[Product]],
    each: FloatArray,
    times: FloatArray,
    delta_method: DeltaMethod,
) -> FloatArray:
    """Give (times, settings, settings), from each subject's curves: (subjects, settings, times)."""
    weights, shape = delta_method.units.weights, each.shape[1:]
    shares, p = weights / weights.sum(), len(delta_method.estimate.params)
    in_params, loadings = np.zeros((p, *shape)), np.zeros((delta_method.n_jumps, *shape))
    for number, products in enumerate(settings):
        for whole in products:
            product, own = _representatives(whole, shares, each[:, number, -1])
            cells = len(product.curves) * len(times) * product.n_jumps
            grid = product.grid(times, None if cells <= EXACT_CELLS else ERROR_SPANS)
            if grid.transitions:
                blocks = product.gradients(grid, times, p)
                total = np.sum([np.tensordot(own[at], one, 1) for at, one in blocks], axis=0).T
                in_params[:, number] += total[:p]
                loadings[:, number] += grid.sums(delta_method.n_jumps) @ total[p:]
    direct = (each - np.tensordot(shares, each, 1)) / weights.sum()
    flat = (one.reshape(len(one), shape[0] * shape[1]) for one in (in_params, loadings, direct))
    return np.einsum("atbt->tab", delta_method.covariance(*flat).reshape(shape * 2))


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
