import inspect
import pickle
import runpy
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import statsurv as ss
from tests.penalty_data import TERMS, build, cohort

DATA = cohort().sample(frac=1, random_state=1)
X, Y = DATA[TERMS], DATA[["time", "status"]]


@pytest.mark.parametrize("alpha", [0, 0.05])
@pytest.mark.parametrize(("name", "outcome"), [("cox", "right"), ("interval", "interval")])
def test_it_is_the_model(name, outcome, alpha):
    y = Y if name == "cox" else DATA[["left", "right"]].replace(np.inf, np.nan)
    fitted = clone(ss.SurvivalEstimator(outcome, alpha)).fit(X, y, DATA["w"])
    fitted, model = pickle.loads(pickle.dumps(fitted)), build(name, DATA, weights="w")
    res = model.fit_regularized(alpha) if alpha else model.fit()
    assert_allclose(fitted.predict(X), res.predict(DATA, which="linear"))
    assert_allclose(fitted.predict_survival(X, [1.0]), res.predict(DATA, times=[1.0]))
    assert_allclose(fitted.score(X, y, DATA["w"]), res.concordance())


def test_y_may_be_an_array_or_scikit_survivals():
    expected = ss.SurvivalEstimator().fit(X, Y).coef_
    structured = np.array([*zip(Y["status"], Y["time"], strict=True)], [("e", bool), ("t", float)])
    for y in (structured, Y.to_numpy(), Y.to_numpy().tolist()):
        assert_allclose(ss.SurvivalEstimator().fit(X.to_numpy(), y).coef_, expected)


def test_a_search_takes_a_full_set_of_dummies():
    columns = make_column_transformer((OneHotEncoder(), ["site"]), ("passthrough", TERMS))
    grid = {"survivalestimator__alpha": [0.02, 5]}
    search = GridSearchCV(make_pipeline(columns, ss.SurvivalEstimator()), grid, cv=3).fit(DATA, Y)
    assert search.best_params_ == {"survivalestimator__alpha": 0.02}
    assert search.cv_results_["mean_test_score"][1] == 0.5


def test_mistakes_are_named():
    with pytest.raises(NotFittedError):
        ss.SurvivalEstimator().predict(X)
    with pytest.raises(ValueError, match="two columns, time and status"):
        ss.SurvivalEstimator().fit(X, Y["time"])
    with pytest.raises(ValueError, match="status"):
        ss.SurvivalEstimator().fit(X, Y[["status", "time"]])
    with pytest.raises(ValueError, match="alpha must be finite and 0 or more"):
        ss.SurvivalEstimator(alpha=-1).fit(X, Y)
    with pytest.raises(ValueError, match="feature names"):
        ss.SurvivalEstimator().fit(X, Y).predict(X[TERMS[::-1]])


def test_it_loads_without_scikit_learn_and_says_what_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    loaded = runpy.run_path(inspect.getfile(ss.SurvivalEstimator))
    with pytest.raises(ImportError, match="SurvivalEstimator needs scikit-learn"):
        loaded["SurvivalEstimator"]()
