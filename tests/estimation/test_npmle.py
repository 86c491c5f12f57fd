"""The solvers against brute force, each other, and finite differences."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsurv as ss
from statsurv.estimation.estimate import Settings
from statsurv.estimation.npmle import systems
from statsurv.estimation.npmle.layout import lay_out
from statsurv.estimation.npmle.likelihood import Likelihood
from statsurv.estimation.npmle.proportional import ProportionalLikelihood
from statsurv.estimation.npmle.solution import solve_npmle
from statsurv.estimation.predictor import Stepwise
from tests import brute_force

PH, PO, BOXCOX = ss.Logarithmic(0), ss.Logarithmic(1), ss.BoxCox(0.4)


def visited(causes=1, exact=0.0, n=80):
    """Times on a coarse grid, so that brute force is quick, and many censored at the end."""
    draw = ss.simulate.transformation if causes == 1 else ss.simulate.competing_risks
    data = draw(n, visits=3, exact=exact, censoring=lambda rng, n: 2.0, seed=3)
    data[["left", "right"]] = np.ceil(data[["left", "right"]] * 4) / 4
    return data.assign(id=np.arange(n), start=0.0)


def fixed(data):
    return lambda grid: data[["x1", "x2"]].to_numpy()[:, None, :].repeat(len(grid), axis=1)


def build(shape, causes, g, exact=0.0):
    """Give a model, the subjects, and their covariates at any times."""
    data, terms, options = visited(causes, exact), "x1 + x2", {}
    rng = np.random.default_rng(0)
    if shape == "weights":
        data["w"], options = rng.uniform(0.5, 2, len(data)), {"weights": "w"}
    if shape.startswith("entry"):
        data["entry"], options = rng.choice([0, 0, 0.25, 0.6], len(data)), {"entry": "entry"}
        data = data[~(data["right"] <= data["entry"])]
    if shape.endswith("unknown"):
        data["cause"] = data["cause"].mask(
            (data["id"] % 3 == 0) & (data["left"] < data["right"]), -1
        )
        options |= {"unknown": -1}
    rows, covariates = data, fixed(data)
    if shape == "long":
        switch = rng.uniform(0.1, 1.5, len(data))
        rows = pd.concat([data, data.assign(start=switch, x1=1 - data["x1"])])
        options = {"subject": "id", "start": "start"}

        def covariates(grid):
            x = fixed(data)(grid)
            x[..., 0] = np.where(grid > switch[:, None], 1 - x[..., 0], x[..., 0])
            return x

    if shape.endswith("time"):
        terms, options = "x1 + x2:t", options | {"time": "t"}

        def covariates(grid):
            return fixed(data)(grid) * np.column_stack([np.ones(len(grid)), grid])

    kind = ss.TransformationModel if causes == 1 else ss.CompetingRisksModel
    outcome = "Interval(left, right)" if causes == 1 else "Interval(left, right, cause)"
    model = kind.from_formula(f"{outcome} ~ {terms}", rows, transformation=g, **options)
    return model, data, covariates


CASES = [
    ("fixed", 1, PH, 0.0),
    ("fixed", 1, BOXCOX, 0.4),
    ("fixed", 1, PO, 1.0),
    ("weights", 1, PO, 0.4),
    ("entry", 1, PH, 0.0),
    ("entry", 1, PO, 0.4),
    ("long", 1, PH, 0.4),
    ("long", 1, PO, 0.0),
    ("time", 1, PH, 0.0),
    ("time", 1, PO, 0.4),
    ("fixed", 2, PH, 1.0),
    ("unknown", 2, PO, 0.3),
    ("long", 2, BOXCOX, 0.3),
    ("time", 2, PH, 0.3),
    ("entry", 2, PH, 0.3),
    ("entry", 2, PH, 1.0),
    ("entry", 2, PO, 0.0),
    ("entry and unknown", 2, PO, 0.3),
    ("entry and time", 2, PH, 0.3),
]
every_case = pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(map(str, case)))


@every_case
def test_newton_and_em_reach_the_brute_force_maximum(case):
    model, data, covariates = build(*case)
    params, value = brute_force.maximum(data, covariates, [case[2]] * case[1])
    for method in ("newton", "em"):
        res = model.fit(method=method)
        assert res.mle_retvals["converged"]
        assert_allclose(res.params, params, atol=1e-4)
        assert_allclose(res.llf_full, value, atol=1e-6)


@every_case
def test_information_is_the_curvature_of_the_profile(case):
    model = build(*case)[0]
    params = model.fit().params.to_numpy()
    steps = 1e-4 * np.eye(len(params))
    curvature = [(model.score(params - h) - model.score(params + h)) / 2e-4 for h in steps]
    assert_allclose(model.information(params), curvature, rtol=1e-3, atol=1e-3)
    away = params + 0.1
    slope = [(model.loglike(away + h) - model.loglike(away - h)) / 2e-4 for h in steps]
    assert_allclose(model.score(away), slope, atol=1e-4)


def totals(estimate):
    return np.append(estimate.params, sum(one.jumps.sum() for one in estimate.baselines))


@every_case
def test_influence_is_the_derivative_in_the_weights(case):
    estimate = build(*case)[0].fit()._fit.estimate
    problem = estimate.problem
    along = np.random.default_rng(1).normal(size=len(problem.weights))
    up, down = (
        totals(estimate.resolve(replace(problem, weights=problem.weights + h * along)))
        for h in (1e-3, -1e-3)
    )
    every_jump = np.ones((sum(len(one.jumps) for one in estimate.baselines), 1))
    influence = np.hstack([estimate.influence(), estimate.baseline_influence(every_jump)])
    assert_allclose(along @ influence, (up - down) / 2e-3, atol=2e-4)


@pytest.mark.parametrize("case", [case for case in CASES if "time" not in case[0]], ids=str)
def test_conjugate_gradients_agree_with_cholesky(case, monkeypatch):
    model = build(*case)[0]
    dense = model.fit(cov_type="HC0")
    monkeypatch.setattr(systems, "LARGEST_DENSE", ((0.0,), (0,)))
    sparse = model.fit(cov_type="HC0")
    assert_allclose(sparse.params, dense.params, atol=1e-6)
    assert_allclose(sparse.bse, dense.bse, rtol=1e-5)


def test_the_general_solver_gives_coxs_estimate():
    data = ss.datasets.load("veteran")
    model = ss.TransformationModel.from_formula(
        "Surv(time, status) ~ karno + age", data, strata="trt"
    )
    partial = model.fit()._fit.estimate
    full = solve_npmle(partial.problem, Settings())
    loadings = np.tril(np.ones((len(full.baselines[0].jumps),) * 2))[:, ::20]
    assert_allclose(full.params, partial.params, rtol=1e-6)
    assert_allclose(full.loglike, partial.loglike_full)
    assert_allclose(full.information(), partial.information(), rtol=1e-6)
    for method in ("baseline_influence", "baseline_jacobian", "baseline_covariance"):
        found, expected = (getattr(one, method)(loadings) for one in (full, partial))
        assert_allclose(found, expected, rtol=1e-5, atol=1e-8)


def test_response_is_the_derivative_in_the_predictor():
    model, data, _ = build("fixed", 1, PO, 0.3)
    estimate, x = model.fit()._fit.estimate, data[["x1", "x2"]].to_numpy()
    offset = 1e-4 * np.sin(np.arange(len(data)))
    nearby = replace(estimate.problem, predictors=(Stepwise(x, offset),))
    params, jumps = estimate.response(nearby)
    moved = estimate.resolve(nearby)
    assert_allclose(params, moved.params - estimate.params, atol=1e-8)
    assert_allclose(jumps, moved.baselines[0].jumps - estimate.baselines[0].jumps, atol=1e-8)


def test_causes_that_press_on_a_total_of_one_converge_quickly():
    # Both causes share strong effects and everyone fails in the end, so the model cannot hold.
    data = ss.simulate.transformation(3000, effects={"x1": 1.0, "x2": 1.0}, censoring=6, seed=1)
    data["cause"] = data["status"] * (1 + data.index % 2)
    res = ss.CompetingRisksModel.from_formula("Surv(time, cause) ~ x1 + x2", data).fit(maxiter=30)
    assert res.mle_retvals["converged"]
    assert_allclose(res._fit.estimate.score() * res.bse, 0, atol=1e-3)
    assert "sum to more than 1" in str(res.summary())


@pytest.mark.parametrize("largest_dense", [0, 1000])
@pytest.mark.parametrize("exact", [0.0, 0.4])
def test_the_kernels_of_the_cox_model_agree_with_the_general_ones(
    exact, largest_dense, monkeypatch
):
    monkeypatch.setattr(systems, "LARGEST_DENSE", ((0.0,), (largest_dense,)))
    data, rng = (
        ss.simulate.transformation(700, visits=3, exact=exact, seed=1),
        np.random.default_rng(1),
    )
    data["entry"] = data["left"].fillna(0) * rng.choice([0, 0.5], 700)
    options = {"strata": rng.integers(2, size=700), "weights": rng.uniform(0.5, 2, 700)}
    formula = "Interval(left, right) ~ x1 + x2 + offset(x1 * x2)"
    res = ss.TransformationModel.from_formula(formula, data, entry="entry", **options).fit()
    problem = res._fit.estimate.problem
    general, special = (
        kind(problem, lay_out(problem)) for kind in (Likelihood, ProportionalLikelihood)
    )
    jumps = rng.uniform(0.001, 0.02, len(general.origin)) * ~general.origin
    at, found = np.arange(len(jumps)), []
    vector = rng.normal(size=len(at) + 2) * np.append(~general.origin, [1, 1])
    for likelihood in (general, special):
        point = likelihood.at(np.array([0.3, -0.2]), jumps)
        gradient = likelihood.gradient(point)
        system = likelihood.system(point, at, gradient)
        found.append([point.value, *gradient, *system.score, *system.times(vector, 0.0)])
    assert_allclose(*found, rtol=1e-9, atol=1e-9)
