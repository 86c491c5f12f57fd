"""Each subject's own fit to a marker's measurements, and the predictor that it induces."""

from libc.math cimport hypot

import numpy as np


def running_fits(
    const Py_ssize_t[::1] first,  # (subjects + 1,) each subject's measurements, in order of time
    const double[:, ::1] table,   # (measurements, r + 1) the basis f, then the marker
    double ridge,                 # the diagonal that R starts with, so that it has an inverse
    double[:, :, ::1] last,       # (subjects, r + 1, r + 1) out: R of the subject's table = QR
    double[:, :, ::1] fits,       # (measurements, r + 1, r) out, from the measurements so far
):
    """Update a QR factor by rotations, which F'F would match to only half the digits.

    A fit is the lower triangular U with U'U = (F'F)⁻¹, and then a row of coefficients.
    """
    cdef Py_ssize_t r = table.shape[1] - 1, i, m, j, k, l
    cdef double[::1] row = np.empty(r + 1)
    cdef double size, c, s, total
    with nogil:
        for i in range(last.shape[0]):
            for j in range(r + 1):
                for k in range(r + 1):
                    last[i, j, k] = ridge if j == k and j < r else 0.0
            for m in range(first[i], first[i + 1]):
                for j in range(r + 1):
                    row[j] = table[m, j]
                for j in range(r):
                    size = hypot(last[i, j, j], row[j])
                    c, s = last[i, j, j] / size, row[j] / size
                    for k in range(j, r + 1):
                        total = c * last[i, j, k] + s * row[k]
                        row[k] = c * row[k] - s * last[i, j, k]
                        last[i, j, k] = total
                last[i, r, r] = hypot(last[i, r, r], row[r])
                for k in range(r):
                    fits[m, r, k] = 0.0
                    for j in range(k):
                        fits[m, j, k] = 0.0
                    for j in range(k, r):
                        total = j == k
                        for l in range(k, j):
                            total -= last[i, l, j] * fits[m, l, k]
                        fits[m, j, k] = total / last[i, j, j]
                        fits[m, r, k] += fits[m, j, k] * last[i, j, r]


cdef enum:
    RUN = 128  # times at once, in buffers on the stack


cdef inline void _own_fit(
    Py_ssize_t r,
    Py_ssize_t count,
    const double* fit,
    const double* basis,  # term j at time t is basis[j * stride + t]
    Py_ssize_t stride,
    double* own,          # out: the fitted marker
    double* noise,        # out: its variance, for errors of variance 1
) noexcept nogil:
    """Evaluate one fit at a run of times. Times are the inner loop, so that it vectorizes."""
    cdef Py_ssize_t t, j, k
    cdef double part[RUN]
    cdef double u, v, w, a, b
    cdef const double* term = basis + stride
    # The first term is the intercept. The second is taken with it, since most curves end there.
    u, a = fit[0], fit[r * r]
    if r == 1:
        for t in range(count):
            own[t], noise[t] = a, u * u
        return
    v, w, b = fit[r], fit[r + 1], fit[r * r + 1]
    for t in range(count):
        own[t] = a + b * term[t]
        noise[t] = u * u + (v + w * term[t]) * (v + w * term[t])
    for j in range(2, r):
        v, w = fit[j * r], fit[j * r + 1]
        for t in range(count):
            part[t] = v + w * basis[stride + t]
        for k in range(2, j):
            w, term = fit[j * r + k], basis + k * stride
            for t in range(count):
                part[t] += w * term[t]
        w, b, term = fit[j * r + j], fit[r * r + j], basis + j * stride
        for t in range(count):
            own[t] += b * term[t]
            noise[t] += (part[t] + w * term[t]) * (part[t] + w * term[t])


cdef inline void _shrink(
    Py_ssize_t count,
    const double* own,
    const double* noise,
    const double* centre,
    const double* spread,
    double error,
    double* mean,
    double* variance,
) noexcept nogil:
    cdef Py_ssize_t t
    cdef double trust
    for t in range(count):
        trust = spread[t] / (spread[t] + error * noise[t])
        mean[t] = centre[t] + trust * (own[t] - centre[t])
        variance[t] = trust * error * noise[t]


cdef inline Py_ssize_t _first_after(
    const Py_ssize_t* ticks, Py_ssize_t low, Py_ssize_t high, Py_ssize_t tick
) noexcept nogil:
    cdef Py_ssize_t middle
    while low < high:
        middle = (low + high) // 2
        if ticks[middle] <= tick:
            low = middle + 1
        else:
            high = middle
    return low


def calibrate(
    const Py_ssize_t[::1] subjects,  # (rows,)
    const Py_ssize_t[::1] ticks,     # (times,) in any order; fastest if increasing
    const double[:, ::1] basis,      # (r, times) whose first row is 1
    const Py_ssize_t[::1] first,     # as for running_fits
    const Py_ssize_t[::1] seen,      # (measurements,) each is known at the ticks after this
    const double[:, :, ::1] fits,    # from running_fits
    const Py_ssize_t[::1] group,     # (rows,)
    const double[:, ::1] centre,     # (groups, times) the marker's mean in the population
    const double[:, ::1] spread,     # (groups, times) and its variance
    const double[::1] error,         # (groups,) the variance of a measurement's error
    double[:, ::1] mean,             # (rows, times) out: the marker's mean given the own fit
    double[:, ::1] variance,         # (rows, times) out
):
    """Shrink each subject's own fit towards its group's curve, at each time."""
    cdef Py_ssize_t r = basis.shape[0], n = ticks.shape[0], begin = 0, stop
    cdef Py_ssize_t i, g, t, end, m, low, high
    cdef double own[RUN]
    cdef double noise[RUN]
    with nogil:
        while begin < n:
            stop = begin + 1
            while stop < n and ticks[stop] >= ticks[stop - 1]:
                stop += 1
            for i in range(subjects.shape[0]):
                g, low, high = group[i], first[subjects[i]], first[subjects[i] + 1]
                t, m = begin, low
                while t < stop:
                    while m < high and seen[m] < ticks[t]:
                        m += 1
                    end = min(t + RUN, stop)
                    if m < high:
                        end = _first_after(&ticks[0], t + 1, end, seen[m])
                    if m > low:
                        _own_fit(r, end - t, &fits[m - 1, 0, 0], &basis[0, t], n, own, noise)
                        _shrink(end - t, own, noise, &centre[g, t], &spread[g, t], error[g],
                                &mean[i, t], &variance[i, t])
                        t = end
                    while t < end:  # before the first measurement
                        mean[i, t], variance[i, t] = centre[g, t], spread[g, t]
                        t += 1
            begin = stop


def induce(
    double effect,
    const double[::1] rest,         # (rows,) the other covariates' part of η
    const double[:, ::1] variance,  # (rows, times)
    double[:, ::1] slope,           # in: the marker's mean; out: the derivative of η in `effect`
    double[:, ::1] eta,             # out
):
    """Give η = log E exp(effect × marker + rest), for a normal marker."""
    cdef Py_ssize_t i, t
    cdef double half, own
    with nogil:
        for i in range(eta.shape[0]):
            own = rest[i]
            for t in range(eta.shape[1]):
                half = 0.5 * effect * variance[i, t]
                eta[i, t] = own + effect * (slope[i, t] + half)
                slope[i, t] += 2 * half
