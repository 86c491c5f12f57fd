"""Running sums for Cox-Aalen models.

In a fit, rows are sorted by `stop`, and row r is at risk at the jumps k < stop[r]. A row that
enters late appears a second time, at its entry, with a negative weight.
"""

from libc.math cimport fabs

import numpy as np

cdef double SINGULAR = 1e-10  # a pivot this far below the first is rounding error


cdef inline Py_ssize_t _invert(double* a, Py_ssize_t q, unsigned char* swept) noexcept nogil:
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


cdef inline void _regress(
    Py_ssize_t q,
    const Py_ssize_t[::1] stop,
    const double[::1] weight,
    const double[:, ::1] x,
    const double[:, ::1] z,
    const double[:, ::1] events,
    double[:, ::1] jumps,
    double[:, ::1] explained,
    double[:, :, ::1] inverse,
    double[:, :, ::1] mean,
    double[:, :, ::1] slope,
    Py_ssize_t[::1] rank,
    double[:, ::1] work,
    unsigned char[::1] swept,
) noexcept nogil:
    cdef Py_ssize_t d = z.shape[1], square = q * q, r, k, at, i, j, c
    cdef bint keep = rank.shape[0] == events.shape[0], has_leavers = False
    cdef double factor, moved, part
    # Each holds weight xx', followed by that times each z.
    cdef double* moment = &work[0, 0]
    cdef double* term = &work[1, 0]
    cdef double* total = &work[2, 0]
    cdef double* lost = &work[3, 0]
    cdef double* solved
    for r in range(stop.shape[0]):
        has_leavers |= weight[r] < 0
    r = stop.shape[0] - 1
    for k in range(events.shape[0] - 1, -1, -1):
        while r >= 0 and stop[r] > k:
            for i in range(q):
                for j in range(q):
                    term[i * q + j] = weight[r] * (x[r, i] * x[r, j])
            for c in range(d):
                factor = z[r, c]
                for i in range(square):
                    term[(c + 1) * square + i] = factor * term[i]
            if has_leavers:  # compensate, or the residue of rows that have left would pass for rank
                for i in range((d + 1) * square):
                    moved = total[i] + term[i]
                    part = moved - total[i]
                    lost[i] += (total[i] - (moved - part)) + (term[i] - part)
                    total[i], moment[i] = moved, moved + lost[i]
            else:
                for i in range((d + 1) * square):
                    moment[i] += term[i]
            r -= 1
        at = k if keep else 0
        solved = &inverse[at, 0, 0]
        for i in range(square):
            solved[i] = moment[i]
        rank[at] = _invert(solved, q, &swept[0])
        _multiply(solved, &events[k, 0], &jumps[k, 0], q)
        for c in range(d):
            if keep:
                _multiply(solved, moment + (c + 1) * square, &mean[c, at, 0], q)
            _multiply(moment + (c + 1) * square, &jumps[k, 0], term, q)
            _multiply(solved, term, &slope[c, at, 0], q)
            for j in range(d):
                explained[j, c] += _dot(moment + (j + 1) * square, &slope[c, at, 0], q)


def least_squares(
    const Py_ssize_t[::1] stop,
    const double[::1] weight,  # (rows,)
    const double[:, ::1] x,  # (rows, q); column 0 holds ones
    const double[:, ::1] z,  # (rows, d)
    const double[:, ::1] events,  # (jumps, q) the weighted sum of x over the events
    double[:, ::1] jumps,  # (jumps, q) out: a = M⁻ events, where M sums weight xx'
    double[:, ::1] explained,  # (d, d) out: the sum of `mean` times M times `slope`'
    # These are filled for every jump, or have room for one jump and are scratch.
    double[:, :, ::1] inverse,  # (jumps, q, q) M⁻
    double[:, :, ::1] mean,  # (d, jumps, q) M⁻ times the sum of weight z x
    double[:, :, ::1] slope,  # (d, jumps, q) M⁻ times the sum of weight z x x'a
    Py_ssize_t[::1] rank,
):
    """Regress the events on x in each risk set."""
    cdef Py_ssize_t q = x.shape[1]
    cdef double[:, ::1] work = np.zeros((4, (z.shape[1] + 1) * q * q))
    cdef unsigned char[::1] swept = np.empty(q, dtype=np.uint8)
    with nogil:
        explained[:, :] = 0.0
        # With q a constant the compiler unrolls the loops, which halves the time.
        if q == 2:
            _regress(
                2, stop, weight, x, z, events, jumps, explained, inverse, mean, slope, rank,
                work, swept,
            )
        elif q == 3:
            _regress(
                3, stop, weight, x, z, events, jumps, explained, inverse, mean, slope, rank,
                work, swept,
            )
        else:
            _regress(
                q, stop, weight, x, z, events, jumps, explained, inverse, mean, slope, rank,
                work, swept,
            )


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
    if not width:
        return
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
    if not width:
        return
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
