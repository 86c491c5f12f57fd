"""The recurrent-event simulators against the moments and distributions that they promise."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import statsurv as ss

SIMULATORS = [ss.simulate.proportional_rate, ss.simulate.shape_size]
N = 10_000


@pytest.mark.parametrize("simulate", SIMULATORS)
def test_rows_tile_each_subjects_follow_up(simulate):
    data = simulate(50, frailty=1.0, censoring=2.0, seed=1)
    subjects = data.groupby("id")
    assert_array_equal(data["start"], subjects["stop"].shift(fill_value=0.0))
    assert_array_equal(data["event"], data.duplicated("id", keep="last"))
    assert (data["stop"] > data["start"]).all()
    assert (subjects[["x1", "x2"]].nunique() == 1).all(axis=None)
    pd.testing.assert_frame_equal(data, simulate(50, frailty=1.0, censoring=2.0, seed=1))


def test_proportional_rates_give_negative_binomial_counts():
    data = ss.simulate.proportional_rate(
        N, effects={"x": np.log(2)}, baseline=np.sqrt, frailty=0.5, censoring=lambda *_: 4, seed=2
    )
    counts = data.groupby(["x", "id"])["event"].sum().groupby("x")
    assert_allclose(counts.mean(), [2, 4], rtol=0.06)  # 4 SDs
    assert_allclose(counts.var(), [2 + 0.5 * 2**2, 4 + 0.5 * 4**2], rtol=0.13)
    assert stats.kstest(np.sqrt(data.query("event == 1")["stop"] / 4), "uniform").pvalue > 0.001


def test_shape_and_size_follow_their_indices():
    data = ss.simulate.shape_size(N, horizon=5.0, seed=3)
    events, subjects = data.query("event == 1"), data.groupby("id").first()
    shares = stats.beta.cdf(events["stop"] / 5, 2, events.eval("exp(0.8 * x1 + 0.6 * x2)") + 1)
    assert stats.kstest(shares, "uniform").pvalue > 0.001
    expected = subjects.eval("exp(0.6 * x1 + 0.8 * x2)").sum()
    assert abs(len(events) - expected) < 4 * np.sqrt(expected)


def test_dropout_rises_with_the_frailty():
    data = ss.simulate.shape_size(N, frailty=1.0, dropout=2.0, seed=4)
    # An exponential frailty makes the chance of staying 1 / (1 + 2), not exp(-2).
    assert_allclose((data.groupby("id")["stop"].max() == 1).mean(), 1 / 3, atol=0.02)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"frailty": -1}, "frailty"),
        ({"dropout": -1}, "dropout"),
        ({"horizon": 0}, "horizon"),
        ({"censoring": lambda *_: 0.0}, "censoring"),
        ({"size_link": lambda index: index}, "mean number"),
        ({"size": {"x1": 40}}, "memory"),
    ],
)
def test_bad_designs_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        ss.simulate.shape_size(20, seed=5, **options)
