"""An effect along a covariate, or over time."""

from collections.abc import Callable, Mapping
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statsurv._typing import FloatArray
from statsurv.graphics.curves import plot_curves
from statsurv.graphics.style import COLOURS, new_axes, new_panels, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

N_TICKS = 6


def label_ratios(axis: "Axis") -> None:
    """Give a logarithmic axis plain numbers, at a density that suits its range."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    if high < 4 * low:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    elif high < 1000 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def plot_ratios(table: pd.DataFrame, xlabel: str, ylabel: str, ax: "Axes | None") -> "Figure":
    """Draw a tidy frame of ratios against its `x`, with a curve for each value of `line`."""
    figure, ax = new_axes(ax)
    by = ["line"] if table["line"].nunique() > 1 else []
    plot_curves(table, by, x="x", xlabel=xlabel, ylabel=ylabel, steps=False, reference=1.0, ax=ax)
    if legend := ax.get_legend():
        legend.set_title("")
    ax.set_yscale("log")
    label_ratios(ax.yaxis)
    return figure


def plot_over_time(
    table: pd.DataFrame,
    panels: Mapping[str, tuple[float, float]],
    scale: Callable[[FloatArray], FloatArray],
    axes: Any,
) -> "Figure":
    """Draw coefficients against `scale` of time. `panels` has each one's constant and p-value."""
    figure, axes = new_panels(len(panels), axes)
    ticks = _round_times(np.unique(table["time"]), scale)
    for (name, (constant, pvalue)), ax in zip(panels.items(), axes, strict=True):
        curve = table[table["term"] == name]
        curve = curve.assign(time=scale(curve["time"].to_numpy()))
        plot_curves(curve, ylabel="Coefficient", steps=False, reference=0.0, ax=ax)
        ax.axhline(constant, color=COLOURS[1], linestyle="--", linewidth=1.0)
        ax.set_xticks(scale(ticks), [f"{one:g}" for one in ticks])
        shown = "<\u00a00.001" if pvalue < 0.001 else f"=\u00a0{pvalue:.3f}"
        ax.set_title(fill(f"{text(name)} (p\u00a0{shown})", 38), loc="left", fontsize="medium")
    return figure


def _round_times(times: FloatArray, scale: Callable[[FloatArray], FloatArray]) -> FloatArray:
    """Choose short numbers that lie about evenly on the scale."""
    places = scale(times)
    wanted = np.linspace(places[0], places[-1], 2 * N_TICKS - 1)[1::2]
    room, ticks = (places[-1] - places[0]) / (4 * N_TICKS), []
    for place, time in zip(wanted, np.interp(wanted, places, times), strict=True):
        rounded = np.array([float(f"{time:.{digits}g}") for digits in range(1, 7)])
        ticks.append(rounded[np.argmax(np.abs(scale(rounded) - place) <= room)])
    return np.unique([one for one in ticks if times[0] <= one <= times[-1]])
