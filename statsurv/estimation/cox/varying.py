"""The matrix of risks for a predictor that changes at every jump, and the choice of a kind."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from statsurv._progress import slowly
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.cox.exposure import Derivatives, Exposure, Sweep
from statsurv.estimation.cox.risk_sets import RiskSets
from statsurv.estimation.predictor import Block, Predictor, Stepwise, Varying
from statsurv.estimation.time_terms.interpolation import interpolates, interpolation
from statsurv.estimation.time_terms.risks import Ranges

LARGEST_ETA = 250.0  # so that the square of a total is in range too
MOST_CANCELLED = 1e8  # times what is left of a sum


def exposures(
    sets: RiskSets, predictor: Predictor, weights: FloatArray
) -> Callable[[FloatArray], Exposure]:
    """Give the matrix as a function of the coefficients. `weights` has a value for each row."""
    if isinstance(predictor, Stepwise):
        return Sweep(sets, predictor, weights).at
    assert isinstance(predictor, Varying)
    ranges = Ranges(np.arange(len(weights)), sets.lo, sets.hi, sets.ticks, sets.opens)
    exact = partial(_VaryingExposure, sets, ranges, predictor, weights)
    if interpolates(predictor, len(weights), sets.n_jumps, int(sets.opens.sum())):
        return _Interpolation(sets, ranges, predictor, weights, exact).at
    return exact


class _Interpolation:
    """A predictor, laid out for running sums."""

    def __init__(
        self,
        sets: RiskSets,
        ranges: Ranges,
        predictor: Varying,
        weights: FloatArray,
        exact: Callable[[FloatArray], Exposure],
    ) -> None:
        self.sets, self.weights, self.exact = sets, weights, exact
        self.predictor = interpolation(predictor, ranges, sets.events, sets.ticks[sets.event_jump])
        self.has_event = sets.by_jump(weights[sets.events]) > 0

    def at(self, params: FloatArray) -> Exposure:
        """Interpolate, unless the sums would overflow or cancel."""
        event_eta, event_x = self.predictor.events(params)
        if np.abs(event_eta).max(initial=0.0) < LARGEST_ETA:
            with np.errstate(over="ignore", invalid="ignore"):
                found = _InterpolatedExposure(self, params, event_eta, event_x)
            if found.is_accurate:
                return found
        return self.exact(params)


class _InterpolatedExposure(Exposure):
    """Every product takes a few passes over the rows and the jumps."""

    def __init__(
        self, layout: _Interpolation, params: FloatArray, event_eta: FloatArray, event_x: FloatArray
    ) -> None:
        self.layout, self.sets, self.level, self.event_eta = layout, layout.sets, 0.0, event_eta
        self.risks, self._event_x = layout.predictor.risks(params), event_x
        self.total, self.moment = self.risks.by_time(layout.weights)
        self.is_accurate = bool((self.total < np.exp(LARGEST_ETA)).all())
        if (added := self.risks.ever_added(layout.weights)) is not None:
            lost = ~(added <= MOST_CANCELLED * self.total)
            self.is_accurate &= not (lost & layout.has_event).any()
            self.total[lost], self.moment[lost] = 0.0, 0.0  # as where all weights are 0

    @property
    def event_x(self) -> FloatArray:
        return self._event_x

    def times(self, values: FloatArray) -> FloatArray:
        return self.risks.times(values)

    def compensator_scores(self, hazard: FloatArray, hazard_mean: FloatArray) -> FloatArray:
        return self.risks.times(hazard_mean) - self.risks.by_row(hazard)[1]

    def derivatives(self, hazard: FloatArray, efron_correction: FloatArray | None) -> Derivatives:
        weights, x = self.layout.weights, self.event_x
        observed, outer = weights[self.sets.events], self.risks.outer(weights, hazard)
        if efron_correction is not None:
            spared = observed * self.at_own_event(efron_correction)
            observed, outer = observed + spared, outer - (x.T * spared) @ x
        curvature = self.layout.predictor.event_curvature(observed)
        curvature = curvature - self.risks.curvature(weights, hazard)
        return Derivatives(observed @ x - hazard @ self.moment, outer, curvature)


class _VaryingExposure(Exposure):
    """η changes at every jump, so every product evaluates it again, a block at a time."""

    def __init__(
        self,
        sets: RiskSets,
        ranges: Ranges,
        predictor: Varying,
        weights: FloatArray,
        params: FloatArray,
    ) -> None:
        self.sets, self.predictor, self.params, self.weights = sets, predictor, params, weights
        self.tiles, m, p = ranges.tiles, sets.n_jumps, len(params)
        self._is_event = np.zeros(len(weights), dtype=bool)
        self._is_event[sets.events] = True
        self.total, self.moment = np.zeros(m), np.zeros((m, p))
        level = np.full(m, -np.finfo(float).max)
        eta, x = np.empty(len(weights)), np.empty((len(weights), p))
        for rows, jumps, block in self._blocks():
            own, cells = self._event_cells(rows, jumps), np.zeros_like(block.eta)
            cells[own] = 1.0
            eta[rows[own[0]]], x[rows] = block.eta[own], block.by_row(cells)
            raised = np.maximum(level[jumps], block.eta.max(axis=0))
            shrink = np.exp(level[jumps] - raised)
            level[jumps] = raised
            cells = _exp_above(block, raised)
            cells *= weights[rows, None]
            self.total[jumps] = self.total[jumps] * shrink + cells.sum(axis=0)
            self.moment[jumps] = self.moment[jumps] * shrink[:, None] + block.by_time(cells)
        self.level = self._level = level
        self.event_eta, self._event_x = eta[sets.events] - level[sets.event_jump], x[sets.events]

    def _blocks(self) -> Iterator[tuple[IntArray, slice, Block]]:
        """Evaluate η on each tile, with -inf where a row is not at risk."""
        sets = self.sets
        for rows, jumps in slowly(self.tiles):
            block = self.predictor.block(self.params, rows, sets.ticks[jumps])
            lo, hi = sets.lo[rows, None] - jumps.start, sets.hi[rows, None] - jumps.start
            entered, staying = lo.max(), hi.min()
            early: BoolArray = np.arange(entered) < lo
            late: BoolArray = np.arange(staying, block.eta.shape[1]) >= hi
            block.eta[:, :entered][early] = -np.inf
            block.eta[:, staying:][late] = -np.inf
            yield rows, jumps, block

    def _event_cells(self, rows: IntArray, jumps: slice) -> tuple[IntArray, IntArray]:
        among = np.flatnonzero(self._is_event[rows])
        return among, self.sets.hi[rows[among]] - 1 - jumps.start

    @property
    def event_x(self) -> FloatArray:
        return self._event_x

    def times(self, values: FloatArray) -> FloatArray:
        out = np.zeros((len(self.weights), values.shape[1]))
        for rows, jumps, block in self._blocks():
            out[rows] = _exp_above(block, self._level[jumps]) @ values[jumps]
        return out

    def compensator_scores(self, hazard: FloatArray, hazard_mean: FloatArray) -> FloatArray:
        out = np.zeros((len(self.weights), len(self.params)))
        for rows, jumps, block in self._blocks():
            cells = _exp_above(block, self._level[jumps])
            out[rows] = cells @ hazard_mean[jumps] - block.by_row(cells * hazard[jumps])
        return out

    def derivatives(self, hazard: FloatArray, efron_correction: FloatArray | None) -> Derivatives:
        p, by_row = len(self.params), np.zeros(len(self.weights))
        by_row[self.sets.events] = (
            0.0 if efron_correction is None else self.at_own_event(efron_correction)
        )
        score, outer, curvature = np.zeros(p), np.zeros((p, p)), np.zeros((p, p))
        for rows, jumps, block in self._blocks():
            own, cells = self._event_cells(rows, jumps), _exp_above(block, self._level[jumps])
            events = rows[own[0]]
            cells *= hazard[jumps]
            cells[own] -= by_row[events]
            cells *= self.weights[rows, None]
            outer += block.outer(cells)
            cells[own] -= self.weights[events]
            score -= block.by_row(cells).sum(axis=0)
            curvature -= block.curvature(cells)
        return Derivatives(score, outer, curvature)


def _exp_above(block: Block, level: FloatArray) -> FloatArray:
    block.eta -= level
    return np.exp(block.eta, out=block.eta)
