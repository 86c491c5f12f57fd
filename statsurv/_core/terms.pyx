"""Each span's term of the log-likelihood, and its derivatives.

A span has two sums of hazard: A, known to have passed without the event, and D, within which the
event lies. `slope` is the gradient in (A, D). `bend` = (hA, hT, gA, gD) gives the negative Hessian
as the quadratic form hA dA² + hT (dA + dD)² + (gA dA + gD dD)².
"""

from libc.math cimport INFINITY, exp, expm1, log, log1p, sqrt

cpdef enum:
    EXACT = 0       # the density at A, but for the jump and the predictor
    SURVIVED = 1    # 1 - F(A)
    BRACKET = 2     # F(A + D) - F(A)
    # These are one cause's part of a probability that is summed over causes.
    NO_EVENT = 3    # -F(A)
    SHARE = 4       # F(A + D) - F(A)
    OPEN_SHARE = 5  # 1 - F(A)


cdef struct Curve:
    double value, slope, bend  # G and its first two derivatives
    double log_base, inverse   # log(1 + ax) and 1 / (1 + ax)


# exp and log are several times faster than expm1 and log1p, and as good away from 0.
cdef inline double _log1p(double x) noexcept nogil:
    return log(1 + x) if x > 0.01 else log1p(x)


cdef inline double _expm1(double x) noexcept nogil:
    return expm1(x) if -0.01 < x < 0.01 else exp(x) - 1


cdef inline Curve _curve(double x, double a, double b) noexcept nogil:
    """G'(x) = (1 + ax)^(b - 1); a = 0 is the identity."""
    cdef Curve g
    if a == 0:
        g.value, g.slope, g.bend, g.log_base, g.inverse = x, 1, 0, 0, 1
        return g
    g.log_base, g.inverse = _log1p(a * x), 1 / (1 + a * x)
    g.value = g.log_base / a if b == 0 else _expm1(b * g.log_base) / (a * b)
    g.slope = (1 + a * b * g.value) * g.inverse
    g.bend = a * (b - 1) * g.slope * g.inverse
    return g


cdef inline Curve _rise(Curve g, double d, double a, double b) noexcept nogil:
    """The curve at x + d, whose value is measured from x so that nothing cancels."""
    cdef Curve h = _curve(d * g.inverse, a, b)
    h.value *= 1 + a * b * g.value
    h.slope *= g.slope
    h.bend *= g.slope * g.inverse
    return h


def own_terms(
    const signed char[::1] kind,  # (n,) EXACT, SURVIVED or BRACKET
    const double[::1] weight,     # (n,) negative for the term of a delayed entry
    const double[:, ::1] sums,    # (n, 2)
    double a,
    double b,
    double[:, ::1] slope,         # (n, 2) out
    double[:, ::1] bend,          # (n, 4) out
):
    """Return the weighted sum of the terms that involve one cause."""
    cdef Py_ssize_t i
    cdef double total = 0, batch = 0, w, term, chance, odds, root, extra
    cdef Curve g, h
    with nogil:
        for i in range(kind.shape[0]):
            w, g = weight[i], _curve(sums[i, 0], a, b)
            if kind[i] == BRACKET:
                h = _rise(g, sums[i, 1], a, b)
                chance = -_expm1(-h.value)
                term = log(chance) - g.value
                odds = (1 - chance) / chance
                root = sqrt(w * odds / chance)
                slope[i, 0] = w * (odds * (h.slope - g.slope) - g.slope)
                slope[i, 1] = w * odds * h.slope
                bend[i, 0], bend[i, 1] = w * (1 + odds) * g.bend, -w * odds * h.bend
                bend[i, 2], bend[i, 3] = root * (h.slope - g.slope), root * h.slope
            else:
                term, extra = -g.value, 0
                if kind[i] == EXACT:
                    term, extra = term + (b - 1) * g.log_base, a * (b - 1) * g.inverse
                slope[i, 0], slope[i, 1] = w * (extra - g.slope), 0
                bend[i, 0] = w * (g.bend + a * extra * g.inverse)
                bend[i, 1] = bend[i, 2] = bend[i, 3] = 0
            batch += w * term
            if i & 255 == 0:  # adding in batches keeps the last digits, which a line search needs
                total, batch = total + batch, 0
    total += batch
    return total if total < INFINITY else -INFINITY


def add_shares(
    const signed char[::1] kind,  # (n,) NO_EVENT, SHARE or OPEN_SHARE
    const double[:, ::1] sums,    # (n, 2)
    double a,
    double b,
    double[::1] chance,           # (n,) gains this cause's part
    double[:, ::1] slope,         # (n, 2) out: derivatives of that part, for `weigh_shares`
    double[:, ::1] bend,          # (n, 4) out
):
    """Add one cause's part to each probability that is summed over causes."""
    cdef Py_ssize_t i
    cdef double before, lost, after
    cdef Curve g, h
    with nogil:
        for i in range(kind.shape[0]):
            g = _curve(sums[i, 0], a, b)
            before = exp(-g.value)
            slope[i, 0], slope[i, 1] = -before * g.slope, 0
            bend[i, 0], bend[i, 1] = before * (g.bend - g.slope * g.slope), 0
            if kind[i] == SHARE:
                h = _rise(g, sums[i, 1], a, b)
                lost = -before * _expm1(-h.value)
                after = before - lost
                chance[i] += lost
                slope[i, 1] = after * h.slope
                slope[i, 0] += slope[i, 1]
                bend[i, 1] = after * (h.slope * h.slope - h.bend)
            else:
                chance[i] += before - (kind[i] == NO_EVENT)


def weigh_shares(
    const double[::1] rate,  # (n,) the first derivative of each term in its probability
    const double[::1] root,  # (n,) the root of minus the second
    double[:, ::1] slope,
    double[:, ::1] bend,
):
    """Turn derivatives of a probability into those of its term, in place.

    The square in `bend` is then that of a sum over all causes.
    """
    cdef Py_ssize_t i, k
    with nogil:
        for i in range(rate.shape[0]):
            for k in range(2):
                bend[i, 2 + k] = slope[i, k] * root[i]
                slope[i, k] *= rate[i]
                bend[i, k] *= rate[i]
