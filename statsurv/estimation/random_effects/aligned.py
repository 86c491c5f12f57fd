"""Quadrature whose axes are in order of how far the posterior is from normal along them.

An event depends on a subject's whole curve mostly through one number, its cumulative hazard. So the
first axis needs many nodes, the second fewer, and the others only enough for the fourth moments.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import Self

import numpy as np

from statsurv._typing import FloatArray
from statsurv.estimation.random_effects.quadrature import Nodes, rule

# For each number of nodes on the first axis, those on the second and on a third.
LATER_SIZES = {5: (3, 3), 7: (4, 3), 10: (5, 4), 14: (7, 5), 20: (10, 7), 30: (14, 7), 45: (20, 10)}
MOST_NODES = 10_000


@cache
def aligned_rule(size: int, dim: int) -> tuple[FloatArray, FloatArray]:
    """Give a rule for a standard normal: points (dim, nodes), and log weights."""
    second, third = LATER_SIZES[size]
    parts = [rule(one) for one in (size, second, third)][:dim]
    if dim > 3:
        parts.append(rule(3 if size < 14 else 4) if dim == 4 else _fifth_degree(dim - 3, size))
    index = np.array(list(product(*(range(len(weights)) for _, weights in parts)))).T
    points = np.vstack([one[:, at] for (one, _), at in zip(parts, index, strict=True)])
    return points, np.sum([one[at] for (_, one), at in zip(parts, index, strict=True)], axis=0)


def _fifth_degree(dim: int, turn: float) -> tuple[FloatArray, FloatArray]:
    """Give Stroud's rule, on the axes and a cube's corners.

    Each `turn` reflects it in another plane, so that two rules differ by about their error.
    """
    if dim == 2:
        points, log_weights = rule(3, 2)
    else:
        axes = np.hstack([np.eye(dim), -np.eye(dim)]) * np.sqrt((dim + 2) / 2)
        corners = np.array(list(product((-1, 1), repeat=dim))).T * np.sqrt((dim + 2) / (dim - 2))
        weights = np.repeat([4, (dim - 2) ** 2 / 2**dim], [2 * dim, 2**dim]) / (dim + 2) ** 2
        points, log_weights = np.hstack([axes, corners]), np.log(weights)
    normal = np.sin(turn * np.arange(1, dim + 1))
    return points - 2 * np.outer(normal, normal @ points) / (normal @ normal), log_weights


@cache
def aligned_sizes(dim: int) -> tuple[int, ...]:
    """List the numbers of nodes on the first axis that are tried in turn."""
    sizes = tuple(LATER_SIZES)
    return sizes[:2] + tuple(one for one in sizes[2:] if _count(one, dim) <= MOST_NODES)


def _count(size: int, dim: int) -> int:
    rest = len(aligned_rule(5, dim)[1]) // len(aligned_rule(5, min(dim, 3))[1])
    return rest * len(aligned_rule(size, min(dim, 3))[1])


@dataclass(frozen=True)
class AlignedNodes(Nodes):
    """Its `size` is that of the first axis, and its `root` need not be triangular."""

    @classmethod
    def of_prior(cls, n_clusters: int, dim: int) -> Self:
        root = np.broadcast_to(np.eye(dim), (n_clusters, dim, dim))
        return cls(np.zeros((n_clusters, dim)), root, aligned_sizes(dim)[0])

    @property
    def sizes(self) -> tuple[int, ...]:
        return aligned_sizes(self.dim)

    @property
    def standard(self) -> tuple[FloatArray, FloatArray]:
        return aligned_rule(self.size, self.dim)

    @property
    def log_volume(self) -> FloatArray:
        return np.linalg.slogdet(self.root)[1]

    def aligned(self, information: FloatArray) -> Self:
        """Turn the axes to those of the information from all that is not normal."""
        whitened = np.nan_to_num(self.root.transpose(0, 2, 1) @ information @ self.root)
        values, vectors = np.linalg.eigh(whitened)
        order = np.argsort(-np.abs(values), axis=1)[:, None, :]
        return replace(self, root=self.root @ np.take_along_axis(vectors, order, axis=2))
