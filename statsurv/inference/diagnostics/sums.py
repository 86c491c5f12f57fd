"""Sums of residuals over parts of the follow-up, and each subject's influence on them."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from statsurv._core.multipliers import sweep
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.censoring.regression import CoxWeights
from statsurv.estimation.censoring.weights import CensoringWeights
from statsurv.estimation.cox.solution import PartialEstimate
from statsurv.estimation.linalg import invert
from statsurv.inference.diagnostics.episodes import N_STAGES, Episodes
from statsurv.inference.diagnostics.fitted import RIGHT, Fitted, staying


class ResidualSums:
    """The score for adding ε × f to one cause's linear predictor, for many functions f at once."""

    def __init__(self, fitted: Fitted, cause: int) -> None:
        if any(isinstance(one, CoxWeights) for one in fitted.censoring_weights):
            raise ValueError(
                "These tests do not allow for a Cox model of censoring. Check a fit with "
                "censoring_strata= in place of censoring=."
            )
        self.fitted, self.cause = fitted, cause
        self.grid, self.weights = fitted.grids[cause], fitted.problem.weights
        episodes = fitted.episodes[cause]
        self.before = episodes.cumhaz_at_end - episodes.cumhaz  # as each episode begins
        self._share = np.ones(len(episodes.row))
        self.episodes = self._with_efron(episodes) if fitted.problem.efron else episodes
        self._derivative = fitted.derivative[:, cause].ravel()[self.episodes.slot] * self._share
        # Each censoring curve of a Fine-Gray fit has its own copy of the grid, which it weights.
        self._copy, cumulatives = np.zeros_like(self.episodes.row), [self.grid.cumulative]
        for number, group in enumerate(fitted.censoring_weights, start=1):
            own = (self.episodes.stage == RIGHT) & staying([group])[self.episodes.row]
            self._copy[own] = number
            self._derivative[own] = -group.of_subject[self.episodes.subject[own]]
            cumulatives.append(self.grid.weighted(_of_jump(group)))
        self._cumulative = np.concatenate(cumulatives)
        self._weighted_derivative = self.weights[self.episodes.subject] * self._derivative
        self._gradient = self.episodes.gradient.T * self._weighted_derivative
        causes = () if fitted.is_linear else range(fitted.n_causes)
        self._slots, slot = np.unique(self.episodes.slot, return_inverse=True)
        self._by_slot = _adding(slot, np.ones(len(slot)), len(self._slots))
        self._couplings = [self._coupling(other) for other in causes]

    def _with_efron(self, episodes: Episodes) -> Episodes:
        """Add an episode that takes back the part of its own jump which a tied event is spared."""
        estimate = self.fitted.estimate
        assert isinstance(estimate, PartialEstimate)
        expected, events = estimate.expected(), np.flatnonzero(episodes.event)
        whole = np.bincount(episodes.row, episodes.cumhaz * (episodes.stage > 0), len(expected))
        last = episodes.take(events)
        cumhaz = last.rate * self.grid.jumps[last.hi]
        self._share = np.append(self._share, (expected - whole)[last.row] / cumhaz)
        self.before = np.append(self.before, episodes.cumhaz_at_end[events] - cumhaz)
        return episodes.join(replace(last, lo=last.hi - 1, cumhaz=cumhaz, event=~last.event))

    def _coupling(self, other: int) -> tuple[sparse.csr_array, FloatArray]:
        """Differentiate each slot's derivative in a cause's jumps (as steps) and coefficients."""
        episodes, n_positions = self.fitted.episodes[other], len(self.fitted.grids[other].ticks)
        subject, stage = np.divmod(self._slots, N_STAGES)
        hessian = (
            self.fitted.hessian[subject, self.cause, stage, other] * self.weights[subject, None]
        )
        theirs = (subject[:, None] * N_STAGES + np.arange(N_STAGES)).ravel()
        ours = np.arange(len(subject)).repeat(N_STAGES)
        shape = (len(self.weights) * N_STAGES, len(subject))
        by_episode = sparse.csr_array((hessian.ravel(), (theirs, ours)), shape)[episodes.slot]
        ends = np.append(episodes.hi, episodes.lo), np.tile(np.arange(len(episodes.row)), 2)
        signed = np.append(episodes.rate, -episodes.rate)
        steps = sparse.csr_array((signed, ends), (n_positions, len(episodes.row)))
        return steps @ by_episode, (episodes.gradient.T * episodes.cumhaz) @ by_episode

    def __call__(
        self, value: FloatArray | float, clock: FloatArray, limit: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Take f as `value` on each episode while the positions' `clock` is within `limit`.

        `limit` is (episodes, functions), or broadcasts to it. Give each subject's residuals, and
        the derivative of their weighted total in its weight, which allows for the fit.
        """
        fitted, episodes, width = self.fitted, self.episodes, limit.shape[-1]
        cumhaz, residual = (
            np.zeros((len(episodes.row), width)),
            np.zeros((len(self.weights), width)),
        )
        copies = np.zeros((1 + len(fitted.censoring_weights), len(clock), width))
        sweep(
            episodes.subject,
            episodes.lo + self._copy * len(clock),
            episodes.hi + self._copy * len(clock),
            episodes.event * value,
            episodes.rate * value,
            self._derivative,
            self.weights,
            self._cumulative,
            np.tile(clock, len(copies)),
            np.broadcast_to(limit, cumhaz.shape),
            np.zeros(width, dtype=np.intp),
            cumhaz,
            residual,
            copies.reshape(-1, width),
        )
        direct = self.grid.from_steps(copies[0])
        loadings = np.zeros((fitted.jumps[-1].stop, width))
        loadings[fitted.jumps[self.cause]] = direct
        columns, gradient = fitted.problem.columns, np.zeros((len(fitted.estimate.params), width))
        gradient[columns[self.cause]] = self._gradient @ cumhaz
        if self._couplings:
            by_slot = self._by_slot @ cumhaz
            for k, (on_steps, on_params) in enumerate(self._couplings):
                loadings[fitted.jumps[k]] += fitted.grids[k].from_steps(on_steps @ by_slot)
                gradient[columns[k]] += on_params @ by_slot
        influence = fitted.influence @ gradient
        for number, group in enumerate(fitted.censoring_weights, start=1):
            after_competing = self.grid.from_steps(copies[number]) * _of_jump(group)[:, None]
            loadings += after_competing
            own = self._weighted_derivative * (self._copy == number)
            by_row = _adding(episodes.subject, own, len(self.weights)) @ cumhaz
            by_jump = after_competing * fitted.estimate.baselines[0].jumps[:, None]
            influence[group.members] -= group.effect(by_row, by_jump)
        if fitted.is_inexact.any():
            loadings -= self._noise(direct, loadings, gradient)
        influence += fitted.estimate.baseline_influence(loadings)
        influence += residual
        return residual, influence

    def _noise(self, direct: FloatArray, loadings: FloatArray, gradient: FloatArray) -> FloatArray:
        """Give the part of the loadings that has mean 0, on jumps that only intervals place.

        It is the efficient score for f at each jump. Such jumps are too erratic for it to fade,
        so keeping it would count the residuals' own variance twice.
        """
        fitted = self.fitted
        along = gradient + fitted.estimate.baseline_jacobian(loadings).T
        noise = fitted.jump_scores @ (invert(fitted.estimate.information()) @ along)
        noise[fitted.jumps[self.cause]] += direct
        return noise * fitted.is_inexact[:, None]


def _of_jump(weights: CensoringWeights) -> FloatArray:
    """Give each jump's part of the weights, with 0 where nobody stays."""
    after = weights.after
    opened = np.zeros(after.n_jumps + 1, dtype=np.intp)
    np.add.at(opened, after.lo, 1)
    np.subtract.at(opened, after.hi, 1)
    return np.exp(weights.log_of_jump) * (np.cumsum(opened)[-2::-1] > 0)


def _adding(group: IntArray, weights: FloatArray, size: int) -> sparse.csc_array:
    """Make the matrix that adds up weighted rows by group."""
    return sparse.csc_array((weights, group, np.arange(len(group) + 1)), (size, len(group)))
