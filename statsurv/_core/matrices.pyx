"""Passes over tall, thin matrices, for which NumPy would make copies or call slow routines."""

from statsurv._core.simd cimport BLOCK, add_products, add_squares, exp_of, weighted_log_sum
from statsurv._core.vectors cimport dot


def exp(const double[::1] x, double[::1] out):
    """Find exponentials. `out` must not be `x`."""
    cdef Py_ssize_t block, at, n = x.shape[0]
    with nogil:
        for block in range((n + BLOCK - 1) // BLOCK):
            at = block * BLOCK
            exp_of(&x[at], &out[at], min(<Py_ssize_t>BLOCK, n - at))


def log_sum(const double[::1] weights, const double[::1] x):
    """Give ``weights @ log(x)``."""
    cdef Py_ssize_t block, at, n = x.shape[0]
    cdef double total = 0.0
    with nogil:
        for block in range((n + BLOCK - 1) // BLOCK):
            at = block * BLOCK
            total += weighted_log_sum(&weights[at], &x[at], min(<Py_ssize_t>BLOCK, n - at))
    return total


def describe_columns(
    const double[:, :] x,  # (n, k), n > 0
    double[::1] mean,  # (k,) out
    double[::1] variance,  # (k,) out
):
    cdef double part[BLOCK]
    cdef double ones[BLOCK]
    cdef Py_ssize_t i, c, block, at, size, n = x.shape[0]
    cdef double shift, squares
    with nogil:
        for i in range(BLOCK):
            ones[i] = 1.0
        mean[:] = 0.0
        variance[:] = 0.0
        # Each block is centred on the mean so far, which keeps the sums small (Chan's update).
        for block in range((n + BLOCK - 1) // BLOCK):
            at = block * BLOCK
            size = min(<Py_ssize_t>BLOCK, n - at)
            for c in range(x.shape[1]):
                if at == 0:
                    mean[c] = x[0, c]
                for i in range(size):
                    part[i] = x[at + i, c] - mean[c]
                shift = dot(part, ones, size) / size
                for i in range(size):
                    part[i] -= shift
                squares = dot(part, part, size) + shift * shift * size * at / (at + size)
                variance[c] += squares / n
                mean[c] += shift * size / (at + size)


def take_centred(
    const double[:, :] x,  # (n, k)
    const double[::1] centre,  # (k,)
    const Py_ssize_t[::1] rows,
    double[:, ::1] out,  # (k, rows)
):
    """Set out to ``(x[rows] - centre).T``."""
    cdef Py_ssize_t i, c
    cdef double own
    with nogil:
        if x.strides[0] < x.strides[1]:
            for c in range(x.shape[1]):
                own = centre[c]
                for i in range(rows.shape[0]):
                    out[c, i] = x[rows[i], c] - own
        else:
            for i in range(rows.shape[0]):
                for c in range(x.shape[1]):
                    out[c, i] = x[rows[i], c] - centre[c]


def add_moments(
    const double[:, ::1] x,  # (k, n)
    const double[::1] weights,  # (n,)
    double[::1] first,  # (k,) gains x @ weights
    double[:, ::1] second,  # (k, k) gains (x * weights) @ x.T
):
    """For a small k this is several times faster than BLAS."""
    cdef Py_ssize_t block, at, size, k = x.shape[0], n = x.shape[1]
    with nogil:
        for block in range((n + BLOCK - 1) // BLOCK if k else 0):
            at = block * BLOCK
            size = min(<Py_ssize_t>BLOCK, n - at)
            add_products(&x[0, at], k, n, &weights[at], size, &first[0])
            add_squares(&x[0, at], k, n, &weights[at], size, &second[0, 0])
