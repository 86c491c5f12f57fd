"""`Surv` and `Interval`: the left side of a formula."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from statsurv._checks import choice, listing
from statsurv._typing import BoolArray, FloatArray
from statsurv.data import columns, labels
from statsurv.estimation.follow_up import RELATIVE_TIE

_TYPES = ("right", "counting", "interval2", "interval", "left", "mstate")
Label = Literal["cause", "mark"] | None


@dataclass(frozen=True, eq=False)
class Outcome:
    """The columns of an outcome by role, as they were given. The model reads and checks them."""

    kind: Literal["Surv", "Interval"]
    parts: dict[str, Any]
    censoring: str = "right"  # or R's "left" or "interval", which say what the status means

    def completed(self, parts: dict[str, pd.Series]) -> dict[str, pd.Series]:
        """Take the aligned parts, and give them the roles that models read."""
        if self.censoring != "right":
            return _as_interval(parts, self.censoring)
        if parts.keys() == {"time"}:
            return {**parts, "status": pd.Series(1, index=parts["time"].index, name="status")}
        return parts


def Surv(
    *columns: Any,
    time: Any = None,
    time2: Any = None,
    event: Any = None,
    status: Any = None,
    type: str | None = None,
) -> Outcome:
    """Describe exact or right-censored times.

    Call it as ``Surv(time, status)``, or as ``Surv(start, stop, status)`` for a row at risk on
    ``(start, stop]``: delayed entry, time-varying covariates or recurrent events.

    Parameters
    ----------
    *columns : array_like
        Times are numbers in any unit, or timedeltas, which are counted in days. The status is
        1 or True for an event and 0 or False for censoring. With competing risks it is the cause.
        A time alone means that all are events.
    time, time2, event : array_like, optional
        The same columns, by the names that they have in R.
    status : array_like, optional
        Another name for `event`.
    type : {"right", "counting", "interval2", "interval", "left", "mstate"}, optional
        As in R. ``Surv(left, right, type="interval2")`` is ``Interval(left, right)``.

    Examples
    --------
    >>> import statsurv as ss
    >>> outcome = ss.Surv([3, 1, 2], [0, 1, 1])
    >>> print(ss.TransformationModel(outcome, [1, 1, 0]).fit().params.round(4).item())
    -0.3466
    """
    kind = None if type is None else choice("type", type, _TYPES)
    rest, event = list(columns), status if event is None else event
    named = [rest.pop(0) if one is None and rest else one for one in (time, time2, event)]
    given = [one for one in named if one is not None]
    sizes = {"counting": [3], "interval": [3], "interval2": [2], "left": [2], "right": [1, 2]}
    if rest or named[0] is None or len(given) not in sizes.get(kind or "", [1, 2, 3]):
        raise TypeError(
            "Write Surv(time, status), Surv(start, stop, status) or Surv(left, right, "
            f"type='interval2'); got {len(given) + len(rest)} columns."
        )
    if kind == "interval2":
        return Interval(*given)
    roles = ("start", "stop", "status") if len(given) == 3 else ("time", "status")
    censoring = kind if kind in ("left", "interval") else "right"
    return Outcome("Surv", dict(zip(roles, given, strict=False)), censoring)


def _as_interval(parts: dict[str, pd.Series], censoring: str) -> dict[str, pd.Series]:
    """Read R's status: 0 right-censored, 1 exact, 2 left-censored, 3 in an interval."""
    first, *others, status = parts.values()
    code = 2 - _read_status(status) if censoring == "left" else columns.numbers(status, "event")
    problem = f"With type={censoring!r} the status must be known, and 0, 1, 2 or 3, but is not"
    columns.refuse(~np.isin(code, range(4)), status.index, problem, "Correct or remove those rows.")
    time = columns.times(first, "time")
    end = columns.times(others[0], "time2") if others else time
    problem = "Status 3 needs both ends of the interval, but one is missing"
    columns.refuse((code == 3) & np.isnan(time + end), status.index, problem, "Fill it in.")
    left, right = (
        np.where(code == 2, np.nan, time),
        np.choose(code.astype(int), [np.nan, time, time, end]),
    )
    return {
        "left": pd.Series(left, status.index, name=first.name),
        "right": pd.Series(right, status.index, name=[first, *others][-1].name),
    }


def Interval(left: Any, right: Any, cause: Any = None) -> Outcome:
    """Describe an event known to lie in ``(left, right]``.

    Parameters
    ----------
    left : array_like
        Last time seen event-free; 0 or NaN if the event preceded the first visit.
    right : array_like
        First time seen with the event. NaN or ``inf`` means right-censored at `left`, and the
        row is kept. Equal to `left` means an exact time.
    cause : array_like, optional
        The cause for `CompetingRisksModel`, or the mark for `ContinuousMarkModel`.

    Examples
    --------
    >>> import statsurv as ss
    >>> data = ss.datasets.load("bcdeter")
    >>> outcome = ss.Interval(data["left"], data["right"])
    >>> print(ss.TransformationModel(outcome, data[["chemo"]]).fit().params.round(3).item())
    0.819
    """
    parts = {"left": left, "right": right}
    return Outcome("Interval", parts if cause is None else {**parts, "cause": cause})


