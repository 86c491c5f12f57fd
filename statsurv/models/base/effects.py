"""The ratio between two values of a column, through every term that reads it."""

from collections.abc import Hashable, Iterable, Mapping
from itertools import product
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statsurv._checks import fits_in_memory, listing, suggestion
from statsurv._typing import FloatArray
from statsurv.graphics.effects import plot_ratios
from statsurv.graphics.forest import plot_forest
from statsurv.models.base.covariates import Values, design_of
from statsurv.models.base.fit import Fit
from statsurv.models.base.predictions import read_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

N_POINTS = 101
NUMBERS = ["estimate", "se", "ci_lower", "ci_upper"]


class Effect:
    """A column's effect, in those of `equations` that read it."""

    def __init__(self, fit: Fit, equations: Iterable[str], column: Hashable, at: Any) -> None:
        designs = {key: design_of(fit.schema, key) for key in equations}
        self.fit, self.column, self.time = fit, column, fit.schema.time
        self.designs = {key: one for key, one in designs.items() if column in one.variables}
        if not self.designs or column == self.time:
            known = dict.fromkeys(name for one in designs.values() for name in one.variables)
            known.pop(self.time, None)
            raise ValueError(
                f"No coefficient of a ratio depends on a column {column!r}."
                f"{suggestion(column, known)} The columns are {listing(known, 30)}."
            )
        terms = (one.term_variables(term) for one in self.designs.values() for term in one.terms)
        partners = dict.fromkeys(name for read in terms if column in read for name in read)
        self.is_in_time = self.time is not None and self.time in partners
        self.partners = [name for name in partners if name not in (column, self.time)]
        self.at = self._read_at({} if at is None else at)

    def _read_at(self, at: Any) -> dict[Hashable, list[Any]]:
        """Give the values of the columns that modify the effect."""
        if not isinstance(at, Mapping):
            raise TypeError("at must map columns to values, as in {'sex': 'female'}.")
        if idle := [name for name in at if name not in self.partners]:
            others = f"only with {listing(self.partners)}" if self.partners else "with no other"
            raise ValueError(
                f"at sets {listing(idle)}, but {self.column!r} shares a term {others}, so its "
                "effect does not depend on that."
            )
        chosen = {name: _listed(at[name], "at") for name in at}
        for name in self.partners:
            if name not in chosen:
                found = self._values(name)
                chosen[name] = found.values if found.is_discrete else [found.typical]
        return chosen

    def _values(self, name: Hashable) -> Values:
        if name not in self.fit.covariates.columns:
            raise ValueError(f"This fit holds no values of {name!r}, so give them and a reference.")
        return self.fit.covariates.columns[name]

    def default_values(self) -> list[Any]:
        """Give a factor's levels, or numbers that span all but the outer 1% of the data."""
        found = self._values(self.column)
        if found.is_discrete:
            return found.values
        low, middle, high = pd.Series(found.values)
        return sorted({*(low + (high - low) * np.linspace(0, 1, N_POINTS)), middle})

    def _times(self, times: Any) -> list[float]:
        if not self.is_in_time:
            if times is not None:
                raise ValueError(
                    f"The effect of {self.column!r} does not change in time. Leave out times=."
                )
            return []
        if times is not None:
            return read_times(times).tolist()
        return np.linspace(*next(iter(self.fit.schema.time_terms.values())).span, N_POINTS).tolist()

    def table(self, values: Any, reference: Any, times: Any, alpha: float) -> pd.DataFrame:
        values = self.default_values() if values is None else _listed(values, "values")
        reference = self._values(self.column).typical if reference is None else reference
        if np.ndim(reference) or pd.isna(reference):
            raise ValueError(f"reference must be one value of {self.column!r}, not {reference!r}.")
        keys = {**self.at, self.column: values}
        if times := self._times(times):
            keys[self.time] = times
        size = np.prod([float(len(one)) for one in keys.values()])
        fits_in_memory("This effect", size * (len(self.fit.params) + 50), "Ask for fewer values.")
        grid = pd.DataFrame(list(product(*keys.values())), columns=list(keys))
        parts = {key: self._ratios(key, grid, reference, alpha) for key in self.designs}
        shown = grid.set_axis([self.key(name) for name in grid], axis=1)
        table = pd.concat([pd.concat([shown, one], axis=1) for one in parts.values()])
        if len(self.fit.estimator.data.terms) > 1:
            table.insert(0, "equation", np.repeat(list(parts), len(grid)))
        table.attrs["reference"] = reference
        return table.reset_index(drop=True)

    def key(self, name: Hashable) -> Hashable:
        """Name a column in the table, apart from the table's own."""
        if name == self.time:
            return "time"
        is_taken = name in ("equation", *NUMBERS) or (name == "time" and self.is_in_time)
        return f"{name}_" if is_taken else name

    def _design(self, key: str, grid: pd.DataFrame) -> FloatArray:
        """Build these rows. The other columns cancel, so any valid value serves for them."""
        design, rows = self.designs[key], grid.copy()
        for name in design.variables:
            if name == self.time:
                span = next(iter(self.fit.schema.time_terms.values())).span
                rows[name] = rows[name].clip(*span) if name in rows else span[1]
            elif name not in rows:
                rows[name] = self.fit.covariates.any_value(name, design)
        return design.build(rows)

    def _ratios(self, key: str, grid: pd.DataFrame, reference: Any, alpha: float) -> pd.DataFrame:
        fit, base = self.fit, grid.copy()
        base[self.column] = reference
        contrast = self._design(key, grid) - self._design(key, base)
        at = np.sort([j for columns in fit.estimator.data.terms[key].values() for j in columns])
        used = contrast.any(axis=0)  # so that a NaN among other terms' errors stays there
        contrast, at = contrast[:, used], at[used]
        covariance = fit.covariance.matrix[np.ix_(at, at)] * (np.nan if fit.why_no_wald else 1.0)
        log_ratio = contrast @ fit.params[at]
        se = np.sqrt(((contrast @ covariance) * contrast).sum(axis=1).clip(0))
        margin = fit.critical_value(alpha) * se
        with np.errstate(over="ignore", invalid="ignore"):
            ratio, limits = np.exp(log_ratio), np.exp([log_ratio - margin, log_ratio + margin])
            return pd.DataFrame(np.column_stack([ratio, ratio * se, *limits]), columns=NUMBERS)


