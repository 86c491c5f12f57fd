"""The fitted coefficients, variances and baselines of the frailty model."""

from dataclasses import replace
from typing import cast

import numpy as np

from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.estimate import Settings
from statsurv.estimation.frailty.effects import Normal
from statsurv.estimation.frailty.likelihood import FrailtyLikelihood
from statsurv.estimation.frailty.problem import FrailtyProblem
from statsurv.estimation.frailty.time_scores import time_scores
from statsurv.estimation.npmle import em, newton
from statsurv.estimation.npmle.start import first_evaluation
from statsurv.estimation.random_effects.likelihood import (
    MarginalEvaluation,
    MarginalLikelihood,
    MarginalSolution,
    maximize,
)
from statsurv.estimation.random_effects.quadrature import posterior_moments
from statsurv.estimation.random_effects.solution import MarginalEstimate
from statsurv.estimation.scores import Scores, TimeBasis

NEAR_ZERO = 0.1  # of an SD


def solve_frailty(problem: FrailtyProblem, settings: Settings) -> "FrailtyEstimate":
    """Maximize the marginal likelihood. `settings` describes the coefficients alone."""
    estimate = _solve(FrailtyLikelihood(problem), settings, problem.effects.start())
    free, k = settings.free(problem.n_params), len(estimate.theta)
    if estimate.converged and (np.abs(estimate.theta) < NEAR_ZERO).any():
        # A variance of 0 has a score of 0 even where it is a minimum.
        information = np.nan_to_num(estimate.information()[-k:, -k:])
        if np.linalg.eigvalsh(information)[0] < 0:
            again = estimate.solve_from(estimate.restart(), np.append(free, np.ones(k, dtype=bool)))
            estimate = again if again.loglike > estimate.loglike else estimate
    if settings.maxiter != 0 and free.any():
        estimate.check_identified(np.pad(free, (0, k)))
    return estimate


def _solve(
    likelihood: FrailtyLikelihood, settings: Settings, theta: FloatArray, hold_theta: bool = False
) -> "FrailtyEstimate":
    beta = np.zeros(likelihood.frailty.n_params) if settings.start is None else settings.start
    free = np.append(settings.free(len(beta)), np.full(len(theta), not hold_theta))
    is_coefficient = np.arange(len(free)) < len(beta)
    method = em if settings.method == "em" else newton
    maxiter = method.MAXITER if settings.maxiter is None else settings.maxiter
    with np.errstate(all="ignore"):  # an impossible point has the value -inf, and is refused
        jumps = first_evaluation(likelihood.conditional, beta, everywhere=method is em).jumps
        likelihood = likelihood.on(likelihood.nodes and likelihood.prior_nodes(), adaptive=True)
        start = likelihood.at(np.append(beta, theta), jumps)
        if start.value == -np.inf:
            raise ValueError(
                "The likelihood cannot be computed at the start: the offset, or start_params, "
                "makes the hazards too extreme. Check their units."
            )
        if maxiter and not len(likelihood.terms.within):
            # After one step of EM, Newton's first is seldom wild. With intervals, EM would
            # spread the jumps over every point.
            start = cast(MarginalEvaluation, em.update(likelihood, start, free & is_coefficient))
        found = maximize(likelihood, start, free, maxiter, settings.tol or method.TOL, method is em)
    return FrailtyEstimate(likelihood, found)


@saved("frailty.estimate")
class FrailtyEstimate(MarginalEstimate):
    """Its `params` are the coefficients and then θ, and its baselines are those at b = 0."""

    _likelihood: FrailtyLikelihood
    _point: MarginalEvaluation

    def __init__(self, likelihood: MarginalLikelihood, found: MarginalSolution) -> None:
        assert isinstance(likelihood, FrailtyLikelihood)
        super().__init__(likelihood, found)
        self.frailty = frailty = likelihood.frailty
        self.problem = frailty.given_effects(frailty.follow_up, frailty.cluster)

    @property
    def theta(self) -> FloatArray:
        return self.params[self.frailty.n_params :]

    def likelihood(self, weights: FloatArray | None = None) -> FrailtyLikelihood:
        if weights is None:
            return FrailtyLikelihood(self.frailty)
        of_clusters = np.empty(len(self.frailty.weights))
        of_clusters[self.frailty.cluster] = weights
        return FrailtyLikelihood(replace(self.frailty, weights=of_clusters), self._likelihood)

    def restart(self) -> FloatArray:
        """Step away from a variance of 0, where the score is 0 whatever the weights are."""
        beta, first = self.params[: self.frailty.n_params], self.frailty.effects.start()
        return np.append(beta, np.where(np.abs(self.theta) < NEAR_ZERO * first, first, self.theta))

    def without_effects(self) -> "FrailtyEstimate":
        """Maximize with every variance held at 0."""
        is_coefficient = np.arange(len(self.params)) < self.frailty.n_params
        settings = Settings(start=self.params[is_coefficient])
        return _solve(self._likelihood, settings, np.zeros(len(self.theta)), hold_theta=True)

    def leading_with(self, column: int) -> "FrailtyEstimate":
        """Give the same fit with this correlated effect first, so that its SD is a parameter."""
        frailty = self.frailty
        order = np.roll(np.arange(frailty.effects.dim), -column)
        design = frailty.design[:, order]
        effects = Normal.correlated(design)
        root = np.linalg.solve(effects.basis, frailty.effects.loadings(self.theta)[order])
        theta = np.transpose(np.linalg.qr(root.T, mode="r"))[effects.entries]
        likelihood = FrailtyLikelihood(replace(frailty, design=design, effects=effects))
        params = np.append(self.params[: frailty.n_params], theta)
        with np.errstate(all="ignore"):
            point = likelihood.refined(likelihood.at(params, self._jumps))[0]
            found = maximize(likelihood, point, np.ones(len(params), dtype=bool), tol=1e-6)
        return FrailtyEstimate(likelihood, found)

    def time_scores(self, basis: TimeBasis) -> Scores:
        profile = self._profile
        return time_scores(self._likelihood, self._point, profile.at, profile.solve, basis)

    def martingale(self) -> tuple[IntArray, FloatArray]:
        """Give each episode's last row, and its events less their posterior expectation."""
        likelihood, (state,) = self._likelihood, self._point.states
        spans, episodes = likelihood.episodes.spans, likelihood.episodes
        values = (state.gradient * state.sums).sum(axis=0) / np.abs(likelihood.weights[0])
        values[: spans.n_exact] += 1
        return episodes.last_row, np.bincount(spans.subject, values)

    def posterior_effects(self) -> tuple[FloatArray, FloatArray]:
        """Give each cluster's posterior mean of b, and its covariance."""
        with np.errstate(all="ignore"):
            u, probabilities = self._likelihood.posterior(self._point)
        return posterior_moments(self.frailty.effects.at(self.theta, u), probabilities)
