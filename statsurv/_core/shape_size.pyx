"""Kernel sums of the shape-size model, in time proportional to the number of events.

Sums over pairs of subjects go through a grid of nodes on the index. A subject adds its kernel
(1 - u²)³ to the eight nodes around it, and reads a sum back through a cubic B-spline on the middle
four. Both are twice differentiable in the index, so the objectives are too.

*Records* are the events in order of time, then the exits from follow-up in order of time. An
event's mass is its subject's weight; an exit's takes all that subject's events away again.
Distinct event time t has the events ``tied[t]`` to ``tied[t + 1]``, and the records before
``gone[t]`` hold the exits that come strictly earlier.
"""

from libc.math cimport fabs, floor

import numpy as np

cdef enum:
    WIDE = 8  # nodes under a kernel
    NARROW = 4  # nodes under a spline
    INSET = 2  # from a kernel's first node to the spline's
    MOST_NODES = 10_000_000

# Risk sets start from this share of the total mass, which outweighs what rounding leaves in them.
cdef double RESIDUE = 1e-10


cdef struct Stencil:
    # Slopes are derivatives in the subject's index.
    Py_ssize_t first
    double kernel[WIDE]
    double kernel_slope[WIDE]
    double spline[NARROW]
    double spline_slope[NARROW]


cdef inline void _place(double position, Stencil* at) noexcept nogil:
    """Fill a stencil. Once inlined, the parts that the caller never reads cost nothing."""
    cdef int g
    cdef double u, v
    at.first = <Py_ssize_t>position
    cdef double t = position - at.first, s = 1.0 - t
    for g in range(WIDE):
        u = 0.25 * (g - 3) - 0.25 * t
        v = 1.0 - u * u
        at.kernel[g] = v * v * v
        at.kernel_slope[g] = 1.5 * u * v * v
    at.spline[0] = s * s * s * (1.0 / 6.0)
    at.spline[1] = 2.0 / 3.0 - t * t * (1.0 - 0.5 * t)
    at.spline[2] = 2.0 / 3.0 - s * s * (1.0 - 0.5 * s)
    at.spline[3] = t * t * t * (1.0 / 6.0)
    at.spline_slope[0] = -0.5 * s * s
    at.spline_slope[1] = t * (1.5 * t - 2.0)
    at.spline_slope[2] = s * (2.0 - 1.5 * s)
    at.spline_slope[3] = 0.5 * t * t


cdef inline double _dot4(const double* a, const double* b) noexcept nogil:
    return (a[0] * b[0] + a[2] * b[2]) + (a[1] * b[1] + a[3] * b[3])


cdef inline double _dot8(const double* a, const double* b) noexcept nogil:
    return _dot4(a, b) + _dot4(a + 4, b + 4)


