"""The fit of every model that has coefficients and step baselines."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from statsurv._typing import FloatArray
from statsurv.data.sample import Sample
from statsurv.estimation.hazard import HazardEstimate, Problem
from statsurv.inference.curves import baseline
from statsurv.inference.curves.hazard import HazardCurves
from statsurv.inference.diagnostics.report import FitChecks
from statsurv.models.base.diagnostics import Diagnostics
from statsurv.models.base.fit import Fit
from statsurv.models.base.hazard_notes import hazard_notes
from statsurv.models.base.notes import Note
from statsurv.transformations import Logarithmic, Transformation


def hazard_problem(
    sample: Sample, transformation: Transformation | None = None, ties: str = "breslow"
) -> Problem:
    """Pose the problem of one baseline, by default under proportional hazards."""
    predictors, g = (sample.predictor(),), transformation or Logarithmic(0)
    efron = ties == "efron"
    return Problem(sample.follow_up, sample.weights, sample.counts, predictors, (g,), efron=efron)


def ratio_label(transformation: Transformation) -> str:
    """Name exp(β) under a transformation."""
    named = {(0.0, 0.0): "Hazard ratio", (1.0, 0.0): "Odds ratio"}
    return named.get(transformation.shape_parameters, "exp(coefficient)")


@dataclass(frozen=True, eq=False)
class HazardFit(Fit):
    """Curves, baselines and diagnostics all follow from a `HazardEstimate`."""

    estimate: HazardEstimate

    @cached_property
    def curves(self) -> HazardCurves:
        return HazardCurves(*self.curve_basics, self.estimate, self.schema)

    def baseline(self, times: FloatArray | None, alpha: float) -> pd.DataFrame:
        return baseline.cumulative(self.curves, times, alpha)

    def baseline_hazard(
        self, times: FloatArray | None, bandwidth: float | None, kernel: str, alpha: float
    ) -> pd.DataFrame:
        return baseline.smoothed(self.curves, times, bandwidth, kernel, alpha)

    def find_notes(self) -> list[Note]:
        return super().find_notes() + hazard_notes(self)

    def diagnostics(self, cause: Hashable) -> Diagnostics:
        return Diagnostics.of(self, self.estimate, self.curves.cause_labels, cause)

    def residuals(self, kind: str, cause: Hashable, collapse: bool) -> pd.Series | pd.DataFrame:
        return self.diagnostics(cause).residuals(kind, collapse)

    def concordance(self, cause: Hashable) -> float | pd.Series:
        return self.diagnostics(cause).concordance()

    def check_fit(self, n_sim: int, seed: int, cause: Hashable) -> FitChecks:
        return self.diagnostics(cause).check_fit(n_sim, seed)
