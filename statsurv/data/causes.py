"""The causes of competing events: their labels, codes and parameter names."""

from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from statsurv._checks import listing, suggestion
from statsurv._saved import saved
from statsurv._typing import IntArray
from statsurv.data.levels import factorize
from statsurv.data.outcome import is_label
from statsurv.data.sample import Sample
from statsurv.estimation.hazard import UNKNOWN

CENSORED = -2  # the code of a subject without an event


@saved("causes")
@dataclass(frozen=True)
class Causes:
    """The causes that have events, in order. It describes no subject, so it outlives the data."""

    labels: list[Any]
    events: list[int]  # of each cause, with frequency weights
    n_unknown: int

    @property
    def prefixes(self) -> list[str]:
        """What each cause's parameters begin with: ``cause1`` for a number, or else the label."""
        return [f"cause{one}" if isinstance(one, Real) else str(one) for one in self.labels]

    @property
    def facts(self) -> list[tuple[str, Any]]:
        """The lines of a summary that count the events."""
        facts = [(f"Cause {one}", n) for one, n in zip(self.labels, self.events, strict=True)]
        return [*facts, ("Unknown cause", self.n_unknown)] if self.n_unknown else facts

    def find(self, label: Any, option: str = "cause=") -> int:
        """Give the code of a label that the user named in `option`."""
        if isinstance(label, Hashable) and not pd.isna(label) and label in self.labels:
            return self.labels.index(label)
        raise ValueError(
            f"{option} must name one of the causes that have events, {listing(self.labels)}, "
            f"but there are no events of cause {listing([label])}.{suggestion(label, self.labels)}"
        )

    def require_several(self) -> None:
        """Refuse data in which nothing competes."""
        if len(self.labels) < 2:
            raise ValueError(
                f"Competing risks need two or more causes, but all events of known cause have the "
                f"single cause {listing(self.labels)}. Use TransformationModel."
            )

    def require_events(self, code: int, n_params: int) -> None:
        """Refuse a cause with fewer events than coefficients."""
        if self.events[code] < n_params:
            raise ValueError(
                f"The cause {self.labels[code]!r} has too few events, {self.events[code]}, for its "
                f"{n_params} coefficients. Give it fewer terms, or merge it with another cause."
            )


def read_causes(
    sample: Sample, censored: Hashable = 0, unknown: Hashable | None = None
) -> tuple[Causes, IntArray]:
    """Code each subject's cause from 0, or as UNKNOWN or CENSORED.

    The sample was read with ``Needs(label="cause", censored=censored)``. `unknown` is the label of
    an event whose cause was not seen, which may be NaN, or None if there is no such label.
    """
    assert sample.labels is not None
    follow_up = sample.follow_up
    given = sample.labels.iloc[follow_up.last_row] if follow_up.is_long else sample.labels
    failed, column = ~follow_up.censored, f"Column {given.name!r}"
    is_unknown = np.zeros_like(failed) if unknown is None else failed & is_label(given, unknown)
    if unknown is not None and is_label(pd.Series([unknown], dtype=object), censored).all():
        raise ValueError(f"censored= and unknown= must differ, but both are {censored!r}.")
    known = failed & ~is_unknown
    sample.refuse(
        known & given.isna().to_numpy(),
        f"{column} lacks the cause of an event",
        "Dropping those rows would bias the fit. Fill the cause in, or keep them with "
        "CompetingRisksModel(..., unknown=np.nan). If NaN means no event, pass censored=np.nan.",
    )
    sample.refuse(
        known & is_label(given, censored),
        f"{column} holds {censored!r}, the label for no event, but the interval has a right end",
        "Leave right missing for a censored row, or name the label for no event with censored=.",
    )
    if not known.any():
        raise ValueError(f"{column} gives the cause of no event: all are unknown={unknown!r}.")
    codes = np.where(failed, UNKNOWN, CENSORED)
    codes[known], found = factorize(given[known])
    labels = [_tidy(label) for label in found.tolist()]
    _check_labels(labels, column)
    if follow_up.exact.all():
        _check_censored_label(labels, censored, column)
    if isinstance(unknown, str) and not is_unknown.any() and (near := suggestion(unknown, labels)):
        raise ValueError(f"{column} does not hold unknown={unknown!r}.{near}")
    events = np.bincount(codes[known], sample.counts[known]).round().astype(int).tolist()
    return Causes(labels, events, sample.count(is_unknown)), codes


def _tidy(label: Any) -> Any:
    """Name a cause 1, though a NaN in its column has made it 1.0."""
    return int(label) if isinstance(label, bool | float) and float(label).is_integer() else label


def _check_labels(labels: list[Any], column: str) -> None:
    fractions = [label for label in labels if isinstance(label, float)]
    if fractions:
        raise ValueError(
            f"{column} should hold causes, as whole numbers or names, but holds "
            f"{listing(fractions, 3)}. Check the order of the outcome's columns. For a continuous "
            "mark, use ContinuousMarkModel."
        )


def _check_censored_label(labels: list[Any], censored: Hashable, column: str) -> None:
    """With nobody censored, make sure that the label for censoring is not taken for a cause."""
    if pd.isna(censored) or (censored == 0 and all(isinstance(one, int) for one in labels)):
        return
    raise ValueError(
        f"{column} holds {listing(labels)}, but not censored={censored!r}. Name the label for no "
        "event with censored=, or pass censored=None if every subject had an event."
    )
