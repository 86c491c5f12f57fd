"""The estimator and the fit of the joint model."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsurv._checks import choice
from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.data.measurements import NewMeasurements
from statsurv.estimation.estimate import Settings
from statsurv.estimation.hazard import HazardEstimate, Problem
from statsurv.estimation.joint.problem import JointProblem, Parameters
from statsurv.estimation.joint.solution import JointEstimate, solve_joint
from statsurv.estimation.linalg import invert
from statsurv.estimation.predictor import Stepwise
from statsurv.estimation.random_effects.solution import Coefficients
from statsurv.inference.covariance import MODEL_BASED, NO_DATA
from statsurv.inference.curves import baseline
from statsurv.inference.curves.joint import OutlookCurves, TrueMarkerCurves
from statsurv.inference.curves.protocol import Curves
from statsurv.inference.measurement_error import MarkerModel
from statsurv.models.base.diagnostics import chosen_causes, on_rows
from statsurv.models.base.fit import Fit
from statsurv.models.base.marker import SINGULAR, MarkerEstimator
from statsurv.models.base.notes import Facts, Note
from statsurv.transformations import Logarithmic


@saved("joint.estimator")
@dataclass(frozen=True, eq=False)
class JointEstimator(MarkerEstimator):
    subject: Hashable  # the column that joins rows and measurements
    centre: float  # of the marker

    name = "JointModel"

    def solve(self, settings: Settings) -> Coefficients:
        sample, seen = self.data.sample, self.at_risk
        assert seen is not None
        x, times = sample.exog[""].copy(), seen.times
        x[:, 0] = self.centre
        rows = Stepwise(x, sample.offset)
        plain = Problem(seen, sample.weights, sample.counts, (rows,), (Logarithmic(0),))
        starts = tuple(one.population.off_boundary() for one in self.fit_measurements())
        basis = np.ascontiguousarray(self.basis.at(times.clip(times[1], times[-2])).T)
        problem = JointProblem(plain, self.measurements, basis, Parameters(rows.n_params, starts))
        return Coefficients(solve_joint(problem, settings), rows.n_params)


@saved("joint.fit")
@dataclass(frozen=True, eq=False)
class JointFit(Fit):
    estimator: JointEstimator
    estimate: Coefficients
    marker_model: MarkerModel | None = None
    parameters: Parameters | None = None

    title = "Joint Model of a Marker and an Event"
    curve_options = ("measurements",)
    lacks: ClassVar[Mapping[str, str]] = {
        "check_fit": "its tests take no random effects. MeasurementErrorCox has them, for the "
        "same formula",
        "test_proportional_hazards": "its test takes no random effects. MeasurementErrorCox "
        "has one, for the same formula",
        "concordance": "a subject's fitted marker depends on its own outcome. Judge predictions "
        "from earlier measurements with evaluate()",
    }

    def completed(self) -> Self:
        own, whole, covariance = self.estimator, self.whole, self._whole_covariance
        parameters = whole.joint.parameters
        model = MarkerModel(
            own.measurements,
            self.sample.weights,
            whole.populations,
            [covariance[steps, steps] for steps in parameters.steps],
            own.basis,
            own.groups,
        )
        return Fit.completed(replace(self, marker_model=model, parameters=parameters))

    @property
    def whole(self) -> JointEstimate:
        """The estimate of the coefficients and the mixed models together."""
        if not isinstance(self.estimate.whole, JointEstimate):
            raise ValueError(NO_DATA)
        return self.estimate.whole

    @property
    def _whole_covariance(self) -> FloatArray:
        if self.covariance.kind in MODEL_BASED:
            return invert(self.whole.information())
        return self.units.covariance(self.whole.influence())

    # Curves

    @cached_property
    def curves(self) -> TrueMarkerCurves:
        whole, covariance = self.estimate.whole, self.covariance
        if covariance.units is not None and covariance.kind in MODEL_BASED:
            covariance = replace(covariance, matrix=self._whole_covariance)
        given = whole.params, covariance, self.summary.last_time
        return TrueMarkerCurves(*given, cast(HazardEstimate, whole), self.schema)

    def curves_with(self, options: Mapping[str, Any]) -> Curves:
        if (frame := options.get("measurements")) is None:
            return self.curves
        own, whole = self.estimator, self.curves
        assert self.parameters is not None
        known = own.subject, own.design.marker, own.basis, own.centre, own.groups
        given = whole.params, whole.covariance, whole.last_time, whole, self.parameters
        return OutlookCurves(*given, NewMeasurements(frame, *known))

    def check_fitted_rows(self, changed: Mapping[Hashable, object]) -> None:
        self.estimator.check_marker_set(changed)

    def baseline(self, times: FloatArray | None, alpha: float) -> pd.DataFrame:
        return baseline.cumulative(self.curves, times, alpha)

    def baseline_hazard(
        self, times: FloatArray | None, bandwidth: float | None, kernel: str, alpha: float
    ) -> pd.DataFrame:
        return baseline.smoothed(self.curves, times, bandwidth, kernel, alpha)

    def residuals(self, kind: str, cause: Hashable, collapse: bool) -> pd.Series:
        chosen_causes(None, cause)
        choice("kind for a JointModel", kind, ("martingale",))
        sample, values = self.sample, self.whole.martingale()
        if collapse:
            return sample.by_subject(sample.follow_up.by_subject(values))[0].rename(kind)
        return on_rows(sample, values)[0].rename(kind)

    # The likelihood and the summary

    @property
    def n_parameters(self) -> float:
        return len(self.estimate.whole.params)

    @property
    def specification(self) -> object:
        own = self.estimator
        # The centre stands for the measurements, whose likelihood is part of `loglike`.
        return f"{own.centre:.10g}", own.marker, own.groups and own.groups.labels, own.grid

    @property
    def ratio_label(self) -> str:
        return "Hazard ratio"

    def model_facts(self) -> Facts:
        return self.estimator.marker_facts()

    def sample_facts(self) -> Facts:
        return [*super().sample_facts(), *self.estimator.measurement_facts()]

    def find_notes(self) -> list[Note]:
        notes, whole = super().find_notes(), self.whole
        if any(singular := [one.rank < len(one.mean) for one in whole.populations]):
            notes.append(Note(f"{self.estimator.mixed_model_of(singular)} {SINGULAR}."))
        if not whole.accurate:
            text = (
                "The integrals over the subjects' curves are not accurate, even with the most "
                "nodes, so the estimates are rough. Use fewer terms in marker=."
            )
            notes.append(Note(text, ConvergenceWarning))
        return notes
