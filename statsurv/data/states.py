"""Multi-state histories: the state in which each row is spent, and the move that ends it."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from statsurv._checks import listing, suggestion
from statsurv._saved import saved
from statsurv._typing import BoolArray, IntArray
from statsurv.data import columns
from statsurv.data.labels import check_labels
from statsurv.data.levels import factorize
from statsurv.data.outcome import is_label, read_times
from statsurv.data.reading import Needs, Options, read_sample
from statsurv.data.sample import Sample
from statsurv.data.source import Source
from statsurv.estimation.follow_up import RELATIVE_TIE

NO_TRANSITION = -1


@saved("states")
@dataclass(frozen=True)
class States:
    """The states, and the transitions that occur. It describes no subject."""

    labels: list[Any]  # a state's code is its position
    transitions: list[tuple[int, int]]  # (from, to), sorted
    events: list[int]  # of each transition, with frequency weights
    initial: int  # the state in which most subjects begin

    @property
    def names(self) -> list[str]:
        """What each transition is called: ``well_to_ill``."""
        return [f"{self.labels[origin]}_to_{self.labels[to]}" for origin, to in self.transitions]

    def table(self) -> pd.DataFrame:
        """Count the transitions, from each state that has some to each that they reach."""
        counts = np.zeros((len(self.labels),) * 2, dtype=int)
        counts[tuple(zip(*self.transitions, strict=True))] = self.events
        labels = pd.Index(self.labels, tupleize_cols=False)
        table = pd.DataFrame(counts, labels.rename("from"), labels.rename("to"))
        return table.loc[counts.any(axis=1), counts.any(axis=0)]

    def find(self, label: Any, option: str = "state=") -> int:
        """Give the code of a label that the user named in `option`."""
        if isinstance(label, Hashable) and not pd.isna(label) and label in self.labels:
            return self.labels.index(label)
        raise ValueError(
            f"{option} must be one of the states {listing(self.labels)}, not "
            f"{listing([label])}.{suggestion(label, self.labels)}"
        )


@saved("state-histories")
@dataclass(frozen=True)
class Histories:
    """The states of a sample's rows, in its order."""

    states: States
    state: IntArray  # in which the row is spent
    transition: IntArray  # that ends it: a position in `states.transitions`, or NO_TRANSITION


def read_histories(
    source: Source,
    equations: Mapping[str, Any],
    options: Options,
    state: Any,
    censored: Hashable = 0,
) -> tuple[Sample, Histories]:
    """Do as `read_sample` does for ``Surv(start, stop, to)``, and check each subject's path.

    A row that ends in `censored`, or in its own state, has no transition. A subject may be out of
    observation for a while, and may then return in any state.
    """
    parts, _ = source.outcome(options.status)
    if "left" in parts:
        raise ValueError(
            "state= needs exact times: write Surv(start, stop, to). For a first event in an "
            "interval, use Interval(left, right, cause) with CompetingRisksModel or survfit."
        )
    if "start" in parts and options.subject is None:
        raise ValueError("state= describes histories, and needs subject= to join their rows.")
    if "start" in parts:
        _refuse_overlap(parts, source.column(options.subject, "subject"), censored)
    needs = Needs("cause", censored, recurrent=True, gaps=True)
    sample = read_sample(source, equations, options, needs)
    assert sample.labels is not None
    follow_up, spent = sample.follow_up, source.column(state, "state").iloc[sample.position]
    _refuse(sample, columns.is_missing(spent), f"has no {spent.name!r} on a row", "Fill it in.")
    _refuse(
        sample,
        follow_up.event & sample.labels.isna().to_numpy(),
        f"has no {sample.labels.name!r} on a row",
        "If a missing value means that no transition was seen, pass censored=np.nan.",
    )
    labels, origin, target = _encode(spent, sample.labels, follow_up.event)
    moves = origin != target
    if moves.all():
        _check_censored_label(sample.labels, censored)
    if not moves.any():
        raise ValueError(
            f"There are no transitions: {sample.labels.name!r} never differs from {spent.name!r}."
        )
    _check_paths(sample, labels, origin, target, censored)
    sample = replace(sample, follow_up=replace(follow_up, event=moves))
    return sample, _histories(sample, labels, origin, target, _declared_order(spent, sample.labels))


def _encode(
    spent: pd.Series, to: pd.Series, event: BoolArray
) -> tuple[list[Any], IntArray, IntArray]:
    """Code both columns alike. A row without an event ends in its own state."""
    (origin, sources), (reached, targets) = factorize(spent), factorize(to[event])
    found = [_whole(label) for label in (*sources.tolist(), *targets.tolist())]
    code = {label: number for number, label in enumerate(dict.fromkeys(found))}
    if len({isinstance(label, Real) for label in code}) > 1:
        raise ValueError(
            f"{spent.name!r} and {to.name!r} must name the states alike, but hold "
            f"{listing(sources, 4)} and {listing(targets, 4)}. Name the label for no transition "
            "with censored=."
        )
    if any(isinstance(label, float) for label in code):
        raise ValueError(
            f"States should be whole numbers or names, but {spent.name!r} and {to.name!r} hold "
            f"{listing(code, 4)}. Check state=, and the order of the outcome's columns."
        )
    check_labels(code, to.name)
    target = origin.copy()
    target[event] = np.array([code[label] for label in found[len(sources) :]])[reached]
    return list(code), origin, target


