"""Cumulative sums of residuals on a grid, and their multiplier draws."""

from libc.math cimport fabs


cdef inline Py_ssize_t _last_within(
    const double[::1] clock, Py_ssize_t lo, Py_ssize_t hi, double limit, Py_ssize_t guess
) noexcept nogil:
    """Find the last position before `hi` whose clock is within the limit, as that of `lo` is."""
    cdef Py_ssize_t middle
    if lo <= guess < hi and clock[guess] <= limit < clock[guess + 1]:
        return guess  # episodes mostly share their limits
    while hi - lo > 1:
        middle = (lo + hi) >> 1
        if clock[middle] <= limit:
            lo = middle
        else:
            hi = middle
    return lo


def sweep(
    const Py_ssize_t[::1] subject,  # (episodes,)
    const Py_ssize_t[::1] lo,       # (episodes,) an episode covers the positions lo < j <= hi
    const Py_ssize_t[::1] hi,
    const double[::1] event,        # (episodes,) the value of an event at `hi`, or 0
    const double[::1] rate,         # (episodes,) the value of each unit of baseline
    const double[::1] derivative,   # (episodes,) the residual per unit of cumhaz
    const double[::1] weight,       # (subjects,)
    const double[::1] cumulative,   # (positions,) the baseline
    const double[::1] clock,        # (positions,) does not fall within an episode
    const double[:, :] limit,       # (episodes, grid) it counts while its clock is within this
    Py_ssize_t[::1] guess,          # (grid,) zeros, to work in
    double[:, ::1] cumhaz,          # (episodes, grid) zeros; out: rate × the baseline that counts
    double[:, ::1] residual,        # (subjects, grid) added to
    double[:, ::1] steps,           # (positions, grid) added to
):
    """Sum each subject's residual at each grid point.

    Summed from the end, `steps` gives the derivative of the weighted total in each jump.
    """
    cdef Py_ssize_t p, g, i, a, b, cut
    cdef double gradient
    with nogil:
        for p in range(lo.shape[0]):
            i, a, b = subject[p], lo[p], hi[p]
            gradient = weight[i] * derivative[p] * rate[p]
            for g in range(limit.shape[1]):
                if clock[b] <= limit[p, g]:
                    cut = b
                    residual[i, g] += event[p]
                elif clock[a + 1] <= limit[p, g]:
                    cut = guess[g] = _last_within(clock, a + 1, b, limit[p, g], guess[g])
                else:
                    continue
                cumhaz[p, g] = rate[p] * (cumulative[cut] - cumulative[a])
                residual[i, g] += derivative[p] * cumhaz[p, g]
                steps[cut, g] += gradient
                steps[a, g] -= gradient


def running_sums(
    const unsigned char[:] restarts,  # (n,) whether a new sum begins here
    double[:, :] values,              # (n, k) in and out
):
    """Accumulate down the rows, so that no run carries the rounding error of another."""
    cdef Py_ssize_t i, g
    with nogil:
        for i in range(1, values.shape[0]):
            if not restarts[i]:
                for g in range(values.shape[1]):
                    values[i, g] += values[i - 1, g]


def draw_paths(
    const double[:, ::1] root,  # (grid, grid) upper triangular; root'root is the covariance
    double[:, ::1] paths,       # (draws, grid) in: standard normal multipliers; out: the paths
    double[::1] suprema,        # (draws,) out: each path's largest absolute value
):
    """Turn multipliers into paths of a Gaussian process."""
    cdef Py_ssize_t d, k, g, size = root.shape[0]
    cdef double multiplier, largest
    with nogil:
        for d in range(paths.shape[0]):
            # From the end, so that no multiplier is overwritten before it is used.
            for k in range(size - 1, -1, -1):
                multiplier = paths[d, k]
                paths[d, k] = 0.0
                for g in range(k, size):
                    paths[d, g] += multiplier * root[k, g]
            largest = 0.0
            for g in range(size):
                largest = max(largest, fabs(paths[d, g]))
            suprema[d] = largest
