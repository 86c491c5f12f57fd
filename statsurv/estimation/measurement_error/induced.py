"""The hazard that a mismeasured marker induces, fitted after the marker's mixed model."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.follow_up import ORIGIN, FollowUp, count_up_to
from statsurv.estimation.hazard import HazardEstimate, Loadings, Problem
from statsurv.estimation.measurement_error.calibration import Populations
from statsurv.estimation.measurement_error.mixed import MixedFit
from statsurv.estimation.measurement_error.predictor import Induced
from statsurv.estimation.scores import Scores, TimeBasis

STEP = 1e-6  # relative change in the mixed model, by which the hazard fit is differenced
REFIT_STEP = 1e-3  # the same where it is solved again, to stay above the solver's tolerance


@saved("measurement-error.estimate")
class InducedEstimate(HazardEstimate):
    """A hazard fit whose influence and refits take in the mixed model as well."""

    def __init__(self, hazard: HazardEstimate, marker_fits: list[MixedFit]) -> None:
        self.hazard, self.problem, self.baselines = hazard, hazard.problem, hazard.baselines
        self.params, self.loglike, self.iterations = (
            hazard.params,
            hazard.loglike,
            hazard.iterations,
        )
        self.marker_fits = marker_fits
        self.converged = hazard.converged and all(one.converged for one in marker_fits)

    @property
    def predictor(self) -> Induced:
        (predictor,) = self.problem.predictors
        assert isinstance(predictor, Induced)
        return predictor

    @property
    def populations(self) -> Populations:
        return self.predictor.calibration.populations

    @property
    def loglike_full(self) -> float | None:
        return self.hazard.loglike_full

    @property
    def diverging(self) -> BoolArray:
        return self.hazard.diverging

    @cached_property
    def marker_influence(self) -> list[FloatArray]:
        """For each group, its members' influence on the free parameters of its mixed model."""
        data, weights = self.predictor.calibration.measurements, self.problem.weights
        groups = zip(data.models, data.members, self.populations, strict=True)
        return [model.influence(weights[own], population) for model, own, population in groups]

    @cached_property
    def _responses(self) -> list[FloatArray]:
        """For each group, the derivatives of `params` and the jumps in those parameters."""
        return self._slopes(lambda moved: np.concatenate(self.hazard.response(moved)), STEP)

    def _slopes(self, change: Callable[[Problem], FloatArray], share: float) -> list[FloatArray]:
        """Difference, for each group, what changes with its mixed model."""
        groups = range(len(self.populations))
        return [np.array([change(to) / size for to, size in self._moved(g, share)]) for g in groups]

    def _moved(self, group: int, share: float) -> Iterator[tuple[Problem, float]]:
        populations, own = list(self.populations), self.populations[group]
        sizes = np.full(own.n_params, share * np.sqrt(own.error + np.trace(own.cov)))
        sizes[-1] = share
        for size, step in zip(sizes, np.diag(sizes), strict=True):
            populations[group] = own.moved(step)
            yield (
                replace(self.problem, predictors=(self.predictor.under(tuple(populations)),)),
                size,
            )

    def _with_marker(self, influence: FloatArray, slopes: list[FloatArray]) -> FloatArray:
        total, members = influence.copy(), self.predictor.calibration.measurements.members
        for own, on_marker, slope in zip(members, self.marker_influence, slopes, strict=True):
            total[own] += on_marker @ slope
        return total

    def influence(self) -> FloatArray:
        slopes = [one[:, : len(self.params)] for one in self._responses]
        return self._with_marker(self.hazard.influence(), slopes)

    def baseline_influence(self, loadings: Loadings) -> FloatArray:
        slopes = [one[:, len(self.params) :] @ loadings for one in self._responses]
        return self._with_marker(self.hazard.baseline_influence(loadings), slopes)

    def baseline_jacobian(self, loadings: Loadings) -> FloatArray:
        return self.hazard.baseline_jacobian(loadings)

    def baseline_covariance(self, loadings: Loadings) -> FloatArray:
        return self.hazard.baseline_covariance(loadings)

    def score(self) -> FloatArray:
        return self.hazard.score()

    def information(self) -> FloatArray:
        return self.hazard.information()

    def time_scores(self, basis: TimeBasis) -> Scores:
        plain = self.hazard.time_scores(basis)

        def change(moved: Problem) -> FloatArray:
            return self.hazard.resolve(moved).time_scores(basis).score - plain.score

        return plain._replace(
            terms=lambda: self._with_marker(plain.terms(), self._slopes(change, REFIT_STEP))
        )

    def response(self, problem: Problem) -> tuple[FloatArray, FloatArray]:
        return self.hazard.response(problem)

    def resolve(self, problem: Problem) -> Self:
        fits = self.predictor.calibration.measurements.fit(problem.weights, self.populations)
        predictor = self.predictor.under(tuple(one.population for one in fits))
        hazard = self.hazard.resolve(replace(problem, predictors=(predictor,)))
        return type(self)(hazard, fits)


def last_tick(clock: FloatArray, times: FloatArray) -> IntArray:
    """Find the last of some sorted times that is not after each of `times`, or -1."""
    return count_up_to(clock, times) - 1


def delay(follow_up: FollowUp, ready: FloatArray) -> tuple[FollowUp, BoolArray]:
    """Put each subject at risk only after its `ready` time, and say who then never is.

    Those keep their place, with rows of no length, since the mixed model has a use for them.
    """
    old, tick = follow_up, last_tick(follow_up.times, ready)
    never = tick >= old.stop[old.last_row]
    entry = np.where(never, ORIGIN, np.maximum(old.entry, tick))
    kept = ~old.by_row(never)
    stop = np.where(kept, old.stop, ORIGIN)
    new = replace(
        old,
        entry=entry,
        left=np.where(never, ORIGIN, np.maximum(old.left, entry)),
        right=np.where(never, old.never, old.right),
        start=np.minimum(np.maximum(old.start, old.by_row(entry)), stop),
        stop=stop,
        event=old.event & kept,
    )
    return new, never


def coarsen(follow_up: FollowUp, points: int) -> FollowUp:
    """Sort the events into so many runs of equal size, and move each to the middle of its run.

    An event stays where it is if the move would leave it no time at risk.
    """
    old, failed = follow_up, np.flatnonzero(~follow_up.censored)
    ticks, last = old.right[failed], old.last_row[failed]
    ordered = np.sort(ticks)
    if len(np.unique(ordered)) <= points:
        return old
    run = ordered.searchsorted(ticks) * points // len(ticks)
    middle = ordered[(2 * run + 1) * len(ticks) // (2 * points)]
    exact = old.exact[failed]
    earliest = np.maximum(old.start[last], np.where(exact, ORIGIN, old.left[failed]))
    middle = np.where(middle > earliest, middle, ticks)
    left, right, stop = old.left.copy(), old.right.copy(), old.stop.copy()
    left[failed[exact]], right[failed], stop[last] = middle[exact], middle, middle
    return replace(old, left=left, right=right, stop=stop)
