"""Firth's correction, against a hand solution, coxphf and brute force."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.special import chdtrc, chdtri
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import statsurv as ss
from tests.penalty_data import MODELS, build, cohort

DATA = cohort(80).eval("safe = (status == 0) * (id % 3 == 0) * 1")
TERMS = ["x0", "safe"]
pytestmark = pytest.mark.filterwarnings("ignore:By the end")


def penalized(model, params):
    return model.loglike(params) + np.linalg.slogdet(model.information(params))[1] / 2


def assert_stationary(model, params):
    steps = 1e-4 * np.eye(len(params))
    slopes = [penalized(model, params + h) - penalized(model, params - h) for h in steps]
    assert np.abs(slopes).max() / 2e-4 < 1e-3


def test_one_event_among_two_subjects():
    # With p = expit(β) it is log p + log(p (1 - p)) / 2, which peaks at p = 3/4.
    data = pd.DataFrame({"time": [2, 1], "status": [0, 1], "x": [0, 1]})
    res = ss.TransformationModel.from_formula("Surv(time, status) ~ x", data).fit(firth=True)
    assert_allclose(res.params["x"], np.log(3), rtol=1e-6)
    assert_allclose(res.pvalues["x"], chdtrc(1, 3 * np.log(3 / 2) + np.log(1 / 2)), rtol=1e-6)


def test_it_agrees_with_coxphf():
    data = ss.datasets.load("kidney")
    res = ss.TransformationModel.from_formula("Surv(time, status) ~ age + female", data).fit(
        firth=True
    )
    assert_allclose(res.params, [0.00179725, -0.83374155], atol=1e-6)
    assert_allclose(res.conf_int(), [[-0.015748, 0.020317], [-1.396123, -0.231061]], atol=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_separation_is_named_and_mended(name):
    model = build(name, DATA, TERMS)
    with pytest.warns(ConvergenceWarning, match="firth=True"):
        model.fit()
    res = model.fit(firth=True)
    assert res.mle_retvals["converged"]
    assert -6 < res.params.iloc[1] < -1
    assert_stationary(model, res.params.to_numpy())


@pytest.mark.parametrize(
    ("name", "terms", "options"),
    [
        ("cox", TERMS, {"strata": "site", "entry": "late", "offset": "known", "freq_weights": "w"}),
        ("odds", TERMS, {"strata": "site", "freq_weights": "w"}),
        ("cox", [*TERMS, "x0:t"], {"time": "t"}),
        ("odds", [*TERMS, "x0:t"], {"time": "t"}),
        ("efron", TERMS, {"ties": "exact"}),
    ],
)
def test_it_is_stationary_with_other_options(name, terms, options):
    model = build(name, DATA, terms, **options)
    assert_stationary(model, model.fit(firth=True).params.to_numpy())


@pytest.mark.parametrize("name", ["cox", "odds"])
def test_limits_and_pvalues_come_from_the_penalized_profile(name):
    model = build(name, DATA, TERMS)
    res = model.fit(firth=True)

    def deviance(value):
        held = minimize_scalar(lambda b: -penalized(model, [b, value]), (0.5, 1.0), tol=1e-3)
        return 2 * (penalized(model, res.params) + held.fun)

    assert_allclose([*map(deviance, res.conf_int().loc["safe"])], chdtri(1, 0.05), atol=1e-3)
    assert_allclose(res.pvalues["safe"], chdtrc(1, deviance(0.0)), rtol=1e-3)
    assert_allclose(res.lr_test_terms()["pvalue"], res.pvalues)


def test_the_unit_of_sampling_weights_does_not_matter():
    fits = [build("cox", DATA, TERMS, weights=DATA["w"] * k).fit(firth=True) for k in (1, 100)]
    assert_allclose(fits[0].summary_frame(), fits[1].summary_frame(), rtol=1e-4)
    assert fits[0].conf_int().loc["safe", 0] < fits[0].params["safe"] - 4


def test_the_tables_outlive_the_data():
    res = build("cox", DATA, TERMS).fit(firth=True)
    again = pickle.loads(pickle.dumps(res))
    again.remove_data()
    assert "Firth's correction" in str(again.summary())
    assert_allclose(again.summary_frame(), res.summary_frame())


def test_what_would_ignore_the_correction_is_refused():
    model = build("cox", DATA, TERMS)
    res = model.fit(firth=True)
    calls = [
        res.bootstrap,
        res.check_fit,
        res.test_proportional_hazards,
        lambda: res.wald_test("safe = 0"),
        lambda: res.compare_lr_test(build("cox", DATA, ["x0"]).fit(firth=True)),
        lambda: model.fit(firth=True, cov_type="bootstrap"),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"[Ff]irth"):
            call()
    with pytest.raises(NotImplementedError, match="LocationScaleModel has no firth"):
        ss.LocationScaleModel.from_formula("Surv(time, status) ~ x0", DATA).fit(firth=True)


def test_a_term_without_information_is_named():
    data = DATA.assign(early=1 * (DATA.index == 0))
    data.loc[0, ["time", "status"]] = 0.001, 0
    with pytest.raises(ValueError, match="'early' cannot be estimated"):
        build("cox", data, ["x0", "early"]).fit(firth=True)
