import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import statsurv as ss


def test_the_states_follow_the_matrix_exponential():
    effects = {(1, 2): {"x": np.log(2)}, (2, 1): {}, (2, 3): {}}
    options = {"covariates": lambda rng, n: {"x": np.ones(n)}, "censoring": lambda rng, n: 2.0}
    rates = {(1, 2): 0.5, (2, 1): 0.7, (2, 3): 0.4}
    data = ss.simulate.multi_state(20_000, effects=effects, rates=rates, seed=1, **options)
    last = data.groupby("id")["to"].last().value_counts(normalize=True).sort_index()
    assert_allclose(
        last, expm(2 * np.array([[-1, 1, 0], [0.7, -1.1, 0.4], [0, 0, 0]]))[0], atol=0.01
    )


def test_a_transition_joins_two_states():
    with pytest.raises(ValueError, match="pairs of states"):
        ss.simulate.multi_state(5, effects={"ill": {"x": 1.0}})
