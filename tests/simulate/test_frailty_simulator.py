import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsurv as ss


def test_a_gamma_frailty_gives_the_laplace_transform():
    data = ss.simulate.frailty(
        20_000, variance=2.0, distribution="gamma", effects={}, censoring=lambda rng, n: 9, seed=1
    )
    survived = (data["time"] > 3).groupby(data["cluster"])
    assert_allclose(survived.mean().mean(), (1 + 2 * 1.5) ** -0.5, atol=0.01)
    assert_allclose(survived.all().mean(), (1 + 2 * 3.0) ** -0.5, atol=0.01)


def test_log_times_have_the_variance_of_the_effects():
    options = {"effects": {}, "covariates": lambda rng, n: {"x": np.full(n, 2.0)}, "seed": 2}
    data = ss.simulate.frailty(
        20_000, variance=0.7, slopes={"x": 0.2}, censoring=lambda rng, n: np.inf, **options
    )
    pairs = np.log(data["time"].to_numpy()).reshape(-1, 2)
    assert_allclose(np.cov(pairs.T)[0, 1], 0.7 + 4 * 0.2, atol=0.08)


def test_sizes_may_differ():
    assert ss.simulate.frailty(3, [1, 3, 2], variance=0)["cluster"].tolist() == [0, 1, 1, 1, 2, 2]
    with pytest.raises(ValueError, match="each of the 3 clusters"):
        ss.simulate.frailty(3, [1, 2])
