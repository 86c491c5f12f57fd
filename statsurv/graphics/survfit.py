"""Step curves by group, with marks for censoring and the numbers at risk beneath."""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Final

import numpy as np

from statsurv._typing import FloatArray, IntArray
from statsurv.graphics.style import COLOURS, DASHES, finish, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend

STYLES = (*DASHES, (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (8, 2.5)))
CORNERS: Final = ("upper right", "lower left", "upper left", "lower right", "center right")
MOST_MARKS = 200  # more would hide the line
WIDEST_LABEL = 16  # characters that fit beside the numbers at risk; more get a line of their own
WRAP = 60


@dataclass(frozen=True)
class Line:
    """One curve. Each value holds from its time until the next."""

    label: str
    colour: int
    dash: int
    times: FloatArray
    values: FloatArray
    limits: tuple[FloatArray, FloatArray] | None
    marks: tuple[FloatArray, FloatArray] | None  # times of censoring, and the curve there


@dataclass(frozen=True)
class Panel:
    title: str
    lines: list[Line]


@dataclass(frozen=True)
class NumbersAtRisk:
    labels: list[str]
    count: Callable[[int, FloatArray], IntArray]  # of a group, at some times


@dataclass(frozen=True)
class Frame:
    """The axes that all panels share."""

    xlabel: str
    ylabel: str
    span: tuple[float, float]
    ticks: FloatArray | None
    top: float | None  # of the vertical axis, if that is fixed


def plot_groups(
    panels: Sequence[Panel], frame: Frame, at_risk: NumbersAtRisk | None, ax: Any
) -> "Figure":
    """Draw the panels, in the caller's axes or in a figure that has room for everything."""
    figure, axes = _axes(len(panels), at_risk, ax)
    marks = (line.marks for panel in panels for line in panel.lines)
    has_marks = all(one is not None and len(one[0]) <= MOST_MARKS for one in marks)
    for panel, one in zip(panels, axes, strict=True):
        drawn = len(one.get_legend_handles_labels()[0])
        for line in panel.lines:
            _draw(one, line, drawn, 0.16 if len(panel.lines) <= 3 else 0.08, has_marks)
        _frame(one, frame, panel, at_risk, is_shared=drawn > 0)
        if at_risk is not None:
            _count(one, at_risk, with_labels=ax is not None or one.get_subplotspec().is_first_col())
    if ax is None and frame.top is None:
        widest = max((one.get_ylim() for one in axes), key=max)
        for one in axes:
            one.set_ylim(widest)
    if at_risk is not None and figure.get_layout_engine() is None:
        for one in axes:
            _make_room(figure, one)
    if len(axes[0].get_legend_handles_labels()[0]) > 1:
        _legend(figure, axes, is_ours=ax is None)
    return figure


