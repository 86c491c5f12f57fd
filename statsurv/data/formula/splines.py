"""Splines and polynomials, which keep the knots and scale of the fitted rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from statsurv._checks import listing, whole_number
from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.data.formula.rows import Operand
from statsurv.data.formula.transforms import Numbers, Transform, finite_numbers, numbers


@saved("formula.b-spline")
@dataclass(frozen=True, eq=False)
class BSpline(Transform):
    """B-splines. Beyond the boundary knots the outer polynomials go on."""

    knots: FloatArray  # with each boundary repeated
    degree: int
    has_intercept: bool

    def exceeds(self, x: Operand) -> bool:
        """Tell whether any value lies beyond the boundary knots."""
        values = finite_numbers(x)
        return bool(((values < self.knots[0]) | (values > self.knots[-1])).any())

    def basis(self, x: FloatArray, derivative: int = 0) -> FloatArray:
        """Evaluate the columns, or one of their derivatives."""
        from scipy import interpolate

        size = len(self.knots) - self.degree - 1
        coefficients = np.eye(size)[:, 0 if self.has_intercept else 1 :]
        return interpolate.BSpline(self.knots, coefficients, self.degree)(x, derivative)

    def __call__(self, x: Operand, /, *args: Operand, **kwargs: Operand) -> FloatArray:
        return self.basis(numbers(x))


def bs(
    x: Operand,
    df: int | None = None,
    knots: Numbers | None = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    *,
    intercept: bool = False,
    Boundary_knots: Numbers | None = None,
) -> BSpline:
    """Learn B-splines, from patsy's arguments or R's."""
    degree, has_intercept = whole_number("degree", degree, 0), include_intercept or intercept
    bounds = (lower_bound, upper_bound) if Boundary_knots is None else Boundary_knots
    return _b_spline(
        finite_numbers(x), df, degree + has_intercept, knots, bounds, degree, has_intercept
    )


def _b_spline(
    x: FloatArray,
    df: int | None,
    least_df: int,
    knots: Numbers | None,
    bounds: Sequence[float | None] | FloatArray,
    degree: int,
    has_intercept: bool,
) -> BSpline:
    """Place the knots. `least_df` is the number of columns without any inner knot."""
    low, high = bounds
    low, high = x.min() if low is None else low, x.max() if high is None else high
    n_inner = None if df is None else whole_number("df", df, least_df) - least_df
    if knots is None:
        inside = x[(x >= low) & (x <= high)]
        inner = np.quantile(inside, np.linspace(0, 1, (n_inner or 0) + 2)[1:-1])
    else:
        inner = np.sort(np.asarray(knots, dtype=float).ravel())
        if n_inner not in (None, len(inner)):
            raise ValueError(f"df={df} needs {n_inner} knots, but {len(inner)} were given.")
    if not (low < high and ((low < inner) & (inner < high)).all()):
        raise ValueError(
            f"Its knots, {listing(inner)}, must lie strictly between {low:g} and {high:g}. Lower "
            "df, or place them with knots=."
        )
    all_knots = np.concatenate([[low] * (degree + 1), inner, [high] * (degree + 1)])
    return BSpline(all_knots, degree, has_intercept)


@saved("formula.natural-spline")
@dataclass(frozen=True, eq=False)
class NaturalSpline(Transform):
    """Cubic splines that are straight beyond the boundary knots."""

    cubic: BSpline
    combinations: FloatArray  # of its columns, with no curvature at either boundary

    def __call__(self, x: Operand, /, *args: Operand, **kwargs: Operand) -> FloatArray:
        values = numbers(x)
        inside = np.clip(values, self.cubic.knots[0], self.cubic.knots[-1])
        basis, beyond = self.cubic.basis(inside), np.flatnonzero(values != inside)
        basis[beyond] += (values - inside)[beyond, None] * self.cubic.basis(inside[beyond], 1)
        return basis @ self.combinations


def ns(
    x: Operand,
    df: int | None = None,
    knots: Numbers | None = None,
    intercept: bool = False,
    Boundary_knots: Numbers | None = None,
) -> NaturalSpline:
    """Learn a natural spline, in the basis that gives R's coefficients."""
    bounds = (None, None) if Boundary_knots is None else Boundary_knots
    cubic = _b_spline(finite_numbers(x), df, 1 + intercept, knots, bounds, 3, intercept)
    curvature = cubic.basis(cubic.knots[[0, -1]], derivative=2)
    return NaturalSpline(cubic, np.linalg.qr(curvature.T, mode="complete")[0][:, 2:])


@saved("formula.polynomial")
@dataclass(frozen=True, eq=False)
class Polynomial(Transform):
    """Powers of ``(x - centre) / scale``, combined."""

    centre: float
    scale: float
    combinations: FloatArray  # (degree + 1, degree)

    def __call__(self, x: Operand, /, *args: Operand, **kwargs: Operand) -> FloatArray:
        z = (numbers(x) - self.centre) / self.scale
        return np.vander(z, len(self.combinations), increasing=True) @ self.combinations


def poly(x: Operand, degree: int = 1, raw: bool = False) -> Polynomial:
    """Learn polynomials that are orthonormal on the fitted rows, or take the raw powers."""
    values, size = finite_numbers(x), whole_number("degree", degree, 1) + 1
    if raw:
        return Polynomial(0.0, 1.0, np.eye(size)[:, 1:])
    if len(np.unique(values)) < size:
        raise ValueError(f"A polynomial of degree {degree} needs {size} distinct values.")
    centre, scale = float(values.mean()), float(values.std())
    r = np.linalg.qr(np.vander((values - centre) / scale, size, increasing=True))[1]
    return Polynomial(centre, scale, (np.linalg.inv(r) * np.sign(r.diagonal()))[:, 1:])
