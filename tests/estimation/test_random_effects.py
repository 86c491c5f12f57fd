from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad
from scipy.special import logsumexp

from statsurv.estimation.frailty.effects import Gamma, Normal
from statsurv.estimation.frailty.integrals import gamma_poisson
from statsurv.estimation.frailty.log_gamma import log_normalizer, signed_root
from statsurv.estimation.random_effects.quadrature import Nodes, posterior_moments, rule


def test_adapted_nodes_integrate_a_narrow_posterior_far_from_the_prior():
    events, hazard = np.array([0.0, 3.0, 400.0]), np.array([2.0, 0.5, 20.0])

    def conditional(u):
        rate = hazard * np.exp(u[:, 0])
        return events * u[:, 0] - rate, (events - rate)[:, None], rate[:, None, None]

    nodes = replace(Nodes.of_prior(3, 1), size=14).adapted(conditional)
    u, grid = nodes.points[:, 0], np.linspace(-9, 9, 20_001)
    terms = nodes.log_weights + events[:, None] * u - hazard[:, None] * np.exp(u)
    direct = np.outer(events, grid) - np.outer(hazard, np.exp(grid)) + stats.norm.logpdf(grid)
    assert_allclose(logsumexp(terms, axis=1), logsumexp(direct, axis=1, b=9e-4), atol=1e-6)


def test_two_nodes_are_exact_for_a_normal_posterior():
    precision, target = np.array([[9.0, 4.0], [4.0, 3.0]]), np.array([5.0, -2.0])

    def conditional(u):
        return u @ target - (u @ precision * u).sum(1) / 2, target - u @ precision, precision[None]

    nodes = replace(Nodes.of_prior(1, 2), size=2).adapted(conditional)
    terms = nodes.log_weights + conditional(nodes.points[0].T)[0]
    mean, covariance = posterior_moments(nodes.points, np.exp(terms - logsumexp(terms)))
    assert_allclose(covariance[0], np.linalg.inv(precision + np.eye(2)))
    assert_allclose(mean[0], covariance[0] @ target)
    assert_allclose(logsumexp(terms), (target @ mean[0] + np.log(np.linalg.det(covariance[0]))) / 2)


def test_the_signed_root_solves_its_equation_and_has_its_derivatives():
    z = np.array([-40, -6, -1, -0.101, -0.099, 0, 1e-3, 0.099, 0.101, 2, 30])
    here, above, below = (np.array(signed_root(z + h)) for h in (0, 1e-4, -1e-4))
    g = z * here[0, 0]
    assert_allclose(np.expm1(g) - g, z * z / 2, rtol=1e-10)
    assert_allclose((above - below)[:, :2] / 2e-4, here[:, 1:], atol=1e-7)
    assert_allclose(np.exp(here[1, 0]), here[0, 0] + z * here[0, 1])


@pytest.mark.parametrize("sigma", [0.0, 0.19, 0.21, -1.0, 2.0])
def test_the_gamma_frailty_has_mean_one_and_its_variance(sigma):
    (u, log_weights), theta = rule(110), np.array([sigma])
    found = Gamma().in_nodes(theta, np.ones((1, 1)), u[None])
    weights, b = np.exp(log_weights + found.log_density[0]), sigma * found.effects[0, 0]
    assert_allclose([weights @ np.exp(k * b) for k in range(3)], [1, 1, 1 + sigma**2], rtol=1e-6)
    assert_allclose(Gamma().covariance(theta), weights @ (b - weights @ b) ** 2, rtol=1e-6)
    here, above, below = (np.array(log_normalizer(sigma + h)) for h in (0, 1e-4, -1e-4))
    assert_allclose((above - below)[:2] / 2e-4, here[1:], atol=1e-7)


@pytest.mark.parametrize("sigma", [0.05, 0.8])
def test_the_closed_gamma_integral(sigma):
    events, hazards = np.array([0.0, 1.0, 7.0]), np.array([1e-3, 2.0, 5.0])
    law = stats.gamma(sigma**-2, scale=sigma**2)
    direct = [
        quad(lambda x, n=n, h=h: x**n * np.exp(-h * x) * law.pdf(x), 0, 30, points=[1])[0]
        for n, h in zip(events, hazards, strict=True)
    ]
    here, above, below = (gamma_poisson(events, hazards, sigma + h) for h in (0, 1e-5, -1e-5))
    assert_allclose(here.value, np.log(direct), atol=1e-7)
    assert_allclose((above.value - below.value) / 2e-5, here.score[:, 0], atol=1e-7)
    assert_allclose((below.score - above.score) / 2e-5, here.information[:, 0], atol=1e-6)


def test_correlated_effects_work_on_an_orthonormal_design():
    design = np.column_stack([np.ones(50), np.random.default_rng(0).normal(70, 5, (50, 2))])
    basis = Normal.correlated(design).basis
    assert_allclose((design @ basis).T @ (design @ basis), 50 * np.eye(3), atol=1e-9)
    assert_allclose(np.triu(basis, 1), 0)
