"""Curves and their intervals under interval censoring."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import statsurv as ss
from tests import every_model

LIMITS = ["ci_lower", "ci_upper"]


def null_fit(left, right, counts):
    data = pd.DataFrame({"left": left, "right": right, "n": counts})
    return ss.TransformationModel.from_formula(
        "Interval(left, right) ~ 1", data, freq_weights="n"
    ).fit()


def test_visits_on_a_schedule_give_binomial_errors_and_bounds_between_them():
    result = null_fit([0, 1, 2], [1, 2, np.nan], [30, 30, 40])
    frame = result.get_prediction(times=[0, 0.5, 1, 1.5, 2]).summary_frame().set_index("time")
    assert_allclose(frame["estimate"], [1, 1, 0.7, 0.7, 0.4], rtol=1e-6)
    assert_allclose(frame.loc[[1, 2], "se"], np.sqrt([0.21 / 100, 0.24 / 100]), rtol=1e-5)
    assert_allclose(frame.loc[0, LIMITS], 1)
    assert_allclose(frame.loc[0.5, LIMITS], [frame.loc[1, "ci_lower"], 1])
    assert_allclose(frame.loc[1.5, LIMITS], [frame.loc[2, "ci_lower"], frame.loc[1, "ci_upper"]])

    quantile = result.get_prediction(which="quantile", quantiles=0.45).summary_frame().iloc[0]
    assert_allclose(quantile[["estimate", *LIMITS]], [2, 1, 2])
    mean = result.get_prediction(which="rmst", times=2).summary_frame().iloc[0]
    assert mean["ci_lower"] < 0.7 + 0.4 < mean["estimate"] == pytest.approx(1 + 0.7)


def test_a_jump_is_smoothed_from_across_its_gap():
    result = null_fit([0, 1, 2, 3], [1, 2, 3, np.nan], [32, 16, 8, 8])
    assert_allclose(result.baseline_hazard([0, 1.3, 3])["estimate"], np.log(2), rtol=1e-3)


def test_an_infinite_last_jump():
    result = null_fit([0, 1], [1, 3], [40, 60])
    frame = result.get_prediction(times=[1, 2, 3]).summary_frame()
    assert_allclose(frame["estimate"], [0.6, 0.6, 0], rtol=1e-6)
    assert_allclose(frame["ci_lower"][1:], 0)
    assert_allclose(frame["ci_upper"], frame["ci_upper"][0])
    assert result.predict(which="cumhaz", times=3).iloc[0, 0] == np.inf
    assert result.predict(which="quantile", quantiles=0.99).iloc[0, 0] == 3
    with pytest.warns(UserWarning, match="beyond"):
        assert_allclose(result.predict(which="rmst", times=10), 1 + 2 * 0.6, rtol=1e-6)


def test_intervals_cover_between_irregular_visits():
    times, covered, widths = np.array([0.05, 0.5, 1.5, 2.5]), [], []
    for seed in range(60):
        data = ss.simulate.transformation(150, effects={}, visits=3, seed=seed)
        result = ss.TransformationModel.from_formula("Interval(left, right) ~ 1", data).fit()
        frame = result.get_prediction(times=times).summary_frame()
        covered.append(np.exp(-frame["time"] / 2).between(frame["ci_lower"], frame["ci_upper"]))
        widths.append(frame.eval("ci_upper - ci_lower"))
    assert np.mean(covered) > 0.92
    assert np.mean(widths) < 0.3


def test_limits_never_turn_back():
    result = ss.TransformationModel.from_formula(
        "Interval(left, right) ~ chemo", ss.datasets.load("bcdeter")
    ).fit()
    frame = result.get_prediction({"chemo": 0}, "cumhaz", np.arange(0, 60, 0.5)).summary_frame()
    assert (frame["se"].diff() < 0).any()
    for limit in LIMITS:
        assert frame[limit].round(12).is_monotonic_increasing
    assert_allclose(result.baseline(frame["time"]), frame.drop(columns="row"))


def test_the_first_event_of_any_cause():
    data = every_model.clean("competing-risks")[0]
    result = ss.CompetingRisksModel.from_formula("Interval(left, right, cause) ~ 1", data).fit()
    single = ss.TransformationModel.from_formula("Interval(left, right) ~ 1", data).fit()
    survival = result.predict(times=[1.0, 2.0])
    causes = [result.predict(which="cif", times=[1.0, 2.0], cause=cause) for cause in (1, 2)]
    assert_allclose(survival, 1 - sum(causes))
    assert_allclose(survival, single.predict(times=[1.0, 2.0]), atol=0.05)


def test_the_error_of_survival_from_all_causes_is_binomial():
    data = pd.DataFrame({"left": [0, 0, 1], "right": [1, 1, np.nan], "cause": [1, 2, 0]})
    model = ss.CompetingRisksModel.from_formula(
        "Interval(left, right, cause) ~ 1", data, freq_weights=[20, 30, 50]
    )
    for cov_type in ("nonrobust", "HC0"):
        assert_allclose(model.fit(cov_type=cov_type).get_prediction(times=1).se, 0.05, rtol=1e-5)


ROW = st.tuples(
    st.integers(0, 4), st.sampled_from([0, 1, 3, np.inf]), st.integers(0, 2), st.integers(0, 1)
)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.lists(ROW, min_size=2, max_size=9),
    st.sampled_from(["ph", "po"]),
    st.booleans(),
    st.booleans(),
)
def test_small_odd_data_give_ordered_intervals(rows, transformation, stratified, robust):
    data = pd.DataFrame(rows, columns=["left", "width", "x", "site"]).eval("right = left + width")
    options = {"transformation": transformation, "strata": "site" if stratified else None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", RuntimeWarning)
        try:
            model = ss.TransformationModel.from_formula(
                "Interval(left, right) ~ x", data, **options
            )
            result = model.fit(cov_type="HC0" if robust else None)
        except ValueError:
            return
        frames = [
            result.baseline(),
            result.baseline_hazard(),
            result.standardize({"x": [0, 1]}).curves,
        ]
        for which in ("survival", "cumhaz", "rmst", "quantile"):
            frames.append(result.get_prediction(data, which).summary_frame())
    for frame in frames:
        assert not frame.eval("ci_lower < 0 or ci_lower > estimate or ci_upper < estimate").any()
    assert frames[3]["estimate"].between(0, 1).all()
