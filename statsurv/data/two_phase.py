"""Two-phase designs: a covariate that is measured on a subsample of the cohort."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsurv._checks import listing
from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.data import columns
from statsurv.data.levels import Levels, encode, per_group
from statsurv.data.source import Source
from statsurv.estimation.linalg import standardize
from statsurv.estimation.selection import Selection

EXTREME_WEIGHT = 100.0
EXTREME_SHARE = 0.1  # of the cohort, for one subject to stand for


class TwoPhase:
    """Describe how the subjects with complete covariates were selected from a cohort.

    Pass it as ``sampling=`` together with the whole cohort, with NaN where a covariate was not
    measured. The model weights each selected subject by the inverse of its probability, and the
    covariance allows for the probabilities being estimated.

    Parameters
    ----------
    formula : str, default "1"
        Right side of a logistic model for selection, fitted in each cell. ``"1"`` gives each
        cell's selected fraction.
    selected : str or array_like, optional
        1 or True for the selected. By default, the subjects with complete data.
    by : str, list of str or array_like, optional
        The cells within which subjects were selected, such as case status. A list crosses them.
    probability : str or array_like, optional
        Probabilities that are known by design, in (0, 1]. Nothing is then estimated.

    Examples
    --------
    >>> import statsurv as ss
    >>> cohort = ss.datasets.load("nwtco")
    >>> cohort["measured"] = cohort["in_subcohort"] | cohort["rel"]
    >>> design = ss.TwoPhase(selected="measured", by="rel")
    >>> res = ss.TransformationModel.from_formula(
    ...     "Surv(edrel, rel) ~ C(histol) + age", cohort, sampling=design
    ... ).fit()
    >>> res.sampling.summary()[["size", "selected"]]
         size  selected
    rel
    0    3457       583
    1     571       571
    """

    def __init__(
        self, formula: str = "1", *, selected: Any = None, by: Any = None, probability: Any = None
    ) -> None:
        if not isinstance(formula, str):
            raise TypeError(f"formula must be a string, not {type(formula).__name__}.")
        if probability is not None and formula.strip(" ~") != "1":
            raise ValueError(
                "probability= conflicts with a selection formula: probabilities are either known "
                "or estimated."
            )
        self.formula, self.selected, self.by, self.probability = formula, selected, by, probability

    def __repr__(self) -> str:
        given = {k: v for k, v in vars(self).items() if k != "formula" and v is not None}
        shown = [f"{k}={v!r}" if isinstance(v, str) else f"{k}=..." for k, v in given.items()]
        return f"TwoPhase({', '.join([repr(self.formula), *shown])})"


@saved("sampling-report")
class SamplingReport:
    """A two-phase design as it was fitted: ``res.sampling``."""

    def __init__(self, table: pd.DataFrame, description: str) -> None:
        self._table, self._description = table, description

    def summary(self) -> pd.DataFrame:
        """Tabulate each cell's size, number selected, fraction selected and range of weights."""
        return self._table.copy()

    def __str__(self) -> str:
        size, selected = (self._table[name].to_numpy().sum() for name in ("size", "selected"))
        return f"Two-phase sampling: {selected:,} of {size:,} subjects, {self._description}."

    def __repr__(self) -> str:
        return f"{self}\n{self._table}"


@saved("cohort")
@dataclass(frozen=True)
class Cohort:
    """Everyone in the first phase."""

    selection: Selection
    member: IntArray  # for each row of the data, its member of the cohort, or -1
    report: SamplingReport
    warnings: list[str]

    @property
    def selected_rows(self) -> BoolArray:
        return (self.member >= 0) & self.selection.selected[self.member]


def read_cohort(
    design: TwoPhase,
    source: Source,
    member: IntArray,
    counts: FloatArray,
    gaps: dict[Any, BoolArray],
) -> Cohort:
    """Fit the selection model. `gaps` marks the rows that lack each of the model's variables."""
    if not isinstance(design, TwoPhase):
        raise TypeError(f"sampling must be a TwoPhase, not {type(design).__name__}.")
    inside = member >= 0
    if not inside.any():
        raise ValueError("No rows are left: all have weights of zero.")
    group, index = member[inside], source.frame.index[inside]
    first = np.empty(group.max() + 1, dtype=np.intp)
    first[group[::-1]] = np.arange(len(group))[::-1]

    def each(values: np.ndarray, what: str) -> np.ndarray:
        return per_group(values[inside], group, first, index, what)

    if design.selected is None:
        incomplete = np.any([np.zeros(len(member), bool), *gaps.values()], axis=0)
        selected = np.bincount(group, incomplete[inside]) == 0
    else:
        selected = each(_read_selected(source.column(design.selected, "selected")), "selected")
        for name, gap in gaps.items():
            columns.refuse(
                gap[inside] & selected[group],
                index,
                f"Selected subjects need complete data, but {name!r} is missing",
                "Fill it in, mark them as not selected, or leave selected= out.",
            )
    cell, cells = np.zeros(len(first), dtype=np.intp), Levels(["cell"], ["all"])
    if design.by is not None:
        given = [one[inside] for one in source.columns(design.by, "by")]
        _need_everywhere(given, "by=")
        codes, cells = encode(given)
        cell = per_group(codes, group, first, index, "The sampling cell")
    known = None
    x: FloatArray = np.empty((len(first), 0))
    if design.probability is None:
        _refuse_empty_cells(selected, cell, cells)
        equation = source.equation(design.formula, "TwoPhase")
        rows = source.frame[equation.variables][inside]
        _need_everywhere([rows[name] for name in equation.required], "The selection model")
        x = standardize(equation.learn(rows.iloc[first])[1])[0]
    else:
        given_probability = source.column(design.probability, "probability")
        known = each(columns.numbers(given_probability, "probability"), "probability")
        columns.refuse(
            ~((known > 0) & (known <= 1)) & (selected | ~np.isnan(known)),
            index[first],
            f"probability must lie in (0, 1], but column {given_probability.name!r} does not",
            "Give each subject's chance of being selected, not a weight or a percentage.",
        )
    if not selected.any():
        raise ValueError("Nobody is selected, so there are no rows to fit.")
    selection = Selection(selected, cell, each(counts, "freq_weights"), x, known)
    return Cohort(selection, member, _report(design, selection, cells), _warnings(selection, cells))


