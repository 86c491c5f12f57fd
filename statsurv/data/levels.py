"""Labels, alone or crossed, as integer codes: strata, subjects, clusters and sampling cells."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statsurv._checks import listing, warn
from statsurv._saved import saved
from statsurv._typing import IntArray
from statsurv.data import columns


@saved("levels")
@dataclass(frozen=True)
class Levels:
    """The distinct values of some columns, in order. Crossed columns give tuples."""

    names: list[Hashable]
    labels: list[Any]  # as the user's columns hold them

    def by_column(self) -> list[list[Hashable]]:
        """List the distinct values of each column."""
        if len(self.names) == 1:
            return [self.labels]
        return [list(dict.fromkeys(one)) for one in zip(*self.labels, strict=True)]

    def find(self, values: list[pd.Series], what: str) -> IntArray:
        """Code new values. A missing one gives -1, and an unseen one is an error."""
        codes, seen = encode(values)
        position = {label: code for code, label in enumerate(self.labels)}
        unseen = [label for label in seen.labels if label not in position]
        if unseen:
            raise ValueError(
                f"The {what} {listing(unseen, 3)} of {listing(self.names)} was not seen in the "
                f"fit, which had {listing(self.labels)}."
            )
        return np.array([*(position[label] for label in seen.labels), -1], dtype=np.intp)[codes]


def encode(values: list[pd.Series]) -> tuple[IntArray, Levels]:
    """Code each row by its combination of values, or -1 if one is missing."""
    codes, labels = factorize(values[0])
    found = labels.tolist()
    if len(values) > 1:
        found = [(label,) for label in found]
    for more in values[1:]:
        inner, labels = factorize(more)
        present, added = (codes >= 0) & (inner >= 0), labels.tolist()
        pairs, position = np.unique((codes * len(added) + inner)[present], return_inverse=True)
        found = [(*found[pair // len(added)], added[pair % len(added)]) for pair in pairs]
        codes = np.full(len(inner), -1, dtype=np.intp)
        codes[present] = position
    return codes, Levels([one.name for one in values], found)


def factorize(values: pd.Series) -> tuple[IntArray, pd.Index]:
    """Code one column in sorted order, so that nothing depends on the order of the rows."""
    if values.dtype.kind != "m":
        values = columns.as_labels(values)
    if values.dtype.kind == "f" and _are_too_long(values.to_numpy()):
        warn(
            f"The labels in {values.name!r} are too long for floats, so different ones may have "
            "been merged. Read that column as text, or with dtype='Int64'."
        )
    if values.dtype.kind == "i" and values.is_monotonic_increasing:  # as subjects mostly are
        is_new = np.append(True, np.diff(values.to_numpy()) != 0)[: len(values)]
        return np.cumsum(is_new, dtype=np.intp) - 1, pd.Index(values.to_numpy()[is_new])
    try:
        return pd.factorize(values, sort=True)
    except TypeError:
        return pd.factorize(values)


def _are_too_long(values: np.ndarray) -> bool:
    return bool((np.isfinite(values) & (np.abs(values) > columns.EXACT_INTEGERS)).any())


def per_group(
    values: np.ndarray, group: IntArray, first: IntArray, index: pd.Index, what: str
) -> np.ndarray:
    """Take each subject's value from its `first` row, and refuse one that varies."""
    if len(first) == len(values):
        return values[first]
    own = values[first][group]
    if values.dtype.kind in "Of":  # a missing value equals nothing, not even itself
        known = pd.notna(values) & pd.notna(own)
        varies = pd.notna(values) != pd.notna(own)
        varies[known] = values[known] != own[known]
    else:
        varies = values != own
    columns.refuse(
        varies,
        index,
        f"{what} must be the same on all of a subject's rows, but varies",
        "Check subject=, and repeat one value on each row.",
    )
    return values[first]
