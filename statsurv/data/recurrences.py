"""Recurrent events, and the terminal events that stop them."""

from typing import Any

import numpy as np

from statsurv._checks import listing
from statsurv._typing import BoolArray
from statsurv.data import columns
from statsurv.data.outcome import is_label
from statsurv.data.sample import Sample


def read_terminal(sample: Sample, terminal: Any) -> BoolArray:
    """Mark the rows that end in one of the codes in `terminal`, and check the other events.

    The sample was read with ``Needs("cause", recurrent=True)``.
    """
    follow_up, status = sample.follow_up, sample.labels
    assert status is not None
    index, column = sample.frame.index, f"Column {status.name!r}"
    advice = "Fill it in. If that means no event, pass censored=np.nan."
    columns.refuse(
        follow_up.event & columns.is_missing(status), index, f"{column} is missing", advice
    )
    dies = np.zeros(follow_up.n_rows, dtype=bool)
    for code in [] if terminal is None else np.ravel(np.array(terminal, dtype=object)):
        if not (found := follow_up.event & is_label(status, code)).any():
            raise ValueError(
                f"terminal= must be the code of an event, but {column.lower()} has "
                f"{listing(status[follow_up.event].unique())} and not {code!r}."
            )
        dies |= found
    recurring = status[follow_up.event & ~dies].unique()
    if len(recurring) != 1:
        raise ValueError(
            f"{column} should have one code for the recurrent event, but has "
            f"{listing(recurring) or 'none'}. Name the codes of death with terminal=, and the code "
            "for no event with censored=."
        )
    problem = "A subject is followed on after its terminal event"
    columns.refuse(
        dies & sample.histories.is_followed,
        index,
        problem,
        "Remove its later rows, or check terminal=.",
    )
    return dies
