"""Merging repeated measurements into long data."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from statsurv._checks import listing, warn
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.data import columns, frames
from statsurv.estimation.follow_up import RELATIVE_TIE


def to_long(
    subjects: Any,
    visits: Any,
    *,
    subject: Hashable,
    time: Hashable,
    end: Hashable = None,
    status: Hashable = None,
    entry: Hashable = None,
    censored: Hashable = 0,
) -> pd.DataFrame:
    """Merge repeated measurements into long data, in which covariates change from row to row.

    A measurement holds from just after its visit until the next one that is not missing. No value
    is ever carried backwards, since that would let the future explain the past.

    Parameters
    ----------
    subjects : DataFrame
        One row for each subject, with the outcome and the fixed covariates.
    visits : DataFrame
        One row for each subject and visit. A column that `subjects` has too takes its value from
        there until it is first measured.
    subject : str
        The column, in both frames, that identifies the subject.
    time : str
        The column of `visits` with the time since the start of follow-up. What was last measured
        at or before the start holds on the first row.
    end, status : str, optional
        The columns of `subjects` with an exact or right-censored outcome. Rows then get a
        ``stop``, only a subject's last row keeps its status, and visits from `end` on are left
        out. Omit both for an ``Interval`` outcome, which is repeated on each row.
    entry : str, optional
        The column of `subjects` with the time of delayed entry, at which the first row starts.
    censored : default 0
        The status that means no event.

    Returns
    -------
    DataFrame
        The columns of both frames and ``start``, in the order of `subjects` and then of time. Fit
        it as ``Surv(start, stop, status)``, or as ``Interval(left, right)`` with
        ``start="start"``; in both cases pass ``subject=``.

    Examples
    --------
    >>> import pandas as pd
    >>> import statsurv as ss
    >>> subjects = pd.DataFrame({"id": [1, 2], "days": [90, 40], "died": [1, 0]})
    >>> visits = pd.DataFrame({"id": [1, 1, 2, 2], "day": [0, 30, 0, 60], "cd4": [5, 3, 8, 7]})
    >>> ss.to_long(subjects, visits, subject="id", time="day", end="days", status="died")
       id  start  stop  days  died  day  cd4
    0   1    0.0  30.0    90     0    0    5
    1   1   30.0  90.0    90     1   30    3
    2   2    0.0  40.0    40     0    0    8
    """
    if (end is None) != (status is None):
        raise ValueError("Give both end= and status=, or neither for an Interval outcome.")
    subjects, visits = frames.as_frame(subjects, "subjects"), frames.as_frame(visits, "visits")
    made = ["start"] if end is None else ["start", "stop"]
    _check_names(subjects, visits, made, used=(time, end, entry))
    begin, finish = _follow_up(subjects, entry, end)
    owner, when = _read_visits(subjects, visits, subject, time)

    # Each subject gets a row before all its visits, which holds what `subjects` says.
    n = len(subjects)
    visit = np.flatnonzero((owner >= 0) & (when * (1 + RELATIVE_TIE) < finish[owner]))
    who, since = np.append(np.arange(n), owner[visit]), np.append(np.full(n, -np.inf), when[visit])
    order = np.lexsort((since, who))
    who, since, visit = who[order], since[order], np.append(np.full(n, -1), visit)[order]
    is_last = np.append(np.diff(who) != 0, True)
    keep = is_last | (np.roll(since, -1) > begin[who] * (1 + RELATIVE_TIE))

    long = subjects.take(who[keep]).reset_index(drop=True)
    measured = [name for name in visits if name not in (subject, time, end, status, entry)]
    if time not in subjects and time not in made:
        long[time] = visits[time].reset_index(drop=True).reindex(visit[keep]).array
    for name in measured:
        long[name] = _carry_forward(visits[name], subjects.get(name), who, visit, keep)
    start, is_last = np.maximum(since, begin[who])[keep], is_last[keep]
    spans = {"start": start, "stop": np.where(is_last, finish[who[keep]], np.roll(start, -1))}
    if status is not None:
        long[status] = _only_on_last(columns.column(long, status, "status="), is_last, censored)
    long = long.drop(columns=made, errors="ignore")
    for place, name in enumerate(made, start=long.columns.get_loc(subject) + 1):
        long.insert(place, name, spans[name])
    _warn_unmeasured(long, subject, measured)
    return long


def _check_names(
    subjects: pd.DataFrame, visits: pd.DataFrame, made: list[str], used: tuple[Hashable, ...]
) -> None:
    for label, frame in (("subjects", subjects), ("visits", visits)):
        if not frame.columns.is_unique:
            twice = frame.columns[frame.columns.duplicated()]
            raise ValueError(f"{label} has several columns named {listing(twice)}. Keep one.")
        for name in made:
            if name in frame and name not in used:
                raise ValueError(
                    f"to_long makes the column {name!r}, but {label} already has one. Rename it."
                )
    if not len(subjects):
        raise ValueError("subjects has no rows.")


def _follow_up(
    subjects: pd.DataFrame, entry: Hashable, end: Hashable
) -> tuple[FloatArray, FloatArray]:
    def read(name: Hashable, role: str, default: float) -> FloatArray:
        if name is None:
            return np.full(len(subjects), default)
        values = columns.times(columns.column(subjects, name, f"{role}="), role)
        problem = f"{role} must be a finite time, but column {name!r} is missing or infinite"
        columns.refuse(~np.isfinite(values), subjects.index, problem, "Fill it in, or drop them.")
        return values

    begin, finish = read(entry, "entry", 0.0), read(end, "end", np.inf)
    columns.refuse(
        finish <= begin * (1 + RELATIVE_TIE),
        subjects.index,
        f"Follow-up must end after it starts, but {end!r} does not",
        "A row is at risk on (start, stop]. Give them a short follow-up, such as half a day.",
    )
    return begin, finish


def _read_visits(
    subjects: pd.DataFrame, visits: pd.DataFrame, subject: Hashable, time: Hashable
) -> tuple[IntArray, FloatArray]:
    """Give each visit's row in `subjects`, or -1, and its time."""
    ids, seen = (columns.column(frame, subject, "subject=") for frame in (subjects, visits))
    for label, values in (("subjects", ids), ("visits", seen)):
        problem = f"Column {subject!r} of {label} is missing"
        columns.refuse(values.isna().to_numpy(), values.index, problem, "Fill it in.")
    problem = f"subjects must have one row for each subject, but {subject!r} repeats"
    advice = "Repeated measurements belong in visits."
    columns.refuse(ids.duplicated().to_numpy(), ids.index, problem, advice)
    owner = pd.Index(ids).get_indexer(pd.Index(seen))
    if (owner < 0).all():
        raise ValueError(
            f"No visit belongs to a subject: {subject!r} holds {listing(ids[:2])} in subjects and "
            f"{listing(seen[:2]) or 'nothing'} in visits. Give both the same type and spelling."
        )
    if (owner < 0).any():
        warn(
            f"Visits are left out, since their {subject!r} is not in subjects, in "
            f"{columns.where(owner < 0, visits.index)}."
        )
    when = columns.signed_times(columns.column(visits, time, "time="), "time")
    problem = f"A visit needs a finite time, but column {time!r} is missing or infinite"
    columns.refuse(~np.isfinite(when), visits.index, problem, "Fill it in, or drop those visits.")
    order = np.lexsort((when, owner))
    repeated = np.zeros(len(when), dtype=bool)
    together = np.diff(when[order]) <= RELATIVE_TIE * np.abs(when[order[1:]])
    repeated[order[1:]] = together & (np.diff(owner[order]) == 0)
    columns.refuse(
        repeated & (owner >= 0),
        visits.index,
        f"A subject has two visits at the same {time!r}",
        "Keep one, or average them.",
    )
    return owner, when


