"""The simulators of a mismeasured marker and of two-phase sampling."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsurv as ss


def test_event_times_follow_the_hazard_along_the_marker():
    # With X(t) = 1 + t / 2 for everyone, the cumulative hazard is ∫ exp(0.8 X) / 8.
    line = {"effect": 0.8, "effects": {}, "mean": [1, 0.5], "cov": np.zeros((2, 2))}
    subjects, _ = ss.simulate.measurement_error(10_000, **line, censoring=lambda *_: 3.0, seed=1)
    times = np.array([0.5, 1.5, 2.9])
    expected = np.exp(-np.exp(0.8) * np.expm1(0.4 * times) / 0.4 / 8)
    assert_allclose([(subjects["time"] > t).mean() for t in times], expected, atol=0.015)


@pytest.mark.parametrize("visits", [None, 3])
def test_measurements_are_noisy_and_end_with_follow_up(visits):
    subjects, measured = ss.simulate.measurement_error(2000, error=0.3, visits=visits, seed=1)
    ends = subjects[["left", "right"]].max(axis=1) if visits else subjects["time"]
    assert (ends - measured.groupby("id")["t"].max()).between(0, 0.5).all()
    assert_allclose((measured["w"] - measured["x"]).std(), 0.3, rtol=0.03)
    assert_allclose(measured.query("t == 0")["x"].agg(["mean", "std"]), [0, 1], atol=0.07)


def test_the_subsample_follows_its_probabilities():
    cohort = ss.simulate.two_phase(10_000, expensive=["x2"], probability=(0.2, 0.7), seed=1)
    assert_allclose(cohort.groupby("status")["selected"].mean(), [0.2, 0.7], atol=0.025)
    assert (cohort["x2"].notna() == cohort["selected"]).all()
    assert cohort["x1"].notna().all()


def test_impossible_settings_are_refused():
    with pytest.raises(ValueError, match="probability"):
        ss.simulate.two_phase(50, probability=lambda cohort: cohort["x2"])
    with pytest.raises(ValueError, match="never falls"):
        ss.simulate.measurement_error(50, baseline=lambda t: -t)