@dataclass
class Times:
    """An outcome as numbers, one for each row of the data. NaN marks a row with a part missing."""

    start: FloatArray | None  # from Surv(start, stop, status)
    left: FloatArray  # -inf if left-censored
    right: FloatArray  # inf if right-censored
    labels: pd.Series | None  # causes or marks


def read_times(parts: dict[str, pd.Series], label: Label, censored: Hashable) -> Times:
    """Check the aligned columns of an outcome. `label` says what its third column means."""
    if "left" in parts:
        return _read_interval(parts, label)
    if label == "mark":
        raise ValueError(
            "Write the outcome as Interval(left, right, mark), with left == right at exact times."
        )
    stop = _finite_times(parts.get("time", parts.get("stop")), "time")
    start = None
    if "start" in parts:
        start = _finite_times(parts["start"], "start")
        columns.refuse(
            stop <= start * (1 + RELATIVE_TIE),
            parts["stop"].index,
            f"stop must come after start, but {parts['stop'].name!r} <= {parts['start'].name!r}",
            "A row is at risk on (start, stop]. For two events on one day, or an event on the day "
            "of entry, add a fraction of a day to the later time. Otherwise correct those rows.",
        )
    status = parts["status"]
    if label is None:
        event = _read_status(status)
        stop[np.isnan(event)] = np.nan
        return Times(start, stop, np.where(event == 1, stop, np.inf), None)
    causes = columns.plain(status)
    return Times(start, stop, np.where(is_label(causes, censored), np.inf, stop), causes)


def is_label(given: pd.Series, value: Hashable) -> BoolArray:
    """Find a label, which may be NaN."""
    return (given.isna() if pd.isna(value) else given.isin([value])).to_numpy(dtype=bool)


def _finite_times(series: pd.Series, role: str) -> FloatArray:
    advice = "Give the last time at which the subject was observed."
    return columns.finite(columns.times(series, role), series, role, advice)


def _read_status(status: pd.Series) -> FloatArray:
    name = status.name if str(status.name).isidentifier() else f"Q({str(status.name)!r})"
    rule = f"status must be 0 (censored) or 1 (event), but column {status.name!r} holds"
    try:
        event = columns.numbers(status, "status", copy=False)
    except TypeError:
        found, rows = (
            status.dropna().unique(),
            columns.where(status.notna().to_numpy(), status.index),
        )
        guess = labels.likely_event(found)
        raise ValueError(
            f"{rule} {listing(found, 4)} in {rows}. "
            f"Say which is the event, as in Surv(time, {name} == {guess or '<its label>'!r}). For "
            "several causes, use CompetingRisksModel."
        ) from None
    other = (event != 0) & (event != 1) & ~np.isnan(event)
    if other.any():
        found = np.unique(event[other])
        advice = f"If {found[-1]:g} marks the event, write Surv(time, {name} == {found[-1]:g})."
        if (event == 0).any() or len(found) > 1:
            advice += (
                " For several causes, use CompetingRisksModel; for deaths that stop recurrent "
                "events, terminal=."
            )
        if (event == 0).any() and other.sum() < (event == 1).sum() / 20:
            advice = "Correct those rows. For several causes, use CompetingRisksModel."
        shown = ", ".join(f"{value:g}" for value in found[:4])
        columns.refuse(other, status.index, f"{rule} {shown}", advice)
    return event


def _read_interval(parts: dict[str, pd.Series], label: Label) -> Times:
    if label is None and "cause" in parts:
        raise ValueError(
            "This model takes Interval(left, right). For a cause use CompetingRisksModel, and "
            "for a continuous mark ContinuousMarkModel."
        )
    if label is not None and "cause" not in parts:
        raise ValueError(f"This model needs the {label}: write Interval(left, right, {label}).")
    lower = parts["left"]
    if (is_open := columns.numbers(lower, "left", copy=False) == -np.inf).any():
        lower = lower.mask(is_open)
    left, right = _finite_times(lower, "left"), columns.times(parts["right"], "right")
    index, names = parts["left"].index, (parts["left"].name, parts["right"].name)
    right[np.isnan(right)] = np.inf
    columns.refuse(
        left > right * (1 + RELATIVE_TIE),
        index,
        "left cannot exceed right, but {!r} > {!r}".format(*names),
        "Check the order of the columns. For a censored row, leave right missing.",
    )
    left[np.isnan(left) & np.isfinite(right)] = 0.0
    left[(left == 0) & (right > 0) & np.isfinite(right)] = -np.inf
    return Times(None, left, right, columns.plain(parts["cause"]) if label else None)
