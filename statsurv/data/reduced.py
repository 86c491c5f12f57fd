"""Reduced data for one cause: an event of another cause counts as censoring at the last visit."""

from collections.abc import Hashable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from statsurv._checks import listing
from statsurv._typing import BoolArray
from statsurv.data import columns
from statsurv.data.outcome import is_label, read_times
from statsurv.data.source import Source
from statsurv.estimation.follow_up import RELATIVE_TIE

SUSPICIOUS = 10  # so many events, all found at the last visit, are no accident


@dataclass
class ReducedSource(Source):
    """The user's rows, with the outcome rewritten before any row is judged by it."""

    last_visit: Any = None
    cause: Hashable = None
    censored: Hashable = 0

    @classmethod
    def of(
        cls, source: Source, last_visit: Any, cause: Hashable, censored: Hashable
    ) -> "ReducedSource":
        given = {one.name: getattr(source, one.name) for one in fields(source) if one.init}
        given |= {"subset": None, "last_visit": last_visit, "cause": cause, "censored": censored}
        reduced = cls(**given)
        reduced.subset, reduced.whole = source.subset, source.whole
        return reduced

    def outcome(self, status: Any) -> tuple[dict[str, pd.Series], dict[Hashable, BoolArray]]:
        parts, hidden = super().outcome(status)
        times, index = read_times(parts, "cause", self.censored), self.frame.index
        labels, failed = times.labels, np.isfinite(times.right)
        assert labels is not None
        columns.refuse(
            failed & labels.isna().to_numpy(),
            index,
            f"reduced= needs every event's cause, but {labels.name!r} is missing",
            "Leave reduced= out and pass unknown=np.nan.",
        )
        own = failed & is_label(labels, self.cause)
        if not own.any():
            raise ValueError(
                f"cause= must name one of the causes that have events, "
                f"{listing(labels[failed].unique())}, not {self.cause!r}."
            )
        other, given = failed & ~own, self.column(self.last_visit, "reduced")
        visit = columns.times(given, "reduced")
        columns.refuse(
            other & ~(np.isfinite(visit) & (visit * (1 + RELATIVE_TIE) >= times.right)),
            index,
            f"The last planned visit, {given.name!r}, is missing or comes before the event",
            "Give it for every subject with an event of another cause.",
        )
        seen_once = np.isinf(times.left[failed]).all()  # then that visit is also the last
        at_event = (visit[other] == times.right[other]).all() and len(set(visit[other])) > 1
        if at_event and other.sum() >= SUSPICIOUS and not seen_once:
            raise ValueError(
                f"reduced= needs the last visit that was planned, but {given.name!r} is where "
                "each event was seen. Censoring there would bias the fit."
            )
        if "left" in parts:
            changes: dict[str, Any] = {"left": visit, "right": np.nan}
        else:
            changes = {"time" if "time" in parts else "stop": visit}
            parts["status"] = labels.astype(object).mask(other, self.censored)
        for role, value in changes.items():
            values = np.where(other, value, columns.times(parts[role], role))
            parts[role] = pd.Series(values, index, name=parts[role].name)
        return parts, hidden
