"""The look that all figures share."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Told apart by colour-blind readers (Okabe and Ito's palette), and by dashes in greyscale.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")


def new_axes(ax: "Axes | None", size: tuple[float, float] = (6.0, 4.0)) -> tuple["Figure", "Axes"]:
    """Use the caller's axes, or make a figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=size, layout="constrained")
    figure: Any = ax.figure
    return figure.figure, ax


def new_panels(count: int, axes: Any = None, columns: int = 3) -> tuple["Figure", list["Axes"]]:
    """Use the caller's axes, or make a figure with `count` panels."""
    import matplotlib.pyplot as plt
    import numpy as np

    if axes is not None:
        given = list(np.ravel(axes))
        if len(given) < count:
            raise ValueError(f"This plot has {count} panels, but ax holds {len(given)} axes.")
        return given[0].figure.figure, given[:count]
    columns = 2 if count == 4 else min(columns, count)
    rows = -(-count // columns)
    size = (6.0, 4.0) if count == 1 else (3.4 * columns, 2.7 * rows)
    figure, grid = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


def text(label: Any) -> str:
    """Show a user's name as it is, never as mathematics."""
    return str(label).replace("$", r"\$")


def finish(ax: "Axes", xlabel: str, ylabel: str) -> None:
    """Label the axes and lighten the frame."""
    ax.set(xlabel=text(xlabel), ylabel=text(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