def plot_effect(
    effect: Effect,
    values: Any,
    reference: Any,
    times: Any,
    alpha: float,
    labels: Mapping[Hashable, str],
    ax: "Axes | None",
) -> "Figure":
    """Draw along the column or time, whichever has more values. Other keys tell lines apart."""
    known = effect.fit.covariates.columns.get(effect.column)
    if values is None and times is None and effect.is_in_time and known and not known.is_discrete:
        values = known.values
    table = effect.table(values, reference, times, alpha)
    reference, own = table.attrs["reference"], effect.key(effect.column)
    is_discrete = (known and known.is_discrete) or table[own].nunique() == 1
    n_values = 1 if is_discrete else table[own].nunique()
    in_time = effect.is_in_time and table["time"].nunique() > n_values
    if is_discrete or in_time:
        table = table[table[own] != reference]
        if not len(table):
            raise ValueError("values holds only the reference, so there is nothing to draw.")
    names = {effect.key(one): labels.get(one, str(one)) for one in (effect.column, *effect.at)}
    x = "time" if in_time else own
    words = table.iloc[:, : -len(NUMBERS)].drop(columns=x).map(_short)
    for key in words:  # such as "sex = female"
        name = f"{names.get(key, key)} = "
        words[key] = words[key].replace(dict(labels)) if key == "equation" else name + words[key]
    varies = words.nunique() > 1
    lines = [", ".join(row) for row in words.loc[:, varies].to_numpy()]
    against = f"against {names[own]} = {_short(reference)}"
    caption = ", ".join([*words.loc[:, ~varies].iloc[0], against])
    label = f"{effect.fit.ratio_label} ({100 * (1 - alpha):g}% CI)\n{fill(caption, 50)}"
    numbers = table[NUMBERS].reset_index(drop=True)
    if is_discrete and not in_time:
        variable, levels = [one or names[own] for one in lines], [*map(_short, table[own])]
        forest = numbers.assign(variable=variable, level=levels, coef=numbers["estimate"])
        return plot_forest(forest, label, True, ax)
    curves = numbers.assign(x=table[x].to_numpy(), line=lines)
    return plot_ratios(curves, "Time" if in_time else names[own], label, ax)


def _listed(values: Any, name: str) -> list[Any]:
    found = pd.Series(values if pd.api.types.is_list_like(values) else [values]).tolist()
    if not found or any(np.ndim(one) or pd.isna(one) for one in found):
        raise ValueError(f"{name} must hold one value or more, and none that is missing.")
    return found


def _short(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
