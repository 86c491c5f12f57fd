"""Concordant pairs under terms in time, counted exactly on a k-d tree.

A row is a point: its coefficients on the functions of time. The rows with less risk than a case
lie on one side of a plane, and only the boxes that the plane cuts need be opened.
"""

import numpy as np

from statsurv._core.concordance import count_moving_pairs
from statsurv._progress import slowly
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.predictor import Product
from statsurv.estimation.time_terms.factors import Factors

TIE = 1e-12  # in η, since matrix products round unevenly
LEAF = 16  # points, at most
STEPS_AT_ONCE = 2**14


def count_in_time(
    predictor: Product,
    params: FloatArray,
    rows: IntArray,
    weights: FloatArray,
    is_case: BoolArray,
    ticks: IntArray,
) -> tuple[float, float]:
    """Run through the steps of `count_pairs`. `ticks` has the time of each case among them."""
    if not len(ticks):
        return 0.0, 0.0
    factors = Factors.of(predictor)
    points = factors.coefficients(params, np.arange(len(factors.offset)))
    # Boxes are tightest along the principal axes of the cases' times, in units of their spread.
    left, size, right = np.linalg.svd(factors.functions[ticks], full_matrices=False)
    directions = np.ascontiguousarray(left * np.sqrt(len(ticks)))
    points = points @ (right.T * size / np.sqrt(len(ticks)))
    order, centre, half = _tree(points)
    place = np.empty(len(points), dtype=np.intp)
    place[order] = np.arange(len(order))
    points, held = points[order], np.zeros(len(centre) + len(order))
    found, done = np.zeros(2), 0
    for begin in slowly(range(0, len(rows), STEPS_AT_ONCE), "Concordance"):
        part = slice(begin, begin + STEPS_AT_ONCE)
        steps = place[rows[part]], weights[part], is_case[part], directions[done:]
        found += count_moving_pairs(*steps, points, centre, half, TIE, held)
        done += int(is_case[part].sum())
    return found[0], found[1]


def _tree(points: FloatArray) -> tuple[IntArray, FloatArray, FloatArray]:
    """Halve each box along its longest side. Some points are repeated, to fill the leaves."""
    depth = ((len(points) - 1) // LEAF).bit_length()
    order: IntArray = np.arange(-(-len(points) // 2**depth) * 2**depth) % len(points)
    centre, half = np.zeros((2, 2 ** (depth + 1), points.shape[1]))
    for level in range(depth + 1):
        nodes, order = slice(2**level, 2 ** (level + 1)), order.reshape(2**level, -1)
        boxes = points.T.take(order, axis=1)
        low, high = boxes.min(axis=2).T, boxes.max(axis=2).T
        centre[nodes], half[nodes] = (low + high) / 2, (high - low) / 2
        along = boxes[half[nodes].argmax(axis=1), np.arange(len(order))]
        order = np.take_along_axis(order, along.argpartition(along.shape[1] // 2, axis=1), axis=1)
    return order.ravel(), centre, half
