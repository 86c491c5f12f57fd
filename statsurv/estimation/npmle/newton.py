"""Newton's method on a support that grows and shrinks."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from statsurv._core import support
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.npmle.likelihood import Likelihood, Position
from statsurv.estimation.npmle.start import possible
from statsurv.estimation.npmle.systems import NotConcaveError, System, sum_from_start

MAXITER, TOL = 300, 1e-8
DAMPINGS = (0.0, 1e-10, 1e-6, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1.0, 10.0, 1e2, 1e4, 1e6)
LONGEST_MOVE = 2.0  # of a coefficient in one step, in SDs of its covariate
ACCURACY = 1e-3  # of an iterative solve
READMISSIONS = 3
PATIENCE = 15  # iterations, within which most fits end
FIRST_EASE = 0.03  # see `Position`
NEARLY = 2e-3  # the gain in a step, for each subject, below which the ease is lowered
NEGLIGIBLE = 1e-7  # a change in a standardized coefficient
SETTLED = 1e-3  # such a change, after which the coefficients wait while the support is sought
UNSETTLED = 0.01  # the gain in a step, above which it is still being sought


class Model(NamedTuple):
    """The log-likelihood to second order, on a support."""

    at: IntArray
    system: System
    gradient: FloatArray  # in the jumps, then the coefficients


class Summit(NamedTuple):
    """Where a solver stopped."""

    position: Position
    converged: bool
    iterations: int
    model: Model | None = None  # at that position, if it is known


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

    def prepare(self, position: Position, jumps_only: bool = False) -> Model:
        """Add to the support, in each gap, the point where mass would help most."""
        gradient = self.likelihood.gradient(position)
        chosen = (position.jumps > 0) | self.likelihood.origin
        support.add_steepest(gradient, chosen)
        at = np.flatnonzero(chosen)
        system = self.likelihood.system(position, at, gradient[at], jumps_only)
        return Model(at, system, np.append(gradient[at], system.score))

    def propose(self, position: Position, model: Model, tol: float) -> Step | None:
        """Find a step that climbs, with the least damping that gives one."""
        at, system, gradient = model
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
            slope, curvature = float(gradient @ step), float(step @ system.times(step, damping))
            # Damping shortens a step, and so hides some of what is left.
            left = max(abs(slope), curvature) / 2 * (1 + 1e4 * damping)
            if left < tol or slope > curvature / 4:
                return Step(at, step[:m], step[m:], slope, left)
        return None

    def longest_move(self, step: Step) -> float:
        """Give the largest change in a coefficient, in SDs of its covariate."""
        return float(np.abs(step.params * self.likelihood.scale).max(initial=0.0))

    def seeks_support(self, position: Position, step: Step) -> bool:
        """Tell whether the next step should move the jumps alone, which takes half the time."""
        jumps = position.jumps[step.at]
        moved = self.longest_move(step)
        joins = ((jumps == 0) & (step.jumps > 0)).any()
        return bool(moved < SETTLED and step.left > UNSETTLED and joins and not position.is_eased)

    def is_negligible(self, position: Position, step: Step) -> bool:
        """Tell whether a step would change no digit that matters, and drop no jump."""
        jumps = position.jumps[step.at]
        moved = self.longest_move(step)
        # The pass that this saves matters in large samples only, so small ones get more digits.
        is_small = step.left < 1e-17 * self.likelihood.problem.counts.sum() ** 2
        drops = ((jumps > 0) & (jumps + step.jumps <= 0)).any()
        return bool(moved < NEGLIGIBLE and is_small and not drops)

    def follow_valley(self, position: Position, step: Step) -> Position:
        """Go along a step with the baselines growing geometrically, and on while that pays.

        A coefficient that moves far takes the baseline's scale with it, along a curve that
        straight steps can only creep round.
        """
        likelihood, jumps, best = self.likelihood, position.jumps[step.at], position
        origin, kept = likelihood.origin[step.at], likelihood.events[step.at] > 0
        level = sum_from_start(origin, jumps)
        growth = np.where(level > 0, sum_from_start(origin, step.jumps) / level, 0).clip(-0.9, 2)
        longest = self.longest_move(step)
        first = LONGEST_MOVE / max(longest, LONGEST_MOVE)
        shape = _advance(jumps, first * step.jumps, kept) / (1 + first * growth)
        for length in first * 2.0 ** np.arange(6):
            moved = np.zeros(len(position.jumps))
            moved[step.at] = shape * np.exp(length * growth)
            trial = likelihood.at(position.params + length * step.params, moved, position.ease)
            if length * longest > 1.01 * LONGEST_MOVE or not trial.value > best.value:
                break
            best = trial
        return best

    def search(self, position: Position, step: Step) -> Position | None:
        """Go along a step as far as the likelihood rises."""
        likelihood, jumps = self.likelihood, position.jumps[step.at]
        longest = self.longest_move(step)
        length = LONGEST_MOVE / max(longest, LONGEST_MOVE)
        noise = 1e-13 * (abs(position.value) + len(likelihood.problem.weights))
        kept = likelihood.events[step.at] > 0
        for _ in range(8):
            moved = np.zeros(len(position.jumps))
            moved[step.at] = _advance(jumps, length * step.jumps, kept)
            trial = likelihood.at(position.params + length * step.params, moved, position.ease)
            if trial.value >= position.value + 1e-4 * length * step.slope - noise:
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
) -> Summit:
    """Climb until the optimality conditions hold."""
    climb, iteration, jumps_only = Climb(likelihood, hold), 0, False
    position = _eased(likelihood, position, FIRST_EASE)
    for iteration in range(1, maxiter + 1):
        model, better = climb.prepare(position, jumps_only), None
        while better is None and (step := climb.propose(position, model, tol)):
            is_last = step.left < tol and not (position.is_eased or jumps_only)
            if is_last and climb.is_negligible(position, step):
                return Summit(position, True, iteration, model)
            better = climb.search(position, step) or (position if step.left < tol else None)
            if better and is_last and not better.is_eased:
                return Summit(better, True, iteration)
            climb.level = max(climb.level - 2, 0) if better else climb.level + 1
        if better is None or step is None:
            break
        if iteration > PATIENCE:
            better = max(better, climb.follow_valley(position, step), key=lambda one: one.value)
        jumps_only = iteration < PATIENCE and climb.seeks_support(position, step)
        position = better
        if position.is_eased and step.slope < max(NEARLY * likelihood.problem.counts.sum(), 1):
            position = _eased(likelihood, position, position.ease / 3)
    if position.is_eased:
        position = possible(likelihood, position.params, position.jumps)
    return Summit(position, False, iteration)


def _eased(likelihood: Likelihood, position: Position, ease: float) -> Position:
    if position.room >= max(ease, position.ease):
        return replace(position, ease=ease)
    return likelihood.at(position.params, position.jumps, ease)
