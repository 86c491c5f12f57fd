"""Subjects' markers over time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from statsurv._typing import FloatArray
from statsurv.graphics.style import COLOURS, finish, new_panels, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A subject's label, its tidy curve, and the times and values of its measurements.
Panel = tuple[Any, pd.DataFrame, FloatArray, FloatArray]


def plot_trajectories(panels: Sequence[Panel], marker: str, axes: Any = None) -> "Figure":
    """Draw each subject's estimate and band under its measurements."""
    figure, own = new_panels(len(panels), axes)
    for ax, (subject, curve, times, values) in zip(own, panels, strict=True):
        draw_marker(ax, curve, times, values, marker)
        ax.set_title(text(f"Subject {subject}"), fontsize="medium")
        if axes is None and ax is not own[0]:
            ax.sharey(own[0])
    own[0].autoscale(axis="y")
    own[0].legend(frameon=False, fontsize="small")
    return figure


def draw_marker(
    ax: "Axes", curve: pd.DataFrame, times: FloatArray, values: FloatArray, marker: str
) -> None:
    """Draw one subject."""
    limits = curve["ci_lower"], curve["ci_upper"]
    ax.fill_between(curve["time"], *limits, color=COLOURS[0], alpha=0.15, linewidth=0)
    ax.plot(curve["time"], curve["estimate"], color=COLOURS[0], label="Estimate")
    ax.plot(times, values, "o", color="black", markersize=3.5, label="Measured")
    finish(ax, "Time", marker)
