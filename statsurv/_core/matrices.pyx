"""Passes over tall, thin matrices, for which NumPy would make copies or call slow routines."""

from statsurv._core.simd cimport BLOCK, Output, add_products, add_squares, exp_of, weighted_log_sum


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


cdef inline void _centred(
    const double[:, :] x, Py_ssize_t at, Py_ssize_t n, Py_ssize_t c, double centre, Output out
) noexcept nogil:
    cdef Py_ssize_t i
    cdef const double* column = &x[at, c]
    if x.strides[0] == sizeof(double):
        for i in range(n):
            out[i] = column[i] - centre
    else:
        for i in range(n):
            out[i] = x[at + i, c] - centre


def describe_columns(
    const double[:, :] x,  # (n, k)
    double[::1] mean,  # (k,) out
    double[::1] variance,  # (k,) out
):
    cdef double part[2][BLOCK]
    cdef double sums[2]
    cdef Py_ssize_t i, c, block, at, size, n = x.shape[0]
    cdef double shift
    with nogil:
        for i in range(BLOCK):
            part[1][i] = 1.0
        mean[:] = 0.0
        variance[:] = 0.0
        # Each block is centred on the mean so far, which keeps the sums small.
        for block in range((n + BLOCK - 1) // BLOCK):
            at = block * BLOCK
            size = min(<Py_ssize_t>BLOCK, n - at)
            for c in range(x.shape[1]):
                if at == 0:
                    mean[c] = x[0, c]
                _centred(x, at, size, c, mean[c], part[0])
                sums[0] = sums[1] = 0.0
                add_products(&part[0][0], 2, BLOCK, part[0], size, sums)
                shift = sums[1] / (at + size)
                variance[c] += (sums[0] - shift * sums[1]) / n
                mean[c] += shift


def add_centred_squares(
    const double[:, :] x,  # (n, k), k > 0
    const double[::1] centre,  # (k,)
    double[:, ::1] work,  # (k, length of a block)
    double[:, ::1] out,  # (k, k) gains (x - centre).T @ (x - centre)
):
    cdef double ones[BLOCK]
    cdef Py_ssize_t i, c, at = 0, size, length = min(<Py_ssize_t>BLOCK, work.shape[1])
    with nogil:
        for i in range(BLOCK):
            ones[i] = 1.0
        while at < x.shape[0]:
            size = min(length, x.shape[0] - at)
            for c in range(x.shape[1]):
                _centred(x, at, size, c, centre[c], &work[c, 0])
            add_squares(&work[0, 0], x.shape[1], work.shape[1], ones, size, &out[0, 0])
            at += size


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


def are_positive(const double[::1] x):
    cdef Py_ssize_t i, count = 0
    for i in range(x.shape[0]):
        count += x[i] > 0
    return count == x.shape[0]


def pivots_exceed(const double[:, :] root, const double[:] diagonal, double share):
    """Tell whether every squared pivot of a Cholesky factor exceeds a share of `diagonal`."""
    cdef Py_ssize_t j
    for j in range(root.shape[0]):
        if not root[j, j] * root[j, j] > share * diagonal[j]:
            return False
    return True
