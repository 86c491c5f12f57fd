"""The negative Hessian of a marginal likelihood, in (jumps on the support, parameters).

By Louis's identity it is the posterior mean of the negative Hessian given the random effect, less
the missing information: the posterior covariance of the score. Among the jumps the former is
sparse, and the latter is never formed. A product with it is one pass over the rows and nodes.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from statsurv._typing import BoolArray, FloatArray
from statsurv.estimation.linalg import invert
from statsurv.estimation.npmle.sums import Border
from statsurv.estimation.npmle.systems import Solver, System, conjugate_gradients
from statsurv.estimation.quadratic import NotConcaveError, diagonal_units

Operator: TypeAlias = Callable[[FloatArray], FloatArray]


class MarginalSystem(System):
    """Solved by conjugate gradients, preconditioned as if the jumps missed no information."""

    def __init__(self, mean: System, missing: Operator, whole: Border, metric: FloatArray) -> None:
        """Take the jumps' block from `mean`, less `missing`, and all the rest from `whole`.

        `metric` is what damping adds to the diagonal of the corner.
        """
        metric = np.append(mean.metric[: len(mean.origin)], metric)
        rest = np.asfortranarray(whole.border), whole.corner, whole.score
        super().__init__(mean.origin, mean.own, *rest, metric, mean.jump_metric)
        self.mean, self.missing, self._zeros = mean, missing, np.zeros(len(mean.score))

    def times(self, vector: FloatArray, damping: float) -> FloatArray:
        m = len(self.origin)
        jumps, params = vector[:m], vector[m:]
        among = self.mean.times(np.append(jumps, self._zeros), damping)[:m] - self.missing(jumps)
        own = self.corner @ params + damping * self.metric[m:] * params
        return np.append(among + self.border @ params, jumps @ self.border + own)

    def solver(self, free: BoolArray, damping: float) -> Solver:
        guess = self.preconditioner(free, damping)
        return conjugate_gradients(lambda vector: self.times(vector, damping), guess)

    def preconditioner(self, free: BoolArray, damping: float) -> Operator:
        m = len(self.origin)
        inner = self.mean.preconditioner(np.append(free[:m], self._zeros > 0), damping)

        def in_jumps(target: FloatArray) -> FloatArray:
            return inner(np.append(target, self._zeros))[:m]

        moving = np.flatnonzero(free[m:])
        through = np.array([in_jumps(self.border[:, j]) for j in moving]).reshape(-1, m)
        schur = self.corner + np.diag(damping * self.metric[m:])
        schur = schur[np.ix_(moving, moving)] - (through @ self.border)[:, moving]
        if not np.isfinite(schur).all():
            raise NotConcaveError
        inverse = invert(absolute(schur))

        def guess(target: FloatArray) -> FloatArray:
            out = np.zeros(len(target))
            out[m + moving] = params = inverse @ (target[m + moving] - through @ target[:m])
            out[:m] = in_jumps(target[:m]) - params @ through
            return out

        return guess


def absolute(matrix: FloatArray) -> FloatArray:
    """Make a symmetric matrix positive definite, by the signs of its eigenvalues alone."""
    units = np.outer(*[diagonal_units(matrix)] * 2)
    values, vectors = np.linalg.eigh(matrix / units)
    return vectors * np.abs(values).clip(1e-10) @ vectors.T * units
