"""The caterpillar plot of random effects."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from statsurv.graphics.style import COLOURS, finish, new_panels, text

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_LABELS = 40
MOST_BARS = 500  # beyond which evenly spaced ranks stand for all


def plot_effects(
    tables: Mapping[str, pd.DataFrame], ax: "Axes | Sequence[Axes] | None" = None
) -> "Figure":
    """Draw each table's `estimate`, `ci_lower` and `ci_upper` in rank order, a panel for each."""
    figure, axes = new_panels(len(tables), ax)
    for panel, (label, table) in zip(axes, tables.items(), strict=True):
        rank = np.unique(np.linspace(1, len(table), MOST_BARS).round()).astype(int)
        shown = table.sort_values("estimate", kind="stable").iloc[rank - 1]
        named = len(table) <= MOST_LABELS / len(tables)
        panel.axhline(0.0, color="0.5", linewidth=0.8)
        ends, alpha = (shown["ci_lower"], shown["ci_upper"]), 0.7 if named else 0.3
        panel.vlines(rank, *ends, color=COLOURS[0], alpha=alpha, linewidth=1.0)
        panel.plot(rank, shown["estimate"], "o", color=COLOURS[0], markersize=4 if named else 1.5)
        if named:
            panel.set_xticks(rank, [text(one) for one in shown.index], rotation=90, size="small")
        unit = table.index.name or "cluster"
        finish(panel, str(unit) if named else f"Rank of {unit}", label)
    return figure
