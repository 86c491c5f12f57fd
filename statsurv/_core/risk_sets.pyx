"""Sums over risk sets. Row i is at risk at the jumps lo[i] <= j < hi[i], all in one stratum."""

from libc.math cimport INFINITY, exp, floor, log, sqrt

cdef enum:
    RUN_DISTANCE = 512  # from the last of Efron's terms, in lengths of the run
    MOST_NODES = 128  # that tile a span of a tree: two for each bit of an index


def lay_out(
    const Py_ssize_t[::1] lo,
    const Py_ssize_t[::1] hi,
    const unsigned char[::1] opens,  # (jumps,) the first jump of its stratum
    Py_ssize_t[::1] place,  # (jumps,) zeros in; out, where each jump's changes end
    Py_ssize_t[::1] row,  # (room for all changes,) out
    Py_ssize_t[::1] jump,  # out
    signed char[::1] sign,  # out
    Py_ssize_t[::1] joins,  # (rows,) out: the change at which each row joins, if it does
):
    """List the changes to the risk set by falling jump, and return their number.

    A row joins (+1) at its last jump, and leaves (-1) at the jump before its first. A jump at which
    nothing changes gets one entry with sign 0.
    """
    cdef Py_ssize_t i, j, at, count, size = 0
    with nogil:
        for i in range(lo.shape[0]):
            if lo[i] < hi[i]:
                place[hi[i] - 1] += 1
                if not opens[lo[i]]:
                    place[lo[i] - 1] += 1
        for j in range(place.shape[0] - 1, -1, -1):
            count, place[j] = place[j], size
            if count == 0:
                row[size], sign[size] = 0, 0
                count, place[j] = 1, size + 1
            for at in range(size, size + count):
                jump[at] = j
            size += count
        for i in range(lo.shape[0]):
            if lo[i] < hi[i]:
                j = hi[i] - 1
                at, place[j] = place[j], place[j] + 1
                row[at], sign[at], joins[i] = i, 1, at
                if not opens[lo[i]]:
                    j = lo[i] - 1
                    at, place[j] = place[j], place[j] + 1
                    row[at], sign[at] = i, -1
    return size


def add_differences(
    const double[:, ::1] x,  # (events, k)
    const double[:, ::1] mean,  # (jumps, k)
    const Py_ssize_t[::1] row,  # (events,)
    const Py_ssize_t[::1] jump,  # (events,)
    double[:, ::1] out,  # (rows, k) added to
):
    """Do ``out[row] += x - mean[jump]`` without its three copies."""
    cdef Py_ssize_t e, c
    with nogil:
        for e in range(row.shape[0]):
            for c in range(x.shape[1]):
                out[row[e], c] += x[e, c] - mean[jump[e], c]


def subtract_scaled(const double[:, ::1] x, const double[::1] factor, double[:, ::1] out):
    """Do ``out -= x * factor[:, None]``, which NumPy does slowly for a few columns."""
    cdef Py_ssize_t i, c
    with nogil:
        for i in range(x.shape[0]):
            for c in range(x.shape[1]):
                out[i, c] -= factor[i] * x[i, c]


def sweep_jumps(
    const Py_ssize_t[::1] lo,
    const Py_ssize_t[::1] hi,
    const unsigned char[::1] opens,
    const double[::1] risk,  # (rows,)
    const double[:, :] values,  # (jumps, k)
    double[:, ::1] running,  # (jumps, k) work space
    double[:, ::1] out,  # (rows, k)
):
    """Add up the jumps at which each row is at risk, times its risk."""
    cdef Py_ssize_t i, j, c, k = values.shape[1]
    with nogil:
        for j in range(values.shape[0]):
            for c in range(k):
                running[j, c] = values[j, c] if opens[j] else values[j, c] + running[j - 1, c]
        for i in range(lo.shape[0]):
            if lo[i] >= hi[i]:
                for c in range(k):
                    out[i, c] = 0.0
            elif opens[lo[i]]:
                for c in range(k):
                    out[i, c] = risk[i] * running[hi[i] - 1, c]
            else:
                for c in range(k):
                    out[i, c] = risk[i] * (running[hi[i] - 1, c] - running[lo[i] - 1, c])


# The sweeps subtract, and need every exp(eta) in range. These do neither, at log(jumps) times the
# cost. Node j of a binary tree has children 2j and 2j + 1, and the jumps are its last half. A row
# is held in the few nodes that tile its span, and a node counts in units of exp(its level).


cdef Py_ssize_t _tile(Py_ssize_t left, Py_ssize_t right, Py_ssize_t* nodes) noexcept nogil:
    cdef Py_ssize_t count = 0
    while left < right:
        if left & 1:
            nodes[count] = left
            count += 1
        if right & 1:
            nodes[count] = right - 1
            count += 1
        left, right = (left + 1) >> 1, right >> 1
    return count