def _read_selected(series: pd.Series) -> BoolArray:
    values = columns.numbers(series, "selected")
    columns.refuse(
        (values != 0) & (values != 1),
        series.index,
        f"selected must be 0 or 1, but column {series.name!r} is missing or something else",
        "Give 1 to the subjects in the second phase and 0 to all others.",
    )
    return values == 1


def _need_everywhere(given: list[pd.Series], user: str) -> None:
    for series in given:
        columns.refuse(
            series.isna().to_numpy(),
            series.index,
            f"{user} needs {series.name!r} for the whole cohort, but it is missing",
            "Selection can depend only on what is known for everyone.",
        )


def _refuse_empty_cells(selected: BoolArray, cell: IntArray, cells: Levels) -> None:
    empty = np.flatnonzero(np.bincount(cell, selected) == 0)
    if len(empty):
        raise ValueError(
            f"Nobody is selected in the cell {listing(cells.labels[c] for c in empty)} of "
            f"{listing(cells.names)}, so nobody can stand for its "
            f"{np.isin(cell, empty).sum()} subjects. Merge it with a similar cell."
        )


def _report(design: TwoPhase, selection: Selection, cells: Levels) -> SamplingReport:
    chosen, cell = selection.selected, selection.cell
    size = np.bincount(cell, selection.counts).astype(int)
    selected = np.bincount(cell, selection.counts * chosen).astype(int)
    low, high = np.full((2, len(size)), np.nan)
    own, weights = cell[chosen], 1 / selection.probability[chosen]
    np.fmin.at(low, own, weights)
    np.fmax.at(high, own, weights)
    table = {"size": size, "selected": selected, "fraction": selected / size}
    index = pd.Index(cells.labels).set_names(cells.names)
    within = "" if design.by is None else f" within {' × '.join(map(str, cells.names))}"
    if selection.known is not None:
        description = "with known probabilities"
    elif selection.x.shape[1]:
        description = f"by a logistic model in {design.formula}{within}"
    else:
        description = f"by the selected fraction{within}"
    frame = pd.DataFrame({**table, "min_weight": low, "max_weight": high}, index=index)
    return SamplingReport(frame, description)


def _warnings(selection: Selection, cells: Levels) -> list[str]:
    found, size = [], selection.counts.sum()
    if selection.known is not None:
        absent = (selection.known == 1) & ~selection.selected
        if absent.any():
            found.append(
                f"{absent.sum()} subjects have a probability of 1 but are not selected, so nobody "
                "stands for them. Correct probability=, or leave it out to have it estimated."
            )
    elif selection.selected.all():
        found.append(
            "Every subject is selected, so sampling= gives no weights. Pass the whole cohort, "
            "with NaN where a covariate was not measured, or name the subsample by selected=."
        )
    else:
        chosen = np.bincount(selection.cell, selection.counts * selection.selected)
        lonely = (chosen == 1) & (np.bincount(selection.cell, selection.counts) > 1)
        if lonely.any():
            found.append(
                f"One subject stands for all of the cell "
                f"{listing(cells.labels[c] for c in np.flatnonzero(lonely))} of "
                f"{listing(cells.names)}, so the standard errors miss the variance of its "
                "selection. Merge it with a similar cell."
            )
    largest = 1 / selection.probability[selection.selected].min()
    if largest > min(EXTREME_WEIGHT, max(EXTREME_SHARE * size, 10)):
        found.append(
            f"Some sampling weights are extreme: one subject stands for {largest:,.0f} of "
            f"{size:,.0f}. The standard errors may be too small; consider coarser cells."
        )
    unreachable = selection.probability < 1e-6
    if selection.known is None and unreachable.any():
        found.append(
            f"The selection model gives {unreachable.sum()} subjects no chance of selection, so "
            "no weight, however extreme, stands for them. Simplify the model."
        )
    return found
