"""Sums over risk sets and product integrals, for curves without a model.

Steps are the distinct event times of each stratum, laid end to end. A row is at risk at the steps
lo <= j < hi. An event of kind k moves probability from state origin[k] to target[k]; one that does
not `leave`, such as a recurrence, adds to its target and takes nothing from its origin.
"""

from libc.math cimport pow

cdef enum:
    BLOCK = 16  # steps at each leaf of the tree of products


def number_steps(
    const Py_ssize_t[::1] start,  # ticks
    const Py_ssize_t[::1] stop,
    const Py_ssize_t[::1] kind,  # negative without an event
    const Py_ssize_t[::1] stratum,
    Py_ssize_t[::1] head,  # (ticks,) work, -1 in
    Py_ssize_t[::1] latest,  # (strata,) work, -1 in
    Py_ssize_t[::1] count,  # (strata,) zeros in; out, the steps of each
    Py_ssize_t[::1] bounds,  # (2 × rows,) zeros in; out, hi and then lo, within the stratum
):
    """Place the rows among the event times of their strata, in one sweep and with no sort."""
    cdef Py_ssize_t i, s, tick, following, n = stop.shape[0]
    with nogil:
        # Until the sweep reaches them, `bounds` links the stops and starts at each tick.
        for i in range(n):
            bounds[i], head[stop[i]] = head[stop[i]], i
            if start[i] > 0:
                bounds[n + i], head[start[i]] = head[start[i]], n + i
        for tick in range(head.shape[0]):
            i = head[tick]
            while i >= 0:
                if i < n and kind[i] >= 0 and latest[stratum[i]] != tick:
                    latest[stratum[i]] = tick
                    count[stratum[i]] += 1
                i = bounds[i]
            i = head[tick]
            while i >= 0:
                following, s = bounds[i], stratum[i if i < n else i - n]
                bounds[i], i = count[s], following


cdef struct Change:  # to a risk set; two doubles wide
    double count  # negative for an exit
    int stratum
    int group  # twice the group, plus 1 for an event


def log_rank(
    const Py_ssize_t[::1] start,  # ticks
    const Py_ssize_t[::1] stop,
    const Py_ssize_t[::1] kind,  # negative without an event
    const Py_ssize_t[::1] group,
    const Py_ssize_t[::1] stratum,
    const double[::1] count,  # whole numbers, so that leaving the risk set is exact
    double rho,
    Py_ssize_t[::1] place,  # (ticks + 1,) work, zeros in
    double[:, ::1] room,  # (rows + late starts, 2) work
    double[:, ::1] at_risk,  # (strata, groups) work, zeros in
    double[::1] events,  # (strata,) work, zeros in
    double[::1] survival,  # (strata,) work, ones in
    double[::1] observed,  # (groups,) zeros in; out
    double[::1] expected,
    double[:, ::1] products,  # (groups, groups) zeros in; out, minus the covariance's lower triangle
):
    """Sum the log-rank test's terms, with the hypergeometric covariance, in one sweep."""
    cdef Py_ssize_t i, s, g, h, tick, first = 0, groups = at_risk.shape[1]
    cdef double total, weight, hazard, spread
    cdef Change* changes = <Change*> &room[0, 0]
    with nogil:
        # Sorting copies of the rows, by counting, lets the sweep read memory in order.
        for i in range(stop.shape[0]):
            place[stop[i] + 1] += 1
            place[start[i] + 1] += start[i] > 0
        for tick in range(1, place.shape[0]):
            place[tick] += place[tick - 1]
        for i in range(stop.shape[0]):
            changes[place[stop[i]]] = Change(-count[i], stratum[i], 2 * group[i] + (kind[i] >= 0))
            place[stop[i]] += 1
            if start[i] > 0:
                changes[place[start[i]]] = Change(count[i], stratum[i], 2 * group[i])
                place[start[i]] += 1
            else:
                at_risk[stratum[i], group[i]] += count[i]
        for tick in range(place.shape[0] - 1):
            for i in range(first, place[tick]):
                if changes[i].group & 1:
                    s = changes[i].stratum
                    events[s] -= changes[i].count
                    observed[changes[i].group >> 1] -= changes[i].count * _power(survival[s], rho)
            for i in range(first, place[tick]):
                s = changes[i].stratum
                if events[s] > 0:  # before the first change to this stratum's risk set
                    total = 0.0
                    for g in range(groups):
                        total += at_risk[s, g]
                    weight, hazard = _power(survival[s], rho), events[s] / total
                    spread = weight * weight * hazard * (1 - hazard) / max(total - 1, 1.0)
                    for g in range(groups):
                        expected[g] += weight * hazard * at_risk[s, g]
                        for h in range(g):
                            products[g, h] += spread * at_risk[s, g] * at_risk[s, h]
                    survival[s] *= 1 - hazard
                    events[s] = 0.0
                at_risk[s, changes[i].group >> 1] += changes[i].count
            first = place[tick]


