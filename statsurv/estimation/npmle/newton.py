"""Newton's method on a support that grows and shrinks."""

from dataclasses import dataclass, replace

import numpy as np

from statsurv._core import support
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.npmle.likelihood import Likelihood, Position
from statsurv.estimation.npmle.start import possible
from statsurv.estimation.npmle.systems import NotConcaveError, System

MAXITER, TOL = 300, 1e-8
DAMPINGS = (0.0, 1e-10, 1e-6, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1.0, 10.0, 1e2, 1e4, 1e6)
LONGEST_MOVE = 2.0  # of a coefficient in one step, in SDs of its covariate
ACCURACY = 1e-3  # of an iterative solve
READMISSIONS = 3


@dataclass(frozen=True)
class Step:
    """The maximum of the damped quadratic model, among jumps that stay at or above 0."""

    at: IntArray
    jumps: FloatArray
    params: FloatArray
    slope: float  # of the log-likelihood along the step
    left: float  # the most that the model thinks is left to gain


class Climb:
    """Newton steps on one likelihood, which remember how much damping the last one needed."""

    def __init__(self, likelihood: Likelihood, hold: bool) -> None:
        self.likelihood, self.hold, self.level = likelihood, hold, 0

    def prepare(self, position: Position) -> tuple[System, IntArray, FloatArray]:
        """Add to the support, in each gap, the point where mass would help most."""
        gradient = self.likelihood.gradient(position)
        chosen = (position.jumps > 0) | self.likelihood.origin
        support.add_steepest(gradient, chosen)
        at = np.flatnonzero(chosen)
        system = self.likelihood.system(position, at, gradient[at])
        return system, at, np.append(gradient[at], system.score)

    def propose(
        self, position: Position, system: System, at: IntArray, gradient: FloatArray, tol: float
    ) -> Step | None:
        """Find a step that climbs, with the least damping that gives one."""
        jumps, m = position.jumps[at], len(at)
        movable = np.append(~system.origin, np.full(len(position.params), not self.hold))
        bounded = np.append(system.own == 0, np.zeros(len(position.params), dtype=bool))
        floor = np.append(-jumps, np.zeros(len(position.params)))
        for self.level in range(self.level, len(DAMPINGS)):  # noqa: B020
            damping = DAMPINGS[self.level]
            try:
                step = _bounded_maximum(system, gradient, floor, movable, bounded, damping)
            except NotConcaveError:
                continue
            slope, curvature = gradient @ step, step @ system.times(step, damping)
            # Damping shortens a step, and so hides some of what is left.
            left = max(abs(slope), curvature) / 2 * (1 + 1e4 * damping)
            if left < tol or slope > curvature / 4:
                return Step(at, step[:m], step[m:], slope, left)
        return None

    def search(self, position: Position, step: Step, bent: bool = False) -> Position | None:
        """Go along a step as far as the likelihood rises."""
        likelihood, jumps = self.likelihood, position.jumps[step.at]
        longest = np.abs(step.params * likelihood.scale).max(initial=0.0)
        length = LONGEST_MOVE / max(longest, LONGEST_MOVE)
        noise = 1e-13 * (abs(position.value) + len(likelihood.problem.weights))
        kept = likelihood.events[step.at] > 0
        for _ in range(8):
            moved = np.zeros(len(position.jumps))
            moved[step.at] = _advance(jumps, length * step.jumps, kept)
            trial = likelihood.at(position.params + length * step.params, moved, position.ease)
            if trial.value >= position.value + 1e-4 * length * step.slope - noise:
                self.length = length
                return trial
            length /= 2
        return None


def _bounded_maximum(
    system: System,
    gradient: FloatArray,
    floor: FloatArray,
    movable: BoolArray,
    bounded: BoolArray,
    damping: float,
) -> FloatArray:
    """Drop the jumps that would turn negative and solve again, until none does."""
    free, step, rounds = movable, np.zeros(len(gradient)), 0
    while True:
        step = np.where(free, step, floor)
        residual = gradient - system.times(step, damping) if rounds else gradient
        step = step + system.solver(free, damping)(residual, ACCURACY)
        dropped = free & bounded & (step < floor)
        wanted = movable & ~free
        if rounds < READMISSIONS and wanted.any() and dropped.any():
            wanted &= gradient > system.times(step, damping)
            free = free | wanted
        if not dropped.any():
            return step
        free, rounds = free & ~dropped, rounds + 1


def _advance(jumps: FloatArray, change: FloatArray, kept: BoolArray) -> FloatArray:
    """Move the jumps. Those at exact times shrink along a curve that never reaches 0."""
    moved = (jumps + change).clip(0)
    return np.divide(jumps * jumps, jumps - change, out=moved, where=kept & (change < 0))


def maximize(
    likelihood: Likelihood, position: Position, hold: bool, maxiter: int, tol: float
) -> tuple[Position, bool, int]:
    """Return the last position, whether it is a maximum, and the number of steps."""
    climb, iteration = Climb(likelihood, hold), 0
    position = replace(position, ease=E0) if position.room > E0 else likelihood.at(position.params, position.jumps, E0)
    for iteration in range(1, maxiter + 1):
        model, better = climb.prepare(position), None
        while better is None and (step := climb.propose(position, *model, tol)):
            better = climb.search(position, step)
            if TRACE: print(iteration, '%.4f'%position.value, len(step.at), (position.jumps>0).sum(), '%.3g'%step.left, DAMPINGS[climb.level], getattr(climb,'length',0), position.params[:2], '%.2g %.2g'%(position.ease,position.room))
            if step.left < tol:
                better = better or position
                if not (better.is_eased or position.is_eased):
                    return better, True, iteration
            climb.level = max(climb.level - 2, 0) if better else climb.level + 1
        if better is None:
            break
        position = better
        if position.is_eased and step.slope < GAIN:
            position = likelihood.at(position.params, position.jumps, position.ease / FACTOR)
    return possible(likelihood, position.params, position.jumps), False, iteration
TRACE = False
E0, GAIN, FACTOR = 0.03, 100, 3
