"""Single columns: finding them, aligning them, and reading them as numbers."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from statsurv._checks import listing, suggestion, warn
from statsurv._typing import BoolArray, FloatArray

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
# A number or a date as people type it: "12,5", ">60", "$1,200", "2020-01-31".
_LIKE_A_NUMBER = re.compile(r"[\s<>≤≥='(]*[-+−]?[$€£]?\d[\d\s.,'/:T-]*([eE][-+]?\d+)?[\s%€)]*")
_MEANT_AS_MISSING = {"", "?", "nan", "n/a", "#n/a", "null", "<na>"}
MANY_NUMBERS = 8  # fewer distinct ones may be codes


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """Return a pandas frame that later changes to `data`'s rows or columns do not reach."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    if hasattr(data, "to_pandas") and isinstance(frame := data.to_pandas(), pd.DataFrame):
        return frame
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
            + _hint(label, frame)
        )
    found = frame[label]
    if isinstance(found, pd.DataFrame):
        raise ValueError(f"The data have {found.shape[1]} columns named {label!r}. Keep one.")
    return found


def _hint(label: Hashable, frame: pd.DataFrame) -> str:
    names = [str(name) for name in frame.columns]
    if label in frame.index.names:
        return " It is in the index: call reset_index() first."
    if len(names) == 1 and any(mark in names[0] for mark in ",;\t|"):
        return f" Their one column is {names[0][:60]!r}: read the file with the right sep=."
    alike = [name for name in names if _tidied(name) == _tidied(str(label))]
    if alike:
        return f" Did you mean {alike[0]!r}?"
    return suggestion(label, names) or f" They have {listing(names, 8) or 'no columns'}."


def _tidied(label: str) -> str:
    """Remove the differences that a reader would not notice, or not mean."""
    return " ".join(unicodedata.normalize("NFKC", label).replace("\ufeff", "").split()).casefold()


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
    if complete and kind in ("i", "u", "integer"):
        return series.astype(np.int64)
    if kind in ("b", "boolean", "i", "u", "f", *_NUMBERS):
        values = series.to_numpy(dtype=float, na_value=np.nan)
        return pd.Series(values, index=series.index, name=series.name)
    return series if dtype.kind == "M" else series.astype(object)


def is_dates(series: pd.Series) -> bool:
    """Whether a plain column holds dates."""
    return types.infer_dtype(series, skipna=True).startswith(("date", "period"))


def is_missing(series: pd.Series) -> BoolArray:
    """Find the missing values."""
    if series.dtype in (np.float64, np.int64, np.bool_):
        return np.isnan(series.to_numpy())
    missing = series.isna().to_numpy()
    if series.dtype.kind == "f":  # Arrow and nullable columns can hold NaN as well as null
        return missing | np.isnan(series.to_numpy(dtype=float, na_value=np.nan))
    return missing


def numbers(series: pd.Series, role: str, *, copy: bool = True) -> FloatArray:
    """Read a column as floats, with NaN where it is missing."""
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
    if str(series.dtype).lower() in ("float32", "float[pyarrow]"):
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


def check_covariate(series: pd.Series, *, declared_categorical: bool) -> None:
    """Refuse a plain column that patsy would silently expand into dummies."""
    if series.dtype.kind in "fib":
        return
    levels = series.unique()
    if not (declared_categorical or isinstance(series.dtype, pd.CategoricalDtype)):
        _refuse_false_categories(series, levels)
    check_labels(levels, series.name)


def _refuse_false_categories(series: pd.Series, levels: Any) -> None:
    if is_dates(series):
        raise TypeError(
            f"The covariate {series.name!r} holds dates. Convert them to numbers, such as years "
            "since the study began, or wrap the name in C() to make each date a level."
        )
    numeric = sum(bool(_LIKE_A_NUMBER.fullmatch(str(level))) for level in levels)
    mixed = types.infer_dtype(levels).startswith("mixed")
    if (numeric >= MANY_NUMBERS and numeric > len(levels) / 2) or (mixed and numeric):
        try:
            numbers(series, "A numeric covariate")
        except TypeError as error:
            raise TypeError(f"{error} If these are categories, wrap the name in C().") from None
    if len(levels) > max(20, len(series) / 2):
        raise ValueError(
            f"The covariate {series.name!r} holds {len(levels):,} different labels in "
            f"{len(series):,} rows, such as {listing(levels[:2])}, like an identifier or a date. "
            "Remove it, or convert it to numbers. If these are categories, wrap the name in C()."
        )


def check_labels(labels: Iterable[Any], name: Hashable) -> None:
    """Warn of text labels that were probably meant as one level, or as missing."""
    first: dict[str, str] = {}
    for label in labels:
        if not isinstance(label, str):
            continue
        key = _tidied(label).rstrip(".")
        if key in _MEANT_AS_MISSING:
            warn(
                f"Column {name!r} holds the label {label!r}, which is used as a level. If it "
                "means missing, replace it with NaN."
            )
        elif first.setdefault(key, label) != label:
            warn(
                f"Column {name!r} holds both {first[key]!r} and {label!r}, which are used as "
                "different levels. If they are one, tidy them with .str.strip().str.lower()."
            )
            return
