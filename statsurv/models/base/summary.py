"""The printed summary of a fit."""

import copy
import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_2cols, fmt_params
from statsmodels.stats.contrast import ContrastResults

from statsurv.inference.covariance import DESCRIPTIONS, NO_COVARIANCE
from statsurv.models.base.fit import Fit
from statsurv.models.base.notes import Facts

WIDTH = 78
SMALLEST_P = 0.001
_LATEX = {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}"} | {c: "\\" + c for c in "#$%&_{}"}


def summarize(
    fit: Fit,
    tables: Sequence[pd.DataFrame],
    test: str | None,
    outcome: str | None,
    title: str | None,
) -> "Summary":
    """Put the facts of a fit above its tables, and its overall test and notes below."""
    estimate, sample = fit.estimate, fit.summary
    facts: Facts = [("Outcome", outcome or fit.schema.outcome), *fit.model_facts()]
    facts.append(("Covariance", _describe_covariance(fit)))
    if sample.n_clusters is not None:
        facts.append(("Clusters", sample.n_clusters))
    if estimate.loglike is not None and not fit.estimator.no_likelihood:
        is_pseudo = sample.is_weighted or fit.why_no_full_likelihood
        label = "Log-pseudolikelihood" if is_pseudo else "Log-likelihood"
        label = f"Partial {label.lower()}" if fit.is_partial else label
        facts.append((label, float(estimate.loglike)))
    state = "yes" if estimate.converged else "NO"
    facts.append(("Converged", f"{state}, {estimate.iterations} iterations"))
    notes = [f"Warning: {note.text}" if note.category else note.text for note in fit.notes]
    notes = [test, *notes] if test else notes
    return Summary(title or fit.heading, facts, list(sample.facts), tables, notes)


def describe_test(name: str, test: ContrastResults) -> str | None:
    """Put in words the test that all coefficients are 0, if it could be computed."""
    if not np.isfinite(test.statistic):
        return None
    is_f, pvalue = test.distribution == "F", float(test.pvalue)
    law = f"F({test.df_num:.0f}, {test.df_denom:.0f})" if is_f else f"chi2({test.df_denom})"
    shown = f"= {pvalue:.3g}" if pvalue >= SMALLEST_P else f"< {SMALLEST_P}"
    return f"{name} test of all coefficients: {law} = {test.statistic:.2f}, p {shown}."


def _describe_covariance(fit: Fit) -> str:
    kind, drawn = fit.covariance.kind, fit.covariance.replicates
    if kind == NO_COVARIANCE:
        return kind
    if drawn is not None:
        return f"bootstrap, {len(drawn.values)} replicates"
    if kind == "jackknife":
        return f"jackknife, {min(fit.covariance.resampling.n_boot, fit.summary.n_units)} refits"
    return f"{kind} ({'two-phase' if fit.summary.sampling else DESCRIPTIONS[kind].split()[-1]})"


class _Escaper:
    """Stands markers in for text while statsmodels renders it, which some releases half escape."""

    def __init__(self, escape: Callable[[str], str]) -> None:
        self.escape, self.texts = escape, list[str]()

    def hide(self, value: object) -> object:
        if not (isinstance(value, str) and value.strip()):
            return value
        self.texts.append(self.escape(value))
        return f"@{len(self.texts) - 1}@"

    def reveal(self, rendered: str) -> str:
        return re.sub(r"@(\d+)@", lambda found: self.texts[int(found[1])], rendered)

    def render(self, table: SimpleTable, method: Callable[..., str], **options: object) -> str:
        hidden = copy.deepcopy(table)
        hidden.title = self.hide(table.title)
        for cell in (cell for row in hidden for cell in row):
            cell.data = self.hide(cell.data)
        return self.reveal(method(hidden, **options))


class Table(SimpleTable):
    """statsmodels' table, whose names stay text in every format."""

    def as_html(self, **options: object) -> str:
        return _Escaper(html.escape).render(self, SimpleTable.as_html, **options)

    def as_latex_tabular(self, center: bool = True, **options: object) -> str:
        return _Escaper(latex).render(self, SimpleTable.as_latex_tabular, center=center, **options)

    def as_csv(self, **options: object) -> str:
        rows = [[cell.data for cell in row] for row in self]
        return _csv([[self.title], *rows] if self.title else rows)


