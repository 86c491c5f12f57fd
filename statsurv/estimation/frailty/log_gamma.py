"""The logarithm b of a gamma frailty, as a smooth function of a nearly normal variable u.

With mean 1 and variance σ², b has a density proportional to exp(-(e^b - 1 - b) / σ²). Its left
tail is only exponential, so Gauss-Hermite nodes in b converge slowly. Let g(z) have the sign of z
and solve e^g - 1 - g = z² / 2. Then b = g(σu), where u has the density φ(u) g'(σu) / Γ*(1 / σ²)
and Γ* is the gamma function over Stirling's approximation to it. All of this is smooth at σ = 0.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import gammaln, polygamma

from statsurv._typing import FloatArray

SMALL = 0.1  # below this the closed forms cancel, and power series take over
_RATIO = Polynomial(
    [1, -1 / 6, 1 / 36, -1 / 270, 1 / 4320, 1 / 17010, -139 / 5443200, 1 / 204120]
)  # g(z) / z
_DERIVATIVE = (_RATIO * Polynomial([0, 1])).deriv()
_SERIES = [one.deriv(order) for one in (_RATIO, _DERIVATIVE) for order in range(3)]
_STIRLING = Polynomial([0, 0, 1 / 12, 0, 0, 0, -1 / 360, 0, 0, 0, 1 / 1260])  # in σ


class SignedRoot(NamedTuple):
    """Two functions of z, each with its first and second derivatives along the first axis."""

    ratio: FloatArray  # g(z) / z
    log_derivative: FloatArray  # log g'(z)


def signed_root(z: FloatArray) -> SignedRoot:
    """Evaluate g."""
    small = np.abs(z) < SMALL
    x = np.where(small, 1.0, z)
    half = x * x / 2
    g = np.where(
        x > 0, np.log1p(half + np.log1p(np.abs(x))), np.expm1(-np.abs(x) - half / 3) - half
    )
    for _ in range(4):
        g += (half + g) / np.expm1(g) - 1
    inverse = 1 / np.expm1(g)
    derivative, ratio = x * inverse, g / x
    first = 1 / x - derivative * (1 + inverse)
    second = derivative * (1 + inverse) * (derivative * inverse - first) - 1 / (x * x)
    change = (derivative - ratio) / x
    bend = (derivative * first - 2 * change) / x
    table = np.array([ratio, change, bend, np.log(derivative), first, second])
    if small.any():
        *ratios, g1, g2, g3 = (series(z[small]) for series in _SERIES)
        table[:, small] = *ratios, np.log(g1), g2 / g1, g3 / g1 - (g2 / g1) ** 2
    return SignedRoot(table[:3], table[3:])


def log_normalizer(sigma: float) -> tuple[float, float, float]:
    """Give log Γ*(1 / σ²), and its two derivatives in σ."""
    if abs(sigma) < 2 * SMALL:
        value, first, second = (_STIRLING.deriv(order)(sigma) for order in range(3))
        return value, first, second
    shape = sigma**-2
    value = gammaln(shape) - (shape - 0.5) * np.log(shape) + shape - np.log(2 * np.pi) / 2
    first = polygamma(0, shape) - np.log(shape) + 0.5 / shape
    second = polygamma(1, shape) - 1 / shape - 0.5 / shape**2
    return value, -2 * first / sigma**3, 4 * second * shape**3 + 6 * first * shape**2
