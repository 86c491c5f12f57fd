"""The marginal log-likelihood of the frailty model, with its gradient and Hessian.

The parameters are the coefficients β, and then the θ of the effects. All sums over rows are those
of `npmle`, in which each span's derivatives are replaced by their posterior means.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from statsurv._core import frailty
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.frailty import integrals
from statsurv.estimation.frailty.effects import Gamma
from statsurv.estimation.frailty.integrals import Integrals
from statsurv.estimation.frailty.problem import Episodes, FrailtyProblem
from statsurv.estimation.frailty.terms import Terms
from statsurv.estimation.npmle.likelihood import Evaluation, Likelihood
from statsurv.estimation.npmle.sums import BEFORE, WITHIN, Border, State
from statsurv.estimation.npmle.systems import System
from statsurv.estimation.predictor import Stepwise
from statsurv.estimation.random_effects.likelihood import MarginalEvaluation, MarginalLikelihood
from statsurv.estimation.random_effects.quadrature import Nodes
from statsurv.estimation.random_effects.system import MarginalSystem, absolute

THETA_METRIC = 10.0  # so that slight damping mends the curvature in θ, which is negative near 0


@dataclass(frozen=True, kw_only=True)
class FrailtyState(State):
    """The spans' sums at b = 0, with the integrals that they give."""

    hazards: FloatArray  # of the terms
    integrals: Integrals


