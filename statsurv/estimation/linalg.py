"""Small dense matrices, handled so that the units of covariates do not matter."""

import numpy as np

from statsurv._typing import FloatArray

ALIASED = 1e-11  # share of a column's variance that the others must leave unexplained


def invert(matrix: FloatArray) -> FloatArray:
    """Invert a symmetric matrix at unit diagonal. A singular one gives NaN."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    if not (np.isfinite(matrix).all() and scale.all()):
        return np.full_like(matrix, np.nan)
    outer = np.outer(scale, scale)
    try:
        inverse = np.linalg.inv(matrix / outer) / outer
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)
    return (inverse + inverse.T) / 2


def first_dependence(gram: FloatArray, floor: float = ALIASED) -> list[int]:
    """Find the first column that the earlier ones span: those it depends on, then itself.

    `gram` is scaled so that an informative column has a diagonal near 1.
    """
    rest = gram.copy()
    for j in range(len(gram)):
        if not rest[j, j] > floor:
            slopes = np.linalg.solve(gram[:j, :j], gram[:j, j])
            return [*np.flatnonzero(np.abs(slopes) > 1e-4).tolist(), j]
        rest[j + 1 :, j + 1 :] -= np.outer(rest[j + 1 :, j], rest[j, j + 1 :] / rest[j, j])
    return []


def standardize(x: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the columns with mean 0 and SD 1, in C order, with their means and SDs."""
    centre = np.ones(len(x)) @ x / len(x)
    z = np.subtract(x, centre, order="C")
    scale = np.sqrt(np.einsum("ij,ij->j", z, z) / len(x))
    scale[scale == 0] = 1.0
    z /= scale
    return z, centre, scale
