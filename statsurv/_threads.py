"""Keeping BLAS to one thread while statsurv computes."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import LibController, ThreadpoolController

_limited = threading.Lock()


@cache
def _libraries() -> list[LibController]:
    import scipy.linalg  # noqa: F401 (loads SciPy's own BLAS, so that it is found)

    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS, unless an enclosing or a concurrent call already does.

    The matrices are thin, so threads gain nothing, and NumPy's and SciPy's pools spin against each
    other, which can triple the time. BLAS also rounds differently on different numbers of threads.
    Some libraries keep the limit for each thread, so the one that sets it must also lift it.
    """
    if not _limited.acquire(blocking=False):
        yield
        return
    before = []
    try:
        for library in _libraries():
            before.append((library, library.get_num_threads()))
            library.set_num_threads(1)
        yield
    finally:
        for library, threads in reversed(before):
            library.set_num_threads(threads)
        _limited.release()
