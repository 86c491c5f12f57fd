"""The problem that the likelihood solvers share, and the form of their answer."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Self, TypeAlias

import numpy as np
from scipy import sparse

from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.estimate import Estimate
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.predictor import Predictor
from statsurv.transformations import Transformation

UNKNOWN = -1  # the cause of an event whose cause was not seen
# Linear functionals of the jumps of all baselines, laid end to end: (jumps, functionals).
Loadings: TypeAlias = FloatArray | sparse.sparray


@saved("problem")
@dataclass(frozen=True)
class Problem:
    """F_k(t) = 1 - exp(-G_k(Σ λ_j exp(η_k(t_j)))) for each cause k, summed over jumps up to t."""

    follow_up: FollowUp
    weights: FloatArray  # of each subject, counts included
    counts: FloatArray
    predictors: tuple[Predictor, ...]  # one for each cause
    transformations: tuple[Transformation, ...]
    cause: IntArray | None = None  # of each subject's event, from 0, or UNKNOWN; None for one cause
    efron: bool = False
    barrier: bool = False  # add each subject again, censored at the end, with total weight 1

    @property
    def columns(self) -> list[slice]:
        """Where each cause's coefficients lie."""
        ends = accumulate((one.n_params for one in self.predictors), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    @property
    def is_proportional(self) -> bool:
        """Whether this is Cox's model, in which what happened before entry cancels."""
        return len(self.transformations) == 1 and self.transformations[0].is_identity

    @property
    def scale(self) -> FloatArray:
        return np.concatenate([one.scale for one in self.predictors])


@saved("baseline")
@dataclass(frozen=True)
class Baseline:
    """One cause's finite jumps, ordered by stratum and then time.

    A subject with covariates x and offset o has the jumps ``jumps * exp((x - centre) @ β + o -
    shift)``. Keeping them near the data, and not at x = 0, avoids overflow.
    """

    first: IntArray  # (strata + 1,) stratum s has jumps first[s] to first[s + 1]
    ticks: IntArray
    times: FloatArray
    jumps: FloatArray
    centre: FloatArray  # (jumps, params), or (1, params) if it is the same for all
    shift: float
    columns: slice  # this cause's coefficients in `params`
    transformation: Transformation
    # Only with interval censoring:
    earliest: FloatArray | None = None  # the data place each jump anywhere in (earliest, time]
    falls: FloatArray | None = None  # (strata,) the time of an infinite jump, or inf for none

    @cached_property
    def stratum(self) -> IntArray:
        return np.repeat(np.arange(len(self.first) - 1), np.diff(self.first))


class HazardEstimate(Estimate):
    """Coefficients and step baselines. Curves, residuals and model checks need nothing else."""

    baselines: list[Baseline]  # one for each cause
    problem: Problem  # absent after `without_data`

    @abstractmethod
    def baseline_influence(self, loadings: Loadings) -> FloatArray:
        """Give the derivative of ``jumps @ loadings`` in each subject's weight: (subjects, k).

        It is the total derivative, which includes the part that comes through the coefficients.
        """

    @abstractmethod
    def baseline_jacobian(self, loadings: Loadings) -> FloatArray:
        """Differentiate ``jumps @ loadings`` in `params`, along the profile: (k, params)."""

    @abstractmethod
    def baseline_covariance(self, loadings: Loadings) -> FloatArray:
        """Give the model-based covariance of ``jumps @ loadings`` for known coefficients."""

    @abstractmethod
    def resolve(self, problem: Problem) -> Self:
        """Solve from here a problem with the same follow-up, but other weights or predictors.

        Whatever depends on the follow-up alone, such as its sorting, is not done again.
        """

    @abstractmethod
    def response(self, problem: Problem) -> tuple[FloatArray, FloatArray]:
        """Give the first-order change in `params` and in the jumps under nearby predictors."""

    def refit(self, weights: FloatArray) -> FloatArray | None:
        again = self.resolve(replace(self.problem, weights=weights))
        return again.params if again.converged and not again.diverging.any() else None

    def without_data(self) -> "Estimate":
        return EstimateWithoutData(self)


@saved("estimate-without-data")
class EstimateWithoutData(Estimate):
    """What is left of a `HazardEstimate` once its data are removed."""

    def __init__(self, whole: HazardEstimate) -> None:
        self.params, self.baselines, self.loglike = whole.params, whole.baselines, whole.loglike
        self.converged, self.iterations = whole.converged, whole.iterations
        self._full, self._diverging = whole.loglike_full, whole.diverging

    @property
    def loglike_full(self) -> float | None:
        return self._full

    @property
    def diverging(self) -> BoolArray:
        return self._diverging

    def influence(self) -> FloatArray:
        raise ValueError("This needs the data, which remove_data() has removed. Fit again.")

    def refit(self, weights: FloatArray) -> FloatArray | None:
        return self.influence()

    def without_data(self) -> "Estimate":
        return self
