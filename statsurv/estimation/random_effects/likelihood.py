"""A marginal likelihood that the solvers of `npmle` can maximize, and the choice of its nodes.

Its parameters are the coefficients, followed by those of the random effect.
"""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.estimation.npmle import em, newton
from statsurv.estimation.npmle.likelihood import Evaluation, Likelihood
from statsurv.estimation.optimize import Solution
from statsurv.estimation.random_effects.quadrature import Nodes

# Errors of quadrature add up over clusters, and the score's own noise grows as the root of their
# number. So this bounds their sum, for each such root. It leaves under 1% of a standard error.
ACCURACY = 2e-4
MEAN_ERROR = 3e-6  # of one integral, which leaves under 1% in a standard error itself
TOLERABLE = 30 * ACCURACY  # if there can be no more nodes
ROUGH = 3e-3  # the gain for each cluster, below which the nodes stop following the posteriors
ROUND = 30  # iterations, after which the number of nodes is chosen again


@dataclass(frozen=True)
class MarginalEvaluation(Evaluation):
    """It has the nodes that were used, which are None for an integral in closed form."""

    nodes: Nodes | None = None
    integrals: FloatArray = field(default_factory=lambda: np.empty(0))  # the logarithm of each


class MarginalLikelihood(Likelihood, ABC):
    """A subclass supplies `integrate`, and `system` and `subject_changes` to match."""

    integral_weights: FloatArray  # scaled as the spans' are
    nodes: Nodes | None
    adaptive = True  # whether each evaluation first moves the nodes

    @abstractmethod
    def integrate(
        self, params: FloatArray, jumps: FloatArray, nodes: Nodes | None, adaptive: bool
    ) -> MarginalEvaluation:
        """Evaluate at these nodes, or at as many about the modes that are found from them."""

    def at(
        self, params: FloatArray, jumps: FloatArray, barrier_threshold: float = 0.0
    ) -> MarginalEvaluation:
        point = self.integrate(params, jumps, self.nodes, self.adaptive)
        if point.value > -np.inf:
            self.nodes = point.nodes
        return point

    def score(self, point: Evaluation, at: IntArray) -> FloatArray:
        """Differentiate in the parameters. A subclass may have a quicker way."""
        return self.system(point, at, self.gradient(point, at)).score

    def on(self, nodes: Nodes | None, adaptive: bool) -> Self:
        """Copy it, to integrate with other nodes."""
        other = copy(self)
        other.nodes, other.adaptive = nodes, adaptive
        return other

    def refined(self, point: MarginalEvaluation) -> tuple[MarginalEvaluation, bool]:
        """Evaluate with more nodes, until yet more change nothing. Also tell if that was reached.

        The point is returned as it is if its own nodes are enough.
        """
        weights = np.abs(self.integral_weights)
        root, adaptive = np.sqrt(weights.sum()), True
        allowed = min(ACCURACY * root, MEAN_ERROR * root**2)
        while point.nodes is not None:
            other = self.integrate(point.params, point.jumps, point.nodes.other(), adaptive)
            error = weights @ np.abs(other.integrals - point.integrals)
            if not error > allowed or point.nodes.is_largest:
                return point, not error > TOLERABLE * root
            point, adaptive = other, False
        return point, True


@dataclass(frozen=True)
class MarginalSolution(Solution[Evaluation]):
    """Where the solver stopped, and whether the integrals are accurate there."""

    accurate: bool = True
    quadratic: newton.SupportQuadratic | None = None  # at that point, if it is at hand


def maximize(
    likelihood: MarginalLikelihood,
    start: MarginalEvaluation,
    free: BoolArray,
    maxiter: int = newton.MAXITER,
    tol: float = newton.TOL,
    use_em: bool = False,
) -> MarginalSolution:
    """Maximize with nodes that follow the posteriors, and then with fixed ones.

    Fixed nodes allow only short steps in large clusters, whose posteriors are narrow. Moving ones
    make the value disagree a little with its gradient, which would stop the last steps.
    """
    point, iterations = start, 0
    rough = max(ROUGH * np.abs(likelihood.integral_weights).sum(), tol)
    most = maxiter if start.nodes is None else ROUND * (em.CHECK_EVERY if use_em else 1)
    while True:
        before, quadratic = iterations, None
        if point.nodes is not None and not use_em:
            moving = likelihood.on(point.nodes, adaptive=True)
            point = moving.at(point.params, point.jumps) if iterations else point
            found = newton.maximize(moving, point, free, min(maxiter - iterations, most), rough)[0]
            point, iterations = _marginal(found.point), iterations + found.iterations
        point = likelihood.refined(point)[0]
        fixed, left = likelihood.on(point.nodes, adaptive=False), min(maxiter - iterations, most)
        if use_em:
            found = em.maximize(fixed, point, free, left, tol)
        else:
            found, quadratic = newton.maximize(fixed, point, free, left, tol)
        point, accurate = likelihood.refined(_marginal(found.point))
        iterations += found.iterations
        converged = found.converged and point is found.point
        if converged or iterations in (before, maxiter):
            stopped = found.point, converged, iterations, found.diverging
            return MarginalSolution(*stopped, accurate=accurate, quadratic=quadratic)


def _marginal(point: Evaluation) -> MarginalEvaluation:
    assert isinstance(point, MarginalEvaluation)
    return point
