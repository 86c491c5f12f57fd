"""The derivatives of each span's term of the log-likelihood.

A span has two sums of hazard: A, known to have passed without the event, and D, within which the
event lies. `gradient` is the gradient in (A, D). `hessian` = (hA, hT, gA, gD) gives the negative Hessian
as the quadratic form hA dA² + hT (dA + dD)² + (gA dA + gD dD)².

Each kernel fills the spans from `at` on. The caller supplies the exponentials and logarithms, which
NumPy finds many times faster than C's library. G'(x) = (1 + ax)^(b - 1), and a = 0 is the identity.
"""

from libc.math cimport sqrt


cdef struct Derivatives:
    double first, second, inverse  # G', G'' and 1 / (1 + ax)


cdef inline Derivatives _derivatives(double x, double value, double a, double b) noexcept nogil:
    cdef Derivatives g
    g.inverse = 1 if a == 0 else 1 / (1 + a * x)
    g.first = (1 + a * b * value) * g.inverse
    g.second = a * (b - 1) * g.first * g.inverse
    return g


def single_terms(
    const double[::1] weight,   # (n,) negative for the term of a delayed entry
    const double[::1] value,    # (n,) G(A)
    Py_ssize_t n_exact,
    double a,
    double b,
    const double[:, ::1] sums,  # (2, spans)
    double[:, ::1] gradient,       # (2, spans) out
    double[:, ::1] hessian,        # (4, spans) out
):
    """Differentiate -G(A), plus log G'(A) for the first `n_exact`."""
    cdef Py_ssize_t i
    cdef double extra
    cdef Derivatives g
    with nogil:
        for i in range(weight.shape[0]):
            g = _derivatives(sums[0, i], value[i], a, b)
            extra = a * (b - 1) * g.inverse if i < n_exact else 0
            gradient[0, i], gradient[1, i] = weight[i] * (extra - g.first), 0
            hessian[0, i] = weight[i] * (g.second + a * extra * g.inverse)
            hessian[1, i] = hessian[2, i] = hessian[3, i] = 0


def interval_terms(
    const double[::1] weight,
    const double[::1] value,
    const double[::1] increment,    # (n,) G(A + D) - G(A)
    const double[::1] probability,  # (n,) 1 - exp(-increment)
    Py_ssize_t at,
    double a,
    double b,
    const double[:, ::1] sums,
    double[:, ::1] gradient,
    double[:, ::1] hessian,
):
    """Differentiate -G(A) + log(probability)."""
    cdef Py_ssize_t i, j
    cdef double w, inverse, odds, root
    cdef Derivatives g, h
    with nogil:
        for i in range(weight.shape[0]):
            j, w, inverse = at + i, weight[i], 1 / probability[i]
            g = _derivatives(sums[0, j], value[i], a, b)
            h = _derivatives(sums[0, j] + sums[1, j], value[i] + increment[i], a, b)
            odds = (1 - probability[i]) * inverse
            root = sqrt(w * odds * inverse)
            gradient[0, j] = w * (odds * (h.first - g.first) - g.first)
            gradient[1, j] = w * odds * h.first
            hessian[0, j], hessian[1, j] = w * inverse * g.second, -w * odds * h.second
            hessian[2, j], hessian[3, j] = root * (h.first - g.first), root * h.first


def shared_terms(
    const double[::1] rate,    # (n,) the derivative of each term in its probability
    const double[::1] root,    # (n,) the root of minus the second derivative
    const double[::1] value,
    const double[::1] increment,
    const double[::1] before,  # (n,) exp(-G(A))
    const double[::1] after,   # (n,) exp(-G(A + D)), or 0 where the span has no D
    Py_ssize_t at,
    double a,
    double b,
    const double[:, ::1] sums,
    double[:, ::1] gradient,
    double[:, ::1] hessian,
):
    """Differentiate a term whose probability sums before - after over the causes.

    The square in `hessian` is then that of a sum over the causes too.
    """
    cdef Py_ssize_t i, j
    cdef double within, both
    cdef Derivatives g, h
    with nogil:
        for i in range(rate.shape[0]):
            j = at + i
            g = _derivatives(sums[0, j], value[i], a, b)
            h = _derivatives(sums[0, j] + sums[1, j], value[i] + increment[i], a, b)
            within = after[i] * h.first
            both = within - before[i] * g.first
            gradient[0, j], gradient[1, j] = rate[i] * both, rate[i] * within
            hessian[0, j] = rate[i] * before[i] * (g.second - g.first * g.first)
            hessian[1, j] = rate[i] * after[i] * (h.first * h.first - h.second)
            hessian[2, j], hessian[3, j] = root[i] * both, root[i] * within
