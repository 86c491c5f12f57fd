"""The baseline and its smoothed rate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsurv as ss


def fit(formula, data, **options):
    return ss.TransformationModel.from_formula(formula, data, **options).fit()


def weibull(n, seed=0):
    """Hazard 2t at x = 0."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    time = np.sqrt(rng.exponential(size=n) / np.exp(0.5 * x))
    return pd.DataFrame({"time": time.clip(max=1.2), "status": time <= 1.2, "x": x})


def test_the_null_baseline_is_nelson_aalen():
    data = pd.DataFrame({"time": [3, 1, 2, 2, 5], "status": [0, 1, 1, 1, 1]})
    frame = fit("Surv(time, status) ~ 1", data).baseline()
    assert list(frame) == ["time", "estimate", "se", "ci_lower", "ci_upper"]
    assert_allclose(frame["time"], [1, 2, 5])
    assert_allclose(frame["estimate"], np.cumsum([1 / 5, 2 / 4, 1]))
    assert_allclose(frame["se"] ** 2, np.cumsum([1 / 25, 2 / 16, 1]))


def test_the_baseline_under_proportional_odds_is_the_odds():
    result = fit("Surv(time, status) ~ x", weibull(100), transformation="po")
    cif = result.predict({"x": 0.0}, "cif", [0.5, 1.0]).iloc[0]
    assert_allclose(result.baseline([0.5, 1.0])["estimate"], cif / (1 - cif))


def test_crossed_strata_label_the_baselines():
    data = ss.datasets.load("veteran")
    result = fit("Surv(time, status) ~ karno", data, strata=["trt", "prior"])
    frame = result.baseline([50]).set_index("stratum")
    expected = result.predict({"karno": 0, "trt": 2, "prior": 0}, "cumhaz", 50)
    assert_allclose(frame["estimate"].to_dict()[2, 0], expected.iloc[0, 0])


def test_a_distant_zero_is_reported():
    result = fit("Surv(time, status) ~ I(x - 2000)", weibull(100))
    with pytest.warns(UserWarning, match="Centre them"):
        assert np.isinf(result.baseline([1.0])["estimate"]).all()


@pytest.mark.parametrize("kernel", ["epanechnikov", "gaussian"])
def test_the_smoothed_hazard_follows_the_truth_to_both_ends(kernel):
    result, times = fit("Surv(time, status) ~ x", weibull(20_000)), np.array([0.3, 0.6, 1.2])
    frame = result.baseline_hazard(times, kernel=kernel)
    assert (abs(frame["estimate"] - 2 * times) < 4 * frame["se"]).all()
    assert (frame["se"] < 0.05 * frame["estimate"]).all()
    at_zero = result.baseline_hazard([0.0], kernel=kernel).iloc[0]
    assert 0 <= at_zero["ci_lower"] <= at_zero["estimate"] < at_zero["ci_upper"] < 0.1


def test_the_smoothed_hazard_scales_with_the_unit_of_time():
    data = weibull(300)
    years, days = (
        fit("Surv(time, status) ~ x", data.assign(time=data["time"] * unit)).baseline_hazard()
        for unit in (1, 365)
    )
    assert_allclose(days.attrs["bandwidths"], 365 * years.attrs["bandwidths"][0])
    assert_allclose(days.iloc[:, 1:] * 365, years.iloc[:, 1:], rtol=1e-6)


def test_follow_up_begins_at_the_first_entry():
    data = weibull(5000).assign(entry=0.5).query("time > entry")
    result = fit("Surv(entry, time, status) ~ x", data)
    with pytest.warns(UserWarning, match="outside follow-up"):
        frame = result.baseline_hazard([0.4, 0.5, 1.3])
    assert frame["estimate"].isna().tolist() == [True, False, True]
    assert abs(frame["estimate"][1] - 1.0) < 4 * frame["se"][1]


def test_a_stratum_without_events_has_no_hazard():
    data = weibull(60)
    result = fit("Surv(time, status) ~ x", data, strata=data["status"])
    assert result.baseline_hazard([0.5])["estimate"].gt(0).tolist() == [False, True]


@pytest.mark.parametrize(
    "bad", [{"bandwidth": 0}, {"bandwidth": "wide"}, {"kernel": "box"}, {"alpha": 95}]
)
def test_bad_options(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        fit("Surv(time, status) ~ x", weibull(30)).baseline_hazard(**bad)
