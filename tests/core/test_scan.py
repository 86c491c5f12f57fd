import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsurv._core import scan


def test_centre():
    rng = np.random.default_rng(0)
    x, shares = rng.exponential(size=(3, 20)), rng.dirichlet(np.ones(20))
    x[2] = 0.1
    centred, moments = np.empty_like(x), np.empty((3, 2))
    scan.centre(x, shares, centred, moments)
    expected = x[:2] - (x[:2] @ shares)[:, None]
    assert_allclose(centred[:2], expected)
    assert_allclose(moments[:2].T, [expected**2 @ shares, expected**3 @ shares])
    assert not centred[2].any()


@pytest.mark.parametrize("is_efron", [False, True])
def test_information(is_efron):
    rng, n = np.random.default_rng(1), 24
    row, jump, stratum = rng.integers(0, 9, n), np.arange(n) // 3, np.arange(n) // 12
    risk, expected, x = rng.normal(size=n), rng.random(9), rng.normal(size=(2, 9))
    own, is_open = risk * (rng.random(n) < 0.5), np.diff(jump, append=-1) == 0
    form, out = rng.random((3, n)) * ~is_open, np.empty(2)
    form[1:] *= is_efron
    restart = np.diff(stratum, prepend=-1) != 0
    scan.information(row, restart, is_open, risk, own, form, expected, x, out)
    whole = (x[:, row] * risk) @ np.triu(stratum[:, None] == stratum)
    part = (x[:, row] * own) @ (jump[:, None] == jump)
    squares = whole**2 @ form[0] - 2 * (whole * part) @ form[1] + part**2 @ form[2]
    assert_allclose(out, x**2 @ expected - squares)
