"""What the models of a longitudinal marker share: reading it, and its mixed model."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from statsurv._checks import listing
from statsurv.data.formula.design import Design
from statsurv.data.levels import Levels, encode
from statsurv.data.measurements import MarkedDesign, MarkerTable, TimeBasis, check_estimable
from statsurv.data.reading import Needs
from statsurv.data.sample import Sample
from statsurv.data.source import Source
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.measurement_error.calibration import Measurements
from statsurv.estimation.measurement_error.mixed import MixedFit
from statsurv.inference.covariance import NO_DATA
from statsurv.models.base.estimator import Estimator
from statsurv.models.base.notes import Facts, Note


@dataclass(frozen=True)
class MarkedSample:
    """A sample whose first column is the marker's, with its measurements."""

    sample: Sample
    measurements: Measurements
    basis: TimeBasis
    groups: Levels | None  # each has its own mixed model
    subject: Hashable  # the column that joins the two frames
    n_missing: int

    @classmethod
    def read(
        cls,
        read: Callable[[Source, Mapping[str, Any], Needs], Sample],
        source: Source,
        options: Mapping[str, Any],
        measurements: Any,
        marker: str,
        time: str,
        marker_by: Any,
    ) -> Self:
        """Check both frames. `read` is the model's, and `options` holds all the shared ones."""
        subject, by = options["subject"], options["strata"] if marker_by is None else marker_by
        if subject is None:
            raise ValueError("subject= must name the column that joins data and measurements.")
        table = MarkerTable(source, subject, measurements, marker, time, options.get("missing"))
        table.refuse_in(source.main)
        groups = [] if by is None or by is False else source.columns(by, "marker_by")
        extra = {f"marker_by[{j}]": one for j, one in enumerate(groups)}
        needs = Needs(gaps=True, extra={**extra, "marker": table.positions()})
        sample = read(source, options, needs)
        group, levels = np.zeros(len(sample.ids), dtype=np.intp), None
        if extra:
            group, levels = encode([sample.extra[name] for name in extra])
        design, basis, visits = table.learn(sample.extra["marker"].to_numpy(np.intp), group)
        check_estimable(visits, sample.weights, levels)
        # statsmodels shows one value of the marker on a row: here, the subject's mean.
        means = np.add.reduceat(visits.table[:, -1], visits.first[:-1]) / np.diff(visits.first)
        exog = np.column_stack([sample.follow_up.by_row(means) + visits.centre, sample.exog[""]])
        designs: dict[str, Design] = {"": MarkedDesign(design, sample.schema.designs[""])}
        sample = replace(sample, schema=replace(sample.schema, designs=designs), exog={"": exog})
        basis = basis.reaching((0.0, sample.follow_up.times[-2]))
        return cls(sample, visits, basis, levels, table.subject.name, table.n_missing)

    def curve_notes(self, at_risk: FollowUp) -> list[Note]:
        """Say if events come after the marker's curve ends."""
        limit = self.basis.limits[1]
        if at_risk.times[at_risk.right[~at_risk.censored]].max() > limit:
            return [Note(f"The marker's curve ends at time {limit:g}, and is held flat after.")]
        return []


@dataclass(frozen=True, eq=False)
class MarkerEstimator(Estimator):
    marker: str
    grid: int | None
    basis: TimeBasis
    groups: Levels | None
    n_measurements_missing: int
    retained_measurements: Measurements | None
    at_risk: FollowUp | None

    @property
    def measurements(self) -> Measurements:
        if self.retained_measurements is None:
            raise ValueError(NO_DATA)
        return self.retained_measurements

    @property
    def design(self) -> MarkedDesign:
        design = self.data.schema.designs[""]
        assert isinstance(design, MarkedDesign)
        return design

    def without_data(self) -> Self:
        return replace(super().without_data(), retained_measurements=None, at_risk=None)

    def fit_measurements(self) -> list[MixedFit]:
        """Fit each group's mixed model to the measurements alone."""
        fits = self.measurements.fit(self.data.sample.weights)
        if not any(one.population.rank for one in fits):
            raise ValueError(
                f"The effect of {self.data.names[0]!r} cannot be estimated: subjects differ by no "
                "more than the measurement error explains, so the random-effects covariance is "
                "singular, and zero."
            )
        return fits

    def check_marker_set(self, changed: Mapping[Hashable, object]) -> None:
        """Refuse to predict for the fitted rows, unless their true marker is set."""
        if not set(unset := self.design.marker.variables) <= set(changed):
            raise ValueError(
                f"The subjects' true markers are not known, so {listing(unset)} must be given: as "
                "a column of new rows to predict for, or among the values to standardize to."
            )

    def marker_facts(self) -> Facts:
        facts: Facts = [("Marker", self.marker)]
        if self.groups is not None:
            facts.append(("Marker by", " × ".join(map(str, self.groups.names))))
        return [*facts, ("Time grid", self.grid)] if self.grid else facts

    def measurement_facts(self) -> Facts:
        count = round(float(self.data.sample.counts @ np.diff(self.measurements.first)))
        facts: Facts = [("Measurements", count)]
        missing = self.n_measurements_missing
        return [*facts, ("Measurements missing", missing)] if missing else facts

    def mixed_model_of(self, chosen: list[bool]) -> str:
        """Name the mixed models of some groups, to begin a sentence."""
        if self.groups is None:
            return "The marker's mixed model"
        labels = [self.groups.labels[g] for g in np.flatnonzero(chosen)]
        return f"The marker's mixed model for {listing(self.groups.names)} = {listing(labels)}"


SINGULAR = (
    "has a singular random-effects covariance: subjects' curves vary in fewer ways than marker= "
    "has terms"
)
