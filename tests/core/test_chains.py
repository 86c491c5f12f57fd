"""The tridiagonal kernels against dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from statsurv._core import chains

ORIGIN = np.array([1, 0, 0, 0, 1, 1, 0, 0, 0], dtype=bool)
M, BASELINE = len(ORIGIN), ORIGIN.cumsum()
RUNNING = np.tril(np.equal.outer(BASELINE, BASELINE)) * ~ORIGIN * 1.0


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("columns", [1, 3])
def test_running_sums_restart_at_each_origin(rng, columns):
    values, out = rng.normal(size=(M, columns)), np.empty(M)
    chains.sum_from_start(ORIGIN, values[:, 0].copy(), out)
    assert_allclose(out, RUNNING @ values[:, 0])
    expected = RUNNING.T @ values
    chains.sum_from_end(ORIGIN, values)
    assert_allclose(values, expected)


def test_products_with_sparse_rows(rng):
    dense, weight = rng.normal(size=(6, M)) * (rng.random((6, M)) < 0.4), rng.normal(size=6)
    matrix, gram = sparse.csr_array(dense), dense.T @ (weight[:, None] * dense)
    rows = matrix.indptr.astype(np.intp), matrix.indices.astype(np.intp), matrix.data, weight
    vector, product, half = rng.normal(size=M), np.zeros(M), np.zeros((M, M))
    chains.add_product(*rows, vector, product)
    chains.add_gram(*rows, half)
    assert_allclose(product, gram @ vector)
    assert_allclose(half + half.T, gram, atol=1e-14)


@pytest.mark.parametrize("narrow", [0, M])
def test_the_likeness_of_a_difference(narrow):
    row = np.array([0, 2]), np.array([1, 3]), np.array([-3.0, 3.0]), np.ones(1)
    edge, node, size = np.zeros((3, M))
    chains.add_tridiagonal(*row, narrow, edge, node, size)
    assert_allclose(size[:4], [0, 9, 0, 9])
    # Two equal jumps v give (3 × 2v)² = 18 v² + 18 v².
    assert_allclose(edge[:4], [0, 0, 18, 18] if narrow else 0)
    assert_allclose(node, 0 if narrow else size)


def test_solve_with_some_jumps_held(rng):
    free = ~ORIGIN & (np.arange(M) != 2)
    edge, node, target = rng.random((3, M))
    pivots, solved = np.empty((M, 2)), np.empty(M)
    assert chains.factor(ORIGIN, free, edge, node, pivots)
    chains.solve(ORIGIN, pivots, target, solved)
    matrix = np.diag(edge) + RUNNING.T @ (node[:, None] * RUNNING)
    assert_allclose(solved[free], np.linalg.solve(matrix[np.ix_(free, free)], target[free]))
    assert not solved[~free].any()
    assert not chains.factor(ORIGIN, free, edge, node - 2, pivots)
