import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsurv as ss

X = np.array([0.0, 1e-12, 0.3, 5.0])


@pytest.mark.parametrize(
    ("g", "expected"),
    [
        (ss.Logarithmic(0), X),
        (ss.BoxCox(1), X),
        (ss.BoxCox(0), np.log1p(X)),
        (ss.Logarithmic(2), np.log1p(2 * X) / 2),
        (ss.BoxCox(2), X + X**2 / 2),
    ],
)
def test_value_inverse_and_derivatives(g, expected):
    assert_allclose(g(X), expected)
    assert_allclose(g.inverse(expected), X)
    assert_allclose(g.derivative(X), (g(X + 1e-6) - g(X - 1e-6)) / 2e-6, rtol=1e-6)
    second = (g.derivative(X + 1e-6) - g.derivative(X - 1e-6)) / 2e-6
    assert_allclose(g.derivative(X, 2), second, rtol=1e-6)


@pytest.mark.parametrize("family", [ss.Logarithmic, ss.BoxCox])
@pytest.mark.parametrize("value", [-1, np.nan, np.inf, "1"])
def test_bad_parameters(family, value):
    with pytest.raises(ValueError, match="finite number, 0 or more"):
        family(value)
