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
    double[:, :, ::1] sensitivity,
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
            _multiply(solved, term, &sensitivity[c, at, 0], q)
            for j in range(d):
                explained[j, c] += _dot(moment + (j + 1) * square, &sensitivity[c, at, 0], q)


def least_squares(
    const Py_ssize_t[::1] stop,
    const double[::1] weight,  # (rows,)
    const double[:, ::1] x,  # (rows, q); column 0 holds ones
    const double[:, ::1] z,  # (rows, d)
    const double[:, ::1] events,  # (jumps, q) the weighted sum of x over the events
    double[:, ::1] jumps,  # (jumps, q) out: a = M⁻ events, where M sums weight xx'
    double[:, ::1] explained,  # (d, d) out: the sum of `mean` times M times `sensitivity`'
    # These are filled for every jump, or have room for one jump and are scratch.
    double[:, :, ::1] inverse,  # (jumps, q, q) M⁻
    double[:, :, ::1] mean,  # (d, jumps, q) M⁻ times the sum of weight z x
    double[:, :, ::1] sensitivity,  # (d, jumps, q) M⁻ times the sum of weight z x x'a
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
                2, stop, weight, x, z, events, jumps, explained, inverse, mean, sensitivity, rank,
                work, swept,
            )
        elif q == 3:
            _regress(
                3, stop, weight, x, z, events, jumps, explained, inverse, mean, sensitivity, rank,
                work, swept,
            )
        else:
            _regress(
                q, stop, weight, x, z, events, jumps, explained, inverse, mean, sensitivity, rank,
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


cdef struct Path:
    # One curve's rows, which are read at positions that never go back.
    const double* start
    const double* stop
    const double* x
    Py_ssize_t rows_left
    double base  # the sum over earlier rows, less x'A at this row's start
    double highest  # the largest sum at the end of a row that has been passed


cdef inline double _read(Path* path, const double[:, ::1] levels, double position) noexcept nogil:
    while path.rows_left and position > path.start[1]:
        path.base += _between(path.x, levels, path.stop[0])
        path.highest = max(path.highest, path.base)
        path.start += 1
        path.stop += 1
        path.x += levels.shape[1]
        path.rows_left -= 1
        path.base -= _between(path.x, levels, path.start[0])
    return path.base + _between(path.x, levels, min(max(position, path.start[0]), path.stop[0]))


cdef void _pool_violators(
    double[::1] values, const double[::1] weights, double[::1] mass, Py_ssize_t[::1] ends
) noexcept nogil:
    """Replace values[1:] by their weighted isotonic regression, floored at 0."""
    cdef Py_ssize_t i, block, top = 0
    cdef double mean, weight
    ends[0] = 0
    for i in range(1, values.shape[0]):
        mean, weight = values[i], weights[i]
        while top and values[top] > mean:
            weight += mass[top]
            mean += (values[top] - mean) * (mass[top] / weight)
            top -= 1
        top += 1
        values[top], mass[top], ends[top] = mean, weight, i
    for block in range(top, 0, -1):
        mean = max(values[block], 0.0)
        for i in range(ends[block - 1] + 1, ends[block] + 1):
            values[i] = mean


def isotonic_hazards(
    const Py_ssize_t[::1] first_row,  # (curves + 1,)
    const double[::1] start,  # each row adds x'dA between these positions, which need not be whole
    const double[::1] stop,
    const double[:, ::1] x,
    const double[:, ::1] levels,  # A at each whole position
    const Py_ssize_t[::1] nodes,  # rising positions, from 0 to the last
    const double[::1] weights,  # (nodes,)
    const double[::1] positions,  # sorted
    double[:, :, ::1] out,  # (4, curves, positions)
):
    """Accumulate predicted hazards, and make each rise by isotonic regression at the nodes.

    Between two nodes a curve is its running maximum, kept within their values. `out` gets the
    result, the plain sum, and the total and the squares of the sum's decreases and changes from
    node to node. So nothing depends on which other positions are asked for.
    """
    cdef Py_ssize_t curve, r, g, t, k, count = nodes.shape[0]
    cdef double[::1] fitted = np.zeros(count), mass = np.empty(count)
    cdef double[::1] decrease = np.zeros(count), squares = np.zeros(count)
    cdef Py_ssize_t[::1] ends = np.empty(count, dtype=np.intp)
    cdef double value, change, ceiling
    cdef Path first, path
    with nogil:
        for curve in range(first_row.shape[0] - 1):
            r = first_row[curve]
            first = Path(&start[r], &stop[r], &x[r, 0], first_row[curve + 1] - r - 1, 0.0, 0.0)
            first.base = -_between(first.x, levels, start[r])
            path = first
            for g in range(1, count):
                fitted[g] = _read(&path, levels, nodes[g])
                change = fitted[g] - fitted[g - 1]
                decrease[g] = decrease[g - 1] - min(change, 0.0)
                squares[g] = squares[g - 1] + change * change
            if decrease[count - 1] > 0.0:
                _pool_violators(fitted, weights, mass, ends)
            path, g, k = first, 0, 0
            for t in range(positions.shape[0]):
                while g + 1 < count and nodes[g + 1] <= positions[t]:
                    g += 1
                if k < nodes[g]:
                    k = nodes[g]
                    _read(&path, levels, k)
                    path.highest = fitted[g]
                ceiling = fitted[min(g + 1, count - 1)]
                while k + 1 <= positions[t] and path.highest < ceiling:
                    k += 1
                    value = _read(&path, levels, k)
                    path.highest = max(path.highest, value)
                value = _read(&path, levels, positions[t])
                out[0, curve, t] = min(max(path.highest, value), ceiling)
                if positions[t] == nodes[g]:
                    out[0, curve, t] = fitted[g]
                out[1, curve, t], out[2, curve, t], out[3, curve, t] = value, decrease[g], squares[g]
