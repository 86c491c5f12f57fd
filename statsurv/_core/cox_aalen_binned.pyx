"""The likelihood of a Cox-Aalen model whose cumulative coefficients are linear between knots.

It depends on the parameters through hazards u. Hazard j sums ``share * risk[row] * x[row] @
level[knot]`` over the entries first[j] to first[j + 1]. Parameters are ordered as the flattened
`level`, then the coefficients of z, where risk = exp(z'β).
"""

import numpy as np


def hazards(
    const Py_ssize_t[::1] first,
    const Py_ssize_t[::1] row,
    const Py_ssize_t[::1] knot,
    const double[::1] share,
    const double[::1] risk,
    const double[:, ::1] x,
    const double[:, ::1] level,  # (knots, q)
    double[::1] out,
):
    """Evaluate each hazard."""
    cdef Py_ssize_t j, entry, i
    cdef double total, value
    with nogil:
        for j in range(out.shape[0]):
            total = 0.0
            for entry in range(first[j], first[j + 1]):
                value = 0.0
                for i in range(x.shape[1]):
                    value += x[row[entry], i] * level[knot[entry], i]
                total += share[entry] * risk[row[entry]] * value
            out[j] = total


def derivatives(
    const Py_ssize_t[::1] first,
    const Py_ssize_t[::1] row,
    const Py_ssize_t[::1] knot,
    const double[::1] share,
    const double[::1] risk,
    const double[:, ::1] x,
    const double[:, ::1] level,
    const double[:, ::1] z,
    const double[::1] term_gradient,  # the log-likelihood's derivative in each hazard
    const double[::1] term_hessian,  # its second derivative
    const double[::1] cross,  # its mixed derivative in a hazard and the one before
    double[::1] gradient,  # added to
    double[:, ::1] half,  # added to: the Hessian is half + half'
):
    """Apply the chain rule, touching only the knots that each hazard reads."""
    cdef Py_ssize_t q = x.shape[1], d = z.shape[1], beta = level.shape[0] * q
    cdef Py_ssize_t j, entry, r, at, i, c, a, b, now = 0
    cdef double weight, value, factor
    # The gradients of this hazard and of the one before, as lists of (index, value).
    cdef Py_ssize_t[:, ::1] index = np.empty((2, beta + d), dtype=np.intp)
    cdef double[:, ::1] change = np.empty((2, beta + d))
    cdef Py_ssize_t[::1] size = np.zeros(2, dtype=np.intp)
    cdef Py_ssize_t[::1] place = np.full(level.shape[0], -1, dtype=np.intp)
    with nogil:
        for j in range(term_gradient.shape[0]):
            if first[j] == first[j + 1]:
                size[now] = size[1 - now] = 0
                continue
            now = 1 - now
            size[now] = d
            for c in range(d):
                index[now, c], change[now, c] = beta + c, 0.0
            for entry in range(first[j], first[j + 1]):
                r, at = row[entry], knot[entry]
                if place[at] < 0:
                    place[at] = size[now]
                    for i in range(q):
                        index[now, size[now] + i], change[now, size[now] + i] = at * q + i, 0.0
                    size[now] += q
                weight, value = share[entry] * risk[r], 0.0
                for i in range(q):
                    change[now, place[at] + i] += weight * x[r, i]
                    value += weight * x[r, i] * level[at, i]
                for c in range(d):
                    change[now, c] += value * z[r, c]
                    factor = term_gradient[j] * z[r, c]
                    for i in range(q):
                        half[beta + c, at * q + i] += factor * weight * x[r, i]
                    for i in range(d):
                        half[beta + c, beta + i] += 0.5 * factor * value * z[r, i]
            for entry in range(first[j], first[j + 1]):
                place[knot[entry]] = -1
            for a in range(size[now]):
                at, value = index[now, a], change[now, a]
                gradient[at] += term_gradient[j] * value
                factor = term_hessian[j] * value
                half[at, at] += 0.5 * factor * value
                for b in range(a):
                    half[at, index[now, b]] += factor * change[now, b]
                if cross[j] != 0.0:
                    factor = cross[j] * value
                    for b in range(size[1 - now]):
                        half[at, index[1 - now, b]] += factor * change[1 - now, b]
