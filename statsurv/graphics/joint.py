"""A subject's marker, beside the outlook that follows from it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from statsurv._typing import FloatArray
from statsurv.graphics.curves import plot_curves
from statsurv.graphics.measurement_error import draw_marker
from statsurv.graphics.style import new_panels, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Subject(NamedTuple):
    """What one row of panels shows."""

    title: str
    marker: pd.DataFrame  # tidy, as is `outlook`
    times: FloatArray
    values: FloatArray
    entry: float
    outlook: pd.DataFrame


def plot_subjects(subjects: Sequence[Subject], marker: str, label: str, axes: Any) -> "Figure":
    """Draw a row of two panels for each subject, with a line at the time of the prediction."""
    figure, own = new_panels(2 * len(subjects), axes, columns=2)
    for one, left, right in zip(subjects, own[::2], own[1::2], strict=True):
        draw_marker(left, one.marker, one.times, one.values, marker)
        plot_curves(one.outlook, ylabel=label, ax=right)
        left.set_title(text(one.title), fontsize="medium", loc="left")
        right.set_ylim(-0.02, 1.02)
        for ax in (left, right):
            ax.axvline(one.entry, color="0.5", linewidth=0.8, linestyle=":")
            if axes is None and ax is not own[0]:
                ax.sharex(own[0])
        if axes is None and left is not own[0]:
            left.sharey(own[0])
    own[0].autoscale()
    own[0].legend(frameon=False, fontsize="small")
    return figure
