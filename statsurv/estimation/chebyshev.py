"""Polynomial interpolation at Chebyshev points, with the number of points set by an error bound.

A risk sum Σ w exp(b·g) is an entire function of g, so a few points give it to rounding error.
"""

import math

import numpy as np

from statsurv._typing import FloatArray


def points_needed(reach: float, tol: float) -> int:
    """Count the points that interpolate exp(a u) on [-1, 1], for all |a| <= reach.

    The relative error is then at most `tol` everywhere, and so is that of any positive mixture of
    such functions. Rounding adds about 1e-16 × exp(2 × reach), so cut a wide range into pieces.
    """
    if reach == 0:
        return 1
    # With n points the error is at most 2 (reach / 2)^n exp(reach) / n!, and the least value is
    # exp(-reach).
    n, log_error = 0, math.log(2) + 2 * reach
    while log_error > math.log(tol):
        n += 1
        log_error += math.log(reach / 2 / n)
    return max(n, 1)


def nodes(n: int, low: float = -1.0, high: float = 1.0) -> FloatArray:
    """Give the n Chebyshev points of the first kind, in increasing order."""
    return (low + high) / 2 + (high - low) / 2 * np.sin(np.pi * (np.arange(n) - (n - 1) / 2) / n)


def basis(at: FloatArray, n: int, low: float = -1.0, high: float = 1.0) -> FloatArray:
    """Evaluate the nodes' Lagrange polynomials: ``basis(at, n) @ f(nodes(n))`` is about f(at)."""
    angle = np.pi * (np.arange(n) - (n - 1) / 2) / n
    distance = np.subtract.outer(at, nodes(n, low, high))
    on_node = np.abs(distance) < np.finfo(float).tiny ** 0.5
    distance[on_node] = 1.0
    terms = np.divide(np.cos(angle) * (-1.0) ** np.arange(n), distance, out=distance)
    hit = on_node.any(axis=-1)
    terms[hit] = on_node[hit]
    terms /= terms.sum(axis=-1, keepdims=True)
    return terms
