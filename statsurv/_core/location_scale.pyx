"""Sweeps over the sorted residuals of the location-scale model.

Each function sorts the residuals, sums the risk sets from the top and the hazard from the bottom.
`event` is 1 or 0. A delayed entry is one more censored row, with minus its subject's weight: that
takes the subject out of the risk sets at and below it.
"""

from libc.limits cimport INT_MAX
from libc.math cimport erfc, exp, fabs, isfinite, sqrt, M_PI
from libc.stdlib cimport qsort

import numpy as np

cdef extern from *:
    """
    #if defined(__GNUC__)
    #define PREFETCH(address) __builtin_prefetch(address)
    #else
    #define PREFETCH(address) ((void) 0)
    #endif
    """
    # Rows are only nearly in order, which the processor cannot foresee once they outgrow its cache.
    void PREFETCH(const void* address) nogil

cdef enum:
    LOGRANK, GEHAN, NORMAL
    AHEAD = 24  # rows between a prefetch and its use
    BUCKETS_PER_ROW = 2
    CROWDED = 48  # a bucket with more rows is too slow to sort by insertion

cdef double TIE = 1e-11  # identical rows get residuals that differ by rounding

cdef struct Item:
    double residual
    Py_ssize_t row

cdef struct Weighting:
    int kind
    double factor  # the weight functions and tau see factor * residual + shift
    double shift
    double tau

_ITEM = np.dtype([("residual", float), ("row", np.intp)], align=True)


cdef int _compare(const void* a, const void* b) noexcept nogil:
    cdef double left = (<const Item*> a).residual, right = (<const Item*> b).residual
    return (left > right) - (left < right)


cdef bint _sort(const double[::1] residual, Item[::1] items, int[::1] edge) noexcept nogil:
    """Sort in linear time, by buckets of equal width. Fail if a residual is not finite."""
    cdef Py_ssize_t i, j, n = residual.shape[0], buckets = edge.shape[0] - 2
    cdef double low = residual[0], high = residual[0], check = 0.0, density
    cdef int fullest = 0
    cdef Item item
    for i in range(n):
        low, high = min(residual[i], low), max(residual[i], high)
        check += residual[i]
    if not isfinite(check + (high - low)):
        return False
    density = (buckets - 1) / max(high - low, TIE)
    for j in range(buckets + 2):
        edge[j] = 0
    for i in range(n):
        PREFETCH(&edge[<Py_ssize_t> ((residual[min(i + AHEAD, n - 1)] - low) * density)])
        edge[<Py_ssize_t> ((residual[i] - low) * density) + 2] += 1
    for j in range(2, buckets + 2):
        fullest = max(edge[j], fullest)
        edge[j] += edge[j - 1]
    for i in range(n):
        PREFETCH(&edge[<Py_ssize_t> ((residual[min(i + 2 * AHEAD, n - 1)] - low) * density)])
        j = <Py_ssize_t> ((residual[min(i + AHEAD, n - 1)] - low) * density) + 1
        PREFETCH(&items[0] + edge[j])
        j = <Py_ssize_t> ((residual[i] - low) * density) + 1
        items[edge[j]] = Item(residual[i], i)
        edge[j] += 1
    # Bucket j now runs from edge[j] to edge[j + 1].
    for j in range(buckets if fullest > CROWDED else 0):
        if edge[j + 1] - edge[j] > CROWDED:
            for i in range(edge[j] + 1, edge[j + 1]):
                if items[i].residual < items[i - 1].residual:
                    qsort(&items[edge[j]], edge[j + 1] - edge[j], sizeof(Item), _compare)
                    break
    for i in range(1, n):
        if items[i].residual < items[i - 1].residual:
            item, j = items[i], i
            while j > 0 and item.residual < items[j - 1].residual:
                items[j] = items[j - 1]
                j -= 1
            items[j] = item
    return True


cdef int _rank(
    const double[::1] residual,
    const double[::1] weight,
    Item[::1] items,  # out: in order
    int[::1] edge,  # scratch
    double[::1] at_risk,  # out: the weight from each position on
) except -1 nogil:
    cdef Py_ssize_t i
    cdef double total = 0.0
    if not _sort(residual, items, edge):
        raise FloatingPointError("A residual is not finite.")
    for i in range(items.shape[0] - 1, -1, -1):
        PREFETCH(&weight[items[max(i - AHEAD, 0)].row])
        total += weight[items[i].row]
        at_risk[i] = total
    return 0


