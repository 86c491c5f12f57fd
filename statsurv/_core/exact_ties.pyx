"""The recursion behind the exact partial likelihood for tied events.

Among the subsets of k rows of a risk set, give each a probability in proportion to the product of
its risks. For each k the recursion holds the ratio of their total to that for k - 1, and the mean
and covariance of their summed covariates. A new row turns each into a mixture of two, so nothing
can overflow or cancel.
"""

from libc.math cimport log


def subset_moments(
    const double[::1] risk,          # (n,) in the order in which rows join the risk set
    const double[:, ::1] x,          # (n, p)
    const Py_ssize_t[::1] size,      # (n,) the largest k that is needed, from this row on
    const unsigned char[::1] fresh,  # (n,) the row begins a new risk set
    const Py_ssize_t[::1] tied,      # (n,) the events of the risk set that this row completes, or 0
    double[::1] ratio,               # (largest k + 1,) work space
    double[:, ::1] mean,             # (largest k + 2, p) work space
    double[:, :, ::1] covariance,    # (largest k + 1, p, p) work space
    double[::1] total_mean,          # (p,) added to
    double[:, ::1] total_covariance, # (p, p) its lower triangle is added to
):
    """Sum the moments over the completed risk sets, and return the sum of their log totals."""
    cdef Py_ssize_t i, k, a, b, top = 0, p = x.shape[1]
    cdef double r, q, spread, log_total = 0.0
    cdef double[::1] gap = mean[mean.shape[0] - 1]
    with nogil:
        for i in range(risk.shape[0]):
            r = risk[i]
            top = (0 if fresh[i] else top) + 1
            if top <= size[i]:
                ratio[top] = 0.0  # no subset was this large
            else:
                top = size[i]
            for k in range(top, 0, -1):
                q = r / (ratio[k] + r)  # the probability that the subset holds the new row
                spread = q * (1 - q)
                for a in range(p):
                    gap[a] = mean[k - 1, a] + x[i, a] - mean[k, a]
                    mean[k, a] += q * gap[a]
                    for b in range(a + 1):
                        covariance[k, a, b] += (
                            q * (covariance[k - 1, a, b] - covariance[k, a, b])
                            + spread * gap[a] * gap[b]
                        )
                ratio[k] += r
                if k > 1:
                    ratio[k] *= ratio[k - 1] / (ratio[k - 1] + r)
            k = tied[i]
            for a in range(k):
                log_total += log(ratio[a + 1])
            if k:
                for a in range(p):
                    total_mean[a] += mean[k, a]
                    for b in range(a + 1):
                        total_covariance[a, b] += covariance[k, a, b]
    return log_total
