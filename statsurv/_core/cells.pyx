"""Regression within the cells of a two-phase design, in one pass whatever their number."""


def add_products(
    const Py_ssize_t[::1] member,  # (m,) places in the cohort
    const Py_ssize_t[::1] cell,    # (cohort,)
    const double[:, ::1] x,        # (k, cohort)
    const double[:, :] values,     # (m, width)
    double[:, :, ::1] sums,        # (cells, k, width) gains x values' over each cell's members
):
    cdef Py_ssize_t i, j, column, at
    cdef double factor
    with nogil:
        for i in range(member.shape[0]):
            at = cell[member[i]]
            for j in range(x.shape[0]):
                factor = x[j, member[i]]
                for column in range(values.shape[1]):
                    sums[at, j, column] += factor * values[i, column]


def residuals(
    const Py_ssize_t[::1] member,     # (m,) in order
    const Py_ssize_t[::1] cell,
    const double[:, ::1] x,
    const double[:, :] values,        # (m, width), and 0 for the rest of the cohort
    const double[:, :, ::1] slopes,   # (cells, k, width)
    double[:, ::1] out,               # (cohort, width): values less x' slopes
):
    cdef Py_ssize_t i, j, column, seen = 0
    cdef double fitted
    cdef bint is_member
    with nogil:
        for i in range(cell.shape[0]):
            is_member = seen < member.shape[0] and member[seen] == i
            for column in range(out.shape[1]):
                fitted = 0
                for j in range(x.shape[0]):
                    fitted += x[j, i] * slopes[cell[i], j, column]
                out[i, column] = values[seen, column] - fitted if is_member else -fitted
            seen += is_member
