"""The forest plot: a table of estimates, with their intervals drawn."""

from textwrap import fill
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from statsurv._typing import FloatArray
from statsurv.graphics.effects import label_ratios
from statsurv.graphics.style import COLOURS, finish, new_axes, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# In inches.
PLOT_WIDTH, LINE_HEIGHT, GAP = 2.8, 0.24, 0.18
LONGEST_NAME = 38  # characters on a line
WIDEST_RATIO = 1e4  # the axis ignores intervals that reach further, as under separation


class _Line(NamedTuple):
    label: str
    row: int | None  # of the table; None for a heading
    is_bold: bool = False


def plot_forest(table: pd.DataFrame, xlabel: str, ratios: bool, ax: "Axes | None") -> "Figure":
    """Draw each row's `coef`, `ci_lower` and `ci_upper` under its `variable` and `level`.

    Any `equation` heads its rows, and any `subjects`, `events` and `pvalue` stand beside them.
    """
    lines, values = _lines(table), table[["coef", "ci_lower", "ci_upper"]].to_numpy(float)
    heights = np.array([1 + 0.7 * line.label.count("\n") for line in lines])
    places = heights / 2 - heights.cumsum()
    y = places[[line.row is not None for line in lines]]
    columns = _columns(table, values, float(ratios))
    widths = [_width([name, *cells]) + GAP for name, cells in columns.items()]
    left = _width([line.label for line in lines]) + GAP
    size = left + PLOT_WIDTH + sum(widths) + GAP, 1.1 + LINE_HEIGHT * heights.sum()
    figure, ax = new_axes(ax, size)
    _draw_intervals(ax, y, values, ratios)
    ax.set_ylim(-heights.sum() - 0.2, 0.1)
    ax.set_yticks(places, [line.label for line in lines], ha="left")
    ax.tick_params(axis="y", length=0, pad=72 * left)
    for line, tick in zip(lines, ax.get_yticklabels(), strict=True):
        tick.set_fontweight("bold" if line.is_bold else "normal")
    for (name, cells), right in zip(columns.items(), np.cumsum(widths), strict=True):
        for cell, height in zip([name, *cells], [0.6, *y], strict=True):
            ax.annotate(
                cell,
                (1, height),
                (72 * right, 0),
                xycoords=ax.get_yaxis_transform(),
                textcoords="offset points",
                annotation_clip=False,
                ha="right",
                va="center",
                fontweight="bold" if height > 0 else "normal",
            )
    finish(ax, xlabel, "")
    ax.spines["left"].set_visible(False)
    return figure


def _lines(table: pd.DataFrame) -> list[_Line]:
    """Put a variable with several levels above them, and an equation above its variables."""
    lines = list[_Line]()
    rows = table.reset_index(drop=True)
    equation = rows["equation"] if "equation" in rows else pd.Series("", rows.index)
    is_new = equation != equation.shift()
    runs = (is_new | (rows["variable"] != rows["variable"].shift())).cumsum()
    for _, group in rows.groupby(runs):
        first, indent = group.index[0], int("equation" in rows)
        if indent and is_new[first]:
            lines.append(_Line(_wrapped(equation[first], 0), None, True))
        variable = str(group["variable"].iloc[0])
        if len(group) == 1:
            name = ": ".join(filter(None, [variable, group["level"].iloc[0]]))
            lines.append(_Line(_wrapped(name, indent), first))
            continue
        lines.append(_Line(_wrapped(variable, indent), None))
        lines += [_Line(_wrapped(level, indent + 1), at) for at, level in group["level"].items()]
    return lines


def _wrapped(name: str, depth: int) -> str:
    indent = "    " * depth
    return text(fill(name, LONGEST_NAME, initial_indent=indent, subsequent_indent=f"{indent}  "))


def _columns(table: pd.DataFrame, values: FloatArray, neutral: float) -> dict[str, list[str]]:
    columns = {}
    for name in ("subjects", "events"):
        if name in table and table[name].notna().all():
            columns[name.title()] = [f"{count:,}" for count in table[name]]
    heading = "Ratio" if neutral else "Estimate"
    heading += "" if np.isnan(values[:, 1:]).all() else " (CI)"
    columns[heading] = [_estimate(neutral, *row) for row in values]
    if "pvalue" in table and table["pvalue"].notna().any():
        columns["p"] = [
            "" if np.isnan(one) else "<0.001" if one < 0.001 else f"{one:.3f}"
            for one in table["pvalue"]
        ]
    return columns


def _estimate(neutral: float, estimate: float, low: float, high: float) -> str:
    if np.isnan(low) and np.isnan(high):
        return f"{neutral:g} (reference)" if estimate == neutral else _number(estimate)
    # Enough digits to tell the limits from the estimate, as for a ratio for each day of age.
    with np.errstate(all="ignore"):
        digits = int(np.clip(np.nan_to_num(1 - np.floor(np.log10(high - low))), 2, 6))
    return "{} ({}, {})".format(*(_number(one, digits) for one in (estimate, low, high)))


def _number(value: float, digits: int = 2) -> str:
    is_plain = value == 0 or 10.0**-digits <= abs(value) < 1e4
    return (f"{value:.{digits}f}" if is_plain else f"{value:.2g}").replace("-", "\u2212")


def _width(cells: list[str]) -> float:
    """Measure the longest line in inches, as if it were bold."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import TextToPath

    font, measure = FontProperties(weight="bold"), TextToPath().get_text_width_height_descent
    longest = sorted({line for cell in cells for line in cell.splitlines()}, key=len)[-10:]
    return max(measure(line, font, False)[0] for line in longest) / 72


def _draw_intervals(ax: "Axes", y: FloatArray, values: FloatArray, ratios: bool) -> None:
    """An interval that leaves the axis ends in an arrow."""
    with np.errstate(divide="ignore"):
        scaled = np.log(values) if ratios else values
    tame = np.abs(scaled) < (np.log(WIDEST_RATIO) if ratios else np.inf)
    shown = np.append(scaled[tame], 0.0)
    margin = 0.08 * (np.ptp(shown) or 1.0)
    ends = np.array([shown.min() - margin, shown.max() + margin])
    low, high = np.exp(ends) if ratios else ends
    ax.axvline(float(ratios), color="0.5", linewidth=0.8)
    has_limits = ~np.isnan(values[:, 1:]).all(axis=1)
    ax.hlines(y[has_limits], *values[has_limits, 1:].clip(low, high).T, color=COLOURS[0])
    point = np.where(tame[:, 0], values[:, 0], np.nan)
    is_reference = ~has_limits & (point == float(ratios))
    style: dict[str, Any] = {
        "linestyle": "",
        "color": COLOURS[0],
        "markersize": 5,
        "clip_on": False,
    }
    for rows, face in ((~is_reference, COLOURS[0]), (is_reference, "white")):
        ax.plot(point[rows], y[rows], marker="s", markerfacecolor=face, **style)
    for end, rows, marker in ((low, values[:, 1] < low, "<"), (high, values[:, 2] > high, ">")):
        if rows.any():
            ax.plot(np.full(rows.sum(), end), y[rows], marker=marker, **style)
    ax.set_xscale("log" if ratios else "linear")
    ax.set_xlim(low, high)
    if ratios:
        label_ratios(ax.xaxis)
