"""From a formula to groups, and to the kind of event that ends each row."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsurv._checks import listing
from statsurv._saved import saved
from statsurv._typing import IntArray
from statsurv.data import columns
from statsurv.data.causes import Causes, read_causes
from statsurv.data.formula import syntax
from statsurv.data.reading import Needs, Options, read_sample
from statsurv.data.recurrences import read_terminal
from statsurv.data.sample import Sample
from statsurv.data.source import Source
from statsurv.data.states import States, read_histories
from statsurv.estimation.nonparametric.risk_table import NO_EVENT, Kinds

MANY_GROUPS = 20  # fewer are plausible whatever their size


@saved("survfit-events")
@dataclass(frozen=True)
class Events:
    """What ends each row of a sample. Without `causes` or `states`, the events recur."""

    kinds: Kinds
    kind: IntArray  # or NO_EVENT; for an interval, the event is in the subject's last row
    state: IntArray  # in which the row is spent, as `kinds` numbers them
    causes: Causes | None = None
    states: States | None = None
    position: IntArray | None = None  # of each of `states` among the states of `kinds`

    @property
    def is_recurrent(self) -> bool:
        return self.causes is None and self.states is None

    @property
    def compete(self) -> bool:
        return self.causes is not None and len(self.causes.labels) > 1


def read_groups(source: Source, options: dict[str, Any]) -> list[pd.Series]:
    """Evaluate each factor of the right side, as labels."""
    special = source.options(options)
    assert isinstance(source.main, list)
    codes = dict.fromkeys(code for term in source.main for code in term)
    if "offset" in special:
        raise ValueError("survfit does not take offset(): it fits no covariates.")
    if "strata" not in special:
        return [source.evaluate(code).rename(_name(source, code)) for code in codes]
    if codes:
        raise ValueError(
            "strata() beside other groups is ambiguous in survfit. For a curve in each stratum "
            "write the column's plain name; for a stratified test, use test(strata=...)."
        )
    return source.columns(special["strata"], "strata")


def _name(source: Source, code: str) -> Hashable:
    """Call ``C(arm, ...)`` by its column, and ``I(age > 60)`` by what it holds."""
    variables, function = source.variables([code]), syntax.function_name(code)
    if function in ("C", "factor", "Q") and len(variables) == 1:
        return variables[0] if function == "Q" else _name(source, syntax.arguments(code)[0])
    return syntax.label(syntax.arguments(code)[0] if function == "I" else code)


def check_groups(sample: Sample) -> None:
    """Refuse a right side that gives nearly every subject its own curve."""
    strata = sample.schema.strata
    if strata is not None and len(strata.labels) > max(MANY_GROUPS, sample.count() / 2):
        raise ValueError(
            f"The right side names groups, but {listing(strata.names)} gives "
            f"{len(strata.labels):,} of them for {sample.count():,} subjects. Cut a continuous "
            "variable first, as with pandas.qcut, or fit a regression model."
        )


def read_first_events(
    source: Source, options: Options, censored: Hashable
) -> tuple[Sample, Events]:
    """Read one event a subject, of one cause or of several."""
    parts, _ = source.outcome(options.status)
    third = parts.get("status", parts.get("cause"))
    has_causes = third is not None and ("left" in parts or not _is_indicator(third, censored))
    is_long = "start" in parts and options.subject is not None  # later events are refused below
    needs = Needs("cause" if has_causes else None, censored, recurrent=is_long, gaps=True)
    sample = read_sample(source, {"": "1"} if "left" in parts else {}, options, needs)
    follow_up = sample.follow_up
    if follow_up.is_long:
        columns.refuse(
            follow_up.event & sample.histories.is_followed,
            sample.frame.index,
            "A subject is followed on after an event",
            "For the mean number of events pass recurrent=True; for moves between states, state=.",
        )
    if has_causes:
        causes, code = read_causes(sample, censored)
    else:
        failed = ~follow_up.censored
        causes, code = Causes([1], [sample.count(failed)], 0), np.where(failed, 0, NO_EVENT)
    kind = np.full(follow_up.n_rows, NO_EVENT, dtype=np.intp)
    kind[follow_up.last_row] = np.maximum(code, NO_EVENT)
    return sample, Events(Kinds.of_causes(len(causes.labels)), kind, np.zeros_like(kind), causes)


def _is_indicator(status: pd.Series, censored: Hashable) -> bool:
    status = columns.plain(status)
    if pd.isna(censored) or censored != 0 or status.dtype.kind not in "bif":
        return False
    values = status.to_numpy()
    return not ((values != 0) & (values != 1) & ~np.isnan(values)).any()


def read_recurrences(
    source: Source, options: Options, censored: Hashable, terminal: Any
) -> tuple[Sample, Events]:
    """Read recurrent events, and the deaths that stop them."""
    if "start" not in source.outcome(options.status)[0] or options.subject is None:
        raise ValueError(
            "recurrent=True needs Surv(start, stop, event), with a row for each stretch between "
            "events, and subject= to join the rows."
        )
    sample = read_sample(source, {}, options, Needs("cause", censored, recurrent=True, gaps=True))
    follow_up, dies = sample.follow_up, read_terminal(sample, terminal)
    kind = np.where(follow_up.event, dies, NO_EVENT).astype(np.intp)
    return sample, Events(Kinds.of_recurrences(), kind, np.zeros_like(kind))


def read_transitions(
    source: Source, options: Options, censored: Hashable, state: Any
) -> tuple[Sample, Events]:
    """Read multi-state histories."""
    sample, histories = read_histories(source, {}, options, state, censored)
    states = histories.states
    is_occupied = np.bincount(histories.state, minlength=len(states.labels)) > 0
    position = np.argsort(np.argsort(~is_occupied, kind="stable"))
    origin, target = (position[list(ends)] for ends in zip(*states.transitions, strict=True))
    leaves = np.ones(len(origin), dtype=bool)
    kinds = Kinds(origin, target, leaves, len(position), int(is_occupied.sum()))
    return sample, Events(
        kinds, histories.transition, position[histories.state], None, states, position
    )
