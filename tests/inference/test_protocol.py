"""What follows from a family's values and errors agrees with the family's own exact routes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsurv as ss
from statsurv.inference.curves import protocol
from statsurv.inference.curves.protocol import Curves
from statsurv.models.base.predictions import Predictions
from tests.every_model import clean, clean_fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NEW = pd.DataFrame({"x1": [0.5, -0.3, 0.0], "x2": [-0.5, 0.2, 0.1], "arm": [1, 0, 1], "level": 0.0})
TIMES = [0.5, 1.0]
SINGLE = ["cox", "odds", "competing-risks", "cox-aalen", "measurement-error", "continuous-mark"]


def request(model, which, times=TIMES, **more):
    asked = Predictions.of(clean_fit(model)._fit)
    return asked.curves, asked.request(asked.new_rows(NEW), which, times, **more)


@pytest.mark.parametrize("model", SINGLE)
def test_the_errors_give_the_standard_errors(model):
    curves, asked = request(model, "survival")
    assert_allclose(curves.variants()[0].se(asked), curves.band(asked).se, rtol=1e-6)


@pytest.mark.parametrize("model", ["cox", "competing-risks", "continuous-mark"])
def test_restricted_means(model):
    curves, asked = request(model, "rmst")
    assert_allclose(Curves.values(curves, asked), curves.values(asked), rtol=1e-5)
    assert_allclose(curves.se(asked), curves.band(asked).se, rtol=2e-3)


@pytest.mark.parametrize("model", ["cox", "odds", "cox-aalen", "continuous-mark"])
def test_quantiles(model):
    curves, asked = request(model, "quantile", None, quantiles=[0.1, 0.4, 0.999])
    assert_allclose(Curves.values(curves, asked), curves.values(asked), rtol=1e-5)


def test_averages():
    asked = Predictions.of(clean_fit("continuous-mark")._fit)
    data = clean("continuous-mark")[0]
    each = [asked.request(asked.new_rows(data.assign(x1=x)), "cif", TIMES) for x in (0.0, 1.0)]
    (found,), (exact,) = Curves.averages(asked.curves, each)[1], asked.curves.averages(each)[1]
    assert_allclose(found.estimate, exact.estimate)
    assert_allclose(found.covariance, exact.covariance)


def test_survival_given_entry_is_the_fit_of_the_survivors():
    """Without covariates, the hazard after a time rests on those still at risk then."""
    data = clean("cox")[0]
    whole, later = (
        ss.TransformationModel.from_formula("Surv(time, status) ~ 1", rows).fit()
        for rows in (data, data.query("time > 0.4"))
    )
    for which, points in [
        (kind, {"times": [0.2, 1, 2]}) for kind in ("survival", "cumhaz", "rmst")
    ] + [("quantile", {"quantiles": [0.25, 0.5]})]:
        given = whole.get_prediction(which=which, entry=0.4, **points).summary_frame()
        expected = later.get_prediction(which=which, **points).summary_frame()
        # Only the first knows that no event can come before the entry, so its limits meet there.
        assert_allclose(given.iloc[:, 1:4], expected.iloc[:, 1:4], atol=1e-7, err_msg=which)
        first = int(which in ("survival", "cumhaz"))
        assert_allclose(given.iloc[first:, 1:], expected.iloc[first:, 1:], atol=1e-7, err_msg=which)


@pytest.mark.parametrize("model", [*SINGLE, "location-scale"])
def test_each_row_has_its_own_entry(model, monkeypatch):
    res, new = clean_fit(model), NEW.assign(since=[0.2, 0.4, np.nan])
    whole = res.predict(new, times=[0.2, 0.4, 1.0]).to_numpy()
    found = res.get_prediction(new, times=[1.0], entry="since")
    expected = [whole[0, 2] / whole[0, 0], whole[1, 2] / whole[1, 1], np.nan]
    assert_allclose(found.predicted[1.0], expected)
    monkeypatch.setattr(protocol, "ENTRIES_AT_ONCE", 1)
    assert_allclose(res.get_prediction(new, times=[1.0], entry="since").se, found.se, rtol=1e-6)


def test_the_errors_of_a_conditional_incidence_are_its_derivatives_in_the_weights():
    data = clean("competing-risks")[0].head(60)
    build = ss.CompetingRisksModel.from_formula

    def given(weights):
        res = build("Surv(time, cause) ~ x1", data, weights=weights, horizon=1.5).fit(tol=1e-13)
        return res.get_prediction(NEW[:1], "cif", [1.2], cause=2, entry=0.4)

    centre = given(np.ones(60))
    moved = [given(1 + 1e-4 * step).predicted.iloc[0, 0] for step in np.eye(60)]
    influence = (np.array(moved) - centre.predicted.iloc[0, 0]) / 1e-4
    assert_allclose(centre.se.iloc[0, 0], np.linalg.norm(influence), rtol=1e-3)


@pytest.mark.parametrize(
    ("model", "entry", "message"),
    [
        ("fine-gray", 0.5, "needs every cause"),
        ("proportional-rate", 0.5, "recur"),
        ("cox", 99, "beyond the last observed time"),
        ("cox", -1, "negative"),
        ("cox", "since", "since"),
    ],
)
def test_an_entry_that_cannot_be_honoured(model, entry, message):
    with pytest.raises(ValueError, match=message):
        clean_fit(model).predict(NEW, times=TIMES, entry=entry)
