"""The maximum of a marginal likelihood, and the coefficients' own part of it."""

from abc import abstractmethod
from functools import cached_property
from typing import Self

import numpy as np

from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.estimate import Estimate
from statsurv.estimation.hazard import Problem
from statsurv.estimation.linalg import invert
from statsurv.estimation.npmle import newton
from statsurv.estimation.npmle.solution import REPLICATE_TOL, NpmleEstimate
from statsurv.estimation.random_effects.likelihood import (
    MarginalEvaluation,
    MarginalLikelihood,
    MarginalSolution,
    maximize,
)
from statsurv.estimation.scores import Scores, TimeBasis


class MarginalEstimate(NpmleEstimate):
    """Its `params` include those of the random effect, so every covariance allows for them."""

    loglike: float

    def __init__(self, likelihood: MarginalLikelihood, found: MarginalSolution) -> None:
        assert isinstance(found.point, MarginalEvaluation)
        self.accurate, self.nodes = found.accurate, found.point.nodes
        super().__init__(likelihood.on(self.nodes, adaptive=False), found, found.quadratic)

    @abstractmethod
    def likelihood(self, weights: FloatArray | None = None) -> MarginalLikelihood:
        """Build the likelihood again, if need be under other weights of the subjects."""

    @cached_property
    def _likelihood(self) -> MarginalLikelihood:
        return self.likelihood().on(self.nodes, adaptive=False)

    def solve_from(
        self,
        params: FloatArray,
        free: BoolArray,
        likelihood: MarginalLikelihood | None = None,
        tol: float = newton.TOL,
    ) -> Self:
        """Maximize over the `free` parameters, from jumps that follow `params` to first order."""
        likelihood = (likelihood or self._likelihood).on(self.nodes, adaptive=True)
        jumps = self._jumps.copy()
        with np.errstate(all="ignore"):
            if (params != self.params).any():
                profile = self._profile
                at, change = profile.at[profile.is_jump], profile.jacobian @ (params - self.params)
                jumps[at] *= np.exp(np.nan_to_num(change[profile.is_jump] / jumps[at]).clip(-1, 1))
            found = maximize(likelihood, likelihood.at(params, jumps), free, tol=tol)
        return type(self)(likelihood, found)

    def score(self) -> FloatArray:
        # At a maximum over the jumps, this needs none of the solves that the information does.
        at = np.flatnonzero((self._jumps > 0) | self._likelihood.origin)
        return self._likelihood.unit * self._likelihood.score(self._point, at)

    def time_scores(self, basis: TimeBasis) -> Scores:
        raise NotImplementedError  # those of `npmle` know nothing of the random effect

    def held(self, place: int, value: float, tol: float = newton.TOL) -> Self:
        """Maximize with one parameter held at `value`."""
        covariance, free = invert(self.information())[place], np.arange(len(self.params)) != place
        shift = np.nan_to_num(covariance / covariance[place]) * (value - self.params[place])
        start = np.where(free, self.restart() + shift, value)
        return self.solve_from(start, free, tol=tol)

    def _value_held_at(self, params: FloatArray) -> float:
        return self.solve_from(params, np.zeros(len(params), dtype=bool))._point.value

    def reweighted(self, weights: FloatArray, tol: float = newton.TOL) -> Self:
        """Solve again under other weights of the subjects."""
        free = np.ones(len(self.params), dtype=bool)
        return self.solve_from(self.restart(), free, self.likelihood(weights), tol)

    def restart(self) -> FloatArray:
        """Give the parameters from which to solve a nearby problem."""
        return self.params

    def resolve(self, problem: Problem, tol: float = newton.TOL) -> Self:
        return self.reweighted(problem.weights, tol)

    def replicate(self, weights: FloatArray) -> FloatArray | None:
        again = self.reweighted(weights, REPLICATE_TOL)
        return again.params if again.converged else None


@saved("marginal.coefficients")
class Coefficients(Estimate):
    """The leading parameters of an estimate, with the others profiled out."""

    needs_large_strata = True

    def __init__(self, whole: Estimate, n_params: int) -> None:
        self.whole, self.params, self.loglike = whole, whole.params[:n_params], whole.loglike
        self.converged, self.iterations = whole.converged, whole.iterations

    @property
    def diverging(self) -> BoolArray:
        return self.whole.diverging[: len(self.params)]

    def influence(self) -> FloatArray:
        return self.whole.influence()[:, : len(self.params)]

    def refit(self, weights: FloatArray) -> FloatArray | None:
        return self.whole.refit(weights)

    def replicate(self, weights: FloatArray) -> FloatArray | None:
        return self.whole.replicate(weights)

    def score(self) -> FloatArray:
        return self.whole.score()[: len(self.params)]

    def information(self) -> FloatArray:
        whole, p = self.whole.information(), len(self.params)
        return whole[:p, :p] - whole[:p, p:] @ invert(whole[p:, p:]) @ whole[p:, :p]

    def time_scores(self, basis: TimeBasis) -> Scores:
        return self.whole.time_scores(basis)

    def without_data(self) -> "Coefficients":
        return Coefficients(self.whole.without_data(), len(self.params))
