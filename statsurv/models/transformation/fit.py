"""The estimator and the fit of a transformation model."""

from dataclasses import dataclass
from typing import Self

from statsurv._saved import saved
from statsurv.estimation.cox.exact import ExactEstimate
from statsurv.estimation.cox.risk_sets import RiskSets
from statsurv.estimation.estimate import Settings
from statsurv.estimation.hazard import HazardEstimate
from statsurv.estimation.npmle.solution import NpmleEstimate
from statsurv.estimation.solve import solve
from statsurv.models.base.estimator import Estimator, Transformations
from statsurv.models.base.hazard import HazardFit, hazard_problem, ratio_label
from statsurv.models.base.notes import Facts, Note
from statsurv.transformations import Transformation

HEADINGS = {
    "Hazard ratio": "Cox Proportional Hazards Model",
    "Odds ratio": "Proportional Odds Model",
}


@saved("transformation.estimator")
@dataclass(frozen=True, eq=False)
class TransformationEstimator(Estimator):
    transformation: Transformation
    ties: str
    has_intervals: bool

    name = "TransformationModel"
    methods = ("newton", "em")
    takes_penalty = True

    @property
    def is_partial(self) -> bool:
        return self.transformation.is_identity and not self.has_intervals

    def solve(self, settings: Settings) -> HazardEstimate:
        problem = hazard_problem(self.data.sample, self.transformation, self.ties)
        if self.ties == "exact":
            return ExactEstimate(problem, RiskSets.of(problem.follow_up), settings)
        return solve(problem, settings)

    def comparable(self) -> tuple[Self, Transformations]:
        if self.ties != "breslow":
            raise ValueError(
                f"ties={self.ties!r} applies only under proportional hazards, so transformations "
                "cannot be compared with it. Leave it out."
            )
        return self, self.transformation


@saved("transformation.fit")
@dataclass(frozen=True, eq=False)
class TransformationFit(HazardFit):
    estimator: TransformationEstimator

    title = "Transformation Model"

    @property
    def heading(self) -> str:
        return HEADINGS.get(ratio_label(self.estimator.transformation), self.title)

    @property
    def ratio_label(self) -> str:
        is_discrete = self.estimator.ties == "exact"  # which compares the odds at each time
        return "Odds ratio" if is_discrete else ratio_label(self.estimator.transformation)

    @property
    def is_partial(self) -> bool:
        return self.estimator.is_partial

    @property
    def specification(self) -> object:
        return self.estimator.transformation.shape_parameters, self.estimator.ties

    def model_facts(self) -> Facts:
        facts: Facts = [("Transformation", str(self.estimator.transformation))]
        return [*facts, ("Ties", self.estimator.ties.title())] if self.is_partial else facts

    def find_notes(self) -> list[Note]:
        notes = super().find_notes()
        if isinstance(self.estimate, NpmleEstimate) and len(self.estimate.unseen):
            text = (
                "With this delayed entry nobody is known to have survived time "
                f"{self.estimate.unseen.max():g}, so the data put the survival to it at 0. The "
                "coefficients stand, but curves leave that step out: they assume survival past it."
            )
            notes.append(Note(text, UserWarning))
        return notes
