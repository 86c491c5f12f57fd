"""Numbering the distinct times.

NumPy sorts three times as fast as it finds an order. So each time becomes an integer key, whose
last bits give way to the time's position.
"""

from libc.math cimport INFINITY, fabs
from libc.stdint cimport INT64_MAX, int64_t
from libc.string cimport memcpy


def pack(const double[::1] values, int64_t mask, int64_t[::1] keys):
    """Make a key for each finite value, with its position under `mask`. Return their number."""
    cdef Py_ssize_t i, size = 0
    cdef int64_t bits
    with nogil:
        for i in range(values.shape[0]):
            memcpy(&bits, &values[i], sizeof(double))
            keys[size] = ((bits ^ INT64_MAX if bits < 0 else bits) & ~mask) | i
            size += fabs(values[i]) < INFINITY
    return size


def unpack(const double[::1] values, int64_t mask, int64_t[::1] keys, double[::1] ordered):
    """Turn keys into positions, and look up their values. Return whether those are in order."""
    cdef Py_ssize_t i
    cdef double last = -INFINITY
    cdef bint falls = False
    with nogil:
        for i in range(keys.shape[0]):
            keys[i] &= mask
            ordered[i] = values[keys[i]]
            falls |= ordered[i] < last
            last = ordered[i]
    return not falls


def number(
    const int64_t[::1] order,
    double[::1] times,  # the values in that order; then, from the front, the distinct ones
    double relative,  # times are tied if they differ by at most relative × time + absolute
    double absolute,
    Py_ssize_t[::1] ticks,  # out, at the positions in `order`: 1 for the first distinct time
):
    """Return the number of distinct times."""
    cdef Py_ssize_t i, count = 0
    cdef double time, last = -INFINITY
    with nogil:
        for i in range(order.shape[0]):
            time = times[i]
            times[count] = time
            count += time - last > relative * time + absolute
            ticks[order[i]], last = count, time
    return count
