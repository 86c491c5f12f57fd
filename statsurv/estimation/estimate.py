"""What every solver returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.penalty import Penalty
from statsurv.estimation.scores import Scores, TimeBasis


@saved("settings")
@dataclass(frozen=True)
class Settings:
    """How to solve. None leaves the choice to the solver."""

    method: str = "newton"
    start: FloatArray | None = None  # in the user's units
    maxiter: int | None = None
    tol: float | None = None
    hold: bool | BoolArray = False  # keep all, or these, coefficients at `start`
    penalty: Penalty | None = None  # for `solve`, `solve_partial` and `solve_fine_gray`

    def free(self, n_params: int) -> BoolArray:
        """Give the coefficients that are not held."""
        return np.ones(n_params, dtype=bool) & np.logical_not(self.hold)


class Estimate(ABC):
    """A solution, and the means to differentiate it or solve again under other weights.

    Everything here is in the user's units. An estimate travels to bootstrap workers and into
    saved results, so it holds arrays only, and keeps whatever can be recomputed in a
    ``cached_property``, which is not saved.
    """

    params: FloatArray
    converged: bool
    iterations: int
    # Free jumps in many small strata bias the coefficients, unless they cancel as in Cox's model.
    needs_large_strata = False
    loglike: float | None = None  # None if the method has no likelihood

    @property
    def loglike_full(self) -> float | None:
        """The full log-likelihood, where `loglike` is a partial one."""
        return self.loglike

    @property
    def diverging(self) -> BoolArray:
        """Which coefficients run to infinity."""
        return np.zeros(len(self.params), dtype=bool)

    @abstractmethod
    def influence(self) -> FloatArray:
        """Give the derivative of `params` in each subject's weight: (subjects, params)."""

    @abstractmethod
    def refit(self, weights: FloatArray) -> FloatArray | None:
        """Solve again from here, under other subject weights.

        Return the coefficients, followed by any numbers that the curves need, or None on failure.
        """

    def replicate(self, weights: FloatArray) -> FloatArray | None:
        """Refit for the bootstrap, whose own noise lets a solver stop sooner."""
        return self.refit(weights)

    def score(self) -> FloatArray:
        """Give the gradient of the profile log-likelihood."""
        raise NotImplementedError

    def information(self) -> FloatArray:
        """Give the negative Hessian of the profile log-likelihood."""
        raise NotImplementedError

    def scores(self) -> Scores:
        information = self.information()
        return Scores(self.score(), information, lambda: self.influence() @ information.T)

    def time_scores(self, basis: TimeBasis) -> Scores:
        """Give the scores here of the larger model in which each coefficient varies in time."""
        raise NotImplementedError

    def without_data(self) -> "Estimate":
        """Copy what prediction needs, and nothing that describes a subject."""
        raise NotImplementedError


class UnidentifiedError(ValueError):
    """The data hold no information on some coefficients. The model adds their names."""

    def __init__(self, columns: list[int]) -> None:
        super().__init__(columns)
        self.columns = columns
