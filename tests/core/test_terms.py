"""The terms' derivatives against finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import statsurv as ss
from statsurv._core import terms

A, D, WEIGHT = 0.7, 0.4, np.array([1.3])


@pytest.mark.parametrize(
    "g", [ss.Logarithmic(0), ss.Logarithmic(2), ss.BoxCox(0.3), ss.BoxCox(2.5)]
)
@pytest.mark.parametrize("kind", ["exact", "survived", "interval", "shared"])
def test_slope_and_bend(g, kind):
    def term(sums):
        before, after = np.exp(-g(np.cumsum(sums)))
        chances = {
            "exact": before * g.derivative(sums[0]),
            "survived": before,
            "interval": before - after,
            "shared": before - after + 0.2,
        }
        return WEIGHT[0] * np.log(chances[kind])

    value, rise = g([A]), g([A + D]) - g([A])
    slope, bend = np.empty((2, 1)), np.empty((4, 1))
    rest = *g.shape_parameters, np.array([[A], [D]]), slope, bend
    if kind == "interval":
        terms.interval_terms(WEIGHT, value, rise, -np.expm1(-rise), 0, *rest)
    elif kind == "shared":
        before, after = np.exp(-value), np.exp(-value - rise)
        outer = np.array([WEIGHT, np.sqrt(WEIGHT)]) / (before - after + 0.2)
        terms.shared_terms(*outer, value, rise, before, after, 0, *rest)
    else:
        terms.single_terms(WEIGHT, value, int(kind == "exact"), *rest)
    own, both, *square = bend[:, 0]
    at = np.array([A, D])
    assert_allclose(slope[:, 0], approx_fprime(at, term, centered=True), atol=1e-7)
    assert_allclose(
        np.diag([own, 0]) + both + np.outer(square, square), -approx_hess(at, term), atol=1e-5
    )
