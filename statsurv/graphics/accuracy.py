"""Figures of how well a model predicts."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from statsurv.graphics.curves import plot_curves
from statsurv.graphics.style import COLOURS, finish, new_axes, new_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NAMES = {"brier": "Model", "null_brier": "No covariates"}


def plot_accuracy(table: pd.DataFrame, axes: Any) -> "Figure":
    """Draw the AUC over time, and beside it the Brier score with that of no covariates."""
    figure, (left, right) = new_panels(2, axes)
    is_auc = table["metric"] == "auc"
    plot_curves(table[is_auc], ylabel="AUC", steps=False, reference=0.5, ax=left)
    scores = table[~is_auc].assign(**{"": table["metric"].map(_NAMES)})
    plot_curves(scores, [""], ylabel="Brier score", steps=False, ax=right)
    if table["time"].nunique() == 1:
        for line in (*left.lines, *right.lines):
            line.set_marker("o")
    right.set_ylim(bottom=0)
    return figure


def plot_calibration(table: pd.DataFrame, time: float, ax: "Axes | None") -> "Figure":
    """Draw each group's observed risk against its predicted one."""
    figure, ax = new_axes(ax, (4.5, 4.5))
    top = min(1.0, 1.05 * table[["predicted", "estimate", "ci_upper"]].max(axis=None))
    ax.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
    ax.vlines(table["predicted"], table["ci_lower"], table["ci_upper"], color=COLOURS[0])
    ax.plot(table["predicted"], table["estimate"], "o", color=COLOURS[0], clip_on=False)
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    finish(ax, f"Predicted risk by time {time:g}", "Observed risk")
    return figure
