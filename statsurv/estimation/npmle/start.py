"""A first baseline, under which every observation is possible."""

import numpy as np

from statsurv._core import support
from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.npmle.layout import CONSTRAINT, OBSERVED, Spans
from statsurv.estimation.npmle.likelihood import Evaluation, Likelihood
from statsurv.estimation.npmle.systems import sum_from_end, sum_from_start

LARGEST_LOG = 30.0  # of a first cumulative baseline


def first_evaluation(likelihood: Likelihood, params: FloatArray, everywhere: bool) -> Evaluation:
    """Spread each interval's event over a few points, or all, and take Nelson-Aalen's jumps."""
    problem, parts = likelihood.problem, []
    for k, spans in enumerate(likelihood.layout):
        chosen, events = _spread_events(likelihood, k, everywhere)
        size = len(chosen)
        at_risk = likelihood.causes[k].at_risk(
            params[likelihood.columns[k]],
            1.0 * (events > 0),
            np.outer([1.0, 0.5], likelihood.weights[k] * (spans.role != CONSTRAINT)),
            np.flatnonzero(chosen | spans.origin),
        )
        if problem.cause is not None:  # those who fail of another cause never leave the risk set
            others = problem.weights / likelihood.unit
            others[spans.subject[spans.role == OBSERVED]] = 0.0
            at_risk += np.bincount(problem.follow_up.stratum, others)[spans.origin.cumsum() - 1]
        hazard = np.divide(events, at_risk, out=np.zeros(size), where=(events > 0) & (at_risk > 0))
        transformation = problem.transformations[k]
        reached = sum_from_start(spans.origin, hazard) - hazard / 2
        # More than log n comes of a poor start, and G's inverse would blow it up.
        reached = reached.clip(max=np.log1p(likelihood.n_subjects))
        level = transformation.inverse(reached).clip(0, np.exp(LARGEST_LOG))
        parts.append(hazard / transformation.derivative(level))
    return feasible(likelihood, params, np.concatenate(parts))


def _spread_events(
    likelihood: Likelihood, cause: int, everywhere: bool
) -> tuple[BoolArray, FloatArray]:
    """Choose the points, and give each its exact events and its share of the intervals'."""
    spans, weight = likelihood.layout[cause], likelihood.weights[cause]
    _, left, right = spans.bounds.T
    events, inner = likelihood.events[likelihood.points[cause]], np.flatnonzero(right > left)
    left, right = left[inner], right[inner]
    chosen = ~spans.origin if everywhere else _few_points(spans, events > 0, left, right)
    rank, size = chosen.cumsum(), len(chosen)
    share = weight[inner] / (rank[right] - rank[left])
    share[inner >= spans.n_own] /= len(likelihood.layout)
    change = np.bincount(right, share, size) - np.bincount(left, share, size)
    return chosen, events + chosen * sum_from_end(spans.origin, change.astype(float)).clip(0)


def feasible(likelihood: Likelihood, params: FloatArray, jumps: FloatArray) -> Evaluation:
    """Lower the baselines until the causes' incidences add up to less than 1."""
    for _ in range(60):
        current = likelihood.at(params, jumps)
        if current.value > -np.inf:
            break
        jumps = jumps / 2
    return current


def _few_points(spans: Spans, exact: BoolArray, left: np.ndarray, right: np.ndarray) -> BoolArray:
    """Choose about as many points as the maximum will have, and one in every interval."""
    chosen, latest = exact | spans.origin, np.full(len(exact), -1, dtype=np.intp)
    if len(left):
        np.maximum.at(latest, right, left)
        ends = np.flatnonzero(latest >= 0)
        wanted = 3 * np.cbrt(len(left)) - exact.sum()
        chosen[ends[np.linspace(0, len(ends) - 1, max(int(wanted), 0)).astype(int)]] = True
        support.stab(latest, chosen)
    return chosen & ~spans.origin
