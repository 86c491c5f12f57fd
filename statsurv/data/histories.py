"""Joining rows into subjects' histories."""

from dataclasses import replace

import numpy as np
import pandas as pd

from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.data import columns
from statsurv.data.levels import per_group
from statsurv.data.outcome import Times
from statsurv.estimation.follow_up import ORIGIN, RELATIVE_TIE, FollowUp, to_ticks


def after_follow_up(times: Times, start: FloatArray) -> BoolArray:
    """Find rows of interval-censored long data that begin when their covariates cannot matter."""
    end = np.where(np.isinf(times.right), times.left, times.right)
    return (start * (1 + RELATIVE_TIE) >= end) & (start > 0)


def join(
    times: Times,
    start: FloatArray | None,
    entry: FloatArray | None,
    subject: IntArray | None,
    stratum: IntArray,
    index: pd.Index,
    *,
    recurrent: bool,
    gaps: bool,
) -> tuple[FollowUp, IntArray | None]:
    """Order and check complete rows. Also return their order, or None if it is unchanged."""
    starts = times.start if times.start is not None else start
    late = [np.where(one > 0, one, -np.inf) for one in (starts, entry) if one is not None]
    clock, (left, right, *ticks) = _ticks(times, late)
    n, never = len(left), len(clock) - 1
    entered = ticks.pop() if entry is not None else np.zeros(n, dtype=np.intp)  # ORIGIN
    begin = ticks.pop() if starts is not None else entered
    if times.start is not None:
        entered = begin
    end = np.where(right == never, left, right)
    if entry is not None or times.start is not None:
        columns.refuse(
            (entered > end) | ((entered == end) & ((right != never) | (times.start is not None))),
            index,
            "A subject must enter before its event or exit, but entry or start is not earlier",
            "One that enters at t is not at risk at t. For an event on the day of entry, add a "
            "fraction of a day to its time. Otherwise correct those rows.",
        )
    if subject is None:
        rows = np.arange(n + 1, dtype=np.intp)
        np.maximum(left, entered, out=left)
        follow_up = FollowUp(
            clock, entered, left, right, stratum, rows, rows[:-1], entered, end, left == right
        )
        return follow_up, None

    key, order = subject * len(clock) + begin, None
    if (key[1:] < key[:-1]).any():
        order = np.argsort(key, kind="stable")
        subject, begin, entered, left, right, end, stratum = (
            one[order] for one in (subject, begin, entered, left, right, end, stratum)
        )
        index = index[order]
    is_first = np.diff(subject, prepend=-1) != 0
    first_row = np.append(np.flatnonzero(is_first), n)
    first, last = first_row[:-1], first_row[1:] - 1
    stratum = per_group(stratum, subject, first, index, "The stratum")
    if times.start is not None:
        event = left == right
        _check_counting_rows(begin, end, event, is_first, index, recurrent, gaps)
        spans = (begin[first], left[last], right[last])
        return FollowUp(clock, *spans, stratum, first_row, subject, begin, end, event), order

    columns.refuse(
        ~is_first & (begin == np.roll(begin, 1)) if start is not None else ~is_first,
        index,
        "Rows of one subject overlap",
        "Give each row its own start, by Surv(start, stop, status) or by start= with Interval. "
        "For several subjects in a cluster, pass groups= to fit() instead of subject=.",
    )
    left, right = (per_group(one, subject, first, index, "The outcome") for one in (left, right))
    entered = per_group(entered, subject, first, index, "entry")
    columns.refuse(
        is_first & (begin > entered[subject]),
        index,
        "Covariates are unknown from entry until a subject's first start",
        "Begin each subject's rows at 0, or pass entry= if its observation began later.",
    )
    stop = np.roll(begin, -1)
    stop[last] = end[last]
    left, event = np.maximum(left, entered), np.zeros(n, dtype=bool)
    event[last] = left == right
    follow_up = FollowUp(
        clock, entered, left, right, stratum, first_row, subject, begin, stop, event
    )
    return follow_up, order


def _ticks(times: Times, others: list[FloatArray]) -> tuple[FloatArray, list[IntArray]]:
    """Give the clock, and the ticks of left, right and the others."""
    exact = times.left == times.right  # sorted once, not twice
    inside = np.flatnonzero(np.isfinite(times.right) & ~exact)
    clock, (left, ends, *rest) = _number(times.left, times.right[inside], *others)
    right = np.where(exact, left, len(clock) - 1)
    right[inside] = ends
    return clock, [left, right, *rest]


def _number(*parts: FloatArray) -> tuple[FloatArray, list[IntArray]]:
    """Do as `to_ticks` does, but look whole numbers, such as days, up in a table without a sort."""
    first = parts[0]
    if (first[:16] == first[:16].round()).all():
        places = [np.maximum(part, -1.0) + 1 for part in parts]  # -inf has the place 0
        size = max(one.max(initial=0) for one in places) + 1
        if size <= 4 * len(first) and all((part == part.round()).all() for part in parts):
            places, used = [one.astype(np.intp) for one in places], np.zeros(int(size), dtype=bool)
            for one in places:
                used[one] = True
            used[0] = False
            tick = np.cumsum(used, dtype=np.intp)
            clock = np.concatenate([[-np.inf], np.flatnonzero(used) - 1.0, [np.inf]])
            return clock, [tick[one] for one in places]
    return to_ticks(*parts)


def _check_counting_rows(
    start: IntArray,
    stop: IntArray,
    event: BoolArray,
    is_first: BoolArray,
    index: pd.Index,
    recurrent: bool,
    gaps: bool,
) -> None:
    previous = np.roll(stop, 1)
    columns.refuse(
        ~is_first & (start < previous),
        index,
        "Rows of one subject overlap",
        "Each row must start where the one before it stops, or later. Check subject=.",
    )
    if not recurrent:
        columns.refuse(
            ~is_first & np.roll(event, 1),
            index,
            "A subject is followed on after its event",
            "For recurrent events use ProportionalRateModel, and for moves between states "
            "MultiStateModel with state=, the state in which each row is spent.",
        )
    if not gaps:
        columns.refuse(
            ~is_first & (start > previous),
            index,
            "This model needs each subject's whole history, but there is a gap before the start",
            "Fill the gaps, or fit a proportional hazards or rates model, which allows them.",
        )


def split(follow_up: FollowUp, begins: BoolArray, stratum: IntArray) -> FollowUp:
    """Cut histories of (start, stop] rows into pieces, each of which is taken as a subject.

    A piece begins at each marked row. `stratum` has a value for each row.
    """
    first_row = np.append(np.flatnonzero(begins), len(begins))
    first, last = first_row[:-1], first_row[1:] - 1
    end = follow_up.stop[last]
    return replace(
        follow_up,
        entry=follow_up.start[first],
        left=end,
        right=np.where(follow_up.event[last], end, follow_up.never),
        stratum=stratum[first],
        first_row=first_row,
        subject=np.cumsum(begins, dtype=np.intp) - 1,
    )


def looks_long(follow_up: FollowUp) -> bool:
    """Guess whether rows taken as separate subjects are pieces of longer histories."""
    late = follow_up.start != ORIGIN
    continued = np.isin(follow_up.start[late], follow_up.stop[~follow_up.event])
    adjacent = (follow_up.start[1:] == follow_up.stop[:-1]) & ~follow_up.event[:-1]
    enough = late.sum() >= 5 and not late.all()
    return bool(enough and (continued.all() or adjacent.sum() > late.sum() / 2))
