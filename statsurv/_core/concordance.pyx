"""Counting concordant pairs on a Fenwick tree, or on a k-d tree if risks change with time."""

from libc.math cimport fabs


cdef inline void _add(double[::1] tree, Py_ssize_t rank, double weight) noexcept nogil:
    rank += 1
    while rank < tree.shape[0]:
        tree[rank] += weight
        rank += rank & -rank


cdef inline double _below(double[::1] tree, Py_ssize_t rank) noexcept nogil:
    cdef double total = 0.0
    while rank > 0:
        total += tree[rank]
        rank -= rank & -rank
    return total


def count_pairs(
    const Py_ssize_t[::1] rank,  # (steps,) of each step's risk, from 0
    const double[::1] weight,    # (steps,) negative where a row leaves the set
    const unsigned char[::1] is_case,  # (steps,) compare with the set, and do not join it
    double[::1] tree,            # (ranks + 1,) zeros, to work in
):
    """Run through the steps. Give the weight of pairs with the other row lower, and of all pairs.

    A pair of equal ranks counts half.
    """
    cdef Py_ssize_t i
    cdef double held = 0.0, concordant = 0.0, pairs = 0.0
    with nogil:
        for i in range(rank.shape[0]):
            if is_case[i]:
                concordant += weight[i] * (_below(tree, rank[i]) + _below(tree, rank[i] + 1)) / 2
                pairs += weight[i] * held
            else:
                _add(tree, rank[i], weight[i])
                held += weight[i]
    return concordant, pairs


cdef double _lower(
    const double[:, ::1] centre,
    const double[:, ::1] half,
    const double[:, ::1] points,
    const double[::1] held,
    const double* direction,
    double level,
    double tie,
    Py_ssize_t node,
) noexcept nogil:
    """Add up the weight held under a node whose points lie below a plane, and half that on it."""
    cdef Py_ssize_t i, k, leaves = centre.shape[0] // 2, size = points.shape[0] // leaves
    cdef double lead = level, reach = 0.0, total = 0.0
    for k in range(points.shape[1]):
        lead -= centre[node, k] * direction[k]
        reach += half[node, k] * fabs(direction[k])
    if lead - reach > tie:
        return held[node]
    if lead + reach < -tie or held[node] == 0:
        return 0.0
    if fabs(lead) + reach <= tie:
        return held[node] / 2
    if node < leaves:
        total = _lower(centre, half, points, held, direction, level, tie, 2 * node)
        return total + _lower(centre, half, points, held, direction, level, tie, 2 * node + 1)
    for i in range((node - leaves) * size, (node - leaves + 1) * size):
        lead = level
        for k in range(points.shape[1]):
            lead -= points[i, k] * direction[k]
        total += held[2 * leaves + i] * ((lead > tie) + (lead >= -tie))
    return total / 2


def count_moving_pairs(
    const Py_ssize_t[::1] place,       # (steps,) among the points
    const double[::1] weight,
    const unsigned char[::1] is_case,
    const double[:, ::1] directions,   # (cases, d) a point's risk at each case is point · direction
    const double[:, ::1] points,       # (n, d) in the order of a k-d tree's leaves, of equal size
    const double[:, ::1] centre,       # (2 × leaves, d) of each node's box; the root is node 1
    const double[:, ::1] half,         # its half-widths
    double tie,                        # risks this close are equal
    double[::1] held,                  # (2 × leaves + n,) zeros: the weight of each node and point
):
    """Do as `count_pairs` does, for risks whose order changes from one case to the next."""
    cdef Py_ssize_t i, k, node, case = 0, leaves = centre.shape[0] // 2
    cdef double level, concordant = 0.0, pairs = 0.0
    with nogil:
        for i in range(place.shape[0]):
            if is_case[i]:
                level = 0.0
                for k in range(points.shape[1]):
                    level += points[place[i], k] * directions[case, k]
                level = _lower(centre, half, points, held, &directions[case, 0], level, tie, 1)
                concordant += weight[i] * level
                pairs += weight[i] * held[1]
                case += 1
            else:
                held[2 * leaves + place[i]] += weight[i]
                node = leaves + place[i] // (points.shape[0] // leaves)
                while node:
                    held[node] += weight[i]
                    node //= 2
    return concordant, pairs
