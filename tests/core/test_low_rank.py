import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from statsurv._core import low_rank


@given(st.integers(0, 10_000))
@settings(max_examples=30, deadline=None, derandomize=True)
def test_products_match_the_full_matrix(seed):
    rng = np.random.default_rng(seed)
    n, m, r, c = rng.integers(1, 12, 4)
    opens = np.append(True, rng.random(m - 1) < 0.3)
    stratum, hi = opens.cumsum(), np.sort(rng.integers(1, m + 1, n, dtype=np.intp))
    lo = rng.integers(stratum.searchsorted(stratum[hi - 1]), hi, dtype=np.intp)
    late = np.flatnonzero(~opens[lo])
    rows, columns = (rng.permutation(size).astype(np.intp) for size in (n, m))
    at_nodes, basis = rng.normal(size=(n, r)), rng.normal(size=(m, r))
    layout = lo, hi, late[np.argsort(lo[late])], opens, rows, columns, at_nodes, basis
    matrix, at = np.zeros((n, m)), np.arange(m)
    matrix[np.ix_(rows, columns)] = at_nodes @ basis.T * ((lo[:, None] <= at) & (at < hi[:, None]))
    for kernel, full in ((low_rank.sum_by_row, matrix), (low_rank.sum_by_column, matrix.T)):
        values, out = rng.normal(size=(full.shape[1], c)), np.ones((len(full), c))
        kernel(*layout, values, np.full((c, r), np.nan), out)
        assert_allclose(out, 1 + full @ values, atol=1e-12)