def _carry_forward(
    measured: pd.Series, initial: pd.Series | None, who: IntArray, visit: IntArray, keep: BoolArray
) -> pd.api.extensions.ExtensionArray:
    """Give each kept row the latest value that is not missing. `visit` is -1 before the first."""
    fresh = (visit < 0) | measured.notna().to_numpy()[visit]
    latest = visit[np.maximum.accumulate(np.where(fresh, np.arange(len(visit)), 0))][keep]
    if initial is None:
        return measured.reset_index(drop=True).reindex(latest).array
    pooled = pd.concat([measured, initial], ignore_index=True)
    return pooled.array.take(np.where(latest < 0, len(measured) + who[keep], latest))


def _only_on_last(status: pd.Series, is_last: BoolArray, censored: Hashable) -> pd.Series:
    kept = is_last | status.isna().to_numpy()  # an unknown outcome is unknown on every row
    if status.dtype.kind == "b" and censored == 0:
        return status.where(kept, False)
    labels = columns.plain(status.astype(object).dropna())
    if labels.dtype.kind == "O" and not labels.isin([censored]).any() and censored == 0:
        raise ValueError(
            f"Column {status.name!r} holds {listing(labels.unique(), 4)}. Say which label means "
            "no event, with censored=."
        )
    if labels.dtype.kind != "O" and censored == 0 and set(labels.unique()) == {1, 2}:
        warn(
            f"Column {status.name!r} holds only 1 and 2, and earlier rows get 0. If 1 means "
            "censored, pass censored=1."
        )
    if isinstance(status.dtype, pd.CategoricalDtype) and censored not in status.cat.categories:
        status = status.astype(object)
    return status.where(kept, censored)


def _warn_unmeasured(long: pd.DataFrame, subject: Hashable, measured: list[Hashable]) -> None:
    unknown = long[measured].isna()
    if unknown.any(axis=None):
        late = long.loc[unknown.any(axis=1), subject].unique()
        warn(
            f"{len(late)} subjects ({listing(late, 3)}) have no value of "
            f"{listing(unknown.columns[unknown.any()], 5)} at the start of follow-up. It is "
            "missing until their first measurement, and a fit that uses it drops those rows or "
            "subjects. Give a starting value in subjects, or start later with entry=."
        )
