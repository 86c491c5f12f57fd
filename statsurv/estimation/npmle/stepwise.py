"""Sums for covariates that are constant on each row, in one pass over the rows."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from statsurv._core import chains, matrices, pieces
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.linalg import weighted_outer
from statsurv.estimation.npmle.layout import Spans
from statsurv.estimation.npmle.sums import BEFORE, BOTH, Border, State, Sums, new_table
from statsurv.estimation.npmle.systems import Rows, sum_from_end, sum_from_start
from statsurv.estimation.predictor import Stepwise


class StepwiseSums(Sums):
    def __init__(self, spans: Spans, predictor: Stepwise, is_linear: bool) -> None:
        """`is_linear` says that G is, so that the Hessian of a cause's own terms is a square."""
        self.is_linear = is_linear
        self.spans, self.x = spans, predictor.by_column(spans.row)
        self.offset = predictor.offset[spans.row] if predictor.has_offset else None
        self.event_piece = spans.event_piece
        self._slots: tuple[IntArray, IntArray] = (np.empty(0, dtype=np.intp),) * 2
        self._last: tuple[FloatArray, FloatArray, FloatArray] | None = None

    def state(self, params: FloatArray, jumps: FloatArray) -> State:
        spans = self.spans
        sums, term_gradient, term_hessian = new_table(len(spans.subject))
        event_eta, risk = self.risks(params)
        cumulative = sum_from_start(spans.origin, jumps)
        pieces.span_sums(spans.first, spans.ends, risk, cumulative, sums)
        return State(
            params, jumps, event_eta, sums, term_gradient, term_hessian, (risk, cumulative)
        )

    def risks(self, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Give the predictor at exact events, and each piece's risk. Many steps keep `params`."""
        last = self._last
        if last is None or not np.array_equal(last[0], params):
            eta = params @ self.x
            if self.offset is not None:
                eta += self.offset
            self._last = last = params.copy(), eta[self.event_piece], np.empty(len(eta))
            matrices.exp(eta, last[2])
        return last[1:]

    def gradient(self, state: State, term_gradient: FloatArray, at: IntArray | None) -> FloatArray:
        return self._gradient(state.kept[0], term_gradient)

    def at_risk(
        self, params: FloatArray, jumps: FloatArray, weights: FloatArray, at: IntArray
    ) -> FloatArray:
        return self._gradient(self.risks(params)[1], weights)

    def _gradient(self, risk: FloatArray, term_gradient: FloatArray) -> FloatArray:
        spans, gradient = self.spans, np.zeros(len(self.spans.ticks))
        pieces.add_gradient(spans.first, spans.ends, risk, spans.origin, term_gradient, gradient)
        return sum_from_end(spans.origin, gradient)

    def border(self, state: State, at: IntArray, event_weight: FloatArray) -> Border:
        spans, (risk, cumulative), (p, n) = self.spans, state.kept, self.x.shape
        border, corner, load = np.zeros((len(at), p)), np.zeros((p, p)), np.empty((2, n))
        if not p:
            return Border(np.empty(0), border, corner)
        geometry = spans.first, spans.ends, risk, self.x, cumulative, self.slots(at), spans.origin
        outputs = border, corner, load, np.empty((4, p))
        pieces.add_border(*geometry, state.gradient, state.hessian, spans.n_own, *outputs)
        load[0, self.event_piece] += event_weight
        outer = weighted_outer(self.x.T, load[1])
        return Border(self.x @ load[0], sum_from_end(spans.origin[at], border), corner + outer)

    def slots(self, at: IntArray) -> IntArray:
        """Give each point the place in the support of the last jump at or before it."""
        known, slots = self._slots
        if known is not at and not np.array_equal(known, at):
            sizes = np.concatenate([at[1:], [len(self.spans.ticks)]]) - at
            slots = np.arange(len(at), dtype=np.intp).repeat(sizes)
            self._slots = at, slots
        return slots

    def rows(
        self,
        risk: FloatArray,
        at: IntArray,
        part: slice,
        on: FloatArray,
        weight: FloatArray,
        diagonal: FloatArray | None = None,
    ) -> Rows:
        """Differentiate on × sums in the cumulative baseline, for some spans."""
        spans, n = self.spans, part.stop - part.start
        first = spans.first[part.start : part.stop + 1]
        most = n + 2 * (first[-1] - first[0])
        starts, columns = np.empty(n + 1, dtype=np.intp), np.empty(most, dtype=np.intp)
        values, kept = np.empty(most), np.empty(n)
        geometry = first, spans.ends, risk, self.slots(at), spans.origin[at]
        given = np.broadcast_to(on, (2, n)), np.broadcast_to(weight, n), diagonal
        n = pieces.sparse_rows(*geometry, *given, starts, columns, values, kept)
        return Rows(starts[: n + 1], columns[: starts[n]], values[: starts[n]], kept[:n])

    def jacobian(
        self, state: State, at: IntArray, part: slice, on: FloatArray
    ) -> tuple[sparse.csr_array, FloatArray]:
        """Differentiate on × sums in the cumulative baseline and in the coefficients."""
        starts, columns, values, _ = self.rows(state.kept[0], at, part, on, np.ones(1))
        in_baseline = sparse.csr_array((values, columns, starts), shape=(on.shape[1], len(at)))
        first = self.spans.first[part.start : part.stop + 1]
        some = slice(first[0], first[-1])
        if first[-1] - first[0] == on.shape[1]:
            return in_baseline, (self.x[:, some] * (on * state.sums[:, part]).sum(axis=0)).T
        risk, cumulative = state.kept
        sums = risk[some] * np.diff(cumulative[self.spans.ends[some].T], axis=0)
        load = (on.repeat(np.diff(first), axis=1) * sums).sum(axis=0)
        return in_baseline, np.add.reduceat(self.x[:, some] * load, first[:-1] - first[0], axis=1).T

    def changes(
        self, state: State, at: IntArray, jumps: FloatArray, params: FloatArray
    ) -> FloatArray:
        everyone = slice(0, len(self.spans.subject))
        in_baseline, in_params = self.jacobian(state, at, everyone, state.gradient)
        origin = self.spans.origin[at]
        cumulative = np.column_stack([sum_from_start(origin, one) for one in jumps.T])
        changes = in_baseline @ cumulative
        changes += in_params @ params
        return changes

    def event_changes(self, state: State, params: FloatArray) -> FloatArray:
        return self.x[:, self.event_piece].T @ params


def among_jumps(
    causes: list[StepwiseSums], states: Sequence[State], support: list[IntArray], origin: BoolArray
) -> tuple[FloatArray, list[Rows], Border | None]:
    """Give the negative Hessian in the cumulative baselines, as a diagonal and sparse rows.

    Also give what the squares that causes share add to the border and corner.
    """
    node, rows, shared = np.zeros(len(origin)), [], []
    edges = np.cumsum([0, *map(len, support)])
    for sums, state, at, (begin, end) in zip(causes, states, support, pairwise(edges), strict=True):
        term_hessian, n_single, n_own = state.hessian, sums.spans.n_single, sums.spans.n_own
        n = term_hessian.shape[1]
        squares: list[tuple[slice, FloatArray, FloatArray]]
        squares = [(slice(n_single, n_own), term_hessian[2:, n_single:n_own], np.ones(1))]
        for k, on in enumerate((BEFORE, BOTH)):
            begin_at = n_own if sums.is_linear else (0, n_single)[k]
            squares.append((slice(begin_at, n), on, term_hessian[k, begin_at:]))
        for part, on, weight in squares:
            if part.start == part.stop:
                continue
            found = sums.rows(state.kept[0], at, part, on, weight, node[begin:end])
            if len(found.weight):
                rows.append(found._replace(columns=found.columns + begin) if begin else found)
        if n > n_own:
            shared.append(sums.jacobian(state, at, slice(n_own, n), term_hessian[2:, n_own:]))
    if not shared:
        return node, rows, None
    in_baseline = sparse.hstack([one for one, _ in shared], format="csr")
    in_params = np.hstack([one for _, one in shared])
    starts, columns = in_baseline.indptr.astype(np.intp), in_baseline.indices.astype(np.intp)
    sign = causes[0].spans.shared_sign
    rows.append(Rows(starts, columns, in_baseline.data, sign))
    signed = in_params * sign[:, None]
    border = sum_from_end(origin, np.ascontiguousarray(in_baseline.T @ signed))
    return node, rows, Border(np.zeros(in_params.shape[1]), border, in_params.T @ signed)


def densify(origin: BoolArray, node: FloatArray, rows: list[Rows]) -> tuple[FloatArray, FloatArray]:
    """Give the same matrix in full, in the jumps, and its diagonal in the cumulative baselines."""
    half = np.diag(node / 2)
    for some in rows:
        chains.add_gram(*some, half)
    diagonal = 2 * half.diagonal()
    half = sum_from_end(origin, np.ascontiguousarray(sum_from_end(origin, half).T))
    return half + half.T, diagonal
