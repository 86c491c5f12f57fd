"""A marker's repeated measurements, which come in a frame of their own."""

from collections.abc import Hashable
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from statsurv._checks import listing, warn
from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.data import columns, frames
from statsurv.data.formula import syntax
from statsurv.data.formula.design import BeyondKnots, Design, FactorLevels
from statsurv.data.formula.equation import Equation
from statsurv.data.levels import Levels, factorize
from statsurv.data.source import Source
from statsurv.estimation.follow_up import RELATIVE_TIE
from statsurv.estimation.linalg import first_dependence, standardize
from statsurv.estimation.measurement_error.calibration import Measurements
from statsurv.estimation.panels import expand_runs

EXACT = 1e-12  # error variance, as a share of the marker's, below which there is no error


@saved("time-basis")
@dataclass(frozen=True)
class TimeBasis:
    """The functions of time in a marker's curve, made orthonormal on the measurements."""

    design: Design
    time: str
    rotation: FloatArray  # [1, the design's columns] @ rotation is orthonormal
    limits: tuple[float, float]  # beyond these, a spline has no value and is held flat

    @property
    def names(self) -> list[str]:
        return ["Intercept", *self.design.names]

    def at(self, times: FloatArray) -> FloatArray:
        """Evaluate the basis: (r, times)."""
        if not len(times):
            return np.empty((len(self.rotation), 0))
        x = self.design.build(pd.DataFrame({self.time: np.clip(times, *self.limits)}), "raise")
        return self.rotation[1:].T @ x.T + self.rotation[:1].T

    def reaching(self, span: tuple[float, float]) -> "TimeBasis":
        """Lift each limit if the formula allows it, or else move it to `span` if that works."""
        unbounded, limits = replace(self, limits=(-np.inf, np.inf)), list(self.limits)
        far = 10 * max(np.ptp([*span, *limits]), 1.0)
        for side, sign in enumerate((-1, 1)):
            needed = sign * max(sign * span[side], sign * limits[side])
            for probe, limit in ((needed, needed), (needed + sign * far, sign * np.inf)):
                try:
                    unbounded.at(np.array([probe]))
                except ValueError:
                    break
                limits[side] = limit
        return replace(self, limits=(limits[0], limits[1]))


@saved("marker-design")
class MarkedDesign(Design):
    """The marker's own column, followed by those of the hazard's formula."""

    def __init__(self, marker: Design, rest: Design) -> None:
        terms = {name: [j + 1 for j in at] for name, at in rest.terms.items()}
        variables = marker.types | rest.types
        super().__init__(variables, marker.terms | terms, [*marker.names, *rest.names])
        self.marker, self.rest = marker, rest

    def _holding(self, term: str) -> Design:
        return self.marker if term in self.marker.terms else self.rest

    def factor_variables(self, term: str) -> list[list[Hashable]]:
        return self._holding(term).factor_variables(term)

    def factor_labels(self, term: str) -> list[str]:
        return self._holding(term).factor_labels(term)

    def factor_levels(self, term: str) -> FactorLevels | None:
        return self._holding(term).factor_levels(term)

    def level_codes(self, term: str, frame: pd.DataFrame) -> IntArray:
        return self._holding(term).level_codes(term, frame)

    def is_categorical(self, term: str) -> bool:
        return self._holding(term).is_categorical(term)

    def build(self, new: pd.DataFrame, beyond_knots: BeyondKnots = "warn") -> FloatArray:
        return np.hstack([one.build(new, beyond_knots) for one in (self.marker, self.rest)])


