import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from statsurv._core import smoothing


@pytest.mark.parametrize("gaussian", [False, True])
@pytest.mark.parametrize("size", [0, 1, 200])
def test_kernels_match_numpy(gaussian, size):
    rng = np.random.default_rng(size)
    places, masses = np.sort(rng.uniform(0, 10, size)), rng.random(size)
    points, lines, bandwidth = rng.uniform(-1, 11, 30), rng.normal(size=(2, 30)), 0.4
    u = (places - points[:, None]) / bandwidth
    kernel = (norm.pdf(u) if gaussian else 0.75 * np.maximum(1 - u**2, 0)) / bandwidth

    sums, weights = np.empty((2, 30)), np.zeros((30, size))
    smoothing.smooth(places, masses, points, bandwidth, gaussian, sums)
    smoothing.weigh(places, points, bandwidth, gaussian, lines, weights)
    assert_allclose(sums, [kernel @ masses, (kernel * u) @ masses], atol=1e-13)
    assert_allclose(weights, (lines[0, :, None] + lines[1, :, None] * u) * kernel, atol=1e-13)
