"""The estimator and the fit of Cox's model on a marker that is measured with error."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsurv._checks import listing
from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.data.levels import Levels
from statsurv.data.measurements import MarkedDesign, TimeBasis
from statsurv.estimation.estimate import Settings
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.hazard import HazardEstimate, Problem
from statsurv.estimation.measurement_error.calibration import (
    Calibration,
    Induced,
    Measurements,
    Populations,
)
from statsurv.estimation.measurement_error.induced import InducedEstimate, last_tick
from statsurv.estimation.scores import Scores
from statsurv.estimation.solve import solve
from statsurv.inference.covariance import MODEL_BASED, NO_DATA
from statsurv.inference.measurement_error import MarkerModel
from statsurv.models.base.estimator import Estimator
from statsurv.models.base.fit import Fit
from statsurv.models.base.hazard import HazardFit
from statsurv.models.base.notes import Facts, Note
from statsurv.transformations import as_transformation


@saved("measurement-error.estimator")
@dataclass(frozen=True, eq=False)
class MeasurementErrorEstimator(Estimator):
    marker: str
    history: str
    ties: str
    grid: int | None
    basis: TimeBasis
    groups: Levels | None  # each has its own mixed model
    n_never_at_risk: int
    n_measurements_missing: int
    retained_measurements: Measurements | None
    at_risk: FollowUp | None

    name = "MeasurementErrorCox"
    methods = ("newton", "em")
    cov_types = ("HC0", "cluster", "jackknife", "bootstrap")

    @property
    def measurements(self) -> Measurements:
        if self.retained_measurements is None:
            raise ValueError(NO_DATA)
        return self.retained_measurements

    def without_data(self) -> Self:
        return replace(super().without_data(), retained_measurements=None, at_risk=None)

    def calibration(self, populations: Populations, times: FloatArray, history: str) -> Calibration:
        """Prepare the marker's distribution at these sorted times."""
        data, finite = self.measurements, times[np.isfinite(times)]
        seen = last_tick(times, data.times) if history == "past" else np.full(len(data.times), -1)
        basis = self.basis.at(np.clip(times, finite[0], finite[-1]))
        return Calibration(data, populations, basis, seen)

    def cov_type(self, asked: str | None, clustered: bool) -> str:
        if asked in MODEL_BASED:
            raise ValueError(
                f"cov_type={asked!r} would treat the marker's mixed model as known. Use 'HC0', "
                "'cluster', 'jackknife' or 'bootstrap'."
            )
        return super().cov_type(asked, clustered)

    def solve(self, settings: Settings) -> HazardEstimate:
        found = self._induced(settings)
        return found.hazard if np.any(settings.hold) else found

    def scores(self, params: FloatArray) -> Scores:
        return self._induced(Settings(start=params, hold=True)).scores()

    def _induced(self, settings: Settings) -> InducedEstimate:
        sample, at_risk = self.data.sample, self.at_risk
        assert at_risk is not None
        fits = self.measurements.fit(sample.weights)
        populations = tuple(one.population for one in fits)
        if not any(one.rank for one in populations):
            raise ValueError(
                f"The effect of {self.data.names[0]!r} cannot be estimated: subjects "
                "differ by no more "
                "than the measurement error explains, so the random-effects covariance is "
                "singular, and zero."
            )
        calibration = self.calibration(populations, at_risk.times, self.history)
        predictor = Induced(calibration, at_risk.subject, sample.exog[""][:, 1:], sample.offset)
        problem = Problem(
            at_risk,
            sample.weights,
            sample.counts,
            (predictor,),
            (as_transformation("ph"),),
            efron=self.ties == "efron",
        )
        return InducedEstimate(solve(problem, settings), fits)


@saved("measurement-error.fit")
@dataclass(frozen=True, eq=False)
class MeasurementErrorFit(HazardFit):
    estimator: MeasurementErrorEstimator
    marker_model: MarkerModel | None = None

    title = "Cox Model with a Mismeasured Marker"
    lacks: ClassVar[Mapping[str, str]] = {
        "test_proportional_hazards": "its predictor is not linear. Use check_fit()"
    }

    @property
    def induced(self) -> InducedEstimate:
        """The estimate with its mixed models, which goes with the data."""
        if not isinstance(self.estimate, InducedEstimate):
            raise ValueError(NO_DATA)
        return self.estimate

    def completed(self) -> Self:
        model = MarkerModel(self.induced, self.units, self.estimator.basis, self.estimator.groups)
        return Fit.completed(replace(self, marker_model=model))

    @property
    def ratio_label(self) -> str:
        return "Hazard ratio"

    @property
    def specification(self) -> object:
        own = self.estimator
        assert self.marker_model is not None
        # Its likelihood identifies the mixed model: the measurements, the curve and the groups.
        return f"{self.marker_model.llf:.8g}", own.history, own.ties, own.grid

    def model_facts(self) -> Facts:
        own = self.estimator
        facts: Facts = [("Marker", own.marker), ("History", own.history)]
        if own.groups is not None:
            facts.append(("Marker by", " × ".join(map(str, own.groups.names))))
        if own.ties == "efron":
            facts.append(("Ties", "Efron"))
        return [*facts, ("Time grid", own.grid)] if own.grid else facts

    def sample_facts(self) -> Facts:
        own = self.estimator
        count = round(float(self.sample.counts @ np.diff(own.measurements.first)))
        facts = [*super().sample_facts(), ("Never at risk", own.n_never_at_risk)]
        facts.append(("Measurements", count))
        missing = own.n_measurements_missing
        return [*facts, ("Measurements missing", missing)] if missing else facts

    def find_notes(self) -> list[Note]:
        notes, groups = super().find_notes(), self.estimator.groups
        fits = self.induced.marker_fits
        faults = {
            "did not converge": [not one.converged for one in fits],
            "has a singular random-effects covariance: subjects' curves vary in fewer ways than "
            "marker= has terms": [one.rank < len(one.mean) for one in self.induced.populations],
        }
        for fault, found in faults.items():
            if any(found):
                where = ""
                if groups is not None:
                    labels = [groups.labels[g] for g in np.flatnonzero(found)]
                    where = f" for {listing(groups.names)} = {listing(labels)}"
                text = f"The marker's mixed model{where} {fault}. Consider a simpler curve."
                notes.append(Note(text, ConvergenceWarning))
        return notes

    def check_fitted_rows(self, changed: Mapping[Hashable, object]) -> None:
        design = self.schema.designs[""]
        assert isinstance(design, MarkedDesign)
        if not set(unset := design.marker.variables) <= set(changed):
            raise ValueError(
                f"The subjects' true markers are not known, so {listing(unset)} must be given: as "
                "a column of new rows to predict for, or among the values to standardize to."
            )
