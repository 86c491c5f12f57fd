"""How each subject's log-likelihood depends on its cumulative hazards, at the fit.

A residual is the derivative of that log-likelihood as the hazards are scaled up. It has mean 0
under any kind of censoring, and for Cox's model with exact times it is the martingale residual.
"""

from dataclasses import replace
from functools import cached_property, reduce
from itertools import accumulate, pairwise

import numpy as np
from scipy.linalg import block_diag

from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.censoring.weights import CensoringWeights
from statsurv.estimation.cox.fine_gray import FineGrayEstimate
from statsurv.estimation.hazard import UNKNOWN, HazardEstimate
from statsurv.estimation.predictor import Stepwise
from statsurv.inference.diagnostics.episodes import N_STAGES, BaselineGrid, Episodes, split_episodes

ENTRY, LEFT, RIGHT = range(N_STAGES)  # the ends of the stages


def censoring_weights(estimate: HazardEstimate) -> list[CensoringWeights]:
    """Give the weights with which subjects stay at risk after a competing or terminal event."""
    return estimate.censoring_weights() if isinstance(estimate, FineGrayEstimate) else []


def staying(weights: list[CensoringWeights]) -> BoolArray:
    """Mark the rows after whose end they do."""
    return reduce(np.logical_or, (one.after.lo < one.after.hi for one in weights))


