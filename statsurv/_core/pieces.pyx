"""Sums of hazard over spans, and their derivatives in the baseline and the coefficients.

Span i has the pieces first[i] to first[i + 1], one for each row of covariates. A piece with
ends (lo, mid, hi) adds risk × (Λ[mid] - Λ[lo]) to the span's A and risk × (Λ[hi] - Λ[mid]) to its
D; see `terms`. Derivatives in Λ become those in the jumps by `chains.sum_from_end`.
"""

from libc.string cimport memset

from statsurv._core.vectors cimport dot

cdef enum:
    BLOCK = 64  # pieces that are added to the border at once


def span_sums(
    const Py_ssize_t[::1] first,    # (n + 1,)
    const Py_ssize_t[:, ::1] ends,  # (pieces, 3) points
    const double[::1] risk,         # (pieces,)
    const double[::1] cumulative,   # (points,)
    double[:, ::1] sums,            # (2, n) out
):
    cdef Py_ssize_t i, k
    cdef double before, within, middle
    with nogil:
        for i in range(sums.shape[1]):
            before = within = 0
            for k in range(first[i], first[i + 1]):
                middle = cumulative[ends[k, 1]]
                before += risk[k] * (middle - cumulative[ends[k, 0]])
                within += risk[k] * (cumulative[ends[k, 2]] - middle)
            sums[0, i], sums[1, i] = before, within


def add_gradient(
    const Py_ssize_t[::1] first,
    const Py_ssize_t[:, ::1] ends,
    const double[::1] risk,
    const unsigned char[::1] origin,  # (points,) where a baseline begins, at Λ = 0
    const double[:, ::1] term_gradient,       # (2, n)
    double[::1] gradient,             # (points,) gains the gradient in Λ
):
    cdef Py_ssize_t i, k
    cdef double before, within
    with nogil:
        for i in range(term_gradient.shape[1]):
            for k in range(first[i], first[i + 1]):
                before, within = risk[k] * term_gradient[0, i], risk[k] * term_gradient[1, i]
                if not origin[ends[k, 0]]:
                    gradient[ends[k, 0]] -= before
                gradient[ends[k, 1]] += before - within
                if within != 0:
                    gradient[ends[k, 2]] += within


cdef inline void _add(
    double* total, double factor, const double* x, Py_ssize_t p, Py_ssize_t stride
) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(p):
        total[j] += factor * x[j * stride]


cdef void _scatter(
    double* border,
    const Py_ssize_t* slot,
    Py_ssize_t* points,  # overwritten
    const double* factors,
    Py_ssize_t n,
    const double* x,
    Py_ssize_t p,
    Py_ssize_t stride,
) noexcept nogil:
    """Add factor × x to the row of each piece's slot."""
    cdef Py_ssize_t j, k
    cdef bint needed = False, together = True
    for k in range(n):
        needed |= factors[k] != 0
    if not needed:
        return
    for k in range(n):
        points[k] = p * slot[points[k]]
        together &= points[k] == points[0]
    if together:  # as is usual for the end by which the spans are sorted
        for j in range(p):
            border[points[0] + j] += dot(factors, x + j * stride, n)
    else:
        for k in range(n):
            _add(border + points[k], factors[k], x + k, p, stride)


