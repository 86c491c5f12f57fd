"""The figure of a path of penalized fits."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statsurv.graphics.style import COLOURS, DASHES, finish, new_panels, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_NAMED, MOST_DRAWN = len(COLOURS), 500


def plot_path(path: pd.DataFrame, table: pd.DataFrame, chosen: float, axes: Any) -> "Figure":
    """Draw the coefficients and the criterion against alpha, naming the largest chosen terms."""
    figure, (left, right) = new_panels(2, axes)
    if axes is None:
        figure.set_size_inches(9.0, 3.8)
    size, reached = np.abs(path.loc[chosen].to_numpy()), np.abs(path.to_numpy()).max(axis=0)
    order = np.lexsort((-reached, -size))[: min(np.count_nonzero(reached), MOST_DRAWN)]
    named = order[: min(np.count_nonzero(size), MOST_NAMED)]
    if len(others := order[len(named) :]):
        left.plot(path.index, path.iloc[:, others].to_numpy(), color="0.75", linewidth=0.7)
    lines = [
        left.plot(path.iloc[:, j], color=COLOURS[k], linestyle=DASHES[k % len(DASHES)])[0]
        for k, j in enumerate(named)
    ]
    if lines:
        names = [text(name) for name in path.columns[named]]
        left.legend(lines, names, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    finish(left, "Penalty (alpha)", "Standardized coefficient")
    values = table["bic" if "bic" in table else "deviance"]
    right.plot(table["alpha"], values, ".-", color=COLOURS[0])
    if "se" in table:
        band = values - table["se"], values + table["se"]
        right.fill_between(table["alpha"], *band, color=COLOURS[0], alpha=0.15, linewidth=0)
    finish(right, "Penalty (alpha)", "BIC" if "bic" in table else "Held-out deviance per event")
    for ax in (left, right):
        ax.axvline(chosen, color="0.4", linewidth=0.8, zorder=0)
        ax.set_xscale("log")
    return figure
