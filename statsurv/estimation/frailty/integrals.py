"""Each cluster's marginal log-likelihood, as a function of its terms' hazards y and of θ.

θ holds the parameters of the effects' distribution.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from statsurv._checks import fits_in_memory
from statsurv._core import frailty
from statsurv._typing import FloatArray
from statsurv.estimation.frailty.effects import Expansion
from statsurv.estimation.frailty.problem import FrailtyProblem
from statsurv.estimation.frailty.terms import Terms
from statsurv.estimation.random_effects.quadrature import Nodes, posterior_moments

_LOG_RATIO = Polynomial([(-1) ** k / (k + 1) for k in range(9)])  # log(1 + x) / x near 0
_SERIES = [_LOG_RATIO.deriv(order) for order in range(3)]


@dataclass(frozen=True)
class Integrals:
    """The negative Hessian in y is the posterior mean of that given b, less scores @ scores.T."""

    # One value for each integral.
    value: FloatArray
    score: FloatArray  # in θ
    information: FloatArray  # (integrals, θ, θ)
    posterior: FloatArray  # (integrals, nodes)
    # One value for each term.
    gradient: FloatArray
    diagonal: FloatArray  # of the mean negative Hessian in y
    mixed: FloatArray  # its entry for an interval's A and D, at the former
    scores: FloatArray  # (terms, nodes)
    border: FloatArray  # (terms, θ) the negative Hessian in y and θ


def by_quadrature(
    problem: FrailtyProblem, terms: Terms, hazards: FloatArray, theta: FloatArray, nodes: Nodes
) -> Integrals:
    """Sum over the nodes."""
    fits_in_memory(
        f"Integrating {len(hazards):,} terms over {nodes.size**nodes.dim:,} nodes",
        2.0 * nodes.size**nodes.dim * (len(hazards) + 4 * len(theta) * len(terms.sign)),
        "Use fewer random effects.",
    )
    expansion = problem.effects.in_params(theta, terms.design, nodes.points)
    return _integrate(problem, terms, hazards, expansion, nodes.log_weights)


def adapt(
    problem: FrailtyProblem, terms: Terms, hazards: FloatArray, theta: FloatArray, nodes: Nodes
) -> Nodes:
    """Move the nodes to each integral's mode."""

    def conditional(u: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        expansion = problem.effects.in_nodes(theta, terms.design, u[:, :, None])
        found = _integrate(problem, terms, hazards, expansion, np.zeros((len(u), 1)))
        return found.value, found.score, found.information

    return nodes.adapted(conditional)


def _integrate(
    problem: FrailtyProblem,
    terms: Terms,
    hazards: FloatArray,
    expansion: Expansion,
    log_weights: FloatArray,
) -> Integrals:
    (n_integrals, k, n_nodes), n = expansion.node_factor.shape, len(hazards)
    posterior, node_score = log_weights + expansion.log_density, expansion.score
    node_gradient, value = np.empty_like(node_score), np.empty(n_integrals)
    means, scores, border = np.empty((3, n)), np.empty((n, n_nodes)), np.empty((n, k))
    information = np.empty((n_integrals, k, k))
    frailty.integrate(
        terms.first,
        terms.kind,
        terms.events,
        hazards,
        expansion.loading,
        expansion.effects,
        expansion.term_factor,
        expansion.node_factor,
        *problem.transformation.shape_parameters,
        posterior,
        node_score,
        node_gradient,
        value,
        means,
        scores,
        border,
        information,
        np.empty((2, np.diff(terms.first).max(), n_nodes)),
        np.empty((4, n_nodes)),
    )
    score, missing = posterior_moments(node_score, posterior)
    information -= missing
    for i, j, of_effect, of_density in expansion.second:
        second = np.einsum("cq,cq->c", posterior, node_gradient[:, i] * of_effect + of_density)
        information[:, i, j] -= second
        information[:, j, i] = information[:, i, j]
    if (chain := expansion.chain) is not None:
        score, border = score @ chain, border @ chain
        information = np.einsum("ia,cij,jb->cab", chain, information, chain, optimize=True)
    gradient, diagonal, mixed = means
    return Integrals(
        value, score, information, posterior, gradient, diagonal, mixed, scores, border
    )


def gamma_poisson(events: FloatArray, hazards: FloatArray, sigma: float) -> Integrals:
    """Integrate ξ^N exp(-ξH) in closed form, over a gamma ξ with mean 1 and variance v = σ².

    The logarithm is Σ log(1 + jv) over j < N, less (1 / v + N) log(1 + vH).
    """
    v, count, j = sigma**2, events.astype(np.intp), np.arange(events.max())
    ratio = j / (1 + j * v)
    rising = [np.append(0.0, one.cumsum())[count] for one in (np.log1p(j * v), ratio, -(ratio**2))]
    x = v * hazards
    log, inverse = np.log1p(x), 1 / (1 + x)
    own = _log_ratio(x, log, inverse)
    value = rising[0] - hazards * own[0] - events * log
    first = rising[1] - hazards * (hazards * own[1] + events * inverse)
    second = rising[2] - hazards**2 * (hazards * own[2] - events * inverse**2)
    mean, zeros = (1 + v * events) * inverse, np.zeros(len(x))
    return Integrals(
        value,
        (2 * sigma * first)[:, None],
        (-2 * first - 4 * v * second)[:, None, None],
        np.ones((len(x), 1)),
        -mean,
        zeros,
        zeros,
        np.sqrt(v * mean * inverse)[:, None],
        (2 * sigma * (events - hazards) * inverse**2)[:, None],
    )


def _log_ratio(x: FloatArray, log: FloatArray, inverse: FloatArray) -> FloatArray:
    """Give log(1 + x) / x and its first two derivatives."""
    small = x < 0.01
    safe = np.where(small, 1.0, x)
    first = (inverse - log / safe) / safe
    table = np.array([log / safe, first, -(inverse**2 + 2 * first) / safe])
    table[:, small] = [series(x[small]) for series in _SERIES]
    return table