class MarkerTable:
    """The complete measurements, each matched to its subject."""

    def __init__(
        self, source: Source, subject: Any, measurements: Any, marker: str, time: str, missing: Any
    ) -> None:
        frame, self.time = frames.as_frame(measurements, "measurements"), time
        if not isinstance(time, str):
            raise TypeError("time= must name the column of times in measurements.")
        self.subject = source.column(subject, "subject")
        for name, role in ((self.subject.name, "subject"), (time, "time")):
            if name not in frame.columns:
                raise ValueError(
                    f"measurements needs the {role} column {name!r}, but has only "
                    f"{listing(frame.columns)}."
                )
        given = columns.column(frame, time, "time=")
        frame[time] = columns.finite(
            columns.signed_times(given, "time"), given, "time", "Correct it."
        )
        own = Source(frame, source.env)
        self.value, self.curve = _equations(own, marker, time)
        incomplete = np.zeros(len(frame), dtype=bool)
        keys = {name: columns.is_missing(own.lookup(name)) for name in (self.subject.name, time)}
        for name, gap in (self.value.gaps | self.curve.gaps | keys).items():
            if missing == "raise":
                problem = f"Column {name!r} of measurements is missing"
                columns.refuse(gap, frame.index, problem, "Fill it in, or pass missing='drop'.")
            incomplete |= gap
        for name, values in (self.value.columns | self.curve.columns).items():
            own.add(name, values)
        self.frame, self.n_missing = own.frame[~incomplete], int(incomplete.sum())
        self._source = source
        if not len(self.frame):
            raise ValueError(f"measurements has no complete rows for marker={marker!r}.")
        self.owner, self.ids = factorize(self.frame[self.subject.name])
        self._refuse_strangers(source, subject)

    def _refuse_strangers(self, source: Source, subject: Any) -> None:
        # Those whom subset= leaves out are still known.
        whole = isinstance(subject, str) or len(subject) == len(source.whole)
        known = columns.resolve(subject, source.whole, "subject") if whole else self.subject
        unknown = ~self.ids.isin(factorize(known)[1])
        columns.refuse(
            unknown[self.owner],
            self.frame.index,
            f"measurements has subjects that the data lack, {listing(self.ids[unknown], 5)},",
            f"Remove them, or check that {self.subject.name!r} has one type in both frames.",
        )

    def refuse_in(self, hazard: Equation | list[syntax.Term]) -> None:
        """Refuse the time and the marker among the hazard's other covariates."""
        if isinstance(hazard, Equation):
            used = list(hazard.variables)
        else:
            # The hazard's data need not hold the two, so they are sought among both frames' names.
            both = copy(self._source)
            for name in {self.time, *self.value.variables} - set(both.labels):
                both.add(name, np.zeros(len(both.frame)))
            used = both.variables(code for term in hazard for code in term)
        if self.time in used:
            raise ValueError(
                f"The hazard's formula cannot use the time {self.time!r}. In this model time= "
                "names a column of measurements, and the effects are constant. For an effect that "
                "changes in steps, split the subjects' rows."
            )
        if taken := [name for name in self.value.variables if name in used]:
            raise ValueError(
                f"The hazard's formula cannot use {listing(taken)}: the marker is added for you, "
                "with no interactions. For a covariate such as the first measurement, give its "
                "column another name."
            )

    def positions(self) -> pd.Series:
        """Give each row of the data its subject's place among `ids`, or NaN if never measured."""
        codes, labels = factorize(self.subject)
        found = np.append(_plain_index(self.ids).get_indexer(_plain_index(labels)), -1)[codes]
        name = self.value.variables[0]
        return pd.Series(np.where(found < 0, np.nan, found), self.subject.index, name=name)

    def learn(self, positions: IntArray, group: IntArray) -> tuple[Design, TimeBasis, Measurements]:
        """Build the marker and the basis for the subjects at these positions."""
        place = np.full(len(self.ids), -1, dtype=np.intp)
        place[positions] = np.arange(len(positions))
        owner, times = place[self.owner], self.frame[self.time].to_numpy()
        order = np.lexsort((times, owner))[np.count_nonzero(owner < 0) :]
        frame = self.frame[list({self.time, *self.value.variables})].take(order)
        design, values = self.value.learn(frame)
        if len(design.names) != 1 or design.is_categorical(next(iter(design.terms))):
            raise ValueError(
                f"The marker must be one column of numbers, but {next(iter(design.terms))!r} "
                "is not. Convert text with pandas.to_numeric."
            )
        basis, x = self._learn_basis(frame)
        centre = float(values.mean())
        first = np.append(0, np.bincount(owner[order]).cumsum()).astype(np.intp)
        table = np.column_stack([np.ones(len(x)), x, values - centre])
        return design, basis, Measurements(first, times[order], table.copy("C"), centre, group)

    def _learn_basis(self, frame: pd.DataFrame) -> tuple[TimeBasis, FloatArray]:
        design, x = self.curve.learn(frame)
        z, mean, scale = standardize(x)
        z[:, scale <= 1e-13 * np.abs(mean)] = 0.0
        gram = z.T @ z / len(z)
        dependent = first_dependence(gram)
        if dependent:
            raise ValueError(
                f"The term {design.names[dependent[-1]]!r} of marker= is constant or collinear "
                "at the times of the measurements. Use fewer terms, or centre the time."
            )
        whiten = np.linalg.inv(np.linalg.cholesky(gram)).T
        rotation = np.eye(len(gram) + 1)
        rotation[1:, 1:] = whiten / scale[:, None]
        rotation[0, 1:] = -mean @ rotation[1:, 1:]
        span = float(frame[self.time].min()), float(frame[self.time].max())
        return TimeBasis(design, self.time, rotation, span), z @ whiten


