"""Running sums for the Cox-Aalen estimating equations.

Rows are sorted by `stop`, and row r is at risk at the jumps k < stop[r]. A row that enters late
appears a second time, at its entry, with a negative weight.
"""

from libc.math cimport fabs

import numpy as np

cdef double SINGULAR = 1e-10  # a pivot this far below the first is rounding error


cdef Py_ssize_t _invert(double* a, Py_ssize_t q, unsigned char* swept) noexcept nogil:
    """Overwrite a symmetric matrix with a generalized inverse, and return its rank."""
    cdef Py_ssize_t i, j, p, rank = 0
    cdef double largest, factor, floor = 0.0
    for i in range(q):
        swept[i] = False
    while rank < q:
        p, largest = -1, floor
        for i in range(q):
            if not swept[i] and fabs(a[i * q + i]) > largest:
                p, largest = i, fabs(a[i * q + i])
        if p < 0:
            break
        if rank == 0:
            floor = SINGULAR * largest
        factor = 1.0 / a[p * q + p]
        a[p * q + p] = 1.0
        for j in range(q):
            a[p * q + j] *= factor
        for i in range(q):
            if i != p:
                factor = a[i * q + p]
                a[i * q + p] = 0.0
                for j in range(q):
                    a[i * q + j] -= factor * a[p * q + j]
        swept[p] = True
        rank += 1
    for p in range(q):
        if not swept[p]:
            for j in range(q):
                a[p * q + j] = a[j * q + p] = 0.0
    return rank


cdef inline double _dot(const double* x, const double* y, Py_ssize_t q) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0.0
    for i in range(q):
        total += x[i] * y[i]
    return total