class Fitted:
    """A fit's episodes and derivatives. Tables are (subjects, causes, stages)."""

    def __init__(self, estimate: HazardEstimate) -> None:
        if estimate.problem.barrier:
            raise ValueError(
                "Hardly anyone is censored at the end, so the fit lies where the total incidence "
                "reaches 1, and its residuals do not have mean 0. To check the model, fit it with "
                "an earlier horizon=, or censor the last visits."
            )
        self.estimate, self.problem = estimate, estimate.problem
        self.follow_up = follow_up = self.problem.follow_up
        self.n_causes = len(estimate.baselines)
        self.grids = [BaselineGrid(baseline, follow_up) for baseline in estimate.baselines]
        ends = accumulate((len(one.jumps) for one in estimate.baselines), initial=0)
        self.jumps = [slice(*pair) for pair in pairwise(ends)]  # each cause's, among all
        self._one_cox = self.n_causes == 1 and self.problem.transformations[0].is_identity
        self.is_linear = self._one_cox and not follow_up.interval_censored.any()  # in cumhaz
        # Which causes each subject's event may have had.
        self.possible: BoolArray = ~follow_up.censored[:, None]
        if (cause := self.problem.cause) is not None:
            own = cause[:, None] == np.arange(self.n_causes)
            self.possible = self.possible & (own | (cause == UNKNOWN)[:, None])
        self.censoring_weights = censoring_weights(estimate)
        self.episodes = [self._split(k) for k in range(self.n_causes)]

    def events(self, cause: int) -> BoolArray:
        """Mark the rows that end in an exact event of a cause."""
        if self.problem.cause is None:
            return self.follow_up.event
        return self.follow_up.event & self.follow_up.by_row(self.problem.cause == cause)

    def _split(self, k: int) -> Episodes:
        predictor, params = self.problem.predictors[k], self.estimate.params
        # Cox's likelihood ignores the time before entry, where a varying η may not even exist.
        before_entry = isinstance(predictor, Stepwise) or not self._one_cox
        follow_up = self.follow_up
        if self.censoring_weights:  # the time after a competing event becomes the last stage
            stays = staying(self.censoring_weights)
            follow_up = replace(follow_up, stop=np.where(stays, follow_up.never, follow_up.stop))
        return split_episodes(
            follow_up,
            self.grids[k],
            predictor,
            params[self.problem.columns[k]],
            self.events(k),
            before_entry=before_entry,
        )

    @cached_property
    def influence(self) -> FloatArray:
        """On the coefficients."""
        return self.estimate.influence()

    @cached_property
    def is_inexact(self) -> BoolArray:
        """Mark the jumps at which no event was seen exactly."""
        each = zip(self.episodes, self.grids, strict=True)
        return np.concatenate(
            [~np.isin(np.flatnonzero(~grid.is_origin), one.hi[one.event]) for one, grid in each]
        )

    def weighted_derivative(self, cause: int) -> FloatArray:
        """Give the `derivative` on each episode, times its subject's weight."""
        episodes = self.episodes[cause]
        return (
            self.problem.weights[episodes.subject]
            * self.derivative[episodes.subject, cause, episodes.stage]
        )

    @cached_property
    def jump_scores(self) -> FloatArray:
        """The coefficients' score for each unit of each jump, without events: (jumps, params)."""
        parts = []
        for k, (episodes, grid) in enumerate(zip(self.episodes, self.grids, strict=True)):
            terms = episodes.gradient * (self.weighted_derivative(k) * episodes.rate)[:, None]
            parts.append(grid.add_up(episodes, terms))
        return block_diag(*parts)

    @cached_property
    def stage_cumhaz(self) -> FloatArray:
        """The cumulative hazard at the end of each stage."""
        n = self.follow_up.n_subjects
        by_stage = [np.bincount(one.slot, one.cumhaz, n * N_STAGES) for one in self.episodes]
        return np.stack([one.reshape(n, N_STAGES) for one in by_stage], axis=1).cumsum(axis=2)

    def _transformed(self, order: int) -> FloatArray:
        causes = zip(self.problem.transformations, self.stage_cumhaz.swapaxes(0, 1), strict=True)
        return np.stack([g.derivative(x, order) if order else g(x) for g, x in causes], axis=1)

    @cached_property
    def hazards(self) -> FloatArray:
        """G of `stage_cumhaz`, and infinite beyond an infinite jump."""
        hazards, follow_up = self._transformed(0), self.follow_up
        for k, baseline in enumerate(self.estimate.baselines):
            if baseline.falls is not None:
                falls = baseline.falls[follow_up.stratum] <= follow_up.times[follow_up.right]
                hazards[falls & follow_up.interval_censored, k, RIGHT] = np.inf
            elif self.n_causes > 1:
                # Nothing bounds the jump after the last subject known to have escaped this cause.
                last = np.zeros(follow_up.n_strata, dtype=np.intp)
                escaped = follow_up.censored | self.possible[:, k]
                np.maximum.at(last, follow_up.stratum[escaped], follow_up.left[escaped])
                falls = self.possible[:, k] & (follow_up.right > last[follow_up.stratum])
                hazards[falls, k, RIGHT] = np.inf
        return hazards

    def _survival_gradient(self, subjects: BoolArray, end: int) -> FloatArray:
        """Differentiate log(1 - Σ F_k) in the hazards."""
        gradient = np.zeros_like(self.hazards)
        if self.n_causes == 1:
            gradient[subjects, :, end] = -1.0
        else:
            left = np.exp(-self.hazards[subjects, :, end])
            gradient[subjects, :, end] = -left / (left.sum(axis=1) - (self.n_causes - 1))[:, None]
        return gradient

    @cached_property
    def _gradients(self) -> tuple[FloatArray, FloatArray]:
        """Differentiate the log-probabilities of what was seen, and of entering, in the hazards.

        Exact events are left out. Both probabilities are sums of terms ±exp(-hazard).
        """
        follow_up, inside = self.follow_up, self.follow_up.interval_censored
        seen = self._survival_gradient(follow_up.censored, LEFT)
        possible, hazards = self.possible[inside], self.hazards[inside]
        low = np.where(possible, hazards[:, :, LEFT], np.inf)
        left = np.exp(low.min(axis=1, keepdims=True) - low)
        width = hazards[:, :, RIGHT] - hazards[:, :, LEFT]
        left /= (left * -np.expm1(-width)).sum(axis=1, keepdims=True)
        seen[inside, :, LEFT], seen[inside, :, RIGHT] = -left, left * np.exp(-width)
        return seen, self._survival_gradient(np.ones_like(inside), ENTRY)

    @cached_property
    def _exact(self) -> BoolArray:
        """Mark the cumulative hazard at an exact event."""
        exact = self.possible & self.follow_up.exact[:, None]
        return exact[:, :, None] & (np.arange(N_STAGES) == LEFT)

    @cached_property
    def _hazard_gradient(self) -> FloatArray:
        seen, entering = self._gradients
        return seen - entering - self._exact

    @property
    def hazard_derivative(self) -> FloatArray:
        """The derivative of the log-likelihood in the hazard gained during each stage."""
        return _by_stage(self._hazard_gradient, 2)

    @cached_property
    def derivative(self) -> FloatArray:
        """The derivative of the log-likelihood in the `cumhaz` gained during each stage."""
        first, second = self._transformed(1), self._transformed(2)
        return _by_stage(self._hazard_gradient * first + self._exact * second / first, 2)

    @cached_property
    def hessian(self) -> FloatArray:
        """The derivative of `derivative`: (subjects, causes, stages, causes, stages)."""
        first, second, third = (self._transformed(order) for order in (1, 2, 3))
        seen, entering = (gradient * first for gradient in self._gradients)
        hessian = np.einsum("iks,ilt->ikslt", entering, entering)
        hessian -= np.einsum("iks,ilt->ikslt", seen, seen)
        own = (entering - seen) * first + self._hazard_gradient * second
        own += self._exact * (third / first - (second / first) ** 2)
        np.einsum("iksks->iks", hessian)[...] += own
        return _by_stage(_by_stage(hessian, 2), 4)


def _by_stage(values: FloatArray, axis: int) -> FloatArray:
    """What is gained in one stage counts at its own end, and at all later ones."""
    return np.flip(np.flip(values, axis).cumsum(axis), axis)
