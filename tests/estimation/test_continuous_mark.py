"""The continuous-mark likelihood and its solver, against brute force and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson
from scipy.special import ndtri

from statsurv.estimation.continuous_mark import likelihood as mark_likelihood
from statsurv.estimation.continuous_mark import solver as mark_solver
from statsurv.estimation.continuous_mark.sieve import Sieve, Spline, weighted_quantiles
from tests.continuous_mark_data import LONG, fit, split, trial


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    subjects = trial(250).assign(w=rng.uniform(0.5, 2, 250), shift=rng.uniform(-0.2, 0.2, 250))
    return split(subjects, age=rng.uniform(-1, 1, 250))


@pytest.fixture(scope="module")
def estimate(data):
    return fit(data, weights="w", offset="shift", **LONG)._fit.estimate


def brute_loglike(data, estimate):
    """Add up the likelihood as it is defined, a subject and a cell at a time."""
    sieve, theta = estimate.sieve, estimate.theta
    grid = np.linspace(*sieve.mark.knots[[0, -1]], 201)
    middles = (sieve.edges[1:] + sieve.edges[:-1]) / 2
    total = 0.0
    for rows in data.groupby("id"):
        rows = list(rows[1].itertuples())
        left, right, mark = rows[0].left, rows[0].right, rows[0].mark
        basis = sieve.mark(grid if np.isnan(mark) else np.array([mark]))
        begin, end = (0.0, left) if np.isnan(right) else (left, right)
        density = 0.0
        for row, stop in zip(rows, [rows[1].start, np.inf], strict=True):
            effect = ([row.trt, row.age] - estimate.centre) @ theta[:2] + sieve.time(
                middles
            ) @ theta[2:]
            rate = np.exp(effect @ basis.T + row.shift) / (sieve.mark.width * sieve.time.width)
            if left != right:
                density += np.diff(sieve.edges.clip(begin, end).clip(row.start, stop)) @ rate
            elif row.start < left <= stop:
                density += rate[np.searchsorted(sieve.edges, left * (1 - 1e-12)) - 1]
        chance = simpson(density, x=grid) if np.isnan(mark) else density[0]
        total += rows[0].w * np.log(1 - chance if np.isnan(right) else chance)
    return total


def test_loglike_matches_brute_force(data, estimate):
    assert estimate.loglike == pytest.approx(brute_loglike(data, estimate), abs=1e-4)


def test_derivatives_match_finite_differences(estimate):
    problem, rng = estimate._problem, np.random.default_rng(0)
    theta = estimate._standardized - 0.2 * rng.random(estimate.theta.shape)
    at = problem.likelihood.evaluate(theta, problem.weights, 0.1)
    for step in 1e-5 * rng.normal(size=(4, *theta.shape)):
        above, below = (
            problem.likelihood.evaluate(theta + sign * step, problem.weights, 0.1)
            for sign in (1, -1)
        )
        assert_allclose((above.value - below.value) / 2, at.gradient @ step.ravel(), rtol=1e-6)
        change = (below.gradient - above.gradient) / 2
        assert_allclose(change, at.information @ step.ravel(), rtol=1e-5, atol=1e-11)


def test_influence_is_the_derivative_in_the_weights(estimate):
    weights = estimate._problem.weights
    step = 0.01 * np.random.default_rng(0).normal(size=len(weights))
    change = (estimate.refit(weights + step) - estimate.refit(weights - step)) / 2
    assert_allclose(step @ estimate.full_influence, change, atol=2e-5)
    assert np.abs(change).max() > 5e-3


def test_blocks_do_not_matter(data, estimate, monkeypatch):
    monkeypatch.setattr(mark_likelihood, "BLOCK", 37)
    blocked = fit(data, weights="w", offset="shift", **LONG)._fit.estimate
    assert_allclose(blocked.theta, estimate.theta, atol=1e-9)
    assert_allclose(blocked.full_influence, estimate.full_influence, atol=1e-9)


def test_a_pilot_fit_changes_only_the_start(monkeypatch):
    data = trial(4000)
    plain = fit(data)
    monkeypatch.setattr(mark_solver, "PILOT_EVENTS", 200)
    piloted = fit(data)
    assert piloted.mle_retvals["iterations"] < plain.mle_retvals["iterations"]
    assert_allclose(piloted.params, plain.params, atol=1e-4)


def test_long_tailed_marks_get_more_nodes():
    data = trial(1000)
    with pytest.warns(UserWarning, match="skewed"):
        res = fit(data.assign(mark=np.exp(3 * ndtri(data["mark"]))))
    sieve, likelihood = res._fit.estimate.sieve, res._fit.estimate._problem.likelihood
    assert sieve.nodes_per_span > 5
    exact = Sieve(sieve.mark, sieve.time, sieve.edges, 200).nodes
    used, wanted = (
        likelihood.incidence(res._fit.estimate._standardized, n) for n in (sieve.nodes, exact)
    )
    assert_allclose(used, wanted, rtol=2e-4)


def test_exposure_is_the_overlap_with_each_cell():
    sieve = Sieve.of(Spline(np.array([0.0, 1.0])), np.array([0.3, 1.0, 1.1, 2.5, 4.0]), 5)
    points = np.sort(np.append(sieve.edges[[0, 1, 2, 20, -2, -1]], [0.01, 0.02, 1.05, 3.99]))
    start, stop = points[np.array(np.triu_indices(len(points)))]
    overlap = np.diff(sieve.edges.clip(start[:, None], stop[:, None])) / 4
    assert_allclose(sieve.exposure(start, stop).read(sieve.accumulator), overlap, atol=1e-15)


def test_weighted_quantiles_count_weights_as_repeats():
    values, counts, levels = np.array([3.0, 1, 2, 7]), np.array([1, 2, 1, 4]), np.arange(17) / 16
    expected = np.quantile(values.repeat(counts), levels, method="averaged_inverted_cdf")
    assert_allclose(weighted_quantiles(values, 0.1 * counts, levels), expected)
