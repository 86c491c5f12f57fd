"""The Newton driver on functions solved by hand, and what it gives every likelihood."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsurv as ss
from statsurv.estimation.estimate import Settings
from statsurv.estimation.optimize import Objective, maximize
from statsurv.estimation.penalty import Penalized, Ridge
from statsurv.estimation.predictor import Stepwise
from statsurv.estimation.quadratic import BoundedQuadratic, DenseQuadratic
from statsurv.estimation.solve import solve


class Poisson(Objective):
    """Independent counts, each with its own log mean. The maximum is log(count)."""

    def __init__(self, *counts):
        self.counts, self.scale = np.array(counts), np.ones(len(counts))

    def value(self, point):
        return self.counts @ point - np.exp(point).sum()

    def params(self, point):
        return point

    def quadratic(self, point):
        return DenseQuadratic(self.counts - np.exp(point), np.diag(np.exp(point)))

    def move(self, point, step, length):
        return point + length * step.params


def test_a_start_from_which_plain_newton_overflows():
    found = maximize(Poisson(3.0, 500.0), np.full(2, -20.0), 100, 1e-16)
    assert found.converged
    assert not found.diverging.any()
    assert_allclose(found.point, np.log([3, 500]))


def test_only_the_coefficient_without_a_maximum_diverges():
    found = maximize(Poisson(3.0, 0.0), np.zeros(2), 100, 1e-8)
    assert found.diverging.tolist() == [False, True]
    assert_allclose(found.point[0], np.log(3))


def test_a_penalty_gives_it_one():
    found = maximize(Penalized(Poisson(0.0), Ridge(np.eye(1))), np.zeros(1), 100, 1e-16)
    assert not found.diverging.any()
    assert_allclose(np.exp(found.point), -found.point)


def test_running_out_of_iterations_is_no_convergence():
    found = maximize(Poisson(500.0), np.zeros(1), 2, 1e-8)
    assert (found.converged, found.iterations) == (False, 2)


def test_a_step_stops_at_its_bound():
    # Unbounded, the step is (-2, 1). With the first held at -0.5, the second is 0.5 / 2.
    information = np.array([[2.0, 1.0], [1.0, 2.0]])
    quadratic = BoundedQuadratic(np.array([-3.0, 0.0]), information, np.array([0.5]), np.inf)
    step = quadratic.step(np.ones(1, dtype=bool), 0.0)
    assert_allclose([*step.nuisance, *step.params], [-0.5, 0.25], rtol=1e-6)


def problem_and_covariates(visits):
    data = ss.simulate.transformation(150, visits=visits, seed=2)
    outcome = "Interval(left, right)" if visits else "Surv(time, status)"
    problem = ss.TransformationModel.from_formula(f"{outcome} ~ x1 + x2", data).fit()._fit.estimate
    return problem.problem, data[["x1", "x2"]].to_numpy(dtype=float)


@pytest.mark.parametrize(("visits", "method"), [(None, "newton"), (3, "newton"), (3, "em")])
def test_a_held_coefficient_is_an_offset(visits, method):
    problem, x = problem_and_covariates(visits)
    held = solve(problem, Settings(method, np.array([0.0, 0.3]), hold=np.array([False, True])))
    offset = solve(replace(problem, predictors=(Stepwise(x[:, :1], 0.3 * x[:, 1]),)), Settings())
    assert_allclose(held.params, [*offset.params, 0.3], rtol=1e-6)
    assert_allclose(held.loglike, offset.loglike)


@pytest.mark.parametrize("visits", [None, 3])
def test_a_ridge_balances_the_score(visits):
    problem = problem_and_covariates(visits)[0]
    problem, matrix = replace(problem, weights=3 * problem.weights), np.diag([40.0, 10.0])
    found = solve(problem, Settings(penalty=Ridge(matrix)))
    plain = solve(problem, Settings(start=found.params, hold=True))
    assert_allclose(plain.score(), matrix @ found.params, rtol=1e-5)
    assert_allclose(found.loglike, plain.loglike)
    assert_allclose(found.information(), plain.information(), rtol=1e-5)
