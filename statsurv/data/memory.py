"""Refusing design matrices that would exhaust the memory, before they are allocated."""

import os
from contextlib import suppress
from pathlib import Path

from statsurv._checks import fits_in_memory

FIT_COPIES = 6  # of the design matrix that a fit may hold at once, such as sorted and centred ones
EXPANDED = 50  # columns for each variable, beyond which a matrix dwarfs the data that it came from
EXPANDED_LIMIT = 4 * 2**30
_ALWAYS_FITS = 2**27  # bytes, for which the system is not asked


def check_levels(code: str, n_levels: int, n_rows: int) -> None:
    """Refuse a factor with too many levels, before its contrasts are made."""
    what = f"The term {code!r}, with {n_levels:,} levels,"
    advice = "Merge levels, or pass it as strata=."
    fits_in_memory(what, n_levels * max(n_rows, n_levels), advice)
    _check_copies(what, n_rows, n_levels, 1, advice)


def check_matrix(n_rows: int, width: int) -> None:
    """Refuse a matrix for new rows."""
    what = f"A matrix of {n_rows:,} rows by {width:,} columns"
    fits_in_memory(what, n_rows * width, "Use fewer.")


def check_fit(n_rows: int, width: int, n_variables: int) -> None:
    """Refuse a design matrix that the fit could not hold, with its copies."""
    what = f"A fit of {n_rows:,} rows by {width:,} columns"
    _check_copies(what, n_rows, width, n_variables, "Use fewer.")


def _check_copies(what: str, n_rows: int, width: int, n_variables: int, advice: str) -> None:
    needed = 8 * FIT_COPIES * width * (n_rows + min(width, n_rows))  # no square of a wide design
    if needed <= _ALWAYS_FITS:
        return
    limit = min(_available(), EXPANDED_LIMIT if width > EXPANDED * n_variables else float("inf"))
    if needed > limit:
        raise ValueError(
            f"{what} needs about {needed / 2**30:,.1f} GB of memory with its working copies, and "
            f"the limit is {limit / 2**30:,.1f} GB. {advice}"
        )


def _available() -> float:
    """Give the bytes that this process could still take, as far as the system tells."""
    limits = [float("inf")]
    with suppress(AttributeError, ImportError, OSError, ValueError):
        import resource

        page = os.sysconf("SC_PAGE_SIZE")
        limits.append(os.sysconf("SC_PHYS_PAGES") * page)
        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(cap)
            limits.append(cap - page * int(Path("/proc/self/statm").read_text().split()[0]))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