cdef tuple _scratch(Py_ssize_t n):
    if not 0 < n < INT_MAX:
        raise ValueError(f"Cannot rank {n} residuals.")
    return np.empty(n, _ITEM), np.empty(BUCKETS_PER_ROW * n + 2, np.intc), np.empty(n)


cdef inline Py_ssize_t _tied(
    const Item* items, Py_ssize_t first, Py_ssize_t n, const double* event,
    const double* weight, double* events,
) noexcept nogil:
    """Find the end of the run of ties that begins at `first`, and the weight of its events."""
    cdef Py_ssize_t end = first + 1
    cdef double limit = items[first].residual + TIE * (1.0 + fabs(items[first].residual))
    events[0] = event[items[first].row] * weight[items[first].row]
    while end < n and items[end].residual <= limit:
        events[0] += event[items[end].row] * weight[items[end].row]
        end += 1
    return end


cdef inline double _per_at_risk(double at_risk, double events) noexcept nogil:
    """Invert the weight at risk, of which delayed entry may leave nothing but rounding."""
    return 1.0 / max(at_risk, events) if events > 0.0 else 0.0


cdef double _per_subject(const double[::1] weight) noexcept nogil:
    """Invert the total weight of the subjects."""
    cdef Py_ssize_t i
    cdef double total = 0.0
    for i in range(weight.shape[0]):
        total += max(weight[i], 0.0)
    return 1.0 / total


cdef double _normal_weight(double u) noexcept nogil:
    """Give the normal hazard minus u."""
    cdef double tail = 0.0
    cdef int depth
    if u < 8.0:
        return sqrt(2.0 / M_PI) * exp(-0.5 * u * u) / erfc(u / sqrt(2.0)) - u
    for depth in range(16, 0, -1):  # Laplace's continued fraction, where the difference cancels
        tail = depth / (u + tail)
    return tail


cdef inline (double, double) _weights(
    const Weighting* weighting, double residual, double share_at_risk, double events
) noexcept nogil:
    """Give the weights of the location equations and of the scale equations."""
    cdef double rho = 1.0, u = weighting.factor * residual + weighting.shift
    if u > weighting.tau:
        return 0.0, 0.0
    if weighting.kind == GEHAN:
        rho = share_at_risk
    elif weighting.kind == NORMAL and events > 0.0:
        rho = _normal_weight(u)
    return rho, u * rho + 1.0


def score_terms(
    const double[::1] residual,  # (n,)
    const double[::1] event,  # (n,)
    const double[::1] weight,  # (n,)
    const double[:, ::1] covariates,  # (k, n), those of the location first
    Py_ssize_t n_location,
    tuple weighting,  # (kind, factor, shift, tau)
    double[:, ::1] terms,  # (k, n) out
):
    """Give each row's martingale term of the estimating function, which is their weighted sum."""
    cdef Py_ssize_t i, j, row, soon, end, first = 0, n = residual.shape[0], k = covariates.shape[0]
    cdef Weighting how = Weighting(weighting[0], weighting[1], weighting[2], weighting[3])
    cdef Item[::1] items
    cdef int[::1] edge
    cdef double[::1] at_risk, running = np.zeros(k), drift = np.zeros(k)
    cdef double events, inverse, mean, rho, hazard, location, scale
    cdef double location_hazard = 0.0, scale_hazard = 0.0, per_total = _per_subject(weight)
    items, edge, at_risk = _scratch(n)
    with nogil:
        _rank(residual, weight, items, edge, at_risk)
        for i in range(n - 1, -1, -1):  # `terms` holds the risk sets' sums until it is filled
            row, soon = items[i].row, items[max(i - AHEAD, 0)].row
            PREFETCH(&weight[soon])
            for j in range(k):
                PREFETCH(&covariates[j, soon])
                PREFETCH(&terms[j, soon])
                running[j] += weight[row] * covariates[j, row]
                terms[j, row] = running[j]
        while first < n:
            soon = items[min(first + AHEAD, n - 1)].row
            PREFETCH(&event[soon])
            PREFETCH(&weight[soon])
            end = _tied(&items[0], first, n, &event[0], &weight[0], &events)
            location, scale = _weights(
                &how, items[first].residual, at_risk[first] * per_total, events
            )
            inverse = _per_at_risk(at_risk[first], events)
            location_hazard += location * events * inverse
            scale_hazard += scale * events * inverse
            for j in range(k):
                PREFETCH(&covariates[j, soon])
                PREFETCH(&terms[j, soon])
                rho = location if j < n_location else scale
                hazard = location_hazard if j < n_location else scale_hazard
                mean = terms[j, items[first].row] * inverse
                drift[j] += rho * events * inverse * mean
                for i in range(first, end):
                    row = items[i].row
                    terms[j, row] = (
                        event[row] * rho * (covariates[j, row] - mean)
                        - covariates[j, row] * hazard + drift[j]
                    )
            first = end


