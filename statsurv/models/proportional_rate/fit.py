"""The estimator and the fit of the proportional rates model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from statsurv._saved import saved
from statsurv._typing import BoolArray
from statsurv.estimation.censoring.design import CensoringDesign
from statsurv.estimation.cox.fine_gray import solve_fine_gray
from statsurv.estimation.cox.solution import solve_partial
from statsurv.estimation.estimate import Settings
from statsurv.estimation.hazard import HazardEstimate
from statsurv.inference.covariance import MODEL_BASED
from statsurv.inference.curves.hazard import HazardCurves
from statsurv.models.base.censoring import censoring_facts
from statsurv.models.base.estimator import Estimator
from statsurv.models.base.hazard import HazardFit, hazard_problem
from statsurv.models.base.notes import Facts, Note


@saved("proportional-rate.terminal")
@dataclass(frozen=True)
class Terminal:
    """The events that stop the others. In the sample they appear as censoring."""

    count: int
    ended: BoolArray  # of each subject
    censoring: CensoringDesign


@saved("proportional-rate.estimator")
@dataclass(frozen=True, eq=False)
class ProportionalRateEstimator(Estimator):
    ties: str
    terminal: Terminal | None = None

    name = "ProportionalRateModel"
    takes_penalty = True

    def default_cov_type(self) -> str:
        return "cluster"

    def solve(self, settings: Settings) -> HazardEstimate:
        problem, terminal = hazard_problem(self.data.sample, ties=self.ties), self.terminal
        if terminal is None:
            return solve_partial(problem, settings)
        return solve_fine_gray(
            problem, terminal.ended, terminal.censoring, settings, recurrent=True
        )

    def cov_types_for(self, clustered: bool) -> tuple[str, ...]:
        kinds = super().cov_types_for(clustered)
        return tuple(one for one in kinds if self.terminal is None or one not in MODEL_BASED)

    def without_data(self) -> Self:
        if (terminal := self.terminal) is not None:
            none = terminal.ended[:0].copy()
            terminal = Terminal(terminal.count, none, terminal.censoring.without_data())
        return replace(super().without_data(), terminal=terminal)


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
        return "Rate ratio" if self.estimator.terminal is None else "Ratio of mean counts"

    @property
    def why_no_full_likelihood(self) -> str:
        return (
            "A subject's events may be correlated, so llf is only a pseudo-likelihood. Use Wald "
            "tests."
        )

    def model_facts(self) -> Facts:
        facts: Facts = [("Ties", self.estimator.ties.title())]
        terminal = self.estimator.terminal
        return facts if terminal is None else [*facts, *censoring_facts(terminal.censoring)]

    def sample_facts(self) -> Facts:
        facts = [fact for fact in super().sample_facts() if fact[0] != "Right-censored"]
        if (terminal := self.estimator.terminal) is not None:
            after = [label for label, _ in facts].index("Events") + 1
            facts.insert(after, ("Terminal events", terminal.count))
        return facts

    def find_notes(self) -> list[Note]:
        notes, kind = super().find_notes(), self.covariance.kind
        if kind in MODEL_BASED:
            text = (
                f"cov_type={kind!r} assumes that a subject's events are uncorrelated, as "
                "in Andersen and Gill's model. The default, 'cluster', does not."
            )
            notes.append(Note(text))
        return notes
