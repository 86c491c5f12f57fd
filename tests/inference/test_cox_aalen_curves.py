"""Predictions, additive curves and their standard errors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid
from scipy.optimize import isotonic_regression

import statsurv as ss
from statsurv.estimation.cox_aalen import estimate
from statsurv.inference.cox_aalen import prediction
from tests.cox_aalen_data import KINDS, fit, model, sample

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NEW = pd.DataFrame({"z1": [0, 1, 1], "z2": [0.5, -1, 0], "x": [0.5, 0.45, 0.55], "arm": [0, 1, 1]})
PATH = NEW.assign(start=[0, 0.4, 1.1])
TIMES = [1.5, 0.5]


def cumulative(res, times):
    return res.cumulative_coefficients(times)["estimate"].to_numpy().reshape(-1, len(times))


@pytest.mark.parametrize("kind", ["equations", "binned"])
def test_standard_errors_carry_each_subjects_influence(kind):
    data = sample(kind, 30, long=True, seed=2)
    data["x"] = 0.5 + np.where(data["id"] < 2, data["id"] - 0.5, (data["x"] - 0.5) / 5)
    data["z1"] = data["z1"].where(data["id"] > 1, 0.0)
    clusters = data["id"] % 3

    def numbers(weights):
        options = {"n_bins": 3} if kind == "binned" else {}
        res = model(data, weights=weights, **options).fit(groups=clusters, tol=1e-12)
        middle = NEW.assign(x=0.5)
        tables = [
            res.cumulative_coefficients(TIMES),
            res.coefficient_rates(TIMES, 0.6),
            res.get_prediction(middle, times=TIMES).summary_frame(),
            res.get_prediction(middle.head(1), "cumhaz", TIMES).summary_frame(),
            res.get_prediction(middle, "rmst", TIMES).summary_frame(),
            res.get_prediction(PATH.assign(x=0.5), "cif", TIMES, start="start").summary_frame(),
            res.standardize({"x": [0.5], "z1": [0, 1]}, TIMES).contrast(),
            res.standardize({"x": [0.5]}, TIMES, "rmst").curves,
        ]
        return pd.concat(tables)[["estimate", "se"]].to_numpy().T

    slopes = [
        (numbers(1 + 1e-4 * (clusters == one))[0] - numbers(1 - 1e-4 * (clusters == one))[0]) / 2e-4
        for one in range(3)
    ]
    errors = numbers(np.ones(len(data)))[1]
    rounding = 10 * np.finfo(float).eps / 2e-4  # of the differences, where the error is 0
    assert_allclose(errors, np.linalg.norm(slopes, axis=0), rtol=2e-3, atol=rounding)


@pytest.mark.parametrize("kind", KINDS)
def test_a_prediction_is_the_isotonic_regression_of_the_fitted_hazard(kind):
    res = fit(kind)
    grid = np.union1d(np.linspace(0, 2, 2001), res._fit.estimate.coefficients.knots.clip(max=2))
    new = NEW.assign(x=[0.05, 0.95, 0.5])
    x = np.column_stack([np.ones(3), new[KINDS[kind][0]]])
    totals = np.exp(new[["z1", "z2"]] @ res.params).to_numpy()[:, None] * x @ cumulative(res, grid)
    if kind == "equations":  # the others cannot decrease
        steps = res._fit.estimate.coefficients
        weights = 1 / np.cumsum((steps.increments**2).sum(axis=1))
        rising = [
            isotonic_regression(one, weights=weights).x
            for one in x @ steps.basis.terms @ steps.levels[1:].T
        ]
        risk = np.exp((new[["z1", "z2"]] - steps.centre) @ res.params).to_numpy()[:, None]
        levels = np.pad(risk * np.maximum(rising, 0), [(0, 0), (1, 0)])
        assert (np.diff(totals) < 0).any()
        totals = levels[:, np.searchsorted(steps.knots, grid, "right")]
    survival = 1 / (1 + totals)
    assert_allclose(res.predict(new, times=grid[::50]), survival[:, ::50])
    area = survival[:, :-1] @ np.diff(grid) if kind != "binned" else trapezoid(survival, grid)
    assert_allclose(res.predict(new, "rmst", [2]).iloc[:, 0], area, rtol=1e-5)
    band = res.get_prediction(new, "quantile", quantiles=0.2).summary_frame()
    assert_allclose(band["estimate"], grid[(survival <= 0.8).argmax(axis=1)], atol=2e-3)
    assert (band["ci_lower"] < band["estimate"]).all()
    assert not (band["ci_upper"] < band["estimate"]).any()


def test_a_prediction_rises_and_does_not_depend_on_the_other_times():
    res = model(sample("equations", 1500), transformation="ph").fit()
    new, times = NEW.assign(x=[0.01, 0.5, 0.99]), np.linspace(0, 3, 1001)
    together = res.predict(new, "cumhaz", times)
    assert (np.diff(together) >= 0).all()
    for time in times[3::170]:
        assert_allclose(res.predict(new, "cumhaz", time)[time], together[time], rtol=1e-12)


def test_predictions_at_low_risk_are_unbiased_and_their_intervals_cover():
    rng, found, truth = np.random.default_rng(8), [], -np.expm1(-0.06)
    for _ in range(80):
        x = rng.integers(0, 2, (1000, 4))
        time = rng.exponential(1 / (0.03 + 0.15 * x.sum(axis=1)))
        res = ss.CoxAalenModel(time.clip(max=3), None, time < 3, additive=x).fit()
        new = dict.fromkeys(res._fit.schema.variables, 0)
        found.append(res.get_prediction(new, "cif", 2).summary_frame())
    found = pd.concat(found)
    # A running maximum is too high by 0.05.
    assert abs(found["estimate"].mean() - truth) < 3 * found["estimate"].sem() < 0.02
    assert ((found["ci_lower"] <= truth) & (truth <= found["ci_upper"])).mean() > 0.9


def test_the_baseline_has_intervals_on_the_log_scale_unless_it_may_be_negative():
    data = sample("equations", 400)
    table = fit("equations", data).baseline(TIMES)
    assert_allclose(table["ci_lower"] * table["ci_upper"], table["estimate"] ** 2)
    assert_allclose(
        np.log(table.eval("ci_upper / estimate")), table.eval("1.959964 * se / estimate"), 1e-6
    )
    far = fit("equations", data.eval("x = x + 50")).baseline(TIMES)
    assert far.eval("ci_lower < estimate < ci_upper and ci_lower < 0").all()


def test_a_path_adds_up_its_rows():
    res = fit("binned")
    gained = np.diff(cumulative(res, [0, 0.4, 1.1, 2]), axis=1)
    total = np.exp(PATH[["z1", "z2"]] @ res.params) @ (gained[0] + PATH["x"] * gained[1])
    assert res.predict(PATH, times=2, start="start").iloc[0, 0] == pytest.approx(1 / (1 + total))


@pytest.mark.parametrize("kind", KINDS)
def test_standardized_curves_average_the_predictions(kind):
    data = sample(kind)
    res = fit(kind, data)
    by_hand = res.predict(data.assign(z1=1), times=TIMES).mean()
    assert_allclose(res.standardize({"z1": 1}, TIMES).curves["estimate"], by_hand)


def test_many_rows_and_few_rows_have_the_same_errors_when_a_group_leaves():
    data = sample("equations")
    data.loc[data.eval("arm == 1 and time > 1"), ["time", "status"]] = [1.0, 0]
    res = model(data, "arm").fit()
    together = res.get_prediction(NEW, times=[2.5, 0.5, 1.5]).se
    apart = [res.get_prediction(NEW.iloc[[j]], times=[2.5, 0.5, 1.5]).se for j in range(3)]
    assert_allclose(together, pd.concat(apart), rtol=1e-5)


def test_thinning_changes_little(monkeypatch):
    built = model(sample("equations", 1500), transformation="ph")

    def numbers():
        res = built.fit(cov_type="bootstrap", n_boot=10, seed=1)
        quantile = res.predict(NEW, "quantile", quantiles=0.4)
        return res.cumulative_coefficients(TIMES)["se"], res.predict(NEW, "rmst", 2), quantile

    exact = numbers()
    monkeypatch.setattr(estimate, "MOST_REPLICATED", 400)
    monkeypatch.setattr(prediction, "EXACT_CELLS", 0)
    for thinned, whole, tolerance in zip(numbers(), exact, (0.1, 1e-3, 0.01), strict=True):
        assert_allclose(thinned, whole, rtol=tolerance)


@pytest.mark.parametrize("seen", [{}, {"visits": 4, "exact": 0.5}])
def test_rates_and_tests_find_what_was_simulated(seen):
    additive = {"Intercept": 0.3, "x": lambda t: t**2 / 5, "none": 0.0}
    data = ss.simulate.cox_aalen(8000, additive=additive, seed=3, **seen)
    res = model(data, "x + none", "ph").fit()
    rates = res.coefficient_rates([0.0, 1.0, 2.0], bandwidth=0.3, terms=["Intercept", "none"])
    assert (abs(rates["estimate"] - np.repeat([0.3, 0.0], 3)) < 4 * rates["se"]).all()
    assert rates["se"].max() < 0.1
    tests = res.test_additive(n_sim=999)
    assert (tests.loc["x", ["no_effect_pvalue", "constant_pvalue"]] == 0.001).all()
    assert tests.loc["none", "no_effect_pvalue"] > 0.01
    assert tests.loc["Intercept", "constant_pvalue"] > 0.01


@pytest.mark.parametrize("kind", KINDS)
def test_a_simultaneous_band_lies_between_pointwise_and_bonferroni(kind):
    res, times = fit(kind), [0.5, 1.0, 1.5, 2.0]
    band = res.cumulative_coefficients(times, simultaneous=True)
    assert_allclose(band["se"], res.cumulative_coefficients(times)["se"], rtol=1e-5)
    assert band.eval("(ci_upper - estimate) / se").between(2.0, 2.5).all()
