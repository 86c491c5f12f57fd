"""The choice among the three estimators of a Cox-Aalen model."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

from statsurv._saved import saved
from statsurv._typing import FloatArray, IntArray
from statsurv.data.sample import Sample
from statsurv.estimation.cox_aalen.bins import choose_cuts, default_bins
from statsurv.estimation.cox_aalen.bounded import BinnedEstimate
from statsurv.estimation.cox_aalen.design import (
    Basis,
    positive_functions,
    saturating_groups,
    with_strata,
)
from statsurv.estimation.cox_aalen.equations import EquationEstimate
from statsurv.estimation.cox_aalen.estimate import AdditiveEstimate, AdditiveProblem
from statsurv.estimation.cox_aalen.stratified import StratifiedEstimate
from statsurv.estimation.estimate import Estimate, Settings
from statsurv.estimation.predictor import Stepwise
from statsurv.inference.covariance import MODEL_BASED
from statsurv.models.base.estimator import Estimator, Transformations
from statsurv.transformations import Transformation

EQUATIONS, STRATIFIED, BINNED = "estimating equations", "stratified NPMLE", "binned likelihood"
NO_MAXIMUM = (
    "The estimating equations do not maximize the likelihood unless the additive part is one "
    "factor. Use Wald tests, or set n_bins= for maximum likelihood."
)


def additive_matrix(sample: Sample) -> FloatArray:
    """Give the additive covariates, followed by the strata's indicators."""
    seen = sample.follow_up
    return with_strata(sample.exog["additive"], seen.by_row(seen.stratum), seen.n_strata)


@saved("cox-aalen.estimator")
@dataclass(frozen=True, eq=False)
class CoxAalenEstimator(Estimator):
    transformation: Transformation
    n_bins: int | None
    additive_range: tuple[FloatArray, FloatArray]
    is_saturated: bool  # the additive part is one factor
    is_stratified: bool  # which is constant within subjects
    has_intervals: bool
    has_entry: bool
    first_time: float
    n_events: int

    name = "CoxAalenModel"
    methods = ("newton", "em")

    @property
    def additive_names(self) -> list[str]:
        return [*self.intercept_names, *self.data.schema.designs["additive"].names]

    @property
    def intercept_names(self) -> list[str]:
        strata = self.data.schema.strata
        return ["Intercept"] if strata is None else [f"Intercept[{one}]" for one in strata.labels]

    @property
    def kind(self) -> str:
        # After delayed entry, G makes some weights of the estimating equations negative.
        truncated = self.has_entry and not self.transformation.is_identity
        if self.n_bins is None and not (self.has_intervals or truncated):
            return EQUATIONS
        return STRATIFIED if self.n_bins is None and self.is_stratified else BINNED

    @property
    def is_maximum(self) -> bool:
        return self.kind != EQUATIONS or self.is_saturated

    def _blocks(self) -> list[list[int]]:
        """Group the additive columns that read the same variables, and so cannot vary freely."""
        design = self.data.schema.designs["additive"]
        blocks: list[tuple[set[Hashable], list[int]]] = []
        for term, columns in design.terms.items():
            variables = set(design.term_variables(term))
            for linked in [block for block in blocks if block[0] & variables]:
                blocks.remove(linked)
                variables, columns = variables | linked[0], linked[1] + columns
            blocks.append((variables, columns))
        strata = [len(design.names) + j for j in range(len(self.intercept_names) - 1)]
        return [columns for _, columns in blocks] + ([strata] if strata else [])

    def solve(self, settings: Settings) -> AdditiveEstimate:
        sample = self.data.sample
        x = additive_matrix(sample)
        predictor = Stepwise(sample.exog[""], sample.offset)
        problem = AdditiveProblem(
            sample.follow_up, sample.weights, sample.counts, predictor, x, self.transformation
        )
        if self.kind == EQUATIONS:
            return EquationEstimate(problem, settings)
        if self.kind == STRATIFIED:
            groups: IntArray | None = saturating_groups(x[sample.follow_up.last_row])
            assert groups is not None
            return StratifiedEstimate.of(problem, settings, groups)
        if settings.method == "em":
            raise ValueError(
                "method='em' does not apply to binned maximum likelihood, which this model needs. "
                "Use method='newton'."
            )
        n_bins = self.n_bins or default_bins(sample.follow_up, sample.counts)
        cuts = choose_cuts(sample.follow_up, sample.counts, n_bins)
        functions = positive_functions(x, self._blocks(), Basis.orthonormal(x))
        return BinnedEstimate(problem, settings, cuts, functions)

    def comparable(self) -> tuple[Self, Transformations]:
        """Use bins: at the root of the equations the likelihood favours too small an r."""
        if self.n_bins is not None or self.is_stratified:
            return self, self.transformation
        n_bins = default_bins(self.data.sample.follow_up, self.data.sample.counts)
        return replace(self, n_bins=n_bins), self.transformation

    def default_cov_type(self) -> str:
        return "HC0" if self.kind == EQUATIONS else super().default_cov_type()

    def cov_type(self, asked: str | None, clustered: bool) -> str:
        if self.kind == EQUATIONS and asked in MODEL_BASED:
            raise ValueError(
                f"cov_type={asked!r} needs a likelihood, but these data are fitted by estimating "
                "equations. Use 'HC0' or 'bootstrap', or set n_bins= for maximum likelihood."
            )
        return super().cov_type(asked, clustered)

    def profile(self, params: FloatArray) -> Estimate:
        if not self.is_maximum:
            raise NotImplementedError(f"There is no profile likelihood. {NO_MAXIMUM}")
        return super().profile(params)
