import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsurv as ss

pytestmark = pytest.mark.filterwarnings("ignore:Some times")
NUMBERS = ["estimate", "se", "ci_lower", "ci_upper"]
COSMESIS = ss.datasets.load("bcdeter").query("left != right")
FORMULA = "Interval(left, right) ~ chemo"


def visits(n=150, last=np.inf):
    """Two causes, found at whole times. Those still followed at `last` fail then."""
    rng = np.random.default_rng(0)
    time, end = np.minimum(rng.exponential(3, n), last - 0.5), rng.integers(2, 9, n)
    right = np.where(time < end, np.ceil(time), np.nan)
    cause = np.where(time < end, rng.integers(1, 3, n), 0)
    data = pd.DataFrame({"left": np.minimum(np.floor(time), end), "right": right, "cause": cause})
    return data.assign(time=data["right"].fillna(data["left"]), arm=np.arange(n) % 2)


def test_turnbulls_example():
    """Deaths, losses and late arrivals at times 1 to 4, as in Turnbull (1974)."""
    time, kind = np.repeat([1.0, 2, 3, 4], 3), np.tile([0, 1, 2], 4)
    ends = {"left": np.where(kind == 2, 0, time), "right": np.where(kind == 1, np.inf, time)}
    counts = [12, 3, 2, 6, 2, 4, 2, 0, 2, 3, 3, 5]
    table = ss.survfit("Interval(left, right) ~ 1", ends, freq_weights=counts).summary_frame()
    assert table["time"].tolist() == [1, 2, 3, 4]
    assert_allclose(table["estimate"], [0.538, 0.295, 0.210, 0.095], atol=1e-3)


def test_one_short_interval_leaves_kaplan_meier():
    lung = ss.datasets.load("lung").eval("left = time * 1.0")
    lung["right"] = lung["left"].where(lung["status"] == 2)
    exact = ss.survfit("Interval(left, right) ~ sex", lung)
    assert str(exact).startswith("Kaplan-Meier")
    lung.loc[0, "left"] -= 0.5
    mixed, times = ss.survfit("Interval(left, right) ~ sex", lung), [100, 365, 700]
    for ask in lambda c: c.summary_frame(times), lambda c: c.rmst(700), lambda c: c.contrast(times):
        assert_allclose(ask(mixed)["estimate"], ask(exact)["estimate"], rtol=1e-5)
        assert_allclose(ask(mixed)["se"], ask(exact)["se"], rtol=0.02)
    assert_allclose(mixed.quantiles()["estimate"], exact.quantiles()["estimate"])
    for rho in 0, 1:
        assert_allclose(*(one.test(rho).table["score"] for one in (mixed, exact)), rtol=0.01)


@pytest.mark.parametrize("last", [np.inf, 5])
def test_visits_on_a_schedule_give_aalen_johansen(last):
    data, times = (
        visits(last=last),
        [1, 2, 3],
    )  # later, an estimate that stays flat gets a wider error
    found = ss.survfit("Interval(left, right, cause) ~ arm", data)
    expected = ss.survfit("Surv(time, cause) ~ arm", data)
    for ask in lambda c: c.summary_frame(times), lambda c: c.contrast(times, cause=2):
        assert_allclose(
            ask(found)[["estimate", "se"]], ask(expected)[["estimate", "se"]], atol=2e-4
        )
    assert_allclose(found.rmst(5, cause=1)["estimate"], expected.rmst(5, 1)["estimate"], atol=1e-3)
    assert_allclose(found.quantiles(0.4)["estimate"], expected.quantiles(0.4)["estimate"])


def test_limits_are_those_of_the_null_model():
    model = ss.TransformationModel.from_formula(
        "Interval(left, right) ~ 1", COSMESIS, strata="chemo"
    )
    new, times = pd.DataFrame({"chemo": [0, 1]}), [10, 20, 30]
    expected = model.fit().get_prediction(new, times=times).summary_frame()
    assert_allclose(ss.survfit(FORMULA, COSMESIS).summary_frame(times)[NUMBERS], expected[NUMBERS])


@pytest.mark.parametrize(("rho", "transformation"), [(0, "ph"), (1, "po")])
def test_the_score_is_the_slope_of_the_profile_likelihood(rho, transformation):
    def profile(beta):
        options = {"offset": beta * COSMESIS["chemo"], "transformation": transformation}
        model = ss.TransformationModel.from_formula(
            "Interval(left, right) ~ 1", COSMESIS, **options
        )
        return model.fit().llf

    low, middle, high = map(profile, (-0.01, 0.0, 0.01))
    slope, information = (high - low) / 0.02, (2 * middle - low - high) / 1e-4
    found = ss.survfit(FORMULA, COSMESIS).test(rho)
    assert_allclose(found.table["score"], [-slope, slope], rtol=1e-3)
    assert_allclose(found.statistic, slope**2 / information, rtol=1e-2)


def test_twins_in_a_cluster_count_once():
    data = COSMESIS.assign(id=range(len(COSMESIS)))
    once, twice = (ss.survfit(FORMULA, pd.concat([data] * k), groups="id") for k in (1, 2))
    assert_allclose(twice.summary_frame(20)[NUMBERS], once.summary_frame(20)[NUMBERS], rtol=1e-4)
    assert_allclose(twice.test().statistic, once.test().statistic, rtol=1e-4)


def test_a_cause_that_one_arm_doubles_is_found():
    data = visits(400)
    data["cause"] = data["cause"].mask((data["arm"] == 1) & (data.index % 8 != 1), 1)
    data["cause"] *= data["right"].notna()
    found = ss.survfit("Interval(left, right, cause) ~ arm", data)
    assert found.test(cause=1).pvalue < 1e-4 < 0.01 < found.test().pvalue


def test_saving_plotting_and_small_strata():
    curves = ss.survfit(FORMULA, COSMESIS)
    loaded = pickle.loads(pickle.dumps(curves))
    pd.testing.assert_frame_equal(loaded.summary_frame(), curves.summary_frame())
    numbers = [one.get_text() for one in loaded.plot(True, times=[0, 20]).axes[0].texts]
    assert numbers[2:4] == ["46", str(len(COSMESIS.query("chemo == 0 and left >= 20")))]
    with pytest.raises(ValueError, match="pass groups="):
        curves.test(strata=np.arange(len(COSMESIS)) // 2)
