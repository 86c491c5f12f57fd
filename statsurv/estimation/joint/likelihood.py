"""The log-likelihood of the joint model, with its gradient and Hessian."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from statsurv._core import joint as kernels
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.joint import integrals
from statsurv.estimation.joint.integrals import Derivatives, Integrand, JointNodes
from statsurv.estimation.joint.problem import JointProblem, curve_of
from statsurv.estimation.joint.terms import Edges, Hazards, Interpolation, Pieces, Terms
from statsurv.estimation.npmle.layout import lay_out
from statsurv.estimation.npmle.likelihood import Evaluation, Likelihood
from statsurv.estimation.npmle.sums import Border
from statsurv.estimation.npmle.systems import System
from statsurv.estimation.predictor import Product, Stepwise
from statsurv.estimation.random_effects.likelihood import MarginalEvaluation, MarginalLikelihood
from statsurv.estimation.random_effects.quadrature import Nodes
from statsurv.estimation.random_effects.system import MarginalSystem
from statsurv.transformations import Logarithmic


class _Layout:
    """What does not depend on the weights or the parameters."""

    def __init__(self, joint: JointProblem) -> None:
        plain, data = joint.given_marker, joint.measurements
        seen, (rows,) = plain.follow_up, plain.predictors
        assert isinstance(rows, Stepwise)
        # The risk changes at every jump, and averaged over θ the hazard before entry never cancels.
        varying = Product(rows.x, np.ones((1, rows.n_params)), rows.offset)
        (spans,) = lay_out(replace(plain, predictors=(varying,), transformations=(Logarithmic(1),)))
        self.rows, self.spans, self.pieces = rows, spans, Pieces.of(spans, seen)
        ticks = np.unique(spans.ticks[~spans.origin])
        self.interpolation = Interpolation(seen.times[ticks], joint.basis[ticks])
        given = self.pieces, spans, ticks.searchsorted(spans.ticks), self.interpolation
        self.terms: Callable[[Edges], Terms] = lru_cache(2)(partial(Terms, *given))

        subject, self.event_rows = self.pieces.subject, spans.row[spans.event_piece]
        is_own = np.arange(len(subject)) < seen.n_subjects
        event_basis, failed = np.zeros((len(subject), data.n_terms)), spans.subject[: spans.n_exact]
        event_basis[failed] = joint.basis[seen.right[failed]]
        self.sign, self.group = np.where(is_own, 1.0, -1.0), data.group[subject]
        factor, count = data.factors[subject], np.diff(data.first)[subject].astype(float)
        self.of_integrals = event_basis, factor * is_own[:, None, None], count * is_own, self.group


@dataclass(frozen=True, kw_only=True)
class JointEvaluation(MarginalEvaluation):
    """Its derivatives are found when they are first needed."""

    nodes: JointNodes
    risk: FloatArray  # of each row, at a marker of 0
    hazards: Hazards
    integrand: Integrand
    weights: FloatArray  # of the integrals

    @cached_property
    def derivatives(self) -> Derivatives:
        return integrals.differentiate(self.integrand, self.nodes, self.weights)

    @cached_property
    def term_gradient(self) -> FloatArray:
        """The weighted derivative in each term's hazard."""
        return self.derivatives.gradient * self.weights[self.hazards.terms.integral]

    def among_terms(self, change: FloatArray) -> FloatArray:
        """Multiply a change in the terms' hazards by their negative Hessian."""
        out = np.empty(len(change))
        kernels.multiply(self.integrand.first, self.derivatives.among, change, out)
        return out


