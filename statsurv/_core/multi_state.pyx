"""The product integral of transition hazards, and its derivatives.

Jump j moves probability from state origin[j] to target[j]. The jumps first[s] <= j < first[s + 1]
make step s. They act at once, and those of one origin are neighbours.

What is read at a time is `level` times the probabilities, less each move times its `when`. With
level 1 and `when` 0 that is the probabilities. With both as times, it is their integral.
"""


cdef inline void _probabilities(
    const double* hazard,
    const Py_ssize_t[::1] cell,
    const double[::1] spread,
    const Py_ssize_t[::1] origin,
    const Py_ssize_t[::1] first,
    Py_ssize_t begin,
    Py_ssize_t end,
    double* moving,  # out: each jump's probability, given its origin
    double* excess,  # out: what divided it, so that no more leave a state than are in it
) noexcept nogil:
    cdef Py_ssize_t step, j, k, run
    cdef double total
    for j in range(first[begin], first[end]):
        moving[j] = hazard[cell[j]] / (1.0 + spread[j] * hazard[cell[j]])
        excess[j] = 1.0
    for step in range(begin, end):
        run, total = first[step], 0.0
        for j in range(first[step], first[step + 1]):
            if origin[j] != origin[run]:
                run, total = j, 0.0
            total += moving[j]
            if total > 1.0 and (j + 1 == first[step + 1] or origin[j + 1] != origin[j]):
                for k in range(run, j + 1):
                    moving[k], excess[k] = moving[k] / total, total


cdef inline void _advance(
    Py_ssize_t low,
    Py_ssize_t high,
    const Py_ssize_t* origin,
    const Py_ssize_t* target,
    const double* moving,
    double* before,  # out: the probability of each jump's origin, before the step
    double* occupied,
) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(low, high):
        before[j] = occupied[origin[j]]
    for j in range(low, high):
        occupied[origin[j]] -= before[j] * moving[j]
        occupied[target[j]] += before[j] * moving[j]


def occupy(
    const double[:, ::1] hazard,  # (curves, cells)
    const Py_ssize_t[::1] cell,  # (jumps,) each one's column of `hazard`
    const double[::1] spread,  # (jumps,) a hazard h moves the share h / (1 + spread × h)
    const Py_ssize_t[::1] origin,
    const Py_ssize_t[::1] target,
    const Py_ssize_t[::1] first,  # (steps + 1,)
    const double[::1] when,  # (jumps,)
    const Py_ssize_t[::1] begin,  # (curves,) the steps before each one's entry
    const Py_ssize_t[::1] until,  # (times,) the steps up to each time, rising
    const double[:, ::1] level,  # (curves, times)
    Py_ssize_t start,  # the state at entry
    double[:, ::1] work,  # (5, at least the jumps and the states)
    double[:, :, ::1] out,  # (curves, times, states)
):
    """Run the product forwards, and read every state at each time."""
    cdef Py_ssize_t i, t, s, j, step, reached, end = until[until.shape[0] - 1]
    cdef double* moving = &work[0, 0]
    cdef double* before = &work[2, 0]
    cdef double* occupied = &work[3, 0]
    cdef double* moment = &work[4, 0]
    cdef bint is_timed = False
    with nogil:
        for j in range(when.shape[0]):
            is_timed |= when[j] != 0.0
        for i in range(hazard.shape[0]):
            reached = min(begin[i], end)
            _probabilities(
                &hazard[i, 0], cell, spread, origin, first, reached, end, moving, &work[1, 0]
            )
            for s in range(out.shape[2]):
                occupied[s], moment[s] = s == start, 0.0
            for t in range(until.shape[0]):
                for step in range(reached, until[t]):
                    _advance(
                        first[step], first[step + 1], &origin[0], &target[0], moving, before,
                        occupied,
                    )
                if is_timed:
                    for j in range(first[reached], first[until[t]]):
                        moment[origin[j]] -= when[j] * before[j] * moving[j]
                        moment[target[j]] += when[j] * before[j] * moving[j]
                reached = max(reached, until[t])
                for s in range(out.shape[2]):
                    out[i, t, s] = level[i, t] * occupied[s] - moment[s]


def differentiate(
    const double[:, ::1] hazard,  # these arguments are those of `occupy`
    const Py_ssize_t[::1] cell,
    const double[::1] spread,
    const Py_ssize_t[::1] origin,
    const Py_ssize_t[::1] target,
    const Py_ssize_t[::1] first,
    const double[::1] when,
    const Py_ssize_t[::1] begin,
    const Py_ssize_t[::1] until,
    const double[:, ::1] level,
    Py_ssize_t start,
    const double[::1] wanted,  # (states,) the weights of a sum over the states
    double[:, ::1] work,
    double[:, :, ::1] out,  # (curves, times, cells) zeros in
):
    """Differentiate that sum in each hazard, by running the product backwards from each time."""
    cdef Py_ssize_t i, t, s, j, k, step, entered, end = until[until.shape[0] - 1]
    cdef double* moving = &work[0, 0]
    cdef double* excess = &work[1, 0]
    cdef double* before = &work[2, 0]
    cdef double* worth = &work[3, 0]  # what later moves add, for each unit in a state
    cdef double* gain = &work[4, 0]  # of each unit that a jump moves
    cdef double own, damped
    with nogil:
        for i in range(hazard.shape[0]):
            entered = min(begin[i], end)
            _probabilities(&hazard[i, 0], cell, spread, origin, first, entered, end, moving, excess)
            for s in range(wanted.shape[0]):
                worth[s] = s == start
            for step in range(entered, end):
                _advance(
                    first[step], first[step + 1], &origin[0], &target[0], moving, before, worth
                )
            for t in range(until.shape[0]):
                for s in range(wanted.shape[0]):
                    worth[s] = 0.0
                for step in range(until[t] - 1, entered - 1, -1):
                    for j in range(first[step], first[step + 1]):
                        gain[j] = worth[target[j]] - worth[origin[j]] + (level[i, t] - when[j]) * (
                            wanted[target[j]] - wanted[origin[j]]
                        )
                    for j in range(first[step], first[step + 1]):
                        worth[origin[j]] += moving[j] * gain[j]
                        own = gain[j]
                        if excess[j] > 1.0:  # all leave, so one jump gains what the others lose
                            for k in range(first[step], first[step + 1]):
                                if origin[k] == origin[j]:
                                    own -= moving[k] * gain[k]
                        damped = 1.0 + spread[j] * hazard[i, cell[j]]
                        out[i, t, cell[j]] = before[j] * own / (excess[j] * damped * damped)
