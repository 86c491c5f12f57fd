"""Passes over many candidate columns, each alone. A column is a row of `x`, and stays in cache."""


def centre(
    const double[:, ::1] x,  # (k, rows)
    const double[::1] shares,  # (rows,) which add up to 1
    double[:, ::1] centred,  # (k, rows) out
    double[:, ::1] moments,  # (k, 2) out: the second and the third
):
    cdef Py_ssize_t i, j, n = x.shape[1]
    cdef double first, mean, value, square, second, third
    with nogil:
        for j in range(x.shape[0]):
            # Subtracting the first row makes a constant column exactly 0.
            first, mean, second, third = x[j, 0], 0.0, 0.0, 0.0
            for i in range(n):
                mean += shares[i] * (x[j, i] - first)
            for i in range(n):
                value = (x[j, i] - first) - mean
                square = shares[i] * value * value
                second += square
                third += square * value
                centred[j, i] = value
            moments[j, 0], moments[j, 1] = second, third


def information(
    const Py_ssize_t[::1] row,  # (changes,) as from `risk_sets.lay_out`
    const unsigned char[::1] restart,
    const unsigned char[::1] is_open,  # (changes,) the next change is at the same jump
    const double[::1] risk,  # (changes,) signed
    const double[::1] own_risk,  # (changes,) the same where a row joins at its event, or else 0
    const double[:, ::1] form,  # (3, changes) a, b, c of each jump at its last change, or else 0
    const double[::1] expected,  # (rows,)
    const double[:, ::1] x,  # (k, rows)
    double[::1] out,  # (k,)
):
    """Give the sum over rows of expected × x², less that over jumps of a S² - 2b S P + c P².

    S is the sum of risk × x over a risk set, and P its events' part, which Efron's rule needs.
    """
    cdef Py_ssize_t i, j, n = row.shape[0]
    cdef double value, square, whole, part, total
    cdef bint is_efron = False
    with nogil:
        for i in range(n):
            is_efron |= form[2, i] != 0
        for j in range(x.shape[0]):
            whole, part, total = 0.0, 0.0, 0.0
            for i in range(x.shape[1]):
                total += expected[i] * x[j, i] * x[j, i]
            for i in range(n):
                if restart[i]:
                    whole = 0.0
                value = x[j, row[i]]
                whole += risk[i] * value
                value, square = own_risk[i] * value, form[0, i] * whole * whole
                if is_efron:
                    part += value
                    square += (form[2, i] * part - 2 * form[1, i] * whole) * part
                    part *= is_open[i]
                total -= square
            out[j] = total
