"""Sums of residuals over parts of the follow-up, and each subject's influence on them."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from statsurv._core.multipliers import sweep
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.cox.solution import PartialEstimate
from statsurv.estimation.linalg import invert
from statsurv.inference.diagnostics.fitted import RIGHT, Fitted
from statsurv.inference.diagnostics.pieces import N_STAGES, Pieces


class ResidualSums:
    """The score for adding ε × f to one cause's linear predictor, for many functions f at once."""

    def __init__(self, fitted: Fitted, cause: int) -> None:
        self.fitted, self.cause = fitted, cause
        self.ladder, self.weights = fitted.ladders[cause], fitted.problem.weights
        pieces = fitted.pieces[cause]
        self.before = pieces.reached - pieces.dose  # the subject's dose as each piece begins
        self._share = np.ones(len(pieces.row))
        self.pieces = self._with_efron(pieces) if fitted.problem.efron else pieces
        self._pull = fitted.pull[:, cause].ravel()[self.pieces.slot] * self._share
        # Each censoring curve of a Fine-Gray fit has its own copy of the ladder, which it weights.
        self._copy, climbs = np.zeros_like(self.pieces.row), [self.ladder.cumulative]
        for number, group in enumerate(fitted.lingering, start=1):
            own = (pieces.stage == RIGHT) & (group.of_row[pieces.subject] > 0)
            self._copy[own], self._pull[own] = number, -group.of_row[pieces.subject[own]]
            climbs.append(self.ladder.weighted(group.of_jump))
        self._cumulative = np.concatenate(climbs)
        self._weighted_pull = self.weights[self.pieces.subject] * self._pull
        self._slope = self.pieces.gradient.T * self._weighted_pull
        causes = () if fitted.is_linear else range(fitted.n_causes)
        self._slots, slot = np.unique(self.pieces.slot, return_inverse=True)
        self._by_slot = _adding(slot, np.ones(len(slot)), len(self._slots))
        self._couplings = [self._coupling(other) for other in causes]

    def _with_efron(self, pieces: Pieces) -> Pieces:
        """Add a piece that takes back the part of its own jump which a tied event is spared."""
        estimate = self.fitted.estimate
        assert isinstance(estimate, PartialEstimate)
        expected, events = estimate.expected(), np.flatnonzero(pieces.event)
        whole = np.bincount(pieces.row, pieces.dose * (pieces.stage > 0), len(expected))
        last = pieces.take(events)
        dose = last.rate * self.ladder.jumps[last.hi]
        self._share = np.append(self._share, (expected - whole)[last.row] / dose)
        self.before = np.append(self.before, pieces.reached[events] - dose)
        return pieces.join(replace(last, lo=last.hi - 1, dose=dose, event=~last.event))

    def _coupling(self, other: int) -> tuple[sparse.csr_array, FloatArray]:
        """Find how the pull on each slot moves with a cause's jumps (as steps) and coefficients."""
        pieces, n_positions = self.fitted.pieces[other], len(self.fitted.ladders[other].ticks)
        subject, stage = np.divmod(self._slots, N_STAGES)
        bend = self.fitted.bend[subject, self.cause, stage, other] * self.weights[subject, None]
        theirs = (subject[:, None] * N_STAGES + np.arange(N_STAGES)).ravel()
        ours = np.arange(len(subject)).repeat(N_STAGES)
        shape = (len(self.weights) * N_STAGES, len(subject))
        by_piece = sparse.csr_array((bend.ravel(), (theirs, ours)), shape)[pieces.slot]
        ends = np.append(pieces.hi, pieces.lo), np.tile(np.arange(len(pieces.row)), 2)
        signed = np.append(pieces.rate, -pieces.rate)
        steps = sparse.csr_array((signed, ends), (n_positions, len(pieces.row)))
        return steps @ by_piece, (pieces.gradient.T * pieces.dose) @ by_piece

    def __call__(
        self, value: FloatArray | float, clock: FloatArray, limit: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Take f as `value` on each piece while the positions' `clock` is within `limit`.

        `limit` is (pieces, functions), or broadcasts to it. Give each subject's residuals, and the
        derivative of their weighted total in its weight, which allows for the fit.
        """
        fitted, pieces, width = self.fitted, self.pieces, limit.shape[-1]
        dose, residual = np.zeros((len(pieces.row), width)), np.zeros((len(self.weights), width))
        copies = np.zeros((1 + len(fitted.lingering), len(clock), width))
        sweep(
            pieces.subject,
            pieces.lo + self._copy * len(clock),
            pieces.hi + self._copy * len(clock),
            pieces.event * value,
            pieces.rate * value,
            self._pull,
            self.weights,
            self._cumulative,
            np.tile(clock, len(copies)),
            np.broadcast_to(limit, dose.shape),
            np.zeros(width, dtype=np.intp),
            dose,
            residual,
            copies.reshape(-1, width),
        )
        direct = self.ladder.from_steps(copies[0])
        loadings = np.zeros((fitted.jumps[-1].stop, width))
        loadings[fitted.jumps[self.cause]] = direct
        columns, slope = fitted.problem.columns, np.zeros((len(fitted.estimate.params), width))
        slope[columns[self.cause]] = self._slope @ dose
        if self._couplings:
            by_slot = self._by_slot @ dose
            for k, (on_steps, on_params) in enumerate(self._couplings):
                loadings[fitted.jumps[k]] += fitted.ladders[k].from_steps(on_steps @ by_slot)
                slope[columns[k]] += on_params @ by_slot
        influence = fitted.influence @ slope
        for number, group in enumerate(fitted.lingering, start=1):
            lingering = self.ladder.from_steps(copies[number]) * group.of_jump[:, None]
            loadings += lingering
            own = self._weighted_pull * (self._copy == number)
            by_row = _adding(pieces.subject, own, len(self.weights)) @ dose
            by_jump = lingering * fitted.estimate.baselines[0].jumps[:, None]
            influence[group.members] -= group.effect(by_row, by_jump)
        if fitted.is_loose.any():
            loadings -= self._noise(direct, loadings, slope)
        influence += fitted.estimate.baseline_influence(loadings)
        influence += residual
        return residual, influence

    def _noise(self, direct: FloatArray, loadings: FloatArray, slope: FloatArray) -> FloatArray:
        """Give the part of the loadings that has mean 0, on jumps that only intervals place.

        It is the efficient score for f at each jump. Such jumps are too erratic for it to fade,
        so keeping it would count the residuals' own variance twice.
        """
        fitted = self.fitted
        along = slope + fitted.estimate.baseline_jacobian(loadings).T
        noise = fitted.jump_scores @ (invert(fitted.estimate.information()) @ along)
        noise[fitted.jumps[self.cause]] += direct
        return noise * fitted.is_loose[:, None]


def _adding(group: IntArray, weights: FloatArray, size: int) -> sparse.csc_array:
    """Make the matrix that adds up weighted rows by group."""
    return sparse.csc_array((weights, group, np.arange(len(group) + 1)), (size, len(group)))
