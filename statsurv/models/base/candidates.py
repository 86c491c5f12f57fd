"""Columns that a fitted model does not have, read for the rows that it was fitted to."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from statsurv._core import scan
from statsurv._typing import FloatArray, IntArray
from statsurv.data import columns, frames, labels
from statsurv.data.sample import Sample


class Centred(NamedTuple):
    """Some columns on the fitted rows, less their means."""

    x: FloatArray  # in Fortran order
    variance: FloatArray
    skewness: FloatArray

    def standardized(self) -> FloatArray:
        return self.x / np.sqrt(np.where(self.variance > 0, self.variance, 1.0))


@dataclass(frozen=True)
class Candidates:
    """They stay in the user's types until a block is asked for, since they may be very many."""

    table: pd.DataFrame
    rows: IntArray | slice  # of the table, for each fitted row
    index: pd.Index  # of the fitted rows
    shares: FloatArray  # of each fitted row in a mean

    @classmethod
    def read(cls, given: Any, sample: Sample) -> Self:
        table, is_labelled = _as_table(given, sample)
        if not table.shape[1]:
            raise ValueError("X has no columns to test.")
        rows, counts = _align(table, is_labelled, sample), sample.follow_up.by_row(sample.counts)
        in_order = len(rows) == len(table) and (rows == np.arange(len(rows))).all()
        kinds = table.dtypes.map(lambda one: isinstance(one, np.dtype) and one.kind in "fiub")
        if not kinds.all():
            table, in_order = _as_numbers(table.iloc[rows]), True
        return cls(
            table, slice(None) if in_order else rows, sample.frame.index, counts / counts.sum()
        )

    @property
    def names(self) -> list[Hashable]:
        return list(self.table.columns)

    def centred(self, block: slice) -> Centred:
        values = self.table.iloc[:, block].to_numpy(dtype=float)[self.rows]
        x, moments = np.empty(values.shape, order="F"), np.empty((values.shape[1], 2))
        scan.centre(np.asfortranarray(values).T, self.shares, x.T, moments)
        variance, third = moments.T
        for j in np.flatnonzero(~np.isfinite(variance))[:1]:
            columns.refuse(
                ~np.isfinite(values[:, j]),
                self.index,
                f"Column {self.names[block][j]!r} of X is missing or infinite",
                "A score test uses the fit's own rows: fill the values in, or fit without them.",
            )
        return Centred(x, variance, third / np.where(variance > 0, variance, 1.0) ** 1.5)


def _as_table(given: Any, sample: Sample) -> tuple[pd.DataFrame, bool]:
    """Also tell whether the rows carry the user's labels."""
    names = [given] if isinstance(given, str) else given
    if isinstance(names, list | tuple | pd.Index) and all(isinstance(one, str) for one in names):
        table = pd.DataFrame({name: sample.column(name, "X").array for name in names})
        return table, False
    if isinstance(given, pd.Series):
        return given.to_frame("x1" if given.name is None else given.name), True
    if isinstance(given, np.ma.MaskedArray):
        given = np.ma.filled(given.astype(float), np.nan)
    if not isinstance(given, np.ndarray | list | tuple):
        return frames.as_frame(given, "X"), isinstance(given, pd.DataFrame)
    array = np.asarray(given)
    if array.ndim not in (1, 2):
        raise ValueError(f"X must be a matrix of rows by columns, not of shape {array.shape}.")
    array = array[:, None] if array.ndim == 1 else array
    names = [f"x{j + 1}" for j in range(array.shape[1])]
    return pd.DataFrame(array, columns=names, copy=False), False


def _align(table: pd.DataFrame, is_labelled: bool, sample: Sample) -> IntArray:
    """Find each fitted row in a table of the data's rows, of the fitted ones, or of subjects."""
    index, places = table.index, np.arange(len(table))
    if is_labelled and index.is_unique:
        if _names_a_column(index.name, sample):
            rows = index.get_indexer(pd.Index(sample.column(index.name, "The index of X")))
            problem = f"X has no row for the value of {index.name!r}"
            columns.refuse(rows[sample.position] < 0, sample.frame.index, problem, "Add one.")
            return rows[sample.position]
        if sample.index.is_unique and not sample.schema.from_arrays:
            rows = index.get_indexer(sample.index[sample.position])
            if (rows >= 0).all():  # the rows that the fit dropped may be absent
                return rows
    if not is_labelled and len(table) == len(sample.position) < len(sample.index):
        return np.argsort(np.argsort(sample.position))
    aligned = sample.column(pd.Series(places, index) if is_labelled else places, "X")
    return aligned.to_numpy()[sample.position]


def _names_a_column(name: Hashable, sample: Sample) -> bool:
    """Tell an index such as ``id`` from the data's own. A loaded result has no columns left."""
    if not isinstance(name, str) or name == sample.index.name or sample.schema.from_arrays:
        return False
    return sample.source is None or name in sample.source.labels


def _as_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Code each column of labels by indicators of its levels but the first, as a formula does."""
    names, values = list[Hashable](), []
    for name, given in table.items():
        series = columns.plain(given)
        if series.dtype.kind in "fib" or columns.is_dates(series):
            names.append(name)
            values.append(columns.numbers(series, "X"))
            continue
        labels.check_covariate(series, declared_categorical=False)
        factor = pd.Categorical(series)
        for code, level in list(enumerate(factor.categories))[1:] or [(1, None)]:
            names.append(name if level is None else f"{name}[T.{level}]")
            values.append(np.where(factor.codes < 0, np.nan, factor.codes == code))
    return pd.DataFrame(np.column_stack(values), columns=names)
