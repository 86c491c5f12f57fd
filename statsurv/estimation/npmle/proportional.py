"""The same likelihood for Cox's model with fixed covariates, which is the commonest fit.

Its terms are so simple that one pass finds the value and the gradient, and keeps one number for
each interval. That halves the time and the memory.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from statsurv._core import intervals, matrices
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.hazard import Problem
from statsurv.estimation.linalg import weighted_outer
from statsurv.estimation.npmle.layout import Spans
from statsurv.estimation.npmle.likelihood import Evaluation, Likelihood
from statsurv.estimation.npmle.stepwise import StepwiseSums
from statsurv.estimation.npmle.sums import WITHIN, Border, State
from statsurv.estimation.npmle.systems import System, sum_from_end, sum_from_start
from statsurv.estimation.predictor import Stepwise


def likelihood_of(
    problem: Problem, layout: list[Spans], like: Likelihood | None = None
) -> Likelihood:
    """Choose the fastest form of a problem's likelihood."""
    is_plain = problem.is_proportional and isinstance(problem.predictors[0], Stepwise)
    is_fixed = len(layout[0].row) == len(layout[0].subject)
    return (ProportionalLikelihood if is_plain and is_fixed else Likelihood)(problem, layout, like)


class _DeferredStates(Sequence[State]):
    """The one cause's general state, which only influence functions and the like need."""

    def __init__(self, find: Callable[[], Evaluation]) -> None:
        self._find = find

    @cached_property
    def _states(self) -> Sequence[State]:
        with np.errstate(all="ignore"):
            return self._find().states

    def __len__(self) -> int:
        return 1

    def __getitem__(self, cause: int) -> State:  # type: ignore[override]
        return self._states[cause]


@dataclass(frozen=True, kw_only=True)
class _Evaluation(Evaluation):
    risk: FloatArray
    cumulative: FloatArray
    odds: FloatArray  # against the event in each interval, for one who reaches it
    gradient: FloatArray  # in every jump


class ProportionalLikelihood(Likelihood):
    """See `_core.intervals`."""

    @property
    def _sums(self) -> StepwiseSums:
        assert isinstance(self.causes[0], StepwiseSums)
        return self.causes[0]

    def at(
        self, params: FloatArray, jumps: FloatArray, barrier_threshold: float = 0.0
    ) -> Evaluation:
        spans, weight, exact = self.layout[0], self.weights[0], self.exact
        (event_eta, risk), cumulative = self._sums.risks(params), sum_from_start(self.origin, jumps)
        odds, gradient = np.empty(spans.n_own - spans.n_single), np.zeros(len(jumps))
        value = intervals.evaluate(
            spans.ends, weight, risk, cumulative, self.origin, odds, gradient
        )
        sum_from_end(self.origin, gradient)
        if len(exact):
            events, own = self.events[exact], jumps[exact]
            value += matrices.log_sum(events, own) + self.event_weights[0] @ event_eta
            gradient[exact] += events / own
        return _Evaluation(
            params,
            jumps,
            float(value) if np.isfinite(value) else -np.inf,
            _DeferredStates(partial(super().at, params, jumps)),
            barrier_threshold,
            risk=risk,
            cumulative=cumulative,
            odds=odds,
            gradient=gradient,
        )

    def gradient(self, current: Evaluation, at: IntArray | None = None) -> FloatArray:
        assert isinstance(current, _Evaluation)
        return current.gradient if at is None else current.gradient[at]

    def system(
        self, current: Evaluation, at: IntArray, gradient: FloatArray, jumps_only: bool = False
    ) -> System:
        assert isinstance(current, _Evaluation)
        spans, m = self.layout[0], len(at)
        whole = (
            self.held_border(m) if jumps_only or not len(self.scale) else self._border(current, at)
        )
        parts = self.parts(current, at, gradient, whole)
        inner, diagonal = slice(spans.n_single, spans.n_own), np.zeros(m)
        weight, odds = self.weights[0][inner], current.odds
        if parts.are_few:
            among, given = np.zeros((m, m)), (spans.ends[inner], weight, current.risk[inner], odds)
            intervals.among_jumps(*given, self._sums.slots(at), among, diagonal)
            return parts.dense(among, diagonal * ~parts.origin)
        curvature = weight * odds * (1 + odds)
        rows = self._sums.rows(current.risk, at, inner, WITHIN, curvature, diagonal)
        return parts.sparse(diagonal, [rows])

    def _border(self, current: _Evaluation, at: IntArray) -> Border:
        spans, x = self.layout[0], self._sums.x
        border, load = np.zeros((len(at), len(x))), np.empty((2, x.shape[1]))
        given = spans.ends, self.weights[0], current.risk, current.cumulative, self.origin
        intervals.add_border(*given, current.odds, self._sums.slots(at), x, border, load)
        load[0, : spans.n_exact] += self.event_weights[0]
        border = sum_from_end(self.origin[at], border)
        return Border(x @ load[0], border, weighted_outer(x.T, load[1]))
