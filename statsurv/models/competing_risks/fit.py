"""The estimator and the fit of the joint model for competing risks."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from statsurv._checks import listing
from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.data.causes import Causes
from statsurv.estimation.competing_risks import first_overfull, share_overfull
from statsurv.estimation.estimate import Settings
from statsurv.estimation.follow_up import FollowUp
from statsurv.estimation.hazard import HazardEstimate, Problem
from statsurv.estimation.solve import solve
from statsurv.inference.competing_risks import IncidenceCurves
from statsurv.inference.hausman import distortions
from statsurv.models.base.covariates import Counted
from statsurv.models.base.estimator import Estimator, Transformations
from statsurv.models.base.hazard import HazardFit, ratio_label
from statsurv.models.base.notes import Facts, Note
from statsurv.transformations import Transformation

MOST_NAMED = 6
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
    takes_penalty = True

    def check_identified(self) -> None:
        super().check_identified()
        self.require_events([len(one.names) for one in self.data.schema.designs.values()])

    def require_events(self, least: list[int]) -> None:
        """Refuse a cause with fewer than so many events before the horizon."""
        assert self.codes is not None
        causes, known = self.causes, self.codes >= 0
        counts = self.data.sample.counts[known]
        events = np.bincount(self.codes[known], counts, len(causes.labels)).round()
        for code, wanted in enumerate(least):
            causes.require_events(code, wanted)
            if events[code] < wanted:
                raise ValueError(
                    f"The cause {causes.labels[code]!r} has too few events before the horizon, "
                    f"{events[code]:.0f}. Set a later horizon=, or merge it with another cause."
                )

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
        causes, horizons = self.estimator.causes, np.array(self.estimator.horizons)
        basics = self.params, self.covariance, min(self.summary.last_time, horizons.max())
        return IncidenceCurves(
            *basics, self.estimate, self.schema, causes.labels, causes=causes, horizons=horizons
        )

    def baseline(self, times: FloatArray | None, alpha: float) -> pd.DataFrame:
        frame = super().baseline(times, alpha)
        if times is not None:
            strata = np.arange(len(self.curves.horizons))
            self.curves.check_horizons(strata, times)
            beyond = self.curves.beyond(strata.repeat(len(self.curves.cause_labels)), times)
            frame.loc[beyond.ravel(), "estimate":] = np.nan
        return frame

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
        return notes + self._distortions()

    def _distortions(self) -> list[Note]:
        estimate = self.estimate
        if not estimate.converged or estimate.diverging.any():
            return []
        found = distortions(estimate, self.units, np.sqrt(self.covariance.matrix.diagonal()))
        if not found:
            return []
        pairs = "; ".join(
            f"{self.names[one.column]} is {self.params[one.column]:.3g} here and {one.alone:.3g} "
            "alone"
            for one in found[:MOST_NAMED]
        )
        causes = dict.fromkeys(self.estimator.causes.labels[one.cause] for one in found)
        remedy = "FineGray (with censoring_strata= if censoring depends on the covariates)"
        if self.sample.follow_up.interval_censored.any():
            remedy = "reduced="
        more = f", and {len(found) - MOST_NAMED} more differ" if len(found) > MOST_NAMED else ""
        text = (
            f"The joint fit disagrees with a fit of each cause alone (Hausman test): {pairs}"
            f"{more}. A cause that does not follow the model distorts the others. Fit cause "
            f"{listing(causes)} alone, by {remedy}."
        )
        return [Note(text, UserWarning)]
