"""The marker's kernels against their NumPy twins."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsurv._core import measurement_error


def measured(r, rng):
    first = np.append(0, np.cumsum([r + 3, 1, r, 12]))
    table = rng.normal(size=(first[-1], r + 1))
    table[:, 0] = 1.0
    last, fits = np.empty((4, r + 1, r + 1)), np.empty((len(table), r + 1, r))
    measurement_error.running_fits(first, table, 1e-8, last, fits)
    return first, table, last, fits


@pytest.mark.parametrize("r", [1, 2, 3, 5])
def test_running_fits_are_least_squares(r):
    first, table, last, fits = measured(r, np.random.default_rng(r))
    for factor, (low, high) in zip(last, pairwise(first), strict=True):
        assert_allclose(factor.T @ factor, table[low:high].T @ table[low:high], atol=1e-12)
        for end in range(low + r, high + 1):
            basis, values, fit = table[low:end, :r], table[low:end, r], fits[end - 1]
            assert_allclose(fit[r], np.linalg.lstsq(basis, values, rcond=None)[0], rtol=1e-8)
            assert_allclose(fit[:r].T @ fit[:r], np.linalg.inv(basis.T @ basis), rtol=1e-8)


@pytest.mark.parametrize("r", [1, 2, 3, 5])
def test_calibrate_shrinks_the_latest_fit(r):
    rng = np.random.default_rng(r)
    first, _, _, fits = measured(r, rng)
    seen = np.concatenate([np.sort(rng.integers(5, 200, size)) for size in np.diff(first)])
    ticks = np.concatenate([np.arange(400), rng.integers(0, 400, 30)])
    basis = np.vstack([np.ones(len(ticks)), rng.normal(size=(r - 1, len(ticks)))])
    centre, spread = rng.uniform(0.5, 2, (2, 2, len(ticks)))
    subjects, group, error = np.array([3, 0, 1, 2]), np.array([0, 1, 1, 0]), np.array([0.3, 2.0])
    mean, variance = np.empty((2, 4, len(ticks)))
    measurement_error.calibrate(
        subjects, ticks, basis, first, seen, fits, group, centre, spread, error, mean, variance
    )
    for row, (i, g) in enumerate(zip(subjects, group, strict=True)):
        known = np.searchsorted(seen[first[i] : first[i + 1]], ticks)
        values = np.einsum("tjk,kt->jt", fits[first[i] + known - 1], basis)
        noise = np.where(known, error[g] * (values[:r] ** 2).sum(axis=0), np.inf)
        trust = spread[g] / (spread[g] + noise)
        assert_allclose(mean[row], trust * values[r] + (1 - trust) * centre[g], atol=1e-12)
        assert_allclose(variance[row], (1 - trust) * spread[g])


def test_induce_is_the_log_of_a_lognormal_mean():
    rng = np.random.default_rng(0)
    (mean, variance), rest = rng.random((2, 3, 7)), rng.random(3)
    slope, eta = mean.copy(), np.empty_like(mean)
    measurement_error.induce(-0.7, rest, variance, slope, eta)
    assert_allclose(eta, -0.7 * mean + 0.49 * variance / 2 + rest[:, None])
    assert_allclose(slope, mean - 0.7 * variance)
