"""Sums of the induced risks, in time that is linear in the subjects and the event times.

Between two visits, a subject's marker has a mean and a variance that are smooth in time. So each
range is cut at the visits, and then into *pieces* on panels that are halved until a few of their
times interpolate the risk.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from statsurv._typing import FloatArray, IntArray
from statsurv.estimation import panels
from statsurv.estimation.measurement_error.calibration import Calibration
from statsurv.estimation.predictor import Stepwise
from statsurv.estimation.time_terms.interpolation import Interpolation
from statsurv.estimation.time_terms.risks import LARGEST_ETA, Ranges, RunningRisks

NODES, CHECKED = 12, 5  # times of a panel
TOL = 1e-9  # relative, at the times that are checked, for the largest effect
WIDEST = 4.0  # of a panel, over the stretch between visits, before interpolation is even tried


@dataclass(frozen=True)
class Pieces:
    """Panel after panel, each piece's range and the latest measurement that it uses."""

    range: IntArray
    measurement: IntArray
    first: IntArray  # (panels + 1,) the pieces of each panel
    nodes: IntArray  # (panels, NODES) ticks
    sums: panels.Ranges

    @classmethod
    def of(cls, calibration: Calibration, subject: IntArray, ranges: Ranges, effect: float) -> Self:
        """Find pieces that are accurate for coefficients of the marker up to ±`effect`."""
        assert calibration.times is not None
        times, found = calibration.times[ranges.ticks], []
        starts = np.flatnonzero(ranges.opens)
        parts = _between_visits(calibration, subject, ranges)
        parts = parts[:, np.argsort(parts[2], kind="stable")]
        by_stratum = np.split(parts, parts[2].searchsorted(starts[1:]), axis=1)
        waiting = list(zip(starts, [*starts[1:], len(times)], by_stratum, strict=True))
        while waiting:
            begin, end, parts = waiting.pop()
            if not parts.size:
                continue
            _, measurement, lo, hi = parts
            is_done = (end - begin <= NODES) | (WIDEST * (hi - lo) >= end - begin)
            if is_done.any():
                panel, ticks = panels.Panel.of(times[begin:end], NODES), ranges.ticks[begin:end]
                if end - begin > NODES:
                    is_done[is_done] = _is_accurate(
                        calibration, measurement[is_done], panel, ticks, effect
                    )
            if is_done.any():
                own = parts[:, is_done]
                own[2:] = own[2:].clip(begin, end) - begin
                found.append((np.arange(begin, end), ticks[panel.chosen], panel.weights, own))
            if not is_done.all():
                parts, middle = parts[:, ~is_done], begin + panels.halve(times[begin:end])
                waiting.append((begin, middle, parts[:, parts[2] < middle]))
                waiting.append((middle, end, parts[:, parts[3] > middle]))
        return cls._joined(found)

    @classmethod
    def _joined(cls, found: list[tuple[IntArray, IntArray, FloatArray, IntArray]]) -> Self:
        none = np.zeros((4, NODES), dtype=np.intp)
        empty = none[0, :0], none[0], np.empty((0, NODES)), none[:, :0]
        points, nodes, weights, parts = zip(*found or [empty], strict=True)
        counts = [one.shape[1] for one in parts]
        range_, measurement, begin, end = np.hstack(parts)
        ends = np.repeat(np.arange(len(counts)), counts), begin, end
        sizes = np.array([len(one) for one in points])
        sums = panels.Ranges.of(np.concatenate(points), sizes, np.vstack(weights), ends)
        return cls(range_, measurement, np.cumsum([0, *counts]), np.array(nodes), sums)

    def moments(self, calibration: Calibration) -> FloatArray:
        """Give the marker's mean and variance at the nodes: (2, pieces, NODES)."""
        out = np.empty((2, len(self.range), NODES))
        for begin, end, ticks in zip(self.first, self.first[1:], self.nodes, strict=False):
            out[:, begin:end] = calibration.moments_after(self.measurement[begin:end], ticks)
        return out


