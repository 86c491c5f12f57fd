"""Single columns: finding them, aligning them, and reading them as numbers."""

import unicodedata
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from statsurv._checks import listing, suggestion
from statsurv._typing import BoolArray, FloatArray

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_PLAIN = frozenset(map(np.dtype, (np.float64, np.int64, np.bool_)))
EXACT_INTEGERS = 2.0**53  # up to which floats hold every integer
SAS_ZERO = 5.397605346934028e-79  # what pandas reads for a zero in a SAS transport file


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
            + _hint(label, frame)
        )
    found = frame[label]
    if isinstance(found, pd.DataFrame):
        raise ValueError(f"The data have {found.shape[1]} columns named {label!r}. Keep one.")
    return _with_true_zeros(found)


def _with_true_zeros(series: pd.Series) -> pd.Series:
    if series.dtype != np.float64:
        return series
    is_zero = series.values == SAS_ZERO
    return series.mask(is_zero, 0.0) if np.count_nonzero(is_zero) else series


def _hint(label: Hashable, frame: pd.DataFrame) -> str:
    names = [str(name) for name in frame.columns]
    if label in frame.index.names:
        return " It is in the index: call reset_index() first."
    if len(names) == 1 and any(mark in names[0] for mark in ",;\t|"):
        return f" Their one column is {names[0][:60]!r}: read the file with the right sep=."
    alike = [name for name in names if tidied(name) == tidied(str(label))]
    if alike:
        return f" Did you mean {alike[0]!r}?"
    return suggestion(label, names) or f" They have {listing(names, 8) or 'no columns'}."


def tidied(label: str) -> str:
    """Remove the differences that a reader would not notice, or not mean."""
    return " ".join(unicodedata.normalize("NFKC", label).replace("\ufeff", "").split()).casefold()


def resolve(value: Any, frame: pd.DataFrame, option: str, *, labelled: bool = True) -> pd.Series:
    """Read an option that is a column name or an array, as a Series on the frame's index.

    A Series is matched by its index, unless the frame was made from bare arrays and so is not
    `labelled`.
    """
    if isinstance(value, str):
        return column(frame, value, f"{option}=")
    series = _with_true_zeros(as_series(value, option))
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
    return series if by_label else series.set_axis(frame.index)


def where(bad: BoolArray, index: pd.Index) -> str:
    """Say how many rows are at fault, and which come first."""
    count = int(bad.sum())
    first = listing(index[np.flatnonzero(bad)[:3]])
    return f"{count} of {len(bad)} rows (index {first}{', ...' if count > 3 else ''})"


def refuse(bad: BoolArray, index: pd.Index, problem: str, advice: str) -> None:
    """Raise if any row is at fault."""
    if np.count_nonzero(bad):
        raise ValueError(f"{problem} in {where(bad, index)}. {advice}")


def plain(series: pd.Series, *, drop_unused: bool = True) -> pd.Series:
    """Convert to a few types: float64, int64, bool, object, category and dates."""
    dtype = series.dtype
    if _is_plain(dtype):
        return series
    if isinstance(dtype, pd.CategoricalDtype):
        if not drop_unused:
            return series
        used = np.bincount(
            series.cat.codes.astype(np.intp) + 1, minlength=len(dtype.categories) + 1
        )
        return series if used[1:].all() else series.cat.remove_unused_categories()
    if dtype.kind == "c":
        raise TypeError(f"Column {series.name!r} holds complex numbers. Take their real part.")
    kind = types.infer_dtype(series, skipna=True) if dtype.kind in "OSU" else dtype.kind
    if kind == "string":
        return series.astype(object)
    complete = not series.isna().any()
    if kind in ("m", "timedelta", "timedelta64"):
        spans = series if isinstance(dtype, np.dtype) else series.astype(object)
        days = pd.to_timedelta(spans).to_numpy() / np.timedelta64(1, "D")
        return pd.Series(days, index=series.index, name=series.name)
    if complete and kind in ("b", "boolean"):
        return series.astype(bool)
    if complete and kind in ("i", "u", "integer") and (kind == "i" or _fits_int64(series)):
        return series.astype(np.int64)
    if kind in ("b", "boolean", "i", "u", "f", *_NUMBERS):
        values = series.to_numpy(dtype=float, na_value=np.nan)
        return pd.Series(values, index=series.index, name=series.name)
    return series if dtype.kind == "M" else series.astype(object)


def _is_plain(dtype: object) -> bool:
    return isinstance(dtype, np.dtype) and dtype in _PLAIN


def _fits_int64(series: pd.Series) -> bool:
    return not len(series) or (series.min() >= -(2**63) and series.max() < 2**63)


def as_labels(series: pd.Series, *, drop_unused: bool = True) -> pd.Series:
    """Do as `plain` does, but keep apart the long integers that floats would merge."""
    found = plain(series, drop_unused=drop_unused)
    was_converted = found.dtype == np.float64 and series.dtype.kind in "iuO"
    if was_converted and (np.abs(found.to_numpy()) >= EXACT_INTEGERS).any():
        labels = series.astype(object)
        return labels if types.infer_dtype(labels, skipna=True) == "integer" else found
    return found


def for_expression(series: pd.Series) -> pd.Series:
    """Do as `as_labels` does, but keep durations and unused categories, which code may read."""
    dtype = series.dtype
    if _is_plain(dtype) or (dtype.kind == "m" and isinstance(dtype, np.dtype)):
        return series
    if dtype.kind == "m" or (dtype.kind == "O" and types.infer_dtype(series) == "timedelta"):
        return pd.to_timedelta(series.astype(object))
    return as_labels(series, drop_unused=False)


def is_dates(series: pd.Series) -> bool:
    """Whether a plain column holds dates."""
    return types.infer_dtype(series, skipna=True).startswith(("date", "period"))


def is_missing(series: pd.Series) -> BoolArray:
    """Find the missing values."""
    if _is_plain(series.dtype):
        return np.isnan(series.values)
    missing = series.isna().to_numpy()
    if series.dtype.kind == "f":  # Arrow and nullable columns can hold NaN as well as null
        return missing | np.isnan(series.to_numpy(dtype=float, na_value=np.nan))
    return missing


def numbers(series: pd.Series, role: str, *, copy: bool = True) -> FloatArray:
    """Read a column as floats, with NaN where it is missing."""
    if _is_plain(series.dtype):
        return series.values.astype(float, copy=copy)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    series = plain(series)
    if series.dtype.kind in "fib":
        return series.to_numpy(dtype=float, copy=copy)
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


def signed_times(series: pd.Series, role: str) -> FloatArray:
    """Read a column of times that may precede the start of follow-up, as those of visits may."""
    values = numbers(series, role)
    if not _is_plain(series.dtype) and str(series.dtype).lower() in ("float32", "float[pyarrow]"):
        # By its shortest decimal form, so that 0.1 is the same time in columns of either width.
        distinct, position = np.unique(values.astype(np.float32), return_inverse=True)
        values = distinct.astype(str).astype(float)[position]
    return values


def times(series: pd.Series, role: str) -> FloatArray:
    """Read a column of times, which cannot be negative."""
    values = signed_times(series, role)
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
