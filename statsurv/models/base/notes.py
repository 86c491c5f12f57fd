"""What a fit tells its user."""

from typing import NamedTuple

from statsurv._saved import saved

Facts = list[tuple[str, object]]  # labelled values at the head of a summary


@saved("note")
class Note(NamedTuple):
    """A line under the summary. With a category, `fit` raises it as a warning too."""

    text: str
    category: type[Warning] | None = None