class NewMeasurements:
    """The complete measurements of subjects to predict for, read as a fit read its own."""

    def __init__(
        self,
        measurements: Any,
        subject: Hashable,
        marker: Design,
        basis: TimeBasis,
        centre: float,
        groups: Levels | None,
    ) -> None:
        self.subject, self.basis, self.centre, self.groups = subject, basis, centre, groups
        frame = frames.as_frame(measurements, "measurements")
        for name in marker.variables:
            columns.column(frame, name, "measurements=")
        owner, self.ids = factorize(columns.column(frame, subject, "measurements="))
        given = columns.column(frame, basis.time, "measurements=")
        times = columns.finite(columns.signed_times(given, "time"), given, "time", "Correct it.")
        values = marker.build(frame)[:, 0] if len(frame) else times
        complete = np.flatnonzero((owner >= 0) & ~np.isnan(times + values))
        order = complete[np.lexsort((times[complete], owner[complete]))]
        self.times, self.values = times[order], values[order]
        self.sizes = np.bincount(owner[order], minlength=len(self.ids) + 1)  # the last is nobody's

    def of_rows(
        self, rows: pd.DataFrame, entry: FloatArray | None
    ) -> tuple[Measurements, FloatArray]:
        """Give each row its subject's measurements up to `entry`, which by default is the last."""
        purpose = "A prediction from measurements="
        codes, labels = factorize(columns.column(rows, self.subject, purpose))
        owner = np.append(_plain_index(self.ids).get_indexer(_plain_index(labels)), -1)[codes]
        row, at = expand_runs((self.sizes.cumsum() - self.sizes)[owner], self.sizes[owner])
        if entry is None:
            entry = np.zeros(len(rows))
            np.maximum.at(entry, row, self.times[at])
        known = self.times[at] <= entry[row] * (1 + RELATIVE_TIE)
        sizes, times = np.bincount(row[known], minlength=len(rows)), self.times[at[known]]
        if not sizes.all():
            warn(
                f"measurements has none for the subject {columns.where(sizes == 0, rows.index)} by "
                "the time of entry, so the prediction there is averaged over all markers. Check "
                f"that {self.subject!r} has one type in both frames."
            )
        table = np.column_stack([self.basis.at(times).T, self.values[at[known]] - self.centre])
        first = np.append(0, sizes.cumsum()).astype(np.intp)
        return Measurements(first, times, table.copy("C"), self.centre, self._group(rows)), entry

    def _group(self, rows: pd.DataFrame) -> IntArray:
        if self.groups is None:
            return np.zeros(len(rows), dtype=np.intp)
        purpose = "The marker has a mixed model for each group, so a prediction from measurements="
        values = [columns.column(rows, name, purpose) for name in self.groups.names]
        group = self.groups.find(values, "marker's group")
        problem = f"{listing(self.groups.names)}, the marker's group, is missing"
        columns.refuse(group < 0, rows.index, problem, "Fill it in.")
        return group


def _plain_index(labels: pd.Index) -> pd.Index:
    return pd.Index(np.asarray(labels))


def _equations(source: Source, marker: str, time: str) -> tuple[Equation, Equation]:
    """Read the two sides of `marker`."""
    parsed = syntax.parse(marker)
    if len(parsed.left) != 1 or not parsed.has_intercept:
        raise ValueError(
            f"marker= needs one marker on its left side and a curve with an intercept on its "
            f"right, as in 'w ~ {time}', not {marker!r}."
        )
    value = source.equation(list(parsed.left), "marker")
    curve = source.equation(list(parsed.right), "marker")
    if not value.variables or time in value.variables:
        raise ValueError(f"The left side of marker={marker!r} must be a measured column.")
    others = [name for name in curve.variables if name != time]
    if others:
        raise ValueError(
            f"The right side of marker= may use the time {time!r} only, not {listing(others)}. "
            "For a curve in each group of subjects, use marker_by=."
        )
    return value, curve


def check_estimable(data: Measurements, weights: FloatArray, groups: Levels | None) -> None:
    """Refuse a group whose measurements cannot give a mixed model."""
    for g, (model, own) in enumerate(zip(data.models, data.members, strict=True)):
        gram, r, advice = model.pooled(weights[own]), data.n_terms, "Use fewer terms in marker=."
        if len(own) <= r:
            fault = f"it has {len(own)} subjects, and needs more than its {r} terms"
        elif model.sizes.max() <= r:
            fault = f"no subject has more than {r} measurements, so the error cannot be seen"
        elif first_dependence(gram[:-1, :-1]):
            fault = f"the times of the measurements are too few for its {r} terms"
        elif model.within(weights[own]) <= EXACT * gram[-1, -1]:
            fault = "each subject's measurements lie exactly on a curve, so they show no error"
            advice = "For a covariate without error, use TransformationModel."
        else:
            continue
        where = ""
        if groups is not None:
            where = f" for {listing(groups.names)} = {listing([groups.labels[g]])}"
            advice += " marker_by=False fits one mixed model to all subjects."
        raise ValueError(f"The marker's mixed model cannot be fitted{where}: {fault}. {advice}")
