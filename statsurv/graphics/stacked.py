"""The incidences of competing causes, or the probabilities of states, one on top of another."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from statsurv._typing import FloatArray
from statsurv.graphics.style import COLOURS, finish, new_panels, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

HATCHES = ("", "//", "..", "\\\\", "xx")  # for print in greyscale


def plot_stacked(
    times: FloatArray, incidence: FloatArray, causes: Sequence[Any], titles: list[str], ax: Any
) -> "Figure":
    """Draw a panel for each curve of `incidence`, which is (causes, curves, times)."""
    figure, panels = _stack(times, incidence, causes, titles, ax, "Cumulative incidence")
    panels[0].legend(title="Cause", frameon=False, loc="upper left", reverse=True)
    return figure


def plot_states(
    times: FloatArray, occupation: FloatArray, states: Sequence[Any], titles: list[str], ax: Any
) -> "Figure":
    """Do the same for probabilities that fill the panels. The first state lies on top."""
    figure, panels = _stack(times, occupation[::-1], states[::-1], titles, ax, "Probability")
    layers = panels[0].collections[: -len(states) - 1 : -1]
    for panel in panels:
        panel.collections[-1].set(facecolor="0.92", hatch="")
    if ax is None:
        figure.legend(handles=layers, title="State", frameon=False, loc="outside right upper")
    else:
        panels[-1].legend(handles=layers, title="State", loc="upper right")
    return figure


def _stack(
    times: FloatArray,
    heights: FloatArray,
    labels: Sequence[Any],
    titles: list[str],
    ax: Any,
    ylabel: str,
) -> tuple["Figure", list["Axes"]]:
    figure, panels = new_panels(len(titles), ax)
    for curve, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        layers = panel.stackplot(
            times,
            heights[:, curve],
            labels=[text(one) for one in labels],
            colors=COLOURS,
            step="post",
            edgecolor="white",
            linewidth=0,
            antialiased=True,
        )
        for number, layer in enumerate(layers):
            layer.set_hatch(HATCHES[number % len(HATCHES)])
        panel.set(ylim=(0, 1), xlim=(times[0], times[-1]), title=text(title))
        finish(panel, "Time", ylabel)
    return figure, panels
