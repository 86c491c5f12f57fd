"""Progress bars that appear unasked, for long work in a terminal or notebook."""

import sys
import threading
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")
QUIET_SECONDS = 0.5  # of one pass, of which a fit takes many


def is_watched() -> bool:
    """Tell whether someone would see a bar."""
    return sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)


def slowly(items: Sequence[Item], label: str = "Terms in time, row by row") -> Iterator[Item]:
    """Run through the items, with a bar from the moment that they prove slow."""
    shown = is_watched() and threading.current_thread() is threading.main_thread()
    deadline = time.monotonic() + QUIET_SECONDS
    for done, item in enumerate(items):
        if shown and time.monotonic() >= deadline:
            from tqdm.auto import tqdm

            yield from tqdm(items[done:], label, len(items), initial=done, leave=False)
            return
        yield item