def add_border(
    const Py_ssize_t[::1] first,
    const Py_ssize_t[:, ::1] ends,
    const double[::1] risk,
    const double[:, ::1] x,         # (p, pieces), p > 0
    const double[::1] cumulative,
    const Py_ssize_t[::1] slot,     # (points,) the last point of the support at or before each
    const unsigned char[::1] origin,
    const double[:, ::1] term_gradient,
    const double[:, ::1] term_hessian,
    Py_ssize_t n_own,               # later spans' squares are left to the caller
    double[:, ::1] border,          # (slots, p) gains the negative Hessian in (Λ, β)
    double[:, ::1] corner,          # (p, p) gains that in β, but for Σ load[1] x x'
    double[:, ::1] load,            # (2, pieces) out; the gradient in β is Σ load[0] x
    double[:, ::1] work,            # (4, p)
):
    cdef Py_ssize_t i, j, k, lo, mid, hi, p = x.shape[0], stride = x.shape[1]
    cdef Py_ssize_t waiting = 0  # pieces, which end with the current one
    cdef Py_ssize_t points[3][BLOCK]
    cdef double factors[3][BLOCK]
    cdef double aa, ad, dd, before, within, on_before, on_within
    cdef double *xa = &work[0, 0]
    cdef double *xd = &work[1, 0]
    cdef double *va = &work[2, 0]
    cdef double *vd = &work[3, 0]
    cdef bint single
    with nogil:
        for i in range(term_gradient.shape[1]):
            aa, ad, dd = term_hessian[0, i] + term_hessian[1, i], term_hessian[1, i], term_hessian[1, i]
            if i < n_own:
                aa += term_hessian[2, i] * term_hessian[2, i]
                ad += term_hessian[2, i] * term_hessian[3, i]
                dd += term_hessian[3, i] * term_hessian[3, i]
            single = first[i + 1] - first[i] == 1
            if not single:
                memset(xa, 0, 2 * p * sizeof(double))
            for k in range(first[i], first[i + 1]):
                lo, mid, hi = ends[k, 0], ends[k, 1], ends[k, 2]
                before = risk[k] * (cumulative[mid] - cumulative[lo])
                within = risk[k] * (cumulative[hi] - cumulative[mid])
                on_before, on_within = -term_gradient[0, i], -term_gradient[1, i]
                load[0, k] = term_gradient[0, i] * before + term_gradient[1, i] * within
                if single:  # every vector is then a multiple of x
                    on_before += aa * before + ad * within
                    on_within += ad * before + dd * within
                else:
                    _add(xa, before, &x[0, k], p, stride)
                    _add(xd, within, &x[0, k], p, stride)
                load[1, k] = on_before * before + on_within * within
                on_before, on_within = risk[k] * on_before, risk[k] * on_within
                points[0][waiting], factors[0][waiting] = lo, 0 if origin[lo] else -on_before
                points[1][waiting] = mid
                factors[1][waiting] = 0 if origin[mid] else on_before - on_within
                points[2][waiting], factors[2][waiting] = hi, on_within
                waiting += 1
                if waiting == BLOCK or k == stride - 1:
                    for j in range(3):
                        _scatter(
                            &border[0, 0], &slot[0], points[j], factors[j], waiting,
                            &x[0, k + 1 - waiting], p, stride,
                        )
                    waiting = 0
            if single or aa == ad == dd == 0:
                continue
            for j in range(p):
                va[j], vd[j] = aa * xa[j] + ad * xd[j], ad * xa[j] + dd * xd[j]
            for j in range(p):
                _add(&corner[j, 0], xa[j], va, p, 1)
                _add(&corner[j, 0], xd[j], vd, p, 1)
            for k in range(first[i], first[i + 1]):
                _add(&border[slot[ends[k, 0]], 0], -risk[k], va, p, 1)
                _add(&border[slot[ends[k, 1]], 0], risk[k], va, p, 1)
                _add(&border[slot[ends[k, 1]], 0], -risk[k], vd, p, 1)
                _add(&border[slot[ends[k, 2]], 0], risk[k], vd, p, 1)


def sparse_rows(
    const Py_ssize_t[::1] first,
    const Py_ssize_t[:, ::1] ends,
    const double[::1] risk,
    const Py_ssize_t[::1] slot,
    const unsigned char[::1] origin,  # (slots,)
    const double[:, :] on,            # (2, n) a row is the gradient in Λ of on[0] A + on[1] D
    const double[:] weight,           # (n,)
    double[::1] diagonal,             # (slots,), or None to keep every row
    Py_ssize_t[::1] starts,           # (n + 1,) out, with the next two a CSR matrix
    Py_ssize_t[::1] columns,          # (n + 2 pieces,) out
    double[::1] values,               # out
    double[::1] kept,                 # (n,) out: the weight of each row
):
    """Return the number of rows. One with a single entry goes to `diagonal`, as weight × entry²."""
    cdef Py_ssize_t i, k, end, at, column, begin, rows = 0, size = 0
    cdef double change[3]
    cdef bint fold = diagonal is not None
    starts[0] = 0
    with nogil:
        for i in range(on.shape[1]):
            if fold and weight[i] == 0:
                continue
            begin = size
            change[0], change[1], change[2] = -on[0, i], on[0, i] - on[1, i], on[1, i]
            for k in range(first[i], first[i + 1]):
                for end in range(3):
                    if change[end] == 0:
                        continue
                    column = slot[ends[k, end]]
                    if size > begin and columns[size - 1] == column:
                        values[size - 1] += risk[k] * change[end]
                    elif not origin[column]:
                        columns[size], values[size] = column, risk[k] * change[end]
                        size += 1
            if fold and size - begin < 2:
                for at in range(begin, size):
                    diagonal[columns[at]] += weight[i] * values[at] * values[at]
                size = begin
            else:
                kept[rows], starts[rows + 1] = weight[i], size
                rows += 1
    return rows


def weigh_block(
    const double[:, ::1] risk,      # (pieces, columns)
    const Py_ssize_t[:, ::1] ends,  # (pieces, 3) columns
    const double[:, :] on,          # (2, pieces)
    double[:, ::1] out,             # on[0] × risk on [lo, mid), on[1] × risk on [mid, hi), else 0
):
    """Select a block's risks, for a predictor that changes at every jump."""
    cdef Py_ssize_t k, j, part
    cdef double factor
    with nogil:
        out[:, :] = 0
        for k in range(risk.shape[0]):
            for part in range(2):
                factor = on[part, k]
                if factor != 0:
                    for j in range(ends[k, part], ends[k, part + 1]):
                        out[k, j] = factor * risk[k, j]
