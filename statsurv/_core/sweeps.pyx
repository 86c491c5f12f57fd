"""Running sums over the changes to a risk set, as `risk_sets.lay_out` lists them.

The sums run from the end: subtracting leavers from a grand total would cancel in the tail.
"""

from libc.math cimport fabs

from statsurv._core.simd cimport BLOCK, add_squares, exp_of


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


def add_moment_squares(
    const Py_ssize_t[::1] jump,
    const unsigned char[::1] restart,
    const double[::1] risk,
    const double[:, ::1] x,  # (k, changes), k > 0
    const double[::1] weights,  # (jumps,)
    double[:, ::1] work,  # (k, length of a block)
    double[::1] carried,  # (k,) work space
    double[:, ::1] out,  # (k, k) gains (moment * weights) @ moment.T
):
    """Square the moments of `add_up_moments` a block at a time, so that they are never stored."""
    cdef double block_weights[BLOCK]
    cdef Py_ssize_t place[BLOCK]
    cdef Py_ssize_t at = 0, i, group, a, b, c, size, top, k = x.shape[0], n = jump.shape[0]
    cdef Py_ssize_t length = min(<Py_ssize_t>BLOCK, work.shape[1])
    cdef double first, second, third
    with nogil:
        while at < n:
            size, top = min(length, n - at), jump[at]
            for i in range(size):
                place[i] = top - jump[at + i]
                block_weights[i] = weights[top - i] if i <= top else 0.0
            for group in range((k + 2) // 3):
                a, b, c = 3 * group, min(3 * group + 1, k - 1), min(3 * group + 2, k - 1)
                first, second, third = carried[a], carried[b], carried[c]
                for i in range(at, at + size):
                    if restart[i]:
                        first = second = third = 0.0
                    first += risk[i] * x[a, i]
                    second += risk[i] * x[b, i]
                    third += risk[i] * x[c, i]
                    work[a, place[i - at]] = first
                    work[b, place[i - at]] = second
                    work[c, place[i - at]] = third
                carried[a], carried[b], carried[c] = first, second, third
            at += size
            # The block's last jump waits, if it has more changes in the next block.
            size = top - (jump[at] if at < n else -1)
            add_squares(&work[0, 0], k, work.shape[1], block_weights, size, &out[0, 0])


def expect_events(
    const Py_ssize_t[::1] jump,
    const unsigned char[::1] restart,
    const double[::1] risk,
    const double[::1] hazard,  # (jumps,)
    double[::1] expected,  # (changes,) out: risk * the stratum's hazard up to the change's jump
):
    cdef Py_ssize_t i, last = -1
    cdef double cumulative = 0.0
    with nogil:
        for i in range(jump.shape[0] - 1, -1, -1):
            cumulative += hazard[jump[i]] * (jump[i] - last)  # which is 0 or 1
            expected[i], last = risk[i] * cumulative, jump[i]
            if restart[i]:
                cumulative = 0.0
