"""Observed residual processes among simulated ones."""

from textwrap import fill
from typing import TYPE_CHECKING, Any, NamedTuple

from statsurv._typing import FloatArray
from statsurv.graphics.style import COLOURS, finish, new_panels, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Panel(NamedTuple):
    """One test."""

    title: str
    xlabel: str
    ylabel: str
    axis: FloatArray
    observed: FloatArray
    simulated: FloatArray  # (paths, axis)
    pvalue: float
    is_steps: bool
    is_log: bool


def plot_checks(panels: list[Panel], axes: Any = None) -> "Figure":
    """Draw one panel for each test, with its p-value in the title."""
    figure, axes = new_panels(len(panels), axes)
    for panel, ax in zip(panels, axes, strict=True):
        style = "steps-post" if panel.is_steps else "default"
        ax.plot(panel.axis, panel.simulated.T, color="0.78", linewidth=0.6, drawstyle=style)
        ax.plot(panel.axis, panel.observed, color=COLOURS[0], linewidth=1.8, drawstyle=style)
        if panel.is_log:
            ax.set_xscale("log", nonpositive="mask")
            ax.xaxis.set_major_formatter("{x:g}")
        ax.axhline(0, color="0.4", linewidth=0.6, zorder=0)
        pvalue = f"{panel.pvalue:.{3 if panel.pvalue >= 0.0005 else 5}f}"
        title = fill(f"{text(panel.title)} (p\u00a0=\u00a0{pvalue})", 38)
        ax.set_title(title, loc="left", fontsize="medium")
        finish(ax, panel.xlabel, panel.ylabel)
    return figure
