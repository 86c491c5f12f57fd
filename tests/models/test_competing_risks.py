import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsurv as ss

EXACT, INTERVAL = "Surv(time, cause) ~ x1 + x2", "Interval(left, right, cause) ~ x1 + x2"
TRUTH = [0.5, -0.25, -0.5, 0.25]
NEW = pd.DataFrame({"x1": [0.0, 1.0], "x2": [0.0, 0.5]})


def fit(formula, data, **options):
    return ss.CompetingRisksModel.from_formula(formula, data, **options).fit()


def draw(n=400, **options):
    return ss.simulate.competing_risks(n, seed=1, **options)


def everyone_fails(n):
    """Cause 1 follows the model, with a coefficient of 0.5, and cause 2 takes all the rest."""
    rng = np.random.default_rng(2)
    x, u = rng.integers(0, 2, n), rng.random(n)
    reached = -np.log1p(-u) / (0.5 * np.exp(0.5 * x))
    time = -np.log1p(-np.where(reached < 1, reached, rng.random(n)))
    return pd.DataFrame({"x": x, "time": time, "cause": np.where(reached < 1, 1, 2)})


def test_one_visit_gives_the_multinomial_shares():
    data = pd.DataFrame({"left": [0, 0, 0, 1], "right": [1, 1, 1, None], "cause": [1, 2, -1, 0]})
    data["count"] = [10, 30, 20, 40]
    res = fit("Interval(left, right, cause) ~ 1", data, freq_weights="count", unknown=-1)
    # 60% fail, and a quarter of the known causes are cause 1.
    found = [res.predict(cause=cause, times=[1]).iloc[0, 0] for cause in (1, 2)]
    assert_allclose(found, [0.15, 0.45], atol=1e-7)
    survival = res.get_prediction(which="survival", times=[1])
    assert_allclose(survival.predicted, 0.4)


def test_names_formulas_and_tests_across_causes():
    data = draw(1500).assign(cause=lambda d: d["cause"].map({0: "none", 1: "relapse", 2: "death"}))
    res = fit(
        EXACT, data, censored="none", formulas={"death": "x1"}, transformation={"death": "po"}
    )
    assert list(res.params.index) == ["death.x1", "relapse.x1", "relapse.x2"]
    both = res.wald_test("death.x1 = 0, relapse.x1 = 0")
    assert_allclose(res.joint_test("x1").statistic, both.statistic)
    contrast = np.array([1, -1, 0])
    expected = (contrast @ res.params) ** 2 / (contrast @ res.cov_params() @ contrast)
    assert_allclose(res.wald_test("death.x1 = relapse.x1").statistic, expected)
    assert "proportional odds" in str(res.summary())


def test_relabelling_causes_swaps_the_coefficients():
    data = draw(visits=3, exact=0.3, unknown=0.2)
    swapped = data.assign(cause=data["cause"].replace({1: 2, 2: 1}))
    res, other = fit(INTERVAL, data, unknown=-1), fit(INTERVAL, swapped, unknown=-1)
    assert_allclose(other.params, np.roll(res.params, 2), atol=1e-6)
    assert_allclose(other.bse, np.roll(res.bse, 2), rtol=1e-5)


def test_unknown_causes_at_exact_times_are_coarsened():
    res = fit(EXACT, draw(10_000, unknown=0.4), unknown=-1)
    assert (np.abs(res.params - TRUTH) < 3.5 * res.bse).all()
    assert "fitted as intervals" in str(res.summary())


def test_the_horizon_leaves_root_n_subjects():
    data = everyone_fails(2500)
    res, end = fit("Surv(time, cause) ~ x", data), data["time"].sort_values().iloc[-51]
    assert "50 later events" in str(res.summary())
    by_hand = data.assign(
        time=data["time"].clip(upper=end), cause=data["cause"] * (data["time"] <= end)
    )
    assert_allclose(res.params, fit("Surv(time, cause) ~ x", by_hand, horizon=None).params)
    assert_allclose(res.params, fit("Surv(time, cause) ~ x", data, horizon=end).params)
    assert abs(res.params["cause1.x"] - 0.5) < 0.2
    assert fit("Surv(time, cause) ~ x", data, horizon=None).params["cause1.x"] < 0.25


