"""Sums for covariates that are constant on each row, in one pass over the rows."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from statsurv._core import chains, pieces
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.npmle.layout import Spans
from statsurv.estimation.npmle.sums import Border, State, Sums
from statsurv.estimation.npmle.systems import Rows, sum_from_end, sum_from_start
from statsurv.estimation.predictor import Stepwise

CHUNK = 4096  # rows of x that are weighted at once, to stay in the cache


class StepwiseSums(Sums):
    def __init__(self, spans: Spans, predictor: Stepwise) -> None:
        self.spans, self.x = spans, predictor.x.take(spans.row, axis=0)
        self.offset = predictor.offset[spans.row] if predictor.offset.any() else 0.0
        self.event_piece = spans.event_piece

    def state(self, params: FloatArray, jumps: FloatArray) -> State:
        spans, eta = self.spans, self.x @ params
        eta += self.offset
        event_eta, risk = eta[self.event_piece], np.exp(eta, out=eta)
        cumulative, sums = sum_from_start(spans.origin, jumps), np.empty((len(spans.kind), 2))
        pieces.span_sums(spans.first, spans.ends, risk, cumulative, sums)
        return State(params, jumps, sums, event_eta, (risk, cumulative))

    def gradient(self, state: State, slope: FloatArray, at: IntArray | None) -> FloatArray:
        spans, gradient = self.spans, np.zeros(len(state.jumps))
        pieces.add_gradient(spans.first, spans.ends, state.kept[0], spans.origin, slope, gradient)
        return sum_from_end(spans.origin, gradient)

    def border(self, state: State, at: IntArray, event_weight: FloatArray) -> Border:
        spans, (risk, cumulative), (n, p) = self.spans, state.kept, self.x.shape
        border, corner, load = np.zeros((len(at), p)), np.zeros((p, p)), np.empty((2, n))
        if not p:
            return Border(np.empty(0), border, corner)
        geometry = spans.first, spans.ends, risk, self.x, cumulative, self.slots(at), spans.origin
        outputs = border, corner, load, np.empty((4, p))
        pieces.add_border(*geometry, state.slope, state.bend, spans.n_own, *outputs)
        load[0, self.event_piece] += event_weight
        for begin in range(0, n, CHUNK):
            x = self.x[begin : begin + CHUNK]
            corner += np.multiply(x.T, load[1, begin : begin + CHUNK], order="C") @ x
        return Border(load[0] @ self.x, sum_from_end(spans.origin[at], border), corner)

    def slots(self, at: IntArray) -> IntArray:
        """Give each point the place in the support of the last jump at or before it."""
        return np.repeat(np.arange(len(at)), np.diff(at, append=len(self.spans.ticks)))

    def rows(
        self,
        state: State,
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
        geometry = first, spans.ends, state.kept[0], self.slots(at), spans.origin[at]
        given = np.broadcast_to(on, (n, 2)), np.broadcast_to(weight, n), diagonal
        n = pieces.sparse_rows(*geometry, *given, starts, columns, values, kept)
        return Rows(starts[: n + 1], columns[: starts[n]], values[: starts[n]], kept[:n])

    def jacobian(
        self, state: State, at: IntArray, part: slice, on: FloatArray
    ) -> tuple[sparse.csr_array, FloatArray]:
        """Differentiate on × sums in the cumulative baseline and in the coefficients."""
        starts, columns, values, _ = self.rows(state, at, part, on, np.ones(1))
        in_baseline = sparse.csr_array((values, columns, starts), shape=(len(on), len(at)))
        first = self.spans.first[part.start : part.stop + 1]
        some = slice(first[0], first[-1])
        if first[-1] - first[0] == len(on):
            return in_baseline, np.einsum("ij,ij->i", on, state.sums[part])[:, None] * self.x[some]
        risk, cumulative = state.kept
        sums = risk[some, None] * np.diff(cumulative[self.spans.ends[some]], axis=1)
        load = np.einsum("ij,ij->i", on.repeat(np.diff(first), axis=0), sums)
        return in_baseline, np.add.reduceat(load[:, None] * self.x[some], first[:-1] - first[0])

    def changes(
        self, state: State, at: IntArray, jumps: FloatArray, params: FloatArray
    ) -> FloatArray:
        in_baseline, in_params = self.jacobian(state, at, slice(0, len(state.sums)), state.slope)
        origin = self.spans.origin[at]
        cumulative = np.column_stack([sum_from_start(origin, one) for one in jumps.T])
        changes = in_baseline @ cumulative
        changes += in_params @ params
        return changes

    def event_changes(self, state: State, params: FloatArray) -> FloatArray:
        return self.x[self.event_piece] @ params


def among_jumps(
    causes: list[StepwiseSums], states: list[State], support: list[IntArray], origin: BoolArray
) -> tuple[FloatArray, list[Rows], Border | None]:
    """Give the negative Hessian in the cumulative baselines, as a diagonal and sparse rows.

    Also give what the squares that causes share add to the border and corner.
    """
    node, rows, shared = np.zeros(len(origin)), [], []
    edges = np.cumsum([0, *map(len, support)])
    for sums, state, at, (begin, end) in zip(causes, states, support, pairwise(edges), strict=True):
        bend, n_own, n = state.bend, sums.spans.n_own, len(state.bend)
        squares = [
            (slice(0, n), np.array([1.0, 0.0]), bend[:, 0]),
            (slice(0, n), np.array([1.0, 1.0]), bend[:, 1]),
            (slice(sums.spans.n_exact, n_own), bend[sums.spans.n_exact : n_own, 2:], np.ones(1)),
        ]
        for part, on, weight in squares[0 if state.is_curved else 2 :]:
            found = sums.rows(state, at, part, on, weight, node[begin:end])
            if len(found.weight):
                rows.append(found._replace(columns=found.columns + begin) if begin else found)
        if n > n_own:
            shared.append(sums.jacobian(state, at, slice(n_own, n), bend[n_own:, 2:]))
    if not shared:
        return node, rows, None
    in_baseline = sparse.hstack([one for one, _ in shared], format="csr")
    in_params = np.hstack([one for _, one in shared])
    starts, columns = in_baseline.indptr.astype(np.intp), in_baseline.indices.astype(np.intp)
    rows.append(Rows(starts, columns, in_baseline.data, np.ones(len(in_params))))
    border = sum_from_end(origin, np.ascontiguousarray(in_baseline.T @ in_params))
    return node, rows, Border(np.zeros(in_params.shape[1]), border, in_params.T @ in_params)


def densify(origin: BoolArray, node: FloatArray, rows: list[Rows]) -> tuple[FloatArray, FloatArray]:
    """Give the same matrix in full, in the jumps, and its diagonal in the cumulative baselines."""
    half = np.diag(node / 2)
    for some in rows:
        chains.add_gram(*some, half)
    diagonal = 2 * half.diagonal()
    half = sum_from_end(origin, np.ascontiguousarray(sum_from_end(origin, half).T))
    return half + half.T, diagonal
