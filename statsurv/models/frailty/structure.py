"""Reading who shares a random effect, and how it enters each row."""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
import pandas as pd

from statsurv._checks import listing
from statsurv._saved import saved
from statsurv._typing import BoolArray, FloatArray, IntArray
from statsurv.data import columns
from statsurv.data.formula.design import Design
from statsurv.data.levels import Levels, encode, per_group
from statsurv.data.sample import Sample
from statsurv.data.schema import NewRows, Schema
from statsurv.estimation.linalg import first_dependence

MOST_EFFECTS = 3
INTERCEPT = "Intercept"


@saved("frailty.clusters")
@dataclass(frozen=True, eq=False)
class Clusters:
    """The clusters of a sample, in the order of their labels."""

    labels: pd.Index
    member: IntArray  # the cluster of each subject
    weights: FloatArray
    counts: FloatArray

    @classmethod
    def of(cls, sample: Sample, given: list[pd.Series]) -> Self:
        """Label the sample's clusters by the user's columns, and check their weights."""
        member = sample.cluster
        assert member is not None
        if sample.pieces is not None:
            seen, index = sample.histories, sample.frame.index
            per_group(
                sample.follow_up.by_row(member), seen.subject, seen.first_row[:-1], index, "groups"
            )
        first = np.empty(member.max() + 1, dtype=np.intp)
        first[member] = np.arange(len(member))
        rows = sample.position[sample.follow_up.first_row[first]]
        keys = [columns.plain(one.iloc[rows]) for one in given]
        labels = pd.Index(keys[0]) if len(keys) == 1 else pd.MultiIndex.from_arrays(keys)
        found = cls(labels, member, sample.weights[first], sample.counts[first])
        for name, values in (("freq_weights", sample.counts), ("weights", sample.weights)):
            sample.refuse(
                found.varies(values),
                f"{name} must be the same for all in a cluster, but vary within one",
                "A cluster has one likelihood, so give each cluster one weight.",
            )
        return found

    @property
    def count(self) -> int:
        return round(float(self.counts.sum()))

    def each(self, values: np.ndarray) -> np.ndarray:
        """Give each cluster the value of one of its subjects."""
        own = np.empty(len(self.labels), dtype=values.dtype)
        own[self.member] = values
        return own

    def varies(self, values: np.ndarray) -> BoolArray:
        """Find the subjects of the clusters within which a value varies."""
        differs = ~np.isclose(values, self.each(values)[self.member], rtol=1e-9, atol=0)
        return np.bincount(self.member, differs)[self.member] > 0


@saved("frailty.random-terms")
@dataclass(frozen=True, eq=False)
class RandomTerms:
    """The columns w by which the effects b enter the linear predictor. It holds no data."""

    has_intercept: bool = True
    slopes: Design | None = None
    types: Levels | None = None  # each has a column, and its own multiple of one effect

    @property
    def names(self) -> list[str]:
        """Of the effects."""
        return [INTERCEPT] * self.has_intercept + (self.slopes.names if self.slopes else [])

    @property
    def components(self) -> list[str]:
        """The rows of `variance_components`."""

        def name(kind: str, *effects: str) -> str:
            return ".".join([kind, *(one for one in effects if one != INTERCEPT)])

        variances = [name("variance", one) for one in self.names]
        loadings = [f"loading.{label}" for label in self.types.labels[1:]] if self.types else []
        pairs = combinations(self.names, 2)
        return [*variances, *(name("correlation", *pair) for pair in pairs), *loadings]

    def matrix(self, n_rows: int, slopes: FloatArray | None, kind: IntArray | None) -> FloatArray:
        """Put together the rows' w."""
        if self.types is not None:
            return np.eye(len(self.types.labels))[kind]
        intercept = np.ones((n_rows, int(self.has_intercept)))
        return intercept if slopes is None else np.hstack([intercept, slopes])

    def of_curves(self, schema: Schema, rows: NewRows) -> FloatArray:
        """Give the w of each curve to be predicted."""
        slopes = self.slopes.build(rows.frame) if self.slopes else None
        kind = self._types_of(schema, rows) if self.types else None
        design = self.matrix(len(rows.curve), slopes, kind)
        design[~rows.valid[rows.curve]] = 0.0
        missing = np.isnan(design).any(axis=1) | (kind is not None and kind < 0)
        problem = "A marginal curve needs the variables of the random effects, but one is missing"
        advice = "Fill it in, or pass marginal=False."
        columns.refuse(missing & rows.valid[rows.curve], rows.frame.index, problem, advice)
        own = design[np.searchsorted(rows.curve, np.arange(len(rows.index)))]
        problem = "A marginal curve needs the variables of the random effects to stay the same"
        varies = (design != own[rows.curve]).any(axis=1)
        columns.refuse(varies, rows.frame.index, f"{problem}, but they change", "Hold them fixed.")
        return own

    def _types_of(self, schema: Schema, rows: NewRows) -> IntArray:
        assert self.types is not None
        (name,), strata = self.types.names, schema.strata
        if strata is not None and strata.names == [name]:
            given = pd.Series(strata.labels, name=name).take(rows.stratum[rows.curve])
        else:
            given = columns.column(rows.frame, name, "The model has loadings, so a marginal curve")
        return self.types.find([given], "type of event")

    def check(self, design: FloatArray) -> None:
        """Refuse effects that no data could tell apart."""
        names = self.names
        if not 0 < len(names) <= MOST_EFFECTS:
            raise ValueError(
                f"re_formula must give 1 to {MOST_EFFECTS} random effects, but gives "
                f"{listing(names) or 'none'}."
            )
        if not self.has_intercept and "[T." in names[0]:
            raise ValueError(
                "re_formula keeps a reference level, so a categorical term needs the intercept. "
                "Leave out the 0: with a free covariance, that is the same model."
            )
        if self.slopes is not None:
            size = np.sqrt((design**2).sum(axis=0)).clip(1e-300)
            if at := first_dependence((design / size).T @ (design / size)):
                raise ValueError(
                    f"The random effects of {listing(names[j] for j in at)} cannot be told apart: "
                    "their columns are collinear, or all 0. Simplify re_formula."
                )


def read_types(sample: Sample) -> tuple[Levels, IntArray]:
    """Code each row's type of event."""
    codes, types = encode([sample.extra["loadings"]])
    name: Hashable = types.names[0]
    if len(types.labels) < 2:
        raise ValueError(
            f"loadings needs several types of event, but {name!r} holds only {types.labels[0]!r}."
        )
    seen = sample.follow_up
    has_event = ~seen.censored | (seen.by_subject(seen.event.astype(int)) > 0)
    if (empty := np.flatnonzero(np.bincount(codes, has_event) == 0)).size:
        raise ValueError(
            f"loadings must be a column of event types, but the type "
            f"{listing(types.labels[j] for j in empty)} of {name!r} has no events."
        )
    return types, seen.by_row(codes)