def _between_visits(calibration: Calibration, subject: IntArray, ranges: Ranges) -> IntArray:
    """Cut the ranges at visits. The rows give each part's range, measurement, `lo` and `hi`."""
    first, seen = calibration.measurements.first, calibration.seen
    used = np.flatnonzero(ranges.lo < ranges.hi)
    own = subject[ranges.row[used]]
    run, measurement = panels.expand_runs(first[own], np.diff(first)[own])
    range_, stratum = used[run], ranges.opens.cumsum()
    size = calibration.basis.shape[1] + 1
    ordered = stratum * size + ranges.ticks
    lo, hi = ranges.lo[range_], ranges.hi[range_]
    begin = ordered.searchsorted(stratum[lo] * size + seen[measurement], "right").clip(lo, hi)
    end = np.where(np.diff(run, append=-1) == 0, np.roll(begin, -1), hi)
    return np.array([range_, measurement, begin, end], dtype=np.intp)[:, begin < end]


def _is_accurate(
    calibration: Calibration,
    measurements: IntArray,
    panel: panels.Panel,
    ticks: IntArray,
    effect: float,
) -> FloatArray:
    """Compare the interpolated risk with the exact one, at times that are not nodes."""
    others = np.delete(np.arange(len(ticks)), panel.chosen)
    checked = others[np.linspace(0, len(others) - 1, CHECKED).astype(int)]
    mean, variance = calibration.moments_after(
        measurements, ticks[np.append(panel.chosen, checked)]
    )
    worst = np.zeros(len(measurements))
    for beta in (-effect, effect):
        eta = beta * mean + beta**2 / 2 * variance
        risk = np.exp(eta - eta.max(axis=1, keepdims=True))
        error = risk[:, :NODES] @ panel.weights[checked].T - risk[:, NODES:]
        worst = np.maximum(worst, np.abs(error).max(axis=1) - TOL * risk.min(axis=1))
    return worst <= 0


class Layouts:
    """The pieces for each set of ranges, which nearby mixed models share.

    Derivatives in the mixed model are differences, in which the same pieces' errors cancel.
    """

    def __init__(self, calibration: Calibration, subject: IntArray, spread: float) -> None:
        self.calibration, self.subject, self.spread = calibration, subject, spread
        self._latest: dict[tuple[int, float], Pieces] = {}

    def bound(self, effect: float) -> float:
        """Round the size of a coefficient up, so that most steps of a fit keep their pieces."""
        size = np.clip(abs(np.nan_to_num(effect)) * self.spread, 2.0, 64.0)
        return float(2 ** np.ceil(np.log2(size)) / self.spread)

    def pieces(self, ranges: Ranges, bound: float) -> Pieces:
        parts = ranges.row, ranges.lo, ranges.hi, ranges.ticks, ranges.opens
        key = hash(tuple(one.tobytes() for one in parts)), bound
        found = self._latest.get(key) or Pieces.of(self.calibration, self.subject, ranges, bound)
        self._latest = {key: found}
        return found


