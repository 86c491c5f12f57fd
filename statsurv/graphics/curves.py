"""Curves with pointwise bands."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statsurv._typing import FloatArray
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
    shown = curves.filter(["estimate", "ci_upper"]).to_numpy(float)
    highest = shown[np.isfinite(shown)].max(initial=0.0)
    for number, (key, curve) in enumerate(groups, start=len(ax.get_legend_handles_labels()[0])):
        curve, colour = curve.sort_values(x), COLOURS[number % len(COLOURS)]
        ax.plot(
            curve[x],
            curve["estimate"],
            color=colour,
            linestyle=DASHES[number % len(DASHES)],
            drawstyle="steps-post" if steps else "default",
            label=_legend_entry(key) if by else None,
        )
        if "ci_lower" in curve:
            limits = curve[["ci_lower", "ci_upper"]].to_numpy(float).clip(max=highest)
            _shade(ax, curve[x], limits, colour, steps)
    if "ci_upper" in curves and np.isposinf(curves["ci_upper"]).any() and highest > 0:
        ax.set_ylim(top=highest)  # so that an endless band leaves the frame
    if reference is not None:
        ax.axhline(reference, color="0.5", linewidth=0.8, zorder=0)
    if by and 1 < len(ax.get_legend_handles_labels()[0]) <= MOST_IN_LEGEND:
        ax.legend(title=text(", ".join(map(str, by))), frameon=False)
    ax.margins(x=0)
    finish(ax, xlabel, ylabel)
    return figure


def _shade(ax: "Axes", x: pd.Series, limits: FloatArray, colour: str, steps: bool) -> None:
    if steps:  # drawn so, a step is kept when the next has no limits
        x, limits = x.repeat(2).iloc[1:], limits.repeat(2, axis=0)[:-1]
    ax.fill_between(x, limits[:, 0], limits[:, 1], color=colour, alpha=0.15, linewidth=0)


def _legend_entry(key: tuple[Any, ...]) -> str:
    label = text(", ".join(map(str, key)))
    return f" {label}" if label.startswith("_") else label  # which matplotlib would leave out
