"""The likelihood of any censoring when the additive rates are constant within bins of time."""

from itertools import pairwise

import numpy as np

from statsurv._core import cox_aalen_binned
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.cox_aalen.design import Basis
from statsurv.estimation.cox_aalen.estimate import AdditiveProblem, NullSpace, null_spaces
from statsurv.estimation.follow_up import ORIGIN, FollowUp

FEWEST_BINS, MOST_BINS = 3, 30  # by default


def quantiles(values: FloatArray, counts: FloatArray, shares: FloatArray) -> FloatArray:
    """Give the smallest values that reach these shares of the counts."""
    order = np.argsort(values)
    reached = np.cumsum(counts[order])
    return values[order[np.searchsorted(reached, shares * reached[-1] * (1 - 1e-12))]]


def default_bins(seen: FollowUp, counts: FloatArray) -> int:
    """Let the bins grow as the cube root of the events."""
    events = counts @ ~seen.censored
    return int(np.clip(np.ceil(1.5 * events ** (1 / 3)), FEWEST_BINS, MOST_BINS))


def choose_cuts(seen: FollowUp, counts: FloatArray, n_bins: int) -> FloatArray:
    """Cut time from the first entry to the last endpoint, at quantiles of the endpoints."""
    origin = max(seen.times[seen.entry.min()], 0.0)
    left, interval_censored = seen.times[seen.left], seen.interval_censored
    followed = (seen.left > seen.entry) & (left > origin)
    if not followed.any():
        raise ValueError(
            "No subject is known to be free of the event at any time, so the hazard has no "
            "finite estimate. Check the left ends of the intervals."
        )
    ends = np.concatenate([left[followed], seen.times[seen.right[interval_censored]]])
    counts = np.concatenate([counts[followed], counts[interval_censored]])
    inner = quantiles(ends, counts, np.arange(1, n_bins) / n_bins)
    # A bin in which nobody is known to survive would have an infinite rate.
    return np.unique([origin, *inner[inner < left[followed].max()], ends.max()])


