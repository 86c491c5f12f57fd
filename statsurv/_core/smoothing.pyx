"""Kernel smoothing of point masses, with a kernel that may be tilted at each point."""

from libc.math cimport M_PI, exp, sqrt

cdef double GAUSSIAN_REACH = 8.5  # beyond which the density is below rounding error


cdef inline double _kernel(double u, bint gaussian) noexcept nogil:
    return exp(-0.5 * u * u) / sqrt(2 * M_PI) if gaussian else 0.75 * max(1 - u * u, 0.0)


cdef inline Py_ssize_t _count_below(const double[::1] places, double value) noexcept nogil:
    cdef Py_ssize_t low = 0, high = places.shape[0], middle
    while low < high:
        middle = (low + high) // 2
        if places[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


def smooth(
    const double[::1] places,  # (m,) sorted
    const double[::1] masses,  # (m,)
    const double[::1] points,  # (k,)
    double bandwidth,
    bint gaussian,             # or else Epanechnikov's
    double[:, ::1] sums,       # (2, k) out: Σ mass K(u) / h and Σ mass u K(u) / h
):
    """Sum the masses near each point, where u = (place - point) / bandwidth."""
    cdef double reach = bandwidth * (GAUSSIAN_REACH if gaussian else 1.0), u, term, flat, tilted
    cdef Py_ssize_t i, j
    with nogil:
        for i in range(points.shape[0]):
            flat = tilted = 0.0
            for j in range(
                _count_below(places, points[i] - reach), _count_below(places, points[i] + reach)
            ):
                u = (places[j] - points[i]) / bandwidth
                term = masses[j] * _kernel(u, gaussian)
                flat += term
                tilted += term * u
            sums[0, i], sums[1, i] = flat / bandwidth, tilted / bandwidth


def weigh(
    const double[::1] places,    # (m,) sorted
    const double[::1] points,    # (k,)
    double bandwidth,
    bint gaussian,
    const double[:, ::1] lines,  # (2, k) a and b at each point
    double[:, ::1] weights,      # (k, m) out: (a + b u) K(u) / h; must hold zeros
):
    """Give the weight of each place in a combination of the sums of `smooth`."""
    cdef double reach = bandwidth * (GAUSSIAN_REACH if gaussian else 1.0), u
    cdef Py_ssize_t i, j
    with nogil:
        for i in range(points.shape[0]):
            for j in range(
                _count_below(places, points[i] - reach), _count_below(places, points[i] + reach)
            ):
                u = (places[j] - points[i]) / bandwidth
                weights[i, j] = (lines[0, i] + lines[1, i] * u) * _kernel(u, gaussian) / bandwidth
