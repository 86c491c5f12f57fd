"""The joint model's kernels, against NumPy and its differences."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from statsurv._core import joint
from statsurv.estimation.joint import integrals
from statsurv.estimation.joint.integrals import Integrand, JointNodes

RNG = np.random.default_rng(0)
# An exact event after two terms, and an interval of two terms after one.
FIXED = Integrand(
    first=np.array([0, 2, 5], np.intp),
    middle=np.array([2, 3], np.intp),
    event_basis=np.array([[1.0, 0.4], [0.0, 0.0]]),
    factor=np.triu(RNG.normal(size=(2, 3, 3))),
    n_measurements=np.array([3.0, 4.0]),
    group=np.zeros(2, np.intp),
    hazard=RNG.uniform(0.1, 0.5, 5),
    time=np.array([0, 1, 0, 1, 2], np.intp),
    basis=np.array([[1, -1.0], [1, 0.2], [1, 1.0]]),
    curve=np.array([[[0.2, 0.9, 0.1], [-0.1, 0.1, 0.5]]]),
    error=np.array([0.7]),
    effect=0.8,
)
X = np.r_[FIXED.hazard, FIXED.effect, FIXED.curve.ravel(), np.log(FIXED.error)]
NODES = JointNodes(RNG.normal(size=(2, 2)) / 3, np.eye(2) + RNG.normal(size=(2, 2, 2)) / 5, 5)


def given(x, i, theta):
    own, variance = slice(*FIXED.first[i : i + 2]), np.exp(x[-1])
    hazards = x[own, None] * np.exp(x[5] * FIXED.basis[FIXED.time[own]] @ theta)
    before, within = np.split(hazards, [FIXED.middle[i] - own.start])
    squares = ((FIXED.factor[i, :, 2:] - FIXED.factor[i, :, :2] @ theta) ** 2).sum(axis=0)
    value = -squares / variance / 2 - FIXED.n_measurements[i] * np.log(2 * np.pi * variance) / 2
    value += x[5] * FIXED.event_basis[i] @ theta - before.sum(axis=0)
    return value + np.log(-np.expm1(-within.sum(axis=0))) if len(within) else value


def twin(x):
    curve = x[6:-1].reshape(2, 3)
    thetas = curve[:, :1] + curve[:, 1:] @ NODES.points
    return logsumexp([given(x, i, thetas[i]) for i in range(2)] + NODES.log_weights, axis=1)


def test_the_integrals_and_their_derivatives():
    weights = np.array([2.0, -0.5])
    assert_allclose(integrals.integrate(FIXED, NODES), twin(X))
    found, jacobian = (
        integrals.differentiate(FIXED, NODES, weights),
        approx_fprime(X, twin, centered=True),
    )
    assert_allclose(found.gradient, jacobian[:, :5].sum(axis=0), atol=1e-6)
    assert_allclose(found.score, jacobian[:, 5:], atol=1e-6)
    among = np.empty((5, 5))
    for vector, out in zip(np.eye(5), among, strict=True):
        joint.multiply(FIXED.first, found.among, vector, out)
    whole = np.block([[among, found.border], [found.border.T, found.corner[0]]])
    assert_allclose(whole, -approx_hess(X, lambda x: weights @ twin(x)), atol=2e-5)


def test_the_expansion_at_a_point():
    value, gradient, information = np.empty(2), np.empty((2, 2)), np.empty((2, 2, 2))
    joint.expand(FIXED, NODES.centre, value, gradient, information)
    for i, theta in enumerate(FIXED.curve[0, :, 0] + NODES.centre @ FIXED.curve[0, :, 1:].T):

        def at(theta, i=i):
            return given(X, i, theta[:, None])[0]

        of_marker = FIXED.factor[i, :, :2].T @ FIXED.factor[i, :, :2] / FIXED.error
        assert_allclose(value[i], at(theta))
        assert_allclose(gradient[i], approx_fprime(theta, at, centered=True), atol=1e-6)
        assert_allclose(information[i] + of_marker, -approx_hess(theta, at), atol=1e-5)