cdef inline double _power(double survival, double rho) noexcept nogil:
    if rho == 0:
        return 1.0
    return pow(survival, rho) if survival > 0 else 0.0


def risk_totals(
    const Py_ssize_t[::1] lo,
    const Py_ssize_t[::1] hi,
    const Py_ssize_t[::1] state,
    const double[::1] weight,
    Py_ssize_t[:, ::1] rows,  # (steps + 1, states) work, zeros in
    double[:, ::1] total,  # (steps + 1, states) zeros in; out, step j in place j + 1
):
    """Add up the weights at risk. An empty risk set gives exactly 0, whatever the rounding."""
    cdef Py_ssize_t i, j, s
    with nogil:
        for i in range(lo.shape[0]):
            if lo[i] < hi[i]:
                total[hi[i], state[i]] += weight[i]
                total[lo[i], state[i]] -= weight[i]
                rows[hi[i], state[i]] += 1
                rows[lo[i], state[i]] -= 1
        for j in range(total.shape[0] - 2, -1, -1):
            for s in range(total.shape[1]):
                rows[j, s] += rows[j + 1, s]
                total[j, s] = total[j, s] + total[j + 1, s] if rows[j, s] else 0.0


def forward(
    const Py_ssize_t[::1] first,  # (strata + 1,)
    const Py_ssize_t[::1] origin,
    const Py_ssize_t[::1] target,
    const double[:, ::1] hazard,  # (steps, kinds)
    const double[:, ::1] staying,  # (steps, states at risk) the share that does not leave
    const double[:, ::1] initial,  # (strata, states)
    double[:, ::1] before,  # (steps, states) out
    double[:, ::1] after,  # out
):
    """Run the product integral of each stratum."""
    cdef Py_ssize_t g, j, k, s
    with nogil:
        for g in range(initial.shape[0]):
            for j in range(first[g], first[g + 1]):
                for s in range(initial.shape[1]):
                    before[j, s] = initial[g, s] if j == first[g] else after[j - 1, s]
                    after[j, s] = before[j, s] * (staying[j, s] if s < staying.shape[1] else 1.0)
                for k in range(origin.shape[0]):
                    after[j, target[k]] += before[j, origin[k]] * hazard[j, k]


def backward(
    const Py_ssize_t[::1] first,
    const Py_ssize_t[::1] origin,
    const Py_ssize_t[::1] target,
    const double[:, ::1] hazard,
    const double[:, ::1] staying,
    double[:, ::1] gradient,  # (steps, states) loadings in; out, with the later steps' added
    double[:, ::1] initial,  # (strata, states) the same for the initial values
):
    """Differentiate a linear function of the product integral in its value after each step."""
    cdef Py_ssize_t g, j, k, s
    cdef double* earlier
    with nogil:
        for g in range(initial.shape[0]):
            for j in range(first[g + 1] - 1, first[g] - 1, -1):
                earlier = &initial[g, 0] if j == first[g] else &gradient[j - 1, 0]
                for s in range(initial.shape[1]):
                    earlier[s] += gradient[j, s] * (staying[j, s] if s < staying.shape[1] else 1.0)
                for k in range(origin.shape[0]):
                    earlier[origin[k]] += hazard[j, k] * gradient[j, target[k]]


cdef struct Flow:
    Py_ssize_t kinds, states, risk_states, size
    const Py_ssize_t* origin
    const Py_ssize_t* target
    const unsigned char* leaves
    const double* hazard
    const double* share
    double* work


cdef inline void _advance(Flow* f, Py_ssize_t j, double* z, Py_ssize_t stride) noexcept nogil:
    """Take a unit's influence, followed by its weight at risk in each state, through one step."""
    cdef Py_ssize_t k, s
    cdef double moved
    for s in range(f.risk_states):
        f.work[s] = z[s * stride] - f.share[j * f.risk_states + s] * z[(f.states + s) * stride]
    for k in range(f.kinds):
        moved = f.hazard[j * f.kinds + k] * f.work[f.origin[k]]
        z[f.target[k] * stride] += moved
        if f.leaves[k]:
            z[f.origin[k] * stride] -= moved