def _whole(label: Any) -> Any:
    return int(label) if isinstance(label, bool | float) and float(label).is_integer() else label


def _check_censored_label(to: pd.Series, censored: Hashable) -> None:
    """With nobody censored, make sure that the label for censoring is not taken for a state."""
    if not (pd.isna(censored) or is_label(to, censored).any() or to.dtype.kind in "if"):
        raise ValueError(
            f"Column {to.name!r} holds {listing(to.unique())}, but not censored={censored!r}. Name "
            "the label for no transition with censored=, or pass censored=None if there is none."
        )


def _refuse_overlap(parts: dict[str, pd.Series], subject: pd.Series, censored: Hashable) -> None:
    times, (codes, ids) = read_times(parts, "cause", censored), factorize(subject)
    assert times.start is not None
    order = np.lexsort((times.start, codes))
    codes, start, stop = codes[order], times.start[order], times.left[order]
    overlaps = (codes[1:] == codes[:-1]) & (start[1:] * (1 + RELATIVE_TIE) < stop[:-1])
    found = np.flatnonzero(overlaps & (codes[1:] >= 0))
    if len(found):
        at = found[0]
        raise ValueError(
            f"{_who(ids, codes[found])} has rows that overlap: ({start[at]:g}, {stop[at]:g}] and "
            f"({start[at + 1]:g}, {stop[at + 1]:g}]. Each row must start where the one before it "
            "stops, or later. Check subject=."
        )


def _check_paths(
    sample: Sample, labels: list[Any], origin: IntArray, target: IntArray, censored: Hashable
) -> None:
    follow_up, n_states = sample.histories, len(labels)
    later = np.diff(follow_up.subject, prepend=-1) == 0
    before, moves = np.roll(target, 1), origin != target
    # The data do not declare which states absorb. They are those at which follow-up ends: mostly,
    # if nobody is seen to leave, and otherwise nearly always.
    entered = np.bincount(target[moves], minlength=n_states)
    ended = np.bincount(target[moves & ~np.roll(later, -1)], minlength=n_states)
    begun = np.bincount(origin[~later], minlength=n_states)
    is_left = np.bincount(origin[moves], minlength=n_states) > 0
    absorbing = ended > np.where(is_left, 19, 1) * (entered - ended + begun)
    if (bad := later & absorbing[before]).any():
        _refuse(
            sample,
            bad,
            f"has a row after reaching {labels[before[bad.argmax()]]!r}, an absorbing state",
            "Follow-up ends there for the other subjects: remove the later rows.",
        )
    if (bad := later & (origin != before) & (follow_up.start == np.roll(follow_up.stop, 1))).any():
        at = bad.argmax()
        advice = "Each row must be spent in the state in which the one before it ended."
        if not pd.isna(censored) and labels[origin[at]] == censored:
            advice = f"If {censored!r} is a state, pass another label, or None, as censored=."
        _refuse(
            sample,
            bad,
            f"jumps from state {labels[before[at]]!r} to {labels[origin[at]]!r} at time "
            f"{follow_up.times[follow_up.start[at]]:g} without a transition",
            advice,
        )


def _refuse(sample: Sample, bad: BoolArray, problem: str, advice: str) -> None:
    if bad.any():
        who = _who(sample.ids, sample.follow_up.subject[bad])
        raise ValueError(f"{who} {problem}, in {columns.where(bad, sample.frame.index)}. {advice}")


def _who(ids: pd.Index, subjects: IntArray) -> str:
    """Name the first subject at fault, and some others."""
    first, *others = ids[np.unique(subjects)].unique()
    return f"Subject {listing([first])}" + (f" (like {listing(others, 3)})" if others else "")


def _declared_order(*given: pd.Series) -> list[Any]:
    factors = (one for one in given if isinstance(one.dtype, pd.CategoricalDtype))
    return list(dict.fromkeys(label for one in factors for label in one.cat.categories))


def _histories(
    sample: Sample, labels: list[Any], origin: IntArray, target: IntArray, declared: list[Any]
) -> Histories:
    """Order the states by their categories, by number, or else from first to absorbing."""
    follow_up, n_states = sample.follow_up, len(labels)
    first = sample.histories.first_row[:-1]
    begun = np.bincount(origin[first], follow_up.by_row(sample.counts)[first], n_states)
    is_occupied = np.bincount(origin, minlength=n_states) > 0

    def rank(code: int) -> tuple[Any, ...]:
        label = labels[code]
        if label in declared:
            return (0, declared.index(label))
        if isinstance(label, Real):
            return (1, label)
        return (1, not is_occupied[code], -begun[code], str(label))

    order = sorted(range(n_states), key=rank)
    position = np.argsort(order)
    origin, target, moves = position[origin], position[target], follow_up.event
    transition = np.full(len(origin), NO_TRANSITION)
    pairs, transition[moves] = np.unique((origin * n_states + target)[moves], return_inverse=True)
    events = np.bincount(transition[moves], follow_up.by_row(sample.counts)[moves])
    states = States(
        [labels[code] for code in order],
        [divmod(int(pair), n_states) for pair in pairs],
        events.round().astype(int).tolist(),
        int(position[begun.argmax()]),
    )
    return Histories(states, origin, transition)
