"""Newton's method, for every likelihood: damping, line search, stopping and separation.

A model supplies an `Objective`. Its parameters are the coefficients, which may be held fixed or
penalized and may run to infinity, and nuisance parameters, such as the jumps of a baseline.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.quadratic import NotConcaveError, Quadratic, Step

DAMPINGS = (0.0, 1e-10, 1e-6, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1.0, 10.0, 1e2, 1e4, 1e6)
ARMIJO = 1e-4  # the share of the promised rise that a step must deliver
NOISE, ROUNDING = 1e-9, 1e-12  # absolute and relative changes in a value that may be error
STALLED = 1e-6  # a gain that may be left, once steps no longer raise the value
PATIENCE = 15  # iterations, within which most fits end
# The rest are for coefficients times the SD of their covariate.
SHORTEST_STEP = 1e-6  # anything shorter is no sign of divergence
NO_INFORMATION = 1e-2
FAR = 6.0  # a coefficient beyond this, in a fit that failed, is taken to diverge

Point = TypeVar("Point")  # an objective's own record of some parameters, and of its value there


class Objective(ABC, Generic[Point]):
    """A function to maximize. Only the abstract methods are required."""

    scale: FloatArray = np.zeros(0)  # the SD of each coefficient's covariate
    unit = 1.0  # the weight of a typical subject, in which gains are measured
    longest_step = 5.0  # in SDs of a covariate, beyond the size of the largest coefficient
    halvings = 30  # of a step, before it is damped instead

    @abstractmethod
    def value(self, point: Point) -> float:
        """Give the value, which is -inf or NaN where the data are impossible."""

    def params(self, point: Point) -> FloatArray:
        """Give the coefficients."""
        return np.zeros(0)

    @abstractmethod
    def quadratic(self, point: Point) -> Quadratic:
        """Expand to second order."""

    @abstractmethod
    def move(self, point: Point, step: Step, length: float) -> Point | None:
        """Evaluate `length` times the latest quadratic's step away. None refuses the move."""

    def first_length(self, point: Point, step: Step) -> float:
        """Give the share of a step to try first."""
        longest = _largest(step.params * self.scale)
        if longest <= self.longest_step:
            return 1.0
        return min(1.0, (self.longest_step + _largest(self.params(point) * self.scale)) / longest)

    def curved_path(self, point: Point, step: Step) -> Iterable[Point]:
        """Offer ever further points along a curve, for when straight steps make slow progress."""
        return ()

    def accept(self, point: Point, step: Step, new: Point) -> Point:
        """Give the point from which to go on. An objective that works in stages moves on here."""
        return new


@dataclass(frozen=True)
class Solution(Generic[Point]):
    """Where a solver stopped."""

    point: Point
    converged: bool  # also where the supremum is at infinity, and has been reached
    iterations: int
    diverging: BoolArray
    step: Step | None = None  # the next step, which was not taken


def maximize(
    objective: Objective[Point],
    point: Point,
    maxiter: int,
    tol: float,
    free: BoolArray | None = None,
    give_up: Callable[[Point], bool] | None = None,
) -> Solution[Point]:
    """Take Newton steps until less than `tol` is left to gain, for subjects of weight 1.

    Coefficients that are not `free` keep their values.
    """
    scale, unit, level = objective.scale, objective.unit, 0
    none, last_move, last_gain = np.zeros(len(scale), dtype=bool), np.zeros(len(scale)), np.inf
    free, step, iteration = ~none if free is None else free, None, 0
    rise = np.inf
    for iteration in range(maxiter + 1):
        quadratic, new = objective.quadratic(point), None
        noise = _noise(objective, point) / unit
        while new is None and level < len(DAMPINGS):
            step, gain = _propose(quadratic, free, DAMPINGS[level], unit, tol)
            if step is not None:
                move = step.params * scale
                is_flat = rise < noise and gain < max(noise, STALLED)
                if step.conclusive and (is_flat or gain < tol):
                    if is_flat and (diverging := _diverging(move, last_move, gain)).any():
                        return Solution(point, True, iteration, diverging, step)
                    is_stalled = is_flat and gain > last_gain / 2
                    if is_stalled or (gain < tol and _is_settled(move, last_move, tol)):
                        return Solution(point, True, iteration, none, step)
                if iteration == maxiter or (give_up is not None and give_up(point)):
                    break
                new = _line_search(objective, point, step)
                new = point if new is None and gain < max(tol, STALLED) else new
            level = level + 1 if new is None else max(level - 2, 0)
        if new is None or step is None:
            break
        if iteration >= PATIENCE:
            new = max(new, _along_curve(objective, point, step), key=objective.value)
        rise = (objective.value(new) - objective.value(point)) / unit
        point, last_move, last_gain = objective.accept(point, step, new), move, gain
    far = free & (np.abs(objective.params(point) * scale) > FAR) & (iteration > 0)
    return Solution(point, False, iteration, far, step)


def take_last_step(objective: Objective[Point], found: Solution[Point]) -> Solution[Point]:
    """Take the step that showed convergence, which about doubles the digits."""
    if not found.converged or found.step is None:
        return found
    point = _line_search(objective, found.point, found.step) or found.point
    return Solution(point, True, found.iterations + 1, found.diverging)


def _line_search(objective: Objective[Point], point: Point, step: Step) -> Point | None:
    """Halve a step until the objective rises enough."""
    floor = objective.value(point) - _noise(objective, point)
    length = objective.first_length(point, step)
    for _ in range(objective.halvings):
        trial = objective.move(point, step, length)
        enough = floor + ARMIJO * length * step.derivative
        if trial is not None and objective.value(trial) >= enough:
            return trial
        length /= 2
    return None


def _propose(
    quadratic: Quadratic, free: BoolArray, damping: float, unit: float, tol: float
) -> tuple[Step | None, float]:
    """Give a step that goes uphill, if this damping has one, and the most that is left to gain."""
    try:
        step = quadratic.step(free, damping)
    except NotConcaveError:
        return None, np.inf
    # Damping shortens a step, and so hides some of what is left.
    gain = max(abs(step.derivative), step.curvature) / (2 * unit) * (1 + 1e4 * damping)
    return step if gain < tol or step.derivative > step.curvature / 4 else None, gain


def _is_settled(move: FloatArray, last_move: FloatArray, tol: float) -> bool:
    longest = _largest(move)
    return longest**2 < max(tol, SHORTEST_STEP**2) or longest < _largest(last_move) / 2


def _diverging(move: FloatArray, last_move: FloatArray, gain: float) -> BoolArray:
    """Find the coefficients that keep moving though there is nothing to gain: separation.

    Near a finite maximum the steps shrink quadratically. Towards infinity they do not.
    """
    keeps_on = (np.abs(move) > SHORTEST_STEP) & (move * last_move > last_move**2 / 2)
    return keeps_on & (2 * gain < NO_INFORMATION * _largest(move) ** 2)


def _along_curve(objective: Objective[Point], point: Point, step: Step) -> Point:
    best = point
    for trial in objective.curved_path(point, step):
        if not objective.value(trial) > objective.value(best):
            break
        best = trial
    return best


def _noise(objective: Objective[Point], point: Point) -> float:
    return NOISE * objective.unit + ROUNDING * abs(objective.value(point))


def _largest(values: FloatArray) -> float:
    return max(map(abs, values.tolist()), default=0.0)
