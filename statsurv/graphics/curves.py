"""Curves with pointwise bands."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from statsurv.graphics.style import COLOURS, DASHES, finish, new_axes, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_IN_LEGEND = 12


def plot_curves(
    curves: pd.DataFrame,
    by: Sequence[Any] = (),
    *,
    x: str = "time",
    xlabel: str = "Time",
    ylabel: str,
    steps: bool = True,
    reference: float | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw one line for each value of `by` in a tidy frame, with a band if it has limits."""
    figure, ax = new_axes(ax)
    groups = list(curves.groupby(list(by), sort=False, observed=True)) if by else [((), curves)]
    for number, (key, curve) in enumerate(groups, start=len(ax.get_legend_handles_labels()[0])):
        curve, colour = curve.sort_values(x), COLOURS[number % len(COLOURS)]
        ax.plot(
            curve[x],
            curve["estimate"],
            color=colour,
            linestyle=DASHES[number % len(DASHES)],
            drawstyle="steps-post" if steps else "default",
            label=text(", ".join(map(str, key))) if by else None,
        )
        if "ci_lower" in curve:
            limits = curve["ci_lower"], curve["ci_upper"]
            step = "post" if steps else None
            ax.fill_between(curve[x], *limits, step=step, color=colour, alpha=0.15, linewidth=0)  # type: ignore[arg-type]
    if reference is not None:
        ax.axhline(reference, color="0.5", linewidth=0.8, zorder=0)
    if by and 1 < len(ax.get_legend_handles_labels()[0]) <= MOST_IN_LEGEND:
        ax.legend(title=text(", ".join(map(str, by))), frameon=False)
    ax.margins(x=0)
    finish(ax, xlabel, ylabel)
    return figure
