import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsurv as ss


def test_the_marker_is_measured_while_the_subject_is_seen_free_of_the_event():
    subjects, visits = ss.simulate.joint(300, visits=3, seed=1)
    both = visits.merge(subjects)
    assert (both["t"] <= both["left"]).all()
    assert visits["id"].nunique() == 300


def test_late_entrants_are_the_survivors():
    subjects, visits = ss.simulate.joint(4000, entry=lambda rng, n: np.full(n, 0.9), seed=1)
    assert (subjects["time"] > subjects["entry"]).all()
    assert_allclose(visits.groupby("id")["t"].min(), 0.9)
    assert visits.query("t == 0.9")["x"].mean() < 0.2 * 0.9 - 0.2
    with pytest.raises(ValueError, match="conflicts with visits="):
        ss.simulate.joint(10, entry=lambda rng, n: np.ones(n), visits=2)