def score_changes(
    const double[::1] residual,  # (n,)
    const double[::1] event,  # (n,)
    const double[::1] weight,  # (n,)
    const double[:, ::1] moves,  # (m, n)
    tuple weighting,  # (kind, factor, shift, tau)
    double[:, :, ::1] changes,  # (2, m, n) out, for the location and for the scale
):
    """Give the rows' rank scores at residual + move, less those at residual - move, halved.

    The estimating function is the covariates times the rank scores, so this does the work of the
    resampling covariance at a cost that does not depend on the number of covariates.
    """
    cdef Py_ssize_t i, move, side, row, soon, first, end, n = residual.shape[0]
    cdef Weighting how = Weighting(weighting[0], weighting[1], weighting[2], weighting[3])
    cdef Item[::1] items
    cdef int[::1] edge
    cdef double[::1] at_risk, moved = np.empty(n)
    cdef double sign, events, jump, share, location, scale, location_hazard, scale_hazard
    cdef double per_total = _per_subject(weight)
    items, edge, at_risk = _scratch(n)
    with nogil:
        for move in range(moves.shape[0]):
            for i in range(n):
                changes[0, move, i] = changes[1, move, i] = 0.0
            for side in range(2):
                sign = 1.0 - 2.0 * side
                for i in range(n):
                    moved[i] = residual[i] + sign * moves[move, i]
                _rank(moved, weight, items, edge, at_risk)
                first, location_hazard, scale_hazard = 0, 0.0, 0.0
                while first < n:
                    soon = items[min(first + AHEAD, n - 1)].row
                    PREFETCH(&event[soon])
                    PREFETCH(&weight[soon])
                    PREFETCH(&changes[0, move, soon])
                    PREFETCH(&changes[1, move, soon])
                    end = _tied(&items[0], first, n, &event[0], &weight[0], &events)
                    location, scale = _weights(
                        &how, items[first].residual, at_risk[first] * per_total, events
                    )
                    jump = events * _per_at_risk(at_risk[first], events)
                    location_hazard += location * jump
                    scale_hazard += scale * jump
                    for i in range(first, end):
                        row = items[i].row
                        share = 0.5 * sign * weight[row]
                        changes[0, move, row] += share * (event[row] * location - location_hazard)
                        changes[1, move, row] += share * (event[row] * scale - scale_hazard)
                    first = end


def nelson_aalen(
    const double[::1] residual,  # (n,)
    const double[::1] event,  # (n,)
    const double[::1] weight,  # (n,)
    double[::1] steps,  # (n,) out: the distinct residuals of events, in order
    double[::1] cumhaz,  # (n,) out: the cumulative hazard from each step on
):
    """Estimate the residuals' cumulative hazard, and return the number of its steps."""
    cdef Py_ssize_t end, first = 0, count = 0, n = residual.shape[0]
    cdef Item[::1] items
    cdef int[::1] edge
    cdef double[::1] at_risk
    cdef double events, total = 0.0
    items, edge, at_risk = _scratch(n)
    with nogil:
        _rank(residual, weight, items, edge, at_risk)
        while first < n:
            end = _tied(&items[0], first, n, &event[0], &weight[0], &events)
            total += events * _per_at_risk(at_risk[first], events)
            steps[count], cumhaz[count] = items[first].residual, total
            count += events > 0.0
            first = end
    return count
