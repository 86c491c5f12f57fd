"""Delayed entry on the age scale, and covariates with an extreme value."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsurv as ss

INTERVALS = "Interval(left, right) ~ x"


def quietly(call, **options):
    with warnings.catch_warnings(action="error"):
        return call(**options)


def ageing(n, seed):
    """People enter from 65, and are examined at whole years of follow-up, some years apart."""
    rng = np.random.default_rng(seed)
    x, entry = rng.integers(0, 2, n), 65 + rng.gamma(2, 5, n)
    age = 92 * (rng.exponential(size=n) * np.exp(0.5 * x)) ** (1 / 12)
    visits = entry[:, None] + np.array([0, 1, 3, 5, 8, 10, 13])
    visits[:, 1:][rng.random((n, 6)) < 0.3] = np.nan
    left = np.where(visits < age[:, None], visits, 0).max(axis=1)
    right = np.where(visits >= age[:, None], visits, np.inf).min(axis=1)
    return pd.DataFrame({"x": x, "entry": entry, "left": left, "right": right})[age > entry]


@pytest.mark.parametrize("g", ["ph", "po", ss.Logarithmic(0.5), ss.BoxCox(0.5)], ids=str)
@pytest.mark.filterwarnings("ignore:With this delayed entry", "ignore:Hardly anyone enters")
def test_newton_and_em_agree_on_the_age_scale(g):
    model = ss.TransformationModel.from_formula(
        INTERVALS, ageing(200, 0), entry="entry", transformation=g
    )
    newton, em = model.fit(), model.fit(method="em")
    assert newton.mle_retvals["converged"]
    assert em.mle_retvals["converged"]
    assert_allclose([em.llf, *em.params], [newton.llf, *newton.params], atol=1e-4)
    assert_allclose([em.bse, model.fit(cov_type="profile").bse], [newton.bse] * 2, rtol=0.05)


@pytest.mark.parametrize("method", ["newton", "em"])
def test_an_infinite_jump_in_mid_range_is_named(method):
    """The young have left by 69, but for one who fails by 72. The old enter at 75."""
    young = ss.simulate.transformation(60, visits=3, seed=1).rename(columns={"x2": "x"})
    last = pd.DataFrame({"x": [0.0], "left": 9.0, "right": 12.0})
    young = pd.concat([young, last])[["x", "left", "right"]].assign(entry=0.0)
    old = young[:-1] + np.array([0, 15, 15, 15])
    data = pd.concat([young, old], ignore_index=True) + np.array([0, 60, 60, 60])
    with pytest.warns(UserWarning, match="nobody is known to have survived time 72"):
        res = ss.TransformationModel.from_formula(INTERVALS, data, entry="entry").fit(method=method)
    apart = ss.TransformationModel.from_formula(
        INTERVALS, data.assign(old=data["entry"] > 70), entry="entry", strata="old"
    ).fit()
    assert_allclose([res.params, res.bse], [apart.params, apart.bse], rtol=1e-4)
    given = {"times": 76, "entry": 75}
    assert_allclose(
        res.predict({"x": 0}, **given), apart.predict({"x": 0, "old": True}, **given), 1e-4
    )


def odds(first, last, transformation="po", n=3000, watched=0):
    """The odds of death by an age are (age / 60)^8 exp(0.7 x)."""
    rng = np.random.default_rng(0)
    x, u, entry = rng.normal(size=n), rng.random(n), rng.uniform(first, last, n)
    entry[:watched] = 0
    age, end = 60 * (u / (1 - u) * np.exp(-0.7 * x)) ** (1 / 8), np.where(entry, entry + 30, 1)
    data = pd.DataFrame({"x": x, "entry": entry, "age": np.minimum(age, end), "died": age < end})
    return ss.TransformationModel.from_formula(
        "Surv(entry, age, died) ~ x", data[age > entry], transformation=transformation
    )


@pytest.mark.parametrize("watched", [0, 2])
def test_odds_warn_when_many_fail_before_anyone_enters(watched):
    with pytest.warns(UserWarning, match=r"Hardly anyone enters before time 55.*about [2-4]\d%"):
        res = odds(55, 70, watched=watched).fit()
    assert 0.2 < 1 - res.params["x"] / 0.7 < 0.4


def test_late_entry_is_harmless_to_cox_or_before_the_first_events():
    quietly(odds(55, 70, "ph").fit)
    res = quietly(odds(25, 60).fit)
    assert abs(res.params["x"] - 0.7) < 2 * res.bse["x"]
    assert "Nobody enters before time 25" in str(res.summary())


def test_competing_causes_warn_of_it_too():
    data = ss.simulate.competing_risks(2000, seed=1).query("time > 0.7").assign(entry=0.7)
    with pytest.warns(UserWarning, match="before time 0.7.*each cause's hazard"):
        ss.CompetingRisksModel.from_formula("Surv(entry, time, cause) ~ x1 + x2", data).fit()


def coded(data):
    """Give the first event the code 999, so that its risk dwarfs all others."""
    first = data["time"].where(data.iloc[:, -1] == 1).idxmin()
    return data.assign(x2=(-data["x2"]).mask(data.index == first, 999)), first


@pytest.mark.parametrize("g", ["ph", "po", ss.BoxCox(0.5)], ids=str)
def test_an_extreme_value_that_agrees_with_the_rest_changes_nothing(g):
    data, first = coded(ss.simulate.transformation(300, seed=1))
    whole, rest = (
        ss.TransformationModel.from_formula("Surv(time, status) ~ x1 + x2", one, transformation=g)
        for one in (data, data.drop(first))
    )
    assert_allclose(quietly(whole.fit).params, rest.fit().params, atol=5e-3)


def test_an_extreme_value_is_named_where_the_fit_fails():
    data, _ = coded(ss.simulate.transformation(300, seed=1))
    model = ss.TransformationModel.from_formula(
        "Surv(time, status) ~ x2", data, transformation="po"
    )
    with pytest.warns(UserWarning, match="converge|extreme") as caught:
        model.fit(maxiter=1)
    assert "'x2' holds an extreme value, 999" in str(caught[-1].message)
