"""Rows in the order of the event times, and least squares within each risk set."""

from typing import NamedTuple

import numpy as np

from statsurv._core import cox_aalen
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.cox_aalen.design import Basis, saturating_groups
from statsurv.estimation.cox_aalen.estimate import AdditiveProblem, NullSpace, null_spaces


class Regression(NamedTuple):
    """What `cox_aalen.least_squares` finds."""

    jumps: FloatArray
    explained: FloatArray
    inverse: FloatArray
    mean: FloatArray
    sensitivity: FloatArray
    rank: IntArray


class RiskSets:
    """All that does not depend on weights or coefficients. z is standardized.

    A row that starts after some event appears twice: at its end, and with sign -1 at its start.
    """

    def __init__(self, problem: AdditiveProblem) -> None:
        seen, predictor = problem.follow_up, problem.predictor
        is_jump = np.zeros(len(seen.times), dtype=bool)
        is_jump[seen.stop[seen.event]] = True
        position = np.cumsum(is_jump, dtype=np.intp)
        start = position[np.maximum(seen.start, seen.by_row(seen.entry))]
        stop = position[seen.stop]
        used = np.flatnonzero(stop > start)
        late = used[start[used] > 0]
        ends = np.concatenate([stop[used], start[late]])
        order = np.argsort(ends)
        row = np.concatenate([used, late])[order]

        self.times, self.n_subjects = seen.times[is_jump], seen.n_subjects
        self.basis = Basis.orthonormal(problem.x)
        self.is_saturated = saturating_groups(problem.x) is not None
        self.stop, self.subject = ends[order], seen.subject[row]
        self.sign = np.where(order < len(used), 1.0, -1.0)
        self.x = self.basis(problem.x.take(row, axis=0))
        self.z = predictor.x.take(row, axis=0) / predictor.scale
        self.offset = predictor.offset[row]
        self.event = np.flatnonzero(seen.event[row] & (order < len(used)))
        self.event_jump, self.event_subject = self.stop[self.event] - 1, self.subject[self.event]
        self.event_x, self.event_z = self.x.take(self.event, 0), self.z.take(self.event, 0)
        self.failed = np.zeros(self.n_subjects)
        self.failed[self.event_subject] = 1.0

    def risk(self, params: FloatArray) -> FloatArray:
        """Give each row's signed exp(β'z + offset)."""
        risk = self.z @ params
        risk += self.offset
        np.exp(risk, out=risk)
        risk *= self.sign
        return risk

    def event_sums(self, weights: FloatArray) -> FloatArray:
        """Sum x over the events at each jump, with these subject weights."""
        weights = weights[self.event_subject]
        return np.column_stack([np.bincount(self.event_jump, weights * x) for x in self.event_x.T])

    def regress(
        self, weight: FloatArray, events: FloatArray, *, with_z: bool = True, keep: bool = False
    ) -> Regression:
        """Solve for the jumps. Without `keep`, only `jumps` and `explained` mean anything."""
        z = self.z if with_z else np.empty((len(self.z), 0))
        (m, q), d = events.shape, z.shape[1]
        m = m if keep else 1
        out = Regression(
            np.empty_like(events),
            np.empty((d, d)),
            np.empty((m, q, q)),
            np.empty((d, m, q)),
            np.empty((d, m, q)),
            np.empty(m, dtype=np.intp),
        )
        cox_aalen.least_squares(self.stop, weight, self.x, z, events, *out)
        return out

    def hazard(self, risk: FloatArray, jumps: FloatArray) -> FloatArray:
        """Give each row's share of its subject's S."""
        hazard = np.empty(len(risk))
        cox_aalen.accumulate(self.stop, self.x, jumps, hazard)
        hazard *= risk
        return hazard

    def by_subject(self, values: FloatArray) -> FloatArray:
        return np.bincount(self.subject, values, self.n_subjects)

    def null_spaces(self, rank: IntArray) -> list[NullSpace]:
        """Describe the jumps at which `regress` found too low a rank."""
        q = self.x.shape[1]
        knots = np.flatnonzero(rank < q)
        if not len(knots):
            return []
        first = np.searchsorted(self.stop, knots[0], side="right")
        stop, x = self.stop[first:] - knots[0], self.x[first:]
        moments = np.empty((len(rank) - knots[0], q, q))
        cox_aalen.risk_sums(stop, np.arange(len(x)), self.sign[first:], x, x, moments)
        return null_spaces(knots, moments[knots - knots[0]])
