"""Sums over risk sets. Row i is at risk at the jumps lo[i] <= j < hi[i], all in one stratum."""

from libc.math cimport INFINITY, exp, floor, log, sqrt


def sweep_rows(
    const Py_ssize_t[::1] lo,
    const Py_ssize_t[::1] hi,
    const unsigned char[::1] opens,  # (jumps,) the first jump of its stratum
    const double[::1] risk,  # (rows,)
    const double[:, ::1] x,  # (rows, k)
    double[::1] total,  # (jumps,) zeros in; the sum of risk out
    double[:, ::1] moment,  # (jumps, k) zeros in; the sum of risk * x out
    double[::1] removed,  # (jumps,) zeros in; out, what was subtracted on the way to `total`
):
    """Add up the rows at risk at each jump."""
    cdef Py_ssize_t i, j, c, k = x.shape[1]
    cdef double r
    with nogil:
        for i in range(lo.shape[0]):
            if lo[i] >= hi[i]:
                continue
            r, j = risk[i], hi[i] - 1
            total[j] += r
            for c in range(k):
                moment[j, c] += r * x[i, c]
            if not opens[lo[i]]:
                j = lo[i] - 1
                total[j] -= r
                removed[j] += r
                for c in range(k):
                    moment[j, c] -= r * x[i, c]
        # Sum from the end: subtracting leavers from a grand total cancels in the tail.
        for j in range(total.shape[0] - 1, 0, -1):
            if not opens[j]:
                total[j - 1] += total[j]
                removed[j - 1] += removed[j]
                for c in range(k):
                    moment[j - 1, c] += moment[j, c]


def sweep_jumps(
    const Py_ssize_t[::1] lo,
    const Py_ssize_t[::1] hi,
    const unsigned char[::1] opens,
    const double[::1] risk,  # (rows,)
    double[:, ::1] values,  # (jumps, k); overwritten by their running sums
    double[:, ::1] out,  # (rows, k)
):
    """Add up the jumps at which each row is at risk, times its risk."""
    cdef Py_ssize_t i, j, c, k = values.shape[1]
    with nogil:
        for j in range(1, values.shape[0]):
            if not opens[j]:
                for c in range(k):
                    values[j, c] += values[j - 1, c]
        for i in range(lo.shape[0]):
            if lo[i] >= hi[i]:
                for c in range(k):
                    out[i, c] = 0.0
            elif opens[lo[i]]:
                for c in range(k):
                    out[i, c] = risk[i] * values[hi[i] - 1, c]
            else:
                for c in range(k):
                    out[i, c] = risk[i] * (values[hi[i] - 1, c] - values[lo[i] - 1, c])


# The sweeps subtract, and need every exp(eta) in range. These do neither, at log(jumps) times the
# cost. Node j of a binary tree has children 2j and 2j + 1, and the jumps are its last half. A row
# is held in the few nodes that tile its span, and a node counts in units of exp(its level).

cdef enum:
    MOST_NODES = 128  # two for each bit of an index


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


cdef inline void _add_efron(double* sums, double f, double share, double weight) noexcept nogil:
    cdef double u = 1.0 / (1.0 - f * share)
    sums[0] += weight * log(u)
    sums[1] += weight * u
    sums[2] += weight * u * f
    sums[3] += weight * u * u
    sums[4] += weight * u * u * f
    sums[5] += weight * u * u * f * f


def efron_means(
    const double[::1] tied,  # (jumps,) the number d of events
    const double[::1] share,  # (jumps,) their share of the risk set's total
    double[:, ::1] out,  # (jumps, 6) zeros in
):
    """Average log u, u, uf, u², u²f and u²f² over f = 0, 1/d ... (d - 1)/d: u = 1/(1 - f share)."""
    cdef Py_ssize_t j
    cdef double d, done, run, middle, reach
    with nogil:
        for j in range(tied.shape[0]):
            d, done = tied[j], 0.0
            while done < d:
                # Far from the pole of u, Gauss's two-point rule sums a run of terms to rounding
                # error, so that counts in the billions cost next to nothing.
                run = floor((d - done) / 512)
                if run < 3:
                    _add_efron(&out[j, 0], done / d, share[j], 1 / d)
                    done += 1
                else:
                    middle, reach = done + (run - 1) / 2, sqrt((run * run - 1) / 12)
                    _add_efron(&out[j, 0], (middle - reach) / d, share[j], run / d / 2)
                    _add_efron(&out[j, 0], (middle + reach) / d, share[j], run / d / 2)
                    done += run
