"""Each estimator against a direct computation, and its derivatives against differences."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog, minimize

import statsurv as ss
from statsurv.estimation.cox_aalen.design import Basis, positive_functions
from tests.cox_aalen_data import KINDS, model, sample

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHAPES = [ss.Logarithmic(0), ss.Logarithmic(1), ss.BoxCox(0.5), ss.BoxCox(2.5)]


def spans(data, end):
    """Give each row's start and stop, in long data whose subjects are followed until `end`."""
    return data["start"].to_numpy(), data.groupby("id")["start"].shift(-1).fillna(end).to_numpy()


def curves(res, times):
    return res.cumulative_coefficients(times)["estimate"].to_numpy().reshape(-1, len(times)).T


def test_aalens_model_by_hand():
    # At t = 1, the line through the means 1/2 at x = 0 and 0 at x = 1 and 2 has intercept 5/11.
    # At t = 2, that through 0, 1 and 0 is flat at 1/3.
    data = pd.DataFrame({"time": [3, 1, 2, 4], "status": [0, 1, 1, 0], "x": [0, 0, 1, 2]})
    res = model(data, transformation="ph", terms="1").fit()
    assert_allclose(curves(res, [1, 2]), [[5 / 11, -3 / 11], [5 / 11 + 1 / 3, -3 / 11]])


@pytest.mark.parametrize("g", SHAPES, ids=repr)
def test_the_estimating_equations_hold_with_ties_weights_and_changing_covariates(g):
    data = sample("equations", long=True).round({"time": 1}).query("start < time")
    data["w"], data["o"] = 1 + data["id"] % 3, data["z2"] ** 2 / 9
    res = model(data, transformation=g, weights="w", offset="o").fit()
    start, stop = spans(data, data["time"])
    times = np.unique(data.query("status == 1")["time"])
    x, z = data.assign(one=1)[["one", "x"]].to_numpy(), data[["z1", "z2"]].to_numpy()
    risk = np.exp(z @ res.params + data["o"]).to_numpy()[:, None]
    hazard = risk * (x @ np.diff(curves(res, times), axis=0, prepend=0).T)
    hazard *= (start[:, None] < times) & (times <= stop[:, None])
    s = pd.Series(hazard.sum(axis=1), data.index).groupby(data["id"]).transform("sum").clip(0)
    mean = g.derivative(s) - data["status"].to_numpy() * g.derivative(s, 2) / g.derivative(s)
    event = (data.eval("status == 1") & (stop == data["time"])).to_numpy()[:, None]
    residual = data[["w"]].to_numpy() * (event * (stop[:, None] == times) - mean[:, None] * hazard)
    assert_allclose(x.T @ residual, 0, atol=1e-6)
    assert_allclose(z.T @ residual.sum(axis=1), 0, atol=1e-6)


def test_expectation_solving_reaches_the_same_solution():
    built = model(sample("equations"))
    fast, slow = built.fit(), built.fit(method="em")
    assert slow.mle_retvals["iterations"] > fast.mle_retvals["iterations"]
    assert_allclose(slow.params, fast.params, atol=1e-7)


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # from older SciPy's SLSQP
@pytest.mark.parametrize("g", SHAPES, ids=repr)
def test_the_binned_fit_is_the_maximum_of_the_likelihood_written_out(g):
    data = sample("binned", 80, long=True)
    data["entry"] = np.where(data["id"] % 3 == 0, data["left"] / 2, 0.0)
    res = model(data, transformation=g, entry="entry", n_bins=3).fit()
    cuts, (start, stop) = np.append(0, res._fit.estimate.coefficients.knots), spans(data, np.inf)
    u = (data["x"] - data["x"].min()).to_numpy() / np.ptp(data["x"])
    z, ids, last = data[["z1", "z2"]].to_numpy(), data["id"].to_numpy(), data.groupby("id").last()
    exact, failed = last.eval("left == right").to_numpy(), last["right"].notna().to_numpy()
    exposures = [
        np.diff(cuts.clip(start[:, None], np.maximum(np.fmin(stop, end), start)[:, None]), axis=1)
        for end in data[["entry", "left", "right"]].to_numpy().T
    ]
    own = np.flatnonzero(np.isinf(stop))[exact], np.searchsorted(cuts, last["left"][exact]) - 1

    def loss(point):
        rates = np.outer(u, point[2:5]) + np.outer(1 - u, point[5:])
        rates *= np.exp(z @ point[:2])[:, None]
        entry, left, right = (np.bincount(ids, (rates * one).sum(axis=1)) for one in exposures)
        chance = np.exp(g(entry) - g(left)) - (failed & ~exact) * np.exp(
            g(entry) - g(left.clip(right))
        )
        chance[exact] *= rates[own] * g.derivative(left[exact])
        return -np.sum(np.log(chance.clip(1e-300)))

    bounds = [(-2, 2)] * 2 + [(1e-9, None)] * 6
    best = minimize(loss, [0, 0] + [0.4] * 6, method="SLSQP", bounds=bounds, tol=1e-12)
    assert res.llf == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(res.params, best.x[:2], atol=1e-4)


