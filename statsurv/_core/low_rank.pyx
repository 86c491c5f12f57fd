"""Products with a matrix whose cell (i, j) is at_nodes[i] · basis[j] for lo[i] <= j < hi[i].

Each takes one pass along the columns, with running sums that begin again at each stratum. Rows are
ordered by `hi`. `late` lists those that begin after their stratum does, ordered by `lo`.
"""

from libc.string cimport memset

from statsurv._core.simd cimport Output, vectorized
from statsurv._core.vectors cimport dot


cdef inline vectorized _add_outer(
    Output running, double sign, const double* values, Py_ssize_t c, const double* u, Py_ssize_t r
) noexcept nogil:
    cdef Py_ssize_t a, k
    cdef double value
    for a in range(c):
        value = sign * values[a]
        if value != 0:
            for k in range(r):
                running[a * r + k] += value * u[k]


cdef inline vectorized _add_product(
    Output out, double sign, const double* running, Py_ssize_t c, const double* u, Py_ssize_t r
) noexcept nogil:
    cdef Py_ssize_t a
    for a in range(c):
        out[a] += sign * dot(running + a * r, u, r)


def sum_by_row(
    const Py_ssize_t[::1] lo,        # (n,)
    const Py_ssize_t[::1] hi,        # (n,)
    const Py_ssize_t[::1] late,
    const unsigned char[::1] opens,  # (m,) the first column of each stratum
    const Py_ssize_t[::1] rows,      # (n,) places in `out`
    const Py_ssize_t[::1] columns,   # (m,) places in `values`
    const double[:, ::1] at_nodes,   # (n, r)
    const double[:, ::1] basis,      # (m, r)
    const double[:, ::1] values,     # (columns, c)
    double[:, ::1] running,          # (c, r) to work in
    double[:, ::1] out,              # (rows, c) gains the matrix times `values`
):
    cdef Py_ssize_t i = 0, j, k = 0, c = values.shape[1], r = basis.shape[1]
    cdef double* sums = &running[0, 0]
    with nogil:
        for j in range(basis.shape[0]):
            if opens[j]:
                memset(sums, 0, c * r * sizeof(double))
            while k < late.shape[0] and lo[late[k]] == j:
                _add_product(&out[rows[late[k]], 0], -1.0, sums, c, &at_nodes[late[k], 0], r)
                k += 1
            _add_outer(sums, 1.0, &values[columns[j], 0], c, &basis[j, 0], r)
            while i < hi.shape[0] and hi[i] == j + 1:
                _add_product(&out[rows[i], 0], 1.0, sums, c, &at_nodes[i, 0], r)
                i += 1


def sum_by_column(
    const Py_ssize_t[::1] lo,
    const Py_ssize_t[::1] hi,
    const Py_ssize_t[::1] late,
    const unsigned char[::1] opens,
    const Py_ssize_t[::1] rows,      # places in `values`
    const Py_ssize_t[::1] columns,   # places in `out`
    const double[:, ::1] at_nodes,
    const double[:, ::1] basis,
    const double[:, ::1] values,     # (rows, c)
    double[:, ::1] running,
    double[:, ::1] out,              # (columns, c) gains the transpose times `values`
):
    cdef Py_ssize_t i = hi.shape[0] - 1, j, k = late.shape[0] - 1
    cdef Py_ssize_t c = values.shape[1], r = basis.shape[1], held = 0
    cdef double* sums = &running[0, 0]
    with nogil:
        memset(sums, 0, c * r * sizeof(double))
        for j in range(basis.shape[0] - 1, -1, -1):
            while i >= 0 and hi[i] == j + 1:
                _add_outer(sums, 1.0, &values[rows[i], 0], c, &at_nodes[i, 0], r)
                i, held = i - 1, held + 1
            _add_product(&out[columns[j], 0], 1.0, sums, c, &basis[j, 0], r)
            while k >= 0 and lo[late[k]] == j:
                _add_outer(sums, -1.0, &values[rows[late[k]], 0], c, &at_nodes[late[k], 0], r)
                k, held = k - 1, held - 1
            if opens[j] or held == 0:  # an empty sum is exactly 0
                memset(sums, 0, c * r * sizeof(double))
                held = 0
