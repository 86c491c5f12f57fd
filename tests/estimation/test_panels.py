"""Interpolation in time, and quadrature with ordered axes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsurv.estimation.panels import Panel, Ranges
from statsurv.estimation.random_effects.aligned import aligned_rule

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    "times",
    [np.arange(5.0), np.sort(RNG.exponential(size=500)), np.r_[np.linspace(0, 1e-9, 30), 1.0]],
    ids=["few", "skewed", "clustered"],
)
def test_a_panel_gives_polynomials_with_small_weights(times):
    panel, values = Panel.of(times, 8), np.vander(times / times[-1], 8)
    assert_allclose(panel.weights @ values[panel.chosen], values, atol=1e-12)
    assert np.abs(panel.weights).sum(axis=1).max() < 8


def test_ranges_are_summed_and_spread():
    points, weights = np.array([0, 1, 2, 1, 2], np.intp), RNG.normal(size=(5, 2))
    panel, begin, end = np.array([[0, 0, 1, 1], [0, 1, 0, 1], [3, 2, 2, 1]], np.intp)
    ranges = Ranges.of(points, np.array([3, 2], np.intp), weights, [panel, begin, end])
    matrix = np.zeros((4, 2, 3))
    for k, entries in enumerate([[0, 1, 2], [1], [3, 4], []]):
        for j in entries:
            matrix[k, :, points[j]] = weights[j]
    values, on_ranges = RNG.normal(size=3), RNG.normal(size=(4, 2))
    assert_allclose(ranges.sums(values), matrix @ values)
    assert_allclose(ranges.spread(on_ranges, 3), np.tensordot(on_ranges, matrix))


@pytest.mark.parametrize("dim", range(1, 9))
def test_an_aligned_rule_has_the_normal_s_first_five_moments(dim):
    points, log_weights = aligned_rule(7, dim)
    direction = RNG.normal(size=dim)
    along = direction @ points / np.linalg.norm(direction)
    assert_allclose(np.exp(log_weights) @ np.vander(along, 6), [0, 3, 0, 1, 0, 1], atol=1e-12)
