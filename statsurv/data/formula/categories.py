"""Bins and factors, which keep the cut points and levels of the fitted rows."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from statsurv._checks import listing, whole_number
from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.data import columns
from statsurv.data.formula.rows import Operand
from statsurv.data.formula.transforms import Numbers, Transform, finite_numbers, numbers
from statsurv.data.levels import factorize


@saved("formula.bins")
@dataclass(frozen=True, eq=False)
class Bins(Transform):
    """Cut points that were found from the data. The outer bins take any value beyond them."""

    inner_edges: FloatArray
    right: bool
    levels: list[Hashable] | None  # None: number the bins from 0
    ordered: bool = True

    def __call__(self, x: Operand, /, *args: Operand, **kwargs: Operand) -> pd.Series:
        series = columns.as_series(x, "x")
        values = numbers(series)
        codes = np.searchsorted(self.inner_edges, values, "left" if self.right else "right")
        gaps = np.isnan(values)
        if self.levels is None:
            return pd.Series(np.where(gaps, np.nan, codes) if gaps.any() else codes, series.index)
        labels = pd.Categorical.from_codes(np.where(gaps, -1, codes), self.levels, self.ordered)
        return pd.Series(labels, series.index)


def pandas_bins(cut: Callable[..., Operand], *args: Operand, **kwargs: Operand) -> Bins | None:
    """Learn ``pd.qcut``, or ``pd.cut`` with a number of bins."""
    named = dict(zip(("x", "bins", "right"), args, strict=False)) | kwargs
    if cut is pd.cut and np.ndim(named.get("bins", 0)) > 0:
        return None
    labels, edges = cut(*args, **kwargs, retbins=True)
    right = cut is pd.qcut or named.get("right", True)
    if not isinstance(labels.dtype, pd.CategoricalDtype):
        return Bins(edges[1:-1], right, None)
    if labels.isna().sum() > pd.isna(named["x"]).sum():
        raise ValueError("Its quantiles must run from 0 to 1.")
    return Bins(edges[1:-1], right, list(labels.dtype.categories), labels.dtype.ordered)


def cut(
    x: Operand,
    breaks: int | Numbers,
    labels: Sequence[Hashable] | bool | None = None,
    include_lowest: bool = False,
    right: bool = True,
) -> Transform:
    """Learn R's ``cut``."""
    if isinstance(breaks, int):
        values = finite_numbers(x)
        edges = np.linspace(values.min(), values.max(), whole_number("breaks", breaks, 2) + 1)
        edges[[0, -1]] = -np.inf, np.inf
    else:
        edges = np.sort(np.asarray(breaks, dtype=float))
    if len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise ValueError(f"Its breaks must differ, but are {listing(edges)}.")
    if labels is None:
        labels = _interval_names(edges, right, include_lowest)
    names = None if isinstance(labels, bool) else list(labels)
    if names is not None and len(names) != len(edges) - 1:
        raise ValueError(f"It has {len(edges) - 1} intervals, but {len(names)} labels.")
    closed = (include_lowest or not right, include_lowest or right)
    return Breaks(Bins(edges[1:-1], right, names, False), (edges[0], edges[-1]), closed)


def _interval_names(edges: FloatArray, right: bool, closed: bool) -> list[Hashable]:
    ends, last = [f"{edge:.6g}".replace("inf", "Inf") for edge in edges], len(edges) - 2
    opening = ["[" if not right or (closed and k == 0) else "(" for k in range(last + 1)]
    closing = ["]" if right or (closed and k == last) else ")" for k in range(last + 1)]
    return [f"{opening[k]}{ends[k]},{ends[k + 1]}{closing[k]}" for k in range(last + 1)]


@saved("formula.breaks")
@dataclass(frozen=True, eq=False)
class Breaks(Transform):
    """Bins as R makes them: numbered from 1, and with no value beyond the outer breaks."""

    bins: Bins
    limits: tuple[float, float]
    closed: tuple[bool, bool]

    def __call__(self, x: Operand, /, *args: Operand, **kwargs: Operand) -> pd.Series:
        series, (low, high) = columns.as_series(x, "x"), self.limits
        values = numbers(series)
        inside = (values > low) | (self.closed[0] & (values == low))
        inside &= (values < high) | (self.closed[1] & (values == high))
        found = self.bins(series.where(inside))
        return found + 1 if self.bins.levels is None else found


@saved("formula.recoding")
@dataclass(frozen=True, eq=False)
class Recoding(Transform):
    """A factor with fixed levels, and the label of each."""

    levels: list[Hashable]
    labels: list[Hashable]
    ordered: bool = False
    is_exhaustive: bool = True  # any other value is an error, rather than missing

    @classmethod
    def of(cls, dtype: pd.CategoricalDtype) -> "Recoding":
        """Keep the categories that a column has now."""
        levels = dtype.categories.tolist()
        return cls(levels, levels, bool(dtype.ordered))

    def __call__(self, x: Operand, /, *args: Operand, **kwargs: Operand) -> pd.Series:
        series = columns.as_series(x, "x")
        codes, seen = pd.factorize(series)
        categories = {label: code for code, label in enumerate(dict.fromkeys(self.labels))}
        position = dict(zip(self.levels, map(categories.get, self.labels), strict=True))
        if self.is_exhaustive and (unseen := [one for one in seen if one not in position]):
            raise ValueError(
                f"The level {listing(unseen, 3)} was not seen in the fit, whose levels are "
                f"{listing(self.levels)}."
            )
        codes = np.array([*(position.get(one, -1) for one in seen), -1])[codes]
        labels = pd.Categorical.from_codes(codes, list(categories), self.ordered)
        return pd.Series(labels, series.index, name=series.name)


def factor(
    x: Operand,
    levels: Sequence[Hashable] | None = None,
    labels: Sequence[Hashable] | None = None,
    ordered: bool = False,
) -> Recoding:
    """Learn R's ``factor``."""
    found = factorize(columns.as_series(x, "x"))[1].tolist()
    found = [int(one) if isinstance(one, float) and one.is_integer() else one for one in found]
    if levels is not None:
        by_text = {str(one): one for one in found}  # R matches 1 with "1"
        found = [by_text.get(str(one), one) for one in np.atleast_1d(np.array(levels, object))]
    names = found if labels is None else list(labels)
    if len(names) != len(found):
        raise ValueError(f"It has the levels {listing(found)}, but {len(names)} labels.")
    return Recoding(found, names, ordered, is_exhaustive=levels is None)


def relevel(x: Operand, ref: Hashable) -> Recoding:
    """Learn R's ``relevel``, where `ref` is a label, or a position counted from 1."""
    series = columns.as_series(x, "x")
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = series.cat.categories.tolist()
    elif columns.plain(series).dtype.kind in "fi":
        raise TypeError('It takes a factor: write relevel(factor(x), ref="2").')
    else:
        levels = factor(series).levels
    texts = [str(one) for one in levels]
    if isinstance(ref, int) and not isinstance(ref, bool) and 1 <= ref <= len(levels):
        first = ref - 1
    elif isinstance(ref, str | bool) and str(ref) in texts:
        first = texts.index(str(ref))
    else:
        raise ValueError(f"ref must be one of {listing(texts)}, not {ref!r}.")
    levels.insert(0, levels.pop(first))
    return Recoding(levels, levels)