class FrailtyLikelihood(MarginalLikelihood):
    """Its `problem` is that of the episodes, given b = 0."""

    def __init__(self, frailty: FrailtyProblem, like: "FrailtyLikelihood | None" = None) -> None:
        """`like` has the same follow-up and design, whose layout is then reused."""
        self.frailty = frailty
        self.episodes: Episodes = like.episodes if like else Episodes.of(frailty)
        self.terms: Terms = like.terms if like else Terms.of(frailty, self.episodes)
        problem = frailty.given_effects(self.episodes.follow_up, self.episodes.cluster)
        self.conditional = Likelihood(problem, [self.episodes.spans], like)
        super().__init__(problem, [self.episodes.spans], self.conditional)
        self.scale = np.append(self.scale, np.ones(len(frailty.effects.start())))
        self.integral_weights = self.terms.sign * frailty.weights[self.terms.cluster] / self.unit
        self.term_weights = self.integral_weights[self.terms.integral]
        is_closed = frailty.effects == Gamma() and frailty.transformation.is_identity
        is_closed = is_closed and not len(self.terms.within)
        self.nodes = None if is_closed else self.prior_nodes()

    def prior_nodes(self) -> Nodes:
        """Give nodes from which to seek the modes."""
        return Nodes.of_prior(len(self.terms.sign), self.frailty.effects.dim)

    def integrate(
        self, params: FloatArray, jumps: FloatArray, nodes: Nodes | None, adaptive: bool
    ) -> MarginalEvaluation:
        beta, theta = np.split(params, [self.frailty.n_params])
        state, terms = self.causes[0].state(beta, jumps), self.terms
        hazards = terms.pool(state.sums)
        if nodes is None:
            found = integrals.gamma_poisson(terms.events, hazards, theta[0])
        else:
            if adaptive:
                nodes = integrals.adapt(self.frailty, terms, hazards, theta, nodes)
            found = integrals.by_quadrature(self.frailty, terms, hazards, theta, nodes)
        value = self.integral_weights @ found.value + self.event_weights[0] @ state.event_eta
        value += self.events[self.exact] @ np.log(jumps[self.exact])
        self._fill(state, found)
        states: Sequence[State] = [FrailtyState(**vars(state), hazards=hazards, integrals=found)]
        value = float(value) if np.isfinite(value) else -np.inf
        return MarginalEvaluation(params, jumps, value, states, nodes=nodes, integrals=found.value)

    def _fill(self, state: State, found: Integrals) -> None:
        """Give the spans their posterior mean derivatives, in the form of `_core.terms`."""
        terms, weights, inner = self.terms, self.term_weights, self.terms.intervals
        state.gradient[:] = terms.unpool(weights * found.gradient)
        before, within = terms.unpool(weights * found.diagonal)
        mixed = (weights * found.mixed)[terms.before[inner]]
        state.hessian[0], state.hessian[1:] = before, 0.0
        state.hessian[0, inner] -= mixed
        state.hessian[1, inner] = mixed
        state.hessian[3, inner] = np.sqrt((within[inner] - mixed).clip(0))

    def _in_theta(self, found: Integrals) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Give the score, the negative Hessian, and the outer product of the scores."""
        weights = self.integral_weights
        outer = found.score.T @ (np.abs(weights)[:, None] * found.score)
        return weights @ found.score, np.tensordot(weights, found.information, 1), outer

    def border(self, states: Sequence[State], at: IntArray) -> Border:
        """Serve EM, whose step in θ is Newton's on the marginal likelihood, with the rest held."""
        plain = self.conditional.border(states, at)
        score, information, outer = self._in_theta(_own(states).integrals)
        information = absolute(np.nan_to_num(information)) + outer / 10
        border = np.pad(plain.border, [(0, 0), (0, len(score))])
        return Border(np.append(plain.score, score), border, block_diag(plain.corner, information))

    def score(self, point: Evaluation, at: IntArray) -> FloatArray:
        return self.border(point.states, at).score

    def system(
        self, current: Evaluation, at: IntArray, gradient: FloatArray, jumps_only: bool = False
    ) -> System:
        state, m = _own(current.states), len(at)
        mean = self.conditional.system(
            replace(current, params=state.params), at, gradient, jumps_only
        )
        score, information, outer = self._in_theta(state.integrals)
        metric = THETA_METRIC * (np.abs(information.diagonal()) + outer.diagonal()) + 1e-6
        whole = Border(mean.score, mean.border, mean.corner)
        if jumps_only:
            whole = _extended(whole, score, np.diag(metric))
        else:
            whole = self.with_effects(current, at, whole, self._hazard_jacobian(state, at))
        metric = np.append(mean.metric[m:], metric)
        return MarginalSystem(mean, partial(self._missing, state, at), whole, metric)

    def with_effects(
        self, current: Evaluation, at: IntArray, mean: Border, in_beta: FloatArray
    ) -> Border:
        """Turn posterior means of derivatives in some coefficients into marginal ones, with θ's.

        `in_beta` holds the derivatives of the terms' hazards: (coefficients, terms).
        """
        state, p = _own(current.states), len(in_beta)
        whole = _extended(mean, *self._in_theta(state.integrals)[:2])
        # What the negative Hessian in the terms' hazards and the parameters still lacks.
        rest = [-self._covariance_product(state, column) for column in in_beta]
        rest += [self.term_weights * column for column in state.integrals.border.T]
        for j, column in enumerate(rest):
            whole.border[:, j] += self._in_jumps(state, at, column)
        whole.corner[:p] += in_beta @ np.transpose(rest)
        whole.corner[p:, :p] = whole.corner[:p, p:].T
        return whole

    def _hazard_jacobian(self, state: State, at: IntArray) -> FloatArray:
        """Differentiate the terms' hazards in the coefficients: (coefficients, terms)."""
        p, n, rows = len(state.params), state.sums.shape[1], self.episodes.spans.row
        predictor, jacobian = self.problem.predictors[0], np.empty((p, len(self.terms.kind)))
        if isinstance(predictor, Stepwise) and (len(rows) == n or not p):
            for out, x in zip(jacobian, predictor.x.take(rows, axis=0).T, strict=True):
                out[:] = self.terms.pool(x * state.sums)
            return jacobian
        each = [replace(state, gradient=np.broadcast_to(on, (2, n))) for on in (BEFORE, WITHIN)]
        along = at, np.zeros((len(at), p)), np.eye(p)
        sums = np.stack([self.causes[0].changes(one, *along).T for one in each], axis=1)
        return np.array([self.terms.pool(one) for one in sums])

    def _covariance_product(self, state: FrailtyState, change: FloatArray) -> FloatArray:
        """Multiply a change in the terms' hazards by the posterior covariance of their gradient."""
        scores, product = state.integrals.scores, np.empty(len(change))
        work = np.empty(scores.shape[1])
        frailty.covariance_product(
            self.terms.first, self.integral_weights, scores, change, product, work
        )
        return product

    def _in_jumps(self, state: State, at: IntArray, gradient: FloatArray) -> FloatArray:
        """Turn derivatives in the terms' hazards into those in the jumps of a support."""
        return self.causes[0].gradient(state, self.terms.unpool(gradient), at)[at]

    def _missing(self, state: FrailtyState, at: IntArray, change: FloatArray) -> FloatArray:
        """Multiply a change in the jumps by the missing information. Sums are linear in jumps."""
        jumps = np.zeros(len(state.jumps))
        jumps[at] = change
        sums = self.causes[0].state(state.params, jumps).sums
        return self._in_jumps(state, at, self._covariance_product(state, self.terms.pool(sums)))

    def subject_changes(self, current: Evaluation, at: IntArray, along: FloatArray) -> FloatArray:
        """Differentiate each cluster's unweighted term, and give that to its first subject."""
        frailty, n = self.frailty, len(at) + self.frailty.n_params
        of_episodes = self.conditional.subject_changes(current, at, along[:n])
        of_integrals = self.terms.sign[:, None] * _own(current.states).integrals.score @ along[n:]
        first = np.unique(frailty.cluster, return_index=True)[1]
        changes = np.zeros((len(frailty.cluster), along.shape[1]))
        np.add.at(changes, first[self.episodes.cluster], of_episodes)
        np.add.at(changes, first[self.terms.cluster], of_integrals)
        return changes

    def posterior(self, current: MarginalEvaluation) -> tuple[FloatArray, FloatArray]:
        """Give each cluster's nodes u, (clusters, dim, nodes), and their probabilities."""
        if current.nodes is None:
            nodes = self.prior_nodes()
            current = self.refined(self.integrate(current.params, current.jumps, nodes, True))[0]
        assert current.nodes is not None
        n = len(self.frailty.weights)
        return current.nodes.points[:n], _own(current.states).integrals.posterior[:n]


def _extended(plain: Border, score: FloatArray, corner: FloatArray) -> Border:
    """Append θ, as if it had no bearing on the other parameters."""
    border = np.zeros((len(plain.border), len(plain.score) + len(score)), order="F")
    border[:, : len(plain.score)] = plain.border
    return Border(np.append(plain.score, score), border, block_diag(plain.corner, corner))


def _own(states: Sequence[State]) -> FrailtyState:
    (state,) = states
    assert isinstance(state, FrailtyState)
    return state
