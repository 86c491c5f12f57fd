"""Single columns: finding them, aligning them, and reading them as numbers."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from statsurv._checks import listing, suggestion
from statsurv._typing import BoolArray, FloatArray

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """Return a pandas frame that later changes to `data`'s rows or columns do not reach."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if type(data).__module__.startswith("polars"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    raise TypeError(f"{name} must be a DataFrame, not {type(data).__name__}.")


def _from_polars(column: Any) -> Any:
    values = column.to_numpy()
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(values, categories=column.dtype.categories.to_list())
    return values


def as_series(values: Any, name: str) -> pd.Series:
    """Wrap one column of values, keeping its own name if it has one."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        return values if values.name is not None else values.rename(name)
    if isinstance(values, np.ma.MaskedArray):
        return pd.Series(values, name=name)
    if not isinstance(values, pd.api.extensions.ExtensionArray | pd.Index | list | tuple):
        values = np.asarray(values)
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = np.asarray(values)[:, 0]
    if np.ndim(values) != 1:
        raise ValueError(f"{name} must be one column of values, but has shape {np.shape(values)}.")
    return pd.Series(values, name=name)


def column(frame: pd.DataFrame, label: Hashable, purpose: str) -> pd.Series:
    """Look a column up by its label."""
    if label not in frame.columns:
        raise ValueError(
            f"{purpose} needs the column {label!r}, which the data do not have."
            + suggestion(label, frame.columns)
        )
    found = frame[label]
    if isinstance(found, pd.DataFrame):
        raise ValueError(f"The data have {found.shape[1]} columns named {label!r}. Keep one.")
    return found


def resolve(value: Any, frame: pd.DataFrame, option: str, *, labelled: bool = True) -> pd.Series:
    """Read an option that is a column name or an array, as a Series on the frame's index.

    A Series is matched by its index, unless the frame was made from bare arrays and so is not
    `labelled`.
    """
    if isinstance(value, str):
        return column(frame, value, f"{option}=")
    series = as_series(value, option)
    by_label = labelled and isinstance(value, pd.Series | pd.DataFrame)
    if by_label and not series.index.equals(frame.index):
        if not (series.index.is_unique and frame.index.isin(series.index).all()):
            raise ValueError(
                f"The index of {option} does not match that of the data, so its rows cannot be "
                "aligned. Give both the same index, or pass a NumPy array to match by position."
            )
        return series.reindex(frame.index)
    if len(series) != len(frame):
        raise ValueError(f"{option} has {len(series)} values, but the data have {len(frame)} rows.")
    return series.set_axis(frame.index)


def where(bad: BoolArray, index: pd.Index) -> str:
    """Say how many rows are at fault, and which come first."""
    count = int(bad.sum())
    first = listing(index[np.flatnonzero(bad)[:3]])
    return f"{count} of {len(bad)} rows (index {first}{', ...' if count > 3 else ''})"


def refuse(bad: BoolArray, index: pd.Index, problem: str, advice: str) -> None:
    """Raise if any row is at fault."""
    if bad.any():
        raise ValueError(f"{problem} in {where(bad, index)}. {advice}")


def plain(series: pd.Series) -> pd.Series:
    """Convert to the few types that patsy reads: float64, int64, bool, object and category."""
    dtype = series.dtype
    if dtype in (np.float64, np.int64, np.bool_):
        return series
    if isinstance(dtype, pd.CategoricalDtype):
        return series.cat.remove_unused_categories()
    kind = types.infer_dtype(series, skipna=True) if dtype.kind in "OSU" else dtype.kind
    complete = not series.isna().any()
    if kind in ("m", "timedelta", "timedelta64"):
        return pd.to_timedelta(series.astype(object) if kind != "m" else series).astype(
            "timedelta64[us]" if getattr(series.array, "unit", "ns") != "ns" else "timedelta64[ns]"
        ) / pd.Timedelta(days=1)
    if complete and kind in ("b", "boolean"):
        return series.astype(bool)
    if complete and kind in ("i", "u", "integer"):
        return series.astype(np.int64)
    if kind in ("b", "boolean", "i", "u", "f", *_NUMBERS):
        values = series.to_numpy(dtype=float, na_value=np.nan)
        return pd.Series(values, index=series.index, name=series.name)
    return series if dtype.kind == "M" else series.astype(object)


def is_dates(series: pd.Series) -> bool:
    """Whether a plain column holds dates."""
    return types.infer_dtype(series, skipna=True).startswith(("date", "period"))


def numbers(series: pd.Series, role: str) -> FloatArray:
    """Read a column as floats, with NaN where it is missing."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    series = plain(series)
    if series.dtype.kind in "fib":
        return series.to_numpy(dtype=float, copy=True)
    if is_dates(series):
        raise TypeError(
            f"{role} must be numbers, but column {series.name!r} holds dates. Subtract the date "
            "on which each subject's follow-up starts; the difference is counted in days."
        )
    present = series.notna().to_numpy()
    unreadable = present & pd.to_numeric(series, errors="coerce").isna().to_numpy()
    text = unreadable if unreadable.any() else present
    raise TypeError(
        f"{role} must be numbers, but column {series.name!r} holds text such as "
        f"{listing(series[text].unique()[:3])} in {where(text, series.index)}. Convert it with "
        "pandas.to_numeric, or read the file with the right decimal= and na_values=."
    )


def times(series: pd.Series, role: str) -> FloatArray:
    """Read a column of times, which cannot be negative."""
    values = numbers(series, role)
    if str(series.dtype).lower() in ("float32", "float[pyarrow]"):
        # By its shortest decimal form, so that 0.1 is the same time in columns of either width.
        distinct, position = np.unique(values.astype(np.float32), return_inverse=True)
        values = distinct.astype(str).astype(float)[position]
    refuse(
        values < 0,
        series.index,
        f"{role} cannot be negative, but column {series.name!r} is",
        "Measure time from the start of follow-up.",
    )
    return values


def finite(values: FloatArray, series: pd.Series, role: str, advice: str) -> FloatArray:
    """Refuse infinite values. NaN passes, since it means missing."""
    problem = f"{role} must be finite, but column {series.name!r} is infinite"
    refuse(np.isinf(values), series.index, problem, advice)
    return values


def check_covariate(series: pd.Series, *, declared_categorical: bool) -> None:
    """Refuse a plain column that patsy would silently expand into dummies."""
    if series.dtype.kind in "fib" or isinstance(series.dtype, pd.CategoricalDtype):
        return
    if declared_categorical:
        return
    if is_dates(series):
        raise TypeError(
            f"The covariate {series.name!r} holds dates. Convert them to numbers, such as years "
            "since the study began, or wrap the name in C() to make each date a level."
        )
    levels = pd.Series(series.unique()).astype(str)
    numeric = levels.str.fullmatch(r"\s*[<>≤≥=]*\s*[-+−]?[$€£]?\d[\d., ']*([eE][-+]?\d+)?\s*%?\s*")
    mixed = types.infer_dtype(series).startswith("mixed")
    if (numeric.sum() >= 8 and numeric.mean() > 0.5) or (mixed and numeric.any()):
        try:
            numbers(series, "A numeric covariate")
        except TypeError as error:
            raise TypeError(f"{error} If these are categories, wrap the name in C().") from None