cdef inline void _add(double* total, double scale, const double* a, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t g
    for g in range(n):
        total[g] += scale * a[g]


cdef Py_ssize_t _shift_to_grid(double[::1] index) except -1:
    """Move the index by whole nodes to start at 0, and count the nodes that it needs."""
    cdef Py_ssize_t i
    cdef double low = index[0], high = index[0]
    for i in range(index.shape[0]):
        if not fabs(index[i]) < MOST_NODES:
            raise ValueError("The index is not finite, or the bandwidth is far too small.")
        low, high = min(low, index[i]), max(high, index[i])
    low = floor(low)
    for i in range(index.shape[0]):
        index[i] -= low
    return <Py_ssize_t>(high - low) + WIDE


cdef void _smooth(
    const double[:, ::1] table, const double[::1] taps, double[:, ::1] out
) noexcept nogil:
    cdef Py_ssize_t b, c, reach = taps.shape[0]
    out[:, :] = 0.0
    for b in range(table.shape[0]):
        for c in range(max(0, b - reach + 1), min(table.shape[0], b + reach)):
            _add(&out[b, 0], taps[max(b - c, c - b)], &table[c, 0], table.shape[1])


cdef void _event_density(
    const double[::1] index,
    const double[::1] mass,
    const double[::1] when,
    const double[::1] taps,
    double[:, ::1] binned,  # (bins, nodes) zeros
    double[:, ::1] smooth,  # (bins, nodes)
    double[::1] density,  # (events,) out
    double[::1] slope,  # (records,) gains the derivative of Σ mass × log(density)
) noexcept nogil:
    """Smooth the events over index and time, and read the result at each of them."""
    cdef Py_ssize_t e, b, g
    cdef double late, pull
    cdef double near[NARROW]
    cdef Stencil at
    for e in range(when.shape[0]):
        _place(index[e], &at)
        b = <Py_ssize_t>when[e]
        late = when[e] - b
        _add(&binned[b, at.first], mass[e] * (1.0 - late), at.kernel, WIDE)
        _add(&binned[b + 1, at.first], mass[e] * late, at.kernel, WIDE)
    _smooth(binned, taps, smooth)

    # The smoother is symmetric, so the derivatives go back through it the same way.
    binned[:, :] = 0.0
    for e in range(when.shape[0]):
        _place(index[e], &at)
        b = <Py_ssize_t>when[e]
        late = when[e] - b
        for g in range(NARROW):
            near[g] = (1.0 - late) * smooth[b, at.first + INSET + g]
            near[g] += late * smooth[b + 1, at.first + INSET + g]
        density[e] = _dot4(at.spline, near)
        pull = mass[e] / density[e]
        slope[e] += pull * _dot4(at.spline_slope, near)
        _add(&binned[b, at.first + INSET], pull * (1.0 - late), at.spline, NARROW)
        _add(&binned[b + 1, at.first + INSET], pull * late, at.spline, NARROW)
    _smooth(binned, taps, smooth)
    for e in range(when.shape[0]):
        _place(index[e], &at)
        b = <Py_ssize_t>when[e]
        late = when[e] - b
        slope[e] += mass[e] * (
            (1.0 - late) * _dot8(at.kernel_slope, &smooth[b, at.first])
            + late * _dot8(at.kernel_slope, &smooth[b + 1, at.first])
        )


cdef struct Sweep:
    # One value for each node.
    double* at_risk  # earlier events of subjects still followed, spread by the kernel
    double* readers  # the same, spread by the spline
    double* hazard  # the cumulative reverse-time hazard
    double* effect  # the objective's derivative in `at_risk`, summed over the times so far


cdef inline double _enter(Sweep* sums, const Stencil* at, double mass) noexcept nogil:
    """Change the risk set from now on. A subject's records together give its derivative."""
    cdef Py_ssize_t middle = at.first + INSET
    _add(sums.at_risk + at.first, mass, at.kernel, WIDE)
    _add(sums.readers + middle, mass, at.spline, NARROW)
    return mass * (
        _dot4(at.spline_slope, sums.hazard + middle)
        - _dot8(at.kernel_slope, sums.effect + at.first)
    )


cdef inline double _jump(
    Sweep* sums, const Stencil* at, double mass, double* slope
) noexcept nogil:
    """Add an event's jump to the hazard, and return its total over the events at risk."""
    cdef int g
    cdef double inverse
    cdef double step[WIDE]
    cdef double share[WIDE]
    for g in range(WIDE):
        inverse = 1.0 / sums.at_risk[at.first + g]
        step[g] = mass * at.kernel[g] * inverse
        share[g] = sums.readers[at.first + g] * inverse
    for g in range(WIDE):
        sums.hazard[at.first + g] += step[g]
    for g in range(WIDE):
        sums.effect[at.first + g] += step[g] * share[g]
    slope[0] -= mass * _dot8(at.kernel_slope, share)
    return mass * _dot8(at.kernel, share)


cdef double _risk_sets(
    const double[::1] index,
    const double[::1] mass,
    const Py_ssize_t[::1] tied,
    const Py_ssize_t[::1] gone,
    bint full,
    double[:, ::1] work,  # (4, nodes) zeros
    double[::1] rate,  # (events,) divided here by the risk set
    double[::1] slope,
) noexcept nogil:
    """Pass through time once. Return the integral term of the full objective."""
    cdef Py_ssize_t t, e, leaving = rate.shape[0]
    cdef double inverse, total = 0.0, integral = 0.0
    cdef Stencil at
    cdef Sweep sums = Sweep(&work[0, 0], &work[1, 0], &work[2, 0], &work[3, 0])
    for e in range(rate.shape[0]):
        total += mass[e]
    work[0, :] = RESIDUE * total
    for t in range(gone.shape[0]):
        for e in range(leaving, gone[t]):
            _place(index[e], &at)
            slope[e] += _enter(&sums, &at, mass[e])
        leaving = gone[t]
        for e in range(tied[t], tied[t + 1]):
            _place(index[e], &at)
            slope[e] += _enter(&sums, &at, mass[e])
        for e in range(tied[t], tied[t + 1]):
            if tied[t + 1] - tied[t] > 1:
                _place(index[e], &at)
            inverse = 1.0 / _dot4(at.spline, sums.at_risk + at.first + INSET)
            rate[e] *= inverse
            inverse *= mass[e]
            slope[e] -= inverse * _dot4(at.spline_slope, sums.at_risk + at.first + INSET)
            _add(sums.effect + at.first + INSET, -inverse, at.spline, NARROW)
            if full:
                integral += _jump(&sums, &at, mass[e], &slope[e])
    for e in range(leaving, index.shape[0]):
        _place(index[e], &at)
        slope[e] += _enter(&sums, &at, mass[e])
    return integral


def shape_terms(
    double[::1] index,  # (records,) in nodes; overwritten
    const double[::1] mass,  # (records,)
    const Py_ssize_t[::1] tied,  # (times + 1,)
    const Py_ssize_t[::1] gone,  # (times,)
    const double[::1] when,  # (events,) in time bins, from 0 and in order
    const double[::1] taps,  # the time kernel at 0, 1, ... bins
    bint full,
):
    """Give each event's reverse-time hazard, the integral term, and each record's slope.

    The objective is Σ mass × log(hazard) - integral. The slopes of a subject's records add up to
    the objective's derivative in that subject's index.
    """
    cdef Py_ssize_t nodes = _shift_to_grid(index), events = when.shape[0]
    cdef double[:, :, ::1] tables = np.zeros((2, <Py_ssize_t>when[events - 1] + 2, nodes))
    cdef double[:, ::1] work = np.zeros((4, nodes))
    rates, slopes = np.empty(events), np.zeros(index.shape[0])
    cdef double[::1] rate = rates, slope = slopes
    cdef double integral
    with nogil:
        _event_density(index, mass, when, taps, tables[0], tables[1], rate, slope)
        integral = _risk_sets(index, mass, tied, gone, full, work, rate, slope)
    return rates, integral, slopes


def smoothed_rank_sum(
    double[::1] index,  # (subjects,) in nodes; overwritten
    const double[::1] weight,
    const double[::1] outcome,  # times the weight
):
    """Give Σ outcome × the weighted rank of the index, blurred over a node, and its gradient."""
    cdef Py_ssize_t i, g, nodes = _shift_to_grid(index)
    cdef double[:, ::1] work = np.zeros((2, nodes))
    cdef double* ranks = &work[0, 0]
    cdef double* outcomes = &work[1, 0]
    slopes = np.empty(index.shape[0])
    cdef double[::1] slope = slopes
    cdef double value = 0.0, weight_below = 0.0, outcome_below = 0.0
    cdef Stencil at
    with nogil:
        for i in range(index.shape[0]):
            _place(index[i], &at)
            _add(ranks + at.first, weight[i], at.spline, NARROW)
            _add(outcomes + at.first, outcome[i], at.spline, NARROW)
        # Each total gives way to the sum below its node, with half of its own.
        for g in range(nodes):
            weight_below += ranks[g]
            outcome_below += outcomes[g]
            ranks[g] = weight_below - 0.5 * ranks[g]
            value += outcomes[g] * ranks[g]
            outcomes[g] = outcome_below - 0.5 * outcomes[g]
        for i in range(index.shape[0]):
            _place(index[i], &at)
            slope[i] = outcome[i] * _dot4(at.spline_slope, ranks + at.first)
            slope[i] -= weight[i] * _dot4(at.spline_slope, outcomes + at.first)
    return value, slopes


cdef inline double _kernel(double u) noexcept nogil:
    cdef double v = 1.0 - u * u
    v = 0.5 * (v + fabs(v))  # max(v, 0), in a form that compilers vectorize
    return v * v * v


def product_limit(
    const double[::1] index,  # (records,)
    const double[::1] mass,  # (records,)
    const Py_ssize_t[::1] tied,  # (times + 1,)
    const Py_ssize_t[::1] gone,  # (times,)
    const Py_ssize_t[::1] first,  # (records,) no node before this reaches the record
    const Py_ssize_t[::1] last,  # (records,) nor any from this on
    const double[::1] nodes,
    const double[::1] sharpness,  # (nodes,) 1 / bandwidth
    const Py_ssize_t[::1] knots,  # the times to report, in order
    double prior,  # mass that is always at risk; above 0
):
    """Give each node's reverse-time product-limit: before all events, and then at each knot."""
    products = np.ones((knots.shape[0] + 1, nodes.shape[0]))
    cdef double[:, ::1] table = products
    cdef double[::1] at_risk = np.full(nodes.shape[0], prior)
    cdef Py_ssize_t t, e, g, row = knots.shape[0], leaving = index.shape[0]
    cdef double x, m, left
    with nogil:
        for t in range(gone.shape[0] - 1, -1, -1):
            if row and knots[row - 1] == t:
                for g in range(nodes.shape[0]):
                    table[row, g] = table[0, g]
                row -= 1
            for e in range(gone[t], leaving):
                x, m = index[e], mass[e]
                for g in range(first[e], last[e]):
                    at_risk[g] -= m * _kernel((x - nodes[g]) * sharpness[g])
            leaving = gone[t]
            # Taken one at a time, the factors of tied events telescope to the right one.
            for e in range(tied[t], tied[t + 1]):
                x, m = index[e], mass[e]
                for g in range(first[e], last[e]):
                    left = at_risk[g] - m * _kernel((x - nodes[g]) * sharpness[g])
                    table[0, g] *= left / at_risk[g]
                    at_risk[g] = left
    return products
