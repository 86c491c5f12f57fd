"""Each cluster's likelihood, summed over the nodes of its random effect, with its derivatives.

Cluster c has the terms first[c] to first[c + 1]. Term v is a function of one cumulative hazard
y[v], times exp(e) at each node, where e = loading[v] · effects[c, :, q]. The derivative of e in
parameter i is term_factor[v, i] × node_factor[c, i, q]. G'(x) = (1 + ax)^(b - 1).
"""

from libc.math cimport INFINITY, exp, expm1, log, log1p, sqrt

# The kinds of term; see `estimation.frailty.terms`.
cdef enum:
    SURVIVED, ENTERED, EXACT, WITHIN, BEFORE

# Limits on e. Beyond them a node has no posterior probability, but its terms could overflow.
cdef double LOWEST = -200, HIGHEST = 50


cdef struct Curve:
    double value, gradient, hessian, log, inverse  # G, G', G'', log(1 + ax) and 1 / (1 + ax)


cdef inline Curve _curve(double x, double a, double b) noexcept nogil:
    cdef Curve g
    g.log, g.inverse = log1p(a * x), 1 / (1 + a * x)
    g.value = g.log / a if b == 0 else expm1(b * g.log) / (a * b)
    g.gradient = (1 + a * b * g.value) * g.inverse
    g.hessian = a * (b - 1) * g.gradient * g.inverse
    return g