@dataclass
class InducedInterpolation(Interpolation):
    """The marker's moments do not depend on the coefficients, so they are found once."""

    calibration: Calibration
    layouts: Layouts
    covariates: Stepwise
    ranges: Ranges
    event_rows: IntArray
    event_ticks: IntArray
    _latest: tuple[float, Pieces, FloatArray] | None = None

    def risks(self, params: FloatArray) -> RunningRisks:
        bound, latest = self.layouts.bound(params[0]), self._latest
        if latest is None or latest[0] != bound:
            pieces = self.layouts.pieces(self.ranges, bound)
            self._latest = latest = bound, pieces, pieces.moments(self.calibration)
        return _InducedRisks(*latest[1:], self.covariates, self.ranges, params)

    @cached_property
    def _at_events(self) -> FloatArray:
        return self.calibration.at_pairs(self.layouts.subject[self.event_rows], self.event_ticks)

    def events(self, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        (mean, variance), effect = self._at_events, params[0]
        x, offset = self.covariates.x[self.event_rows], self.covariates.offset[self.event_rows]
        eta = effect * (mean + effect / 2 * variance) + x @ params[1:] + offset
        return eta, np.column_stack([mean + effect * variance, x])

    def event_curvature(self, weights: FloatArray) -> FloatArray:
        return _in_corner(weights @ self._at_events[1], self.covariates.n_params + 1)


def _in_corner(value: FloatArray | float, size: int) -> FloatArray:
    matrix = np.zeros((size, size))
    matrix[0, 0] = value
    return matrix


class _InducedRisks(RunningRisks):
    def __init__(
        self,
        pieces: Pieces,
        moments: FloatArray,
        covariates: Stepwise,
        ranges: Ranges,
        params: FloatArray,
    ) -> None:
        (self.mean, self.variance), self.effect = moments, params[0]
        self.pieces, self.shape = pieces, (len(ranges.row), len(ranges.ticks))
        self.x = covariates.x[ranges.row]
        rest = self.x @ params[1:] + covariates.offset[ranges.row]
        eta = self.variance * (self.effect / 2)
        eta += self.mean
        eta *= self.effect
        eta += rest[pieces.range, None]
        self.risk = np.exp(np.minimum(eta, LARGEST_ETA, out=eta), out=eta)

    @property
    def _slope(self) -> FloatArray:
        """The derivative of η in the marker's coefficient."""
        return self.mean + self.effect * self.variance

    def _by_range(self, *factors: FloatArray) -> FloatArray:
        totals = np.einsum(",".join(["pk"] * len(factors)) + "->p", *factors)
        return np.bincount(self.pieces.range, totals, self.shape[0])

    def _by_column(self, cells: FloatArray, weights: FloatArray) -> FloatArray:
        return self.pieces.sums.spread(cells * weights[self.pieces.range, None], self.shape[1])

    def times(self, values: FloatArray) -> FloatArray:
        out = np.empty((self.shape[0], values.shape[1]))
        for k, column in enumerate(values.T):
            out[:, k] = self._by_range(self.risk, self.pieces.sums.sums(column))
        return out

    def transposed_times(self, weights: FloatArray) -> FloatArray:
        out = np.empty((self.shape[1], weights.shape[1]))
        for k, column in enumerate(weights.T):
            out[:, k] = self._by_column(self.risk, column)
        return out

    def ever_added(self, weights: FloatArray) -> FloatArray:
        cells = self.risk * weights[self.pieces.range, None]
        return self.pieces.sums.from_opening.spread(cells, self.shape[1])

    def by_row(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        cells = self.risk * self.pieces.sums.sums(values)
        total = self._by_range(cells)
        return total, np.column_stack([self._by_range(cells, self._slope), self.x * total[:, None]])

    def by_time(self, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        marker = self._by_column(self.risk * self._slope, weights)
        others = self.transposed_times(self.x * weights[:, None])
        return self._by_column(self.risk, weights), np.column_stack([marker, others])

    def outer(self, weights: FloatArray, values: FloatArray) -> FloatArray:
        cells, slope = self.risk * self.pieces.sums.sums(values), self._slope
        outer = _in_corner(weights @ self._by_range(cells, slope, slope), self.x.shape[1] + 1)
        outer[0, 1:] = outer[1:, 0] = (weights * self._by_range(cells, slope)) @ self.x
        outer[1:, 1:] = (self.x.T * (weights * self._by_range(cells))) @ self.x
        return outer

    def curvature(self, weights: FloatArray, values: FloatArray) -> FloatArray:
        totals = self._by_range(self.risk, self.pieces.sums.sums(values), self.variance)
        return _in_corner(weights @ totals, self.x.shape[1] + 1)
