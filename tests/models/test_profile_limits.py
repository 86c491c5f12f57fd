"""Limits from the profile likelihood, and fits that refuse Wald's."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import statsurv as ss
from statsurv.estimation.estimate import Settings
from statsurv.estimation.penalty import Ridge
from statsurv.models.base.statsmodels_bases import unwrap, wrap
from statsurv.models.transformation.fit import TransformationFit
from tests.every_model import clean_fit

COX = ss.TransformationModel.from_formula
DROP = stats.chi2.ppf(0.95, 1) / 2
VETERAN = ss.datasets.load("veteran")


def test_limits_match_a_hand_solution():
    # With r = exp(beta) the partial likelihood is r / ((2r + 1)(r + 1)), which peaks at r**2 = 1/2.
    data = pd.DataFrame({"time": [3, 1, 2], "status": [0, 1, 1], "x": [1, 1, 0]})
    level = np.exp(-DROP) / (3 + 2 * np.sqrt(2))
    roots = np.sort(np.roots([2, 3 - 1 / level, 1]))
    limits = COX("Surv(time, status) ~ x", data).fit().conf_int(method="profile")
    assert_allclose(limits.loc["x"], np.log(roots), rtol=1e-5)


@pytest.mark.parametrize("model", ["cox", "odds"])
def test_the_likelihood_falls_by_the_critical_value_at_each_limit(model):
    result = clean_fit(model)
    for limit in result.conf_int(method="profile").loc["x1"]:
        best = optimize.minimize_scalar(
            lambda other, x1=limit: -result.model.loglike([x1, other]), (-1, 0), tol=1e-4
        )
        assert_allclose(result.llf + best.fun, DROP, atol=1e-4)


@pytest.mark.parametrize(
    "model", ["competing-risks", "fine-gray", "proportional-rate", "measurement-error"]
)
def test_limits_are_near_walds_in_a_regular_fit(model):
    result = clean_fit(model)
    gap = (result.conf_int(method="profile") - result.conf_int()).div(result.bse, axis=0)
    assert 0 < gap.abs().to_numpy().max() < 0.25


@pytest.mark.parametrize("transformation", ["ph", "po"])
def test_one_limit_is_finite_under_separation(transformation):
    data = VETERAN.assign(safe=1 - VETERAN["status"])
    with pytest.warns(Warning, match="infinite"):
        result = COX("Surv(time, status) ~ karno + safe", data, transformation=transformation).fit()
    (low, high), karno = result.conf_int(method="profile").loc[["safe", "karno"]].to_numpy()
    held = COX(
        "Surv(time, status) ~ karno", data, transformation=transformation, offset=high * data.safe
    )
    assert low == -np.inf
    assert_allclose(result.llf - held.fit().llf, DROP, atol=1e-3)
    assert karno[0] < result.params["karno"] < karno[1] < 0


def test_limits_allow_for_weights_and_clusters():
    formula = "Surv(time, status) ~ karno + age"
    once = COX(formula, VETERAN, weights=np.full(137, 0.01)).fit()
    thrice = COX(formula, pd.concat([VETERAN] * 3).reset_index()).fit(groups="index")
    assert_allclose(thrice.conf_int(method="profile"), once.conf_int(method="profile"), rtol=1e-4)


@pytest.mark.parametrize("model", ["location-scale", "shape-size", "continuous-mark"])
def test_a_model_without_a_plain_likelihood_refuses(model):
    with pytest.raises(ValueError, match="no profile limits"):
        clean_fit(model).conf_int(method="profile")


RIDGE = Ridge(np.array([[4e4]]))


@dataclass(frozen=True, eq=False)
class PenalizedFit(TransformationFit):
    penalty = RIDGE
    why_no_wald = "Wald tests ignore the penalty."


def test_a_fit_that_refuses_wald_tests_uses_its_penalized_profile():
    plain = unwrap(COX("Surv(time, status) ~ karno", VETERAN).fit())
    fit = plain._fit
    estimate = fit.estimator.estimate(Settings(penalty=RIDGE))
    penalized = PenalizedFit(fit.estimator, estimate, fit.covariance, fit.summary, fit.settings)
    result = wrap(type(plain)(plain.model, penalized))

    def loss(karno):
        best = estimate.loglike - RIDGE.value(estimate.params)
        return best - plain.model.loglike([karno]) + RIDGE.value(np.array([karno]))

    table = result.summary_frame()
    assert_allclose([loss(one) for one in result.conf_int().loc["karno"]], DROP, rtol=1e-4)
    assert_allclose(table["pvalue"], stats.chi2.sf(2 * loss(0.0), 1), rtol=1e-6)
    with pytest.raises(ValueError, match="ignore the penalty"):
        result.wald_test("karno = 0")
    result.remove_data()
    assert result.summary_frame().equals(table)


def test_limits_need_the_data():
    result = pickle.loads(pickle.dumps(clean_fit("cox")))
    result.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        pickle.loads(pickle.dumps(result)).conf_int(method="profile")
