"""Small matrices and thin ones, handled so that the units of covariates do not matter."""

import numpy as np
from scipy.linalg import lapack

from statsurv._core import matrices
from statsurv._typing import FloatArray

ALIASED = 1e-11  # share of a column's variance that the others must leave unexplained
CLEARLY_DEFINITE = 1e-7  # such a share, above which Cholesky's factor needs no second look
MOST_BY_KERNEL = 24  # columns; BLAS is faster for more
BLOCK_ROWS = 1024  # that BLAS squares at once


def definite_root(matrix: FloatArray, diagonal: FloatArray) -> FloatArray | None:
    """Give the upper Cholesky factor, if the matrix is clearly definite beside that diagonal."""
    root, failed = lapack.dpotrf(matrix)
    return root if not failed and matrices.pivots_exceed(root, diagonal, CLEARLY_DEFINITE) else None


def invert(matrix: FloatArray) -> FloatArray:
    """Invert a symmetric matrix at unit diagonal. A singular one gives NaN."""
    if len(matrix) and (root := definite_root(matrix, matrix.diagonal())) is not None:
        half = lapack.dtrtri(root)[0]
        return half @ half.T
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
    if (
        not len(gram)
        or definite_root(gram, np.full(len(gram), 1 + floor / CLEARLY_DEFINITE)) is not None
    ):
        return []
    rest = gram.copy()
    for j in range(len(gram)):
        if not rest[j, j] > floor:
            slopes = np.linalg.solve(gram[:j, :j], gram[:j, j])
            return [*np.flatnonzero(np.abs(slopes) > 1e-4).tolist(), j]
        rest[j + 1 :, j + 1 :] -= np.outer(rest[j + 1 :, j], rest[j, j + 1 :] / rest[j, j])
    return []


def column_moments(x: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Give each column's mean and variance."""
    mean, variance = np.empty(x.shape[1]), np.empty(x.shape[1])
    matrices.describe_columns(x, mean, variance)
    return mean, variance


def standardize(x: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the columns with mean 0 and SD 1, in C order, with their means and SDs."""
    centre, variance = column_moments(x)
    scale = np.where(variance > 0, np.sqrt(variance), 1.0)
    z = np.subtract(x, centre, order="C")
    z /= scale
    return z, centre, scale


def weighted_moments(x: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Sum weights × x, and weights × x x', over the rows of x. It is fastest in Fortran order."""
    first, second = np.zeros(x.shape[1]), np.zeros((x.shape[1],) * 2)
    if x.shape[1] <= MOST_BY_KERNEL:
        matrices.add_moments(np.ascontiguousarray(x.T), weights, first, second)
        return first, second
    for at in range(0, len(x), BLOCK_ROWS):
        block, own = x[at : at + BLOCK_ROWS].T, weights[at : at + BLOCK_ROWS]
        if own.min() >= 0:  # a matrix times its own transpose takes half the work
            root = block * np.sqrt(own)
            second += root @ root.T
        else:
            second += (block * own) @ block.T
    return weights @ x, second


def weighted_outer(x: FloatArray, weights: FloatArray) -> FloatArray:
    """Sum weights × x x' over the rows of x."""
    return weighted_moments(x, weights)[1]
