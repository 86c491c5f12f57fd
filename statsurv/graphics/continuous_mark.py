"""Effects as curves in a continuous mark."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from statsurv.graphics.style import COLOURS, finish, new_panels, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EffectScale = Literal["effect", "ratio", "efficacy"]
_LABELS = {"effect": "Log incidence ratio", "ratio": "Incidence ratio", "efficacy": "Efficacy"}


def plot_effects(
    curves: pd.DataFrame, scale: EffectScale, xlabel: str, alpha: float, axes: Any
) -> "Figure":
    """Draw a panel for each term of a tidy frame that also has `band_lower` and `band_upper`.

    For the scale "ratio", the frame holds logarithms.
    """
    from matplotlib import ticker

    groups = list(curves.groupby("term", sort=False))
    figure, panels = new_panels(len(groups), axes)
    percent, colour = f"{100 * (1 - alpha):g}%", COLOURS[0]
    for (term, curve), ax in zip(groups, panels, strict=True):
        values = curve[["estimate", "ci_lower", "ci_upper", "band_lower", "band_upper"]].to_numpy()
        if scale == "ratio":
            values = np.exp(values.clip(-50, 50))
            ax.set_yscale("log")
            ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        marks = curve["mark"].to_numpy()
        ax.plot(marks, values[:, 0], color=colour)
        shade = ax.fill_between(marks, *values.T[1:3], color=colour, alpha=0.15, linewidth=0)
        dots = ax.plot(marks, values[:, 3:], ":", color=colour, linewidth=1.1)
        ax.axhline(float(scale == "ratio"), color="0.5", linewidth=0.8, zorder=0)
        if scale == "efficacy":
            ax.yaxis.set_major_formatter(ticker.PercentFormatter(1.0))
            if ax.get_ylim()[0] < -1 < values[:, 0].min():
                ax.set_ylim(-1.0, 1.0)
        if ax is panels[0]:
            keys = [f"{percent} pointwise", f"{percent} simultaneous"]
            ax.legend([shade, dots[0]], keys, frameon=False, fontsize="small")
        ax.set_title(text(term), fontsize="medium")
        ax.margins(x=0)
        finish(ax, xlabel, _LABELS[scale])
    return figure
