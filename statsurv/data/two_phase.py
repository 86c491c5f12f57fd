"""Two-phase designs: a covariate that is measured on a subsample of the cohort."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit, ndtr

from statsurv._checks import listing
from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.data import columns
from statsurv.data.levels import Levels, encode, per_group
from statsurv.data.source import Source
from statsurv.estimation.linalg import standardize
from statsurv.estimation.selection import Selection

REFUTED = 3.5  # standard errors by which the cases' selection may differ from the design's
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

    _coefficients: pd.DataFrame | None = None

    def __init__(
        self, table: pd.DataFrame, description: str, coefficients: pd.DataFrame | None
    ) -> None:
        self._table, self._description, self._coefficients = table, description, coefficients

    def coefficients(self) -> pd.DataFrame:
        """Tabulate the logistic model for selection.

        Returns
        -------
        DataFrame
            ``coef`` (a log odds ratio), ``se``, ``z`` and ``pvalue`` for each term, and with
            ``by=`` for each cell. A cell in which all are selected has no model. A term that
            cannot be estimated in a cell is NaN.

        Examples
        --------
        >>> import statsurv as ss
        >>> cohort = ss.datasets.load("nwtco")
        >>> cohort["measured"] = cohort["in_subcohort"] | cohort["rel"]
        >>> design = ss.TwoPhase("C(instit)", selected="measured", by="rel")
        >>> res = ss.TransformationModel.from_formula(
        ...     "Surv(edrel, rel) ~ C(histol)", cohort, sampling=design
        ... ).fit()
        >>> res.sampling.coefficients()[["coef", "se"]].round(2)
                            coef    se
        rel term
        0   Intercept      -1.60  0.05
            C(instit)[T.2]  0.11  0.17
        """
        if self._coefficients is None:
            raise ValueError(
                "There is no selection model to show: the probabilities were given by "
                "probability=, or the results were saved by a release that did not keep it."
            )
        return self._coefficients.copy()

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
    gaps: dict[Hashable, BoolArray],
    has_event: BoolArray,
    *,
    of_clusters: bool = False,
) -> Cohort:
    """Fit the selection model.

    `gaps` marks the rows that lack each of the model's variables, and `has_event` the cases' rows.
    `member` numbers the subjects, or with `of_clusters` the clusters that are selected whole.
    """
    if not isinstance(design, TwoPhase):
        raise TypeError(f"sampling must be a TwoPhase, not {type(design).__name__}.")
    inside = member >= 0
    if not inside.any():
        raise ValueError("No rows are left: all have weights of zero.")
    group, index = member[inside], source.frame.index[inside]
    first = np.empty(group.max() + 1, dtype=np.intp)
    first[group[::-1]] = np.arange(len(group))[::-1]

    def each(values: np.ndarray, what: str) -> np.ndarray:
        return shared(values[inside], what)

    def shared(values: np.ndarray, what: str) -> np.ndarray:
        if of_clusters:
            codes = pd.factorize(values)[0]
            columns.refuse(
                codes != codes[first][group],
                index,
                f"Whole clusters are selected, so {what} must be the same within one, but varies",
                "Give each cluster one value, as with groupby(...).transform('max').",
            )
        return per_group(values, group, first, index, what)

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
        _need_everywhere({one.name: columns.is_missing(one) for one in given}, index, "by=")
        codes, cells = encode(given)
        cell = shared(codes, "by=" if of_clusters else "The sampling cell")
    known = coefficients = None
    x: FloatArray = np.empty((len(first), 0))
    if design.probability is None:
        _refuse_empty_cells(selected, cell, cells)
        equation = source.equation(design.formula, "TwoPhase")
        gaps = {name: gap[inside] for name, gap in equation.gaps.items()}
        _need_everywhere(gaps, index, "The selection model")
        for name, column in equation.columns.items() if of_clusters else ():
            each(column.to_numpy(), f"{name!r} of the selection model")
        rows = equation.rows(np.flatnonzero(inside)[first], source.frame.index)
        learnt, x = equation.learn(rows)
        names, (x, centre, scale) = learnt.names, standardize(x)
    else:
        given_probability = source.column(design.probability, "probability")
        known = each(columns.numbers(given_probability, "probability"), "probability")
        columns.refuse(
            ~((known > 0) & (known <= 1)) & (selected | ~np.isnan(known)),
            index[first],
            f"probability must lie in (0, 1], but column {given_probability.name!r} does not",
            "Give each subject's probability of being selected, not a weight or a percentage.",
        )
    if not selected.any():
        raise ValueError("Nobody is selected, so there are no rows to fit.")
    selection = Selection(selected, cell, each(counts, "freq_weights"), x, known)
    if known is None:
        coefficients = _coefficients(
            selection, names, centre, scale, None if design.by is None else cells
        )
    is_case = np.bincount(group, has_event[inside]) > 0
    warnings = _warnings(selection, cells) + _doubts_of_design(selection, is_case)
    return Cohort(selection, member, _report(design, selection, cells, coefficients), warnings)


def _read_selected(series: pd.Series) -> BoolArray:
    values = columns.numbers(series, "selected")
    columns.refuse(
        (values != 0) & (values != 1),
        series.index,
        f"selected must be 0 or 1, but column {series.name!r} is missing or something else",
        "Give 1 to the subjects in the second phase and 0 to all others.",
    )
    return values == 1


def _need_everywhere(gaps: dict[Hashable, BoolArray], index: pd.Index, user: str) -> None:
    for name, gap in gaps.items():
        columns.refuse(
            gap,
            index,
            f"{user} needs {name!r} for the whole cohort, but it is missing",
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


def _report(
    design: TwoPhase, selection: Selection, cells: Levels, coefficients: pd.DataFrame | None
) -> SamplingReport:
    chosen, cell = selection.selected, selection.cell
    size = np.bincount(cell, selection.counts).astype(np.int64)
    selected = np.bincount(cell, selection.counts * chosen).astype(np.int64)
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
    return SamplingReport(frame, description, coefficients)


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
            f"The selection model gives {unreachable.sum()} subjects no probability of selection, "
            "so no weight, however extreme, stands for them. Simplify the model."
        )
    return found


def _doubts_of_design(selection: Selection, is_case: BoolArray) -> list[str]:
    """Test whether cases are selected more or less often than the design says, by a score test."""
    q, cell, counts = selection.probability, selection.cell, selection.counts
    if np.isnan(q).any():  # known for the selected only
        return []
    variance = counts * q * (1 - q)
    share = np.bincount(cell, variance * is_case) / np.maximum(np.bincount(cell, variance), 1e-300)
    contrast = is_case - share[cell]
    score = (counts * (selection.selected - q)) @ contrast
    if abs(score) <= max(REFUTED * np.sqrt(variance @ contrast**2), 1):
        return []
    cases = counts * is_case
    return [
        f"{cases @ selection.selected:,.0f} of the {cases.sum():,.0f} subjects with an event are "
        f"selected, where the design expects {cases @ q:,.0f}. So selection depends on the "
        "outcome, and the weights are wrong. Add the event's column to by= in TwoPhase, or "
        "correct probability=."
    ]


def _coefficients(
    selection: Selection,
    names: list[str],
    centre: FloatArray,
    scale: FloatArray,
    cells: Levels | None,
) -> pd.DataFrame:
    """Recover each cell's logistic model from its fitted log odds, in the covariates' units."""
    cell, q = selection.cell, np.clip(selection.probability, 1e-15, 1 - 1e-15)
    x, weights = np.vstack([np.ones(len(q)), selection.x.T]), selection.counts * q * (1 - q)
    modelled = np.flatnonzero(np.bincount(cell, ~selection.selected))

    def totals(values: FloatArray) -> FloatArray:
        return np.stack([np.bincount(cell, values * one)[modelled] for one in x], axis=-1)

    information = np.stack([totals(weights * one) for one in x], axis=-1)
    inverse = np.linalg.pinv(information, 1e-12, hermitian=True)
    to_units = np.diag([1.0, *1 / scale])
    to_units[0, 1:] = -centre / scale
    coef = np.einsum("ij,cjk,ck->ci", to_units, inverse, totals(weights * logit(q)))
    se = np.sqrt(np.einsum("ij,cjk,ik->ci", to_units, inverse, to_units))
    unexplained = np.abs(to_units - to_units @ inverse @ information).max(axis=2)
    is_aliased = unexplained > 1e-4 * np.abs(to_units).max(axis=1)
    coef, se = (np.where(is_aliased, np.nan, one).ravel() for one in (coef, se))
    terms = ["Intercept", *names]
    index = pd.Index(terms * len(modelled), name="term")
    if cells is not None:
        keys = pd.Index(cells.labels).take(modelled).repeat(len(terms))
        levels = [keys.get_level_values(j) for j in range(keys.nlevels)]
        index = pd.MultiIndex.from_arrays([*levels, index], names=[*cells.names, "term"])
    table = {"coef": coef, "se": se, "z": coef / se, "pvalue": 2 * ndtr(-np.abs(coef / se))}
    return pd.DataFrame(table, index)
