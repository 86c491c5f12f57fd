"""The NPMLE of each group's curves under interval censoring, and scores that compare groups."""

from dataclasses import replace

import numpy as np

from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.competing_risks import needs_barrier
from statsurv.estimation.estimate import Settings
from statsurv.estimation.follow_up import ORIGIN, RELATIVE_TIE, FollowUp
from statsurv.estimation.hazard import HazardEstimate, Problem
from statsurv.estimation.linalg import invert
from statsurv.estimation.npmle.solution import solve_npmle
from statsurv.estimation.predictor import Stepwise
from statsurv.transformations import Logarithmic

BARRIER_WEIGHT = 1e-3  # in subjects: it holds the incidences' sum below 1, and moves nothing else


def with_point_masses(seen: FollowUp) -> FollowUp:
    """Write each exact time as an interval that holds no other time.

    The likelihood then gives it the fall in survival, as Kaplan and Meier do, and not a density.
    """
    exact = seen.exact
    if not exact.any():
        return seen
    is_split = np.zeros(len(seen.times), dtype=bool)
    is_split[seen.right[exact]] = True
    is_split &= seen.times > 0  # before time 0 there is the origin
    tick, at = np.arange(len(is_split)) + np.cumsum(is_split), np.flatnonzero(is_split)
    halfway = (seen.times[at - 1] + seen.times[at]) / 2
    times = np.insert(seen.times, at, np.maximum(seen.times[at] * (1 - 10 * RELATIVE_TIE), halfway))
    return replace(
        seen,
        times=times,
        entry=tick[seen.entry],
        left=np.where(exact, np.maximum(tick[seen.left] - 1, ORIGIN), tick[seen.left]),
        right=tick[seen.right],
        start=tick[seen.start],
        stop=tick[seen.stop],
        event=np.zeros_like(seen.event),
    )


def solve_curves(
    seen: FollowUp, weights: FloatArray, counts: FloatArray, cause: IntArray
) -> HazardEstimate:
    """Maximize the likelihood in each stratum. `cause` is negative for the censored."""
    problem = _pose(seen, weights, counts, cause, np.empty((seen.n_rows, 0)))
    if problem.barrier:  # it weighs as one subject, unless the others weigh more
        problem = replace(problem, weights=weights / BARRIER_WEIGHT, counts=counts / BARRIER_WEIGHT)
    return solve_npmle(problem, Settings())


def _pose(
    seen: FollowUp,
    weights: FloatArray,
    counts: FloatArray,
    cause: IntArray,
    x: FloatArray,
    rho: float = 0.0,
) -> Problem:
    n_causes = max(int(cause.max()), 0) + 1
    return Problem(
        seen,
        weights,
        counts,
        (Stepwise(x, np.zeros(len(x))),) * n_causes,
        (Logarithmic(rho),) + (Logarithmic(0),) * (n_causes - 1),
        cause if n_causes > 1 else None,
        barrier=n_causes > 1 and needs_barrier(seen, counts),
    )


def efficient_scores(
    fitted: Problem,
    weights: FloatArray,
    counts: FloatArray,
    strata: IntArray | None,
    rho: float,
    cause: int | None,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Give the scores of the groups, their information, and each subject's term.

    The groups are the strata of `fitted`. The scores are those of Cox's model, or with `rho` of
    the logarithmic transformation, for which Harrington and Fleming's weights are efficient. With
    a `cause`, the groups may still differ in the other causes.
    """
    seen, n_groups = fitted.follow_up, fitted.follow_up.n_strata
    x = (seen.stratum[:, None] == np.arange(1, n_groups)).astype(float)
    codes = np.zeros(seen.n_subjects, dtype=np.intp)
    if cause is not None and fitted.cause is not None:
        codes = np.where(fitted.cause < 0, fitted.cause, fitted.cause != cause)
    seen = replace(seen, stratum=np.zeros_like(seen.stratum) if strata is None else strata)
    problem, own = _pose(seen, weights, counts, codes, x, rho), slice(n_groups - 1)
    null = solve_npmle(problem, Settings(hold=np.arange(len(problem.scale)) < n_groups - 1))
    if not null.converged or null.diverging.any():
        raise ValueError(
            "The test's fit under the null hypothesis did not converge. A group may have no "
            "events of the other causes. Merge groups, or use contrast()."
        )
    information = null.information()
    if len(information) > n_groups - 1:
        information = invert(invert(information)[own, own])
    every = np.vstack([-np.ones(n_groups - 1), np.eye(n_groups - 1)])  # the scores sum to 0
    terms = null.influence()[:, own] @ information
    return every @ null.score()[own], every @ information @ every.T, terms @ every.T
