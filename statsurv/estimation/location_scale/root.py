"""Solving the rank equations, which jump over zero and so have no exact root.

They are a step function, and no objective's gradient, so they have their own loop.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from statsurv._typing import FloatArray
from statsurv.estimation.location_scale.equation import Point

MAX_STEPS = 50
TOLERANCE = 1e-4  # of the criterion: the squared distance from a root, in standard errors
FIRST_RADIUS = 3.0  # the longest first step, along the axes
MANY_EVENTS = 50_000
SETTLING_STEPS = 120
SETTLING_LENGTHS = (1.0, 0.001)  # the first and last, as shares of a Newton step
CROSSING_WIDTH = 0.1  # in standard errors


class Root(NamedTuple):
    """Where the search ended."""

    point: Point
    criterion: float
    converged: bool
    iterations: int


def find_root(
    point: Point,
    maxiter: int | None = None,
    tol: float | None = None,
    jacobian: FloatArray | None = None,
) -> Root:
    """Take Newton steps from `point`; if they stall short of a root, settle on a crossing."""
    tol, limit = tol or TOLERANCE, MAX_STEPS if maxiter is None else maxiter
    # One change of ranks moves the criterion by the order of k / events.
    enough = max(tol, 0.01, min(2 * len(point.theta) / point.equation.n_events, 0.25))
    point, iterations = _newton(point, jacobian, limit, tol, enough / 10)
    criterion = point.criterion
    if criterion > enough and (maxiter is None or iterations < maxiter):
        point, criterion = _settle(point, enough)
    return Root(point, criterion, criterion <= enough, iterations)


def _newton(
    point: Point, jacobian: FloatArray | None, limit: int, tol: float, good: float
) -> tuple[Point, int]:
    """Descend on the criterion, and keep a jacobian for as long as it serves."""
    # The start's bias does not shrink with the sample, so it grows in standard errors.
    events, iterations = point.equation.n_events, 0
    radius = FIRST_RADIUS if events < MANY_EVENTS else np.sqrt(events) / 10
    while iterations < limit and point.criterion > tol:
        fresh, near = jacobian is None, point.criterion < good
        try:
            jacobian = point.jacobian(np.eye(len(point.theta))) if jacobian is None else jacobian
            step = _newton_step(jacobian, point.score, radius)
        except (FloatingPointError, np.linalg.LinAlgError):
            break
        for halvings in range(7 if fresh and not near else 3):
            trial = _try(point, step / 2**halvings)
            if trial is not None and trial.criterion < point.criterion:
                is_cut = not halvings and np.linalg.norm(step) > 0.99 * radius
                radius = 3 * radius if is_cut else radius
                if not (near or is_cut) and trial.criterion > point.criterion / 2:
                    jacobian = None
                point, iterations = trial, iterations + 1
                break
        else:
            if fresh or near:
                break
            jacobian = None
    return point, iterations


def _settle(point: Point, enough: float) -> tuple[Point, float]:
    """Take ever shorter steps, uphill or not, which close in on where the score changes sign.

    Tied or heavily weighted rows make jumps too large for any one point to have a small score.
    The criterion is then that of a mean of the last scores, which straddle the jump.
    """
    best, scores, steps = point, [], []
    for number, length in enumerate(np.geomspace(*SETTLING_LENGTHS, SETTLING_STEPS)):
        try:
            if number in (0, 5, 10, 20):
                jacobian = point.jacobian(directions(4 * len(point.theta), len(point.theta)))
            step = length * _newton_step(jacobian, point.score, FIRST_RADIUS)
            point = point.moved(step)
        except (FloatingPointError, np.linalg.LinAlgError):
            return best, best.criterion
        best = point if point.criterion < best.criterion else best
        if best.criterion < enough / 4:
            return best, best.criterion
        scores.append(point.score)
        steps.append(jacobian @ step)
    # Walk back for as long as the steps stay close to the end.
    back = np.cumsum([np.zeros_like(steps[0]), *steps[:0:-1]], axis=0)
    close = np.logical_and.accumulate(np.linalg.norm(back, axis=1) < CROSSING_WIDTH)
    criterion = _least_mixture(np.array(scores[::-1])[close])
    return (point, criterion) if criterion < min(best.criterion, enough) else (best, best.criterion)


def _least_mixture(scores: FloatArray) -> float:
    """Give the least squared length of a weighted mean of the scores, which are in rows."""
    heavy = 1e3 * np.abs(scores).max()  # this row holds the weights' sum at 1
    system = np.vstack([scores.T, np.full(len(scores), heavy)])
    shares = lsq_linear(system, np.append(np.zeros(scores.shape[1]), heavy), (0, np.inf), "bvls").x
    mean = shares @ scores / shares.sum()
    return float(mean @ mean)


def _newton_step(jacobian: FloatArray, score: FloatArray, radius: float) -> FloatArray:
    step = np.linalg.lstsq(jacobian, -score, 1e-6)[0]
    return step * (radius / max(radius, float(np.linalg.norm(step))))


def _try(point: Point, step: FloatArray) -> Point | None:
    try:
        return point.moved(step)
    except (FloatingPointError, np.linalg.LinAlgError):
        return None


def directions(count: int, k: int) -> FloatArray:
    """Give normal directions with unit covariance. They are the same in every fit.

    They only average a step function, so fixing them costs nothing, and makes results repeat.
    """
    drawn = np.random.default_rng(0).standard_normal((count, k))
    return np.sqrt(count) * np.linalg.qr(drawn)[0]
