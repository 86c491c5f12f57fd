"""The columns on which expressions are evaluated, and the values that they give."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from statsurv._typing import BoolArray, IntArray
from statsurv.data import columns

Operand: TypeAlias = Any  # whatever the user's code gives


@dataclass(frozen=True)
class Value:
    """What an expression gives, and the rows on which that is missing.

    `data` alone cannot tell, since ``x > 0`` is False where `x` is NaN.
    """

    data: Operand
    missing: BoolArray | None = None
    in_time: bool = False  # it was taken at one time, and may differ at others


class Rows:
    """Columns that share an index. They are not put in a frame, which is slow to make."""

    def __init__(
        self, data: Mapping[Hashable, pd.Series], index: pd.Index, time: Hashable = None
    ) -> None:
        self.data, self.index, self.time = data, index, time
        self._values: dict[Hashable, Value] = {}

    @classmethod
    def of(cls, frame: pd.DataFrame, names: Iterable[Hashable]) -> "Rows":
        """Take some columns of a frame."""
        return cls({name: frame[name] for name in names}, frame.index)

    def __len__(self) -> int:
        return len(self.index)

    def value(self, name: Hashable) -> Value:
        """Give a column as expressions see it."""
        if name not in self._values:
            series = columns.for_expression(self.data[name])
            self._values[name] = Value(series, gaps_in(series), name == self.time)
        return self._values[name]

    def gaps(self, names: Iterable[Hashable]) -> BoolArray | None:
        """Find the rows that lack any of these columns."""
        return union(self.value(name).missing for name in names)

    def take(self, positions: IntArray, names: Iterable[Hashable]) -> "Rows":
        """Select rows of some columns."""
        data = {name: self.data[name].take(positions) for name in names}
        return Rows(data, self.index.take(positions), self.time)

    def spans(self, data: Operand) -> bool:
        """Tell whether a value has one entry for each row."""
        is_array = isinstance(data, ARRAYS) and data.ndim > 0
        return is_array and len(data) == len(self)


ARRAYS = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray)


def gaps_in(data: Operand) -> BoolArray | None:
    """Find the rows of an array that hold a missing value, or give None if none does."""
    gaps = columns.is_missing(data) if isinstance(data, pd.Series) else np.asarray(pd.isna(data))
    return np.asarray(gaps.reshape(len(gaps), -1).any(axis=1)) if np.count_nonzero(gaps) else None


def union(masks: Iterable[BoolArray | None]) -> BoolArray | None:
    """Combine masks, of which None marks no row."""
    total = None
    for mask in masks:
        if mask is not None:
            total = mask if total is None else total | mask
    return total


def in_order(data: pd.Series | pd.DataFrame, index: pd.Index) -> pd.Series | pd.DataFrame:
    """Put a value's rows in the order of the data."""
    if data.index is index or data.index.equals(index):
        return data
    if isinstance(data.index, pd.RangeIndex) and data.index.equals(pd.RangeIndex(len(index))):
        return data.set_axis(index)  # made from a bare array
    if (groups := data.index.nlevels - index.nlevels) > 0:  # groupby puts its keys in front
        data = data.droplevel(list(range(groups)))
    if not (index.is_unique and index.isin(data.index).all()):
        raise ValueError(
            "Its index does not match that of the data, so its rows cannot be aligned. Give the "
            "data an index without repeats, or make the term a column."
        )
    return data.reindex(index)
