"""Checks of text labels, in covariates, strata and outcomes."""

import re
from collections.abc import Hashable, Iterable
from numbers import Real

import numpy as np
import pandas as pd
from pandas.api import types

from statsurv._checks import listing, suggestion, warn
from statsurv.data import columns

# A number or a date as people type it: "12,5", ">60", "$1,200", "2020-01-31".
_LIKE_A_NUMBER = re.compile(r"[\s<>≤≥='(]*[-+−]?[$€£]?\d[\d\s.,'/:T-]*([eE][-+]?\d+)?[\s%€)]*")
_MEANT_AS_MISSING = {"", "?", "nan", "n/a", "#n/a", "null", "<na>"}
MANY_NUMBERS = 8  # fewer distinct ones may be codes
_MEANS_AN_EVENT = {"dead", "death", "died", "deceased", "event", "failed", "failure", "relapse"}
_MEANS_CENSORING = {"cnsr", "censored", "is_censored", "alive", "is_alive", "survived"}


def check_covariate(series: pd.Series, *, declared_categorical: bool) -> None:
    """Refuse a plain column that would silently be expanded into dummies."""
    if series.dtype.kind in "fib":
        return
    levels = np.asarray(series.unique())
    if not (declared_categorical or isinstance(series.dtype, pd.CategoricalDtype)):
        _refuse_false_categories(series, levels)
    check_labels(levels, series.name)


def _refuse_false_categories(series: pd.Series, levels: np.ndarray) -> None:
    if columns.is_dates(series):
        raise TypeError(
            f"The covariate {series.name!r} holds dates. Convert them to numbers, such as years "
            "since the study began, or wrap the name in C() to make each date a level."
        )
    numeric = sum(bool(_LIKE_A_NUMBER.fullmatch(str(level))) for level in levels)
    mixed = types.infer_dtype(levels).startswith("mixed")
    if (numeric >= MANY_NUMBERS and numeric > len(levels) / 2) or (mixed and numeric):
        try:
            columns.numbers(series, "A numeric covariate")
        except TypeError as error:
            raise TypeError(f"{error} If these are categories, wrap the name in C().") from None
    if len(levels) > max(20, len(series) / 2):
        raise ValueError(
            f"The covariate {series.name!r} holds {len(levels):,} different labels in "
            f"{len(series):,} rows, such as {listing(levels[:2])}, like an identifier or a date. "
            "Remove it, or convert it to numbers. If these are categories, wrap the name in C()."
        )


def check_labels(labels: Iterable[Hashable], name: Hashable) -> None:
    """Warn of text labels that were probably meant as one level, or as missing."""
    for doubt in doubts(labels, name):
        warn(doubt)


def doubts(labels: Iterable[Hashable], name: Hashable) -> list[str]:
    """Give the warnings of `check_labels`."""
    first: dict[str, str] = {}
    found = []
    for label in labels:
        if not isinstance(label, str):
            continue
        key = columns.tidied(label).rstrip(".")
        if key in _MEANT_AS_MISSING:
            found.append(
                f"Column {name!r} holds the label {label!r}, which is used as a level. If it "
                "means missing, replace it with NaN."
            )
        elif first.setdefault(key, label) != label:
            found.append(
                f"Column {name!r} holds both {first[key]!r} and {label!r}, which are used as "
                "different levels. If they are one, tidy them with .str.strip().str.lower()."
            )
            break
    return found


def _sides(a: object, b: object) -> tuple[pd.Series, list[Hashable]] | None:
    """Give the column and the constants that it is compared with, if that is what these are."""
    column, other = (a, b) if isinstance(a, pd.Series) else (b, a)
    constants = list(other) if isinstance(other, list | tuple | set) else [other]
    if isinstance(column, pd.Series) and all(isinstance(one, str | Real) for one in constants):
        return column, [one for one in constants if not pd.isna(one)]
    return None


def refuse_mixed_comparison(a: object, b: object) -> None:
    """Refuse to compare text with a number: pandas finds them unequal, and says nothing."""
    if (sides := _sides(a, b)) is None or not sides[1]:
        return
    column, constants = sides
    are_text = {isinstance(one, str) for one in constants}
    if column.dtype.kind in "fib":
        held = "numbers" if are_text == {True} and column.notna().any() else None
    elif are_text == {False}:
        found = column.dropna().unique()
        is_text = len(found) and all(isinstance(one, str) for one in found)
        held = f"text such as {listing(found[:3])}" if is_text else None
    else:
        held = None
    if held:
        raise TypeError(
            f"{column.name!r} holds {held}, so it never equals {listing(constants, 3)}. Compare it "
            "with one of its own values."
        )


def doubts_of_comparison(a: object, b: object) -> list[str]:
    """Warn if text is compared with a label that it lacks, or holds in several spellings."""
    if (sides := _sides(a, b)) is None or sides[0].dtype.kind != "O":
        return []
    column, constants = sides
    held = [one for one in column.unique() if isinstance(one, str)]
    wanted = {columns.tidied(one).rstrip("."): one for one in constants if isinstance(one, str)}
    found = []
    for label in (one for one in held if one not in constants):
        key = columns.tidied(label).rstrip(".")
        if key in wanted:
            found.append(
                f"Column {column.name!r} holds {label!r}, which does not count as {wanted[key]!r}. "
                "If they are one, tidy the column with .str.strip().str.lower()."
            )
        elif key in _MEANT_AS_MISSING:
            found += doubts([label], column.name)
    if wanted and held and not found and not set(constants) & set(held):
        found.append(
            f"Column {column.name!r} never holds {listing(constants, 3)}, with which it is "
            f"compared.{suggestion(constants[0], held) or f' It holds {listing(held, 5)}.'}"
        )
    return found


def doubts_of_status_name(status: pd.Series) -> list[str]:
    """Warn of a status whose name says that 1 means no event, as CNSR does in CDISC data."""
    name = str(status.name)
    if name.casefold() not in _MEANS_CENSORING or status.dtype.kind not in "fiub":
        return []
    return [
        f"1 in {name!r} is taken as an event, but the name suggests censoring. Say which is "
        f"meant: write {name} == 0 if 0 marks the event, or else {name} == 1."
    ]


def likely_event(labels: Iterable[Hashable]) -> Hashable | None:
    """Give the one label that can only mean an event. "Yes" might answer "Alive?"."""
    found = [one for one in labels if columns.tidied(str(one)) in _MEANS_AN_EVENT]
    return found[0] if len(found) == 1 else None
