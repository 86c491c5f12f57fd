import numpy as np
import pytest
from numpy.testing import assert_allclose

from statsurv.estimation import chebyshev


@pytest.mark.parametrize("reach", [0.0, 1e-6, 0.3, 1.0, 3.0])
@pytest.mark.parametrize("tol", [1e-4, 1e-12])
def test_the_bound_holds(reach, tol):
    n, at = chebyshev.points_needed(reach, tol), np.linspace(2, 6, 401)
    found = chebyshev.basis(at, n, 2, 6) @ np.exp(reach * (chebyshev.nodes(n, 2, 6) - 4) / 2)
    assert_allclose(found, np.exp(reach * (at - 4) / 2), rtol=tol)
    assert n <= 21


def test_a_point_on_a_node_takes_its_value():
    assert_allclose(chebyshev.basis(chebyshev.nodes(5), 5), np.eye(5))
    assert_allclose(chebyshev.basis(np.array([3.0]), 4, 3, 3), 0.25)
