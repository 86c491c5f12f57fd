"""`ss.PHReg` agrees with statsmodels' class, and with R where that does not."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.regression.linear_model import OLS
from statsmodels.stats.mediation import Mediation

import statsurv as ss

FORMULA = "time ~ karno + C(prior)"


@pytest.fixture(scope="module")
def data():
    veteran = ss.datasets.load("veteran")
    return veteran.assign(entry=veteran["time"] / 3.01, known=0.01 * veteran["age"])


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_the_same_script_gives_the_same_numbers(data, ties):
    options = {"status": "status", "strata": "celltype", "entry": "entry", "offset": "known"}
    ours, theirs = (
        kind.from_formula(FORMULA, data, ties=ties, **options).fit() for kind in (ss.PHReg, PHReg)
    )
    for name in ("params", "bse", "pvalues", "llf"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6)
    for name in ("loglike", "score", "hessian"):
        found, expected = (getattr(one.model, name)(np.array([0.1, 0.0])) for one in (ours, theirs))
        assert_allclose(found, expected)
    assert_allclose(
        ours.predict(exog=data[:3]).predicted_values,
        theirs.predict(exog=data[:3]).predicted_values,
        rtol=1e-6,
    )
    assert ours.summary().tables[0].equals(theirs.summary().tables[0])


def test_residuals_and_distributions(data):
    ours, theirs = (
        kind.from_formula(FORMULA, data, status="status").fit() for kind in (ss.PHReg, PHReg)
    )
    for name in ("score_residuals", "schoenfeld_residuals", "weighted_covariate_averages"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-6)
    assert_allclose(ours.get_distribution().mean(), theirs.get_distribution().mean(), rtol=1e-6)
    groups = np.arange(len(data)) // 2
    assert_allclose(ours.model.fit(groups).bse, theirs.model.fit(groups).bse, rtol=1e-6)


def test_the_baseline_counts_the_events_at_each_time():
    """With r = exp(beta) = sqrt(1/2), the jumps are 1 / (2r + 1) and 1 / (r + 1)."""
    res = ss.PHReg([3, 1, 2], [1.0, 1, 0], [0, 1, 1]).fit()
    r = np.sqrt(0.5)
    cumhaz = np.cumsum([1 / (2 * r + 1), 1 / (r + 1)])
    assert_allclose(res.baseline_cumulative_hazard[0], [[1, 2], cumhaz, np.exp(-cumhaz)])
    expected = np.array([r * cumhaz[1], r * cumhaz[0], cumhaz[1]])
    assert_allclose(res.predict(pred_type="cumhaz").predicted_values, expected)
    assert_allclose([0, 1, 1] - res.martingale_residuals, expected)


def test_side_arrays_stay_with_their_rows(data):
    gappy = data.assign(karno=data["karno"].mask(data.index % 9 == 0))
    shuffled = data["status"].sample(frac=1, random_state=1)
    found = ss.PHReg.from_formula(FORMULA, gappy, status=shuffled, subset=data["trt"] == 1).fit()
    expected = PHReg.from_formula(FORMULA, gappy.query("trt == 1").dropna(), status="status").fit()
    assert_allclose(found.params, expected.params, rtol=1e-6)
    assert ss.PHReg.from_formula(FORMULA, gappy).nobs == gappy["karno"].count()


def test_the_formula_sees_the_callers_names(data):
    def tens(x):
        return x / 10

    res = ss.PHReg.from_formula("time ~ tens(karno)", data, status="status").fit()
    assert_allclose(res.params, -0.3324, atol=1e-4)


def test_it_refuses_what_statsmodels_would_misread(data):
    with pytest.raises(TypeError, match="weights"):
        ss.PHReg(data["time"], data[["karno"]], weights=data["age"])
    with pytest.raises(ValueError, match="== 2"):
        ss.PHReg(data["time"], data[["karno"]], data["status"] + 1).fit()


def test_results_pickle(data):
    res = ss.PHReg(data["time"], data[["karno"]], data["status"]).fit()
    again = pickle.loads(pickle.dumps(res))
    assert_allclose(again.martingale_residuals, res.martingale_residuals)
    assert isinstance(again.summary().tables[1], pd.DataFrame)


def test_mediation_runs_on_it(data):
    def effect(kind):
        np.random.seed(1)  # noqa: NPY002 (which seeds statsmodels 0.14)
        seed = {"rng": 1} if "rng" in inspect.signature(Mediation.fit).parameters else {}
        outcome = kind.from_formula("time ~ age + karno", data, status="status")
        mediator, only = OLS.from_formula("karno ~ age", data), {"pred_only": True}
        parts = Mediation(outcome, mediator, "age", "karno", outcome_predict_kwargs=only)
        return parts.fit(n_rep=2, **seed).summary()["Estimate"]

    assert_allclose(effect(ss.PHReg), effect(PHReg), rtol=1e-5)
