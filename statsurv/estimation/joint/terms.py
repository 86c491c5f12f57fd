"""Each subject's hazard as a few terms, however many jumps the baseline has.

exp(β θ'f(t)) is interpolated in t. A term is the hazard that one point of interpolation stands for,
at a marker of 0, and so is linear in the jumps.
"""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from scipy import sparse

from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.measurement_error.calibration import Populations
from statsurv.estimation.npmle.layout import ENTRY, Spans
from statsurv.estimation.panels import Panel, Ranges, expand_runs, halve

SIZE = 8  # points in a panel
# The largest relative error of the hazard at any time, for a marker so many SDs out. It is far less
# for most subjects, and cancels in their sums, so that the coefficients keep five digits or more.
TOLERANCE, FAR_OUT = 1e-3, 3.5
MOST_PANELS = 100
Edges = tuple[int, ...]  # between panels, as positions among the times


class Interpolation:
    """Chooses panels for some sorted times, at which the basis is (times, r)."""

    def __init__(self, times: FloatArray, basis: FloatArray) -> None:
        self.times, self.basis = times, basis
        self.panel = cache(lambda begin, end: Panel.of(times[begin:end], SIZE))

    def edges(self, effect: float, populations: Populations) -> Edges:
        """Halve the panels until each is accurate."""
        found, waiting = [len(self.times)], [(0, len(self.times))]
        for begin, end in waiting:
            if len(waiting) >= 2 * MOST_PANELS or self._suffices(begin, end, effect, populations):
                found.append(begin)
            else:
                middle = begin + halve(self.times[begin:end])
                waiting += [(begin, middle), (middle, end)]
        return tuple(sorted(found))

    def _suffices(self, begin: int, end: int, effect: float, populations: Populations) -> bool:
        if end - begin <= SIZE:
            return True
        panel, basis = self.panel(begin, end), self.basis[begin:end]
        basis = effect * (basis - basis[panel.chosen].mean(axis=0))
        for one in populations:
            loaded = basis[panel.chosen] @ one.root
            axes = FAR_OUT * one.root @ np.linalg.eigh(loaded.T @ loaded)[1]
            risk = np.exp(basis @ (one.mean[:, None] + np.hstack([axes, -axes])))
            if not np.abs(panel.weights @ risk[panel.chosen] / risk - 1).max() < TOLERANCE:
                return False
        return True

    def table(self, edges: Edges) -> tuple[FloatArray, FloatArray]:
        """Give each time's weights, and the basis at the chosen times, panel after panel."""
        panels = [(begin, self.panel(begin, end)) for begin, end in pairwise(edges)]
        chosen = np.concatenate([begin + one.chosen for begin, one in panels])
        return np.concatenate([one.weights for _, one in panels]), self.basis[chosen]


@dataclass(frozen=True)
class Pieces:
    """The ranges of points, (begin, end], that the integrals sum over, each with one row's risk.

    Each subject has one integral. After these come the probabilities of surviving to a delayed
    entry, by which the likelihood is divided.
    """

    subject: IntArray  # of each integral
    # One value for each piece.
    sum: IntArray  # twice its integral, and 1 more within the interval of an event
    row: IntArray
    begin: IntArray
    end: IntArray

    @classmethod
    def of(cls, spans: Spans, seen: FollowUp) -> "Pieces":
        is_entry = spans.role == ENTRY
        subject = np.append(np.arange(seen.n_subjects), spans.subject[is_entry])
        of_span = np.where(is_entry, seen.n_subjects + is_entry.cumsum() - 1, spans.subject)
        width, (begin, left, right) = len(seen.times), spans.ends.T
        if seen.is_long:  # a span runs on through gaps between rows
            keys = (spans.origin.cumsum() - 1) * width + spans.ticks
            stops = keys.searchsorted(seen.by_row(seen.stratum) * width + seen.stop, "right") - 1
            left = np.where(right > left, left, np.minimum(left, stops[spans.row]))
            right = np.where(right > spans.ends[:, 1], right, left)
        integral = of_span.repeat(np.diff(spans.first))
        before, within = np.flatnonzero(left > begin), np.flatnonzero(right > left)
        return cls(
            subject,
            np.append(2 * integral[before], 2 * integral[within] + 1),
            spans.row[np.append(before, within)],
            np.append(begin[before], left[within]),
            np.append(left[before], right[within]),
        )


class Terms:
    """The terms of all integrals in order, on one choice of panels."""

    def __init__(
        self,
        pieces: Pieces,
        spans: Spans,
        time: IntArray,
        interpolation: Interpolation,
        edges: Edges,
    ) -> None:
        """`time` is each point's position among the times of `interpolation`."""
        weights, self.basis = interpolation.table(edges)
        panel = np.searchsorted(edges, time, side="right") - 1
        # Strata share the panels, and each has a run of points in some of them.
        opens = spans.origin | (np.diff(panel, prepend=0) != 0)
        run, starts = opens.cumsum() - 1, np.flatnonzero(opens)
        sizes, first = np.diff(starts, append=len(time)), run[pieces.begin + 1]
        piece, own = expand_runs(first, run[pieces.end] - first + 1)
        ends = [
            (one[piece] + 1 - starts[own]).clip(0, sizes[own]) for one in (pieces.begin, pieces.end)
        ]
        weights = weights[time] * ~spans.origin[:, None]
        self.ranges = Ranges.of(np.arange(len(time)), sizes, weights, [own, *ends])
        self.row, self.n_points = pieces.row[piece], len(time)
        keys, self._block = np.unique(pieces.sum[piece] * len(starts) + own, return_inverse=True)
        bounds = SIZE * keys.searchsorted(np.arange(2 * len(pieces.subject) + 1) * len(starts))
        self.first, self.middle = bounds[::2].copy(), bounds[1::2].copy()
        self.time = np.ravel(SIZE * panel[starts[keys % len(starts)], None] + np.arange(SIZE))
        self.integral = np.repeat(np.arange(len(pieces.subject)), np.diff(self.first))

    def under(self, risk: FloatArray) -> "Hazards":
        """Give the terms as a function of the jumps, for a risk of each row."""
        n, shape = len(self.row), (len(self.time) // SIZE, len(self.row))
        pooling = sparse.csc_array((risk[self.row], self._block, np.arange(n + 1)), shape)
        return Hazards(self, pooling, pooling.T)

    def by_range(self, values: FloatArray) -> FloatArray:
        """Give each range the values of its terms."""
        return values.reshape(-1, SIZE)[self._block]


@dataclass(frozen=True)
class Hazards:
    """The linear map from the jumps to the terms' hazards."""

    terms: Terms
    pooling: sparse.sparray
    unpooling: sparse.sparray

    def __call__(self, jumps: FloatArray) -> FloatArray:
        hazards: FloatArray = self.pooling @ self.terms.ranges.sums(jumps)
        return hazards.ravel()

    def in_jumps(self, gradient: FloatArray) -> FloatArray:
        """Turn derivatives in the terms' hazards into those in the jumps."""
        of_ranges = self.unpooling @ gradient.reshape(-1, SIZE)
        return self.terms.ranges.spread(of_ranges, self.terms.n_points)
