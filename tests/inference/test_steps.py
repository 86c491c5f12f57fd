import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from statsurv.inference.curves.steps import Areas, Heights, first_reached, thin

JUMPS, LEVELS = np.array([1.0, 3.0, 4.0]), np.array([0.0, 0.2, 0.3, 0.8])


def test_heights_and_areas_of_a_small_curve():
    times = np.array([3.5, 0.0, 1.0, 6.0])
    heights = Heights.of(JUMPS, times, np.array([0]))
    assert_allclose(heights(LEVELS[heights.grid]), [0.3, 0.0, 0.2, 0.8])
    # A curve that is linear in the guide needs no grid of its own.
    for grid in (np.arange(4), np.array([0])):
        areas = Areas.under(JUMPS, np.array([6.0, 0.5]), grid, LEVELS)
        assert_allclose(areas(1 - LEVELS[areas.grid]), [1 + 1.6 + 0.7 + 0.4, 0.5])


def test_the_first_level_that_reaches_a_target():
    targets = np.array([0.1, 0.1 + 0.2, 0.31, 0.9])
    for grid in (np.arange(4), np.array([0, 3])):
        assert_array_equal(first_reached(LEVELS[None, grid], targets, grid, LEVELS), [[1, 2, 3, 4]])


def test_thinning_keeps_both_ends_and_follows_each_scale():
    rank = np.arange(10_000.0)
    kept = thin(41, rank, np.exp(rank / 100))
    assert len(kept) <= 41
    assert (kept[0], kept[-1]) == (0, 9999)
    assert np.diff(kept).max() <= 530
    assert (kept > 9600).sum() >= 18
