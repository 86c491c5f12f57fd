"""Simulated incidences against their formulas."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsurv as ss

N = 40_000
ONES = pd.DataFrame({"x1": np.ones(N), "x2": 0.0})


def test_proportional_odds():
    data = ss.simulate.transformation(N, transformation="po", covariates=ONES, seed=0)
    odds = np.exp(0.5) * 0.8 / 2
    assert_allclose((data["time"] <= 0.8).mean(), odds / (1 + odds), atol=0.01)


def test_visits_bracket_the_same_times():
    given = {"censoring": lambda rng, n: 3.0, "seed": 0}
    time = ss.simulate.transformation(500, **given)["time"]
    seen = ss.simulate.transformation(500, visits=4, exact=0.3, **given)
    assert (seen["left"] <= time + 1e-12).all()
    assert not (seen["right"] < time).any()
    assert (seen["right"].isna() == (time == 3)).all()


def test_competing_incidences():
    data = ss.simulate.competing_risks(N, covariates=ONES, seed=0)
    found = [((data["time"] <= 0.8) & (data["cause"] == cause)).mean() for cause in (1, 2)]
    assert_allclose(found, -np.expm1(0.2 * np.expm1(-0.8) * np.exp([0.5, -0.5])), atol=0.006)
    with pytest.warns(UserWarning, match="more than 1"):
        ss.simulate.competing_risks(50, limits=3, seed=0)
