import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import statsurv as ss
from statsurv._core import frailty
from statsurv.estimation.frailty.terms import BEFORE, ENTERED, EXACT, SURVIVED, WITHIN

FIRST, NODES = np.array([0, 2, 6]), 7


def given_nodes(kind, events, y, e, g):
    """The twin: each cluster's log-likelihood at each node."""
    x = y[:, None] * np.exp(e)
    before = np.roll(x, 1, axis=0) * (np.roll(kind, 1) == BEFORE)[:, None]
    within = np.log(-np.expm1(g(before) - g(before + x)))
    cases = {ENTERED: g(x), EXACT: np.log(g.derivative(x)) - g(x), WITHIN: within}
    terms = np.select([kind[:, None] == one for one in cases], list(cases.values()), -g(x))
    return np.add.reduceat(terms + events[:, None] * e, FIRST[:-1])


@pytest.mark.parametrize("g", [ss.Logarithmic(0), ss.Logarithmic(0.7), ss.BoxCox(1.6)])
def test_the_integrals_and_their_derivatives_match_differences(g):
    rng, pair = np.random.default_rng(0), SURVIVED if g.is_identity else BEFORE
    kind = np.array([EXACT, ENTERED, pair, WITHIN, SURVIVED, EXACT], dtype=np.int8)
    events, y, w = 1.0 * (kind == EXACT), rng.uniform(0.2, 1, 6), rng.normal(size=(6, 2))
    w[3] = w[2]  # the two hazards of an interval have one effect
    u, log_weights = rng.normal(size=(2, 2, NODES)), rng.normal(size=(2, NODES))
    theta, cluster = np.array([0.3, -0.4]), np.repeat([0, 1], np.diff(FIRST))

    def twin(v):
        e = np.einsum("vd,vdq->vq", w * v[6:], u[cluster])
        return logsumexp(given_nodes(kind, events, v[:6], e, g) + log_weights, axis=1)

    posterior, node_score, value = log_weights.copy(), np.zeros_like(u), np.empty(2)
    means, scores, border = np.empty((3, 6)), np.empty((6, NODES)), np.empty((6, 2))
    corner, work = np.empty((2, 2, 2)), (np.empty((2, 4, NODES)), np.empty((4, NODES)))
    given = FIRST, kind, events, y, w * theta, u, w, u, *g.shape_parameters
    outputs = posterior, node_score, np.empty_like(u), value, means, scores, border, corner
    frailty.integrate(*given, *outputs, *work)

    point, h = np.append(y, theta), 1e-4 * np.eye(8)
    gradient = lambda v: np.array([twin(v + one) - twin(v - one) for one in h]).sum(axis=1) / 2e-4  # noqa: E731
    information = -np.array([gradient(point + one) - gradient(point - one) for one in h]) / 2e-4
    score = np.einsum("ckq,cq->ck", node_score, posterior)
    assert_allclose(value, twin(point), rtol=1e-12)
    assert_allclose(np.append(means[0], score.sum(axis=0)), gradient(point), atol=1e-6)
    assert_allclose(border, information[:6, 6:], atol=1e-5)
    missing = np.einsum("ciq,cjq,cq->ij", node_score, node_score, posterior) - score.T @ score
    assert_allclose(corner.sum(axis=0) - missing, information[6:, 6:], atol=1e-5)
    covariance, mixed = np.empty((6, 6)), np.diag(means[2, :-1], 1)
    for unit, out in zip(np.eye(6), covariance, strict=True):
        frailty.covariance_product(FIRST, np.ones(2), scores, unit, out, np.empty(NODES))
    assert_allclose(
        np.diag(means[1]) + mixed + mixed.T - covariance, information[:6, :6], atol=1e-5
    )