def tree_levels(
    const Py_ssize_t[::1] lo,
    const Py_ssize_t[::1] hi,
    const double[::1] eta,  # (rows,)
    double[::1] level,  # (2 jumps,) out
):
    """Find the largest eta among the rows that cover each node."""
    cdef Py_ssize_t nodes[MOST_NODES]
    cdef Py_ssize_t i, j, at, m = level.shape[0] // 2
    with nogil:
        level[:] = -INFINITY
        for i in range(lo.shape[0]):
            for at in range(_tile(lo[i] + m, hi[i] + m, nodes)):
                level[nodes[at]] = max(level[nodes[at]], eta[i])
        for j in range(2, 2 * m):
            level[j] = max(level[j], level[j >> 1])


def tree_rows(
    const Py_ssize_t[::1] lo,
    const Py_ssize_t[::1] hi,
    const double[::1] eta,
    const double[::1] level,
    const double[:, ::1] values,  # (rows, k)
    double[:, ::1] tree,  # (2 jumps, k) zeros in; the sums are its last half
):
    """Add up values * exp(eta - level) over the rows at risk at each jump."""
    cdef Py_ssize_t nodes[MOST_NODES]
    cdef Py_ssize_t i, j, c, at, k = values.shape[1], m = level.shape[0] // 2
    cdef double factor
    with nogil:
        for i in range(lo.shape[0]):
            for at in range(_tile(lo[i] + m, hi[i] + m, nodes)):
                j = nodes[at]
                factor = exp(eta[i] - level[j])
                for c in range(k):
                    tree[j, c] += factor * values[i, c]
        for j in range(2, 2 * m):
            if level[j >> 1] > -INFINITY:
                factor = exp(level[j >> 1] - level[j])
                for c in range(k):
                    tree[j, c] += factor * tree[j >> 1, c]


def tree_jumps(
    const Py_ssize_t[::1] lo,
    const Py_ssize_t[::1] hi,
    const double[::1] eta,
    const double[::1] level,
    double[:, ::1] tree,  # (2 jumps, k) zeros, then the values; overwritten
    double[:, ::1] out,  # (rows, k) zeros in
):
    """Add up values * exp(eta - level) over the jumps at which each row is at risk."""
    cdef Py_ssize_t nodes[MOST_NODES]
    cdef Py_ssize_t i, j, c, at, k = tree.shape[1], m = level.shape[0] // 2
    cdef double factor
    with nogil:
        for j in range(2 * m - 1, 1, -1):
            if level[j >> 1] > -INFINITY:
                factor = exp(level[j >> 1] - level[j])
                for c in range(k):
                    tree[j >> 1, c] += factor * tree[j, c]
        for i in range(lo.shape[0]):
            for at in range(_tile(lo[i] + m, hi[i] + m, nodes)):
                j = nodes[at]
                factor = exp(eta[i] - level[j])
                for c in range(k):
                    out[i, c] += factor * tree[j, c]


cdef inline double _add_efron(double* sums, double f, double share, double weight) noexcept nogil:
    cdef double u = 1.0 / (1.0 - f * share)
    sums[1] += weight * u
    sums[2] += weight * u * f
    sums[3] += weight * u * u
    sums[4] += weight * u * u * f
    sums[5] += weight * u * u * f * f
    return u


def efron_means(
    const double[::1] tied,  # (jumps,) the number d of events
    const double[::1] share,  # (jumps,) their share of the risk set's total
    double[:, ::1] out,  # (jumps, 6) zeros in
):
    """Average log u, u, uf, u², u²f and u²f² over f = 0, 1/d ... (d - 1)/d: u = 1/(1 - f share)."""
    cdef Py_ssize_t j
    cdef double d, each, done, run, middle, reach, product, pair
    cdef double* sums
    with nogil:
        for j in range(tied.shape[0]):
            d, each, done, product, sums = tied[j], 1 / tied[j], 0.0, 1.0, &out[j, 0]
            # Far from the pole of u, Gauss's two-point rule sums a run of terms to rounding error,
            # so that counts in the billions cost next to nothing.
            while d - done >= 3 * RUN_DISTANCE:
                run = floor((d - done) / RUN_DISTANCE)
                middle, reach = done + (run - 1) / 2, sqrt((run * run - 1) / 12)
                pair = _add_efron(sums, (middle - reach) / d, share[j], run * each / 2)
                pair *= _add_efron(sums, (middle + reach) / d, share[j], run * each / 2)
                sums[0] += log(pair) * run * each / 2
                done += run
            while done < d:
                product *= _add_efron(sums, done / d, share[j], each)
                done += 1
                if product > 1e200 or done >= d:  # one logarithm serves many terms
                    sums[0] += log(product) * each
                    product = 1.0
