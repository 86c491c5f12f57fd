"""Coordinate descent on a weighted least-squares problem with an elastic-net penalty."""

from libc.math cimport fabs, fmax

from statsurv._core.vectors cimport LANES, dot


cdef inline void _moments(
    const double* x, const double* weight, Py_ssize_t n, double* first, double* second
) noexcept nogil:
    cdef double ones[LANES]
    cdef double twos[LANES]
    cdef Py_ssize_t i, lane
    cdef double product
    for lane in range(LANES):
        ones[lane] = twos[lane] = 0.0
    for i in range(n // LANES):
        for lane in range(LANES):
            product = weight[i * LANES + lane] * x[i * LANES + lane]
            ones[lane] += product
            twos[lane] += product * x[i * LANES + lane]
    for i in range(n - n % LANES, n):
        ones[0] += weight[i] * x[i]
        twos[0] += weight[i] * x[i] * x[i]
    first[0] = second[0] = 0.0
    for lane in range(LANES):
        first[0] += ones[lane]
        second[0] += twos[lane]


cdef inline void _move(
    const double* x, const double* weight, Py_ssize_t n, double mean, double step,
    double* residual, double* change,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double moved
    for i in range(n):
        moved = step * x[i]
        change[i] += moved
        residual[i] -= weight[i] * (moved - step * mean)


def descend(
    const double[:, ::1] x,         # (all columns, n)
    const Py_ssize_t[::1] columns,  # (k,) those that may move
    const double[::1] weight,       # (n,) the curvature in each row's predictor
    const double[::1] lasso,        # (k,) the penalty is lasso |b| + ridge b² / 2
    const double[::1] ridge,        # (k,)
    Py_ssize_t most_sweeps,
    double reduction,               # stop once the violation is this share of the first sweep's
    double[::1] params,             # (k,) in and out
    double[::1] residual,           # (n,) in and out: the gradient in the predictor, of sum 0
    double[::1] change,             # (n,) gains the change in x'b
    double[:, ::1] moments,         # (k, 2) work space
):
    """Minimize, with a free intercept. Give the first sweep's largest violation of optimality."""
    cdef Py_ssize_t n = x.shape[1], i, j, sweep
    cdef double total = 0.0, first = 0.0, worst, gradient, curvature, target, step, linear, square
    cdef const double* column
    with nogil:
        for i in range(n):
            total += weight[i]
        for j in range(columns.shape[0]):
            moments[j, 1] = -1.0
        for sweep in range(most_sweeps):
            worst = 0.0
            for j in range(columns.shape[0]):
                column = &x[columns[j], 0]
                gradient = dot(column, &residual[0], n)
                if params[j] == 0 and fabs(gradient) <= lasso[j]:
                    continue
                if moments[j, 1] < 0:
                    _moments(column, &weight[0], n, &linear, &square)
                    moments[j, 0] = linear / total
                    # The floor stops a column that is constant among the rows with weight.
                    moments[j, 1] = fmax(square - linear * linear / total, 1e-9 * total)
                curvature = moments[j, 1]
                target = gradient + curvature * params[j]
                if fabs(target) <= lasso[j]:
                    target = 0.0
                else:
                    target -= lasso[j] if target > 0 else -lasso[j]
                    target /= curvature + ridge[j]
                step, params[j] = target - params[j], target
                worst = fmax(worst, fabs(step) * (curvature + ridge[j]))
                _move(column, &weight[0], n, moments[j, 0], step, &residual[0], &change[0])
            if sweep == 0:
                first = worst
            if worst <= reduction * first:
                break
    return first


def add_columns(
    const double[:, ::1] x,         # (all columns, n)
    const Py_ssize_t[::1] columns,  # (k,)
    const double[::1] params,       # (k,)
    double[::1] out,                # (n,) gains params @ x[columns], without that copy
):
    cdef Py_ssize_t i, j
    cdef double factor
    cdef const double* column
    with nogil:
        for j in range(columns.shape[0]):
            column, factor = &x[columns[j], 0], params[j]
            for i in range(x.shape[1]):
                out[i] += factor * column[i]
