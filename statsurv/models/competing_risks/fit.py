"""The estimator and the fit of the joint model for competing risks."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from statsurv._saved import saved
from statsurv._typing import IntArray
from statsurv.data.causes import Causes
from statsurv.estimation.competing_risks import first_overfull, share_overfull
from statsurv.estimation.estimate import Settings
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.hazard import HazardEstimate, Problem
from statsurv.estimation.solve import solve
from statsurv.inference.competing_risks import IncidenceCurves
from statsurv.models.base.covariates import Counted
from statsurv.models.base.estimator import Estimator, Transformations
from statsurv.models.base.hazard import HazardFit, ratio_label
from statsurv.models.base.notes import Facts, Note
from statsurv.transformations import Transformation

OVERFULL = 0.01  # the share of subjects that is worth a note
BIASING = 0.05  # and a warning: in simulations, intervals then begin to miss


@saved("competing-risks.estimator")
@dataclass(frozen=True, eq=False)
class CompetingRisksEstimator(Estimator):
    transformation: dict[object, Transformation]  # of each cause
    causes: Causes
    horizons: list[float]  # of each stratum
    barrier: bool
    # The outcome as it is fitted, after the horizon and unknown causes have changed it.
    follow_up: FollowUp | None
    codes: IntArray | None

    name = "CompetingRisksModel"
    methods = ("newton", "em")

    def solve(self, settings: Settings) -> HazardEstimate:
        sample = self.data.sample
        assert self.follow_up is not None
        problem = Problem(
            self.follow_up,
            sample.weights,
            sample.counts,
            tuple(sample.predictor(key) for key in self.data.schema.designs),
            tuple(self.transformation.values()),
            self.codes if len(self.transformation) > 1 else None,
            barrier=self.barrier,
        )
        return solve(problem, settings)

    def comparable(self) -> tuple[Self, Transformations]:
        return self, self.transformation

    def without_data(self) -> Self:
        return replace(super().without_data(), follow_up=None, codes=None)


@saved("competing-risks.fit")
@dataclass(frozen=True, eq=False)
class CompetingRisksFit(HazardFit):
    estimator: CompetingRisksEstimator

    title = "Competing Risks Model"

    @cached_property
    def curves(self) -> IncidenceCurves:
        causes = self.estimator.causes
        return IncidenceCurves(
            *self.curve_basics, self.estimate, self.schema, causes.labels, causes=causes
        )

    @property
    def specification(self) -> object:
        chosen = self.estimator.transformation
        shapes = {cause: one.shape_parameters for cause, one in chosen.items()}
        return shapes, self.estimator.horizons

    @property
    def ratio_label(self) -> str:
        first, *others = set(map(ratio_label, self.estimator.transformation.values()))
        return super().ratio_label if others else first.replace("Hazard", "Subdistribution hazard")

    def counted(self, equation: str) -> Counted:
        seen, codes = self.sample.follow_up, self.estimator.codes
        is_own = np.equal(np.asarray(codes), self.estimator.causes.prefixes.index(equation))
        return Counted(True, super().counted(equation).events & seen.by_row(is_own))

    def model_facts(self) -> Facts:
        chosen = self.estimator.transformation
        if len(set(map(str, chosen.values()))) == 1:
            return [("Transformation", str(next(iter(chosen.values()))))]
        return [(f"Transformation {cause}", str(one)) for cause, one in chosen.items()]

    def sample_facts(self) -> Facts:
        *facts, dropped = super().sample_facts()
        return [*facts, *self.estimator.causes.facts, dropped]

    def find_notes(self) -> list[Note]:
        notes = super().find_notes()
        if (share := share_overfull(self.estimate)) >= OVERFULL:
            remedy = "Compare with a fit of one cause, by reduced=."
            if not self.sample.follow_up.interval_censored.any():
                horizon = first_overfull(self.estimate, OVERFULL)
                remedy = f"Refit with horizon={horizon:.4g}, where that begins, or use FineGray."
            text = (
                f"By the end the fitted incidences sum to more than 1 for {share:.0%} of subjects, "
                f"so the model does not hold that late, and one cause may bias another. {remedy}"
            )
            notes.append(Note(text, UserWarning if share >= BIASING else None))
        return notes
