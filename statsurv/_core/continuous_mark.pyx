"""Sums over periods of follow-up, at each quadrature node of a continuous mark.

A period integrates a table over time by adding up a few of its rows: those in `columns`, times
`lengths`. Its covariates z then multiply the result at each node by `ratios`.
"""


def node_moments(
    const Py_ssize_t[:, ::1] columns,  # (periods, entries)
    const double[:, ::1] lengths,      # (periods, entries)
    const double[:, :, ::1] table,     # (rows, k, nodes) the rate, split among k time splines
    const double[:, ::1] ratios,       # (periods, nodes)
    const double[:, ::1] z,            # (periods, d)
    double[:, :, ::1] moments,         # (periods, d + k, nodes) out: `mass` times z, then by spline
    double[:, ::1] mass,               # (periods, nodes) out: the incidence
):
    """Integrate each period's incidence, and its products with covariates and time splines."""
    cdef Py_ssize_t i, entry, a, g
    cdef Py_ssize_t d = z.shape[1], k = table.shape[1], nodes = table.shape[2]
    cdef double *row
    cdef double *total
    with nogil:
        for i in range(mass.shape[0]):
            row, total = &moments[i, d, 0], &mass[i, 0]
            for g in range(k * nodes):
                row[g] = 0.0
            for entry in range(columns.shape[1]):
                if lengths[i, entry] != 0.0:
                    _add(row, lengths[i, entry], &table[columns[i, entry], 0, 0], k * nodes)
            for g in range(nodes):
                total[g] = 0.0
            for a in range(k):
                row = &moments[i, d + a, 0]
                for g in range(nodes):
                    row[g] *= ratios[i, g]
                    total[g] += row[g]
            for a in range(d):
                row = &moments[i, a, 0]
                for g in range(nodes):
                    row[g] = z[i, a] * total[g]


def add_curvature(
    const Py_ssize_t[:, ::1] columns,
    const double[:, ::1] lengths,
    const double[:, ::1] ratios,
    const double[:, ::1] z,
    const double[:, ::1] mass,
    const double[::1] weights,       # (periods,)
    double[:, :, ::1] by_row,        # (rows, 1 + d, nodes) gains lengths × (1, z) × ratios
    double[:, :, ::1] by_covariates, # (d, d, nodes) gains z z' × mass, in its lower triangle
):
    """Add the weighted periods to the totals from which second derivatives are assembled."""
    cdef Py_ssize_t i, entry, row, a, b, d = z.shape[1], nodes = ratios.shape[1]
    cdef double pull
    with nogil:
        for i in range(weights.shape[0]):
            for entry in range(columns.shape[1]):
                row, pull = columns[i, entry], weights[i] * lengths[i, entry]
                if pull != 0.0:
                    _add(&by_row[row, 0, 0], pull, &ratios[i, 0], nodes)
                    for a in range(d):
                        _add(&by_row[row, 1 + a, 0], pull * z[i, a], &ratios[i, 0], nodes)
            for a in range(d):
                pull = weights[i] * z[i, a]
                for b in range(a + 1):
                    _add(&by_covariates[a, b, 0], pull * z[i, b], &mass[i, 0], nodes)


cdef inline void _add(double *to, double factor, const double *values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t g
    for g in range(n):
        to[g] += factor * values[g]
