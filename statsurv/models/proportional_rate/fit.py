"""The estimator and the fit of the proportional rates model."""

from dataclasses import dataclass
from functools import cached_property

from statsurv._saved import saved
from statsurv.estimation.cox.solution import solve_partial
from statsurv.estimation.estimate import Settings
from statsurv.estimation.hazard import HazardEstimate
from statsurv.inference.covariance import MODEL_BASED
from statsurv.inference.curves.hazard import HazardCurves
from statsurv.models.base.estimator import Estimator
from statsurv.models.base.hazard import HazardFit, hazard_problem
from statsurv.models.base.notes import Facts, Note


@saved("proportional-rate.estimator")
@dataclass(frozen=True, eq=False)
class ProportionalRateEstimator(Estimator):
    ties: str

    name = "ProportionalRateModel"
    takes_penalty = True

    def default_cov_type(self) -> str:
        return "cluster"

    def solve(self, settings: Settings) -> HazardEstimate:
        return solve_partial(hazard_problem(self.data.sample, ties=self.ties), settings)


class MeanCounts(HazardCurves):
    @property
    def kinds(self) -> tuple[str, ...]:
        return "mean", "linear"


@saved("proportional-rate.fit")
@dataclass(frozen=True, eq=False)
class ProportionalRateFit(HazardFit):
    estimator: ProportionalRateEstimator

    title = "Proportional Rate Model"

    @cached_property
    def curves(self) -> HazardCurves:
        return MeanCounts(*self.curve_basics, self.estimate, self.schema)

    @property
    def ratio_label(self) -> str:
        return "Rate ratio"

    @property
    def why_no_full_likelihood(self) -> str:
        return (
            "A subject's events may be correlated, so llf is only a pseudo-likelihood. Use Wald "
            "tests."
        )

    def model_facts(self) -> Facts:
        return [("Ties", self.estimator.ties.title())]

    def sample_facts(self) -> Facts:
        return [fact for fact in super().sample_facts() if fact[0] != "Right-censored"]

    def find_notes(self) -> list[Note]:
        notes, kind = super().find_notes(), self.covariance.kind
        if kind in MODEL_BASED:
            text = (
                f"cov_type={kind!r} assumes that a subject's events are uncorrelated, as "
                "in Andersen and Gill's model. The default, 'cluster', does not."
            )
            notes.append(Note(text))
        return notes
