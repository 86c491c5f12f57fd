"""The estimator and the fit of the continuous-mark model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from statsurv._saved import saved
from statsurv._typing import FloatArray
from statsurv.data import columns
from statsurv.data.sample import Sample
from statsurv.estimation.continuous_mark.sieve import Sieve
from statsurv.estimation.continuous_mark.solver import MarkEstimate, MarkProblem, solve_marks
from statsurv.estimation.estimate import Settings
from statsurv.inference.continuous_mark import ContinuousMarkCurves
from statsurv.inference.covariance import MODEL_BASED, Covariance
from statsurv.models.base.estimator import Estimator
from statsurv.models.base.fit import Fit
from statsurv.models.base.notes import Facts, Note

HIGH_INCIDENCE = 0.99


def read_marks(sample: Sample) -> FloatArray:
    """Give each subject's mark: NaN if it is censored, or if the event's mark is missing."""
    assert sample.labels is not None
    events = ~sample.follow_up.censored
    given = sample.labels.iloc[sample.follow_up.last_row[events]]
    if given.isna().all():
        raise ValueError(
            f"No event has a mark: column {given.name!r} is missing for all {len(given)}. "
            "Without marks, use TransformationModel."
        )
    try:
        values = columns.numbers(given, "The mark")
    except TypeError as error:
        raise TypeError(f"{error} For marks that are classes, use CompetingRisksModel.") from None
    marks = np.full(len(events), np.nan)
    marks[events] = columns.finite(values, given, "The mark", "Use NaN where it is unknown.")
    return marks


@saved("continuous-mark.estimator")
@dataclass(frozen=True, eq=False)
class ContinuousMarkEstimator(Estimator):
    mark_df: int
    time_df: int
    penalty: float
    sieve: Sieve
    mark_name: str
    percentiles: FloatArray  # of the marks, from 0 to 100

    name = "ContinuousMarkModel"
    cov_types = ("nonrobust", "HC0", "cluster", "bootstrap")

    def solve(self, settings: Settings) -> MarkEstimate:
        sample = self.data.sample
        problem = MarkProblem.of(
            self.sieve,
            sample.follow_up,
            read_marks(sample),
            sample.exog[""],
            sample.offset,
            sample.weights,
            sample.counts,
            self.penalty,
        )
        return solve_marks(problem, settings)


@saved("continuous-mark.fit")
@dataclass(frozen=True, eq=False)
class ContinuousMarkFit(Fit):
    estimator: ContinuousMarkEstimator
    estimate: MarkEstimate
    # Of all coefficients, the baseline's included, without the allowance for smoothing bias.
    sampling_covariance: FloatArray = field(default_factory=lambda: np.empty((0, 0)))

    title = "Continuous Mark Model"
    curve_options = ("marks",)
    lacks: ClassVar[Mapping[str, str]] = {
        "baseline": "it varies with the mark. Use predict or mark_incidence at covariates of 0",
        "baseline_hazard": "it models incidence, not hazards. Use predict or mark_incidence",
        "residuals": "it models incidence by mark, and has no hazard to compare events with",
        "check_fit": "its tests need residuals. Compare aic across mark_df and penalty",
        **dict.fromkeys(
            ("table", "effect", "plot_effect"), "its ratios vary with the mark. See mark_effect"
        ),
        "score_test": "each column has a spline in the mark. Fit it, and use test_mark_effect",
        "test_proportional_hazards": "it models incidence by mark, not hazards",
        "concordance": "the order of subjects' risks changes with the mark",
    }

    def completed(self) -> Self:
        k, sampling = len(self.params), _sampling_covariance(self.estimate, self.covariance)
        matrix = (sampling + self.estimate.smoothing_covariance)[:k, :k]
        covariance = replace(self.covariance, matrix=matrix)
        return Fit.completed(replace(self, covariance=covariance, sampling_covariance=sampling))

    @property
    def null_covariance(self) -> FloatArray:
        """The covariance of `params` for tests, under whose hypotheses smoothing has no bias."""
        return self.sampling_covariance[: len(self.params), : len(self.params)]

    @cached_property
    def curves(self) -> ContinuousMarkCurves:
        full = self.sampling_covariance + self.estimate.smoothing_covariance
        return ContinuousMarkCurves(*self.curve_basics, self.estimate, full)

    def curves_with(self, options: Mapping[str, Any]) -> ContinuousMarkCurves:
        if (marks := options.get("marks")) is None:
            return self.curves
        try:
            low, high = map(float, marks)
        except (TypeError, ValueError):
            low = high = np.nan
        if not low < high:
            raise ValueError(
                f"marks must be a range (low, high), not {marks!r}. For single marks, see "
                "mark_incidence."
            )
        first, last = self.estimate.sieve.mark.knots[[0, -1]]
        if high <= first or low >= last:
            raise ValueError(
                f"marks={marks!r} is outside the observed range, {first:g} to {last:g}."
            )
        return replace(self.curves, mark_range=(low, high))

    @property
    def ratio_equations(self) -> list[str]:
        return []

    @property
    def n_parameters(self) -> float:
        return self.estimate.effective_df

    @property
    def specification(self) -> object:
        return self.estimator.time_df, tuple(self.estimate.sieve.mark.knots)

    @property
    def why_no_likelihood_ratio(self) -> str | None:
        if not self.estimator.penalty:
            return super().why_no_likelihood_ratio
        return (
            "Under a penalty the likelihood ratio is not chi-squared. Use test_mark_effect or "
            "joint_test, or fit both models with penalty=0."
        )

    @property
    def why_no_profile(self) -> str | None:
        return self.why_no_likelihood_ratio if self.estimator.penalty else None

    def model_facts(self) -> Facts:
        sieve = self.estimate.sieve
        return [
            ("Splines (mark, time)", f"{sieve.mark.size}, {sieve.time.size}"),
            ("Penalty", f"{self.estimator.penalty:g}"),
        ]

    def sample_facts(self) -> Facts:
        sample, (low, high) = self.sample, self.estimate.sieve.mark.knots[[0, -1]]
        unmarked = sample.count(np.isnan(read_marks(sample)) & ~sample.follow_up.censored)
        return [
            *super().sample_facts(),
            ("Events missing a mark", unmarked),
            ("Range of marks", f"{low:.4g} to {high:.4g}"),
        ]

    def find_notes(self) -> list[Note]:
        notes = super().find_notes()
        if self.estimate.highest_incidence > HIGH_INCIDENCE:
            text = (
                f"Some subject's fitted incidence exceeds {HIGH_INCIDENCE}. The bound of 1 is "
                "shaping the fit, so standard errors are unreliable. The model suits low or "
                "moderate incidence: censor follow-up earlier, or group strong covariates."
            )
            notes.append(Note(text, UserWarning))
        return notes


def _sampling_covariance(estimate: MarkEstimate, covariance: Covariance) -> FloatArray:
    """Carry the chosen covariance over to all coefficients, the baseline's included."""
    if covariance.replicates is not None:
        return covariance.replicates.covariance(estimate.theta.size)
    if covariance.kind in MODEL_BASED:
        return estimate.sampling_covariance
    return covariance.required_units.covariance(estimate.full_influence)
