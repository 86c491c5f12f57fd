"""Sums over spans against dense incidence matrices."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse

from statsurv._core import pieces

FIRST = np.array([0, 1, 3, 4, 5])
ENDS = np.array([[0, 2, 4], [0, 1, 1], [1, 2, 5], [0, 3, 3], [1, 1, 2]])
POINTS, ORIGIN = np.arange(6), np.arange(6) == 0
RNG = np.random.default_rng(0)
RISK, X, SLOPE, BEND = (RNG.random(shape) for shape in (5, (2, 5), (2, 4), (4, 4)))
CUMULATIVE = np.append(0, RNG.random(5).cumsum())
SPAN = np.repeat(np.eye(4), np.diff(FIRST), axis=1)
# The derivative of A and D in the cumulative baseline: (2, pieces, points).
OF_PIECE = np.diff(np.eye(6)[ENDS.T], axis=0) * RISK[:, None]
JACOBIAN = SPAN @ OF_PIECE


def test_sums_and_their_gradient():
    sums, gradient = np.empty((2, 4)), np.zeros(6)
    pieces.span_sums(FIRST, ENDS, RISK, CUMULATIVE, sums)
    pieces.add_gradient(FIRST, ENDS, RISK, ORIGIN, SLOPE, gradient)
    assert_allclose(sums, JACOBIAN @ CUMULATIVE)
    assert_allclose(gradient[1:], np.einsum("ai,aij->j", SLOPE, JACOBIAN)[1:])


def test_border_and_corner():
    border, corner, load = np.zeros((6, 2)), np.zeros((2, 2)), np.empty((2, 5))
    given = FIRST, ENDS, RISK, X, CUMULATIVE, POINTS, ORIGIN, SLOPE, BEND
    pieces.add_border(*given, 4, border, corner, load, np.empty((4, 2)))
    in_params = SPAN @ ((OF_PIECE @ CUMULATIVE)[:, :, None] * X.T)
    form = BEND[0] * np.array([[1, 0], [0, 0]])[:, :, None] + BEND[1] + BEND[2:, None] * BEND[2:]
    second = np.einsum("ak,akj,pk->jpk", SLOPE @ SPAN, OF_PIECE, X)
    expected = np.einsum("aij,abi,bip->jp", JACOBIAN, form, in_params) - second.sum(axis=2)
    assert_allclose(border[1:], expected[1:])
    expected = np.einsum("aip,abi,biq->pq", in_params, form, in_params)
    expected -= np.einsum("j,jpk,qk->pq", CUMULATIVE, second, X)
    assert_allclose(corner + (X * load[1]) @ X.T, expected)
    assert_allclose(X @ load[0], np.einsum("ai,aip->p", SLOPE, in_params))


def test_sparse_rows_and_the_diagonal_make_the_same_form():
    starts, columns = np.empty(5, dtype=np.intp), np.empty(14, dtype=np.intp)
    values, kept, diagonal = np.empty(14), np.empty(4), np.zeros(6)
    outputs = diagonal, starts, columns, values, kept
    n = pieces.sparse_rows(FIRST, ENDS, RISK, POINTS, ORIGIN, SLOPE, BEND[0], *outputs)
    size = starts[n]
    rows = sparse.csr_array((values[:size], columns[:size], starts[: n + 1]), (n, 6)).toarray()
    dense = np.einsum("ai,aij->ij", SLOPE, JACOBIAN) * ~ORIGIN
    assert n == 3
    assert_allclose((rows.T * kept[:n]) @ rows + np.diag(diagonal), (dense.T * BEND[0]) @ dense)


def test_weigh_block():
    risk, on, out = RNG.random((5, 6)), RNG.random((2, 5)), np.empty((5, 6))
    pieces.weigh_block(risk, ENDS, on, out)
    inside = np.diff(ENDS.T[:, :, None] <= POINTS, axis=0)
    assert_allclose(out, risk * np.einsum("ak,akj->kj", on, inside))