class Summary(summary.Summary):
    """statsmodels' summary, whose names stay text in HTML, LaTeX and CSV."""

    def __init__(
        self,
        title: str,
        left: Facts,
        right: Facts,
        tables: Sequence[pd.DataFrame],
        notes: list[str],
    ) -> None:
        super().__init__()
        self.content = title, left + right, [frame for frame in tables if len(frame)], notes
        height, halves = max(len(left), len(right)), []
        for facts, indent in ((left, ""), (right, "  ")):
            padded = [(f"{label}:", _cell(value)) for label, value in facts]
            padded += [("", "")] * (height - len(facts))
            stubs, cells = [indent + label for label, _ in padded], [[one] for _, one in padded]
            halves.append(Table(cells, None, stubs, title=title, txt_fmt=fmt_2cols))
        halves[0].extend_right(halves[1])
        self.tables = [halves[0], *map(_table, self.content[2])]
        self.extra_txt = "\n".join(map(_wrap, notes)) or None

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add lines below the notes, which stay."""
        self.extra_txt = "\n".join([*filter(None, [self.extra_txt]), *etext])

    def _paragraphs(self) -> list[str]:
        return (self.extra_txt or "").replace("\n  ", " ").splitlines()

    def as_html(self) -> str:
        """Give the summary as HTML."""
        notes = (f"<p>{html.escape(note)}</p>" for note in self._paragraphs())
        return "\n".join([*map(Table.as_html, self.tables), *notes])

    def as_latex(self) -> str:
        """Give the summary as LaTeX, which needs the booktabs package."""
        tables = map(Table.as_latex_tabular, self.tables)
        return "\n\n".join([*tables, *map(latex, self._paragraphs())])

    def as_csv(self) -> str:
        """Give the summary as CSV."""
        notes = _csv([[note] for note in self._paragraphs()])
        return "\n".join(filter(None, [*map(Table.as_csv, self.tables), notes]))


class Summary2(summary2.Summary):
    """statsmodels' other summary, whose tables are DataFrames."""

    def __init__(self, plain: Summary, float_format: str) -> None:
        super().__init__()
        title, facts, tables, notes = plain.content
        self.add_title(title)
        self.add_dict({f"{label}:": _cell(value) for label, value in facts})
        for frame in tables:
            self.add_df(frame, float_format=float_format)
        for note in notes:
            self.add_text(note)

    def _hidden(self, escaper: _Escaper) -> "Summary2":
        hidden, hide = copy.copy(self), escaper.hide
        hidden.tables = [one.map(hide).rename(index=hide, columns=hide) for one in self.tables]
        hidden.title, hidden.extra_txt = hide(self.title), list(map(hide, self.extra_txt))
        return hidden

    def as_html(self) -> str:
        """Give the summary as HTML."""
        escaper = _Escaper(html.escape)
        return escaper.reveal(summary2.Summary.as_html(self._hidden(escaper)))

    def as_latex(self, label: str = "") -> str:
        """Give the summary as LaTeX."""
        escaper = _Escaper(latex)
        return escaper.reveal(summary2.Summary.as_latex(self._hidden(escaper), label))


def latex(text: str) -> str:
    """Escape text for LaTeX."""
    return "".join(_LATEX.get(character, character) for character in text)


def _csv(rows: Sequence[Sequence[object]]) -> str:
    file = io.StringIO()
    csv.writer(file, lineterminator="\n").writerows(map(_inert, row) for row in rows)
    return file.getvalue().removesuffix("\n")


def _inert(value: object) -> str:
    """Keep a spreadsheet from reading text as a formula."""
    text = str(value).strip()
    try:
        float(text)
    except ValueError:
        return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text
    return text


def _wrap(note: str) -> str:
    return textwrap.fill(note, WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def _cell(value: object) -> str:
    return f"{value:.3f}" if isinstance(value, float) else str(value)


def _table(frame: pd.DataFrame) -> Table:
    cells = [
        [_number(value, name) for name, value in row.items()] for row in frame.to_dict("records")
    ]
    headers, stubs = (list(map(str, axis)) for axis in (frame.columns, frame.index))
    return Table(cells, headers, stubs, txt_fmt=fmt_params)


def _number(value: object, column: object) -> str:
    if not isinstance(value, float) or not np.isfinite(value):
        return str(value)
    if column in ("z", "t", "P>|z|", "P>|t|", "pvalue"):
        return f"{value:.3f}"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.3e}"
