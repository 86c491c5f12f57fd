"""The likelihood as an objective, on a support that grows and shrinks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from statsurv._core import support
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation import optimize
from statsurv.estimation.npmle.likelihood import Evaluation, Likelihood
from statsurv.estimation.npmle.start import feasible
from statsurv.estimation.npmle.systems import System, sum_from_start
from statsurv.estimation.optimize import PATIENCE, Objective, Solution
from statsurv.estimation.penalty import Penalty, penalized
from statsurv.estimation.quadratic import Quadratic, Step

MAXITER, TOL = 300, 1e-8
LONGEST_STEP = 2.0  # of a coefficient, in SDs of its covariate
ACCURACY = 1e-3  # of an iterative solve
READMISSIONS = 3
FIRST_THRESHOLD = 0.03  # see `Evaluation`
NEARLY = 2e-3  # the gain in a step, for each subject, below which the threshold is lowered
NEGLIGIBLE = 1e-7  # a change in a standardized coefficient
SETTLED = 1e-3  # such a change, after which the coefficients wait while the support is sought
UNSETTLED = 0.01  # the gain in a step, above which it is still being sought


@dataclass
class SupportQuadratic(Quadratic):
    """The log-likelihood to second order, in the coefficients and the jumps at some points."""

    at: IntArray
    system: System
    gradient: FloatArray  # in the jumps, then the coefficients
    jumps: FloatArray
    unit: float  # by which the system's weights were divided
    jumps_only: bool = False
    conclusive: bool = True

    @property
    def score(self) -> FloatArray:
        return self.unit * self.gradient[len(self.at) :]

    def add(self, score: FloatArray, information: FloatArray) -> None:
        self.gradient[len(self.at) :] += score / self.unit
        self.system.add_to_corner(information / self.unit)

    def step(self, free: BoolArray, damping: float) -> Step:
        """Drop the jumps that would turn negative and solve again, until none does."""
        system, gradient, m = self.system, self.gradient, len(self.at)
        movable = np.append(~system.origin, free & (not self.jumps_only))
        bounded = np.append(system.own == 0, np.zeros(len(free), dtype=bool))
        floor = np.append(-self.jumps, np.zeros(len(free)))
        free, step, rounds, retries = movable, np.zeros(len(gradient)), 0, 0
        while True:
            step = np.where(free, step, floor)
            residual = gradient - system.times(step, damping) if rounds else gradient
            step = step + system.solver(free, damping)(residual, ACCURACY)
            dropped = free & bounded & (step < floor)
            if not dropped.any():
                product = system.times(step, damping)
                derivative, curvature = float(gradient @ step), float(step @ product)
                # A step that has dropped a needed jump may lead downhill, and would be refused.
                wanted = movable & ~free & (gradient > product)
                if derivative > curvature / 2 or retries == READMISSIONS or not wanted.any():
                    break
                free, retries = free | wanted, retries + 1
            elif rounds < READMISSIONS and (wanted := movable & ~free).any():
                free = free | (wanted & (gradient > system.times(step, damping)))
            free, rounds = free & ~dropped, rounds + 1
        conclusive = self.conclusive and not (damping and self._has_unsettled_jump())
        return Step(step[:m], step[m:], self.unit * derivative, self.unit * curvature, conclusive)

    def _has_unsettled_jump(self) -> bool:
        """Find a large score in the log of a jump. Damping hides that of a jump far too large."""
        in_logs = self.gradient[: len(self.at)] * self.jumps
        return bool((in_logs**2 > UNSETTLED * (1 + self.system.own * self.jumps**2)).any())


class NpmleObjective(Objective[Evaluation]):
    """Each step moves the jumps on the support of the `latest` quadratic."""

    longest_step, halvings = LONGEST_STEP, 8
    latest: SupportQuadratic

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.scale, self.unit = likelihood, likelihood.scale, likelihood.unit
        self.n_subjects = likelihood.n_subjects
        self.steps, self.jumps_only = 0, False

    def value(self, point: Evaluation) -> float:
        return self.unit * point.value

    def params(self, point: Evaluation) -> FloatArray:
        return point.params

    def quadratic(self, point: Evaluation) -> SupportQuadratic:
        """Add to the support, in each gap, the point where mass would help most."""
        gradient = self.likelihood.gradient(point)
        chosen = (point.jumps > 0) | self.likelihood.origin
        support.add_steepest(gradient, chosen)
        at = np.flatnonzero(chosen)
        system = self.likelihood.system(point, at, gradient[at], self.jumps_only)
        gradient = np.append(gradient[at], system.score)
        conclusive = not (self.jumps_only or point.is_relaxed)
        self.latest = SupportQuadratic(
            at, system, gradient, point.jumps[at], self.unit, self.jumps_only, conclusive
        )
        return self.latest

    def move(self, point: Evaluation, step: Step, length: float) -> Evaluation:
        return self._at(point, length * step.params, self._moved_jumps(length * step.nuisance))

    def _at(self, point: Evaluation, change: FloatArray, on_support: FloatArray) -> Evaluation:
        jumps = np.zeros(len(point.jumps))
        jumps[self.latest.at] = on_support
        return self.likelihood.at(point.params + change, jumps, point.barrier_threshold)

    def _moved_jumps(self, change: FloatArray) -> FloatArray:
        """Move the jumps. Those at exact times shrink along a curve that never reaches 0."""
        jumps, exact = self.latest.jumps, self.likelihood.events[self.latest.at] > 0
        moved = (jumps + change).clip(0)
        return np.divide(jumps * jumps, jumps - change, out=moved, where=exact & (change < 0))

    def curved_path(self, point: Evaluation, step: Step) -> Iterator[Evaluation]:
        """Let the baselines grow geometrically.

        A coefficient that moves far takes the baseline's scale with it, along a curve that
        straight steps can only creep round.
        """
        origin, longest = self.latest.system.origin, self._longest_move(step)
        level = sum_from_start(origin, self.latest.jumps)
        growth = np.where(level > 0, sum_from_start(origin, step.nuisance) / level, 0).clip(-0.9, 2)
        first = LONGEST_STEP / max(longest, LONGEST_STEP)
        beside_growth = step.nuisance - growth * self.latest.jumps
        shape = self._moved_jumps(first * beside_growth / (1 + first * growth))
        for length in first * 2.0 ** np.arange(6):
            if length * longest < 1.01 * LONGEST_STEP:
                yield self._at(point, length * step.params, shape * np.exp(length * growth))

    def accept(self, point: Evaluation, step: Step, new: Evaluation) -> Evaluation:
        """Tighten the barrier, and choose whether the next step moves the jumps alone.

        That takes half the time, while the coefficients are settled and the support is not.
        """
        self.steps += 1
        self.jumps_only = bool(
            self.steps < PATIENCE
            and not point.is_relaxed
            and self._longest_move(step) < SETTLED
            and max(step.derivative, step.curvature) > 2 * UNSETTLED * self.unit
            and ((self.latest.jumps == 0) & (step.nuisance > 0)).any()
        )
        if new.is_relaxed and step.derivative < max(NEARLY * self.n_subjects, 1) * self.unit:
            return self.relaxed(new, new.barrier_threshold / 3)
        return new

    def relaxed(self, point: Evaluation, threshold: float) -> Evaluation:
        """Evaluate again, under another threshold for the barrier."""
        if point.min_survival >= max(threshold, point.barrier_threshold):
            return replace(point, barrier_threshold=threshold)
        return self.likelihood.at(point.params, point.jumps, threshold)

    def is_negligible(self, step: Step) -> bool:
        """Tell whether a step would change no digit that matters, and drop no jump."""
        jumps = self.latest.jumps
        # The pass that this saves matters in large samples only, so small ones get more digits.
        is_small = step.curvature < 2e-17 * self.n_subjects**2 * self.unit
        drops = ((jumps > 0) & (jumps + step.nuisance <= 0)).any()
        return bool(self._longest_move(step) < NEGLIGIBLE and is_small and not drops)

    def _longest_move(self, step: Step) -> float:
        return float(np.abs(step.params * self.scale).max(initial=0.0))


def maximize(
    likelihood: Likelihood,
    start: Evaluation,
    free: BoolArray,
    maxiter: int = MAXITER,
    tol: float = TOL,
    penalty: Penalty | None = None,
) -> tuple[Solution[Evaluation], SupportQuadratic | None]:
    """Maximize. Also give the likelihood's expansion at the solution, if that is at hand."""
    plain = NpmleObjective(likelihood)
    objective = penalized(plain, penalty)
    found = optimize.maximize(objective, plain.relaxed(start, FIRST_THRESHOLD), maxiter, tol, free)
    if found.converged and found.step is not None and plain.is_negligible(found.step):
        return found, plain.latest if penalty is None else None
    found = optimize.take_last_step(objective, found)
    if found.point.is_relaxed:
        found = replace(found, point=feasible(likelihood, found.point.params, found.point.jumps))
    return found, None
