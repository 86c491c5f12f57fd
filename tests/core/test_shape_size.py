"""The shape-size kernels against dense NumPy twins on the same grid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.linalg import toeplitz

from statsurv._core.shape_size import product_limit, shape_terms, smoothed_rank_sum
from tests.shape_size_direct import Direct, triweight

NODES = np.arange(-40, 41)
TAPS = np.array([1.0, 0.7, 0.2])
# Three subjects leave at an event time, one of them at its own event; times 2 and 5 are tied.
HISTORY = Direct(
    end=np.array([2.0, 3.5, 5.0, 5.0, 9.0]),
    who=np.array([0, 0, 2, 4, 1, 3, 4, 4]),
    time=np.array([1.0, 2.0, 2.0, 2.0, 3.0, 5.0, 5.0, 7.0]),
)
TIED, GONE = np.array([0, 1, 4, 5, 7, 8]), 8 + np.array([0, 0, 1, 2, 4])
SUBJECT = np.append(HISTORY.who, np.arange(5))
WEIGHTS = np.array([1.0, 0.3, 2.0, 0.7, 1.5])
MASS = WEIGHTS[SUBJECT] * np.append(np.ones(8), -np.bincount(HISTORY.who))
WHEN = 0.8 * HISTORY.time
INDICES = np.array([[0.3, -1.2, 2.0, 0.9, -0.4], [-11.5, 0.2, 3.1, 20.7, 4.0], [1.0] * 5])


def spline(index):
    basis = BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
    return np.nan_to_num(basis(index[:, None] - NODES))


def differences(function, index, step=1e-5):
    steps = step * np.eye(len(index))
    return [(function(index + h) - function(index - h)) / (2 * step) for h in steps]


def twin_objective(index, full):
    x, mass, at_risk = index[HISTORY.who], MASS[:8], HISTORY.at_risk
    kernel, read = mass[:, None] * triweight((x[:, None] - NODES) / 4), spline(x)
    bins = np.maximum(1 - np.abs(WHEN[:, None] - np.arange(7)), 0)
    in_time = bins @ toeplitz(np.pad(TAPS, (0, 4))) @ bins.T
    risk = at_risk.T @ kernel
    rate = (read * (in_time @ kernel)).sum(axis=1) / (read * risk).sum(axis=1)
    integral = (read * (at_risk @ (kernel / np.maximum(risk, 1e-300)))).sum(axis=1)
    return mass @ (np.log(rate) - full * integral)


@pytest.mark.parametrize("full", [True, False])
@pytest.mark.parametrize("index", list(INDICES))
def test_shape_terms_match_their_twin(index, full):
    rate, integral, slope = shape_terms(index[SUBJECT], MASS, TIED, GONE, WHEN, TAPS, full)
    assert_allclose(MASS[:8] @ np.log(rate) - integral, twin_objective(index, full), rtol=1e-7)
    expected = differences(lambda at: twin_objective(at, full), index)
    assert_allclose(np.bincount(SUBJECT, slope), expected, atol=1e-6)


@pytest.mark.parametrize("index", list(INDICES))
def test_rank_sum_matches_its_twin(index):
    outcome = np.array([0.5, -1.0, 2.0, 0.0, 3.0])

    def twin(at):
        above = (np.sign(NODES[:, None] - NODES) + 1) / 2
        return outcome @ spline(at) @ above @ spline(at).T @ WEIGHTS

    value, slope = smoothed_rank_sum(index.copy(), WEIGHTS, outcome)
    assert_allclose(value, twin(index))
    assert_allclose(slope, differences(twin, index), atol=1e-7)


def test_ranks_far_apart_are_exact_midranks():
    outcome = np.array([1.0, 10.0, 100.0, 1000.0])
    value, _ = smoothed_rank_sum(np.array([20.2, -5.0, 7.7, 7.7]), np.ones(4), outcome)
    assert_allclose(value, outcome @ [3.5, 0.5, 2.0, 2.0])


def test_product_limit_matches_its_twin():
    index, nodes, reach = INDICES[0], np.array([-1.0, 0.0, 1.5]), np.array([1, 2, 0.7])
    every = np.zeros(13, dtype=np.intp), np.full(13, 3)
    knots = np.array([0, 1, 3, 4])
    table = product_limit(index[SUBJECT], MASS, TIED, GONE, *every, nodes, 1 / reach, knots, 0.25)
    for column, node, width in zip(table.T, nodes, reach, strict=True):
        weights = WEIGHTS * triweight((index - node) / width)
        assert_allclose(column, HISTORY.product_limit(weights, 0.25, [0, 1, 2, 5, 7]))


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1e300])
def test_an_index_off_any_grid_is_refused(bad):
    with pytest.raises(ValueError, match="not finite"):
        smoothed_rank_sum(np.array([0.0, bad]), np.ones(2), np.ones(2))
