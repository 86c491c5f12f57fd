"""Covariances and bootstrap weights of sampled units, for the weighted mean."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

from statsurv.estimation.selection import Selection
from statsurv.inference.units import Units

N = 120


def cohort(k, counts=1):
    """Three cells, the last wholly selected, and a y that the cheap covariates predict."""
    rng = np.random.default_rng(k)
    cell, x = np.arange(N) % 3, rng.normal(size=(N, k))
    selected = (rng.random(N) < expit(x.sum(axis=1))) | (cell == 2)
    y = (cell + x.sum(axis=1) + rng.normal(size=N))[selected]
    return Selection(selected, cell, rng.integers(1, counts + 1, N).astype(float), x, None), y


def mean_of(selection, y, cluster=None):
    counts = selection.counts[selection.selected]
    weights = counts / selection.probability[selection.selected]
    influence = (y - np.average(y, weights=weights))[:, None] / weights.sum()
    return Units(weights, counts, cluster, selection), influence


def test_probabilities_are_those_of_a_weighted_glm():
    selection, _ = cohort(2, counts=3)
    own = selection.cell == 1
    x, family = sm.add_constant(selection.x[own]), sm.families.Binomial()
    glm = sm.GLM(1.0 * selection.selected[own], x, family, freq_weights=selection.counts[own]).fit()
    assert_allclose(selection.probability[own], glm.fittedvalues, rtol=1e-7)
    assert (selection.probability[selection.cell == 2] == 1).all()


def test_a_group_that_is_always_selected_and_an_idle_covariate_do_no_harm():
    sure = np.arange(40) < 10
    selected, x = sure | (np.arange(40) % 3 == 0), np.column_stack([sure, np.ones(40)])
    selection = Selection(selected, np.zeros(40, dtype=np.intp), np.ones(40), x, None)
    assert_allclose(selection.probability, np.where(sure, 1, 1 / 3), atol=1e-8)
    cells = Selection(selected, sure.astype(np.intp), np.ones(40), x[:, :0], None)
    influence = np.random.default_rng(0).normal(size=(20, 2))
    assert_allclose(selection.adjust(influence), cells.adjust(influence), atol=1e-6)


@pytest.mark.parametrize("k", [0, 2])
def test_contributions_are_derivatives_through_the_selection_model(k):
    selection, y = cohort(k, counts=3)
    units, influence = mean_of(selection, y)

    def estimate(counts):
        return np.average(y, weights=(counts / selection.fit(counts))[selection.selected])

    steps = 1e-3 * np.eye(N)
    slopes = [
        (estimate(selection.counts + h) - estimate(selection.counts - h)) / 2e-3 for h in steps
    ]
    assert_allclose(units.contributions(influence)[:, 0], slopes * selection.counts**0.5, atol=1e-7)


def test_cell_fractions_give_the_textbook_variance_of_double_sampling():
    selection, y = cohort(0)
    units, influence = mean_of(selection, y)
    cell, mean = selection.cell[selection.selected], np.average(y, weights=units.weights)
    between = sum((y[cell == c].mean() - mean) ** 2 for c in range(3)) / 3 / N
    within = sum(y[cell == c].var() / (cell == c).sum() for c in range(3)) / 9
    assert_allclose(units.covariance(influence), between + within)


@pytest.mark.parametrize("cluster", [None, np.arange(N) // 2], ids=["subjects", "clusters"])
@pytest.mark.parametrize("k", [0, 1])
def test_the_bootstrap_agrees_with_the_sandwich(k, cluster):
    selection, y = cohort(k, counts=2)
    (units, influence), rng = mean_of(selection, y, cluster), np.random.default_rng(1)
    means = [np.average(y, weights=units.draw(rng)) for _ in range(600)]
    assert_allclose(np.std(means), units.covariance(influence)[0, 0] ** 0.5, rtol=0.1)
