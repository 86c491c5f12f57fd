"""Newton's method for a partial likelihood, whose maximum may lie at infinity."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.cox.likelihood import Evaluation
from statsurv.estimation.estimate import Settings, UnidentifiedError
from statsurv.estimation.linalg import first_dependence

MAXITER = 100
TOL = 1e-16  # of log-likelihood left for each 100 events: about nine digits of a coefficient
FLAT = 1e-9  # a gain this small, from a step that does not shrink, is the sign of separation
ROUNDING = 1e-12  # relative error of a log-likelihood
LONGEST_STEP = 5.0  # in spreads of a covariate, beyond the size of its coefficient
SHORTEST_STEP = 1e-6  # in the same units: anything shorter is no sign of divergence
HALVINGS = 40


class Summit(NamedTuple):
    """Where the ascent ended."""

    point: Evaluation
    converged: bool
    iterations: int
    diverging: BoolArray


def ascend(
    evaluate: Callable[[FloatArray], Evaluation], scale: FloatArray, unit: float, settings: Settings
) -> Summit:
    """Maximize. `unit` is the weight of a typical subject, in which gains are measured."""
    zero, none = np.zeros(len(scale)), np.zeros(len(scale), dtype=bool)
    point = evaluate(zero if settings.start is None else np.array(settings.start, dtype=float))
    if settings.hold or not len(scale):
        return Summit(point, True, 0, none)
    maxiter = MAXITER if settings.maxiter is None else settings.maxiter
    events = point.likelihood.mass.sum() / unit
    tol = TOL * max(events / 100, 1) if settings.tol is None else settings.tol
    if _dependence(point):
        # Far from the data all information vanishes, which is the fault of the start.
        origin = evaluate(zero)
        if columns := _dependence(origin):
            raise UnidentifiedError(columns)
        point = origin if maxiter else point
    flat = FLAT + ROUNDING * events
    last_step: FloatArray = zero
    last_gain = np.inf
    for iteration in range(maxiter + 1):
        step = _newton_step(point)
        gain, stride = float(point.score @ step) / (2 * unit), np.abs(step) * scale
        if gain < tol and stride.max() ** 2 < max(tol, SHORTEST_STEP**2):
            return Summit(point, True, iteration, none)
        # Near a finite maximum the steps shrink quadratically. Towards infinity they do not.
        running = (stride > SHORTEST_STEP) & (step * last_step > last_step**2 / 2)
        if max(gain, last_gain) < flat and (running.any() or gain > last_gain / 2):
            return Summit(point, True, iteration, running)
        better = _search(evaluate, point, step, scale, unit) if iteration < maxiter else None
        if better is None:
            break
        point, last_step, last_gain = better, step, gain
    return Summit(point, False, iteration, none)


def _size(point: Evaluation) -> FloatArray:
    """Give each coefficient's unit, in which the information's rounding error is about 1e-16."""
    size = np.sqrt(np.abs(np.diag(point.derivatives.outer)))
    return np.where(size > 0, size, 1.0)


def _dependence(point: Evaluation) -> list[int]:
    size = _size(point)
    return first_dependence(point.fisher / np.outer(size, size))


def _newton_step(point: Evaluation) -> FloatArray:
    """Solve for the step, by Fisher scoring where the likelihood is not concave."""
    size = _size(point)
    for matrix in (point.information, point.fisher):
        values, vectors = np.linalg.eigh(matrix / np.outer(size, size))
        if values[0] > 0:
            break
    along = (point.score / size) @ vectors / np.maximum(values, 1e-15)
    return vectors @ along / size


def _search(
    evaluate: Callable[[FloatArray], Evaluation],
    point: Evaluation,
    step: FloatArray,
    scale: FloatArray,
    unit: float,
) -> Evaluation | None:
    """Halve the step until the likelihood does not fall."""
    allowed = LONGEST_STEP + np.abs(point.params * scale).max()
    length = allowed / max(np.abs(step * scale).max(), allowed)
    floor = point.loglike - ROUNDING * (abs(point.loglike) + unit) - FLAT * unit
    for _ in range(HALVINGS):
        trial = evaluate(point.params + length * step)
        if trial.loglike >= floor:
            return trial
        length /= 2
    return None
