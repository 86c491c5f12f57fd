"""Cox's likelihood for intervals, where each subject has one row of covariates.

A subject with ends (lo, mid, hi) survives the hazard A = risk × (Λ[mid] - Λ[lo]). Those after the
first `n_single` then have an event within D = risk × (Λ[hi] - Λ[mid]). The term is
-A + log(1 - exp(-D)), and its derivatives need only the odds 1 / (exp(D) - 1).
"""

from statsurv._core.simd cimport BLOCK, Output, add_products, risk_of, vectorized, weighted_log_sum

cdef enum:
    LONG_RUN = 16  # of subjects with one slot, from which vector code pays


cdef vectorized _odds_against(const double* probability, Output odds, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        odds[i] = (1 - probability[i]) / probability[i]


def evaluate(
    const Py_ssize_t[:, ::1] ends,  # (n, 3) points
    const double[::1] weight,  # (n,)
    const double[::1] risk,  # (n,)
    const double[::1] cumulative,  # (points,)
    const unsigned char[::1] origin,  # (points,) where a baseline begins, at Λ = 0
    double[::1] odds,  # (n - n_single,) out
    double[::1] gradient,  # (points,) gains the gradient in Λ
):
    """Return the sum of the terms."""
    cdef double within[BLOCK]
    cdef double probability[BLOCK]
    cdef Py_ssize_t at = 0, i, size, n = risk.shape[0], n_single = n - odds.shape[0]
    cdef double total = 0.0, survived, before, after
    with nogil:
        while at < n:
            size, survived = min(<Py_ssize_t>BLOCK, (n_single if at < n_single else n) - at), 0.0
            if at >= n_single:
                for i in range(at, at + size):
                    within[i - at] = risk[i] * (cumulative[ends[i, 2]] - cumulative[ends[i, 1]])
                risk_of(within, probability, size)
                _odds_against(probability, &odds[at - n_single], size)
                total += weighted_log_sum(&weight[at], probability, size)
            for i in range(at, at + size):
                before, after = weight[i] * risk[i], 0.0
                survived += before * (cumulative[ends[i, 1]] - cumulative[ends[i, 0]])
                if not origin[ends[i, 0]]:
                    gradient[ends[i, 0]] += before
                if at >= n_single:
                    after = before * odds[i - n_single]
                    gradient[ends[i, 2]] += after
                gradient[ends[i, 1]] -= before + after
            total -= survived
            at += size
    return total


def among_jumps(
    const Py_ssize_t[:, ::1] ends,  # these four for the intervals alone
    const double[::1] weight,
    const double[::1] risk,
    const double[::1] odds,
    const Py_ssize_t[::1] slot,  # (points,) the last point of the support at or before each
    double[:, ::1] among,  # (slots, slots) zeros in; the negative Hessian in the jumps out
    double[::1] diagonal,  # (slots,) zeros in; that in Λ out
):
    """An interval adds one value to every pair of the jumps within it."""
    cdef Py_ssize_t i, j, k, m = among.shape[0]
    cdef double total
    with nogil:
        for i in range(odds.shape[0]):
            total = weight[i] * risk[i] * odds[i] * (risk[i] * (1 + odds[i]))
            j, k = slot[ends[i, 1]] + 1, slot[ends[i, 2]]
            if j <= k:
                among[j, k] += total  # by its first jump and its last
        for j in range(1, m):
            total = 0.0
            for k in range(m - 1, j - 1, -1):
                total += among[j, k]
                diagonal[k] += among[j, k]
                among[j, k] = among[k, j] = total + among[j - 1, k]
            diagonal[j - 1] += total


cdef void _scatter(
    const double* x,  # (p, n), whose rows lie `stride` apart
    Py_ssize_t p,
    Py_ssize_t stride,
    const Py_ssize_t* slots,
    const double* factors,
    Py_ssize_t n,
    double* border,  # (slots, p): each subject adds factor × x to the row of its slot
) noexcept nogil:
    cdef Py_ssize_t i, j, at = 0, end
    while at < n:
        end = min(at + LONG_RUN, n)
        if slots[at] == slots[end - 1] and _is_run(slots + at, end - at):
            while end < n and slots[end] == slots[at]:
                end += 1
            add_products(x + at, p, stride, factors + at, end - at, border + p * slots[at])
        else:
            for j in range(p):
                for i in range(at, end):
                    border[p * slots[i] + j] += factors[i] * x[j * stride + i]
        at = end


cdef inline bint _is_run(const Py_ssize_t* slots, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i, differ = 0
    for i in range(n):
        differ |= slots[i] ^ slots[0]
    return not differ


def add_border(
    const Py_ssize_t[:, ::1] ends,
    const double[::1] weight,
    const double[::1] risk,
    const double[::1] cumulative,
    const unsigned char[::1] origin,
    const double[::1] odds,
    const Py_ssize_t[::1] slot,
    const double[:, ::1] x,  # (p, n), p > 0
    double[:, ::1] border,  # (slots, p) gains the negative Hessian in (Λ, β)
    double[:, ::1] load,  # (2, n) out: the first derivative in η, and minus the second
):
    cdef Py_ssize_t slots[3][BLOCK]
    cdef double factors[3][BLOCK]
    cdef Py_ssize_t at = 0, i, k, size, p = x.shape[0], n = risk.shape[0]
    cdef Py_ssize_t n_single = n - odds.shape[0]
    cdef double before, within, rate, on_before, on_within
    cdef bint from_origin
    with nogil:
        while at < n:
            size, from_origin = min(<Py_ssize_t>BLOCK, (n_single if at < n_single else n) - at), True
            for k in range(size):
                i = at + k
                from_origin &= origin[ends[i, 0]]
                on_before, on_within, within, rate = weight[i] * risk[i], 0.0, 0.0, 0.0
                before = on_before * (cumulative[ends[i, 1]] - cumulative[ends[i, 0]])
                if at >= n_single:
                    within = cumulative[ends[i, 2]] - cumulative[ends[i, 1]]
                    rate = on_before * odds[i - n_single]
                    on_within = rate * ((1 + odds[i - n_single]) * risk[i] * within - 1)
                    slots[2][k], factors[2][k] = slot[ends[i, 2]], on_within
                load[0, i], load[1, i] = rate * within - before, before + on_within * within
                slots[1][k], factors[1][k] = slot[ends[i, 1]], on_before - on_within
            for k in range(0 if from_origin else size):
                slots[0][k], factors[0][k] = slot[ends[at + k, 0]], -weight[at + k] * risk[at + k]
            for k in range(from_origin, 2 + (at >= n_single)):
                _scatter(&x[0, at], p, n, slots[k], factors[k], size, &border[0, 0])
            at += size
