"""Linear algebra on baselines that are laid end to end, each beginning at an `origin`.

A quadratic form in the jumps v, with running sums V, is held as Σ edge v² + Σ node V² +
Σ weight (u'V)² for the rows u of a CSR matrix. Without those rows it is tridiagonal in V.
"""

from libc.math cimport fabs


def sum_from_start(const unsigned char[::1] origin, const double[::1] jumps, double[::1] out):
    cdef Py_ssize_t j
    cdef double total = 0
    with nogil:
        for j in range(origin.shape[0]):
            total = 0 if origin[j] else total + jumps[j]
            out[j] = total


def sum_from_end(const unsigned char[::1] origin, double[:, ::1] values):
    """Turn derivatives in the running sums into derivatives in the jumps, in place."""
    cdef Py_ssize_t j, k, m = origin.shape[0]
    cdef double total = 0
    with nogil:
        for j in range(m - 1, -1, -1):
            if values.shape[1] == 1:
                total = 0 if origin[j] else total + values[j, 0]
                values[j, 0] = total
            elif origin[j]:
                values[j, :] = 0
            elif j + 1 < m:
                for k in range(values.shape[1]):
                    values[j, k] += values[j + 1, k]


def add_product(
    const Py_ssize_t[::1] starts,
    const Py_ssize_t[::1] columns,
    const double[::1] values,
    const double[::1] weight,
    const double[::1] vector,
    double[::1] out,  # gains Σ weight u u' vector
):
    cdef Py_ssize_t i, k
    cdef double along
    with nogil:
        for i in range(weight.shape[0]):
            along = 0
            for k in range(starts[i], starts[i + 1]):
                along += values[k] * vector[columns[k]]
            along *= weight[i]
            for k in range(starts[i], starts[i + 1]):
                out[columns[k]] += along * values[k]


def add_gram(
    const Py_ssize_t[::1] starts,
    const Py_ssize_t[::1] columns,
    const double[::1] values,
    const double[::1] weight,
    double[:, ::1] half,  # gains H, with H + H' = Σ weight u u'
):
    cdef Py_ssize_t i, k, l
    cdef double scaled
    with nogil:
        for i in range(weight.shape[0]):
            for k in range(starts[i], starts[i + 1]):
                scaled = weight[i] * values[k]
                half[columns[k], columns[k]] += 0.5 * scaled * values[k]
                for l in range(k + 1, starts[i + 1]):
                    half[columns[k], columns[l]] += scaled * values[l]


def add_tridiagonal(
    const Py_ssize_t[::1] starts,
    const Py_ssize_t[::1] columns,  # ascending in each row
    const double[::1] values,
    const double[::1] weight,
    Py_ssize_t narrow,
    double[::1] edge,               # with `node`, gains a tridiagonal form like the rows'
    double[::1] node,
    double[::1] size,               # gains the diagonal of Σ |weight| u u'
):
    """Treat a row over at most `narrow` jumps as a smooth function sees it, others as noise does."""
    cdef Py_ssize_t i, j, k, begin, end, width
    cdef double tail
    with nogil:
        for i in range(weight.shape[0]):
            begin, end = starts[i], starts[i + 1]
            if begin == end:
                continue
            width, tail = columns[end - 1] - columns[begin], 0
            for k in range(end - 1, begin - 1, -1):
                size[columns[k]] += fabs(weight[i]) * values[k] * values[k]
                tail += values[k]
                if width > narrow or weight[i] < 0:
                    node[columns[k]] += weight[i] * values[k] * values[k]
                elif k == begin:
                    node[columns[k]] += weight[i] * tail * tail
                else:
                    for j in range(columns[k - 1] + 1, columns[k] + 1):
                        edge[j] += width * weight[i] * tail * tail


def factor(
    const unsigned char[::1] origin,
    const unsigned char[::1] free,  # the other jumps are held at 0
    const double[::1] edge,
    const double[::1] node,
    double[:, ::1] pivots,          # (m, 2) out, for `solve`
):
    """Eliminate a tridiagonal form from the end. Return whether it is positive definite."""
    cdef Py_ssize_t j
    cdef double carried = 0
    for j in range(origin.shape[0] - 1, -1, -1):
        carried = 0 if origin[j] else carried + node[j]
        pivots[j, 0] = pivots[j, 1] = 0
        if free[j]:
            if not edge[j] + carried > 0:
                return False
            pivots[j, 0] = 1 / (edge[j] + carried)
            pivots[j, 1] = carried * pivots[j, 0]
            carried = edge[j] * pivots[j, 1]  # as for springs in series: nothing is subtracted
    return True


def solve(
    const unsigned char[::1] origin,
    const double[:, ::1] pivots,
    const double[:] target,
    double[::1] jumps,  # out
):
    cdef Py_ssize_t j
    cdef double carried = 0
    with nogil:
        for j in range(origin.shape[0] - 1, -1, -1):
            jumps[j] = pivots[j, 0] * (target[j] - carried)
            carried = 0 if origin[j] else carried * (1 - pivots[j, 1]) + pivots[j, 1] * target[j]
        for j in range(origin.shape[0]):
            if origin[j]:
                carried = 0
            carried, jumps[j] = (
                carried * (1 - pivots[j, 1]) + jumps[j], jumps[j] - pivots[j, 1] * carried
            )