cdef inline void _multiply(Flow* f, double* z, const double* matrix) noexcept nogil:
    """Apply a product of steps, which leaves the weights at risk as they are."""
    cdef Py_ssize_t a, b
    cdef double total
    for b in range(f.states):
        total = 0.0
        for a in range(f.size):
            total += z[a] * matrix[a * f.size + b]
        f.work[b] = total
    for b in range(f.states):
        z[b] = f.work[b]


cdef void _carry(
    Flow* f, double* z, Py_ssize_t lo, Py_ssize_t hi, const double* tree, Py_ssize_t blocks
) noexcept nogil:
    """Take a unit through the steps lo <= j < hi. No inverse is used, since a step may have none."""
    cdef Py_ssize_t node, span
    while lo < hi:
        if lo % BLOCK or lo + BLOCK > hi:
            _advance(f, lo, z, 1)
            lo += 1
            continue
        node, span = blocks + lo // BLOCK, BLOCK
        while node % 2 == 0 and lo + 2 * span <= hi:
            node, span = node // 2, 2 * span
        _multiply(f, z, tree + node * f.size * f.size)
        lo += span


def tree_size(Py_ssize_t steps):
    """Give the number of products that `sum_of_squares` keeps."""
    return 2 << max((steps - 1) // BLOCK, 0).bit_length()


def sum_of_squares(
    const Py_ssize_t[::1] origin,
    const Py_ssize_t[::1] target,
    const unsigned char[::1] leaves,
    const double[:, ::1] hazard,  # (steps, kinds), of one stratum
    const double[:, ::1] share,  # (steps, states at risk) the value before, over the weight at risk
    const Py_ssize_t[::1] level,  # (changes,) rising: the steps that come before each change
    const Py_ssize_t[::1] unit,
    const double[:, ::1] change,  # (changes, size): size is states + states at risk
    Py_ssize_t[::1] reached,  # (units,) work, -1 in
    double[:, ::1] units,  # (units, size) work, zeros in
    double[:, :, ::1] tree,  # (tree_size, size, size) work, zeros in
    double[:, ::1] moments,  # (size + 1, size) work, zeros in
    double[:, ::1] variance,  # (steps + 1, states) out
):
    """Sum the squares of the units' influence on the product integral, at every step.

    Between its own entries, exits and events every unit follows the same linear recursion, and so
    does their matrix of second moments. A unit is therefore visited only at its own changes.
    """
    cdef Py_ssize_t a, b, j, node, at = 0
    cdef Py_ssize_t steps = hazard.shape[0], size = change.shape[1], blocks = tree.shape[0] // 2
    cdef double* z
    cdef Flow f = Flow(
        origin.shape[0], variance.shape[1], share.shape[1], size,
        &origin[0], &target[0], &leaves[0], &hazard[0, 0], &share[0, 0], &moments[size, 0],
    )
    with nogil:
        for node in range(2 * blocks - 1, 0, -1):
            for a in range(size):
                z = &tree[node, a, 0]
                z[a] = 1.0
                if node >= blocks:
                    for j in range((node - blocks) * BLOCK, min((node - blocks + 1) * BLOCK, steps)):
                        _advance(&f, j, z, 1)
                else:
                    _multiply(&f, z, &tree[2 * node, 0, 0])
                    _multiply(&f, z, &tree[2 * node + 1, 0, 0])
        for j in range(steps + 1):
            while at < level.shape[0] and level[at] == j:
                z = &units[unit[at], 0]
                if reached[unit[at]] >= 0:
                    _carry(&f, z, reached[unit[at]], j, &tree[0, 0, 0], blocks)
                reached[unit[at]] = j
                for a in range(size):
                    for b in range(size):
                        moments[a, b] += change[at, a] * (z[b] + change[at, b]) + z[a] * change[at, b]
                for a in range(size):
                    z[a] += change[at, a]
                at += 1
            for a in range(f.states):
                variance[j, a] = max(moments[a, a], 0.0)
            if j < steps:
                for a in range(size):
                    _advance(&f, j, &moments[a, 0], 1)
                for a in range(size):
                    _advance(&f, j, &moments[0, a], size)