cdef inline double _dot(const double* x, const double* y, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t q
    cdef double total = 0
    for q in range(n):
        total += x[q] * y[q]
    return total


cdef struct Term:
    # One value for each node. The gradient and the negative Hessian are in y, and `mixed` is the
    # negative Hessian in the two hazards of an interval.
    const double* ratio
    double* value
    double* gradient
    double* information
    double* mixed


cdef void _single(Term t, Py_ssize_t n, int kind, double y, double a, double b) noexcept nogil:
    """Add -G, +G, or log G' - G."""
    cdef Py_ssize_t q
    cdef double m, extra, sign = 1 if kind == ENTERED else -1
    cdef double power = b - 1 if kind == EXACT else 0
    cdef Curve g
    for q in range(n):
        m = t.ratio[q]
        if a == 0:
            t.value[q] += sign * y * m
            t.gradient[q], t.information[q] = sign * m, 0
        else:
            g = _curve(y * m, a, b)
            extra = a * power * g.inverse
            t.value[q] += sign * g.value + power * g.log
            t.gradient[q] = m * (sign * g.gradient + extra)
            t.information[q] = m * m * (a * extra * g.inverse - sign * g.hessian)


cdef void _within(Term t, Py_ssize_t n, double y) noexcept nogil:
    """Add log(1 - exp(-y)), all that an interval adds under proportional hazards."""
    cdef Py_ssize_t q
    cdef double probability, rate
    for q in range(n):
        probability = -expm1(-y * t.ratio[q])
        rate = t.ratio[q] / probability
        t.value[q] += log(probability)
        t.gradient[q] = rate * (1 - probability)
        t.information[q] = rate * t.gradient[q]


cdef void _interval(
    Term t, Py_ssize_t n, double before, double within, double a, double b
) noexcept nogil:
    """Add log(exp(-G(A)) - exp(-G(A + D))). D's derivatives follow A's, n places on."""
    cdef Py_ssize_t q
    cdef double m, rise, probability, odds, square, step, end_gradient, end_hessian, both
    cdef Curve g, h
    for q in range(n):
        m = t.ratio[q]
        g = _curve(before * m, a, b)
        h = _curve(within * m * g.inverse, a, b)  # gives G(A + D) - G(A) without subtracting
        rise = h.value * (1 + a * b * g.value)
        end_gradient, end_hessian = g.gradient * h.gradient, g.gradient * g.inverse * h.hessian
        probability = -expm1(-rise)
        odds = m * (1 - probability) / probability
        square, both = odds * m / probability, -odds * m * end_hessian
        step = end_gradient - g.gradient
        t.value[q] += log(probability) - g.value
        t.gradient[q], t.gradient[n + q] = odds * step - m * g.gradient, odds * end_gradient
        t.information[q] = m * m * g.hessian / probability + both + square * step * step
        t.information[n + q] = both + square * end_gradient * end_gradient
        t.mixed[q] = both + square * step * end_gradient


cdef double _normalize(double* values, Py_ssize_t n) noexcept nogil:
    """Turn logarithms into probabilities, and return the logarithm of their total."""
    cdef Py_ssize_t q
    cdef double top = -INFINITY, total = 0
    for q in range(n):
        top = max(top, values[q])
    for q in range(n):
        values[q] = exp(values[q] - top)
        total += values[q]
    for q in range(n):
        values[q] /= total
    return top + log(total)


def integrate(
    const Py_ssize_t[::1] first,          # (clusters + 1,)
    const signed char[::1] kind,          # (terms,)
    const double[::1] events,             # (terms,) each exact event adds e
    const double[::1] y,                  # (terms,)
    const double[:, ::1] loading,         # (terms, d)
    const double[:, :, ::1] effects,      # (clusters, d, nodes)
    const double[:, ::1] term_factor,     # (terms, k)
    const double[:, :, ::1] node_factor,  # (clusters, k, nodes)
    double a,
    double b,
    double[:, ::1] posterior,             # (clusters, nodes) log weights in, probabilities out
    double[:, :, ::1] node_score,         # (clusters, k, nodes) gains the score in the parameters
    double[:, :, ::1] node_gradient,      # (clusters, k, nodes) out: that score ÷ node_factor
    double[::1] value,                    # (clusters,) out
    double[:, ::1] means,                 # (3, terms) out: of `Term`'s three derivatives
    double[:, ::1] scores,                # (terms, nodes) out: √posterior × centred gradient
    double[:, ::1] border,                # (terms, k) out: negative Hessian in y and parameters
    double[:, :, ::1] corner,             # (clusters, k, k) out: mean of -ℓ''(e) ∇e ∇e'
    double[:, :, ::1] work,               # (2, terms of the largest cluster, nodes)
    double[:, ::1] nodes,                 # (4, nodes) more work space
):
    """Integrate, and give the posterior moments of the derivatives that the Hessian needs."""
    cdef Py_ssize_t c, v, i, j, q, own, n = posterior.shape[1]
    cdef Py_ssize_t d = loading.shape[1], k = term_factor.shape[1]
    cdef double total, mean, other
    cdef bint same
    cdef double *e = &nodes[0, 0]
    cdef double *ratio = &nodes[1, 0]
    cdef double *first_work = &nodes[2, 0]
    cdef double *second_work = &nodes[3, 0]
    cdef double *p
    cdef Term t
    with nogil:
        t.ratio = ratio
        for c in range(posterior.shape[0]):
            t.value = p = &posterior[c, 0]
            for i in range(k):
                for q in range(n):
                    node_gradient[c, i, q] = 0
                for j in range(k):
                    corner[c, i, j] = 0
            for v in range(first[c], first[c + 1]):
                own = v - first[c]
                same = own > 0
                for j in range(d):
                    same = same and loading[v, j] == loading[v - 1, j]
                if not same:
                    for q in range(n):
                        total = 0
                        for j in range(d):
                            total += loading[v, j] * effects[c, j, q]
                        e[q] = min(max(total, LOWEST), HIGHEST)
                        ratio[q] = exp(e[q])
                t.gradient, t.information, t.mixed = &scores[v, 0], &work[0, own, 0], &work[1, own, 0]
                if kind[v] == BEFORE:
                    _interval(t, n, y[v], y[v + 1], a, b)
                elif kind[v] != WITHIN:
                    _single(t, n, kind[v], y[v], a, b)
                elif a == 0:
                    _within(t, n, y[v])
                for q in range(n):
                    p[q] += events[v] * e[q]
                for i in range(k):
                    for q in range(n):
                        node_gradient[c, i, q] += term_factor[v, i] * (
                            events[v] + y[v] * t.gradient[q]
                        )
            value[c] = _normalize(p, n)
            for i in range(k):
                for q in range(n):
                    node_score[c, i, q] += node_gradient[c, i, q] * node_factor[c, i, q]
            for q in range(n):
                e[q] = sqrt(p[q])

            for v in range(first[c], first[c + 1]):
                own = v - first[c]
                t.gradient, t.information = &scores[v, 0], &work[0, own, 0]
                t.mixed, other = t.information, 0
                if kind[v] == BEFORE:
                    t.mixed, other = &work[1, own, 0], y[v + 1]
                elif kind[v] == WITHIN and a != 0:
                    t.mixed, other = &work[1, own - 1, 0], y[v - 1]
                means[0, v] = mean = _dot(p, t.gradient, n)
                means[1, v] = _dot(p, t.information, n)
                means[2, v] = _dot(p, t.mixed, n) if kind[v] == BEFORE else 0
                for q in range(n):
                    # The negative Hessian in y and e, weighted by the posterior.
                    first_work[q] = p[q] * (
                        y[v] * t.information[q] + other * t.mixed[q] - t.gradient[q]
                    )
                    t.gradient[q] = e[q] * (t.gradient[q] - mean)
                for i in range(k):
                    total = 0
                    for q in range(n):
                        second_work[q] = term_factor[v, i] * first_work[q] * node_factor[c, i, q]
                        total += second_work[q] - e[q] * t.gradient[q] * node_score[c, i, q]
                    border[v, i] = total
                    for j in range(i + 1):
                        total = _dot(second_work, &node_factor[c, j, 0], n)
                        corner[c, i, j] += y[v] * term_factor[v, j] * total
            for i in range(k):
                for j in range(i):
                    corner[c, j, i] = corner[c, i, j]


def covariance_product(
    const Py_ssize_t[::1] first,
    const double[::1] weight,     # (clusters,)
    const double[:, ::1] scores,  # (terms, nodes) as `integrate` gives them
    const double[::1] vector,     # (terms,)
    double[::1] out,              # (terms,) out
    double[::1] along,            # (nodes,) work space
):
    """Multiply by the posterior covariance of the gradient in y, which has a block a cluster."""
    cdef Py_ssize_t c, v, q, n = scores.shape[1]
    with nogil:
        for c in range(weight.shape[0]):
            for q in range(n):
                along[q] = 0
            for v in range(first[c], first[c + 1]):
                for q in range(n):
                    along[q] += vector[v] * scores[v, q]
            for v in range(first[c], first[c + 1]):
                out[v] = weight[c] * _dot(&along[0], &scores[v, 0], n)
