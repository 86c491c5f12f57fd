"""Sums of values × Lagrange weights over ranges of time, and their transpose.

Entries lie panel after panel. Each panel opens with an entry that has no point, so that the range
(low, high] of entries can hold all of it.
"""


def sum_ranges(
    const Py_ssize_t[::1] point,   # (entries,) in `values`, or -1 where a panel opens
    const double[:, ::1] weights,  # (entries, k)
    const Py_ssize_t[::1] low,     # (ranges,)
    const Py_ssize_t[::1] high,
    const double[::1] values,
    double[:, ::1] running,        # (entries, k) work
    double[:, ::1] out,            # (ranges, k)
):
    cdef Py_ssize_t i, j, k, n = weights.shape[1]
    cdef double value
    with nogil:
        for j in range(point.shape[0]):
            if point[j] < 0:
                running[j, :] = 0.0
            else:
                value = values[point[j]]
                for k in range(n):
                    running[j, k] = running[j - 1, k] + value * weights[j, k]
        for i in range(low.shape[0]):
            for k in range(n):
                out[i, k] = running[high[i], k] - running[low[i], k]


def spread_ranges(
    const Py_ssize_t[::1] point,
    const double[:, ::1] weights,
    const Py_ssize_t[::1] low,
    const Py_ssize_t[::1] high,
    const double[:, ::1] values,  # (ranges, k)
    double[:, ::1] running,       # (entries, k) work
    double[::1] out,              # gains, at each point, the interpolants of the ranges that hold it
):
    cdef Py_ssize_t i, j, k, n = weights.shape[1]
    cdef double total
    with nogil:
        running[:, :] = 0.0
        for i in range(low.shape[0]):
            for k in range(n):
                running[high[i], k] += values[i, k]
                running[low[i], k] -= values[i, k]
        for j in range(point.shape[0] - 1, 0, -1):
            if point[j] >= 0:
                total = 0.0
                for k in range(n):
                    total += running[j, k] * weights[j, k]
                    running[j - 1, k] += running[j, k]
                out[point[j]] += total