def _axes(count: int, at_risk: NumbersAtRisk | None, ax: Any) -> tuple["Figure", list[Any]]:
    if ax is not None:
        given = list(np.ravel(ax))
        if len(given) < count:
            raise ValueError(f"This plot has {count} panels, but ax holds {len(given)} axes.")
        return given[0].figure.figure, given[:count]
    import matplotlib.pyplot as plt

    columns = 2 if count == 4 else min(count, 3)
    rows, (width, height) = -(-count // columns), (6.0, 4.0) if count == 1 else (3.8, 3.3)
    if at_risk is not None:
        height += (_rows(at_risk.labels)[-1][1] + 1.5) * _line_height() / 72
    size = width * columns, height * rows
    figure, grid = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


def _draw(ax: "Axes", line: Line, drawn: int, opacity: float, has_marks: bool) -> None:
    colour = COLOURS[(line.colour + drawn) % len(COLOURS)]
    label = text(textwrap.fill(line.label, WRAP))
    ax.plot(
        line.times,
        line.values,
        drawstyle="steps-post",
        color=colour,
        linestyle=STYLES[(line.dash + drawn) % len(STYLES)],
        linewidth=1.4,
        label=f" {label}" if label.startswith("_") else label,  # which matplotlib would leave out
    )
    if line.limits is not None:  # drawn so, a step is kept when the next has no limits
        lower, upper = (one.repeat(2)[:-1] for one in line.limits)
        ax.fill_between(line.times.repeat(2)[1:], lower, upper, color=colour, alpha=opacity, lw=0)
    if line.marks is not None and has_marks:
        ax.plot(*line.marks, "|", color=colour, markersize=5.5, markeredgewidth=0.8)


def _frame(
    ax: "Axes", frame: Frame, panel: Panel, at_risk: NumbersAtRisk | None, *, is_shared: bool
) -> None:
    from matplotlib.ticker import MaxNLocator

    start, end = frame.span
    if is_shared:
        start, end = min(start, ax.dataLim.x0), max(end, ax.dataLim.x1)
    ticks = frame.ticks
    if ticks is None:
        widest = len(f"{end:.0f}")
        if at_risk is not None:
            grid = np.linspace(start, end, 20)
            most = max(at_risk.count(group, grid).max() for group in range(len(at_risk.labels)))
            widest = max(widest, len(f"{most:,}"))
        room = 0.8 * ax.bbox.width * 72 / ax.figure.dpi / ((0.65 * widest + 1.2) * _font_size())
        locator = MaxNLocator(int(np.clip(room, 2, 8)), steps=[1, 2, 2.5, 5, 10])
        ticks = np.asarray(locator.tick_values(start, end))
        ticks = ticks[(ticks >= start) & (ticks <= end * (1 + 1e-9))]
    else:
        start, end = min(start, ticks.min()), ticks.max() if len(ticks) > 1 else end
    margin = 0.02 * (end - start) or 1.0
    ax.set(xticks=ticks, xlim=(start - margin, end + margin))
    top = frame.top or ax.dataLim.y1 or 1.0
    ax.set_ylim(-0.02 * top, 1.03 * top)
    if panel.title:
        ax.set_title(text(textwrap.fill(panel.title, WRAP // 2)), fontsize="medium")
    finish(ax, frame.xlabel, frame.ylabel)


def _font_size() -> float:
    from matplotlib.font_manager import FontProperties

    return FontProperties(size="small").get_size_in_points()


def _line_height() -> float:
    return 1.45 * _font_size()


def _rows(labels: list[str]) -> list[tuple[float, float]]:
    """Give the lines, under the table's heading, of each group's label and of its numbers."""
    if max(map(len, labels)) <= WIDEST_LABEL:
        return [(row + 1.0, row + 1.0) for row in range(len(labels))]
    rows, line = [], 1.0
    for label in labels:
        below = line + 0.9 * len(textwrap.wrap(label, 3 * WRAP // 2))
        rows.append((line, below))
        line = below + 1.15
    return rows


def _count(ax: "Axes", at_risk: NumbersAtRisk, *, with_labels: bool) -> None:
    """Hang the table from the axis label, so that it follows the axes wherever they move."""
    ticks, rows = np.asarray(ax.get_xticks()), _rows(at_risk.labels)
    counts = [[f"{n:,}" for n in at_risk.count(g, ticks)] for g in range(len(at_risk.labels))]
    overhang = 0.32 * _font_size() * max(len(one[0]) for one in counts)

    def write(words: str, x: float, shift: float, line: float, align: str, **style: Any) -> None:
        ax.annotate(
            words,
            (x, 0),
            (shift, -3 - line * _line_height()),
            xycoords=("data", ax.xaxis.label),
            textcoords="offset points",
            annotation_clip=False,
            ha=align,
            va="top",
            fontsize="small",
            **style,
        )

    is_beside = rows[0][0] == rows[0][1]
    shift, align = (-overhang - 8, "right") if is_beside else (-overhang, "left")
    if with_labels:
        write(
            "At risk" if is_beside else "Number at risk", ticks[0], shift, 0, align, weight="bold"
        )
    for label, numbers, (above, line) in zip(at_risk.labels, counts, rows, strict=True):
        if with_labels and len(rows) > 1:
            write(text(textwrap.fill(label, 3 * WRAP // 2)), ticks[0], shift, above, align)
        for tick, number in zip(ticks, numbers, strict=True):
            write(number, tick, 0, line if len(rows) > 1 else 0, "center")


def _make_room(figure: "Figure", ax: "Axes") -> None:
    """Shrink a caller's axes, in a figure with no layout, until the table fits under them."""
    figure.draw_without_rendering()
    texts = [one.get_window_extent() for one in ax.texts]
    floor = max(ax.xaxis.label.get_window_extent().y0, 4.0)
    edge = max(ax.yaxis.label.get_window_extent().x0, 4.0)
    _shrink(ax, edge - min(one.x0 for one in texts), floor - min(one.y0 for one in texts))


def _shrink(ax: "Axes", left: float = 0.0, bottom: float = 0.0, top: float = 0.0) -> None:
    """Move the edges of the axes inwards, by pixels."""
    x, y, width, height = ax.get_position().bounds
    left = width * min(max(left / ax.bbox.width, 0.0), 0.4)
    bottom, top = (height * min(max(one / ax.bbox.height, 0.0), 0.5) for one in (bottom, top))
    ax.set_position((x + left, y + bottom, width - left, height - bottom - top))


def _legend(figure: "Figure", axes: list["Axes"], *, is_ours: bool) -> None:
    """Put the legend in a corner that no curve or band reaches, or else above the plot."""
    handles, labels = axes[0].get_legend_handles_labels()
    style: dict[str, Any] = {"frameon": False, "fontsize": "small", "handlelength": 2.6}
    figure.draw_without_rendering()
    for ax in axes:
        for corner in CORNERS:
            legend = ax.legend(handles, labels, loc=corner, **style)
            if _is_clear(ax, legend):
                return
            legend.remove()
    ax, on_figure = axes[0], is_ours and len(axes) > 1
    for columns in range(min(len(labels), 4), 0, -1):
        if on_figure:
            legend = figure.legend(
                handles, labels, loc="outside upper center", ncols=columns, **style
            )
        else:
            above = 1 + bool(ax.get_title()) * 2 * _line_height() * figure.dpi / 72 / ax.bbox.height
            legend = ax.legend(
                handles, labels, loc="lower left", bbox_to_anchor=(0, above), ncols=columns, **style
            )
        box = legend.get_window_extent()
        if columns == 1 or box.width < 0.98 * (figure if on_figure else ax).bbox.width:
            break
        legend.remove()
    if is_ours:
        figure.set_figheight(figure.get_figheight() + box.height / figure.dpi)
    elif figure.get_layout_engine() is None:
        _shrink(ax, top=legend.get_window_extent().y1 - ax.bbox.y1)


def _is_clear(ax: "Axes", legend: "Legend") -> bool:
    box = legend.get_window_extent()
    if box.width > 0.97 * ax.bbox.width or box.height > 0.97 * ax.bbox.height:
        return False
    box = box.transformed(ax.transData.inverted())
    lines = (line.get_path() for line in ax.lines if line.get_linestyle() != "None")
    bands = (path for band in ax.collections for path in band.get_paths())
    if any(path.intersects_bbox(box, filled=False) for path in lines):
        return False
    return not any(path.intersects_bbox(box) for path in bands)
