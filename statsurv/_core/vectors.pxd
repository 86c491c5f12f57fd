# Inline arithmetic that the kernels share.

cdef enum:
    LANES = 8  # separate partial sums, which the compiler may keep in vector registers


cdef inline double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    cdef double lanes[LANES]
    cdef Py_ssize_t i, lane
    cdef double total = 0.0
    for lane in range(LANES):
        lanes[lane] = 0.0
    for i in range(n // LANES):
        for lane in range(LANES):
            lanes[lane] += a[i * LANES + lane] * b[i * LANES + lane]
    for i in range(n - n % LANES, n):
        total += a[i] * b[i]
    for lane in range(LANES):
        total += lanes[lane]
    return total