class BinnedLikelihood:
    """The log-likelihood in standardized β and the levels of A at the cuts after the first.

    It reads three hazards for each of n subjects: S(left) at 2i; S(right), or the rate at an exact
    event, at 2i + 1; and S(entry), if the transformation needs it, from 2n on.
    """

    def __init__(self, problem: AdditiveProblem, cuts: FloatArray) -> None:
        seen, predictor = problem.follow_up, problem.predictor
        self.transformation, self.cuts, self.n = problem.transformation, cuts, seen.n_subjects
        self.basis = Basis.orthonormal(problem.x)
        self.x, self.offset = self.basis(problem.x), predictor.offset
        # Centred on the events, a group without any sends β alone to infinity, and not A too.
        middle = predictor.x[seen.last_row[~seen.censored]].mean(axis=0)
        self.z, self.centre = (predictor.x - middle) / predictor.scale, predictor.mean + middle
        self.exact, self.interval_censored = (
            np.flatnonzero(seen.exact),
            np.flatnonzero(seen.interval_censored),
        )
        self.entered = np.flatnonzero((seen.entry != ORIGIN) & ~self.transformation.is_identity)
        if self.transformation.is_identity:
            start = np.maximum(seen.start, seen.by_row(seen.entry))
        else:  # S needs the whole history, so the first covariates hold from the origin
            start = seen.start.copy()
            start[seen.first_row[:-1]] = ORIGIN
        self.clock = seen.times.clip(cuts[0], cuts[-1])
        self.bin = (np.searchsorted(cuts, self.clock) - 1).clip(0)
        self._followed = (start, np.minimum(seen.stop, seen.by_row(seen.left)))
        late = np.full(self.n, -1)
        late[self.entered] = 2 * self.n + np.arange(len(self.entered))
        spans = [
            (2 * seen.subject, self._followed[1]),
            (
                2 * seen.subject + 1,
                np.where(seen.by_row(seen.interval_censored), seen.stop, ORIGIN),
            ),
            (seen.by_row(late), np.minimum(seen.stop, seen.by_row(seen.entry * (late >= 0)))),
        ]
        parts = [part for total, stop in spans for part in self._span(total, start, stop)]
        row = np.flatnonzero(seen.event)
        k = self.bin[seen.stop[row]]
        rate, total = 1 / np.diff(cuts)[k], 2 * seen.subject[row] + 1
        parts += [(total, row, k, rate), (total, row, k - 1, -rate)]
        total, row, knot, share = map(np.concatenate, zip(*parts, strict=True))
        kept = np.flatnonzero((knot >= 0) & (share != 0))  # A is 0 at the first cut
        kept = kept[np.argsort(total[kept], kind="stable")]
        sizes = np.bincount(total[kept], minlength=2 * self.n + len(self.entered))
        self.entries = (np.append(0, np.cumsum(sizes)), row[kept], knot[kept], share[kept])

    def _span(
        self, total: IntArray, start: IntArray, stop: IntArray
    ) -> list[tuple[np.ndarray, ...]]:
        """List the entries that add A(stop) - A(start) of each row to its hazard."""
        parts: list[tuple[np.ndarray, ...]] = []
        for ticks, sign in ((stop, 1.0), (start, -1.0)):
            row = np.flatnonzero((stop > start) & (ticks != ORIGIN))
            k, time = self.bin[ticks[row]], self.clock[ticks[row]]
            share = sign * (time - self.cuts[k]) / np.diff(self.cuts)[k]
            parts += [(total[row], row, k, share), (total[row], row, k - 1, sign - share)]
        return parts

    def null_spaces(self) -> list[NullSpace]:
        """Find the bins in which those known to survive do not determine every rate."""
        start, stop = (self.clock[ticks] for ticks in self._followed)
        moments = []
        for low, high in pairwise(self.cuts):
            x = self.x[np.maximum(start, low) < np.minimum(stop, high)]
            moments.append(x.T @ x)
        return null_spaces(np.arange(len(moments)), np.array(moments))

    def risk(self, params: FloatArray) -> FloatArray:
        return np.exp(self.z @ params + self.offset)

    def hazards(self, risk: FloatArray, levels: FloatArray) -> FloatArray:
        hazards = np.empty(len(self.entries[0]) - 1)
        cox_aalen_binned.hazards(*self.entries, risk, self.x, levels, hazards)
        return hazards

    def masses(self, hazards: FloatArray) -> FloatArray:
        """Give what each event needs to be positive: the rise over its interval, or its rate."""
        at = 2 * self.interval_censored
        return np.append(hazards[at + 1] - hazards[at], hazards[2 * self.exact + 1])

    def value(self, hazards: FloatArray, weights: FloatArray) -> float:
        """Give the log-likelihood; -inf or NaN where the data are impossible."""
        g, exact, interval_censored = self.transformation, self.exact, self.interval_censored
        left, other = hazards[: 2 * self.n : 2], hazards[1 : 2 * self.n : 2]
        terms = -g(left)
        terms[interval_censored] += np.log(
            -np.expm1(-terms[interval_censored] - g(other[interval_censored]))
        )
        terms[exact] += np.log(other[exact] * g.derivative(left[exact]))
        terms[self.entered] += g(hazards[2 * self.n :])
        return float(weights @ terms)

    def term_derivatives(self, hazards: FloatArray) -> FloatArray:
        """Give the first, second and mixed derivatives of a subject's term in its hazards."""
        g, late = self.transformation, slice(2 * self.n, None)
        out = first, second, cross = np.zeros((3, len(hazards)))
        left = hazards[: 2 * self.n : 2]
        first[: 2 * self.n : 2], second[: 2 * self.n : 2] = (
            -g.derivative(left),
            -g.derivative(left, 2),
        )
        first[late], second[late] = g.derivative(hazards[late]), g.derivative(hazards[late], 2)

        at, (a, b) = 2 * self.exact, g.shape_parameters
        ratio = a / (1 + a * hazards[at])
        first[at] += (b - 1) * ratio
        second[at] -= (b - 1) * ratio**2
        first[at + 1], second[at + 1] = 1 / hazards[at + 1], -1 / hazards[at + 1] ** 2

        at = 2 * self.interval_censored
        low, high = hazards[at], hazards[at + 1]
        odds = 1 / np.expm1(g(high) - g(low))
        at_low, at_high, curve = -first[at], g.derivative(high), -odds * (1 + odds)
        first[at + 1], cross[at + 1] = odds * at_high, -curve * at_low * at_high
        second[at + 1] = odds * g.derivative(high, 2) + curve * at_high**2
        first[at] *= 1 + odds
        second[at] = second[at] * (1 + odds) + curve * at_low**2
        return out

    def by_hazard(self, values: FloatArray) -> FloatArray:
        return np.concatenate([values.repeat(2), values[self.entered]])

    def derivatives(
        self, params: FloatArray, levels: FloatArray, hazards: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Give the gradient and the Hessian in the flattened levels, then β."""
        size = levels.size + len(params)
        gradient, half = np.zeros(size), np.zeros((size, size))
        first, second, cross = self.term_derivatives(hazards) * self.by_hazard(weights)
        risk = self.risk(params)
        cox_aalen_binned.derivatives(
            *self.entries, risk, self.x, levels, self.z, first, second, cross, gradient, half
        )
        return gradient, half + half.T

    def scores(self, params: FloatArray, levels: FloatArray, directions: FloatArray) -> FloatArray:
        """Give each subject's score along each column of `directions`."""
        risk = self.risk(params)
        first = self.term_derivatives(self.hazards(risk, levels))[0]
        scores = np.empty((directions.shape[1], self.n))
        for score, direction in zip(scores, directions.T, strict=True):
            change = self.hazards(risk, direction[: levels.size].reshape(levels.shape).copy())
            change += self.hazards(risk * (self.z @ direction[levels.size :]), levels)
            change *= first
            score[:] = change[: 2 * self.n : 2] + change[1 : 2 * self.n : 2]
            score[self.entered] += change[2 * self.n :]
        return scores.T
