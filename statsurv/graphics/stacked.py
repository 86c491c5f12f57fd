"""The incidences of competing causes, one on top of another."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from statsurv._typing import FloatArray
from statsurv.graphics.style import COLOURS, finish, new_panels, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

HATCHES = ("", "//", "..", "\\\\", "xx")  # for print in greyscale


def plot_stacked(
    times: FloatArray, incidence: FloatArray, causes: Sequence[Any], titles: list[str], ax: Any
) -> "Figure":
    """Draw a panel for each curve of `incidence`, which is (causes, curves, times)."""
    figure, panels = new_panels(len(titles), ax)
    for curve, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        layers = panel.stackplot(
            times,
            incidence[:, curve],
            labels=[text(one) for one in causes],
            colors=COLOURS,
            step="post",
            edgecolor="white",
            linewidth=0,
            antialiased=True,
        )
        for number, layer in enumerate(layers):
            layer.set_hatch(HATCHES[number % len(HATCHES)])
        panel.set(ylim=(0, 1), xlim=(times[0], times[-1]), title=text(title))
        finish(panel, "Time", "Cumulative incidence")
    panels[0].legend(title="Cause", frameon=False, loc="upper left", reverse=True)
    return figure