class JointLikelihood(MarginalLikelihood):
    """Its `problem` is the one given a marker that never leaves its centre."""

    def __init__(self, joint: JointProblem, like: "JointLikelihood | None" = None) -> None:
        """`like` differs in its weights alone."""
        self.joint, self.parameters = joint, joint.parameters
        self.fixed: _Layout = like.fixed if like else _Layout(joint)
        self.conditional = Likelihood(joint.given_marker, [self.fixed.spans], like)
        super().__init__(joint.given_marker, [self.fixed.spans], self.conditional)
        sd, starts = joint.measurements.table[:, -1].std(), self.parameters.starts
        of_group = np.append(np.full(starts[0].n_params - 1, 1 / sd), 1.0)
        self.scale = np.concatenate([[sd], self.scale[1:], np.tile(of_group, len(starts))])
        weights = self.problem.weights[self.fixed.pieces.subject]
        self.integral_weights = self.fixed.sign * weights / self.unit
        self.nodes = JointNodes.of_prior(len(weights), joint.measurements.n_terms)

    def integrate(
        self, params: FloatArray, jumps: FloatArray, nodes: Nodes | None, adaptive: bool
    ) -> JointEvaluation:
        assert isinstance(nodes, JointNodes)
        fixed, populations = self.fixed, self.parameters.populations(params)
        if adaptive:
            nodes = replace(nodes, edges=fixed.interpolation.edges(params[0], populations))
        eta = fixed.rows.eta(np.append(0.0, params[1 : self.parameters.n_coefficients]))
        terms, risk = fixed.terms(nodes.edges), np.exp(eta)
        hazards = terms.under(risk)
        integrand = Integrand(
            terms.first,
            terms.middle,
            *fixed.of_integrals,
            hazards(jumps),
            terms.time,
            terms.basis,
            np.array([curve_of(one) for one in populations]),
            np.array([one.error for one in populations]),
            params[0],
        )
        nodes = integrals.adapt(integrand, nodes) if adaptive else nodes
        found = integrals.integrate(integrand, nodes)
        value = self.integral_weights @ found + self.event_weights[0] @ eta[fixed.event_rows]
        value += self.events[self.exact] @ np.log(jumps[self.exact])
        return JointEvaluation(
            params,
            jumps,
            float(value) if np.isfinite(value) else -np.inf,
            [],
            nodes=nodes,
            integrals=found,
            risk=risk,
            hazards=hazards,
            integrand=integrand,
            weights=self.integral_weights,
        )

    def gradient(self, current: Evaluation, at: IntArray | None = None) -> FloatArray:
        point = _own(current)
        gradient = point.hazards.in_jumps(point.term_gradient)
        gradient[self.exact] += self.events[self.exact] / point.jumps[self.exact]
        return gradient if at is None else gradient[at]

    def system(
        self, current: Evaluation, at: IntArray, gradient: FloatArray, jumps_only: bool = False
    ) -> System:
        point, rough = _own(current), self._rough_system(_own(current), at, gradient)
        whole = self._border(point, at, jumps_only)
        metric = np.abs(whole.corner.diagonal()) + 1e-6 * self.scale**2
        return MarginalSystem(rough, partial(self._excess, point, rough, at), whole, metric)

    def _rough_system(self, point: JointEvaluation, at: IntArray, gradient: FloatArray) -> System:
        """Give the jumps' sparse Hessian, as if each subject's risk were known and constant."""
        spans, zero = self.fixed.spans, np.zeros(self.parameters.n_coefficients)
        state, inner = self.causes[0].state(zero, point.jumps), slice(spans.n_single, None)
        information = (point.weights * point.derivatives.interval)[spans.subject[inner]]
        state.gradient[:], state.hessian[:] = 0.0, 0.0
        state.hessian[3, inner] = np.sqrt(information) / state.sums[1, inner]
        plain = Evaluation(zero, point.jumps, point.value, [state])
        return self.conditional.system(plain, at, gradient, jumps_only=True)

    def _excess(
        self, point: JointEvaluation, rough: System, at: IntArray, change: FloatArray
    ) -> FloatArray:
        """Multiply a change in the jumps by the rough negative Hessian, less the true one."""
        jumps = np.zeros(len(point.jumps))
        jumps[at] = change
        true = point.hazards.in_jumps(point.among_terms(point.hazards(jumps)))[at]
        padded = np.append(change, np.zeros(len(rough.score)))
        return rough.times(padded, 0.0)[: len(at)] - rough.own * change - true

    def _border(self, point: JointEvaluation, at: IntArray, jumps_only: bool) -> Border:
        """Differentiate in the parameters."""
        fixed, found, terms, k = self.fixed, point.derivatives, point.hazards.terms, len(self.scale)
        border, corner = np.zeros((len(at), k), order="F"), np.zeros((k, k))
        if jumps_only:
            return Border(np.zeros(k), border, np.diag(self.scale**2))
        x, chain, score = fixed.rows.x[:, 1:], self.parameters.chain, np.zeros(k)
        others = np.arange(1, self.parameters.n_coefficients)
        moved = [terms.under(point.risk * column) for column in x.T]
        changes = np.array([one(point.jumps) for one in moved]).reshape(-1, len(terms.time))
        for j, hazards, change in zip(others, moved, changes, strict=True):
            product = point.among_terms(change)
            in_jumps = point.hazards.in_jumps(product) - hazards.in_jumps(point.term_gradient)
            border[:, j], corner[others, j] = in_jumps[at], changes @ product
        load, of_ranges = self._loads(point, point.term_gradient), x[terms.row]
        score[others] = load @ of_ranges + self.event_weights[0] @ x[fixed.event_rows]
        corner[np.ix_(others, others)] -= (of_ranges.T * load) @ of_ranges
        of_terms = chain.T @ found.border.T
        for g, own in enumerate(self._columns()):
            members = fixed.group == g
            part = of_terms if members.all() else of_terms * members[terms.integral]
            border[:, own] += np.transpose([point.hazards.in_jumps(one)[at] for one in part])
            score[own] += (point.weights * members) @ found.score @ chain
            corner[np.ix_(own, own)] += chain.T @ found.corner[g] @ chain
            corner[np.ix_(own, others)] += part @ changes.T
        rest = np.delete(np.arange(k), others)
        corner[np.ix_(others, rest)] = corner[np.ix_(rest, others)].T
        return Border(score, border, corner)

    def _columns(self) -> list[IntArray]:
        """List the parameters behind each group's ψ."""
        return [np.r_[0, own] for own in self.parameters.steps]

    def _loads(self, point: JointEvaluation, gradient: FloatArray) -> FloatArray:
        """Turn derivatives in the terms' hazards into those in the η of each range."""
        terms = point.hazards.terms
        sums = np.einsum("rk,rk->r", terms.ranges.sums(point.jumps), terms.by_range(gradient))
        return sums * point.risk[terms.row]

    def martingale(self, current: Evaluation) -> FloatArray:
        """Give the derivative of each row's unweighted term in its η."""
        point, fixed = _own(current), self.fixed
        terms = point.hazards.terms
        loads = self._loads(point, point.derivatives.gradient * fixed.sign[terms.integral])
        residuals = np.bincount(terms.row, loads, len(point.risk)).astype(float)
        residuals[fixed.event_rows] += 1
        return residuals

    def subject_changes(self, current: Evaluation, at: IntArray, along: FloatArray) -> FloatArray:
        point, fixed, spans = _own(current), self.fixed, self.fixed.spans
        found, integral = point.derivatives, point.hazards.terms.integral
        jumps, params = np.zeros((len(point.jumps), along.shape[1])), along[len(at) :]
        jumps[at] = along[: len(at)]
        of_integrals = np.empty((len(fixed.sign), along.shape[1]))
        for g, own in enumerate(self._columns()):
            members = fixed.group == g
            of_integrals[members] = found.score[members] @ (self.parameters.chain @ params[own])
        for out, change in zip(of_integrals.T, jumps.T, strict=True):
            if change.any():
                out += np.bincount(integral, found.gradient * point.hazards(change), len(out))
        seen, n = self.problem.follow_up, self.problem.follow_up.n_subjects
        in_others = seen.by_subject(self.martingale(point)[:, None] * fixed.rows.x[:, 1:])
        changes = of_integrals[:n] + in_others @ params[1 : self.parameters.n_coefficients]
        changes[fixed.pieces.subject[n:]] -= of_integrals[n:]
        (events,) = self.event_points
        changes[spans.subject[: spans.n_exact]] += jumps[events] / point.jumps[events, None]
        return changes


def _own(point: Evaluation) -> JointEvaluation:
    assert isinstance(point, JointEvaluation)
    return point
