"""Reading what is asked of `survfit`'s results: which curve, which test, and their names."""

from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from statsurv._checks import choice
from statsurv._typing import IntArray
from statsurv.data import columns
from statsurv.data.levels import encode
from statsurv.data.sample import Sample
from statsurv.models.survfit.reading import Events


@dataclass(frozen=True)
class Curve:
    """One of each group's curves: a state of the estimator, and its key in a tidy frame."""

    state: int
    key: dict[str, Any]

    @property
    def label(self) -> str:
        words = (v if isinstance(v, str) else f"{k.capitalize()} {v}" for k, v in self.key.items())
        return "".join(words)


def curves(
    events: Events, which: str | None, cause: Hashable, state: Hashable, *, or_area: bool = False
) -> tuple[str, list[Curve]]:
    """Give `which` with its default filled in, and the curves that it means."""
    areas = ("rmst",) if or_area else ()
    if state is not None and events.states is None:
        raise ValueError("state= applies to multi-state histories: pass state= to survfit too.")
    if cause is not None and events.causes is None:
        raise ValueError("cause= applies to competing risks, and not to states or recurrences.")
    if events.states is not None:
        assert events.position is not None
        labels = events.states.labels
        codes = range(len(labels)) if state is None else [events.states.find(state)]
        chosen = [Curve(int(events.position[code]), {"state": labels[code]}) for code in codes]
        return choice("which", which or "state", ("state", *areas)), chosen
    if events.causes is None:
        if which == "rmst":
            raise ValueError("Recurrent events have no restricted mean. Use their mean count.")
        which = choice("which", which or "mean", ("mean", "survival"))
        return which, [Curve(int(which == "mean"), {})]
    default = "cif" if events.compete or cause is not None else "survival"
    which = choice("which", which or default, ("survival", "cif", *areas))
    if which == "survival" and cause is not None:
        raise ValueError("which='survival' is free of every cause. For one cause, ask for 'cif'.")
    if which != "cif" and cause is None:
        return which, [Curve(0, {})]
    labels = events.causes.labels
    codes = range(len(labels)) if cause is None else [events.causes.find(cause)]
    return which, [Curve(k + 1, {"cause": labels[k]} if events.compete else {}) for k in codes]


def for_quantiles(events: Events, cause: Hashable) -> Curve:
    if events.causes is None:
        raise ValueError(
            "Quantiles describe the time to a first event, and these subjects have several. Use "
            "summary_frame(), or fit the first event alone."
        )
    return curves(events, "survival" if cause is None else "cif", cause, None)[1][0]


def for_test(events: Events, rho: Any, cause: Hashable) -> int | None:
    """Check a test's options, and give the code of its cause."""
    if events.states is not None:
        raise ValueError(
            "Multi-state histories have no log-rank test. Compare a state's probability or the "
            "time spent in it with contrast(), or the transitions with MultiStateModel."
        )
    if isinstance(rho, bool) or not isinstance(rho, Real) or not np.isfinite(float(rho)):
        raise ValueError(f"rho must be a finite number, not {rho!r}.")
    if rho and events.is_recurrent:
        raise ValueError("rho= weights by survival, and does not apply to recurrent events.")
    return None if cause is None else curves(events, "cif", cause, None)[1][0].state - 1


def read_strata(sample: Sample, strata: Any) -> IntArray:
    """Code a test's strata, for each row of the sample."""
    codes, _ = encode([one.iloc[sample.position] for one in sample.columns(strata, "strata")])
    advice = "Drop those rows before calling survfit, so that the curves and the test agree."
    columns.refuse(codes < 0, sample.frame.index, "strata is missing", advice)
    return np.ascontiguousarray(codes, dtype=np.intp)


def event_names(events: Events) -> list[str]:
    """Head the column that counts each kind of event."""
    if events.states is not None:
        return events.states.names
    if events.causes is None:
        return ["events", "deaths"] if (events.kind == 1).any() else ["events"]
    return [f"cause {one}" for one in events.causes.labels] if events.compete else ["events"]


def method(events: Events, sample: Sample) -> str:
    if events.is_recurrent:
        return "Ghosh-Lin mean count" if (events.kind == 1).any() else "Nelson-Aalen mean count"
    if sample.follow_up.interval_censored.any():
        return "Joint NPMLE" if events.compete else "Turnbull estimate"
    return f"{'Aalen-Johansen' if events.compete or events.states else 'Kaplan-Meier'} estimate"


def axis_label(events: Events, which: str) -> str:
    if which == "survival":
        return "Event-free probability" if events.compete else "Survival probability"
    names = {"cif": "Cumulative incidence", "mean": "Mean number of events"}
    return names.get(which, "Probability in state")