cdef inline void _multiply(
    const double* matrix, const double* vector, double* out, Py_ssize_t q
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(q):
        out[i] = _dot(matrix + i * q, vector, q)


def least_squares(
    const Py_ssize_t[::1] stop,
    const double[::1] weight,  # (rows,)
    const double[:, ::1] x,  # (rows, q); column 0 holds ones
    const double[:, ::1] z,  # (rows, d)
    const double[:, ::1] events,  # (jumps, q) the weighted sum of x over the events
    double[:, ::1] jumps,  # (jumps, q) out: a = M⁻ events, where M sums weight xx'
    double[:, ::1] explained,  # (d, d) out: the sum of `mean` times M times `slope`'
    # Each of these is filled for every jump, or has length 1 and is scratch.
    double[:, :, ::1] inverse,  # (q, q) M⁻
    double[:, :, ::1] mean,  # (d, q) M⁻ times the sum of weight z x
    double[:, :, ::1] slope,  # (d, q) M⁻ times the sum of weight z x x'a
    Py_ssize_t[::1] rank,
):
    """Regress the events on x in each risk set."""
    cdef Py_ssize_t q = x.shape[1], d = z.shape[1], pairs = q * (q + 1) // 2
    cdef Py_ssize_t r = stop.shape[0] - 1, k, at, i, j, c, p
    cdef bint keep = rank.shape[0] == events.shape[0]
    cdef double factor, term, moved, part
    cdef double[:, ::1] total = np.zeros((d + 1, pairs)), lost = np.zeros((d + 1, pairs))
    cdef double[:, :, ::1] moment = np.empty((d + 1, q, q))
    cdef double[::1] outer = np.empty(pairs), fitted = np.empty(q)
    cdef unsigned char[::1] swept = np.empty(q, dtype=np.uint8)
    with nogil:
        explained[:, :] = 0.0
        for k in range(events.shape[0] - 1, -1, -1):
            while r >= 0 and stop[r] > k:
                p = 0
                for i in range(q):
                    for j in range(i + 1):
                        outer[p] = x[r, i] * x[r, j]
                        p += 1
                for c in range(d + 1):
                    factor = weight[r] * z[r, c - 1] if c else weight[r]
                    # Compensated: the residue of rows that have left would pass for rank.
                    for p in range(pairs):
                        term = factor * outer[p]
                        moved = total[c, p] + term
                        part = moved - total[c, p]
                        lost[c, p] += (total[c, p] - (moved - part)) + (term - part)
                        total[c, p] = moved
                r -= 1
            for c in range(d + 1):
                p = 0
                for i in range(q):
                    for j in range(i + 1):
                        moment[c, i, j] = moment[c, j, i] = total[c, p] + lost[c, p]
                        p += 1
            at = k if keep else 0
            for i in range(q):
                for j in range(q):
                    inverse[at, i, j] = moment[0, i, j]
            rank[at] = _invert(&inverse[at, 0, 0], q, &swept[0])
            _multiply(&inverse[at, 0, 0], &events[k, 0], &jumps[k, 0], q)
            for c in range(d):
                if keep:
                    _multiply(&inverse[at, 0, 0], &moment[c + 1, 0, 0], &mean[at, c, 0], q)
                _multiply(&moment[c + 1, 0, 0], &jumps[k, 0], &fitted[0], q)
                _multiply(&inverse[at, 0, 0], &fitted[0], &slope[at, c, 0], q)
                for p in range(d):
                    explained[p, c] += _dot(&moment[p + 1, 0, 0], &slope[at, c, 0], q)


def accumulate(
    const Py_ssize_t[::1] stop,
    const double[:, ::1] x,
    const double[:, ::1] jumps,
    double[::1] out,  # (rows,)
):
    """Sum x'a over the jumps at which each row is at risk."""
    cdef Py_ssize_t q = x.shape[1], k = 0, r, i
    cdef double[::1] total = np.zeros(q)
    with nogil:
        for r in range(stop.shape[0]):
            while k < stop[r]:
                for i in range(q):
                    total[i] += jumps[k, i]
                k += 1
            out[r] = _dot(&x[r, 0], &total[0], q)


def add_by_subject(
    const Py_ssize_t[::1] stop,
    const Py_ssize_t[::1] subject,
    const double[::1] weight,
    const double[:, ::1] x,
    const double[:, ::1] jumps,
    const double[:, :, ::1] v,  # (jumps, q, columns)
    double[:, ::1] out,  # (subjects, columns)
):
    """Add weight (x'a)(x'v), over each row's jumps, to its subject."""
    cdef Py_ssize_t q = x.shape[1], width = v.shape[2], k = 0, r, i, j, p, c
    cdef double factor, other
    cdef double* target
    cdef double[:, ::1] total = np.zeros((q * (q + 1) // 2, width))
    with nogil:
        for r in range(stop.shape[0]):
            while k < stop[r]:
                p = 0
                for i in range(q):
                    for j in range(i + 1):
                        factor, other = jumps[k, i], jumps[k, j] if j < i else 0.0
                        for c in range(width):
                            total[p, c] += factor * v[k, j, c] + other * v[k, i, c]
                        p += 1
                k += 1
            p, target = 0, &out[subject[r], 0]
            for i in range(q):
                for j in range(i + 1):
                    factor = weight[r] * x[r, i] * x[r, j]
                    for c in range(width):
                        target[c] += factor * total[p, c]
                    p += 1


def risk_sums(
    const Py_ssize_t[::1] stop,
    const Py_ssize_t[::1] subject,
    const double[::1] weight,
    const double[:, ::1] x,
    const double[:, ::1] values,  # (subjects, columns)
    double[:, :, ::1] out,  # (jumps, q, columns)
):
    """Sum weight × x × the subject's values over each risk set."""
    cdef Py_ssize_t q = x.shape[1], width = values.shape[1], r = stop.shape[0] - 1, k, i, c
    cdef double factor
    cdef const double* source
    cdef double[:, ::1] total = np.zeros((q, width))
    with nogil:
        for k in range(out.shape[0] - 1, -1, -1):
            while r >= 0 and stop[r] > k:
                source = &values[subject[r], 0]
                for i in range(q):
                    factor = weight[r] * x[r, i]
                    for c in range(width):
                        total[i, c] += factor * source[c]
                r -= 1
            for i in range(q):
                for c in range(width):
                    out[k, i, c] = total[i, c]


cdef inline double _between(
    const double* x, const double[:, ::1] levels, double position
) noexcept nogil:
    cdef Py_ssize_t k = <Py_ssize_t>position, q = levels.shape[1]
    cdef double value = _dot(x, &levels[k, 0], q)
    if position > k:
        value += (position - k) * (_dot(x, &levels[k + 1, 0], q) - value)
    return value


def running_maximum(
    const Py_ssize_t[::1] first_row,  # (curves + 1,)
    const double[::1] start,  # each row adds x'dA between these positions, which need not be whole
    const double[::1] stop,
    const double[:, ::1] x,
    const double[:, ::1] levels,  # A at each whole position
    const double[:, ::1] lowest,  # the range of `levels` in each run of `block` positions
    const double[:, ::1] highest,
    Py_ssize_t block,
    const double[::1] positions,  # sorted
    double[:, ::1] raw,  # (curves, positions) out: the sum itself
    double[:, ::1] held,  # out: its largest value so far, which is at least 0
):
    """Accumulate predicted hazards. A run that cannot hold a new maximum is not visited."""
    cdef Py_ssize_t q = x.shape[1], curve, r, t, k, last, i, run
    cdef double total, best, base, here, upto, bound
    cdef bint inside
    with nogil:
        for curve in range(first_row.shape[0] - 1):
            total, best, t = 0.0, 0.0, 0
            for r in range(first_row[curve], first_row[curve + 1]):
                here, inside = start[r], True
                base = total - _between(&x[r, 0], levels, here)
                while inside and t < positions.shape[0]:
                    inside = positions[t] <= stop[r]
                    upto = max(positions[t], here) if inside else stop[r]
                    total = base + _between(&x[r, 0], levels, upto)
                    best, k = max(best, total), <Py_ssize_t>upto
                    while k > here:
                        run, bound = k // block, base
                        for i in range(q):
                            bound += max(x[r, i] * lowest[run, i], x[r, i] * highest[run, i])
                        last = max(run * block - 1, <Py_ssize_t>here)
                        if bound > best:
                            for i in range(k, last, -1):
                                best = max(best, base + _dot(&x[r, 0], &levels[i, 0], q))
                        k = last
                    here = upto
                    if inside:
                        raw[curve, t], held[curve, t] = total, best
                        t += 1
            for t in range(t, positions.shape[0]):
                raw[curve, t], held[curve, t] = total, best
