"""The estimator and the fit of Cox's model on a marker that is measured with error."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.estimation.estimate import Settings
from statsurv.estimation.hazard import HazardEstimate, Problem
from statsurv.estimation.measurement_error import bias
from statsurv.estimation.measurement_error.calibration import Calibration, Populations
from statsurv.estimation.measurement_error.induced import InducedEstimate, last_tick
from statsurv.estimation.measurement_error.predictor import Induced
from statsurv.estimation.scores import Scores
from statsurv.estimation.solve import solve
from statsurv.inference.covariance import MODEL_BASED, NO_COVARIANCE, NO_DATA
from statsurv.inference.effective_size import satterthwaite_df
from statsurv.inference.measurement_error import MarkerModel
from statsurv.models.base.fit import Fit
from statsurv.models.base.hazard import HazardFit
from statsurv.models.base.hazard_notes import MATERIAL
from statsurv.models.base.marker import SINGULAR, MarkerEstimator
from statsurv.models.base.notes import Facts, Note
from statsurv.transformations import as_transformation

FEW_TERMS = 30  # of a weighted sandwich, as when a marker varies little and few are measured


@saved("measurement-error.estimator")
@dataclass(frozen=True, eq=False)
class MeasurementErrorEstimator(MarkerEstimator):
    history: str
    ties: str
    n_never_at_risk: int

    name = "MeasurementErrorCox"
    methods = ("newton", "em")
    cov_types = ("HC0", "cluster", "jackknife", "bootstrap")

    def calibration(self, populations: Populations, times: FloatArray, history: str) -> Calibration:
        """Prepare the marker's distribution at these sorted times."""
        data, finite = self.measurements, times[np.isfinite(times)]
        seen = last_tick(times, data.times) if history == "past" else np.full(len(data.times), -1)
        times = np.clip(times, finite[0], finite[-1])
        return Calibration(data, populations, self.basis.at(times), seen, times)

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
        fits = self.fit_measurements()
        populations = tuple(one.population for one in fits)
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

    @property
    def induced(self) -> InducedEstimate:
        """The estimate with its mixed models, which goes with the data."""
        if not isinstance(self.estimate, InducedEstimate):
            raise ValueError(NO_DATA)
        return self.estimate

    def completed(self) -> Self:
        own, induced, covariances = self.estimator, self.induced, []
        data = own.measurements
        for members, of_members in zip(data.members, induced.marker_influence, strict=True):
            influence = np.zeros((len(data.group), of_members.shape[1]))
            influence[members] = of_members
            covariances.append(self.units.covariance(influence))
        given = data, self.sample.weights, induced.populations, covariances
        model = MarkerModel(*given, own.basis, own.groups)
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
        marker, *rest = own.marker_facts()
        facts: Facts = [marker, ("History", own.history), *rest]
        return [*facts, ("Ties", "Efron")] if own.ties == "efron" else facts

    def sample_facts(self) -> Facts:
        own = self.estimator
        never = "Never at risk", own.n_never_at_risk
        return [*super().sample_facts(), never, *own.measurement_facts()]

    def find_notes(self) -> list[Note]:
        notes, induced = super().find_notes(), self.induced
        faults = {
            "did not converge": [not one.converged for one in induced.marker_fits],
            SINGULAR: [one.rank < len(one.mean) for one in induced.populations],
        }
        for fault, found in faults.items():
            if any(found):
                text = f"{self.estimator.mixed_model_of(found)} {fault}. Consider a simpler curve."
                notes.append(Note(text, ConvergenceWarning))
        if not self.induced.converged or self.induced.diverging.any():
            return notes
        return notes + self._approximation() + self._influential()

    def _influential(self) -> list[Note]:
        if not self.sample.is_weighted or self.covariance.kind in ("jackknife", NO_COVARIANCE):
            return []
        if (count := satterthwaite_df(self.units, self.induced.influence()[:, :1])) >= FEW_TERMS:
            return []
        text = (
            f"The standard error of {self.names[0]} rests on an effective {count:.0f} subjects, so "
            "its confidence interval is too narrow. Fit with cov_type='jackknife'."
        )
        return [Note(text, UserWarning)]

    def _approximation(self) -> list[Note]:
        variance = self.covariance.matrix[0, 0]
        if not variance > 0:
            return []
        biases = {
            "The effect is strong and events are common, but this model ignores that survivors "
            "are a selected group: {} is too small": bias.attenuation(self.induced),
            "Many measurements fall within the events' intervals: {} is too large": bias.inflation(
                self.induced
            ),
        }
        text, share = max(biases.items(), key=lambda one: one[1])
        if share * abs(self.params[0]) < MATERIAL * np.sqrt(variance):
            return []
        text = text.format(f"the coefficient of {self.names[0]}")
        remedy = "JointModel takes the same arguments, and has no such bias."
        return [Note(f"{text}, by perhaps {share:.0%} or more. {remedy}", UserWarning)]

    def check_fitted_rows(self, changed: Mapping[Hashable, object]) -> None:
        self.estimator.check_marker_set(changed)
