"""Choosing the points at which a baseline may jump."""


def stab(
    const Py_ssize_t[::1] latest,  # (points,) the last left end among intervals that end here; or -1
    unsigned char[::1] chosen,     # (points,) gains the fewest points that meet every interval
):
    cdef Py_ssize_t j, last = -1
    with nogil:
        for j in range(latest.shape[0]):
            if chosen[j] or last <= latest[j] != -1:
                chosen[j], last = True, j


def add_steepest(
    const double[::1] gradient,  # (points,)
    unsigned char[::1] chosen,   # (points,) gains each gap's point of largest positive gradient
):
    cdef Py_ssize_t j, best = -1
    cdef double largest = 0
    with nogil:
        for j in range(gradient.shape[0]):
            if chosen[j]:
                if best >= 0:
                    chosen[best] = True
                best, largest = -1, 0
            elif gradient[j] > largest:
                best, largest = j, gradient[j]
        if best >= 0:
            chosen[best] = True
