"""Sums for a predictor that changes with time, on many rows and points, in linear time."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.npmle.layout import Spans
from statsurv.estimation.npmle.sums import BEFORE, BOTH, Border, State, Sums, new_table
from statsurv.estimation.npmle.systems import Operator, System, SystemParts
from statsurv.estimation.npmle.varying import Patch, VaryingSums
from statsurv.estimation.optimize import DAMPINGS
from statsurv.estimation.predictor import Predictor, Stepwise
from statsurv.estimation.quadratic import NotConcaveError
from statsurv.estimation.random_effects.system import MarginalSystem
from statsurv.estimation.time_terms.interpolation import interpolates, interpolation
from statsurv.estimation.time_terms.risks import Ranges, RunningRisks

# Shares of the jumps that are at exact times, and the jumps beyond which conjugate gradients then
# beat forming the Hessian.
LARGEST_DENSE = (0.0, 0.5, 1.0), (600, 300, 100)


def applies(layout: Sequence[Spans], predictors: Sequence[Predictor]) -> bool:
    """Tell whether these sums can serve every cause, and are the faster."""
    sizes = [(len(one.row), len(one.ticks), int(one.origin.sum())) for one in layout]
    varying = [one for one in predictors if not isinstance(one, Stepwise)]
    return bool(varying) and all(any(interpolates(one, *size) for size in sizes) for one in varying)


def has_many_jumps(causes: Sequence[Sums], events: FloatArray) -> bool:
    """Tell whether to solve iteratively, given the exact events at each jump of a support."""
    return isinstance(causes[0], InterpolatedSums) and bool(
        len(events) > np.interp(np.count_nonzero(events) / len(events), *LARGEST_DENSE)
    )


class InterpolatedSums(VaryingSums):
    """Each piece gives two ranges, for A and for D. Values of spans are (2, spans, columns)."""

    def __init__(self, spans: Spans, predictor: Predictor) -> None:
        super().__init__(spans, predictor)
        ends = spans.ends.T + 1
        opens = spans.origin | np.roll(spans.origin, 1)  # no range covers an origin
        row = np.tile(spans.row, 2)
        self.ranges = Ranges(row, ends[:2].ravel(), ends[1:].ravel(), spans.ticks, opens)
        rows, points = spans.row[spans.event_piece], spans.ends[spans.event_piece, 1]
        self.laid_out = interpolation(self.predictor, self.ranges, rows, spans.ticks[points])
        self._latest: list[tuple[FloatArray, RunningRisks]] = []

    def _risks(self, params: FloatArray) -> RunningRisks:
        """Keep the last two, since a line search may come back to where it began."""
        latest = self._latest
        for known, risks in latest:
            if np.array_equal(known, params):
                return risks
        risks = self.laid_out.risks(params)
        self._latest = [(params.copy(), risks), *latest[:1]]
        return risks

    def _by_span(self, of_ranges: FloatArray) -> FloatArray:
        spans = self.spans
        values = of_ranges.reshape(2, len(spans.row), of_ranges.shape[1])
        is_long = len(spans.row) > len(spans.subject)
        return np.add.reduceat(values, spans.first[:-1], axis=1) if is_long else values

    def _by_range(self, of_spans: FloatArray) -> FloatArray:
        spans = self.spans
        if len(spans.row) > len(spans.subject):
            of_spans = of_spans.repeat(np.diff(spans.first), axis=1)
        return of_spans.reshape(len(self.ranges.row), *of_spans.shape[2:])

    def along_jumps(self, state: State, at: IntArray, jumps: FloatArray) -> FloatArray:
        """Differentiate the sums along columns of changes in the jumps of a support."""
        everywhere = np.zeros((len(state.jumps), jumps.shape[1]))
        everywhere[at] = jumps
        return self._by_span(self._risks(state.params).times(everywhere))

    def in_params(self, state: State) -> FloatArray:
        """Differentiate the sums in the coefficients."""
        return self._by_span(self._risks(state.params).by_row(state.jumps)[1])

    def in_jumps(self, state: State, on: FloatArray) -> FloatArray:
        """Differentiate Σ on × sums in every jump, for each column of `on`."""
        return self._risks(state.params).transposed_times(self._by_range(on))

    def state(self, params: FloatArray, jumps: FloatArray) -> State:
        sums, term_gradient, term_hessian = new_table(len(self.spans.subject))
        sums[:] = self._by_span(self._risks(params).times(jumps[:, None]))[:, :, 0]
        event_eta = self.laid_out.events(params)[0]
        return State(params, jumps, event_eta, sums, term_gradient, term_hessian)

    def gradient(self, state: State, term_gradient: FloatArray, at: IntArray | None) -> FloatArray:
        return self.in_jumps(state, term_gradient[:, :, None])[:, 0]

    def border(
        self, state: State, at: IntArray, event_weight: FloatArray, among: FloatArray | None = None
    ) -> Border:
        risks, on = self._risks(state.params), self._by_range(state.gradient)
        moment = risks.by_time(on)[1]
        border, corner = -moment[at], -risks.outer(on, state.jumps)
        corner -= risks.curvature(on, state.jumps) + self.laid_out.event_curvature(event_weight)
        if state.hessian.any():
            changes = self.in_params(state)
            curved = _curved(state, changes, self.spans.n_own, 0.0)
            border += self.in_jumps(state, curved)[at]
            corner += changes[0].T @ curved[0] + changes[1].T @ curved[1]
        if among is not None:
            self._add_among(state, at, among)
        of_events = event_weight @ self.laid_out.events(state.params)[1]
        return Border(state.jumps @ moment + of_events, border, corner)

    def _add_among(self, state: State, at: IntArray, among: FloatArray) -> None:
        """Form the Hessian on a small support, from the cells that have any curvature."""
        own = np.arange(len(self.spans.subject)) < self.spans.n_own
        for part in self.parts(len(at)):
            hessian = state.hessian[:, part]
            squares = (BEFORE, hessian[0]), (BOTH, hessian[1]), (hessian[2:], 1.0 * own[part])
            each = [(on * np.sqrt(np.abs(weight)), np.sign(weight)) for on, weight in squares]
            if not (each := [(on, sign) for on, sign in each if on.any()]):
                continue
            patch = Patch(self, state.params, at, part, any(on[0].any() for on, _ in each))
            for on, sign in each:
                rows = patch.by_span(patch.weigh(on))
                signed = rows * sign[:, None] if sign.min() < 0 else rows
                among[patch.columns, patch.columns] += rows.T @ signed

    def changes(
        self, state: State, at: IntArray, jumps: FloatArray, params: FloatArray
    ) -> FloatArray:
        on = state.gradient
        changes = np.einsum("ks,ksp->sp", on, self.in_params(state)) @ params
        if jumps.any():
            changes += np.einsum("ks,ksc->sc", on, self.along_jumps(state, at, jumps))
        return changes

    def event_changes(self, state: State, params: FloatArray) -> FloatArray:
        return self.laid_out.events(state.params)[1] @ params

    def mean_predictor(self, state: State, n_rows: int) -> Stepwise:
        """Give each row, as an offset, the constant η that gives it the same total hazard."""
        ranges, n = self.ranges, n_rows
        levels = np.append(0.0, state.jumps.cumsum())
        hazard = self._risks(state.params).times(state.jumps[:, None])[:, 0]
        hazard = np.bincount(ranges.row, hazard, n)
        baseline = np.bincount(ranges.row, levels[ranges.hi] - levels[ranges.lo], n)
        risk = np.divide(hazard, baseline, out=np.ones(n), where=(hazard > 0) & (baseline > 0))
        return Stepwise(np.empty((n, 0)), np.log(risk))


def _curved(
    state: State, changes: FloatArray, n_own: int, shared: FloatArray | float
) -> FloatArray:
    """Multiply changes in the sums by the terms' negative Hessian; see `_core.terms`.

    `shared` stands for the third square's root on the spans that causes share.
    """
    hessian, (before, within) = state.hessian[:, :, None], changes
    root = hessian[2] * before + hessian[3] * within
    root[n_own:] = shared
    curved = hessian[2:] * root
    curved += hessian[1] * (before + within)
    curved[0] += hessian[0] * before
    return curved


def _shared_root(sums: InterpolatedSums, state: State, changes: FloatArray) -> FloatArray:
    shared = slice(sums.spans.n_own, None)
    return np.einsum("ks,ksc->sc", state.hessian[2:, shared], changes[:, shared])


def shared_border(
    causes: list[InterpolatedSums], states: Sequence[State], support: list[IntArray]
) -> Border | None:
    """Give what the squares that causes share add to the border and corner."""
    if len(causes) == 1:
        return None
    each = list(zip(causes, states, support, strict=True))
    root = np.hstack([_shared_root(sums, state, sums.in_params(state)) for sums, state, _ in each])
    signed, borders = root * causes[0].spans.shared_sign[:, None], []
    for sums, state, at in each:
        on, n_own = np.zeros((*state.sums.shape, root.shape[1])), sums.spans.n_own
        on[:, n_own:] = state.hessian[2:, n_own:, None] * signed
        borders.append(sums.in_jumps(state, on)[at])
    return Border(np.zeros(root.shape[1]), np.vstack(borders), root.T @ signed)


def times_among(
    causes: list[InterpolatedSums],
    states: Sequence[State],
    support: list[IntArray],
    jumps: FloatArray,
) -> FloatArray:
    """Multiply by the negative Hessian in the jumps, but for the exact events' own part."""
    edges = pairwise(np.cumsum([0, *map(len, support)]))
    each = [
        (sums, state, at, sums.along_jumps(state, at, jumps[begin:end, None]))
        for sums, state, at, (begin, end) in zip(causes, states, support, edges, strict=True)
    ]
    shared = sum(_shared_root(sums, state, changes) for sums, state, _, changes in each)
    shared = shared * causes[0].spans.shared_sign[:, None]
    return np.concatenate(
        [
            sums.in_jumps(state, _curved(state, changes, sums.spans.n_own, shared))[at, 0]
            for sums, state, at, changes in each
        ]
    )


class IterativeSystem(MarginalSystem):
    """For many jumps: conjugate gradients, preconditioned as if each row's η were constant."""

    def __init__(self, constant: System, among: Operator, parts: SystemParts) -> None:
        """`constant` is the system of that model, which has no coefficients."""
        whole, metric = (
            Border(parts.score, parts.border, parts.corner),
            parts.metric[len(parts.origin) :],
        )
        super().__init__(constant, partial(_excess, constant, among), whole, metric)

    def preconditioner(self, free: BoolArray, damping: float) -> Operator:
        """Damp it further if need be: only the true Hessian may decide what is concave."""
        for more in (damping, *(one for one in DAMPINGS[3:] if one > damping)):
            try:
                return super().preconditioner(free, more)
            except NotConcaveError:
                continue
        raise NotConcaveError


def _excess(constant: System, among: Operator, jumps: FloatArray) -> FloatArray:
    return constant.times(jumps, 0.0) - constant.own * jumps - among(jumps)
