"""The likelihood's derivatives in coefficients of x·g(t), at 0.

There a span's sums of hazard change in such a coefficient as they do in x's own, but with every
jump multiplied by g. So the predictor's own sums serve, and no term in time is ever evaluated.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.npmle.likelihood import Evaluation, Likelihood
from statsurv.estimation.npmle.sums import BEFORE, BOTH, WITHIN, Border, State
from statsurv.estimation.scores import Scores, TimeBasis


class _Cause:
    """One cause's derivatives, by function of time and then by coefficient."""

    def __init__(
        self, likelihood: Likelihood, current: Evaluation, at: IntArray, k: int, basis: TimeBasis
    ) -> None:
        self.sums, self.state = likelihood.causes[k], current.states[k]
        self.spans = likelihood.layout[k]
        self.at, self.event_weights = likelihood.split(at)[k], likelihood.event_weights[k]
        self.basis = basis(likelihood.problem.follow_up.times[self.spans.ticks])
        self.at_events = self.basis[likelihood.event_points[k]]
        functions = np.arange(self.basis.shape[1])[:, None] * len(current.params)
        self.places = functions + np.arange(len(current.params))[likelihood.columns[k]]
        self.columns = self.places.ravel()
        states = [self._state(g) for g in self.basis.T]
        # The derivatives of each span's two sums: (2, spans, columns).
        self.jacobian = np.stack(
            [np.hstack([self._changes(one, on) for one in states]) for on in (BEFORE, WITHIN)]
        )

    def _state(self, g: FloatArray) -> State:
        return self.sums.state(self.state.params, self.state.jumps * g)

    def _changes(self, state: State, on: FloatArray) -> FloatArray:
        p, weights = len(state.params), np.repeat(on, len(self.spans.subject), axis=1)
        if not p:
            return np.empty((weights.shape[1], 0))
        fixed_jumps = np.zeros((len(self.at), p))
        return self.sums.changes(replace(state, gradient=weights), self.at, fixed_jumps, np.eye(p))

    def along(self, on: FloatArray) -> FloatArray:
        """Differentiate on × sums: (spans, columns)."""
        return on[0, :, None] * self.jacobian[0] + on[1, :, None] * self.jacobian[1]

    def linear_part(self, a: int, b: int) -> Border:
        """Differentiate the likelihood as if each term were linear in its sums."""
        state = self._state(self.basis[:, a] * self.basis[:, b])
        state = replace(state, gradient=self.state.gradient, hessian=np.zeros_like(state.hessian))
        events = self.event_weights * self.at_events[:, a] * self.at_events[:, b]
        return self.sums.border(state, self.at, events)

    def span_terms(self) -> FloatArray:
        terms = self.along(self.state.gradient)
        x = self.sums.event_changes(self.state, np.eye(len(self.state.params)))
        weighted = self.at_events * self.event_weights[:, None]
        terms[: len(x)] += np.hstack([x * g[:, None] for g in weighted.T])
        return terms


class TimeDerivatives:
    """The derivatives at fixed jumps, on their support `at`."""

    def __init__(
        self, likelihood: Likelihood, current: Evaluation, at: IntArray, basis: TimeBasis
    ) -> None:
        self.likelihood, m = likelihood, len(at)
        self.causes = [
            _Cause(likelihood, current, at, k, basis) for k in range(len(current.states))
        ]
        width, first = sum(len(cause.columns) for cause in self.causes), 0
        score, border, corner = np.zeros(width), np.zeros((m, width)), np.zeros((width, width))
        for cause in self.causes:
            rows, first = slice(first, first + len(cause.at)), first + len(cause.at)
            for b, a in combinations_with_replacement(range(len(cause.places)), 2):
                part, own, other = cause.linear_part(a, b), cause.places[a], cause.places[b]
                corner[np.ix_(own, other)] = corner[np.ix_(other, own)] = part.corner
                if b == 0:
                    score[own] = part.score
                    border[rows, own] = part.border * cause.basis[cause.at, a, None]
        _add_squares(likelihood, current, at, self.causes, border, corner)
        self.whole = Border(score, border, corner)

    def own_terms(self) -> FloatArray:
        """Give each subject's unweighted part of the score."""
        weights = self.likelihood.problem.weights / self.likelihood.unit
        total = np.zeros((len(weights), len(self.whole.score)))
        for cause in self.causes:
            for column, values in zip(cause.columns, cause.span_terms().T, strict=True):
                total[:, column] = np.bincount(cause.spans.subject, values, len(total)) / weights
        return total


def time_scores(
    likelihood: Likelihood,
    current: Evaluation,
    at: IntArray,
    solve: Callable[[FloatArray], FloatArray],
    basis: TimeBasis,
) -> Scores:
    """Let each coefficient vary in time. `solve` inverts the jumps' block on the support `at`."""
    found, unit = TimeDerivatives(likelihood, current, at, basis), likelihood.unit
    jacobian = -solve(found.whole.border)
    information = found.whole.corner + found.whole.border.T @ jacobian

    def terms() -> FloatArray:
        along_jumps = np.pad(jacobian, [(0, len(current.params)), (0, 0)])
        return likelihood.subject_changes(current, at, along_jumps) + found.own_terms()

    return Scores(unit * found.whole.score, unit * (information + information.T) / 2, terms)


def _add_squares(
    likelihood: Likelihood,
    current: Evaluation,
    at: IntArray,
    causes: list[_Cause],
    border: FloatArray,
    corner: FloatArray,
) -> None:
    """Add the curvature of the terms in their sums, which `_core.terms` gives as three squares."""
    width, n_shared = len(corner), len(likelihood.layout[0].no_event)
    shared, loads = np.zeros((n_shared, width)), []
    for cause in causes:
        hessian, n_own = cause.state.hessian, cause.spans.n_own
        first, second, third = map(cause.along, (BEFORE, BOTH, hessian[2:]))
        shared[:, cause.columns], third[n_own:] = third[n_own:], 0.0
        load = np.zeros((2, len(first), width))
        load[:, :, cause.columns] = (
            BEFORE[:, :, None] * hessian[0, :, None] * first
            + hessian[1, :, None] * second
            + hessian[2:, :, None] * third
        )
        loads.append(load)
    for cause, load in zip(causes, loads, strict=True):
        n_own = cause.spans.n_own
        load[:, n_own:] += cause.state.hessian[2:, n_own:, None] * shared
        corner[cause.columns] += cause.jacobian[0].T @ load[0] + cause.jacobian[1].T @ load[1]
    for j in range(width):
        gradients = [np.ascontiguousarray(load[:, :, j]) for load in loads]
        border[:, j] += likelihood.spread(current, gradients, at)[at]
