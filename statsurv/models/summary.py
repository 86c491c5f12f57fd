"""The printed summary of a fit."""

import html
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params

from statsurv.data.sample import Sample
from statsurv.estimation.follow_up import ORIGIN

Facts = list[tuple[str, Any]]
WIDTH = 78
_LATEX = {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}"} | {c: "\\" + c for c in "#$%&_{}"}


def describe_sample(sample: Sample) -> Facts:
    """Count the subjects by what is known of their event, and the rows left out."""
    seen = sample.follow_up
    from_entry = seen.interval_censored & (seen.left == seen.entry)
    events = round(seen.by_row(sample.counts) @ seen.event)
    facts: Facts = [("Subjects", sample.count())]
    if seen.is_long:
        facts.append(("Rows", seen.n_rows))
    facts.append(("Exact events" if seen.interval_censored.any() else "Events", events))
    optional = {
        "Left-censored": sample.count(from_entry),
        "Interval-censored": sample.count(seen.interval_censored & ~from_entry),
        "Right-censored": sample.count(seen.censored) if events <= sample.count(seen.exact) else 0,
        "Delayed entries": sample.count(seen.entry != ORIGIN),
        "Strata": seen.n_strata if sample.schema.strata else 0,
        "Rows of zero weight": sample.n_weightless,
    }
    facts += [(label, count) for label, count in optional.items() if count]
    return [*facts, ("Rows dropped (missing)", sample.n_missing)]


class Summary(summary.Summary):
    """statsmodels' summary, with the user's names escaped in HTML and LaTeX."""

    def __init__(
        self,
        title: str,
        left: Facts,
        right: Facts,
        tables: Sequence[pd.DataFrame],
        notes: list[str],
    ) -> None:
        super().__init__()
        self._content = title, left, right, tables
        self._notes = notes
        self.tables = self._build(str)
        self.extra_txt = "\n".join(_wrap(note) for note in notes) or None

    def _build(self, escape: Any) -> list[SimpleTable]:
        title, left, right, tables = self._content
        height = max(len(left), len(right))
        halves = []
        for facts, indent in ((left, ""), (right, "  ")):
            padded = [(f"{label}:", _cell(value)) for label, value in facts]
            padded += [("", "")] * (height - len(facts))
            stubs = [indent + escape(label) for label, _ in padded]
            cells = [[escape(value)] for _, value in padded]
            halves.append(SimpleTable(cells, None, stubs, title=escape(title), txt_fmt=fmt_2cols))
        halves[0].extend_right(halves[1])
        return [halves[0], *(_table(frame, escape) for frame in tables if len(frame))]

    def as_html(self) -> str:
        """Give the summary as HTML."""
        # statsmodels escapes some cells itself in some releases, so markers stand in until after.
        tables = _escaped(self._build, html.escape, lambda table: table.as_html())
        return "\n".join([*tables, *(f"<p>{html.escape(note)}</p>" for note in self._notes)])

    def as_latex(self) -> str:
        """Give the summary as LaTeX, which needs the booktabs package."""
        tables = _escaped(self._build, latex, lambda table: table.as_latex_tabular())
        return "\n\n".join([*tables, *map(latex, self._notes)])


class Summary2(summary2.Summary):
    """statsmodels' other summary, with its own layout as text."""

    def __init__(self, plain: Summary, float_format: str) -> None:
        super().__init__()
        title, left, right, tables = plain._content
        self._plain = plain
        self.add_title(title)
        self.add_dict({f"{label}:": _cell(value) for label, value in left + right})
        for frame in tables:
            if len(frame):
                self.add_df(frame, float_format=float_format)
        for note in plain._notes:
            self.add_text(note)

    def as_html(self) -> str:
        """Give the summary as HTML."""
        return self._plain.as_html()

    def as_latex(self, label: str = "") -> str:
        """Give the summary as LaTeX."""
        return self._plain.as_latex() + (f"\n\\label{{{label}}}" if label else "")


def latex(text: str) -> str:
    """Escape text for LaTeX."""
    return "".join(_LATEX.get(character, character) for character in text)


def _escaped(build: Any, escape: Any, render: Any) -> list[str]:
    texts: list[str] = []

    def marker(text: str) -> str:
        texts.append(escape(text))
        return f"@{len(texts) - 1}@" if text else ""

    rendered = [render(table) for table in build(marker)]
    return [re.sub(r"@(\d+)@", lambda found: texts[int(found[1])], one) for one in rendered]


def _wrap(note: str) -> str:
    return textwrap.fill(note, WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def _cell(value: Any) -> str:
    return f"{value:.3f}" if isinstance(value, float) else str(value)


def _table(frame: pd.DataFrame, escape: Any) -> SimpleTable:
    cells = [
        [_number(value, name) for name, value in row.items()] for row in frame.to_dict("records")
    ]
    headers, stubs = ([escape(str(one)) for one in axis] for axis in (frame.columns, frame.index))
    return SimpleTable(cells, headers, stubs, txt_fmt=fmt_params)


def _number(value: Any, column: Any) -> str:
    if not isinstance(value, float) or not np.isfinite(value):
        return str(value)
    if column in ("z", "P>|z|", "pvalue"):
        return f"{value:.3f}"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.3e}"
