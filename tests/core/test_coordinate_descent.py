import numpy as np
from numpy.testing import assert_allclose

from statsurv._core import coordinate_descent

RNG = np.random.default_rng(1)
X, COLUMNS = RNG.normal(size=(7, 21)), np.array([0, 2, 3, 6], dtype=np.intp)


def test_sweeps_are_those_of_numpy():
    weight, score = RNG.random(21), RNG.normal(size=21)
    score -= score.mean()
    lasso, ridge, start = np.array([0.0, 1.0, 50.0, 0.5]), RNG.random(4), np.array([0.3, 0, 1, -1])
    x = X[COLUMNS] - np.average(X[COLUMNS], axis=1, weights=weight)[:, None]
    hessian, expected, violations = (x * weight) @ x.T, start.copy(), []
    for j in [0, 1, 2, 3] * 2:
        target = x[j] @ score - hessian[j] @ (expected - start) + hessian[j, j] * expected[j]
        shrunk = np.sign(target) * max(abs(target) - lasso[j], 0)
        violations.append(abs(shrunk - expected[j] * (hessian[j, j] + ridge[j])))
        expected[j] = shrunk / (hessian[j, j] + ridge[j])

    params, residual, change = start.copy(), score.copy(), np.zeros(21)
    first = coordinate_descent.descend(
        X, COLUMNS, weight, lasso, ridge, 2, 0.0, params, residual, change, np.empty((4, 2))
    )
    assert params[2] == 0
    assert_allclose(params, expected)
    assert_allclose(first, max(violations[:4]))
    assert_allclose(change, (expected - start) @ X[COLUMNS])
    assert_allclose(residual, score - weight * ((expected - start) @ x))


def test_columns_are_added():
    params, out = RNG.normal(size=4), np.ones(21)
    coordinate_descent.add_columns(X, COLUMNS, params, out)
    assert_allclose(out, 1 + params @ X[COLUMNS])
