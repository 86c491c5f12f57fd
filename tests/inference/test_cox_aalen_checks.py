"""Tests of fit for Cox-Aalen models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsurv as ss
from statsurv.inference.cox_aalen.checks import AdditiveResiduals
from tests.cox_aalen_data import fit, model, sample

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("g", ["ph", "po"])
@pytest.mark.parametrize("kind", ["equations", "binned"])
@pytest.mark.parametrize("late", [False, True])
def test_influence_is_the_derivative_of_the_process_in_the_weights(kind, g, late):
    data = sample(kind, 150, long=True)
    end = data["time" if kind == "equations" else "left"]
    data["entry"] = late * (data["id"] % 3 == 0) * end / 3
    change = np.random.default_rng(0).normal(size=150)

    def process(step):
        weights = 1 + step * change
        built = model(data, "x", g, entry="entry", weights=weights[data["id"]])
        sums = AdditiveResiduals(built.fit(tol=1e-12)._fit.estimate)
        limit = np.outer(1 + np.arange(len(sums.z)) % 3, [0.2, 0.45]) * sums.position.max() // 1
        residual, influence = sums(np.cos(np.arange(len(limit))), limit, limit)
        return weights @ residual, change @ influence

    assert_allclose(process(0)[1], (process(1e-5)[0] - process(-1e-5)[0]) / 2e-5, rtol=1e-4)


@pytest.mark.parametrize("g", ["ph", "po"])
def test_without_additive_terms_the_checks_are_those_of_the_transformation_model(g):
    data = sample("equations", 200)
    res = model(data, "1", g).fit()
    other = ss.TransformationModel.from_formula(res.model.formula, data, transformation=g).fit()
    ours, theirs = (one.check_fit(seed=1).table[:2] for one in (res, other))
    assert list(ours["check"]) == ["functional_form", "link"]
    assert_allclose(ours["statistic"], theirs["statistic"], rtol=1e-5)
    assert_allclose(ours["pvalue"], theirs["pvalue"], atol=0.002)


@pytest.mark.parametrize("kind", ["equations", "binned"])
def test_a_wrong_form_is_found_in_either_part(kind):
    data = sample(kind, 1200)

    def pvalues(data):
        table = fit(kind, data, transformation="ph").check_fit(seed=1).table
        return table.set_index(["check", "term"])["pvalue"]

    assert pvalues(data).min() > 0.005
    assert pvalues(data.assign(z2=np.exp(2 * data["z2"])))["functional_form", "z2"] < 0.005
    seen = {"visits": 3} if kind == "binned" else {}
    strong = ss.simulate.cox_aalen(1200, additive={"Intercept": 0.1, "x": 1.5}, seed=2, **seen)
    assert pvalues(strong.eval("x = x ** 8"))["functional_form", "x"] < 0.005


def test_the_stratified_estimate_has_checks_too():
    assert "proportionality" in set(fit("stratified").check_fit(seed=1).table["check"])
