import numpy as np

from statsurv._core import support


def test_stab_meets_every_interval_with_fewest_points():
    # (0, 2], (1, 3], (2, 4], (3, 6] and (5, 7]
    latest, chosen = np.array([-1, -1, 0, 1, 2, -1, 3, 5]), np.arange(8) == 0
    support.stab(latest, chosen)
    assert np.flatnonzero(chosen).tolist() == [0, 2, 4, 7]


def test_each_gap_gains_its_steepest_point_if_any_rises():
    chosen = np.isin(np.arange(9), [0, 3, 6])
    support.add_steepest(np.array([0, 1, 2, 9, -1, 0, 0, 3, 1.0]), chosen)
    assert np.flatnonzero(chosen).tolist() == [0, 2, 3, 6, 7]
