"""Maximizing a smooth function of a direction."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from math import cos, sqrt

import numpy as np

from statsurv._saved import saved
from statsurv._typing import FloatArray

DirectionObjective = Callable[[FloatArray], tuple[float, FloatArray]]  # the value and its gradient
FIRST_STEP, LONGEST_STEP = 0.1, 0.4  # radians, roughly
SCREENED = 5  # directions tried, for each dimension and each climb
STARTS_APART, PEAKS_APART = 0.3, 0.02  # radians


@saved("shape-size.maximum")
@dataclass(frozen=True)
class Peak:
    """Where a climb ended."""

    direction: FloatArray
    value: float
    converged: bool
    iterations: int
    inverse_curvature: FloatArray | None  # as BFGS learnt it; a head start for a similar climb


def unit(vector: FloatArray) -> FloatArray:
    """Scale a vector to length 1."""
    return vector / sqrt(vector @ vector)


def climb(
    objective: DirectionObjective,
    start: FloatArray,
    maxiter: int,
    tol: float,
    inverse: FloatArray | None = None,
) -> Peak:
    """Go uphill by BFGS until a step is shorter than `tol`.

    SciPy's version neither stays on the sphere nor limits its steps, and leaps between hills.
    """
    here = unit(start)
    value, gradient = _on_sphere(objective, here)
    for iteration in range(maxiter):
        step = gradient if inverse is None else _tangent(inverse @ gradient, here)
        length = sqrt(step @ step)
        if length > LONGEST_STEP or (inverse is None and length > 0):
            limit = FIRST_STEP if inverse is None else LONGEST_STEP
            step, length = step * (limit / length), limit
        while length >= tol:
            there = unit(here + step)
            new_value, new_gradient = _on_sphere(objective, there)
            promised, gain = float(gradient @ step), new_value - value
            if gain > 1e-4 * promised:
                break
            shrink = max(0.1, 0.5 * promised / (promised - gain)) if promised > 0 else 0.0
            step, length = step * shrink, length * shrink
        else:
            return Peak(here, value, True, iteration, inverse)
        moved, change = _tangent(there - here, there), _tangent(gradient, there) - new_gradient
        inverse = _updated(inverse, moved, change)
        here, value, gradient = there, new_value, new_gradient
    return Peak(here, value, len(here) == 1, maxiter, inverse)


def search(
    objective: DirectionObjective,
    guess: FloatArray,
    even: bool,
    maxiter: int,
    tol: float,
    climbs: int = 4,
) -> list[Peak]:
    """Climb from the best of many directions, and give the distinct peaks, highest first.

    An `even` objective ignores the sign.
    """
    p = len(guess)
    # A fixed scatter, so that an estimate depends on the data alone.
    scatter = np.random.default_rng(0).standard_normal((SCREENED * climbs * p * (p > 1), p))
    candidates = [unit(one) for one in (*np.eye(p), *scatter, guess) if one.any()]
    if not even:
        candidates += [-axis for axis in np.eye(p)]
    candidates.sort(key=lambda one: -objective(one)[0])
    starts = [candidates[at] for at in islice(_distinct(candidates, even, STARTS_APART), climbs)]
    peaks = [climb(objective, start, maxiter, tol) for start in starts]
    peaks.sort(key=lambda peak: -peak.value)
    return [peaks[at] for at in _distinct([peak.direction for peak in peaks], even, PEAKS_APART)]


def _distinct(directions: list[FloatArray], even: bool, angle: float) -> Iterator[int]:
    """Pick each direction that lies `angle` apart from those picked before it."""
    picked: list[FloatArray] = []
    for at, one in enumerate(directions):
        cosines = [one @ earlier for earlier in picked]
        if all((abs(cosine) if even else cosine) < cos(angle) for cosine in cosines):
            picked.append(one)
            yield at


def _tangent(vector: FloatArray, direction: FloatArray) -> FloatArray:
    return vector - (vector @ direction) * direction


def _on_sphere(objective: DirectionObjective, direction: FloatArray) -> tuple[float, FloatArray]:
    value, gradient = objective(direction)
    return value, _tangent(gradient, direction)


def _updated(
    inverse: FloatArray | None, moved: FloatArray, change: FloatArray
) -> FloatArray | None:
    curvature = moved @ change
    if curvature <= 1e-8 * sqrt((moved @ moved) * (change @ change)):
        # The slope is steepening, so stride out.
        return None if inverse is None else 2 * inverse
    if inverse is None:
        return np.eye(len(moved)) * (curvature / (change @ change))
    mixer = np.eye(len(moved)) - moved[:, None] * (change / curvature)
    return mixer @ inverse @ mixer.T + moved[:, None] * (moved / curvature)
