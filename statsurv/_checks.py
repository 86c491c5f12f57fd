"""Checks of scalar arguments, and warnings that point at the user's line."""

import sys
import warnings
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from pathlib import Path
from types import FrameType
from typing import Any

MEMORY_LIMIT = 2 * 2**30  # bytes in one requested table
_PACKAGE = str(Path(__file__).parent)


def listing(values: Iterable[Any], most: int = 12) -> str:
    """Quote values for a message."""
    plain = [value.item() if hasattr(value, "item") else value for value in values]
    more = f" and {len(plain) - most} more" if len(plain) > most else ""
    return ", ".join(map(repr, plain[:most])) + more


def suggestion(word: Any, valid: Iterable[Any], cutoff: float = 0.6) -> str:
    """Offer the valid word nearest to a misspelt one."""
    close = get_close_matches(str(word), [str(one) for one in valid], n=1, cutoff=cutoff)
    return f" Did you mean {close[0]!r}?" if close else ""


def choice(name: str, value: Any, valid: Collection[Any]) -> Any:
    """Return `value` if it is one of `valid`."""
    if not any(value is one or (isinstance(value, str | Real) and value == one) for one in valid):
        raise ValueError(f"{name} must be one of {listing(valid, 30)}, not {value!r}.")
    return value


def whole_number(name: str, value: Any, least: int) -> int:
    """Return `value` if it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return `value` if it is a finite number above zero."""
    number = float(value) if isinstance(value, Real) else float("nan")
    if not (0 < number < float("inf") or (or_zero and number == 0)):
        bound = "0 or more" if or_zero else "above 0"
        raise ValueError(f"{name} must be a finite number, {bound}, not {value!r}.")
    return number


def level(alpha: Any) -> float:
    """Return a significance level."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    return float(alpha)


def fits_in_memory(what: str, cells: float, advice: str) -> None:
    """Refuse a request for too many numbers, before any is allocated."""
    if 8 * cells > MEMORY_LIMIT:
        raise ValueError(
            f"{what} needs {8 * cells / 2**30:,.1f} GB of memory, and the limit is "
            f"{MEMORY_LIMIT / 2**30:g} GB. {advice}"
        )


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside this package."""
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)
