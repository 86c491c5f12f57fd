"""Counting concordant pairs on a Fenwick tree."""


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
