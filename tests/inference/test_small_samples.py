"""Intervals that rest on few clusters, heavy weights or single visits, or on no event so far."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import statsurv as ss

REMEDY = {"cov_type": "jackknife", "use_t": True}
NEW = {"x1": 1.0, "x2": 0.5}
DATA = ss.simulate.transformation(400, seed=1)


def cox(data=DATA, terms="x1 + x2", **options):
    return ss.TransformationModel.from_formula(f"Surv(time, status) ~ {terms}", data, **options)


def quietly(call, *args, **options):
    with warnings.catch_warnings(action="error"):
        return call(*args, **options)


def test_every_interval_follows_students_t():
    res, t = quietly(cox().fit, groups=np.arange(400) % 8, **REMEDY), stats.t.ppf(0.975, 7)
    curve = res.get_prediction(NEW, "cumhaz", 1).summary_frame()
    for logged in (curve, res.baseline(1)):
        margin = np.log(logged["ci_upper"] / logged["estimate"])
        assert_allclose(margin, t * logged["se"] / logged["estimate"])
    linear = res.get_prediction(NEW, "linear").summary_frame()
    for plain in (linear, res.standardize({"x1": [0, 1]}, 1).contrast()):
        assert_allclose(plain["ci_upper"] - plain["estimate"], t * plain["se"])


def test_curves_share_the_jackknifes_correction():
    clinic = np.repeat(np.arange(8), [120, 80, 60, 40, 40, 20, 20, 20])
    left_out = [cox(DATA[clinic != k]).fit().predict(NEW, times=1).iloc[0, 0] for k in range(8)]
    curve = cox().fit(groups=clinic, **REMEDY).get_prediction(NEW, times=1)
    exact = np.linalg.norm(np.array(left_out) - curve.predicted.iloc[0, 0])
    with pytest.warns(UserWarning, match="only 8 clusters"):
        sandwich = cox().fit(groups=clinic).get_prediction(NEW, times=1).se.iloc[0, 0]
    assert abs(curve.se.iloc[0, 0] - exact) < abs(sandwich - exact) / 2


def test_very_unequal_clusters_count_as_few():
    sizes = np.array([150, 90] + [4] * 40)
    clinic = np.repeat(np.arange(42), sizes)
    with pytest.warns(UserWarning, match="42 clusters are so unequal that they count as 5"):
        cox().fit(groups=clinic)
    assert quietly(cox().fit, groups=clinic, **REMEDY).df_resid_inference == 41
    quietly(cox().fit, groups=np.arange(400) % 42)


def test_a_treatment_given_in_few_clusters_is_named():
    clinic = np.arange(400) % 50
    model = cox(DATA.assign(trt=(clinic < 4) * 1), "x2 + trt")
    with pytest.warns(UserWarning, match="'trt' is confined to 4 of the 50 clusters.*3.2 jack"):
        model.fit(groups=clinic)
    quietly(model.fit)


def test_rates_of_few_subjects():
    data = ss.simulate.proportional_rate(20, effects={"x1": 0.5, "x2": -0.5}, seed=1)
    formula = "Surv(start, stop, event) ~ x2"
    model = ss.ProportionalRateModel.from_formula(formula, data, subject="id")
    with pytest.warns(UserWarning, match="only 20 subjects.*jackknife"):
        assert "only 20 subjects" in str(model.fit().summary())
    assert quietly(model.fit, **REMEDY).df_resid_inference == 19
    quietly(model.fit, cov_type="nonrobust")


def test_ranks_have_a_jackknife_of_clusters():
    def model(data):
        return ss.LocationScaleModel.from_formula("Surv(time, status) ~ x2", data)

    clinic = np.arange(400) % 6
    res = quietly(model(DATA).fit, groups=clinic, **REMEDY)
    changes = [model(DATA[clinic != k]).fit().params - res.params for k in range(6)]
    # Each root of the rank equations is found to about a tenth of a standard error.
    assert_allclose(res.bse, np.linalg.norm(changes) * np.sqrt(5 / 6), rtol=0.1)


def test_before_the_first_event_a_curve_is_not_certain():
    data = pd.DataFrame({"time": np.arange(2.0, 52), "status": 1})
    res = cox(data, "1").fit()
    start, before, first = res.get_prediction(times=[0, 1, 2]).summary_frame().itertuples()
    assert (start.ci_lower, before.estimate, before.ci_upper) == (1, 1, 1)
    assert before.ci_lower == first.ci_lower < 0.025 ** (1 / 50)  # the exact binomial limit
    assert res.baseline([1, 2])["ci_upper"].nunique() == 1


def case_cohort(fraction):
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    time = rng.exponential(25 * np.exp(-0.7 * x))
    measured = (time < 1) | (rng.random(2000) < fraction)
    data = pd.DataFrame({"time": time.clip(max=1), "status": (time < 1) * 1, "x": x})
    return cox(data.assign(x=data["x"].where(measured)), "x", sampling=ss.TwoPhase(by="status"))


def test_a_small_subcohort_gets_satterthwaites_t():
    model = case_cohort(0.03)
    with pytest.warns(UserWarning, match="heavy weights.*cov_type='jackknife', use_t=True"):
        model.fit()
    res = quietly(model.fit, n_boot=5, **REMEDY)
    squares = res._fit.units.contributions(res._fit.estimate.influence()) ** 2
    df = max(squares.sum() ** 2 / (squares**2).sum(), 3)
    assert df < 30
    res.remove_data()
    assert_allclose(np.diff(res.conf_int()).item() / 2, stats.t.ppf(0.975, df) * res.bse)
    quietly(case_cohort(0.2).fit)


def test_the_unit_of_the_weights_does_not_make_them_heavy():
    quietly(cox(DATA[:60], weights=np.linspace(500, 1500, 60)).fit)


def test_current_status_data_get_a_note_and_when_few_a_warning():
    def fit(n, seed=1, **options):
        data = ss.simulate.transformation(n, seed=seed, **options)
        return ss.TransformationModel.from_formula("Interval(left, right) ~ x1 + x2", data).fit()

    with pytest.warns(UserWarning, match="current-status.*divide them by 1.[12]"):
        small = [fit(150, seed, visits=1, effects={"x1": 1.0, "x2": -1.0}) for seed in range(4)]
    assert all("current-status" in str(res.summary()) for res in small)
    assert "current-status" in str(quietly(fit, 400, visits=1).summary())
    assert "current-status" not in str(quietly(fit, 150, visits=3).summary())
