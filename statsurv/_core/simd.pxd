# Loops over a block of values, written so that the compiler turns them into vector code.
#
# Where the processor has AVX2, a second copy of each is chosen at run time. Neither copy fuses or
# reorders operations, so both give the same numbers.

from libc.math cimport exp, expm1, log
from libc.stdint cimport uint64_t

from statsurv._core.vectors cimport dot


cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
    #define VECTORIZED __attribute__((target_clones("avx2", "default"), unused))
    #else
    #define VECTORIZED
    #endif
    #define LN2_HIGH 0x1.62e42fp-1
    #define LN2_LOW 0x1.df473de6af279p-26
    #define MANTISSA 0x000fffffffffffffULL
    #define ROOT_HALF 0x3fe6a09e667f3bcdULL
    """
    ctypedef void vectorized "VECTORIZED void"
    ctypedef double* Output "double* __restrict"
    const double LN2_HIGH, LN2_LOW  # the first is short, so that its multiples are exact
    const uint64_t MANTISSA, ROOT_HALF


cdef enum:
    BLOCK = 256  # columns of this length stay in the fastest cache


cdef union _Number:
    double value
    uint64_t bits


cdef inline uint64_t _bits(double value) noexcept nogil:
    cdef _Number number
    number.value = value
    return number.bits


cdef inline double _value(uint64_t bits) noexcept nogil:
    cdef _Number number
    number.bits = bits
    return number.value


cdef inline uint64_t _beyond_exp(double x) noexcept nogil:
    """Set the highest bit if exp(±x) may not be a normal number."""
    return _bits(700.0) - (_bits(x) << 1 >> 1)


cdef inline double _exp_less(double x, double less) noexcept nogil:
    """Give exp(x) - less, as 2^k exp(r) with |r| <= log(2) / 2 and Taylor's series for r."""
    cdef double rounder = 6755399441055744.0  # 1.5 × 2^52: a sum with it holds k in its last bits
    cdef double shifted = x * 1.4426950408889634 + rounder
    cdef double k = shifted - rounder
    cdef double r = (x - k * LN2_HIGH) - k * LN2_LOW
    cdef double r2 = r * r, power = _value((_bits(shifted) + 1023) << 52)
    cdef double r4 = r2 * r2
    cdef double low = (1 / 2.0 + r * (1 / 6.0)) + r2 * (1 / 24.0 + r * (1 / 120.0))
    cdef double middle = (1 / 720.0 + r * (1 / 5040.0)) + r2 * (1 / 40320.0 + r * (1 / 362880.0))
    cdef double high = (1 / 3628800.0 + r * (1 / 39916800.0)) + r2 * (
        1 / 479001600.0 + r * (1 / 6227020800.0)
    )
    return (power - less) + power * (r + r2 * (low + r4 * (middle + r4 * high)))


cdef inline vectorized exp_of(const double* x, Output out, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef uint64_t beyond = 0
    for i in range(n):
        beyond |= _beyond_exp(x[i])
        out[i] = _exp_less(x[i], 0.0)
    if beyond >> 63:
        for i in range(n):
            out[i] = exp(x[i])


cdef inline vectorized risk_of(const double* hazard, Output out, Py_ssize_t n) noexcept nogil:
    """Give 1 - exp(-hazard), without cancellation near 0."""
    cdef Py_ssize_t i
    cdef uint64_t beyond = 0
    for i in range(n):
        beyond |= _beyond_exp(hazard[i])
        out[i] = -_exp_less(-hazard[i], 1.0)
    if beyond >> 63:
        for i in range(n):
            out[i] = -expm1(-hazard[i])


cdef inline vectorized log_of(const double* x, Output out, Py_ssize_t n) noexcept nogil:
    """Write x as 2^k m with m near 1, and sum the series of log m = 2 artanh((m - 1)/(m + 1))."""
    cdef Py_ssize_t i
    cdef uint64_t moved, beyond = 0
    cdef double k, m, s, z, z2, z4, series
    for i in range(n):
        beyond |= (_bits(x[i]) - _bits(1e-300)) | (_bits(1e300) - _bits(x[i]))
        moved = _bits(x[i]) + (_bits(1.0) - ROOT_HALF)
        k = _value(_bits(4503599627370496.0) | moved >> 52) - (4503599627370496.0 + 1023)
        m = _value((moved & MANTISSA) + ROOT_HALF)
        s = (m - 1) / (m + 1)
        z = s * s
        z2 = z * z
        z4 = z2 * z2
        series = (2 / 11.0 + z * (2 / 13.0)) + z2 * (2 / 15.0 + z * (2 / 17.0)) + z4 * (2 / 19.0)
        series = (2 / 3.0 + z * (2 / 5.0)) + z2 * (2 / 7.0 + z * (2 / 9.0)) + z4 * series
        out[i] = k * LN2_HIGH + (2 * s + (s * z * series + k * LN2_LOW))
    if beyond >> 63:
        for i in range(n):
            out[i] = log(x[i])


cdef inline vectorized add_products(
    const double* x,  # (k, n), whose rows lie `stride` apart
    Py_ssize_t k,
    Py_ssize_t stride,
    const double* weights,
    Py_ssize_t n,
    double* out,  # (k,) gains x @ weights
) noexcept nogil:
    cdef Py_ssize_t a
    for a in range(k):
        out[a] += dot(weights, x + a * stride, n)


cdef inline vectorized add_squares(
    const double* x,  # as for `add_products`, with n <= BLOCK
    Py_ssize_t k,
    Py_ssize_t stride,
    const double* weights,
    Py_ssize_t n,
    double* out,  # (k, k) gains (x * weights) @ x.T
) noexcept nogil:
    cdef double weighted[BLOCK]
    cdef Py_ssize_t i, a, b
    for a in range(k):
        for i in range(n):
            weighted[i] = weights[i] * x[a * stride + i]
        for b in range(a + 1):
            out[a * k + b] += dot(weighted, x + b * stride, n)
            out[b * k + a] = out[a * k + b]


cdef inline double weighted_log_sum(
    const double* weights, const double* x, Py_ssize_t n  # n <= BLOCK
) noexcept nogil:
    cdef double logs[BLOCK]
    cdef double total = 0.0
    log_of(x, logs, n)
    add_products(logs, 1, 0, weights, n, &total)
    return total
