"""Keeping freed memory at hand for the next array."""

import numpy as np

LARGEST_KEPT = 31 * 2**20  # bytes; glibc raises its threshold no further than 32 MB


def reuse_freed_memory() -> None:
    """Have glibc serve arrays of up to some megabytes from its heap.

    At first it maps each anew, and returns it at once. The page faults then take as long as a fit's
    arithmetic. It stops that for sizes below the largest block freed so far, so one is freed here.
    The block is never touched, so this costs no memory, and with other allocators it does nothing.
    """
    np.empty(LARGEST_KEPT, dtype=np.uint8)
