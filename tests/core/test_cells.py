"""Regression within cells, against NumPy."""

import numpy as np
from numpy.testing import assert_allclose

from statsurv._core import cells


def test_products_and_residuals():
    rng = np.random.default_rng(0)
    cell, x = rng.integers(0, 4, 50), rng.normal(size=(2, 50))
    member = np.flatnonzero(rng.random(50) < 0.5)
    whole = np.zeros((50, 3))
    whole[member] = values = rng.normal(size=(3, len(member))).T

    sums, out = np.zeros((4, 2, 3)), np.empty((50, 3))
    cells.add_products(member, cell, x, values, sums)
    assert_allclose(sums, [x[:, cell == c] @ whole[cell == c] for c in range(4)])
    cells.residuals(member, cell, x, values, sums, out)
    assert_allclose(out, whole - np.einsum("ki,ikw->iw", x, sums[cell]))
