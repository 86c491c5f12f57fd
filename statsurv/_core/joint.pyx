"""Each subject's likelihood of a marker and an event, summed over the nodes of its random effect.

The marker is θ'f(t), with θ = T (1, u) for a standard normal u. A *term* is a hazard y at one
time, to be multiplied by exp(β θ'f). A subject's terms add up to the hazard A that it survived, and
to the hazard D of the interval that holds its event. Given u, the log-likelihood is that of the
measurements, less A, plus β θ'f at an exact event or log(1 - exp(-D)) for an interval.

Derivatives are in the terms' y, and in ψ = (β, the entries of T, the log of the error's variance).
"""

cimport cython
from libc.math cimport INFINITY, M_PI, exp, expm1, log, sqrt

import numpy as np

from statsurv._core.simd cimport exp_of
from statsurv._core.vectors cimport dot

cdef double LARGEST_ETA = 200.0  # so that a node of probability 0 has finite derivatives


cdef inline void _add(double* out, double factor, const double* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t q
    for q in range(n):
        out[q] += factor * values[q]


cdef inline void _times(double* out, const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t q
    for q in range(n):
        out[q] = a[q] * b[q]


cdef inline void _fill(double* out, double value, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t q
    for q in range(n):
        out[q] = value


@cython.final
cdef class _Subject:
    """The arrays of an `Integrand`, and one subject's values at its nodes, along the last axis."""

    cdef const Py_ssize_t[::1] first, middle, time, group
    cdef const double[::1] hazard, count, error
    cdef const double[:, ::1] basis, event_basis
    cdef const double[:, :, ::1] factor, curve
    cdef double effect
    cdef Py_ssize_t r, n, begin, before, terms
    cdef double[::1] within, squares, posterior, rate, work, eta
    cdef double[:, ::1] u, theta, risk, residual, of_event, of_marker, of_interval
    cdef double[:, :, ::1] second

    def __init__(self, integrand, Py_ssize_t n):
        self.first, self.middle, self.time = integrand.first, integrand.middle, integrand.time
        self.hazard, self.basis = integrand.hazard, integrand.basis
        self.event_basis, self.factor = integrand.event_basis, integrand.factor
        self.count, self.group = integrand.n_measurements, integrand.group
        self.curve, self.error, self.effect = integrand.curve, integrand.error, integrand.effect
        self.n, self.r = n, self.basis.shape[1]
        self.within, self.squares, self.posterior, self.rate, self.work = np.empty((5, n))
        self.eta = np.empty((np.diff(integrand.first).max() + 1) * n)
        self.theta, self.residual, self.of_event, self.of_marker, self.of_interval = np.empty(
            (5, self.r, n)
        )
        self.u, self.second = np.ones((self.r + 1, n)), np.empty((self.r, self.r, n))
        self.risk = np.empty_like(self.eta).reshape(-1, n)

    cdef void evaluate(self, Py_ssize_t i) noexcept nogil:
        """Add to `posterior` the log-likelihood given each of `u`."""
        cdef Py_ssize_t a, c, k, q, r = self.r, n = self.n, g = self.group[i]
        cdef double* row
        cdef double* total = &self.posterior[0]
        cdef double* survived = &self.work[0]
        self.begin, self.terms = self.first[i], self.first[i + 1] - self.first[i]
        self.before = self.middle[i] - self.begin
        for a in range(r):
            _fill(&self.theta[a, 0], 0.0, n)
            for c in range(r + 1):
                _add(&self.theta[a, 0], self.curve[g, a, c], &self.u[c, 0], n)
            _add(total, self.effect * self.event_basis[i, a], &self.theta[a, 0], n)
        _fill(&self.squares[0], self.factor[i, r, r] * self.factor[i, r, r], n)
        for a in range(r):
            row = &self.residual[a, 0]
            _fill(row, self.factor[i, a, r], n)
            for c in range(a, r):
                _add(row, -self.factor[i, a, c], &self.theta[c, 0], n)
            for q in range(n):
                self.squares[q] += row[q] * row[q]
        _fill(survived, 0.0, n)
        _fill(&self.within[0], 0.0, n)
        for k in range(self.terms):
            row = &self.eta[k * n]
            _fill(row, 0.0, n)
            for a in range(r):
                _add(row, self.effect * self.basis[self.time[self.begin + k], a],
                     &self.theta[a, 0], n)
            for q in range(n):
                row[q] = min(row[q], LARGEST_ETA)
        exp_of(&self.eta[0], &self.risk[0, 0], self.terms * n)
        for k in range(self.terms):
            _add(survived if k < self.before else &self.within[0],
                 self.hazard[self.begin + k], &self.risk[k, 0], n)
        cdef double constant = self.count[i] * log(2 * M_PI * self.error[g]) / 2
        for q in range(n):
            self.squares[q] /= 2 * self.error[g]
            # Hazards are interpolated, so a sum may be negative at a node that is far out.
            total[q] -= constant + self.squares[q] + abs(survived[q])
        if self.before < self.terms:
            for q in range(n):
                total[q] += log(-expm1(-self.within[q])) if self.within[q] > 0 else -INFINITY

    cdef double integrate(
        self,
        Py_ssize_t i,
        const double[:, ::1] centre,
        const double[:, :, ::1] root,
        const double[:, ::1] rule,
        const double[::1] log_weights,
    ) noexcept nogil:
        """Give the log of the sum over the nodes, and leave their shares in `posterior`."""
        cdef Py_ssize_t a, c, q, n = self.n
        cdef double top = -INFINITY, total = 0.0
        cdef double* shares = &self.posterior[0]
        for q in range(n):
            shares[q] = log_weights[q]
        for a in range(self.r):
            _fill(&self.u[a + 1, 0], centre[i, a], n)
            for c in range(self.r):
                _add(&self.u[a + 1, 0], root[i, a, c], &rule[c, 0], n)
            for q in range(n):
                shares[q] -= self.u[a + 1, q] * self.u[a + 1, q] / 2
        self.evaluate(i)
        for q in range(n):
            top = max(top, shares[q])
        for q in range(n):
            shares[q] = exp(shares[q] - top)
            total += shares[q]
        for q in range(n):
            shares[q] /= total
        return top + log(total)

    cdef void differentiate(self, Py_ssize_t i) noexcept nogil:
        """Differentiate in βθ the event's part, and D; and in θ the marker's part.

        `second` is the Hessian of the event's part, but for -rate (1 + rate) ∇D ∇D'.
        """
        cdef Py_ssize_t a, b, k, q, r = self.r, n = self.n
        cdef const double* f
        cdef double* load = &self.work[0]
        cdef double y
        for q in range(n):
            self.rate[q] = 1 / expm1(self.within[q]) if self.within[q] > 0 else 0.0
        for a in range(r):
            _fill(&self.of_event[a, 0], self.event_basis[i, a], n)
            _fill(&self.of_interval[a, 0], 0.0, n)
            _fill(&self.of_marker[a, 0], 0.0, n)
            for b in range(a + 1):
                _fill(&self.second[a, b, 0], 0.0, n)
                _add(&self.of_marker[a, 0], self.factor[i, b, a] / self.error[self.group[i]],
                     &self.residual[b, 0], n)
        for k in range(self.terms):
            f, y = &self.basis[self.time[self.begin + k], 0], self.hazard[self.begin + k]
            self.in_hazard(k, load)
            for a in range(r):
                _add(&self.of_event[a, 0], y * f[a], load, n)
                if k >= self.before:
                    _add(&self.of_interval[a, 0], y * f[a], &self.risk[k, 0], n)
                for b in range(a + 1):
                    _add(&self.second[a, b, 0], y * f[a] * f[b], load, n)

    cdef void in_hazard(self, Py_ssize_t k, double* out) noexcept nogil:
        """Differentiate in one term's hazard."""
        cdef Py_ssize_t q
        cdef const double* risk = &self.risk[k, 0]
        if k < self.before:
            for q in range(self.n):
                out[q] = -risk[q]
        else:
            _times(out, risk, &self.rate[0], self.n)

    cdef void chain(self, const double* gradient, bint with_marker, double* out) noexcept nogil:
        """Turn a gradient in βθ into one in β and T."""
        cdef Py_ssize_t a, c, q, r = self.r, n = self.n
        cdef double* row
        _fill(out, 0.0, n)
        for a in range(r):
            row = out + (1 + a * (r + 1)) * n
            for q in range(n):
                out[q] += gradient[a * n + q] * self.theta[a, q]
                row[q] = self.effect * gradient[a * n + q]
            if with_marker:
                _add(row, 1.0, &self.of_marker[a, 0], n)
            for c in range(1, r + 1):
                _times(row + c * n, row, &self.u[c, 0], n)

    cdef void add_curvature(
        self, Py_ssize_t i, const double[:, :, ::1] moments, double[:, ::1] out
    ) noexcept nogil:
        """Add the mean negative Hessian in ψ, but for ∇D ∇D', to the lower triangle of `out`."""
        cdef Py_ssize_t a, b, c, d, j, l, r = self.r, n = self.n, g = self.group[i]
        cdef Py_ssize_t at = self.terms, last = at + 1 + r * (r + 1)
        cdef double gram, mean
        out[last, last] += dot(&self.squares[0], &self.posterior[0], n)
        for a in range(r):
            for c in range(r + 1):
                j = at + 1 + a * (r + 1) + c
                out[j, at] -= dot(&self.of_event[a, 0], &moments[c, 0, 0], n)
                out[last, j] += dot(&self.of_marker[a, 0], &moments[c, 0, 0], n)
            for b in range(a + 1):
                gram = 0.0
                for c in range(b + 1):
                    gram += self.factor[i, c, a] * self.factor[i, c, b] / self.error[g]
                for c in range(r + 1):
                    for d in range(r + 1):
                        j, l = at + 1 + a * (r + 1) + c, at + 1 + b * (r + 1) + d
                        mean = dot(&self.second[a, b, 0], &moments[c, d, 0], n)
                        if l <= j:
                            out[j, l] += gram * dot(&self.u[c, 0], &moments[d, 0, 0], n)
                            out[j, l] -= self.effect * self.effect * mean
                        out[j, at] -= self.effect * mean * self.curve[g, b, d]
                        if a != b:
                            out[l, at] -= self.effect * mean * self.curve[g, a, c]
                            mean *= 2
                        out[at, at] -= mean * self.curve[g, a, c] * self.curve[g, b, d]


cdef void _add_gram(
    double[:, ::1] rows,
    Py_ssize_t begin,
    Py_ssize_t end,
    const double* factor,
    double sign,
    double[:, ::1] out,
) noexcept nogil:
    """Multiply some rows by `factor`, and add their products to the lower triangle of `out`."""
    cdef Py_ssize_t j, l, n = rows.shape[1]
    for j in range(begin, end):
        _times(&rows[j, 0], &rows[j, 0], factor, n)
        for l in range(begin, j + 1):
            out[j, l] += sign * dot(&rows[j, 0], &rows[l, 0], n)


def expand(
    integrand,
    const double[:, ::1] u,         # (integrals, r)
    double[::1] value,              # out: the log-likelihood given u
    double[:, ::1] gradient,        # out, in θ
    double[:, :, ::1] information,  # out, in θ: the event's part alone
):
    """Expand each log-likelihood to second order at one point."""
    cdef _Subject own = _Subject(integrand, 1)
    cdef Py_ssize_t a, b, i
    cdef double curved
    with nogil:
        for i in range(u.shape[0]):
            own.posterior[0] = 0.0
            for a in range(own.r):
                own.u[a + 1, 0] = u[i, a]
            own.evaluate(i)
            own.differentiate(i)
            value[i], curved = own.posterior[0], own.rate[0] * (1 + own.rate[0])
            for a in range(own.r):
                gradient[i, a] = own.effect * own.of_event[a, 0] + own.of_marker[a, 0]
                for b in range(a + 1):
                    information[i, a, b] = information[i, b, a] = own.effect * own.effect * (
                        curved * own.of_interval[a, 0] * own.of_interval[b, 0] - own.second[a, b, 0]
                    )


def integrate(
    integrand,
    const double[:, ::1] centre,    # (integrals, r) the nodes are centre + root @ rule
    const double[:, :, ::1] root,
    const double[:, ::1] rule,      # (r, nodes)
    const double[::1] log_weights,  # over the normal density at `rule`
    double[::1] value,              # out: the log of each integral, less log |det root|
):
    cdef _Subject own = _Subject(integrand, rule.shape[1])
    cdef Py_ssize_t i
    with nogil:
        for i in range(value.shape[0]):
            value[i] = own.integrate(i, centre, root, rule, log_weights)


def differentiate(
    integrand,
    const double[:, ::1] centre,
    const double[:, :, ::1] root,
    const double[:, ::1] rule,
    const double[::1] log_weights,
    const double[::1] weight,       # of each integral
    double[::1] gradient,           # (terms,) out, unweighted
    double[:, ::1] score,           # (integrals, ψ) out, unweighted
    double[::1] among,              # out: each integral's lower triangle in y, row after row
    double[:, ::1] border,          # (terms, ψ) out
    double[:, :, ::1] corner,       # (groups, ψ, ψ) gains its lower triangles
    double[::1] interval,           # (integrals,) out: the mean of -D² × the second derivative in D
):
    """Give the log of each integral's gradient, and by Louis's identity its negative Hessian."""
    cdef _Subject own = _Subject(integrand, rule.shape[1])
    cdef Py_ssize_t r = own.r, n = own.n, p = score.shape[1], most = own.risk.shape[0] + p
    cdef double[:, ::1] rows = np.empty((most, n)), whole = np.empty((most, most))
    cdef double[:, :, ::1] moments = np.empty((r + 1, r + 1, n))
    cdef double[::1] factor = np.empty(n)
    cdef Py_ssize_t a, c, d, i, j, l, q, m, g, filled = 0
    cdef const double* f
    cdef double mean
    with nogil:
        for i in range(score.shape[0]):
            own.integrate(i, centre, root, rule, log_weights)
            own.differentiate(i)
            m, g = own.terms, own.group[i]
            for j in range(m + p):
                _fill(&whole[j, 0], 0.0, j + 1)
            for c in range(r + 1):
                _times(&moments[c, 0, 0], &own.posterior[0], &own.u[c, 0], n)
                for d in range(1, r + 1):
                    _times(&moments[c, d, 0], &moments[c, 0, 0], &own.u[d, 0], n)
            own.add_curvature(i, moments, whole)

            for j in range(m):
                own.in_hazard(j, &rows[j, 0])
                f = &own.basis[own.time[own.begin + j], 0]
                for c in range(r + 1):
                    mean = dot(&rows[j, 0], &moments[c, 0, 0], n)
                    for a in range(r):
                        whole[m, j] -= mean * f[a] * own.curve[g, a, c]
                        whole[m + 1 + a * (r + 1) + c, j] = -mean * f[a] * own.effect
            own.chain(&own.of_event[0, 0], True, &rows[m, 0])
            for q in range(n):
                rows[m + p - 1, q] = own.squares[q] - own.count[i] / 2
                factor[q] = sqrt(own.posterior[q])
            for j in range(m + p):
                mean = dot(&rows[j, 0], &own.posterior[0], n)
                _add(&rows[j, 0], -mean, &own.u[0, 0], n)
                if j < m:
                    gradient[own.begin + j] = mean
                else:
                    score[i, j - m] = mean
            _add_gram(rows, 0, m + p, &factor[0], -1.0, whole)

            interval[i] = 0.0
            if own.before < m:
                for q in range(n):
                    factor[q] *= sqrt(own.rate[q]) * sqrt(1 + own.rate[q])
                    interval[i] += (factor[q] * own.within[q]) * (factor[q] * own.within[q])
                for j in range(own.before, m):
                    _times(&rows[j, 0], &own.risk[j, 0], &own.u[0, 0], n)
                own.chain(&own.of_interval[0, 0], False, &rows[m, 0])
                _add_gram(rows, own.before, m + p - 1, &factor[0], 1.0, whole)

            for j in range(m):
                for l in range(j + 1):
                    among[filled + l] = weight[i] * whole[j, l]
                filled += j + 1
                for l in range(p):
                    border[own.begin + j, l] = weight[i] * whole[m + l, j]
            for j in range(p):
                _add(&corner[g, j, 0], weight[i], &whole[m + j, m], j + 1)


def multiply(
    const Py_ssize_t[::1] first,  # (integrals + 1,) the terms of each
    const double[::1] among,      # from `differentiate`
    const double[::1] vector,     # (terms,)
    double[::1] out,
):
    """Multiply by the negative Hessian in the terms' hazards."""
    cdef Py_ssize_t i, j, begin, filled = 0
    with nogil:
        for i in range(first.shape[0] - 1):
            begin = first[i]
            for j in range(first[i + 1] - begin):
                out[begin + j] = dot(&among[filled], &vector[begin], j + 1)
                _add(&out[begin], vector[begin + j], &among[filled], j)
                filled += j + 1
