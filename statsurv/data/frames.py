"""Whole tables, as users hold them."""

from collections.abc import Hashable, Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from statsurv._typing import BoolArray
from statsurv.data import columns


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """Return a pandas frame that later changes to `data`'s rows or columns do not reach."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if _is_polars(data) and hasattr(data, "get_columns"):
        return pd.DataFrame({one.name: _from_polars(one) for one in data.get_columns()})
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    if hasattr(data, "to_pandas") and isinstance(frame := data.to_pandas(), pd.DataFrame):
        return frame
    raise TypeError(f"{name} must be a DataFrame, not {type(data).__name__}.")


def column_index(names: Iterable[Hashable]) -> pd.Index:
    """Label a frame's columns. On small data that takes longer than a step of the fit."""
    return _column_index(*names).view()


@lru_cache(maxsize=64, typed=True)
def _column_index(*names: Hashable) -> pd.Index:
    return pd.Index(names, tupleize_cols=False)


def _is_polars(data: object) -> bool:
    return type(data).__module__.startswith("polars")


def _from_polars(column: Any) -> np.ndarray | pd.api.extensions.ExtensionArray:
    dtype = column.dtype
    if dtype.is_nested() or str(dtype).endswith("128"):
        return np.fromiter(column.to_list(), dtype=object, count=len(column))
    if dtype.is_integer() and column.null_count():  # as floats, long labels would merge
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if type(dtype).__name__ == "Enum":
        return pd.Categorical(column.to_numpy(), categories=dtype.categories.to_list())
    return column.to_numpy()


def named_columns(matrix: Any, prefix: str) -> dict[Hashable, Any]:
    """Split covariates into columns. Those without a name get the prefix and a number."""
    if isinstance(matrix, pd.Series):
        return {f"{prefix}1" if matrix.name is None else matrix.name: matrix}
    if isinstance(matrix, pd.DataFrame) or _is_polars(matrix):
        frame = as_frame(matrix)
        found = {name: columns.column(frame, name, prefix) for name in frame.columns}
        return {name: one.array if _is_polars(matrix) else one for name, one in found.items()}
    array = np.asanyarray(matrix)
    if array.ndim not in (1, 2):
        raise ValueError(
            f"Covariates must be a matrix of rows by columns, not of shape {array.shape}."
        )
    array = array[:, None] if array.ndim == 1 else array
    return {f"{prefix}{j + 1}": array[:, j] for j in range(array.shape[1])}


def read_subset(subset: Any, frame: pd.DataFrame) -> BoolArray:
    """Read `subset=`, as statsmodels does: booleans, index labels, or a slice of labels."""
    if isinstance(subset, slice):
        chosen = np.zeros(len(frame), dtype=bool)
        try:
            chosen[frame.index.slice_indexer(subset.start, subset.stop, subset.step)] = True
        except (KeyError, TypeError) as error:
            raise ValueError(f"subset={subset} is no slice of the data's index: {error}") from None
        return chosen
    if isinstance(subset, str) or columns.plain(pd.Series(subset).dropna()).dtype == bool:
        return columns.numbers(columns.resolve(subset, frame, "subset"), "subset") == 1
    labels = pd.Index(subset)
    if not (labels.is_unique and labels.isin(frame.index).all()):
        raise ValueError("subset must be booleans, or labels of the data's index with no repeats.")
    return frame.index.isin(labels)
