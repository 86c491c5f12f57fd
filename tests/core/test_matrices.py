"""The kernels for thin matrices and for ticks, against NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from statsurv._core import matrices
from statsurv.estimation.follow_up import RELATIVE_TIE, to_ticks
from statsurv.estimation.linalg import column_moments, weighted_moments

EPSILON = np.finfo(float).eps


def test_exponentials_are_within_two_roundings():
    x = np.random.default_rng(0).normal(size=3000) * np.repeat([1e-8, 1, 100], 1000)
    out = np.empty_like(x)
    matrices.exp(x, out)
    assert_allclose(out, np.exp(x), rtol=2 * EPSILON)


def test_logarithms_are_within_three_roundings():
    x = np.exp(np.random.default_rng(0).normal(size=900) * np.repeat([1e-8, 1, 100], 300))
    found = [matrices.log_sum(np.ones(1), one) for one in x[:, None]]
    assert_allclose(found, np.log(x), rtol=3 * EPSILON)
    assert_allclose(matrices.log_sum(x, x), x @ np.log(x), rtol=1e-14)


@pytest.mark.parametrize("odd", [-np.inf, -800.0, -720.0, -0.0, 0.0, 1e-310, 720.0, np.inf, np.nan])
def test_values_out_of_range_get_the_usual_answers(odd):
    x, out = np.array([0.5, odd, 2.0]), np.empty(3)
    matrices.exp(x, out)
    with np.errstate(all="ignore"):
        assert_allclose(out, np.exp(x), rtol=1e-12)
        assert_allclose(matrices.log_sum(np.ones(3), x), np.log(x).sum(), rtol=1e-15)


@pytest.mark.parametrize("n", [1, 5, 256, 2603])
@pytest.mark.parametrize("k", [0, 3, 30])
@pytest.mark.parametrize("order", ["C", "F"])
def test_moments_of_columns(n, k, order):
    rng = np.random.default_rng(n)
    x, weights, rows = rng.random((n, k)), rng.random(n), rng.integers(n, size=7).astype(np.intp)
    x, weights[-1] = np.asarray(x, order=order), -1.0
    first, second = weighted_moments(x, weights)
    assert_allclose(first, weights @ x)
    assert_allclose(second, (x.T * weights) @ x)
    mean, variance = column_moments(x + 1e6)
    assert_allclose(mean, x.mean(axis=0) + 1e6, rtol=1e-15)
    assert_allclose(variance, x.var(axis=0), rtol=1e-8)
    taken = np.empty((k, 7))
    matrices.take_centred(x, mean, rows, taken)
    assert_array_equal(taken, (x[rows] - mean).T)


NEAR_ONE = st.integers(0, 40).map(lambda step: 1 + step * 1.5 * RELATIVE_TIE)
TIMES = st.one_of(NEAR_ONE, st.sampled_from([-np.inf, -0.0, 0.0, 1e-9, 7.0, 1e12, np.inf]))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(TIMES, max_size=30), st.sampled_from([0, 300_000]))
def test_ticks_number_the_distinct_times(values, padding):
    # With so many values the keys hold too few bits to tell those near 1 apart.
    values, ones = np.array(values, dtype=float), np.ones(padding + 31)
    times, (ticks, _) = to_ticks(values, ones)
    assert_array_equal(times, np.unique([-np.inf, 1.0, *values, np.inf]))
    assert_array_equal(times[ticks], values)
