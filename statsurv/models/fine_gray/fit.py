"""The estimator and the fit of Fine and Gray's model."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from statsurv._saved import saved
from statsurv._typing import BoolArray
from statsurv.data.causes import Causes
from statsurv.estimation.censoring.design import CensoringDesign
from statsurv.estimation.cox.fine_gray import solve_fine_gray
from statsurv.estimation.estimate import Settings
from statsurv.estimation.hazard import HazardEstimate
from statsurv.inference.curves.hazard import HazardCurves
from statsurv.models.base.censoring import censoring_facts
from statsurv.models.base.covariates import Counted
from statsurv.models.base.estimator import Estimator
from statsurv.models.base.hazard import HazardFit, hazard_problem
from statsurv.models.base.notes import Facts


@saved("fine-gray.estimator")
@dataclass(frozen=True, eq=False)
class FineGrayEstimator(Estimator):
    cause: Hashable
    causes: Causes
    competing: BoolArray  # of each subject
    censoring: CensoringDesign

    name = "FineGray"
    cov_types = ("HC0", "cluster", "jackknife", "bootstrap")
    takes_penalty = True

    def check_identified(self) -> None:
        super().check_identified()
        self.causes.require_events(self.causes.find(self.cause), len(self.data.names))

    def solve(self, settings: Settings) -> HazardEstimate:
        problem = hazard_problem(self.data.sample)
        return solve_fine_gray(problem, self.competing, self.censoring, settings)

    def without_data(self) -> Self:
        none, censoring = self.competing[:0].copy(), self.censoring.without_data()
        return replace(super().without_data(), competing=none, censoring=censoring)


@dataclass(frozen=True, eq=False)
class SubdistributionCurves(HazardCurves):
    cause: Hashable = None

    @property
    def kinds(self) -> tuple[str, ...]:
        return "cif", "cumhaz", "quantile", "linear"

    def read_cause(self, cause: Hashable, which: str) -> None:
        if cause is not None and not (np.isscalar(cause) and cause == self.cause):
            raise ValueError(
                f"This FineGray fit describes cause {self.cause!r} only. For cause "
                f"{cause!r}, fit again with cause={cause!r}."
            )


@saved("fine-gray.fit")
@dataclass(frozen=True, eq=False)
class FineGrayFit(HazardFit):
    estimator: FineGrayEstimator

    title = "Fine-Gray Model"

    @cached_property
    def curves(self) -> HazardCurves:
        cause = self.estimator.cause
        return SubdistributionCurves(*self.curve_basics, self.estimate, self.schema, cause=cause)

    @property
    def ratio_label(self) -> str:
        return "Subdistribution hazard ratio"

    @property
    def why_no_full_likelihood(self) -> str:
        return (
            "With censoring weights, llf is only a pseudo-likelihood. Use Wald tests, or "
            "CompetingRisksModel."
        )

    def counted(self, equation: str) -> Counted:
        seen = self.sample.follow_up
        return Counted(True, seen.event & ~seen.by_row(self.estimator.competing))

    def model_facts(self) -> Facts:
        return [("Cause", str(self.estimator.cause)), *censoring_facts(self.estimator.censoring)]

    def sample_facts(self) -> Facts:
        facts, causes = super().sample_facts(), self.estimator.causes
        own = causes.events[causes.find(self.estimator.cause)]
        at = [label for label, _ in facts].index("Events")
        facts[at : at + 1] = [("Events", own), ("Competing events", sum(causes.events) - own)]
        return facts
