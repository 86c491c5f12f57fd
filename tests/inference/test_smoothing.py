import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsurv.inference.curves.smoothing import KERNELS, RateBand, Smoother, choose_bandwidth

PLACES = 1 + (np.arange(4000) + 0.5) / 1000
TIMES = np.array([1.0, 1.2, 3.0, 4.9, 5.0])


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("bandwidth", [0.5, 20.0])
def test_the_ends_have_no_first_order_bias(kernel, bandwidth):
    smoother = Smoother(PLACES, 1.0, 5.0, bandwidth, kernel)
    assert_allclose(smoother.weights(TIMES) @ (2 + PLACES) / 1000, 2 + TIMES, rtol=1e-4)
    assert_allclose(smoother.weights(TIMES, local_linear=False).sum(axis=1), 1000, rtol=1e-4)


@pytest.mark.parametrize("kernel", KERNELS)
def test_rates_are_the_weighted_jumps(kernel):
    smoother = Smoother(np.array([1.4, 1.45, 3.2, 4.8]), 1.0, 5.0, 0.5, kernel)
    jumps = np.array([1.0, 2.0, 0.5, 1.0])
    expected = [smoother.weights(TIMES, linear) @ jumps for linear in (False, True)]
    assert_allclose(smoother.rates(jumps, TIMES), expected)


def test_a_wavier_rate_gets_a_narrower_kernel():
    def chosen(rate):
        jumps = rate / 1000

        def covariance(cuts):
            return np.diag(np.add.reduceat(jumps, cuts[:-1])) / 500

        smoother = Smoother(PLACES, 1.0, 5.0, np.nan)
        return choose_bandwidth(smoother, jumps, np.ones_like, covariance).bandwidth

    # The asymptotic optimum for Epanechnikov's kernel is (15 ∫λ/Y / ∫λ''²)^(1/5).
    for cycles in (1, 3):
        speed = np.pi * cycles / 2
        optimum = (15 * 2 / 500 / (speed**4 / 2)) ** 0.2
        assert chosen(2 + np.sin(speed * (PLACES - 1))) == pytest.approx(optimum, rel=0.25)
    assert chosen(np.full(4000, 2.0)) == pytest.approx(2.0)


def test_a_rate_that_dips_at_an_end_has_the_upper_limit_of_its_own_logarithm():
    estimate, z = np.array([0.5, 0.3, 0.0]), 1.959964
    upper = RateBand(estimate, np.full(3, 0.1), np.full(3, 0.5)).limits(0.05)[1]
    assert_allclose(upper[:2], estimate[:2] * np.exp(z * 0.1 / estimate[:2]), rtol=1e-6)
    assert_allclose(upper[2], 0.25 * np.expm1(z * 0.1 / 0.25), rtol=1e-6)