def test_a_horizon_on_long_data_equals_that_on_whole_rows():
    data = everyone_fails(300).assign(id=lambda d: d.index, start=0.0)
    first, second = (
        data.assign(time=data["time"] * 0.9, cause=0),
        data.assign(start=data["time"] * 0.9),
    )
    long = fit("Surv(start, time, cause) ~ x", pd.concat([first, second]), subject="id")
    assert_allclose(long.params, fit("Surv(time, cause) ~ x", data).params, atol=1e-6)


def test_a_barrier_holds_uncensored_intervals():
    data = everyone_fails(2500).assign(left=lambda d: np.floor(2 * d["time"]) / 2)
    res = fit("Interval(left, left + 0.5, cause) ~ x", data)
    assert "barrier" in str(res.summary())
    assert abs(res.params["cause1.x"] - 0.5) < 0.2


def test_reduced_data_censor_other_causes_at_the_last_visit():
    last = np.linspace(1, 4, 400)
    data = draw(visits=3, censoring=lambda rng, n: last).assign(last=last)
    other = data["cause"] == 2
    by_hand = data.assign(left=data["left"].mask(other, last), right=data["right"].mask(other))
    expected = ss.TransformationModel.from_formula("Interval(left, right) ~ x1 + x2", by_hand).fit()
    res = fit(INTERVAL, data, reduced="last", cause=1)
    assert list(res.params.index) == ["cause1.x1", "cause1.x2"]
    assert_allclose(res.params, expected.params)
    assert_allclose(res.predict(NEW, times=[2]), expected.predict(NEW, "cif", [2]))
    with pytest.raises(ValueError, match="where each event was seen"):
        fit(INTERVAL, data, reduced="right", cause=1)
    with pytest.raises(ValueError, match="comes before the event"):
        fit(INTERVAL, data, reduced="left", cause=1)


def test_incidences_and_survival_add_up():
    res = fit(EXACT, draw())
    parts = [res.predict(NEW, cause=cause, times=[1, 2]) for cause in (1, 2)]
    assert_allclose(sum(parts) + res.predict(NEW, "survival", [1, 2]), 1)
    assert [len(ax.collections) for ax in res.plot_stacked(NEW).axes] == [2, 2]
    with pytest.warns(UserWarning, match="sum to more than 1"):
        res.predict(NEW.assign(x2=-30.0), cause=1, times=[3])
    with pytest.raises(ValueError, match="takes no cause="):
        res.predict(NEW, "survival", cause=1)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"cause": lambda d: d["cause"].replace(2, np.nan)}, {}, "unknown=np.nan"),
        ({"cause": lambda d: d["cause"].clip(0, 1)}, {}, "single cause"),
        (
            {"cause": lambda d: d["cause"].mask(d["time"] == d["time"].min(), 3)},
            {},
            "3 has too few",
        ),
        ({}, {"formulas": {3: "x1"}}, "no events of cause 3"),
        ({}, {"transformation": {"1": "po"}}, "no events of cause '1'"),
        ({"e": 1e-9, "end": 9}, {"entry": "e", "reduced": "end", "cause": 1}, "delayed entry"),
        ({}, {"horizon": "end"}, "horizon must be"),
        ({}, {"horizon": 1e-9}, "before the horizon"),
        ({}, {"cause": 1}, "go together"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(ValueError, match=message):
        fit(EXACT, draw().assign(**change), **options)


def test_a_horizon_inside_an_interval_is_refused():
    with pytest.raises(ValueError, match="inside the interval"):
        fit(INTERVAL, draw(visits=3), horizon=1.5)


def test_incidences_past_one_are_warned_of_with_a_horizon_that_mends_them():
    with pytest.warns(UserWarning, match="Lower the limits"):
        data = ss.simulate.competing_risks(
            3000,
            effects={1: {"x1": 0.0}, 2: {"x1": 1.0}},
            limits={1: 0.15, 2: 1.5},
            covariates=lambda rng, n: {"x1": rng.uniform(-1, 1, n)},
            censoring=lambda rng, n: np.full(n, 5.0),
            seed=1,
        )
    model = partial(ss.CompetingRisksModel.from_formula, "Surv(time, cause) ~ x1", data)
    with pytest.warns(UserWarning, match="sum to more than 1") as caught:
        model().fit()
    advised = float(re.search(r"horizon=([\d.]+),", str(caught[0].message))[1])
    mended = model(horizon=advised).fit()
    assert "sum to more than 1" not in str(mended.summary())
    assert abs(mended.tvalues["cause1.x1"]) < 3
