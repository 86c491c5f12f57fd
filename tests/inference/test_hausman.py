"""The comparison of a joint fit of competing causes with each cause's own."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsurv as ss

EXACT, INTERVAL = "Surv(time, cause) ~ x", "Interval(left, right, cause) ~ x"


@pytest.fixture(scope="module")
def waiting():
    """A tenth die, whatever x is. All others are served, at times that follow no such model."""
    rng, n = np.random.default_rng(0), 1500
    x, dies, end = rng.uniform(-1, 1, n), rng.random(n) < 0.1, rng.integers(4, 25, n) / 4
    served = np.exp(x + rng.normal(size=n) * (0.9 - 0.5 * x))
    time = np.where(dies, rng.exponential(size=n), served)
    data = pd.DataFrame({"x": x, "time": np.minimum(time, end)})
    data["cause"] = np.where(time < end, 2 - dies, 0)
    data["left"] = np.floor(4 * data["time"]) / 4
    return data.assign(right=(data["left"] + 0.25).where(time < end))


def said(formula, data, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        res = ss.CompetingRisksModel.from_formula(formula, data, **options).fit()
    return res, " ".join(str(one.message) for one in caught)


def alone(words):
    return float(re.search(r"cause1\.x is \S+ here and (\S+) alone", words)[1])


def test_a_distorted_term_is_named_with_fine_and_grays_estimate(waiting):
    res, words = said(EXACT, waiting, horizon=None)
    own = ss.FineGray.from_formula(EXACT, waiting).fit()
    assert res.tvalues["cause1.x"] > 3 > 2 > abs(own.tvalues["x"])
    assert_allclose(alone(words), own.params["x"], atol=0.1 * own.bse["x"])
    assert "by FineGray" in words
    assert "Hausman" in str(res.summary())


def test_intervals_are_compared_with_the_reduced_fit(waiting):
    res, words = said(INTERVAL, waiting)
    assert abs(alone(words)) < 0.3 < res.params["cause1.x"]
    assert "by reduced=" in words


def test_counts_give_the_comparison_of_repeated_rows(waiting):
    data = waiting[:600].assign(count=lambda d: 1 + d.index % 3)
    counted = said(EXACT, data, freq_weights="count")[1]
    assert_allclose(
        alone(counted), alone(said(EXACT, data.loc[data.index.repeat(data["count"])])[1]), atol=0.01
    )


@pytest.mark.parametrize("seed", range(3))
def test_censoring_that_depends_on_the_covariate_raises_no_alarm(seed):
    """It biases Fine and Gray's usual estimate, and not the joint one."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame({"x": rng.choice([-1.0, 1.0], 2000)})
    ends = np.minimum(rng.exponential(np.exp(-x["x"])), 4)
    data = ss.simulate.competing_risks(
        2000,
        effects={1: {"x": 0.0}, 2: {"x": 0.5}},
        limits={1: 0.2, 2: 0.6},
        covariates=x,
        censoring=lambda *_: ends,
        seed=rng,
    )
    assert "Hausman" not in said(EXACT, data)[1]
