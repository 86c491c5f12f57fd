"""The derivatives of each span's term of the log-likelihood.

A span has two sums of hazard: A, known to have passed without the event, and D, within which the
event lies. `slope` is the gradient in (A, D). `bend` = (hA, hT, gA, gD) gives the negative Hessian
as the quadratic form hA dA² + hT (dA + dD)² + (gA dA + gD dD)².

Each kernel fills the spans from `at` on. The caller supplies the exponentials and logarithms, which
NumPy finds many times faster than C's library. G'(x) = (1 + ax)^(b - 1), and a = 0 is the identity.
"""

from libc.math cimport sqrt


cdef struct Curve:
    double slope, bend, inverse  # G', G'' and 1 / (1 + ax)


cdef inline Curve _curve(double x, double value, double a, double b) noexcept nogil:
    cdef Curve g
    g.inverse = 1 if a == 0 else 1 / (1 + a * x)
    g.slope = (1 + a * b * value) * g.inverse
    g.bend = a * (b - 1) * g.slope * g.inverse
    return g


def single_terms(
    const double[::1] weight,   # (n,) negative for the term of a delayed entry
    const double[::1] value,    # (n,) G(A)
    Py_ssize_t n_exact,
    double a,
    double b,
    const double[:, ::1] sums,  # (2, spans)
    double[:, ::1] slope,       # (2, spans) out
    double[:, ::1] bend,        # (4, spans) out
):
    """Differentiate -G(A), plus log G'(A) for the first `n_exact`."""
    cdef Py_ssize_t i
    cdef double extra
    cdef Curve g
    with nogil:
        for i in range(weight.shape[0]):
            g = _curve(sums[0, i], value[i], a, b)
            extra = a * (b - 1) * g.inverse if i < n_exact else 0
            slope[0, i], slope[1, i] = weight[i] * (extra - g.slope), 0
            bend[0, i] = weight[i] * (g.bend + a * extra * g.inverse)
            bend[1, i] = bend[2, i] = bend[3, i] = 0


def interval_terms(
    const double[::1] weight,
    const double[::1] value,
    const double[::1] rise,    # (n,) G(A + D) - G(A)
    const double[::1] chance,  # (n,) 1 - exp(-rise)
    Py_ssize_t at,
    double a,
    double b,
    const double[:, ::1] sums,
    double[:, ::1] slope,
    double[:, ::1] bend,
):
    """Differentiate -G(A) + log(chance)."""
    cdef Py_ssize_t i, j
    cdef double w, inverse, odds, root
    cdef Curve g, h
    with nogil:
        for i in range(weight.shape[0]):
            j, w, inverse = at + i, weight[i], 1 / chance[i]
            g = _curve(sums[0, j], value[i], a, b)
            h = _curve(sums[0, j] + sums[1, j], value[i] + rise[i], a, b)
            odds = (1 - chance[i]) * inverse
            root = sqrt(w * odds * inverse)
            slope[0, j] = w * (odds * (h.slope - g.slope) - g.slope)
            slope[1, j] = w * odds * h.slope
            bend[0, j], bend[1, j] = w * inverse * g.bend, -w * odds * h.bend
            bend[2, j], bend[3, j] = root * (h.slope - g.slope), root * h.slope


def shared_terms(
    const double[::1] rate,    # (n,) the derivative of each term in its probability
    const double[::1] root,    # (n,) the root of minus the second derivative
    const double[::1] value,
    const double[::1] rise,
    const double[::1] before,  # (n,) exp(-G(A))
    const double[::1] after,   # (n,) exp(-G(A + D)), or 0 where the span has no D
    Py_ssize_t at,
    double a,
    double b,
    const double[:, ::1] sums,
    double[:, ::1] slope,
    double[:, ::1] bend,
):
    """Differentiate a term whose probability sums before - after over the causes.

    The square in `bend` is then that of a sum over the causes too.
    """
    cdef Py_ssize_t i, j
    cdef double within, both
    cdef Curve g, h
    with nogil:
        for i in range(rate.shape[0]):
            j = at + i
            g = _curve(sums[0, j], value[i], a, b)
            h = _curve(sums[0, j] + sums[1, j], value[i] + rise[i], a, b)
            within = after[i] * h.slope
            both = within - before[i] * g.slope
            slope[0, j], slope[1, j] = rate[i] * both, rate[i] * within
            bend[0, j] = rate[i] * before[i] * (g.bend - g.slope * g.slope)
            bend[1, j] = rate[i] * after[i] * (h.slope * h.slope - h.bend)
            bend[2, j], bend[3, j] = root[i] * both, root[i] * within
