"""The forest plot of coefficients."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from statsurv.graphics.style import COLOURS, finish, new_axes, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_forest(table: pd.DataFrame, xlabel: str, ratios: bool, ax: "Axes | None") -> "Figure":
    """Draw each row's `coef`, `ci_lower` and `ci_upper`, with the numbers beside them."""
    from matplotlib import ticker

    figure, ax = new_axes(ax, (7.0, 1.0 + 0.34 * len(table)))
    height, values = -np.arange(len(table)), table[["coef", "ci_lower", "ci_upper"]].to_numpy()
    ax.axvline(float(ratios), color="0.5", linewidth=0.8)
    ax.hlines(height, values[:, 1], values[:, 2], color=COLOURS[0])
    ax.plot(values[:, 0], height, "s", color=COLOURS[0], markersize=5)
    if ratios:
        ax.set_xscale("log")
        low, high = ax.get_xlim()
        if high < 4 * low:
            ax.xaxis.set_major_locator(ticker.MaxNLocator(6))
        elif high < 300 * low:
            ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_locator(ticker.NullLocator())
    ax.set_yticks(height, [text(name) for name in table.index])
    ax.set_ylim(-len(table) + 0.4, 0.6)
    numbers = ax.secondary_yaxis("right")
    shown = [[f"{value:#.3g}".removesuffix(".") for value in row] for row in values]
    numbers.set_ticks(height, ["{} ({}, {})".format(*row) for row in shown])
    for side in (ax, numbers):
        side.tick_params(axis="y", length=0)
        side.spines[["left", "right"]].set_visible(False)
    finish(ax, xlabel, "")
    return figure
