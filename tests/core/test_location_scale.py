import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsurv._core import location_scale
from tests.location_scale_direct import cumulative_hazard, martingale_terms

WEIGHTS = ("logrank", "gehan", "normal")
SHAPES = {
    "spread": lambda rng: rng.normal(size=200),
    "tied": lambda rng: rng.integers(-2, 3, 200) / 2,
    "crowded by an outlier": lambda rng: np.append(rng.normal(size=199), -1e4),
    "far tail": lambda rng: rng.uniform(5, 45, 200),
    "all equal": lambda rng: np.ones(200),
    "one row": lambda rng: np.zeros(1),
}


def rows(shape):
    rng = np.random.default_rng(1)
    e = SHAPES[shape](rng)
    event, weight = (rng.random(len(e)) < 0.7) * 1.0, rng.uniform(0.2, 3, len(e))
    return e, event, weight, rng.normal(size=(3, len(e)))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("tau", [np.inf, 0.7])
def test_score_terms(shape, weights, tau):
    e, event, weight, w = rows(shape)
    terms = np.empty_like(w)
    weighting = (WEIGHTS.index(weights), 2.0, -0.5, tau)
    location_scale.score_terms(e, event, weight, w, 2, weighting, terms)
    expected = martingale_terms(2 * e - 0.5, event, weight, w.T, 2, weights, tau)
    assert_allclose(terms.T, expected, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("weights", WEIGHTS)
def test_score_changes(shape, weights):
    e, event, weight, w = rows(shape)
    moves, changes = w[:2].round(1) / 8**0.5, np.empty((2, 2, len(e)))
    weighting = (WEIGHTS.index(weights), 1.0, 0.0, 30.0)
    location_scale.score_changes(e, event, weight, moves, weighting, changes)
    for j, move in enumerate(moves):
        up, down = (
            weight @ martingale_terms(moved, event, weight, w.T, 2, weights, 30.0)
            for moved in (e + move, e - move)
        )
        found = np.append(w[:2] @ changes[0, j], w[2] @ changes[1, j])
        assert_allclose(found, (up - down) / 2, atol=1e-7)


@pytest.mark.parametrize("shape", SHAPES)
def test_nelson_aalen(shape):
    e, event, weight, _ = rows(shape)
    steps, cumhaz = np.empty((2, len(e)))
    count = location_scale.nelson_aalen(e, event, weight, steps, cumhaz)
    assert_allclose(steps[:count], np.unique(e[event > 0]))
    assert_allclose(cumhaz[:count], cumulative_hazard(e, event, weight, steps[:count]))


def test_residuals_that_differ_by_rounding_share_a_risk_set():
    e, ones, (steps, cumhaz) = np.array([0.1 + 0.2, 0.3, 1.0]), np.ones(3), np.empty((2, 3))
    assert location_scale.nelson_aalen(e, ones, ones, steps, cumhaz) == 2
    assert_allclose(cumhaz[:2], [2 / 3, 2 / 3 + 1])


@pytest.mark.parametrize("bad", [[0.0, np.nan], [np.inf, 0.0], [-1e308, 1e308]])
def test_residuals_out_of_range_are_refused(bad):
    with pytest.raises(FloatingPointError, match="not finite"):
        location_scale.nelson_aalen(np.array(bad), np.ones(2), np.ones(2), *np.empty((2, 2)))
