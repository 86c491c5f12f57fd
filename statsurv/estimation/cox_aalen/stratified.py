"""A saturated x, such as one factor: the transformation model with a baseline for each group."""

from dataclasses import replace
from itertools import pairwise
from typing import Self

import numpy as np

from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.cox_aalen.design import Basis
from statsurv.estimation.cox_aalen.estimate import (
    AdditiveEstimate,
    AdditiveProblem,
    Coefficients,
    NullSpace,
)
from statsurv.estimation.estimate import Settings
from statsurv.estimation.hazard import HazardEstimate, Problem
from statsurv.estimation.solve import solve


@saved("cox-aalen.stratified-estimate")
class StratifiedEstimate(AdditiveEstimate):
    """The nonparametric maximum. The working coordinates of A are the groups' baselines."""

    def __init__(self, problem: AdditiveProblem, inner: HazardEstimate) -> None:
        self.problem, self.inner, self.params = problem, inner, inner.params
        self.converged, self.iterations = inner.converged, inner.iterations
        self.loglike, self._diverging = inner.loglike, inner.diverging
        self._loglike_full = float(inner.loglike_full or 0.0)
        seen, (baseline,) = inner.problem.follow_up, inner.baselines
        q = seen.n_strata
        # A replicate may jump at any endpoint, so all of them are knots.
        ticks = np.unique(np.concatenate([seen.left, seen.right, seen.entry]))
        ticks = ticks[np.isfinite(seen.times[ticks])]
        increments = np.zeros((len(ticks), q))
        at = np.searchsorted(ticks, baseline.ticks)
        np.add.at(increments, (at, baseline.stratum), baseline.jumps)
        last = np.zeros(q, dtype=np.intp)
        np.maximum.at(last, seen.by_row(seen.stratum), seen.stop)
        ends = np.searchsorted(ticks, last, side="right")
        runs = pairwise(np.unique([*ends, len(ticks)]).tolist())
        undetermined = [
            NullSpace(first, stop, np.diag(1.0 * (ends <= first))) for first, stop in runs
        ]
        corners = problem.x[seen.first_row[np.unique(seen.stratum, return_index=True)[1]]]
        self.coefficients = Coefficients(
            seen.times[ticks],
            increments,
            Basis.indicators(corners),
            baseline.centre[0],
            baseline.shift,
            undetermined,
            infinite_at=baseline.falls,
        )

    @classmethod
    def of(cls, problem: AdditiveProblem, settings: Settings, groups: IntArray) -> Self:
        """Solve for subjects in these groups."""
        stratified = Problem(
            replace(problem.follow_up, stratum=groups),
            problem.weights,
            problem.counts,
            (problem.predictor,),
            (problem.transformation,),
        )
        return cls(problem, solve(stratified, settings))

    def influence(self) -> FloatArray:
        return self.inner.influence()

    def score(self) -> FloatArray:
        return self.inner.score()

    def information(self) -> FloatArray:
        return self.inner.information()

    def resolve(self, problem: AdditiveProblem) -> Self:
        again = self.inner.resolve(replace(self.inner.problem, weights=problem.weights))
        return type(self)(problem, again)
