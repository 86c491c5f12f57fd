"""Minimizing -loglike / n plus a penalty, on a working set of coefficients that grows as needed.

Each iteration runs coordinate descent on a quadratic that is diagonal in the rows, as glmnet does.
That converges only linearly, so Anderson's method extrapolates from the last few iterations.
"""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from statsurv._core import coordinate_descent
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.penalized.design import Design
from statsurv.estimation.penalized.likelihood import Expansion, RowLikelihood
from statsurv.estimation.penalized.penalties import ElasticNet

MAXITER = 1000
TOL = 1e-9  # in the optimality conditions of standardized coefficients, for each event
MEMORY = 10  # iterations from which to extrapolate
REDUCTION = 0.03  # of the violation, after which more sweeps on one quadratic gain little
SWEPT_CELLS, MOST_SWEEPS = 10**6, 100  # in an iteration: about the cost of the likelihood
LONGEST_STEP = 5.0  # in any row's predictor, beyond the size of the largest
HALVINGS = 20
NOISE = 1e-11  # relative, in the objective
LEAST_ADDED = 100  # terms that may join the working set at once


@dataclass(frozen=True)
class Minimum:
    """Where the descent stopped."""

    params: FloatArray  # standardized
    point: Expansion
    gradient: FloatArray  # of loglike / n, in every coefficient
    converged: bool = True
    iterations: int = 0


class _Iterate(NamedTuple):
    params: FloatArray  # of the working set
    eta: FloatArray


@dataclass(frozen=True)
class Descent:
    """A likelihood with its covariates."""

    likelihood: RowLikelihood
    design: Design
    n: float  # by which the likelihood is divided
    event_share: float  # the events, over n
    tol: float = TOL
    maxiter: int = MAXITER

    def at(self, params: FloatArray) -> Minimum:
        """Evaluate a starting point."""
        columns = np.flatnonzero(params)
        with np.errstate(all="ignore"):
            point = self.likelihood.at(self.design.times(columns, params[columns]), None)
        return Minimum(params, point, self.design.gradient(point.score) / self.n)

    def minimize(
        self, penalty: ElasticNet, start: Minimum, likely: BoolArray | None = None
    ) -> Minimum:
        """Minimize. `likely` adds to the first working set, and never changes the answer."""
        params, point, gradient, iterations = start.params.copy(), start.point, start.gradient, 0
        working = (params != 0) | (penalty.lasso == 0)
        working |= _worst(np.abs(gradient) - penalty.lasso, working)
        working |= False if likely is None else likely
        while True:
            columns = np.flatnonzero(working)
            with np.errstate(all="ignore"):  # an impossible point has no value, and is refused
                params[columns], point, converged, used = self._solve(
                    columns,
                    penalty.part(columns),
                    params[columns],
                    point,
                    self.maxiter - iterations,
                )
            gradient, iterations = self.design.gradient(point.score) / self.n, iterations + used
            added = _worst(np.abs(gradient) - penalty.lasso - self._tolerance, working)
            if not (converged and added.any()):
                return Minimum(params, point, gradient, converged, iterations)
            working |= added

    @property
    def _tolerance(self) -> float:
        return self.tol * self.event_share

    def _solve(
        self,
        columns: IntArray,
        penalty: ElasticNet,
        params: FloatArray,
        point: Expansion,
        maxiter: int,
    ) -> tuple[FloatArray, Expansion, bool, int]:
        history: deque[tuple[FloatArray, _Iterate]] = deque(maxlen=MEMORY)
        for iteration in range(maxiter + 1):
            swept, violation = self._sweep(columns, penalty, params, point)
            is_done = violation <= self._tolerance
            if iteration == maxiter or violation == 0:
                break
            history.append((swept.params - params, swept))
            found = None
            if len(history) > 1:
                trial = self._extrapolate(columns, penalty, history)
                found = self._search(penalty, params, point, trial, 1)
                if found is None:
                    history = deque([history[-1]], maxlen=MEMORY)
            found = found or self._search(penalty, params, point, swept, HALVINGS)
            if found is not None:
                params, point = found
            if found is None or is_done:
                break
        return params, point, is_done, iteration

    def _sweep(
        self, columns: IntArray, penalty: ElasticNet, params: FloatArray, point: Expansion
    ) -> tuple[_Iterate, float]:
        """Solve the quadratic roughly. Also give how far `params` is from optimal."""
        new, eta, violation = params.copy(), point.eta.copy(), 0.0
        lasso, ridge = self.n * penalty.slopes(params), self.n * penalty.ridge
        sweeps = min(max(SWEPT_CELLS // max(len(columns) * eta.shape[1], 1), 1), MOST_SWEEPS)
        for k, (x, own, part) in enumerate(self.design.parts(columns)):
            given = x, own, point.curvature[k], lasso[part], ridge[part], sweeps, REDUCTION
            outputs = new[part], point.score[k].copy(), eta[k], np.empty((len(own), 2))
            violation = max(violation, coordinate_descent.descend(*given, *outputs))
        return _Iterate(new, eta), violation / self.n if np.isfinite(eta).all() else np.inf

    def _extrapolate(
        self, columns: IntArray, penalty: ElasticNet, history: deque[tuple[FloatArray, _Iterate]]
    ) -> _Iterate:
        """Mix the iterates so that their steps cancel, without changing any sign."""
        steps, latest = np.array([step for step, _ in history]), history[-1][1]
        changes = steps[:-1] - steps[-1]
        sizes = np.linalg.norm(changes, axis=1).clip(np.finfo(float).tiny)
        shares = np.linalg.lstsq(changes.T / sizes, -steps[-1], rcond=1e-8)[0] / sizes
        params, eta = latest.params.copy(), latest.eta.copy()
        for share, (_, earlier) in zip(shares, history, strict=False):
            params += share * (earlier.params - latest.params)
            eta += share * (earlier.eta - latest.eta)
        crossed = (params * latest.params <= 0) & (penalty.lasso > 0)
        if np.abs(shares).sum() > 1e3:  # which magnifies the rounding in eta
            params[crossed] = 0.0
            return _Iterate(params, self.design.times(columns, params))
        at = np.flatnonzero(crossed & (params != 0))
        eta -= self.design.times(columns[at], params[at])
        params[at] = 0.0
        return _Iterate(params, eta)

    def _search(
        self, penalty: ElasticNet, params: FloatArray, point: Expansion, to: _Iterate, tries: int
    ) -> tuple[FloatArray, Expansion] | None:
        """Halve a step until the objective does not rise."""
        highest = penalty.value(params) - point.value / self.n
        highest += NOISE * (abs(highest) + self.event_share)
        change = to.eta - point.eta
        longest = np.abs(change).max()
        if not np.isfinite(longest):
            return None
        length = min(1.0, (LONGEST_STEP + np.abs(point.eta).max()) / (longest or 1.0))
        for _ in range(tries):
            moved = to.params if length == 1 else params + length * (to.params - params)
            trial = self.likelihood.at(point.eta + length * change, point)
            if penalty.value(moved) - trial.value / self.n <= highest:
                return moved, trial
            length /= 2
        return None


def _worst(excess: FloatArray, working: BoolArray) -> BoolArray:
    """Choose the worst violators outside the working set: at most enough to double it."""
    excess, most = np.where(working, 0.0, excess), max(int(working.sum()), LEAST_ADDED)
    if np.count_nonzero(excess > 0) <= most:
        return excess > 0
    return excess >= np.partition(excess, -most)[-most]
