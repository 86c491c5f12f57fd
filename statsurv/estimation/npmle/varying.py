"""Sums for a predictor that changes at every jump, a block of spans at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from statsurv._checks import fits_in_memory
from statsurv._core import pieces
from statsurv._progress import slowly
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.npmle.layout import Spans
from statsurv.estimation.npmle.sums import BEFORE, BOTH, WITHIN, Border, State, Sums, new_table
from statsurv.estimation.predictor import Predictor, Product, Stepwise, Varying, blocks

LARGEST_ETA = 700.0  # keeps exp finite where a row is not at risk, and the value is never used


class Patch:
    """Some spans' pieces, at the points of `at` that they reach."""

    def __init__(
        self, sums: "VaryingSums", params: FloatArray, at: IntArray, part: slice, whole: bool = True
    ) -> None:
        """Unless `whole`, leave out what lies before the intervals."""
        spans = sums.spans
        first = spans.first[part.start : part.stop + 1]
        ends = np.searchsorted(at, spans.ends[first[0] : first[-1]], side="right")
        if not whole:
            ends[:, 0] = ends[:, 1]
        begin = min(ends[:, 0].min(), len(at) - 1)
        self.part, self.columns = part, slice(begin, max(ends[:, 2].max(), begin + 1))
        self.first, self.ends = first - first[0], ends - begin
        rows, ticks = spans.row[first[0] : first[-1]], spans.ticks[at[self.columns]]
        self.block = sums.predictor.block(params, rows, ticks)
        self.n_exact = whole * int(np.clip(spans.n_exact - part.start, 0, len(first) - 1))
        last = self.first[1 : self.n_exact + 1] - 1
        self.events = last, self.ends[last, 1] - 1
        eta = np.ascontiguousarray(self.block.eta)
        self.event_eta = eta[self.events]
        self.risk = np.exp(np.minimum(eta, LARGEST_ETA, out=eta), out=eta)

    def weigh(self, on: FloatArray) -> FloatArray:
        """Differentiate on × sums in the jumps, piece by piece."""
        on = np.broadcast_to(on, (2, len(self.first) - 1))
        out = np.empty_like(self.risk)
        pieces.weigh_block(self.risk, self.ends, on.repeat(np.diff(self.first), axis=1), out)
        return out

    def by_span(self, values: FloatArray) -> FloatArray:
        if len(values) == len(self.first) - 1:
            return values
        return np.add.reduceat(values, self.first[:-1])

    def jacobian(self, jumps: FloatArray, on: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Differentiate on × sums in the patch's jumps, and in the coefficients."""
        weighed = self.weigh(on)
        in_params = self.block.by_row(weighed * jumps[self.columns])
        return self.by_span(weighed), self.by_span(in_params)

    def at_events(self, weight: FloatArray | float) -> FloatArray:
        out = np.zeros_like(self.risk)
        out[self.events] = weight
        return out


class VaryingSums(Sums):
    def __init__(self, spans: Spans, predictor: Predictor) -> None:
        if isinstance(predictor, Stepwise):  # beside a cause whose predictor varies
            constant = np.broadcast_to(1.0, (spans.ticks.max() + 1, predictor.n_params))
            predictor = Product(predictor.x, constant, predictor.offset)
        assert isinstance(predictor, Varying)
        self.spans, self.predictor = spans, predictor

    def parts(self, n_points: int, begin: int = 0) -> Iterator[slice]:
        """Cut the spans from `begin` on into runs that make blocks of a good size."""
        n = len(self.spans.subject)
        for some in blocks(n - begin, n_points * len(self.spans.row) // max(n, 1)):
            yield slice(begin + some.start, begin + some.stop)

    def _patches(self, params: FloatArray, at: IntArray) -> Iterator[Patch]:
        return (Patch(self, params, at, part) for part in slowly(list(self.parts(len(at)))))

    def _support(self, jumps: FloatArray) -> IntArray:
        return np.flatnonzero((jumps != 0) | self.spans.origin)

    def state(self, params: FloatArray, jumps: FloatArray) -> State:
        at, eta = self._support(jumps), [np.empty(0)]
        sums, term_gradient, term_hessian = new_table(len(self.spans.subject))
        for patch in self._patches(params, at):
            for k, on in enumerate((BEFORE, WITHIN)):
                sums[k, patch.part] = patch.by_span(patch.weigh(on) @ jumps[at[patch.columns]])
            eta.append(patch.event_eta)
        return State(params, jumps, np.concatenate(eta), sums, term_gradient, term_hessian)

    def gradient(self, state: State, term_gradient: FloatArray, at: IntArray | None) -> FloatArray:
        gradient = np.zeros(len(state.jumps))
        at = np.arange(len(gradient)) if at is None else at
        for patch in self._patches(state.params, at):
            gradient[at[patch.columns]] += patch.weigh(term_gradient[:, patch.part]).sum(axis=0)
        return gradient

    def border(
        self, state: State, at: IntArray, event_weight: FloatArray, among: FloatArray | None = None
    ) -> Border:
        """Also add the negative Hessian in the jumps to `among`, which needs the same blocks."""
        p, jumps = len(state.params), state.jumps[at]
        score, border, corner = np.zeros(p), np.zeros((len(at), p)), np.zeros((p, p))
        for patch in self._patches(state.params, at):
            block, columns, term_hessian = patch.block, patch.columns, state.hessian[:, patch.part]
            weighed = patch.weigh(state.gradient[:, patch.part])
            border[columns] -= block.by_time(weighed)
            weighed *= jumps[columns]
            corner -= block.outer(weighed)
            weighed[patch.events] += event_weight[patch.part]
            corner -= block.curvature(weighed)
            score += block.by_row(weighed).sum(axis=0)
            own = np.arange(patch.part.start, patch.part.stop) < self.spans.n_own
            own = own & (term_hessian[3] != 0)
            for on, weight in (
                (BEFORE, term_hessian[0]),
                (BOTH, term_hessian[1]),
                (term_hessian[2:], own),
            ):
                if weight.any():
                    in_jumps, in_params = patch.jacobian(jumps, on)
                    skip = in_jumps.any(axis=0).argmax()  # often, all before the intervals
                    in_jumps, used = in_jumps[:, skip:], slice(columns.start + skip, columns.stop)
                    border[used] += in_jumps.T @ (weight[:, None] * in_params)
                    corner += in_params.T @ (weight[:, None] * in_params)
                    if among is not None:
                        among[used, used] += in_jumps.T @ (weight[:, None] * in_jumps)
        return Border(score, border, corner)

    def changes(
        self, state: State, at: IntArray, jumps: FloatArray, params: FloatArray
    ) -> FloatArray:
        changes = np.empty((len(self.spans.subject), jumps.shape[1]))
        for patch in self._patches(state.params, at):
            in_jumps, in_params = patch.jacobian(state.jumps[at], state.gradient[:, patch.part])
            changes[patch.part] = in_jumps @ jumps[patch.columns] + in_params @ params
        return changes

    def event_changes(self, state: State, params: FloatArray) -> FloatArray:
        found = [np.empty((0, len(params)))]
        for patch in self._patches(state.params, self._support(state.jumps)):
            if not patch.n_exact:
                break
            found.append(patch.block.by_row(patch.at_events(1.0))[patch.events[0]])
        return np.concatenate(found) @ params


def among_jumps(
    causes: list[VaryingSums],
    states: Sequence[State],
    support: list[IntArray],
    event_weights: list[FloatArray],
) -> tuple[FloatArray, list[Border], Border | None]:
    """Give the negative Hessian in the jumps, each cause's border, and what causes share."""
    edges = np.cumsum([0, *map(len, support)])
    m, p = edges[-1], sum(len(state.params) for state in states)
    fits_in_memory(
        f"A covariate that changes at each of {m:,} jumps",
        4.0 * m * m,
        "Round the times, so that fewer are distinct.",
    )
    among, slots = np.zeros((m, m)), [slice(*pair) for pair in pairwise(edges)]
    borders = [
        sums.border(state, at, weight, among[own, own])
        for sums, state, at, weight, own in zip(
            causes, states, support, event_weights, slots, strict=True
        )
    ]
    if len(causes) == 1:
        return among, borders, None
    shared = Border(np.zeros(p), np.zeros((m, p)), np.zeros((p, p)))
    n_own, signs = causes[0].spans.n_own, causes[0].spans.shared_sign
    for part in causes[0].parts(m, n_own):
        in_jumps, of_causes = np.zeros((part.stop - part.start, m)), []
        for sums, state, at, own in zip(causes, states, support, slots, strict=True):
            shift = sums.spans.n_own - n_own
            patch = Patch(sums, state.params, at, slice(part.start + shift, part.stop + shift))
            found = patch.jacobian(state.jumps[at], state.hessian[2:, patch.part])
            in_jumps[:, own][:, patch.columns] = found[0]
            of_causes.append(found[1])
        in_params = np.hstack(of_causes)
        sign = signs[part.start - n_own : part.stop - n_own, None]
        among += in_jumps.T @ (sign * in_jumps if (sign < 0).any() else in_jumps)
        shared = replace(
            shared,
            border=shared.border + in_jumps.T @ (sign * in_params),
            corner=shared.corner + in_params.T @ (sign * in_params),
        )
    return among, borders, shared
