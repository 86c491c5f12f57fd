"""The geometry of the additive covariates: their coordinates, and where a hazard is positive."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.estimation.linalg import standardize

FACETS_PER_COLUMN = 4  # a curved hull, as of a spline, is enclosed in about this many
ON_THE_HULL = 1e-9


@saved("cox-aalen.basis")
@dataclass(frozen=True)
class Basis:
    """Working coordinates ``[1, x - centre] @ matrix``, in which units and origins are gone."""

    centre: FloatArray
    matrix: FloatArray

    @classmethod
    def orthonormal(cls, x: FloatArray) -> "Basis":
        """Keep the intercept first, and make the other columns uncorrelated with SD 1."""
        scaled, centre, scale = standardize(x)
        matrix = np.eye(len(centre) + 1)
        root = np.linalg.cholesky(scaled.T @ scaled / len(x))
        matrix[1:, 1:] = np.linalg.inv(root).T / scale[:, None]
        return cls(centre, matrix)

    @classmethod
    def indicators(cls, corners: FloatArray) -> "Basis":
        """Turn each of q distinct rows into a unit vector."""
        plain = cls.orthonormal(corners)
        return cls(plain.centre, plain.matrix @ np.linalg.inv(plain(corners)))

    def __call__(self, x: FloatArray) -> FloatArray:
        working = (x - self.centre) @ self.matrix[1:]
        working += self.matrix[0]
        return working

    @property
    def terms(self) -> FloatArray:
        """One row for each of the user's terms, which picks it out of the working coefficients."""
        return np.vstack([self(np.zeros((1, len(self.centre)))), self.matrix[1:]])


def with_strata(x: FloatArray, stratum: IntArray, n_strata: int) -> FloatArray:
    """Add an indicator of each stratum but the first, which gives each its own intercept."""
    return x if n_strata == 1 else np.hstack([x, stratum[:, None] == np.arange(1, n_strata)])


def saturating_groups(x: FloatArray) -> IntArray | None:
    """Number the distinct rows, if there is just one more of them than there are columns."""
    if len(x) > 1000 and _number_rows(x[:100]) is None:
        return None
    return _number_rows(x)


def _number_rows(x: FloatArray) -> IntArray | None:
    group = np.full(len(x), -1)
    for number in range(x.shape[1] + 1):
        group[(x == x[group.argmin()]).all(axis=1)] = number
        if group.min() >= 0:
            return group
    return None


def positive_functions(x: FloatArray, blocks: Sequence[Sequence[int]], basis: Basis) -> FloatArray:
    """Find linear functions of x, each between 0 and 1 on the data: (functions, q) in `basis`.

    A hazard that is a positive combination of them is positive wherever each block of columns is
    within its own range. For a number they are u and 1 - u; for a factor, its level indicators.
    """
    found = [np.eye(1, x.shape[1] + 1)] if not blocks else []
    for columns in _join_dummies(x, blocks):
        own = Basis.orthonormal(x[:, columns])
        points = own(x[:, columns])
        facets = _facets(points)
        values = points @ facets.T
        facets[:, 0] -= values.min(axis=0)
        facets /= np.ptp(values, axis=0)[:, None]
        padded = np.zeros((len(facets), x.shape[1] + 1))
        padded[:, [0, *(j + 1 for j in columns)]] = facets @ own.matrix.T
        found.append(padded)
    return linalg.solve_triangular(basis.matrix, np.vstack(found).T).T


def _join_dummies(x: FloatArray, blocks: Sequence[Sequence[int]]) -> list[list[int]]:
    """Join blocks that together code one factor, so that no level is made up of two."""
    joined: list[list[int]] = []
    for block in blocks:
        for other in joined:
            if saturating_groups(x[:, [*other, *block]]) is not None:
                other += block
                break
        else:
            joined.append(list(block))
    return joined


def _facets(points: FloatArray) -> FloatArray:
    """Give the inward normals of the points' convex hull, or of a simpler one like it."""
    size = points.shape[1] - 1
    if size == 1:
        return np.array([[0.0, 1.0], [0.0, -1.0]])
    from scipy.spatial import ConvexHull

    points = np.unique(points, axis=0)
    # Pivoting finds the corners of a simplex, which is the whole hull of a factor.
    chosen = list(linalg.qr(points.T, mode="r", pivoting=True)[1][: size + 1])
    facets = np.linalg.inv(points[chosen]).T
    while len(facets) < FACETS_PER_COLUMN * size:
        inside = (points @ facets.T).min(axis=1)
        if inside.min() > -ON_THE_HULL:
            break
        chosen.append(inside.argmin())
        planes = ConvexHull(points[chosen, 1:]).equations
        distinct = np.unique(planes.round(9), axis=0, return_index=True)[1]
        facets = -np.roll(planes[distinct], 1, axis=1)
    return facets
