"""The sums behind check_fit, against refits and against the likelihood of a larger model."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsurv.inference.diagnostics.fitted import Fitted
from statsurv.inference.diagnostics.sums import ResidualSums
from tests.diagnosed import DESIGNS, fit_design

# Efron's shares and the rates of a time-varying predictor are held fixed, and Fine and Gray's
# variance is not quite the derivative of their weights. The rest are exact.
APPROXIMATE = {"efron": 3e-3, "Fine-Gray": 3e-3, "cox in time": 1e-4, "odds in time": 1e-4}


def sums_of(estimate, cause, denoised=False):
    """Sum over f = x for early and for all times, and over f = 1 where x is negative."""
    fitted = Fitted(estimate)
    fitted.is_inexact[:] &= denoised
    sums = ResidualSums(fitted, cause)
    x, ticks = sums.episodes.x[:, -1], sums.grid.ticks * 1.0
    middle = len(estimate.problem.follow_up.times) / 2
    in_time = sums(x, ticks, np.array([middle, np.inf]))
    in_x = sums(1.0, ticks, np.where(x[:, None] < 0, np.inf, -np.inf))
    return [np.hstack(pair) for pair in zip(in_time, in_x, strict=True)]


@pytest.mark.parametrize("design", DESIGNS)
def test_influence_is_the_derivative_of_the_sum_in_a_subjects_weight(design):
    estimate = fit_design(design)._fit.estimate
    problem, cause = estimate.problem, len(estimate.baselines) - 1
    direction = np.random.default_rng(0).normal(size=len(problem.weights)) * problem.weights

    def total(step):
        weights = problem.weights + step * direction
        return weights @ sums_of(estimate.resolve(replace(problem, weights=weights)), cause)[0]

    residual, influence = sums_of(estimate, cause)
    size = np.linalg.norm(residual * direction[:, None], axis=0)
    expected = (total(1e-3) - total(-1e-3)) / 2e-3
    assert_allclose(
        direction @ influence / size, expected / size, atol=APPROXIMATE.get(design, 1e-6)
    )


@pytest.mark.parametrize("design", [name for name in DESIGNS if "time" not in name])
def test_the_score_process_ends_at_zero(design):
    estimate = fit_design(design)._fit.estimate
    for cause in range(len(estimate.baselines)):
        residual, influence = sums_of(estimate, cause, denoised=True)
        assert np.abs(influence[:, 1]).max() < (0.02 if design == "efron" else 1e-7)
        assert abs(estimate.problem.weights @ residual[:, 1]) < 1e-6