@pytest.mark.parametrize("g", ["ph", "po", ss.BoxCox(2.5)], ids=str)
@pytest.mark.parametrize("kind", ["equations", "binned"])
def test_influence_is_the_derivative_in_a_subjects_weight(kind, g):
    data = sample(kind, long=True)
    estimate = model(data, "x + arm", g).fit(tol=1e-12)._fit.estimate
    rng, fit = np.random.default_rng(0), estimate.coefficients
    loadings, on_params = rng.normal(size=(*fit.increments.shape, 2)), rng.normal(size=(2, 2))
    loadings[len(loadings) // 2 :] = 0.0

    def functional(weights):
        values = estimate.refit(weights)
        increments = np.diff(values[2:].reshape(-1, 3), axis=0, prepend=0)
        return np.append(values[:2], values[:2] @ on_params + np.tensordot(increments, loadings, 2))

    change = rng.normal(size=120)
    slope = (functional(1 + 1e-4 * change) - functional(1 - 1e-4 * change)) / 2e-4
    influence = np.hstack([estimate.influence(), estimate.joint_influence(loadings, on_params)])
    assert_allclose(change @ influence, slope, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_score_and_information_are_those_of_the_profile_likelihood(kind):
    built = model(sample(kind), "x" if kind == "binned" else "arm")
    at = built.fit().params.to_numpy() + 0.05
    steps = 1e-3 * np.eye(2)
    score = [(built.loglike(at + h) - built.loglike(at - h)) / 2e-3 for h in steps]
    hessian = [(built.score(at + h) - built.score(at - h)) / 2e-3 for h in steps]
    assert_allclose(built.score(at), score, rtol=1e-3)
    assert_allclose(built.hessian(at), hessian, rtol=5e-3, atol=0.01)


def test_model_based_errors_of_curves_agree_with_the_sandwich_in_a_large_sample():
    built = model(sample("binned", 6000), "x + arm")
    tables = [built.fit(cov_type=one).cumulative_coefficients([1, 2]) for one in ("HC0", None)]
    assert_allclose(tables[0]["se"], tables[1]["se"], rtol=0.08)


def is_allowed(x, blocks, hazard):
    """Whether a hazard on these rows is a positive combination of the functions."""
    basis = Basis.orthonormal(x)
    values = basis(x) @ positive_functions(x, blocks, basis).T
    assert values.min() > -1e-9
    return linprog(np.zeros(values.shape[1]), A_eq=values, b_eq=hazard).success


def test_positivity_is_asked_only_where_the_covariates_can_lie():
    u, level = np.linspace(0, 1, 30), np.arange(30) % 3
    dummies = 1.0 * (level[:, None] == [1, 2])
    assert is_allowed(dummies, [[0], [1]], 1 - 0.9 * dummies.sum(axis=1))
    assert is_allowed(np.column_stack([u, u**2]), [[0, 1]], 0.02 + (u - 0.5) ** 2)
    crossed = np.column_stack([u, level == 1, u * (level == 1)])
    assert is_allowed(crossed, [[0, 1, 2]], np.where(level == 1, 1 - u, u))
    assert not is_allowed(u[:, None], [[0]], u - 0.1)
