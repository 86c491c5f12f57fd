import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from statsurv.inference.supremum import (
    SimultaneousBand,
    band_critical_value,
    normal_draws,
    supremum_test,
)


def test_draws_have_a_singular_covariance_in_mixed_units():
    units = np.array([1e-8, 1.0, 1e8, 0.0])
    correlation = np.array([[1, 1, 0.5, 0], [1, 1, 0.5, 0], [0.5, 0.5, 1, 0], [0, 0, 0, 1]])
    draws = normal_draws(correlation * np.outer(units, units), 40_000)
    assert_allclose(np.cov((draws[:, :3] / units[:3]).T), correlation[:3, :3], atol=0.03)
    assert not draws[:, 3].any()


def test_independent_points_give_sidaks_value():
    expected = norm.isf((1 - 0.95 ** (1 / 10)) / 2)
    value = band_critical_value(np.diag(np.arange(1.0, 11)), n_sim=100_000)
    assert value == pytest.approx(expected, abs=0.02)


def test_a_band_is_never_narrower_than_pointwise():
    for seed in range(5):
        assert 1.95996 < band_critical_value(np.ones((4, 4)), seed=seed) < 2.05
    assert band_critical_value(np.zeros((2, 2))) == pytest.approx(norm.isf(0.025))


@pytest.mark.parametrize("standardized", [False, True])
def test_pvalue_of_independent_points(standardized):
    estimate, se = np.array([2.0, -3.0]), np.array([1.0, 2.0])
    test = supremum_test(estimate, np.diag(se**2), standardized=standardized, n_sim=100_000)
    assert test.statistic == (2.0 if standardized else 3.0)
    inside = 1 - 2 * norm.sf(test.statistic / (np.ones(2) if standardized else se))
    assert test.pvalue == pytest.approx(1 - inside.prod(), abs=0.005)


def test_unknown_points_are_left_out():
    covariance = np.array([[1, np.nan, 0], [np.nan, np.nan, np.nan], [0, np.nan, 0]])
    estimate = np.array([1.5, np.nan, 0.0])
    assert supremum_test(estimate, covariance) == supremum_test(estimate[:1], np.eye(1))
    assert np.isnan(supremum_test(estimate[1:], covariance[1:, 1:])).all()
    lower, upper = SimultaneousBand(estimate[None], covariance[None]).limits(0.05)
    assert_allclose(upper - lower, [[2 * 1.96, np.nan, 0]], atol=0.1)


def test_a_pvalue_is_never_zero():
    assert supremum_test(np.array([50.0]), np.eye(1), n_sim=99).pvalue == 0.01
