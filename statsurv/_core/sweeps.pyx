"""Running sums over the changes to a risk set, as `risk_sets.lay_out` lists them.

The sums run from the end: subtracting leavers from a grand total would cancel in the tail.
"""

from libc.math cimport fabs

from statsurv._core.simd cimport BLOCK, add_products, add_squares, exp_of

BLOCK_LENGTH = BLOCK


def add_up_risks(
    const Py_ssize_t[::1] jump,  # (changes,)
    const unsigned char[::1] restart,  # (changes,) the first change of its stratum
    const double[::1] weights,  # (changes,) negative for a row that leaves
    double[::1] risk,  # (changes,) eta in; weights * exp(eta) out
    double[::1] total,  # (jumps,) out
    double largest_eta,
    double most_cancelled,  # times what is left of a sum
):
    """Return whether eta, and the part of each total that cancels, stay within those limits."""
    cdef double factors[BLOCK]
    cdef Py_ssize_t block, at, i, size, n = jump.shape[0]
    cdef double running = 0.0, removed = 0.0, value
    cdef bint is_accurate = True
    with nogil:
        for block in range((n + BLOCK - 1) // BLOCK):
            at = block * BLOCK
            size = min(<Py_ssize_t>BLOCK, n - at)
            exp_of(&risk[at], factors, size)
            for i in range(at, at + size):
                if restart[i]:
                    running = removed = 0.0
                is_accurate &= fabs(risk[i]) < largest_eta
                risk[i] = value = weights[i] * factors[i - at]
                running += value
                removed += (fabs(value) - value) / 2
                total[jump[i]] = running  # a jump's last write stands, which saves a hard branch
                if removed > most_cancelled * running and (i + 1 == n or jump[i + 1] != jump[i]):
                    is_accurate = False
    return is_accurate


def add_up_moments(
    const Py_ssize_t[::1] jump,
    const unsigned char[::1] restart,
    const double[::1] risk,  # (changes,) signed
    const double[:, ::1] x,  # (k, changes)
    double[:, ::1] moment,  # (k, jumps) out: the sum of risk * x
):
    cdef Py_ssize_t i, pair, c, d, k = x.shape[0], n = jump.shape[0]
    cdef double first = 0.0, second = 0.0
    with nogil:
        for pair in range((k + 1) // 2):  # two sums at once hide the latency of an addition
            c, d = 2 * pair, min(2 * pair + 1, k - 1)
            for i in range(n):
                if restart[i]:
                    first = second = 0.0
                first += risk[i] * x[c, i]
                second += risk[i] * x[d, i]
                moment[c, jump[i]], moment[d, jump[i]] = first, second


cdef void _expect_events(
    const Py_ssize_t[::1] jump,
    const unsigned char[::1] restart,
    const double[::1] risk,
    const double* hazard,
    double* expected,
) noexcept nogil:
    cdef Py_ssize_t i, last = -1
    cdef double cumulative = 0.0
    for i in range(jump.shape[0] - 1, -1, -1):
        cumulative += hazard[jump[i]] * (jump[i] - last)  # which is 0 or 1
        expected[i], last = risk[i] * cumulative, jump[i]
        if restart[i]:
            cumulative = 0.0


def expect_events(
    const Py_ssize_t[::1] jump,
    const unsigned char[::1] restart,
    const double[::1] risk,
    const double[::1] hazard,  # (jumps,)
    double[::1] expected,  # (changes,) out: risk * the stratum's hazard up to the change's jump
):
    with nogil:
        _expect_events(jump, restart, risk, &hazard[0], &expected[0])


def breslow_sums(
    const Py_ssize_t[::1] jump,
    const unsigned char[::1] restart,
    const double[::1] risk,
    const double[:, ::1] x,  # (k, changes), k > 0
    const double[::1] mass,  # (jumps,) the weight of the events
    const double[::1] total,  # (jumps,) positive
    double[::1] work,  # (jumps + changes + k * (BLOCK + 1),)
    double[:, ::1] out,  # (2k + 1, k) zeros in
):
    """Sum x, and x x', over the expected events. Below those, put the information.

    The moments of `add_up_moments` are squared a block at a time, and never stored.
    """
    cdef double weights[BLOCK]
    cdef Py_ssize_t place[BLOCK]
    cdef Py_ssize_t at = 0, i, group, a, b, c, size, top, k = x.shape[0], n = jump.shape[0]
    cdef double first, second, third
    cdef double* hazard = &work[0]
    cdef double* expected = hazard + mass.shape[0]
    cdef double* carried = expected + n
    cdef double* moments = carried + k
    with nogil:
        for i in range(mass.shape[0]):
            hazard[i] = mass[i] / total[i]
        _expect_events(jump, restart, risk, hazard, expected)
        for i in range(mass.shape[0]):
            hazard[i] /= total[i]
        while at < n:
            size, top = min(<Py_ssize_t>BLOCK, n - at), jump[at]
            add_products(&x[0, at], k, n, expected + at, size, &out[0, 0])
            add_squares(&x[0, at], k, n, expected + at, size, &out[1, 0])
            for i in range(size):
                place[i] = top - jump[at + i]
            for group in range((k + 2) // 3):  # three sums at once hide the latency of an addition
                a, b, c = 3 * group, min(3 * group + 1, k - 1), min(3 * group + 2, k - 1)
                first, second, third = carried[a], carried[b], carried[c]
                for i in range(at, at + size):
                    if restart[i]:
                        first = second = third = 0.0
                    first += risk[i] * x[a, i]
                    second += risk[i] * x[b, i]
                    third += risk[i] * x[c, i]
                    moments[a * BLOCK + place[i - at]] = first
                    moments[b * BLOCK + place[i - at]] = second
                    moments[c * BLOCK + place[i - at]] = third
                carried[a], carried[b], carried[c] = first, second, third
            at += size
            # The block's last jump waits, if it has more changes in the next block.
            size = top - (jump[at] if at < n else -1)
            for i in range(size):
                weights[i] = hazard[top - i]
            add_squares(moments, k, BLOCK, weights, size, &out[k + 1, 0])
        for a in range(k):
            for b in range(k):
                out[k + 1 + a, b] = out[1 + a, b] - out[k + 1 + a, b]
