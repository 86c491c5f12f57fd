"""Adaptive Gauss-Hermite quadrature against a standard normal effect u, for many clusters at once.

A model writes its effect as a function of u, such as b = L u for a Cholesky factor L, so that a
variance of 0 is an ordinary point. Nodes are always the last axis.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product

import numpy as np
from scipy.special import roots_hermitenorm

from statsurv._saved import saved
from statsurv._typing import FloatArray

# The numbers of nodes on each axis that are tried in turn, for one, two and three effects.
SIZES = ((5, 7, 10, 14, 20, 30, 45, 70, 110), (4, 5, 7, 10, 14, 20, 30), (3, 4, 5, 7, 10, 14))
NEAR_MODE = 0.1  # a squared distance in posterior SDs, from which one more Newton step is enough
MOST_STEPS = 60
LEAST_PRECISION = 0.2  # stands in where the posterior is not log-concave; the prior's is 1

# From u, (clusters, d), to the log-likelihood given u with its gradient and negative Hessian.
Conditional = Callable[[FloatArray], tuple[FloatArray, FloatArray, FloatArray]]


@cache
def rule(size: int, dim: int = 1) -> tuple[FloatArray, FloatArray]:
    """Give the product rule for a standard normal: points (dim, nodes), and log weights."""
    points, weights = roots_hermitenorm(size)
    index = np.array(list(product(range(size), repeat=dim))).T
    return points[index], np.log(weights / weights.sum())[index].sum(axis=0)


@saved("quadrature-nodes")
@dataclass(frozen=True)
class Nodes:
    """The rule with `size` nodes on each axis, moved to ``centre + root @ z`` in each cluster."""

    centre: FloatArray  # (clusters, d)
    root: FloatArray  # (clusters, d, d), triangular
    size: int

    @classmethod
    def of_prior(cls, n_clusters: int, dim: int) -> "Nodes":
        """Give the smallest rule, not yet adapted."""
        root = np.broadcast_to(np.eye(dim), (n_clusters, dim, dim))
        return cls(np.zeros((n_clusters, dim)), root, SIZES[dim - 1][0])

    @property
    def dim(self) -> int:
        return self.centre.shape[1]

    @property
    def sizes(self) -> tuple[int, ...]:
        """The sizes that are tried in turn."""
        return SIZES[self.dim - 1]

    @property
    def standard(self) -> tuple[FloatArray, FloatArray]:
        """The points z, and their log weights."""
        return rule(self.size, self.dim)

    @property
    def log_volume(self) -> FloatArray:
        volume: FloatArray = np.log(self.root.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return volume

    @cached_property
    def points(self) -> FloatArray:
        """The values of u: (clusters, d, nodes)."""
        moved = self.root.reshape(-1, self.dim) @ self.standard[0]
        return moved.reshape(*self.centre.shape, -1) + self.centre[:, :, None]

    @cached_property
    def log_weights(self) -> FloatArray:
        """With these, (clusters, nodes), a sum over the points is an expectation over u."""
        (z, log_weights), volume = self.standard, self.log_volume
        squares: FloatArray = np.einsum("cdq,cdq->cq", self.points, self.points)
        return log_weights + (z * z).sum(axis=0) / 2 + volume[:, None] - squares / 2

    @property
    def is_largest(self) -> bool:
        return self.size == self.sizes[-1]

    def other(self) -> "Nodes":
        """Give the rule to check this one against: the next larger, or else the next smaller."""
        sizes = self.sizes
        return replace(self, size=sizes[-2 if self.is_largest else sizes.index(self.size) + 1])

    def adapted(self, conditional: Conditional) -> "Nodes":
        """Move to each cluster's posterior mode and spread, by Newton's method from the centres."""
        u, step = self.centre, np.zeros_like(self.centre)
        best, root = np.full(len(u), -np.inf), np.array(self.root)
        distance = np.zeros(len(u))
        for _ in range(MOST_STEPS):
            trial = u + step
            value, gradient, information = conditional(trial)
            value = value - (trial * trial).sum(axis=1) / 2
            usable = np.isfinite(information).all(axis=(1, 2)) & np.isfinite(gradient).all(axis=1)
            rose = usable & (value >= best - 1e-6)
            u, best = np.where(rose[:, None], trial, u), np.where(rose, value, best)
            root[rose] = _covariance_root(information[rose] + np.eye(self.dim))
            whitened = np.einsum("cij,ci->cj", root, gradient - trial)
            newton = np.einsum("cij,cj->ci", root, whitened)
            step = np.where(rose[:, None], newton, step / 2)
            distance = np.where(rose, (whitened * whitened).sum(axis=1), distance / 4)
            if distance.max() < NEAR_MODE:
                break
        return Nodes(u + step, root, self.size)


def _covariance_root(precision: FloatArray) -> FloatArray:
    if precision.shape[1] == 1:
        return 1 / np.sqrt(precision.clip(LEAST_PRECISION))
    values, vectors = np.linalg.eigh(precision)
    values = values.clip(np.maximum(LEAST_PRECISION, 1e-12 * values[:, -1:]))
    return np.linalg.cholesky(vectors / values[:, None, :] @ vectors.transpose(0, 2, 1))


def posterior_moments(values: FloatArray, posterior: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Give the mean, (clusters, k), and the covariance of values that are (clusters, k, nodes)."""
    mean = np.einsum("ckq,cq->ck", values, posterior)
    centred = values - mean[:, :, None]
    return mean, np.einsum("ciq,cjq->cij", centred * posterior[:, None, :], centred)
