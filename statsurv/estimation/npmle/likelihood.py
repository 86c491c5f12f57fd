"""The log-likelihood of all causes, with its gradient and Hessian."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import cast

import numpy as np

from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.hazard import Problem
from statsurv.estimation.npmle import interpolated, stepwise, terms, varying
from statsurv.estimation.npmle.layout import BARRIER, Spans, span_weights
from statsurv.estimation.npmle.sums import Border, State, Sums
from statsurv.estimation.npmle.systems import System, SystemParts
from statsurv.estimation.predictor import Stepwise


@dataclass(frozen=True)
class Evaluation:
    """Coefficients and jumps, the latter at the points of all causes end to end."""

    params: FloatArray
    jumps: FloatArray
    value: float  # -inf where the data are impossible
    states: Sequence[State]
    # Only the survival probabilities hold the causes' sum below 1, and Newton steps stall against
    # that barrier. So while a solver works, their logs go on as parabolas below this × √weight.
    barrier_threshold: float = 0.0
    min_survival: float = np.inf  # the least of those probabilities over √weight

    @property
    def is_relaxed(self) -> bool:
        return self.min_survival < self.barrier_threshold


class Likelihood:
    """A problem on its layout. Weights are scaled to a mean of 1, so tolerances mean one thing."""

    def __init__(self, problem: Problem, layout: list[Spans], like: "Likelihood | None" = None):
        """`like` may share the predictors, whose copies in the order of spans are then reused."""
        self.problem, self.layout, self.columns = problem, layout, problem.columns
        self.n_subjects = problem.counts.sum()
        self.unit = problem.weights.sum() / self.n_subjects
        self.is_stepwise = all(isinstance(one, Stepwise) for one in problem.predictors)
        each = zip(layout, problem.predictors, problem.transformations, strict=True)
        if like is not None and like.problem.predictors is problem.predictors:
            self.causes: list[Sums] = like.causes
        elif interpolated.applies(layout, problem.predictors):
            self.causes = [interpolated.InterpolatedSums(spans, one) for spans, one, _ in each]
        else:
            self.causes = [
                stepwise.StepwiseSums(spans, predictor, g.is_identity)
                if self.is_stepwise and isinstance(predictor, Stepwise)
                else varying.VaryingSums(spans, predictor)
                for spans, predictor, g in each
            ]
        self.weights = [span_weights(spans, problem.weights / self.unit) for spans in layout]
        self.origin = np.concatenate([spans.origin for spans in layout])
        self.edges = np.cumsum([0, *(len(spans.ticks) for spans in layout)])
        self.points = [slice(*pair) for pair in pairwise(self.edges)]
        self.event_weights = [w[: s.n_exact] for w, s in zip(self.weights, layout, strict=True)]
        self.event_points = [spans.ends[spans.event_piece, 1] for spans in layout]
        counted = zip(self.event_points, self.event_weights, np.diff(self.edges), strict=True)
        self.events = np.concatenate([np.bincount(*one) for one in counted]).astype(float)
        self.exact = np.flatnonzero(self.events)
        self.scale = problem.scale

    def at(
        self, params: FloatArray, jumps: FloatArray, barrier_threshold: float = 0.0
    ) -> Evaluation:
        """Evaluate, keeping each term's derivatives."""
        states, value = [], self.events[self.exact] @ np.log(jumps[self.exact])
        transformations, min_survival = self.problem.transformations, np.inf
        for k, (spans, weight) in enumerate(zip(self.layout, self.weights, strict=True)):
            states.append(self.causes[k].state(params[self.columns[k]], jumps[self.points[k]]))
            value += terms.own_terms(transformations[k], spans, weight, states[k])
        if len(spans.no_event):
            shared = weight[spans.n_own :], spans.no_event
            more, min_survival = terms.shared_terms(
                transformations, self.layout, *shared, states, barrier_threshold
            )
            value += more
        value = float(value) if np.isfinite(value) else -np.inf
        return Evaluation(params, jumps, value, states, barrier_threshold, min_survival)

    def without_barrier(self, current: Evaluation) -> float:
        """Give the log-likelihood of the data alone."""
        if not self.problem.barrier:
            return current.value
        added = [np.flatnonzero(spans.role == BARRIER) for spans in self.layout]
        each = zip(self.problem.transformations, current.states, added, strict=True)
        survival = 1 + sum(np.expm1(-g(state.sums[0, at])) for g, state, at in each)
        return current.value - float(self.weights[0][added[0]] @ np.log(survival))

    def spread(
        self, current: Evaluation, term_gradients: list[FloatArray], at: IntArray | None = None
    ) -> FloatArray:
        """Differentiate Σ term_gradient × sums in every jump, or at least in those of `at`."""
        wanted: Sequence[IntArray | None] = (
            [None] * len(self.layout) if at is None else self.split(at)
        )
        each = zip(self.causes, current.states, term_gradients, wanted, strict=True)
        return np.concatenate([sums.gradient(state, on, part) for sums, state, on, part in each])

    def gradient(self, current: Evaluation, at: IntArray | None = None) -> FloatArray:
        """Differentiate the log-likelihood in the jump at every point, or at those of a support."""
        gradient = self.spread(current, [state.gradient for state in current.states], at)
        gradient[self.exact] += self.events[self.exact] / current.jumps[self.exact]
        return gradient if at is None else gradient[at]

    def split(self, at: IntArray) -> list[IntArray]:
        """Give each cause its part of a support."""
        if len(self.layout) == 1:
            return [at]
        parts = np.split(at, np.searchsorted(at, self.edges[1:-1]))
        return [part - begin for part, begin in zip(parts, self.edges, strict=False)]

    def border(self, states: Sequence[State], at: IntArray) -> Border:
        """Differentiate in the coefficients, but for the squares that causes share."""
        each = zip(self.causes, states, self.split(at), self.event_weights, strict=True)
        return _join([sums.border(state, part, weight) for sums, state, part, weight in each])

    def system(
        self, current: Evaluation, at: IntArray, gradient: FloatArray, jumps_only: bool = False
    ) -> System:
        """Form the negative Hessian on a support, which includes the origins.

        With `jumps_only` it may spare the derivatives in the coefficients, and then holds them.
        """
        if interpolated.has_many_jumps(self.causes, self.events[at]):
            return self._iterative_system(current, at, gradient)
        given, origin = (current.states, self.split(at)), self.origin[at]
        if not self.is_stepwise:
            in_time = cast(list[varying.VaryingSums], self.causes)
            among, borders, shared = varying.among_jumps(in_time, *given, self.event_weights)
            parts = self.parts(current, at, gradient, _join(borders), shared)
            diagonal, beside = among.diagonal(), among.diagonal(1) * ~origin[1:]
            return parts.dense(among, diagonal + np.append(diagonal[1:] - 2 * beside, 0.0))
        causes = cast(list[stepwise.StepwiseSums], self.causes)
        node, rows, shared = stepwise.among_jumps(causes, *given, origin)
        if jumps_only:
            parts = self.parts(current, at, gradient, self.held_border(len(at)))
        else:
            parts = self.parts(current, at, gradient, self.border(current.states, at), shared)
        if not parts.are_few:
            return parts.sparse(node, rows)
        among, diagonal = stepwise.densify(origin, node, rows)
        return parts.dense(among, np.abs(diagonal) + np.abs(node))

    def _iterative_system(self, current: Evaluation, at: IntArray, gradient: FloatArray) -> System:
        """Multiply by the Hessian of terms in time, and solve roughly as if they were constant."""
        causes, none = cast(list[interpolated.InterpolatedSums], self.causes), np.empty(0)
        each, n_rows = zip(causes, current.states, strict=True), self.problem.follow_up.n_rows
        means = tuple(sums.mean_predictor(state, n_rows) for sums, state in each)
        constant, states = Likelihood(replace(self.problem, predictors=means), self.layout), []
        for sums, state, mean in zip(constant.causes, current.states, means, strict=True):
            # The predictor's shift has divided each risk.
            hessian = state.hessian * np.exp(mean.shift * np.array([[2], [2], [1], [1]]))
            plain = sums.state(none, state.jumps)
            states.append(replace(plain, gradient=state.gradient, hessian=hessian))
        rough = constant.system(replace(current, params=none, states=states), at, gradient, True)
        given = causes, current.states, self.split(at)
        borders = self.border(current.states, at), interpolated.shared_border(*given)
        among = partial(interpolated.times_among, *given)
        return interpolated.IterativeSystem(
            rough, among, self.parts(current, at, gradient, *borders)
        )

    def held_border(self, n_jumps: int) -> Border:
        """Stand in for the derivatives in coefficients that are held."""
        p = len(self.scale)
        return Border(np.zeros(p), np.zeros((n_jumps, p)), np.diag(self.scale**2))

    def parts(
        self,
        current: Evaluation,
        at: IntArray,
        gradient: FloatArray,
        whole: Border,
        shared: Border | None = None,
    ) -> SystemParts:
        """Gather all of a system but the block of the jumps."""
        jumps, border, corner = current.jumps[at], whole.border, whole.corner
        if shared is not None:
            border, corner = border + shared.border, corner + shared.corner
        inverse = np.divide(1, jumps, out=np.zeros(len(at)), where=jumps > 0)
        least = 1e-12 * self.n_subjects * self.scale**2
        metric = np.concatenate([np.zeros(len(at)), np.abs(corner.diagonal()) + least])
        own, jump_metric = self.events[at] * inverse**2, np.abs(gradient) * inverse
        return SystemParts(self.origin[at], own, border, corner, whole.score, metric, jump_metric)

    def subject_changes(self, current: Evaluation, at: IntArray, along: FloatArray) -> FloatArray:
        """Differentiate each subject's unweighted term along columns of (jumps, coefficients)."""
        total = np.zeros((len(self.problem.weights), along.shape[1]))
        support = self.split(at)
        in_jumps = np.split(along[: len(at)], np.cumsum([len(one) for one in support[:-1]]))
        for k, (sums, state) in enumerate(zip(self.causes, current.states, strict=True)):
            spans, in_params = self.layout[k], along[len(at) :][self.columns[k]]
            changes = sums.changes(state, support[k], in_jumps[k], in_params)
            point = self.event_points[k]
            own = in_jumps[k][np.searchsorted(support[k], point)] / state.jumps[point, None]
            own += sums.event_changes(state, in_params)
            changes[: spans.n_exact] += self.event_weights[k][:, None] * own
            for role in np.unique(spans.role):  # a subject has one span at most in each role
                chosen = spans.role == role if spans.role.any() else slice(None)
                total[spans.subject[chosen]] += changes[chosen]
        total /= self.problem.weights[:, None] / self.unit
        return total


def _join(parts: list[Border]) -> Border:
    if len(parts) == 1:
        return parts[0]
    border = np.zeros(np.sum([one.border.shape for one in parts], axis=0))
    corner, row, column = np.zeros((border.shape[1],) * 2), 0, 0
    for one in parts:
        m, p = one.border.shape
        border[row : row + m, column : column + p] = one.border
        corner[column : column + p, column : column + p] = one.corner
        row, column = row + m, column + p
    return Border(np.concatenate([one.score for one in parts]), border, corner)
